//! Reports from a running loop.

use std::fmt;
use std::sync::Arc;
use std::time::Duration;

use datafusion::common::Result;

/// What one iteration did to one fixpoint relation.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Iteration {
    /// The relation's name.
    pub fixpoint: Arc<str>,
    /// 1 for the first run of the step.
    pub iteration: u64,
    /// |Δ|: the rows passed on.
    pub changed: usize,
    /// The rows and index entries that the loop's operators handled.
    pub work: usize,
    pub elapsed: Duration,
    /// How often it was begun: more than once only after the loss of a worker.
    pub attempts: u32,
    /// Each worker's part in it, on a cluster.
    pub workers: Vec<WorkerShare>,
}

/// What one worker did in one iteration.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct WorkerShare {
    pub address: String,
    /// The time that its operators ran.
    pub elapsed: Duration,
    /// What it sent to other workers, copies included.
    pub bytes_sent: u64,
}

impl Iteration {
    pub fn new(
        fixpoint: Arc<str>,
        iteration: u64,
        changed: usize,
        work: usize,
        elapsed: Duration,
    ) -> Self {
        Self { fixpoint, iteration, changed, work, elapsed, attempts: 1, workers: Vec::new() }
    }

    pub fn bytes_sent(&self) -> u64 {
        self.workers.iter().map(|worker| worker.bytes_sent).sum()
    }
}

type Callback = dyn Fn(&Iteration) -> Result<()> + Send + Sync;

/// A `SessionConfig` extension that hears of each iteration as it ends.
///
/// It is called on the loop's own thread, and an error from it fails the query.
pub struct Observer {
    callback: Box<Callback>,
    on_notice: Box<dyn Fn(&str) + Send + Sync>,
}

impl Observer {
    pub fn new(callback: impl Fn(&Iteration) -> Result<()> + Send + Sync + 'static) -> Self {
        Self { callback: Box::new(callback), on_notice: Box::new(|_| {}) }
    }

    /// Also hears, as a sentence for a user, that a worker was lost or a loop has resumed.
    pub fn with_notices(self, on_notice: impl Fn(&str) + Send + Sync + 'static) -> Self {
        Self { on_notice: Box::new(on_notice), ..self }
    }

    #[doc(hidden)]
    pub fn notice(&self, text: &str) {
        (self.on_notice)(text);
    }

    pub fn notify(&self, iteration: &Iteration) -> Result<()> {
        (self.callback)(iteration)
    }
}

impl fmt::Debug for Observer {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("Observer")
    }
}
