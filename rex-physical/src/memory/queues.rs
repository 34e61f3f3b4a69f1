//! Rows that wait, by a hash of their key, for a partition of some state to be loaded.

use datafusion::arrow::array::{ArrayRef, RecordBatch, UInt32Array};
use datafusion::arrow::compute::concat_batches;
use datafusion::common::Result;
use parking_lot::Mutex;

use super::{Stash, Stashed};
use crate::batches::{arrays_size, has_dictionary, row_count, take_rows};
use crate::run::Run;
use crate::shard::hash_rows;
use crate::state::Routed;

pub const PARTITIONS: usize = 32;

/// A partition's rows are put away once they fill a batch, or have this many bytes.
const OPEN_BYTES: usize = 64 << 10;

pub struct Queues {
    stash: Stash,
    batch_size: usize,
    queues: Vec<Mutex<Queue>>,
}

#[derive(Default)]
struct Queue {
    stashed: Vec<Stashed>,
    /// Slivers of batches, all of one schema.
    open: Vec<RecordBatch>,
    open_bytes: usize,
}

impl Queue {
    fn close(&mut self, stash: &Stash) -> Result<()> {
        let Some(first) = self.open.first() else { return Ok(()) };
        self.stashed.push(stash.keep(concat_batches(first.schema_ref(), &self.open)?)?);
        (self.open, self.open_bytes) = (Vec::new(), 0);
        Ok(())
    }
}

impl Queues {
    pub fn new(run: &Run) -> Self {
        Self::with(Stash::new(run, "queued rows"), run)
    }

    pub fn with(stash: Stash, run: &Run) -> Self {
        let queues = (0..PARTITIONS).map(|_| Mutex::default()).collect();
        Self { stash, batch_size: run.batch_size, queues }
    }

    /// Threads may push at once.
    pub fn push(&self, batch: &RecordBatch, keys: &[ArrayRef]) -> Result<()> {
        let hashes = hash_rows(keys, batch.num_rows())?;
        let row_bytes = arrays_size(batch.columns()) / batch.num_rows().max(1);
        let most_bytes = if has_dictionary(batch.schema_ref()) { 0 } else { OPEN_BYTES };
        // The high bits have chosen the worker.
        let routed = (0u32..).zip(&hashes).map(|(row, &hash)| (hash as usize % PARTITIONS, row));
        for (partition, rows) in Routed::new(routed, PARTITIONS).iter() {
            let sliver = take_rows(batch, &UInt32Array::from(rows.to_vec()))?;
            let queue = &mut *self.queues[partition].lock();
            if queue.open.first().is_some_and(|first| first.schema_ref() != batch.schema_ref()) {
                queue.close(&self.stash)?;
            }
            queue.open.push(sliver);
            queue.open_bytes += rows.len() * row_bytes;
            if queue.open_bytes >= most_bytes || row_count(&queue.open) >= self.batch_size {
                queue.close(&self.stash)?;
            }
        }
        Ok(())
    }

    /// Empties a partition's queue.
    pub fn take(&self, partition: usize) -> Result<Vec<Stashed>> {
        let mut queue = std::mem::take(&mut *self.queues[partition].lock());
        queue.close(&self.stash).map(|()| queue.stashed)
    }
}
