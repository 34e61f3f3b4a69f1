//! One of DataFusion's aggregates, where it shares a SELECT with an aggregate handler.

use datafusion::arrow::array::{ArrayRef, RecordBatch, UInt32Array};
use datafusion::arrow::datatypes::Schema;
use datafusion::common::{Result, ScalarValue, internal_err};
use datafusion::logical_expr::Accumulator;
use datafusion::physical_expr::aggregate::LoweredAggregate;
use rex_core::Annotation;

use super::inbox::Piece;
use crate::batches::take_all;
use crate::exprs::{evaluate_all, expr_types, passing};
use crate::state::bag::Bag;
use crate::state::persist::Persist;
use crate::state::rows::RowCodec;

enum Groups {
    Accumulated(Vec<Box<dyn Accumulator>>),
    /// Few accumulators can take a row back, so where rows may go, a result is computed afresh.
    Kept(RowCodec, Vec<Bag<i64>>),
}

pub struct Builtin {
    function: LoweredAggregate,
    groups: Groups,
    pub bytes: usize,
}

impl Builtin {
    pub fn new(function: &LoweredAggregate, input: &Schema, can_delete: bool) -> Result<Self> {
        let groups = match can_delete {
            true => {
                let types = expr_types(&function.aggregate.expressions(), input)?;
                Groups::Kept(RowCodec::new(types)?, Vec::new())
            }
            false => Groups::Accumulated(Vec::new()),
        };
        Ok(Self { function: function.clone(), groups, bytes: 0 })
    }

    pub fn update(&mut self, piece: &Piece, groups: &[u32], group_count: usize) -> Result<()> {
        self.resize(group_count)?;
        if let Some(old) = &piece.old {
            self.add(old, groups, -1)?;
        }
        self.add(&piece.rows, groups, if piece.op == Annotation::Delete { -1 } else { 1 })
    }

    pub fn persist(&mut self, persist: &mut Persist) -> Result<()> {
        let Groups::Kept(_, bags) = &mut self.groups else {
            return internal_err!("only an aggregate in a loop can be saved");
        };
        persist.field(bags).and_then(|()| persist.field(&mut self.bytes))
    }

    fn resize(&mut self, count: usize) -> Result<()> {
        match &mut self.groups {
            Groups::Kept(_, bags) => bags.resize_with(count, Bag::default),
            Groups::Accumulated(accumulators) => {
                while accumulators.len() < count {
                    let accumulator = self.function.aggregate.create_accumulator()?;
                    self.bytes += accumulator.size();
                    accumulators.push(accumulator);
                }
            }
        }
        Ok(())
    }

    fn add(&mut self, batch: &RecordBatch, groups: &[u32], weight: i64) -> Result<()> {
        let arguments = evaluate_all(&self.function.aggregate.expressions(), batch)?;
        let mut rows: Vec<_> = match &self.function.filter {
            Some(filter) => passing(filter, batch)?.set_indices_u32().collect(),
            None => (0..batch.num_rows() as u32).collect(),
        };
        let group = |row: &u32| groups[*row as usize] as usize;
        match &mut self.groups {
            Groups::Kept(codec, bags) => {
                let encoded = codec.encode(&arguments)?;
                for row in &rows {
                    let (bag, row) = (&mut bags[group(row)], encoded.get(*row as usize));
                    if weight > 0 || bag.find(row).is_some() {
                        bag.add(row, weight, &mut self.bytes)?;
                    }
                }
            }
            Groups::Accumulated(accumulators) => {
                rows.sort_by_key(group);
                for rows in rows.chunk_by(|a, b| group(a) == group(b)) {
                    let accumulator = &mut accumulators[group(&rows[0])];
                    let before = accumulator.size();
                    accumulator
                        .update_batch(&take_all(&arguments, &UInt32Array::from(rows.to_vec()))?)?;
                    self.bytes = (self.bytes + accumulator.size()).saturating_sub(before);
                }
            }
        }
        Ok(())
    }

    /// One value for each of `groups`, which is not empty.
    pub fn result(&mut self, groups: &[u32], group_count: usize) -> Result<ArrayRef> {
        self.resize(group_count)?;
        let value = |&group: &u32| match &mut self.groups {
            Groups::Accumulated(accumulators) => accumulators[group as usize].evaluate(),
            Groups::Kept(codec, bags) => {
                let mut accumulator = self.function.aggregate.create_accumulator()?;
                accumulator.update_batch(&codec.decode(bags[group as usize].rows())?)?;
                accumulator.evaluate()
            }
        };
        ScalarValue::iter_to_array(groups.iter().map(value).collect::<Result<Vec<_>>>()?)
    }
}
