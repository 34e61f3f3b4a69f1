//! What a cluster must do for a session, and what it needs from one. `rex-flight` has the cluster.

mod functions;
pub(crate) mod stored;

use std::fmt::Debug;
use std::sync::Arc;

use async_trait::async_trait;
use datafusion::catalog::TableProvider;
use datafusion::common::Result;
use datafusion::execution::SessionState;
use datafusion::prelude::{SessionConfig, SessionContext};
use rex_core::handlers::Handler;
use rex_physical::plan::Plan;

pub(crate) use self::functions::handlers_called;
pub use self::functions::{find_handler, worker_state};

#[async_trait]
pub trait Cluster: Debug + Send + Sync {
    /// Makes the catalog show the tables that the workers now store.
    async fn refresh(&self, context: &SessionContext) -> Result<()>;

    /// Gives a plan with the same rows, which has the workers do all that they can.
    async fn distribute(&self, request: Request, state: &SessionState) -> Result<Plan>;

    fn stores(&self, table: &dyn TableProvider) -> bool;

    async fn drop_table(&self, name: &str, state: &SessionState) -> Result<()>;
}

pub struct Request {
    /// As it would run on one machine.
    pub plan: Plan,
    pub handlers: Vec<Handler>,
    pub is_explained: bool,
    /// If there is one, the rows go there, and none come back.
    pub destination: Option<Arc<Destination>>,
}

/// A table to store on the workers.
#[derive(Debug)]
pub struct Destination {
    pub name: String,
    /// The columns that it is partitioned by.
    pub key: Vec<usize>,
}

/// The `SessionConfig` extension of a requestor.
#[derive(Debug)]
pub struct Attached(pub Arc<dyn Cluster>);

pub(crate) fn of(config: &SessionConfig) -> Option<Arc<dyn Cluster>> {
    config.get_extension::<Attached>().map(|attached| Arc::clone(&attached.0))
}
