//! The general join: both sides are kept, in buckets by key, and either may change.
//!
//! A stratum's changes are first netted per row. Then all removals are joined before any addition,
//! so a removed pair was in the old output and an added pair is in the new one.

use std::iter::repeat_n;
use std::sync::Arc;

use datafusion::arrow::array::{BooleanArray, new_null_array};
use datafusion::arrow::compute::filter_record_batch;
use datafusion::arrow::datatypes::SchemaRef;
use datafusion::common::{JoinType, Result};
use datafusion::physical_plan::ExecutionPlan;
use datafusion::physical_plan::metrics::Count;
use rex_core::{Delta, Sign};
use serde::{Deserialize, Serialize};

use super::{Node, Operator, Sink, Starter, Wants, spilling};
use crate::batches::{make_batch, nullable_schema, types_of};
use crate::exprs::{Expr, any_null, evaluate_all, expr_types, passing};
use crate::plan::{DeltaExec, JoinSpec};
use crate::run::Run;
use crate::state::bag::{Bag, check_count};
use crate::state::groups::{Groups, Partitions};
use crate::state::persist::Persist;
use crate::state::rows::{RowCodec, in_chunks};
use crate::state::{Bytes, vec_size};

const LEFT: usize = 0;
const RIGHT: usize = 1;

/// When a side's row appears in the output without a partner.
#[derive(Clone, Copy, PartialEq)]
enum Alone {
    Never,
    Unmatched,
    Matched,
    Marked,
}

#[derive(Default, Serialize, Deserialize)]
struct Tally {
    count: i64,
    /// The net change to `count` that this stratum brings.
    pending: i64,
    /// The joined pairs that this row is part of.
    pairs: i64,
    noted: bool,
}

#[derive(Default, Serialize, Deserialize)]
struct Bucket {
    sides: [Bag<Tally>; 2],
    /// False where the key holds a NULL that equals nothing.
    joinable: bool,
}

/// A row that this stratum affects, and how it stood before.
#[derive(Clone, Copy, Serialize, Deserialize)]
struct Note {
    slot: usize,
    position: usize,
    count: i64,
    matched: bool,
}

#[derive(Clone, Copy)]
struct Pair {
    slot: usize,
    positions: [usize; 2],
    copies: i64,
}

#[derive(Default, Serialize, Deserialize)]
struct Partition {
    groups: Groups,
    buckets: Vec<Bucket>,
    notes: [Vec<Note>; 2],
    row_bytes: usize,
}

struct Side {
    keys: Vec<Expr>,
    codec: RowCodec,
    schema: SchemaRef,
    alone: Alone,
}

struct Joiner {
    sides: [Side; 2],
    key_codec: RowCodec,
    nulls_equal: bool,
    filter: Option<Expr>,
    gives_pairs: bool,
    pair_schema: SchemaRef,
    schema: SchemaRef,
    visited: Count,
}

struct Join {
    inputs: [Node; 2],
    joiner: Joiner,
    partitions: Partitions<Partition>,
}

pub fn start(starter: &Starter, exec: &DeltaExec, spec: &JoinSpec) -> Result<Box<dyn Operator>> {
    let left = (starter.start(&exec.inputs[LEFT], None)?, spec.left_keys.clone());
    let right = (starter.start(&exec.inputs[RIGHT], None)?, spec.right_keys.clone());
    spilling::by_key(starter.run, [left, right], |inputs| over(inputs, starter.run, exec, spec))
}

fn over(
    inputs: [Node; 2],
    run: &Run,
    exec: &DeltaExec,
    spec: &JoinSpec,
) -> Result<Box<dyn Operator>> {
    use Alone::*;
    let (gives_pairs, left_alone, right_alone) = match spec.join_type {
        JoinType::Inner => (true, Never, Never),
        JoinType::Left => (true, Unmatched, Never),
        JoinType::Right => (true, Never, Unmatched),
        JoinType::Full => (true, Unmatched, Unmatched),
        JoinType::LeftSemi => (false, Matched, Never),
        JoinType::RightSemi => (false, Never, Matched),
        JoinType::LeftAnti => (false, Unmatched, Never),
        JoinType::RightAnti => (false, Never, Unmatched),
        JoinType::LeftMark => (false, Marked, Never),
        JoinType::RightMark => (false, Never, Marked),
    };
    let side = |index: usize, keys: &[Expr], alone| -> Result<_> {
        let schema = exec.inputs[index].schema();
        Ok(Side { keys: keys.to_vec(), codec: RowCodec::new(types_of(&schema))?, schema, alone })
    };
    let left = side(LEFT, &spec.left_keys, left_alone)?;
    let right = side(RIGHT, &spec.right_keys, right_alone)?;
    let joiner = Joiner {
        key_codec: RowCodec::new(expr_types(&left.keys, &left.schema)?)?,
        pair_schema: nullable_schema(left.schema.fields().iter().chain(right.schema.fields())),
        sides: [left, right],
        nulls_equal: spec.nulls_equal,
        filter: spec.filter.clone(),
        gives_pairs,
        schema: exec.schema(),
        visited: exec.counters.visited.clone(),
    };
    let partitions = Partitions::new(run.partitions(), Partition::default);
    Ok(Box::new(Join { inputs, joiner, partitions }))
}

impl Operator for Join {
    fn advance(&mut self, run: &Run, wants: Wants, sink: Sink) -> Result<()> {
        let Self { inputs, joiner, partitions } = self;
        for (side, input) in inputs.iter_mut().enumerate() {
            input
                .advance(run, Wants::Everything, &|delta| joiner.stage(partitions, side, &delta))?;
        }
        let output = Output { joiner, run, wants, sink };
        partitions.for_each(run, Partition::work, |partition| output.finish(partition))
    }

    fn size(&mut self) -> usize {
        let size =
            |part: &mut Partition| part.groups.size() + vec_size(&part.buckets) + part.row_bytes;
        self.partitions.iter_mut().map(size).sum()
    }

    fn persist(&mut self, persist: &mut Persist) -> Result<()> {
        self.partitions.persist(persist, Partition::default)?;
        self.inputs.iter_mut().try_for_each(|input| input.persist(persist))
    }
}

impl Joiner {
    fn stage(&self, partitions: &Partitions<Partition>, side: usize, delta: &Delta) -> Result<()> {
        let key_columns = evaluate_all(&self.sides[side].keys, &delta.batch)?;
        let null_keys = any_null(&key_columns).filter(|_| !self.nulls_equal);
        let keys = self.key_codec.encode_keys(&key_columns)?;
        let rows = self.sides[side].codec.encode(delta.batch.columns())?;
        partitions.rehash(&keys, delta.batch.num_rows(), |partition, hashed| {
            for &(row, hash) in hashed {
                let slot = partition.groups.slot(hash, keys.get(row));
                partition.buckets.resize_with(partition.groups.slots(), Bucket::default);
                let bucket = &mut partition.buckets[slot];
                bucket.joinable = null_keys.as_ref().is_none_or(|nulls| nulls.is_valid(row));
                let position = bucket.sides[side].position(rows.get(row), &mut partition.row_bytes);
                partition.note(side, slot, position).pending += delta.sign.weight();
            }
            Ok(())
        })
    }
}

impl Partition {
    fn entry(&self, side: usize, slot: usize, position: usize) -> &(Bytes, Tally) {
        &self.buckets[slot].sides[side].entries[position]
    }

    /// The row's tally, to be changed; its state before the stratum is remembered first.
    fn note(&mut self, side: usize, slot: usize, position: usize) -> &mut Tally {
        let tally = &mut self.buckets[slot].sides[side].entries[position].1;
        if !std::mem::replace(&mut tally.noted, true) {
            let matched = tally.pairs > 0;
            self.notes[side].push(Note { slot, position, count: tally.count, matched });
        }
        tally
    }

    /// An estimate of the pairs that this stratum will visit.
    fn work(&self) -> usize {
        let partners = |side: usize| {
            let bucket =
                move |note: &Note| 1 + self.buckets[note.slot].sides[1 - side].entries.len();
            self.notes[side].iter().take(1 << 14).map(bucket).sum::<usize>()
        };
        partners(LEFT) + partners(RIGHT)
    }

    fn drop_emptied_rows(&mut self) {
        for side in [LEFT, RIGHT] {
            let mut notes = std::mem::take(&mut self.notes[side]);
            notes.retain(|note| {
                let tally = &mut self.buckets[note.slot].sides[side].entries[note.position].1;
                tally.noted = false;
                tally.count == 0
            });
            // A removal moves the last row, so the highest positions go first.
            notes.sort_unstable_by_key(|note| std::cmp::Reverse(note.position));
            for note in notes {
                let bucket = &mut self.buckets[note.slot];
                bucket.sides[side].remove(note.position, &mut self.row_bytes);
                if bucket.sides.iter().all(|bag| bag.entries.is_empty()) {
                    *bucket = Bucket::default();
                    self.groups.release(note.slot);
                }
            }
        }
    }
}

/// The output half of one stratum.
struct Output<'a> {
    joiner: &'a Joiner,
    run: &'a Run,
    wants: Wants,
    sink: Sink<'a>,
}

impl Output<'_> {
    fn finish(&self, partition: &mut Partition) -> Result<()> {
        for sign in [Sign::Removed, Sign::Added] {
            self.apply(partition, LEFT, sign)?;
            self.apply(partition, RIGHT, sign)?;
        }
        self.emit_alone(partition, LEFT)?;
        self.emit_alone(partition, RIGHT)?;
        partition.drop_emptied_rows();
        Ok(())
    }

    fn is_wanted(&self, sign: Sign) -> bool {
        sign == Sign::Added || self.wants == Wants::Everything
    }

    fn copies(&self, count: i64) -> usize {
        if self.wants == Wants::Everything { count as usize } else { count.min(1) as usize }
    }

    /// Applies one side's changes of one sign, and joins them with the other side as it now stands.
    fn apply(&self, partition: &mut Partition, side: usize, sign: Sign) -> Result<()> {
        let counts_pairs = self.joiner.sides.iter().any(|side| side.alone != Alone::Never);
        let mut pairs = Vec::new();
        for index in 0..partition.notes[side].len() {
            let Note { slot, position, .. } = partition.notes[side][index];
            let tally = partition.note(side, slot, position);
            if tally.pending.signum() != sign.weight() {
                continue;
            }
            let change = std::mem::take(&mut tally.pending);
            tally.count += change;
            check_count(tally.count)?;
            if !partition.buckets[slot].joinable || !(counts_pairs || self.is_wanted(sign)) {
                continue;
            }
            for partner in 0..partition.buckets[slot].sides[1 - side].entries.len() {
                let copies = change.abs() * partition.entry(1 - side, slot, partner).1.count;
                let positions =
                    if side == LEFT { [position, partner] } else { [partner, position] };
                if copies > 0 {
                    pairs.push(Pair { slot, positions, copies });
                }
                if pairs.len() >= self.run.batch_size {
                    self.emit_pairs(partition, std::mem::take(&mut pairs), sign)?;
                }
            }
        }
        self.emit_pairs(partition, pairs, sign)
    }

    fn emit_pairs(
        &self,
        partition: &mut Partition,
        mut pairs: Vec<Pair>,
        sign: Sign,
    ) -> Result<()> {
        if pairs.is_empty() {
            return Ok(());
        }
        let joiner = self.joiner;
        self.run.check_cancelled()?;
        self.run.add_work(pairs.len());
        joiner.visited.add(pairs.len());
        let decode = |pairs: &[Pair]| {
            let mut columns = Vec::new();
            for side in [LEFT, RIGHT] {
                let row =
                    |pair: &Pair| &partition.entry(side, pair.slot, pair.positions[side]).0[..];
                columns.extend(joiner.sides[side].codec.decode(pairs.iter().map(row))?);
            }
            make_batch(&joiner.pair_schema, columns, pairs.len())
        };
        let mut decoded = None;
        if let Some(filter) = &joiner.filter {
            let batch = decode(&pairs)?;
            let passes = passing(filter, &batch)?;
            pairs = passes.set_indices().map(|at| pairs[at]).collect();
            decoded = Some(filter_record_batch(&batch, &BooleanArray::new(passes, None))?);
        }
        if joiner.gives_pairs && self.is_wanted(sign) {
            match decoded.filter(|_| pairs.iter().all(|pair| self.copies(pair.copies) == 1)) {
                Some(batch) => (self.sink)(Delta::new(sign, batch))?,
                None => {
                    let repeated =
                        pairs.iter().flat_map(|&pair| repeat_n(pair, self.copies(pair.copies)));
                    in_chunks(repeated, self.run.batch_size, |chunk| {
                        (self.sink)(Delta::new(sign, decode(chunk)?))
                    })?;
                }
            }
        }
        for side in
            [LEFT, RIGHT].into_iter().filter(|&side| joiner.sides[side].alone != Alone::Never)
        {
            for pair in &pairs {
                partition.note(side, pair.slot, pair.positions[side]).pairs +=
                    sign.weight() * pair.copies;
            }
        }
        Ok(())
    }

    /// Emits the change in the rows that one side gives without a partner.
    fn emit_alone(&self, partition: &Partition, side: usize) -> Result<()> {
        let joiner = self.joiner;
        let states: &[bool] = match joiner.sides[side].alone {
            Alone::Never => &[],
            Alone::Unmatched => &[false],
            Alone::Matched => &[true],
            Alone::Marked => &[false, true],
        };
        let signs = [Sign::Removed, Sign::Added].into_iter().filter(|&sign| self.is_wanted(sign));
        for (sign, &matched) in signs.flat_map(|sign| states.iter().map(move |state| (sign, state)))
        {
            let rows = partition.notes[side].iter().flat_map(|note| {
                let (row, tally) = partition.entry(side, note.slot, note.position);
                let before = if note.matched == matched { note.count } else { 0 };
                let after = if (tally.pairs > 0) == matched { tally.count } else { 0 };
                repeat_n(&row[..], self.copies(((after - before) * sign.weight()).max(0)))
            });
            in_chunks(rows, self.run.batch_size, |rows| {
                let mut columns = joiner.sides[side].codec.decode(rows.iter().copied())?;
                if joiner.sides[side].alone == Alone::Marked {
                    columns.push(Arc::new(BooleanArray::from(vec![matched; rows.len()])));
                } else if joiner.gives_pairs {
                    let absent = joiner.sides[1 - side].schema.fields().iter();
                    let at = if side == LEFT { columns.len() } else { 0 };
                    columns
                        .splice(at..at, absent.map(|f| new_null_array(f.data_type(), rows.len())));
                }
                (self.sink)(Delta::new(sign, make_batch(&joiner.schema, columns, rows.len())?))
            })?;
        }
        Ok(())
    }
}
