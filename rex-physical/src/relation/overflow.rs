//! The rows of a relation that has outgrown its share of a memory limit.
//!
//! The keys that it has by then stay in memory, with the ids that kernels know them by. Later keys
//! are in partitions on disk. Their candidates wait until the commit, which loads one partition at a
//! time as a small relation of its own.

use std::sync::atomic::{AtomicU32, AtomicUsize, Ordering::Relaxed};

use datafusion::arrow::array::{BooleanArray, RecordBatch};
use datafusion::arrow::compute::filter_record_batch;
use datafusion::common::Result;
use parking_lot::{Mutex, RwLock};

use super::partition::Restored;
use super::{Change, Relation, Rows, Version};
use crate::batches::{arrays_size, pick};
use crate::memory::{Budget, PARTITIONS, Queues, Stash, Stashed, stashed_rows};
use crate::run::Run;
use crate::state::Bytes;
use crate::state::codec::Codec;

/// The rows in memory take at most the limit divided by this, before their arrays last double.
const SHARE: usize = 3;

pub struct Overflow {
    budget: Budget,
    /// Whether no further key may be in memory. Merges hold it for reading.
    is_closed: RwLock<bool>,
    /// Only the ids below this have rows in memory.
    resident: AtomicU32,
    /// The bytes of the keys that others had interned before the first merge.
    others: AtomicUsize,
    /// The candidates since the latest commit, and their stratum.
    waiting: RwLock<(Queues, Mutex<u64>)>,
    parts: Mutex<Vec<Part>>,
}

#[derive(Clone, Default)]
struct Part {
    /// The rows whose newest version has been passed on.
    settled: Vec<Stashed>,
    /// The two versions of the others.
    passed: Vec<Stashed>,
    newest: Vec<Stashed>,
}

impl Overflow {
    pub fn new(run: &Run, budget: Budget) -> Self {
        Self {
            budget,
            is_closed: RwLock::new(false),
            resident: AtomicU32::new(0),
            others: AtomicUsize::new(usize::MAX),
            waiting: RwLock::new((Queues::new(run), Mutex::new(0))),
            parts: Mutex::new(vec![Part::default(); PARTITIONS]),
        }
    }

    pub fn merge(
        &self,
        relation: &Relation,
        batch: &RecordBatch,
        ids: Option<&[u32]>,
        stratum: u64,
    ) -> Result<()> {
        if let is_closed = self.is_closed.read()
            && !*is_closed
            && self.has_room(relation, 0)
        {
            let ids = ids.map_or_else(|| relation.intern(batch), |ids| Ok(ids.to_vec()))?;
            let end = ids.iter().max().map_or(0, |id| id + 1);
            let more_rows = end.saturating_sub(self.resident.load(Relaxed)) as usize;
            if self.has_room(relation, more_rows * row_bytes(relation, batch)) {
                self.resident.fetch_max(end, Relaxed);
                return relation.merge_in_memory(batch, &ids, stratum);
            }
        }
        if !*self.is_closed.read() {
            *self.is_closed.write() = true;
        }

        let keys = |batch: &RecordBatch| pick(batch.columns(), &relation.rules.key);
        let looked_up = || relation.keys.lookup(&keys(batch), batch.num_rows());
        let (mut ids, resident) =
            (ids.map_or_else(looked_up, |ids| Ok(ids.to_vec()))?, self.resident.load(Relaxed));
        let rows_where = |is_resident: bool| {
            let wanted = ids.iter().map(|&id| (id < resident) == is_resident);
            filter_record_batch(batch, &BooleanArray::from_iter(wanted))
        };
        let (inside, outside) = (rows_where(true)?, rows_where(false)?);
        let (queues, latest) = &*self.waiting.read();
        *latest.lock() = stratum;
        queues.push(&outside, &keys(&outside))?;
        ids.retain(|&id| id < resident);
        relation.merge_in_memory(&inside, &ids, stratum)
    }

    fn has_room(&self, relation: &Relation, more_bytes: usize) -> bool {
        let keys = relation.keys.size();
        let keys = keys.saturating_sub(self.others.fetch_min(keys, Relaxed));
        keys + relation.reservation.size() + more_bytes <= self.budget.limit / SHARE
    }

    /// Merges the waiting candidates, and gives the changes that they make.
    pub fn commit(&self, run: &Run, whole: &Relation, stash: &Stash) -> Result<Vec<Change>> {
        let mut changes = Vec::new();
        if !*self.is_closed.read() {
            return Ok(changes);
        }
        let fresh = (Queues::new(run), Mutex::new(0));
        let (queues, stratum) = std::mem::replace(&mut *self.waiting.write(), fresh);
        let stratum = stratum.into_inner();
        for at in 0..PARTITIONS {
            let candidates = queues.take(at)?;
            if candidates.is_empty() {
                continue;
            }
            let part = self.parts.lock()[at].clone();
            let loaded = part.load(run, whole)?;
            run.for_each(&candidates, stashed_rows(&candidates), |batch| {
                loaded.merge(&batch.load()?, None, stratum)
            })?;
            let without_ids = |rows: Option<Rows>| rows.map(|rows| Rows { ids: None, ..rows });
            changes.extend(loaded.commit_in_memory(run, stash)?.into_iter().map(|change| Change {
                old: without_ids(change.old),
                new: without_ids(change.new),
                ..change
            }));
            let saved = Part::save(run, &loaded)?;
            self.parts.lock()[at] = saved;
        }
        Ok(changes)
    }

    pub fn rows(&self, version: Version) -> Vec<Rows> {
        let rows = |part: &Part| match version {
            Version::Passed => [&part.settled[..], &part.passed].concat(),
            Version::Newest => [&part.settled[..], &part.newest].concat(),
        };
        self.parts.lock().iter().flat_map(rows).map(|batch| Rows { batch, ids: None }).collect()
    }
}

/// What a slot takes for a row like those of `batch`: its flags, and two versions of its values.
fn row_bytes(relation: &Relation, batch: &RecordBatch) -> usize {
    let cell = |(&at, codec): (&usize, &Codec)| match codec.is_word() {
        true => size_of::<u64>(),
        false => {
            size_of::<Bytes>() + arrays_size(&batch.columns()[at..=at]) / batch.num_rows().max(1)
        }
    };
    1 + 2 * relation.values.iter().zip(&relation.codecs).map(cell).sum::<usize>()
}

impl Part {
    fn load(&self, run: &Run, whole: &Relation) -> Result<Relation> {
        let relation = Relation::new(run, whole.rules.clone())?;
        relation.tracks_old.store(whole.tracks_old.load(Relaxed), Relaxed);
        for (rows, kind) in [
            (&self.settled, Restored::Passed),
            (&self.passed, Restored::Passed),
            (&self.newest, Restored::Held),
        ] {
            run.for_each(rows, stashed_rows(rows), |rows| relation.put_back(&rows.load()?, kind))?;
        }
        Ok(relation)
    }

    fn save(run: &Run, relation: &Relation) -> Result<Self> {
        let file = Stash::on_disk();
        let rows = |version, is_held: bool| -> Result<_> {
            let rows = relation.select(run, version, &file, |partition, _, slot| {
                partition.is_held(slot) == is_held
            })?;
            Ok(rows.into_iter().map(|rows| rows.batch).collect())
        };
        Ok(Self {
            settled: rows(Version::Passed, false)?,
            passed: rows(Version::Passed, true)?,
            newest: rows(Version::Newest, true)?,
        })
    }
}
