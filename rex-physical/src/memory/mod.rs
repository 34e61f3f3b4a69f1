//! How much memory queries may have, and the files for what does not fit.

mod archive;
mod file;
mod limited;
mod machine;
mod queues;
mod stash;

use std::sync::Arc;
use std::sync::atomic::AtomicUsize;

use datafusion::common::config::{ConfigOptions, ExecutionOptions};
use datafusion::execution::memory_pool::{MemoryLimit, MemoryPool};

pub use self::archive::Archive;
pub(crate) use self::archive::Blob;
pub(crate) use self::file::{LazyFile, SpillFile};
use self::limited::Limited;
use self::machine::ShareOfMachine;
pub(crate) use self::queues::{PARTITIONS, Queues};
pub use self::stash::Stashed;
pub(crate) use self::stash::{Pile, Stash, stashed_rows};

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

    /// The bytes that all of the pool's relations keep in memory.
    pub fn relations(&self) -> Arc<AtomicUsize> {
        self.pool.downcast_ref::<Limited>().map_or_else(Arc::default, |own| own.relations.clone())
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

/// Each sort sets 10 MB aside before its first row, which a small limit does not have.
pub fn fit_sorts(options: &mut ConfigOptions, pool: &dyn MemoryPool) {
    let aside = &mut options.execution.sort_spill_reservation_bytes;
    if let Some(limit) = limit(pool)
        && *aside == ExecutionOptions::default().sort_spill_reservation_bytes
    {
        *aside = (limit / 12).min(*aside);
    }
}
