//! `--checkpoint`: what makes two commands the same job.

use std::sync::Arc;

use rex_physical::checkpoint::{Checkpoints, Job};
use rex_sql::{Session, Statement};

use crate::args::Options;
use crate::failure::Failure;

/// These may differ when a job is resumed, as they change no row.
const FREE_SETTINGS: [&str; 4] =
    ["rex.max_iterations", "rex.failure_timeout", "rex.replication", "rex.recovery"];

pub struct Checkpointing {
    location: String,
    options: Vec<String>,
}

impl Checkpointing {
    pub fn new(args: &Options) -> Option<Self> {
        let settings = args
            .engine
            .settings
            .iter()
            .filter(|(key, _)| !FREE_SETTINGS.contains(&&*key.to_lowercase()));
        let tables = args.engine.tables.iter().map(|table| match table.columns.join(",") {
            columns if columns.is_empty() => format!("-t {}={}", table.name, table.path),
            columns => format!("-t {}({columns})={}", table.name, table.path),
        });
        let mut options: Vec<_> =
            settings.map(|(key, value)| format!("--set {key}={value}")).collect();
        options.extend(
            args.params.iter().map(|(name, value)| format!("-p {name}={value}")).chain(tables),
        );
        let readings = args.engine.readings.iter();
        options.extend(readings.map(|(key, value)| format!("--read {key}={value}")));
        let classpath = args.engine.resources.classpath.iter();
        options.extend(classpath.map(|path| format!("--classpath {}", path.display())));
        // Among those of one name, the order matters.
        options.sort_by(|a, b| a.split('=').next().cmp(&b.split('=').next()));
        Some(Self { location: args.checkpoint.clone()?, options })
    }

    /// From now on, the session's loops are saved and resumed.
    pub async fn open(
        &self,
        session: &Session,
        statements: Vec<&Statement>,
    ) -> Result<Arc<Checkpoints>, Failure> {
        let unusable = |error| {
            Failure::Statement(format!("cannot use {} for checkpoints: {error}", self.location))
        };
        let (store, folder) = Session::object_store(&self.location).map_err(unusable)?;
        let statements =
            statements.into_iter().map(|statement| statement.text().to_owned()).collect();
        let job = Job { statements, options: self.options.clone() };
        let checkpoints = Arc::new(Checkpoints::open(store, folder, &self.location, &job).await?);
        session.context().state_ref().write().config_mut().set_extension(Arc::clone(&checkpoints));
        Ok(checkpoints)
    }
}
