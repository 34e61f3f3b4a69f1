//! The fixpoint relation: it merges candidates, and passes on the rows that moved far enough.
//!
//! A row has two versions. The *newest* is what the merge last left, and what the result holds.
//! The *passed* one is what the step sees. A commit copies newest to passed for the rows that
//! differ by more than the tolerance, and those rows are the stratum's Δ.

mod meeting;
mod merge;
mod overflow;
mod partition;
mod reading;
mod saving;
mod tolerance;

use std::cmp::Ordering;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, AtomicUsize, Ordering::Relaxed};

use datafusion::arrow::array::{ArrayRef, AsArray, RecordBatch};
use datafusion::arrow::buffer::ScalarBuffer;
use datafusion::arrow::datatypes::DataType;
use datafusion::arrow::util::display::array_value_to_string;
use datafusion::common::{DataFusionError, Result, exec_datafusion_err, exec_err};
use datafusion::execution::memory_pool::MemoryReservation;
use parking_lot::Mutex;
use rex_core::{Annotation, Merge, OP_COLUMN, Rules};

use self::merge::Candidate;
use self::overflow::Overflow;
use self::partition::Partition;
use crate::batches::{conform, pick, types_of};
use crate::exprs::list;
use crate::memory::{Stash, Stashed};
use crate::run::Run;
use crate::state::Routed;
use crate::state::codec::{Codec, encode_all};
use crate::state::keys::KeySpace;

/// Rows of the relation, with the ids of their keys unless those have overflowed.
#[derive(Clone)]
pub struct Rows {
    pub batch: Stashed,
    pub ids: Option<ScalarBuffer<u32>>,
}

/// Rows that one commit passed on. With both versions it is a replacement, row for row.
pub struct Change {
    pub old: Option<Rows>,
    pub new: Option<Rows>,
    /// It counts deleted rows too, where nobody wants to see them.
    pub count: usize,
}

#[derive(Clone, Copy)]
pub enum Version {
    Passed,
    Newest,
}

#[derive(Default)]
struct History {
    latest: Arc<Vec<Change>>,
    earlier: Arc<Vec<Change>>,
}

pub struct Relation {
    pub rules: Rules,
    pub keys: Arc<KeySpace>,
    /// The columns outside the key, and their codecs.
    values: Vec<usize>,
    codecs: Vec<Codec>,
    /// `rules.merge`, with its column counted among `values`.
    merge: Merge,
    /// For each column, its place among the key columns followed by the value columns.
    places: Vec<usize>,
    layout: Layout,
    partitions: Vec<Mutex<Partition>>,
    /// A bit for each partition that has had a candidate since the last commit.
    touched_partitions: AtomicU64,
    candidates: AtomicUsize,
    history: Mutex<History>,
    /// Whether any reader wants the rows that were replaced or deleted.
    tracks_old: AtomicBool,
    /// Whether `delta` or `previous` reads it.
    has_views: AtomicBool,
    /// For the journal, the rows that the latest commit wrote but did not pass on.
    held: Mutex<Vec<Rows>>,
    omits_held: AtomicBool,
    reservation: MemoryReservation,
    overflow: Option<Overflow>,
}

/// Deals ids to the partitions in blocks, so that a batch of neighbouring ids takes one lock.
#[derive(Clone, Copy)]
struct Layout {
    block_bits: u32,
    partition_bits: u32,
}

impl Layout {
    #[inline]
    fn partition(self, id: u32) -> usize {
        ((id >> self.block_bits) & ((1 << self.partition_bits) - 1)) as usize
    }

    #[inline]
    fn slot(self, id: u32) -> u32 {
        let block = id >> (self.block_bits + self.partition_bits);
        block << self.block_bits | id & ((1 << self.block_bits) - 1)
    }

    #[inline]
    fn id(self, partition: usize, slot: u32) -> u32 {
        let block = (slot >> self.block_bits) << self.partition_bits | partition as u32;
        block << self.block_bits | slot & ((1 << self.block_bits) - 1)
    }
}

impl Relation {
    pub fn new(run: &Run, rules: Rules) -> Result<Self> {
        let types = types_of(&rules.schema);
        let values: Vec<_> = (0..types.len()).filter(|at| !rules.key.contains(at)).collect();
        let codecs = Codec::for_types(&pick(&types, &values))?;
        let mut places = vec![0; types.len()];
        rules.key.iter().chain(&values).enumerate().for_each(|(place, &at)| places[at] = place);
        let merge = match rules.merge {
            Merge::Keep(extreme, kept) => Merge::Keep(extreme, places[kept] - rules.key.len()),
            Merge::Replace => Merge::Replace,
        };
        let partitions = run.partitions();
        Ok(Self {
            keys: Arc::new(KeySpace::new(run, &pick(&types, &rules.key))?),
            partitions: (0..partitions).map(|_| Mutex::new(Partition::new(&codecs))).collect(),
            layout: Layout {
                block_bits: run.batch_size.ilog2(),
                partition_bits: partitions.ilog2(),
            },
            reservation: run.reservation(&format!("fixpoint {}", rules.name)),
            rules,
            values,
            codecs,
            merge,
            places,
            touched_partitions: AtomicU64::new(0),
            candidates: AtomicUsize::new(0),
            history: Mutex::default(),
            tracks_old: AtomicBool::new(false),
            has_views: AtomicBool::new(false),
            held: Mutex::default(),
            omits_held: AtomicBool::new(false),
            overflow: None,
        })
    }

    /// Lets it outgrow a memory limit.
    pub fn spilling(self, run: &Run) -> Self {
        let budget = run.budget().filter(|_| !self.rules.key.is_empty());
        Self { overflow: budget.map(|budget| Overflow::new(run, budget)), ..self }
    }

    /// Merges candidates, from any thread. A column past the relation's own is `_op`.
    pub fn merge(&self, batch: &RecordBatch, ids: Option<&[u32]>, stratum: u64) -> Result<()> {
        match (&self.overflow, ids) {
            (Some(overflow), _) => overflow.merge(self, batch, ids, stratum),
            (None, Some(ids)) => self.merge_in_memory(batch, ids, stratum),
            (None, None) => self.merge_in_memory(batch, &self.intern(batch)?, stratum),
        }
    }

    fn merge_in_memory(&self, batch: &RecordBatch, ids: &[u32], stratum: u64) -> Result<()> {
        let Some(&first) = ids.first() else { return Ok(()) };
        let values = encode_all(&self.codecs, self.values.iter().map(|&at| batch.column(at)))?;
        let deletions = batch.columns().get(self.places.len()).map(deletions).transpose()?;

        let merge_into = |index: usize, candidates: &[Candidate]| {
            let mut partition = self.partitions[index].lock();
            let size_before = partition.size();
            let merged = partition.merge(self.merge, candidates, &values, deletions.as_deref());
            self.charge(size_before, partition.size())?;
            self.touched_partitions.fetch_or(1 << index, Relaxed);
            merged.map_err(|conflict| self.conflict_error(batch, conflict.row, stratum))
        };
        let layout = self.layout;
        let candidates = (0..).zip(ids).map(|(row, &id)| Candidate { row, slot: layout.slot(id) });
        if ids.iter().fold(0, |differing, id| differing | layout.partition(id ^ first)) == 0 {
            merge_into(layout.partition(first), &candidates.collect::<Vec<_>>())?;
        } else {
            let addressed = ids.iter().map(|&id| layout.partition(id)).zip(candidates);
            Routed::new(addressed, self.partitions.len())
                .iter()
                .try_for_each(|(index, candidates)| merge_into(index, candidates))?;
        }
        self.candidates.fetch_add(ids.len(), Relaxed);
        Ok(())
    }

    /// Ends a stratum, and returns how many rows it passed on.
    pub fn commit(&self, run: &Run) -> Result<usize> {
        {
            let mut history = self.history.lock();
            let latest = std::mem::take(&mut history.latest);
            if self.tracks_old.load(Relaxed) {
                history.earlier = latest;
            }
        }
        let stash = Stash::new(run, "an iteration's changes");
        let mut changes = self.commit_in_memory(run, &stash)?;
        if let Some(overflow) = &self.overflow {
            changes.extend(overflow.commit(run, self, &stash)?);
        }
        let count = changes.iter().map(|change| change.count).sum();
        self.history.lock().latest = Arc::new(changes);
        Ok(count)
    }

    fn commit_in_memory(&self, run: &Run, stash: &Stash) -> Result<Vec<Change>> {
        let touched = self.touched_partitions.swap(0, Relaxed);
        let partitions = (0..self.partitions.len()).filter(|index| touched >> index & 1 == 1);
        let changes = Mutex::new(Vec::new());
        self.held.lock().clear();
        run.for_each(partitions, self.candidates.swap(0, Relaxed), |index| {
            self.commit_partition(run, index, stash, |change| changes.lock().push(change))
        })?;
        Ok(changes.into_inner())
    }

    fn commit_partition(
        &self,
        run: &Run,
        index: usize,
        stash: &Stash,
        emit: impl Fn(Change),
    ) -> Result<()> {
        let tracks_old = self.tracks_old.load(Relaxed);
        let partition = &mut *self.partitions[index].lock();
        let size_before = partition.size();
        let tells_held = run.is_journalled && !self.omits_held();
        let moved = partition.settle(&self.codecs, self.rules.tolerance, tracks_old, tells_held)?;
        for slots in moved.held.chunks(run.batch_size) {
            let rows = self.rows(index, &partition.newest, slots, stash)?;
            self.held.lock().push(rows);
        }
        let kinds = [
            (&moved.inserted, false, true),
            (&moved.replaced, true, true),
            (&moved.deleted, true, false),
        ];
        for (slots, had_row, has_row) in kinds {
            for slots in slots.chunks(run.batch_size) {
                run.check_cancelled()?;
                let rows = |columns| self.rows(index, columns, slots, stash);
                let tells_old = had_row && (tracks_old || !has_row && run.is_journalled);
                let old = tells_old.then(|| rows(&partition.passed)).transpose()?;
                let new = has_row.then(|| rows(&partition.newest)).transpose()?;
                emit(Change { old, new, count: slots.len() });
                if has_row {
                    partition.pass_on(slots);
                }
            }
        }
        self.charge(size_before, partition.size())
    }

    /// At least the number of its rows.
    pub fn key_count(&self) -> usize {
        self.keys.len() + self.overflow.as_ref().map_or(0, Overflow::row_count)
    }

    /// Makes later commits say which rows they replace and delete.
    pub fn track_old(&self) {
        self.tracks_old.store(true, Relaxed);
    }

    pub fn track_history(&self) {
        self.has_views.store(true, Relaxed);
        self.track_old();
    }

    pub fn latest_changes(&self) -> Arc<Vec<Change>> {
        Arc::clone(&self.history.lock().latest)
    }

    /// The changes of the commit before the latest; kept only after [`Self::track_old`].
    pub fn earlier_changes(&self) -> Arc<Vec<Change>> {
        Arc::clone(&self.history.lock().earlier)
    }

    fn charge(&self, size_before: usize, size: usize) -> Result<()> {
        match size.cmp(&size_before) {
            Ordering::Greater => self.reservation.try_grow(size - size_before)?,
            Ordering::Less => drop(self.reservation.try_shrink(size_before - size)),
            Ordering::Equal => {}
        }
        Ok(())
    }

    fn conflict_error(&self, batch: &RecordBatch, row: usize, stratum: u64) -> DataFusionError {
        let name = |at: usize| self.rules.schema.field(at).name();
        let key = list(self.rules.key.iter().map(|&at| {
            let column = batch.column(at);
            match column.logical_nulls().is_some_and(|nulls| nulls.is_null(row)) {
                true => format!("{} = NULL", name(at)),
                false => {
                    format!(
                        "{} = {}",
                        name(at),
                        array_value_to_string(column, row).unwrap_or_default()
                    )
                }
            }
        }));
        let source = match stratum {
            0 => "its base".to_owned(),
            _ => format!("iteration {stratum}"),
        };
        let example = self.values.last().map_or("column", |&at| name(at));
        exec_datafusion_err!(
            "fixpoint {}: {source} gives two different rows for the key {key}. Combine them with \
             GROUP BY, or choose one with KEEP MIN({example}) or KEEP MAX({example})",
            self.rules.name
        )
    }
}

fn deletions(annotations: &ArrayRef) -> Result<Vec<bool>> {
    let annotations = conform(Arc::clone(annotations), &DataType::Utf8View)?;
    let is_deletion = |text: Option<&str>| match text.map(str::parse).transpose()? {
        Some(Annotation::Insert | Annotation::Replace) => Ok(false),
        Some(Annotation::Delete) => Ok(true),
        Some(Annotation::Adjust) => exec_err!(
            "{OP_COLUMN} is 'adjust', which needs a USING handler; write 'insert', 'delete' or 'replace'"
        ),
        None => exec_err!("{OP_COLUMN} is NULL; write 'insert', 'delete' or 'replace'"),
    };
    annotations.as_string_view().iter().map(is_deletion).collect()
}
