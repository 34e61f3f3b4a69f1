use std::path::{Path, PathBuf};
use std::process::{Command, Output};
use std::sync::Arc;

use datafusion::arrow::array::RecordBatch;
use datafusion::arrow::util::display::{ArrayFormatter, FormatOptions};
use datafusion::execution::memory_pool::{MemoryLimit, MemoryPool, MemoryReservation};
use datafusion::execution::runtime_env::RuntimeEnvBuilder;
use datafusion::prelude::{SessionConfig, SessionContext};
use parking_lot::Mutex;
use rex_sql::{Iteration, Observer, Params, Session};

/// How a session evaluates. Tiny batches make small inputs take the parallel paths.
#[derive(Clone, Copy, Debug)]
pub struct Setup {
    pub mode: &'static str,
    pub threads: usize,
    pub batch_size: usize,
    pub on_workers: bool,
    /// Whether all that can spill does.
    pub spills: bool,
}

pub const DELTA: Setup =
    Setup { mode: "delta", threads: 1, batch_size: 8192, on_workers: false, spills: false };
pub const PARALLEL: Setup = Setup { threads: 4, batch_size: 2, ..DELTA };
pub const NO_DELTA: Setup = Setup { mode: "no_delta", ..DELTA };
pub const PARALLEL_NO_DELTA: Setup = Setup { threads: 4, batch_size: 64, ..NO_DELTA };
pub const SPILLING: Setup = Setup { spills: true, threads: 2, batch_size: 4, ..DELTA };
pub const CLUSTER: Setup = Setup { on_workers: true, ..DELTA };
pub const PARALLEL_CLUSTER: Setup = Setup { threads: 2, batch_size: 2, ..CLUSTER };
pub const SPILLING_CLUSTER: Setup = Setup { on_workers: true, ..SPILLING };
pub const NO_DELTA_CLUSTER: Setup = Setup { mode: "no_delta", threads: 2, ..CLUSTER };

impl Setup {
    pub fn config(self) -> SessionConfig {
        SessionConfig::new()
            .with_information_schema(true)
            .with_target_partitions(self.threads)
            .with_batch_size(self.batch_size)
    }

    fn start(self, config: SessionConfig) -> Session {
        let mut runtime = RuntimeEnvBuilder::new();
        if self.spills {
            runtime = runtime.with_memory_pool(Arc::new(AlwaysShort));
        }
        let context = SessionContext::new_with_config_rt(config, runtime.build_arc().unwrap());
        let session = Session::from_context(context);
        session.set("rex.mode", self.mode).unwrap();
        if self.on_workers {
            crate::workers::attach(&session, self.spills);
        }
        session
    }

    pub fn session(self) -> Session {
        self.start(self.config())
    }

    pub fn observed_session(self) -> (Session, Arc<Mutex<Vec<Iteration>>>) {
        let iterations = Arc::new(Mutex::new(Vec::new()));
        let log = Arc::clone(&iterations);
        let observer = Observer::new(move |iteration| {
            log.lock().push(iteration.clone());
            Ok(())
        });
        (self.start(self.config().with_extension(Arc::new(observer))), iterations)
    }
}

/// It says that its limit is used up, yet refuses nothing.
#[derive(Debug)]
struct AlwaysShort;

impl std::fmt::Display for AlwaysShort {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str(self.name())
    }
}

impl MemoryPool for AlwaysShort {
    fn name(&self) -> &str {
        "always short"
    }

    fn grow(&self, _: &MemoryReservation, _: usize) {}

    fn shrink(&self, _: &MemoryReservation, _: usize) {}

    fn try_grow(&self, _: &MemoryReservation, _: usize) -> rex_sql::datafusion::error::Result<()> {
        Ok(())
    }

    fn reserved(&self) -> usize {
        1
    }

    fn memory_limit(&self) -> MemoryLimit {
        MemoryLimit::Finite(1)
    }
}

pub fn cells(batches: &[RecordBatch]) -> Vec<Vec<String>> {
    let options = FormatOptions::new().with_null("NULL");
    let mut rows = Vec::new();
    for batch in batches {
        let columns: Vec<_> =
            batch.columns().iter().map(|c| ArrayFormatter::try_new(c, &options).unwrap()).collect();
        rows.extend(
            (0..batch.num_rows())
                .map(|row| columns.iter().map(|c| c.value(row).to_string()).collect()),
        );
    }
    rows
}

pub async fn try_rows(
    session: &Session,
    sql: &str,
    params: &Params,
) -> Result<Vec<Vec<String>>, rex_sql::Error> {
    Ok(cells(&session.sql_with(sql, params).await?.collect().await?))
}

pub async fn rows(session: &Session, sql: &str) -> Vec<Vec<String>> {
    try_rows(session, sql, &Params::new()).await.unwrap_or_else(|error| panic!("{error}"))
}

pub fn repository() -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("..")
}

pub fn example(name: &str) -> String {
    std::fs::read_to_string(repository().join(format!("examples/{name}.rql"))).unwrap()
}

pub fn setting(variable: &str, default: u64) -> u64 {
    std::env::var(variable).map_or(default, |text| text.parse().unwrap())
}

/// The seeds of a random search.
pub fn fuzz_cases(default: u64) -> std::ops::Range<u64> {
    let first = setting("REX_SEED", 0) << 32;
    first..first + setting("REX_CASES", default)
}

/// SplitMix64.
pub struct Random(pub u64);

impl Random {
    pub fn below(&mut self, bound: usize) -> usize {
        self.0 = self.0.wrapping_add(0x9E37_79B9_7F4A_7C15);
        let mixed = (self.0 ^ (self.0 >> 30)).wrapping_mul(0xBF58_476D_1CE4_E5B9);
        let mixed = (mixed ^ (mixed >> 27)).wrapping_mul(0x94D0_49BB_1331_11EB);
        (mixed ^ (mixed >> 31)) as usize % bound
    }
}

/// A folder in which the real command runs.
pub struct Sandbox(tempfile::TempDir);

pub struct Ran {
    pub status: i32,
    pub out: String,
    pub err: String,
}

impl From<Output> for Ran {
    fn from(output: Output) -> Self {
        let text = |bytes| String::from_utf8(bytes).unwrap();
        Self {
            status: output.status.code().unwrap(),
            out: text(output.stdout),
            err: text(output.stderr),
        }
    }
}

impl Sandbox {
    pub fn new() -> Self {
        Self(tempfile::tempdir().unwrap())
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.0.path().join(name)
    }

    pub fn write(&self, name: &str, contents: impl AsRef<[u8]>) {
        std::fs::create_dir_all(self.path(name).parent().unwrap()).unwrap();
        std::fs::write(self.path(name), contents).unwrap();
    }

    pub fn read(&self, name: &str) -> String {
        std::fs::read_to_string(self.path(name)).unwrap()
    }

    pub fn command(&self, arguments: &[&str]) -> Command {
        let mut command = Command::new(env!("CARGO_BIN_EXE_rex"));
        command.current_dir(self.0.path()).args(arguments);
        command
    }

    pub fn run(&self, arguments: &[&str]) -> Ran {
        self.command(arguments).output().unwrap().into()
    }

    /// The CSV that a successful run prints.
    #[track_caller]
    pub fn csv(&self, arguments: &[&str]) -> String {
        let ran = self.run(&[&["--format", "csv"], arguments].concat());
        assert_eq!(ran.status, 0, "{}", ran.err);
        ran.out
    }

    #[track_caller]
    pub fn assert_fails(&self, arguments: &[&str], status: i32, message: &str) {
        let ran = self.run(arguments);
        assert_eq!(ran.status, status, "{}{}", ran.out, ran.err);
        assert!(ran.err.contains(message), "{}", ran.err);
    }
}
