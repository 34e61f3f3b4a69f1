//! Where the classes are.

use std::env;
use std::ffi::{OsStr, OsString};
use std::path::{self, Path, PathBuf};

use datafusion::common::{Result, config_datafusion_err, config_err};

/// Its entries are absolute, since a JVM may start after the process has changed its folder.
/// Java expands each `dir/*` itself.
pub struct Classpath(Vec<PathBuf>);

impl Classpath {
    /// To Java an empty entry is the current folder, but more often it is an unset variable.
    pub fn parse(text: &OsStr) -> Result<Self> {
        let entries = env::split_paths(text).filter(|entry| !entry.as_os_str().is_empty());
        let entries: Vec<_> = entries.map(path::absolute).collect::<Result<_, _>>()?;
        if entries.is_empty() {
            return config_err!("the classpath is empty");
        }
        Ok(Self(entries))
    }

    pub fn after(&self, first: &Path) -> Result<OsString> {
        env::join_paths([first].into_iter().chain(self.0.iter().map(PathBuf::as_path)))
            .map_err(|error| config_datafusion_err!("the classpath cannot be used: {error}"))
    }

    /// Java skips an entry that does not exist, so a class that it misses may be a mistyped path.
    pub fn explain(&self, mut failure: String) -> String {
        if failure.contains("not on the classpath") {
            for entry in self.0.iter().filter(|entry| !exists(entry)) {
                failure += &format!("; {} does not exist", entry.display());
            }
        }
        failure
    }
}

fn exists(entry: &Path) -> bool {
    entry.parent().filter(|_| entry.ends_with("*")).unwrap_or(entry).exists()
}
