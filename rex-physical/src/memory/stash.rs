//! Batches that wait for their reader: in memory while a limit leaves room, and else in a file.

use std::sync::Arc;

use datafusion::arrow::array::RecordBatch;
use datafusion::common::{Result, internal_datafusion_err};
use datafusion::execution::memory_pool::MemoryReservation;
use parking_lot::Mutex;

use super::{Blob, Budget, LazyFile};
use crate::batches::arrays_size;
use crate::run::Run;
use crate::state::persist::{compact, read_stream, write_stream};

/// One stash holds at most the limit divided by this.
const SHARE: usize = 6;

pub struct Stash {
    room: Room,
    file: LazyFile,
}

enum Room {
    Endless,
    Limited(Budget, Arc<MemoryReservation>),
    None,
}

/// A batch. Its memory, or its file, is given back with the last batch of its stash.
#[derive(Clone)]
pub struct Stashed(Place);

#[derive(Clone)]
enum Place {
    Memory(RecordBatch, Option<Arc<MemoryReservation>>),
    Disk { stream: Blob, rows: usize },
}

impl Stash {
    pub(crate) fn new(run: &Run, name: &str) -> Self {
        let limited = |budget| Room::Limited(budget, Arc::new(run.reservation(name)));
        Self { room: run.budget().map_or(Room::Endless, limited), file: LazyFile::default() }
    }

    pub(crate) fn on_disk() -> Self {
        Self { room: Room::None, file: LazyFile::default() }
    }

    pub(crate) fn keep(&self, batch: RecordBatch) -> Result<Stashed> {
        match &self.room {
            Room::Endless => return Ok(batch.into()),
            Room::Limited(budget, held) => {
                let size = arrays_size(batch.columns());
                if held.size() + size <= budget.limit / SHARE
                    && budget.has_room(size)
                    && held.try_grow(size).is_ok()
                {
                    return Ok(Stashed(Place::Memory(compact(&batch)?, Some(Arc::clone(held)))));
                }
            }
            Room::None => {}
        }
        let rows = batch.num_rows();
        Ok(Stashed(Place::Disk { stream: self.file.keep(&write_stream(&[batch])?)?, rows }))
    }
}

impl From<RecordBatch> for Stashed {
    fn from(batch: RecordBatch) -> Self {
        Self(Place::Memory(batch, None))
    }
}

impl Stashed {
    pub fn load(&self) -> Result<RecordBatch> {
        match &self.0 {
            Place::Memory(batch, _) => Ok(batch.clone()),
            Place::Disk { stream, .. } => {
                let batch = read_stream(&stream.load()?)?.pop();
                batch.ok_or_else(|| internal_datafusion_err!("a spilled batch is missing"))
            }
        }
    }

    pub fn rows(&self) -> usize {
        match &self.0 {
            Place::Memory(batch, _) => batch.num_rows(),
            Place::Disk { rows, .. } => *rows,
        }
    }

    /// About its bytes, wherever they are.
    pub fn size(&self) -> usize {
        match &self.0 {
            Place::Memory(batch, _) => arrays_size(batch.columns()),
            Place::Disk { stream, .. } => stream.len(),
        }
    }

    /// The bytes of memory that it holds, and that no reservation covers.
    pub fn uncharged_size(&self) -> usize {
        match &self.0 {
            Place::Memory(batch, None) => arrays_size(batch.columns()),
            _ => 0,
        }
    }
}

/// A list of stashed batches, to which threads may add at once.
pub struct Pile {
    stash: Stash,
    batches: Mutex<Vec<Stashed>>,
}

impl Pile {
    pub(crate) fn new(run: &Run, name: &str) -> Self {
        Self { stash: Stash::new(run, name), batches: Mutex::default() }
    }

    pub(crate) fn push(&self, batch: RecordBatch) -> Result<()> {
        let batch = self.stash.keep(batch)?;
        self.batches.lock().push(batch);
        Ok(())
    }

    pub(crate) fn into_batches(self) -> Vec<Stashed> {
        self.batches.into_inner()
    }
}

pub(crate) fn stashed_rows(batches: &[Stashed]) -> usize {
    batches.iter().map(Stashed::rows).sum()
}
