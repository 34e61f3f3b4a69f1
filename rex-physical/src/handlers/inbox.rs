//! Turns a stratum's input into what a stateful handler is promised: rows that came and went
//! cancel, a row that took another's place is a replacement, and deletes come first.

use std::hash::Hash;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use datafusion::arrow::array::{RecordBatch, UInt32Array};
use datafusion::arrow::compute::interleave_record_batch;
use datafusion::common::Result;
use foldhash::HashMap;
use parking_lot::Mutex;
use rex_core::{Annotation, Sign};
use smallvec::SmallVec;

use super::{Input, mark};
use crate::batches::{make_batch, pick, take_rows, types_of};
use crate::run::Run;
use crate::state::marks::retain_marked;
use crate::state::persist::Persist;
use crate::state::rows::{EncodedRows, RowCodec};

/// Input rows with one annotation.
pub struct Piece {
    pub op: Annotation,
    pub rows: RecordBatch,
    pub old: Option<RecordBatch>,
}

impl Piece {
    fn new(op: Annotation, rows: RecordBatch) -> Self {
        Self { op, rows, old: None }
    }

    pub fn take(&self, rows: &UInt32Array) -> Result<Self> {
        let old = self.old.as_ref().map(|old| take_rows(old, rows)).transpose()?;
        Ok(Self { op: self.op, rows: take_rows(&self.rows, rows)?, old })
    }
}

/// A batch's number, and a row of it.
type Place = (usize, usize);

type Deliver<'a> = &'a (dyn Fn(Piece) -> Result<()> + Sync);

pub struct Inbox {
    /// The columns before the mark, if there is one.
    width: usize,
    has_mark: bool,
    /// The columns on which a row and its replacement agree: the group's key, and any unique ones.
    identity: Vec<usize>,
    is_unique: bool,
    /// Before the first stratum's end, an input without marks only adds rows.
    can_delete: AtomicBool,
    held: Mutex<Vec<(Sign, RecordBatch)>>,
}

impl Inbox {
    pub fn new(input: &Input, keys: usize, has_mark: bool) -> Self {
        let unique = input.unique.as_ref().filter(|_| !has_mark);
        Self {
            width: input.schema.fields().len() - usize::from(has_mark),
            has_mark,
            identity: (0..keys).chain(unique.into_iter().flatten().copied()).collect(),
            is_unique: unique.is_some(),
            can_delete: AtomicBool::new(has_mark),
            held: Mutex::default(),
        }
    }

    pub fn push(&self, sign: Sign, batch: RecordBatch, deliver: Deliver) -> Result<()> {
        if !self.can_delete.load(Relaxed) {
            return deliver(Piece::new(Annotation::Insert, batch));
        }
        self.held.lock().push((sign, batch));
        Ok(())
    }

    pub fn drain(&self, run: &Run, deliver: Deliver) -> Result<()> {
        self.can_delete.store(true, Relaxed);
        let held = std::mem::take(&mut *self.held.lock());
        let [mut deleted, mut inserted, mut adjusted]: [Vec<Place>; 3] = Default::default();
        for (number, (sign, batch)) in held.iter().enumerate() {
            for row in 0..batch.num_rows() {
                match (sign, mark::op(self.mark(batch, row))) {
                    (Sign::Added, Annotation::Adjust) => &mut adjusted,
                    (Sign::Added, Annotation::Insert) | (Sign::Removed, Annotation::Delete) => {
                        &mut inserted
                    }
                    _ => &mut deleted,
                }
                .push((number, row));
            }
        }
        let batches: Vec<_> = held.iter().map(|(_, batch)| batch).collect();
        let mut replaced = Vec::new();
        if !deleted.is_empty() && !inserted.is_empty() {
            let whole = encode(&batches, &Vec::from_iter(0..self.width))?;
            pair_off(&mut deleted, &mut inserted, |(number, row)| Some(whole[number].get(row)));
            let identities = encode(&batches, &self.identity)?;
            replaced = pair_off(&mut deleted, &mut inserted, |(number, row)| {
                let pair = self.mark(batches[number], row) & !mark::KIND;
                (self.is_unique || pair != 0).then(|| (pair, identities[number].get(row)))
            });
        }

        let (old, new): (Vec<_>, Vec<_>) = replaced.into_iter().unzip();
        let gather = |places: &[Place]| gather(&batches, places);
        for (op, places) in [
            (Annotation::Delete, deleted),
            (Annotation::Replace, new),
            (Annotation::Insert, inserted),
            (Annotation::Adjust, adjusted),
        ] {
            run.for_each(
                places.chunks(run.batch_size).enumerate(),
                places.len(),
                |(at, chunk)| {
                    let old = (op == Annotation::Replace)
                        .then(|| gather(&old[at * run.batch_size..][..chunk.len()]));
                    deliver(Piece { op, rows: gather(chunk)?, old: old.transpose()? })
                },
            )?;
        }
        Ok(())
    }

    pub fn persist(&self, persist: &mut Persist) -> Result<()> {
        let mut can_delete = self.can_delete.load(Relaxed);
        persist.field(&mut can_delete)?;
        self.can_delete.store(can_delete, Relaxed);
        self.held.lock().clear();
        Ok(())
    }

    fn mark(&self, batch: &RecordBatch, row: usize) -> u64 {
        if self.has_mark { mark::values(batch.column(self.width))[row] } else { mark::INSERT }
    }
}

fn gather(batches: &[&RecordBatch], places: &[Place]) -> Result<RecordBatch> {
    match batches[0].num_columns() {
        0 => make_batch(&batches[0].schema(), Vec::new(), places.len()),
        _ => Ok(interleave_record_batch(batches, places)?),
    }
}

fn encode(batches: &[&RecordBatch], columns: &[usize]) -> Result<Vec<EncodedRows>> {
    let codec = RowCodec::new(pick(&types_of(&batches[0].schema()), columns))?;
    batches.iter().map(|batch| codec.encode(&pick(batch.columns(), columns))).collect()
}

/// Takes from both lists the pairs that have equal keys.
fn pair_off<K: Hash + Eq>(
    old: &mut Vec<Place>,
    new: &mut Vec<Place>,
    key: impl Fn(Place) -> Option<K>,
) -> Vec<(Place, Place)> {
    let mut waiting = HashMap::<K, SmallVec<[usize; 1]>>::default();
    for (at, place) in old.iter().enumerate() {
        key(*place).into_iter().for_each(|key| waiting.entry(key).or_default().push(at));
    }
    let (mut pairs, mut is_left) = (Vec::new(), vec![true; old.len()]);
    new.retain(|&place| {
        let partner = key(place).and_then(|key| waiting.get_mut(&key)?.pop());
        partner.inspect(|&at| {
            is_left[at] = false;
            pairs.push((old[at], place));
        });
        partner.is_none()
    });
    retain_marked(old, &is_left);
    pairs
}
