//! How much memory queries may have.

mod machine;

use std::num::NonZeroUsize;
use std::sync::Arc;

use datafusion::execution::memory_pool::{
    GreedyMemoryPool, MemoryLimit, MemoryPool, TrackConsumersPool,
};

use self::machine::ShareOfMachine;

/// How many of the largest consumers a refusal names.
const NAMED: NonZeroUsize = NonZeroUsize::new(5).unwrap();

pub fn pool(limit: Option<usize>) -> Arc<dyn MemoryPool> {
    match limit {
        Some(bytes) => Arc::new(TrackConsumersPool::new(GreedyMemoryPool::new(bytes), NAMED)),
        None => Arc::new(ShareOfMachine::new()),
    }
}

/// That which the user has set.
pub fn limit(pool: &dyn MemoryPool) -> Option<usize> {
    if let MemoryLimit::Finite(bytes) = pool.memory_limit() { Some(bytes) } else { None }
}
