//! The process that was given `--workers`. It plans a query, and leads the workers through it.
//!
//! ```text
//! survey ─► locate ─► stages ─────► query ─► attempt ─► loops ─► rounds
//! who is    what can   what moves   watches,  one epoch   vote,     one plan over
//! there     go there   between them regroups              recover   all shards
//! ```

mod arrange;
mod attempt;
mod catalog;
mod colocate;
mod explain;
mod files;
mod fragment;
mod gather;
mod leaves;
mod locate;
mod loops;
mod machines;
mod query;
mod recovery;
mod rounds;
mod spool;
mod stages;
mod survey;
mod watch;

use std::fmt;
use std::sync::Arc;

use async_trait::async_trait;
use datafusion::catalog::TableProvider;
use datafusion::common::{DataFusionError, Result, config_err, exec_err};
use datafusion::execution::SessionState;
use datafusion::prelude::SessionContext;
use parking_lot::Mutex;
use rex_core::Settings;
use rex_physical::plan::Plan;
use rex_sql::cluster::{Attached, Request};
use rex_sql::{Error, Session};
use tokio::runtime::{Builder, Handle, Runtime};

use self::catalog::{StoredTable, WorkerList};
use self::survey::Survey;
use crate::wire::link::{Link, Security};

#[derive(Clone)]
pub struct Cluster(Arc<Inner>);

struct Inner {
    links: Vec<Arc<Link>>,
    security: Security,
    /// The connections have a thread of their own, so that workers hear from a busy requestor.
    io: Option<Runtime>,
    handle: Handle,
    process: u32,
    latest: Mutex<Option<Arc<Survey>>>,
    /// The workers of whose absence a user has been told.
    missed: Mutex<Vec<usize>>,
    calibration: Mutex<Option<machines::Calibration>>,
}

impl Cluster {
    /// It calls nobody yet.
    pub fn new(addresses: &[String], security: Security) -> Result<Self, Error> {
        if addresses.is_empty() {
            config_err!("a cluster needs at least one worker")?;
        }
        let io = Builder::new_multi_thread()
            .worker_threads(1)
            .thread_name("rex-cluster")
            .enable_all()
            .build();
        let io = io.map_err(DataFusionError::from)?;
        let (handle, process, (latest, missed, calibration)) =
            (io.handle().clone(), std::process::id(), Default::default());
        let mut inner = Inner {
            links: Vec::new(),
            security,
            io: Some(io),
            handle,
            process,
            latest,
            missed,
            calibration,
        };
        for address in addresses {
            inner.links.push(Arc::new(Link::new(address.trim(), &inner.security, &inner.handle)?));
        }
        Ok(Self(Arc::new(inner)))
    }

    /// Makes `session` run its queries on the workers, of which at least one must answer. Unless it
    /// `keeps_threads`, it plans for as many threads as they have.
    pub async fn attach(&self, session: &Session, keeps_threads: bool) -> Result<(), Error> {
        let context = session.context();
        let survey = self.survey(&Settings::of(context.state().config_options())).await?;
        let Some(threads) = survey.threads() else { return Err(survey.nobody().into()) };
        {
            let state = context.state_ref();
            let mut state = state.write();
            state.config_mut().set_extension(Arc::new(Attached(Arc::new(self.clone()))));
            if !keeps_threads {
                state.config_mut().options_mut().execution.target_partitions = threads;
            }
        }
        context.register_udtf("workers", Arc::new(WorkerList(self.clone())));
        Ok(catalog::show_tables(context, &survey).await?)
    }

    fn check_process(&self) -> Result<()> {
        if self.0.process == std::process::id() {
            return Ok(());
        }
        exec_err!("a connection to workers cannot be used after a fork; connect again")
    }
}

impl Drop for Inner {
    fn drop(&mut self) {
        match self.io.take() {
            Some(io) if self.process == std::process::id() => io.shutdown_background(),
            // A forked process does not have its thread.
            other => std::mem::forget(other),
        }
    }
}

impl fmt::Debug for Cluster {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_list().entries(self.0.links.iter().map(|link| &link.address)).finish()
    }
}

#[async_trait]
impl rex_sql::cluster::Cluster for Cluster {
    async fn refresh(&self, context: &SessionContext) -> Result<()> {
        let settings = Settings::of(context.state_ref().read().config_options());
        catalog::show_tables(context, &*self.survey(&settings).await?).await
    }

    async fn distribute(&self, request: Request, state: &SessionState) -> Result<Plan> {
        query::plan(self, request, state).await
    }

    fn stores(&self, table: &dyn TableProvider) -> bool {
        table.is::<StoredTable>()
    }

    async fn drop_table(&self, name: &str, state: &SessionState) -> Result<()> {
        catalog::drop_table(self, name, &Settings::of(state.config_options())).await
    }
}
