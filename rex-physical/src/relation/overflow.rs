//! The rows of a relation that has outgrown its share of a memory limit.
//!
//! The keys that it has by then stay in memory, with the ids that kernels know them by. Later keys
//! are in partitions on disk. Their candidates wait until the commit, which loads one partition at a
//! time as a small relation of its own.

use std::borrow::Cow;
use std::sync::Arc;
use std::sync::atomic::{AtomicU32, AtomicUsize, Ordering::Relaxed};

use datafusion::arrow::array::{AsArray, BooleanArray, RecordBatch, UInt8Array};
use datafusion::arrow::compute::filter_record_batch;
use datafusion::arrow::datatypes::{DataType, Field, Schema, SchemaRef, UInt8Type};
use datafusion::common::Result;
use parking_lot::{Mutex, RwLock};

use super::partition::Restored;
use super::{Change, Relation, Rows, Version};
use crate::batches::{arrays_size, make_batch, pick};
use crate::memory::{Budget, PARTITIONS, Queues, Stash, Stashed, stashed_rows};
use crate::run::Run;
use crate::state::Bytes;
use crate::state::codec::Codec;

/// The rows in memory of all relations take at most the limit divided by this, before their arrays
/// last double. A worker may have several partitions of one, and takes on more after a failure.
const SHARE: usize = 3;

/// One with less than the limit divided by this stays in memory beside large ones, if there is room.
const SMALL_SHARE: usize = 64;

pub struct Overflow {
    budget: Budget,
    /// Whether no further key may be in memory. Admitting one holds it for reading.
    is_closed: RwLock<bool>,
    /// Only the ids below this have rows in memory.
    resident: AtomicU32,
    /// The bytes of the keys that others had interned before the first merge.
    others: AtomicUsize,
    /// Its own bytes in memory, and those of all relations.
    claimed: Mutex<usize>,
    all_claimed: Arc<AtomicUsize>,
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

/// The rows of a batch whose keys are in memory, with their ids, and the others.
pub struct Split {
    pub inside: RecordBatch,
    ids: Vec<u32>,
    pub outside: RecordBatch,
}

impl Overflow {
    pub fn new(run: &Run, budget: Budget) -> Self {
        Self {
            claimed: Mutex::new(0),
            all_claimed: budget.relations(),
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
        let (inside, ids) = self.admit(relation, batch, ids, |outside| {
            let (queues, latest) = &*self.waiting.read();
            *latest.lock() = stratum;
            queues.push(outside, &pick(outside.columns(), &relation.rules.key))
        })?;
        relation.merge_in_memory(&inside, &ids, stratum)
    }

    /// Gives the rows whose keys belong in memory, with their ids. `turn_away` gets the others.
    fn admit<'a>(
        &self,
        relation: &Relation,
        batch: &'a RecordBatch,
        ids: Option<&[u32]>,
        turn_away: impl FnOnce(&RecordBatch) -> Result<()>,
    ) -> Result<(Cow<'a, RecordBatch>, Vec<u32>)> {
        if let is_closed = self.is_closed.read()
            && !*is_closed
            && self.has_room(relation, 0)
        {
            let ids = ids.map_or_else(|| relation.intern(batch), |ids| Ok(ids.to_vec()))?;
            let end = ids.iter().max().map_or(0, |id| id + 1);
            let more_rows = end.saturating_sub(self.resident.load(Relaxed)) as usize;
            if self.has_room(relation, more_rows * row_bytes(relation, batch)) {
                self.resident.fetch_max(end, Relaxed);
                return Ok((Cow::Borrowed(batch), ids));
            }
        }
        if !self.is_closed() {
            *self.is_closed.write() = true;
        }
        let Split { inside, ids, outside } = self.split(relation, batch, ids)?;
        turn_away(&outside)?;
        Ok((Cow::Owned(inside), ids))
    }

    pub fn is_closed(&self) -> bool {
        *self.is_closed.read()
    }

    pub fn split(
        &self,
        relation: &Relation,
        batch: &RecordBatch,
        ids: Option<&[u32]>,
    ) -> Result<Split> {
        let keys = pick(batch.columns(), &relation.rules.key);
        let looked_up = || relation.keys.lookup(&keys, batch.num_rows());
        let (mut ids, resident) =
            (ids.map_or_else(looked_up, |ids| Ok(ids.to_vec()))?, self.resident.load(Relaxed));
        let rows_where = |is_resident: bool| {
            let wanted = ids.iter().map(|&id| (id < resident) == is_resident);
            filter_record_batch(batch, &BooleanArray::from_iter(wanted))
        };
        let (inside, outside) = (rows_where(true)?, rows_where(false)?);
        ids.retain(|&id| id < resident);
        Ok(Split { inside, ids, outside })
    }

    /// A copy of the rows of a partition.
    pub fn load(&self, run: &Run, whole: &Relation, at: usize) -> Result<Relation> {
        let part = self.parts.lock()[at].clone();
        part.load(run, whole)
    }

    fn size_in_memory(&self, relation: &Relation) -> usize {
        let keys = relation.keys.size();
        keys.saturating_sub(self.others.fetch_min(keys, Relaxed)) + relation.reservation.size()
    }

    fn has_room(&self, relation: &Relation, more_bytes: usize) -> bool {
        let (own, limit) = (self.size_in_memory(relation), self.budget.limit);
        self.claim(own) + more_bytes <= limit / SHARE
            || own + more_bytes <= limit / SMALL_SHARE && self.budget.has_room(more_bytes)
    }

    /// Gives what all relations have.
    fn claim(&self, bytes: usize) -> usize {
        let claimed = &mut *self.claimed.lock();
        let change = bytes.wrapping_sub(std::mem::replace(claimed, bytes));
        self.all_claimed.fetch_add(change, Relaxed).wrapping_add(change)
    }

    /// Merges the waiting candidates, and gives the changes that they make.
    pub fn commit(&self, run: &Run, whole: &Relation, stash: &Stash) -> Result<Vec<Change>> {
        let mut changes = Vec::new();
        self.claim(self.size_in_memory(whole));
        if !self.is_closed() {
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
            let loaded = self.load(run, whole, at)?;
            run.for_each(&candidates, stashed_rows(&candidates), |batch| {
                loaded.merge(&batch.load()?, None, stratum)
            })?;
            let without_ids = |rows: Option<Rows>| rows.map(|rows| Rows { ids: None, ..rows });
            changes.extend(loaded.commit_in_memory(run, stash)?.into_iter().map(|change| Change {
                old: without_ids(change.old),
                new: without_ids(change.new),
                ..change
            }));
            whole.held.lock().append(&mut loaded.held.lock());
            let saved = Part::save(run, &loaded)?;
            self.parts.lock()[at] = saved;
        }
        Ok(changes)
    }

    pub fn rows(&self, version: Version) -> Vec<Rows> {
        self.gather(|part| match version {
            Version::Passed => [&part.settled[..], &part.passed].concat(),
            Version::Newest => [&part.settled[..], &part.newest].concat(),
        })
    }

    /// The newest rows that have not been passed on.
    pub fn held_rows(&self) -> Vec<Rows> {
        self.gather(|part| part.newest.clone())
    }

    fn gather(&self, rows: impl Fn(&Part) -> Vec<Stashed>) -> Vec<Rows> {
        self.parts.lock().iter().flat_map(rows).map(|batch| Rows { batch, ids: None }).collect()
    }

    pub fn row_count(&self) -> usize {
        let count = |part: &Part| stashed_rows(&part.settled) + stashed_rows(&part.newest);
        self.parts.lock().iter().map(count).sum()
    }
}

impl Drop for Overflow {
    fn drop(&mut self) {
        self.claim(0);
    }
}

/// Replaces the rows on disk with a journal's. They queue in its order, with their kind as a last
/// column, and each partition is then built once.
pub struct Refill<'a> {
    overflow: &'a Overflow,
    whole: &'a Relation,
    queues: Queues,
    schema: SchemaRef,
}

impl<'a> Refill<'a> {
    pub fn new(run: &Run, overflow: &'a Overflow, whole: &'a Relation) -> Self {
        overflow.waiting.write().0 = Queues::new(run);
        overflow.parts.lock().fill(Part::default());
        let kind = Arc::new(Field::new("#kind", DataType::UInt8, false));
        let schema = Arc::new(Schema::new([&whole.rules.schema.fields()[..], &[kind]].concat()));
        Self { overflow, whole, queues: Queues::new(run), schema }
    }

    pub fn put_back(&self, batch: &RecordBatch, kind: Restored) -> Result<()> {
        let (inside, ids) = self.overflow.admit(self.whole, batch, None, |outside| {
            let (mut columns, rows) = (outside.columns().to_vec(), outside.num_rows());
            let keys = pick(&columns, &self.whole.rules.key);
            columns.push(Arc::new(UInt8Array::from_value(kind as u8, rows)));
            self.queues.push(&make_batch(&self.schema, columns, rows)?, &keys)
        })?;
        self.whole.put_back(&inside, &ids, kind)
    }

    pub fn finish(self, run: &Run) -> Result<()> {
        for at in 0..PARTITIONS {
            let batches = self.queues.take(at)?;
            if batches.is_empty() {
                continue;
            }
            let loaded = Part::default().load(run, self.whole)?;
            for batch in batches {
                run.check_cancelled()?;
                let (batch, mut start) = (batch.load()?, 0);
                let kinds = batch.column(batch.num_columns() - 1).as_primitive::<UInt8Type>();
                for alike in kinds.values().chunk_by(|a, b| a == b) {
                    let (rows, kind) = (batch.slice(start, alike.len()), usize::from(alike[0]));
                    loaded.put_back(&rows, &loaded.intern(&rows)?, Restored::ALL[kind])?;
                    start += alike.len();
                }
            }
            let saved = Part::save(run, &loaded)?;
            self.overflow.parts.lock()[at] = saved;
        }
        Ok(())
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
        relation.omits_held.store(whole.omits_held(), Relaxed);
        for (rows, kind) in [
            (&self.settled, Restored::Passed),
            (&self.passed, Restored::Passed),
            (&self.newest, Restored::Held),
        ] {
            run.for_each(rows, stashed_rows(rows), |rows| {
                let batch = rows.load()?;
                relation.put_back(&batch, &relation.intern(&batch)?, kind)
            })?;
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
