//! How much memory queries may have, and the files for what does not fit.

mod file;
mod limited;
mod machine;
mod queues;
mod stash;

use std::sync::Arc;

use datafusion::execution::memory_pool::{MemoryLimit, MemoryPool};

pub(crate) use self::file::{LazyFile, SpillFile};
use self::limited::Limited;
use self::machine::ShareOfMachine;
pub(crate) use self::queues::{PARTITIONS, Queues};
pub use self::stash::Stashed;
pub(crate) use self::stash::{Stash, stashed_rows};

pub fn pool(limit: Option<usize>) -> Arc<dyn MemoryPool> {
    match limit {
        Some(bytes) => Arc::new(Limited::new(bytes)),
        None => Arc::new(ShareOfMachine::new()),
    }
}

/// A pool with a limit, under which state spills.
#[derive(Clone)]
pub(crate) struct Budget {
    pool: Arc<dyn MemoryPool>,
    pub limit: usize,
}

impl Budget {
    pub fn of(pool: &Arc<dyn MemoryPool>) -> Option<Self> {
        Some(Self { limit: limit(&**pool)?, pool: Arc::clone(pool) })
    }

    /// The last quarter is left to what cannot spill, and to the partition that is at work.
    pub fn has_room(&self, bytes: usize) -> bool {
        self.pool.reserved() + bytes <= self.limit / 4 * 3
    }
}

/// That which the user has set.
pub fn limit(pool: &dyn MemoryPool) -> Option<usize> {
    if let MemoryLimit::Finite(bytes) = pool.memory_limit() { Some(bytes) } else { None }
}
