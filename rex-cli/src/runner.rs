//! Runs scripts in a session set up from the command line.

use std::panic::AssertUnwindSafe;
use std::path::Path;
use std::sync::Arc;

use datafusion::prelude::SessionConfig;
use futures::{FutureExt, TryStreamExt};
use rex_hadoop::Audience;
use rex_sql::{Params, Session, Statement};
use tempfile::NamedTempFile;
use tokio::runtime::Runtime;

use crate::Extras;
use crate::args::Options;
use crate::checkpoint::Checkpointing;
use crate::engine::cores;
use crate::failure::Failure;
use crate::output::{self, Destination, Format};
use crate::progress::Progress;

/// Evaluation recurses over a query's tree, which generated SQL can make deep.
pub const STACK_BYTES: usize = 16 << 20;

pub struct Script {
    /// The file that it came from.
    pub name: Option<String>,
    pub text: String,
}

impl Script {
    pub fn read(path: &Path) -> Result<Self, Failure> {
        let name = path.display().to_string();
        let text = std::fs::read_to_string(path);
        let text = text.map_err(|error| Failure::Usage(format!("cannot read {name}: {error}")))?;
        Ok(Self { name: Some(name), text })
    }
}

pub struct Runner {
    pub session: Session,
    runtime: Option<Runtime>,
    params: Params,
    format: Format,
    is_shell: bool,
    progress: Arc<Progress>,
    checkpointing: Option<Checkpointing>,
}

impl Runner {
    pub fn new(args: &Options, extras: &Extras, is_shell: bool) -> Result<Self, Failure> {
        let runtime = tokio::runtime::Builder::new_multi_thread()
            .worker_threads(args.engine.resources.threads().min(4 * cores()))
            .thread_stack_size(STACK_BYTES)
            .enable_all()
            .build()?;

        let progress = Arc::new(Progress::new(args.stats.as_deref())?);
        let config = SessionConfig::new().with_extension(Arc::new(progress.observer()));
        let session = args.engine.session(config, extras, Audience::Owner)?;
        let text = |params: Params, (name, value): &(String, String)| {
            params.with_text(name.trim_start_matches('$'), value)
        };
        let params = args.params.iter().fold(Params::new(), text);

        let runner = Self {
            session,
            runtime: Some(runtime),
            params,
            format: args.format,
            is_shell,
            progress,
            checkpointing: Checkpointing::new(args),
        };
        runner.until_interrupted(args.engine.equip(&runner.session))?;
        Ok(runner)
    }

    /// Runs the scripts until a statement fails. The last query's result goes to `destination`.
    pub fn run(
        &self,
        scripts: &[Script],
        destination: Option<&Destination>,
    ) -> Result<(), Failure> {
        let within = |script: &Script, failure: Failure| match &script.name {
            Some(name) => failure.within(name),
            None => failure,
        };
        let mut statements = Vec::new();
        for script in scripts {
            let split =
                self.session.split(&script.text).map_err(|error| within(script, error.into()))?;
            statements.extend(split.into_iter().map(|statement| (script, statement)));
        }
        let last_query = statements.iter().rposition(|(_, statement)| statement.is_query());
        if destination.is_some() && last_query.is_none() {
            return Err(Failure::Usage("-o needs a query whose result it can write".to_owned()));
        }
        let open = |checkpointing: &Checkpointing| {
            let statements = statements.iter().map(|(_, statement)| statement).collect();
            self.until_interrupted(checkpointing.open(&self.session, statements))
        };
        let checkpoints = self.checkpointing.as_ref().map(open).transpose()?;
        let mut written = None;
        for (at, (script, statement)) in statements.iter().enumerate() {
            let destination = destination.filter(|_| Some(at) == last_query);
            let outcome = self.until_interrupted(self.run_statement(statement, destination));
            self.progress.clear();
            written = outcome.map_err(|failure| within(script, failure))?.or(written);
        }
        if let Some((destination, file)) = destination.zip(written) {
            self.until_interrupted(destination.commit(file))?;
        }
        checkpoints.map_or(Ok(()), |done| self.until_interrupted(async { Ok(done.clear().await?) }))
    }

    async fn run_statement(
        &self,
        statement: &Statement,
        destination: Option<&Destination>,
    ) -> Result<Option<NamedTempFile>, Failure> {
        // Created first, so that a folder that is not there does not cost a whole run.
        let file = destination.map(Destination::create).transpose()?;
        let result = self.session.execute(statement, &self.params).await?;
        let mut batches = result.execute_stream().await?;
        let first = batches.try_next().await?;
        self.progress.clear();
        let rows = output::Rows::new(first, batches);
        match destination.zip(file.as_ref()) {
            Some((destination, file)) => destination.write(rows, file).await?,
            None if statement.is_query() => output::print(rows, self.format, self.is_shell).await?,
            None => output::report_count(rows).await?,
        }
        Ok(file)
    }

    /// Drops `work` on Ctrl-C, which cancels whatever it has started.
    fn until_interrupted<T>(
        &self,
        work: impl Future<Output = Result<T, Failure>>,
    ) -> Result<T, Failure> {
        let Some(runtime) = &self.runtime else { return Err(Failure::Interrupted) };
        runtime.block_on(async {
            tokio::select! {
                biased;
                Ok(()) = tokio::signal::ctrl_c() => Err(Failure::Interrupted),
                // A bug in one statement must not end the shell. The panic has been printed.
                outcome = AssertUnwindSafe(work).catch_unwind() => {
                    outcome.unwrap_or_else(|_| Err(Failure::Statement("an internal error; please report it".to_owned())))
                }
            }
        })
    }
}

impl Drop for Runner {
    /// An interrupted query may be deep in a computation that there is no need to wait for.
    fn drop(&mut self) {
        if let Some(runtime) = self.runtime.take() {
            runtime.shutdown_background();
        }
    }
}
