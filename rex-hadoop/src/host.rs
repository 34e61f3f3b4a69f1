//! The Java program that runs tasks. It is compiled at first use, so REX builds without Java.

use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};
use std::{env, fs, io};

use datafusion::common::{DataFusionError, Result, exec_datafusion_err, exec_err};
use sha2::{Digest, Sha256};

use crate::classpath::Classpath;

pub const MAIN_CLASS: &str = "rex.hadoop.Host";

/// The oldest Java that it runs on, whichever compiles it.
const RELEASE: &str = "11";
const MOST_LINES_SHOWN: usize = 12;

macro_rules! sources {
    ($($class:literal),*) => {
        &[$((concat!($class, ".java"), include_str!(concat!("../java/", $class, ".java")))),*]
    };
}

const SOURCES: &[(&str, &str)] = sources!(
    "Buffer",
    "CellType",
    "Classes",
    "Connection",
    "Failure",
    "Host",
    "InputColumn",
    "Job",
    "KeyOrder",
    "Logging",
    "MapTask",
    "Output",
    "OutputColumn",
    "ReduceInput",
    "ReduceTask",
    "Requests",
    "Signature",
    "Sorts",
    "Task",
    "TaskContext",
    "TaskCounters"
);

/// `java` or `javac`, from `JAVA_HOME` if that is set.
pub fn tool(name: &str) -> Command {
    let home = env::var_os("JAVA_HOME").filter(|home| !home.is_empty());
    let mut tool = match home {
        Some(home) => Command::new(Path::new(&home).join("bin").join(name)),
        None => Command::new(name),
    };
    for secret in ["REX_PASSWORD", "REX_TOKEN", "REX_CLUSTER_TOKEN"] {
        tool.env_remove(secret);
    }
    tool
}

pub fn cannot_start(tool: &Command, error: &io::Error) -> DataFusionError {
    exec_datafusion_err!(
        "cannot start {}: {error}; Hadoop classes need a JDK, {RELEASE} or later, on PATH or in \
         JAVA_HOME",
        tool.get_program().display()
    )
}

/// The folder of its classes.
pub fn compiled(classpath: &Classpath) -> Result<PathBuf> {
    let cache = cache()?;
    let classes = cache.join(fingerprint());
    if classes.is_dir() {
        return Ok(classes);
    }
    let unwritable = |error: io::Error| {
        exec_datafusion_err!("cannot write in {}: {error}; set XDG_CACHE_HOME", cache.display())
    };
    let draft = write_sources(&cache).map_err(unwritable)?;
    compile(draft.path(), classpath)?;
    // The folder appears whole, and another process may have made it meanwhile.
    match fs::rename(draft.path().join("classes"), &classes) {
        Err(error) if !classes.is_dir() => Err(unwritable(error)),
        _ => Ok(classes),
    }
}

fn cache() -> Result<PathBuf> {
    let given = env::var_os("XDG_CACHE_HOME").map(PathBuf::from).filter(|path| path.is_absolute());
    match given.or_else(|| Some(env::home_dir()?.join(".cache"))) {
        Some(cache) => Ok(cache.join("rex").join("hadoop-host")),
        None => exec_err!("there is no home folder for compiled classes; set XDG_CACHE_HOME"),
    }
}

fn fingerprint() -> String {
    let mut hash = Sha256::new();
    hash.update(RELEASE);
    SOURCES.iter().for_each(|(_, source)| hash.update(source));
    hash.finalize()[..12].iter().map(|byte| format!("{byte:02x}")).collect()
}

fn write_sources(cache: &Path) -> io::Result<tempfile::TempDir> {
    fs::create_dir_all(cache)?;
    let draft = tempfile::tempdir_in(cache)?;
    fs::create_dir(draft.path().join("classes"))?;
    SOURCES.iter().try_for_each(|(name, source)| fs::write(draft.path().join(name), source))?;
    Ok(draft)
}

fn compile(draft: &Path, classpath: &Classpath) -> Result<()> {
    let (mut javac, classes) = (tool("javac"), draft.join("classes"));
    // Nothing on the classpath is to be compiled, or run as an annotation processor.
    javac.args(["-J-Duser.language=en", "-proc:none", "-nowarn", "--release", RELEASE]);
    javac.arg("-sourcepath").arg(&classes).arg("-d").arg(&classes);
    javac.env("CLASSPATH", classpath.after(&classes)?).stdin(Stdio::null());
    javac.args(SOURCES.iter().map(|(name, _)| draft.join(name)));
    let output = javac.output().map_err(|error| cannot_start(&javac, &error))?;
    if output.status.success() {
        return Ok(());
    }
    let errors = String::from_utf8_lossy(&output.stderr);
    if errors.contains("error: package org.apache.hadoop.") {
        let failure = "Hadoop's MapReduce jars are not on the classpath".to_owned();
        return exec_err!("{}", classpath.explain(failure));
    }
    let shown = Vec::from_iter(errors.lines().take(MOST_LINES_SHOWN)).join("\n");
    exec_err!("javac cannot compile REX's host for Hadoop classes ({}):\n{shown}", output.status)
}
