//! The state of one aggregate for every group of a partition. All of it can be retracted.

use std::collections::BTreeMap;
use std::collections::btree_map::Entry;
use std::sync::Arc;

use datafusion::arrow::array::{ArrayRef, AsArray, BooleanArray, Decimal128Array, RecordBatch};
use datafusion::arrow::buffer::{NullBuffer, ScalarBuffer};
use datafusion::arrow::datatypes::{DataType, Decimal128Type, Float64Type, Schema};
use datafusion::common::Result;
use rex_core::Extreme;
use serde::{Deserialize, Serialize};

use crate::batches::conform;
use crate::exprs::{Expr, evaluate_all, expr_types, passing};
use crate::plan::{AggregateCall, Function};
use crate::state::bag::check_count;
use crate::state::codec::{Cell, Codec, Encoded, OwnedCell, encode_all, float_word, int_word};
use crate::state::exact_sum::ExactSum;
use crate::state::vec_size;

/// An aggregate's result for one group.
#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub enum Value {
    Cell(OwnedCell),
    Integer(i128),
}

/// One batch of an aggregate's arguments.
pub struct Arguments {
    /// Marks the rows that the aggregate skips.
    skipped: Option<NullBuffer>,
    values: Values,
}

enum Values {
    None,
    Integers(ScalarBuffer<i128>),
    Floats(ScalarBuffer<f64>),
    /// What `arg_min` gives, if anything, and then what is ranked.
    Ranked(Vec<Encoded>),
}

/// A group's (ranked value, result) pairs with their counts. All are kept, because any may be the
/// best once the others are withdrawn.
type Ranking = BTreeMap<(OwnedCell, OwnedCell), i64>;

#[derive(Default, Serialize, Deserialize)]
pub struct Accumulator {
    counts: Vec<i64>,
    integers: Vec<i128>,
    floats: Vec<ExactSum>,
    rankings: Vec<Ranking>,
    ranking_bytes: usize,
}

impl Accumulator {
    pub fn size(&self) -> usize {
        let sums = vec_size(&self.counts) + vec_size(&self.integers) + vec_size(&self.floats);
        sums + vec_size(&self.rankings) + self.ranking_bytes
    }
}

enum Kind {
    Count,
    /// Holds the decimal type that is summed.
    IntegerSum(DataType),
    FloatSum,
    Average,
    Ranked(Extreme, Vec<Codec>),
}

/// The logic of one aggregate call.
pub struct Aggregator {
    kind: Kind,
    arguments: Vec<Expr>,
    filter: Option<Expr>,
    /// Without GROUP BY, DataFusion evaluates the arguments only for the rows that pass the filter.
    filters_first: bool,
    result: Codec,
}

impl Aggregator {
    pub fn new(
        call: &AggregateCall,
        input: &Schema,
        result: &DataType,
        is_grouped: bool,
    ) -> Result<Self> {
        let kind = match (call.function, result) {
            (Function::Count, _) => Kind::Count,
            (Function::Sum, DataType::Float64) => Kind::FloatSum,
            (Function::Sum, DataType::Decimal128(..)) => Kind::IntegerSum(result.clone()),
            (Function::Sum, _) => Kind::IntegerSum(DataType::Decimal128(38, 0)),
            (Function::Avg, _) => Kind::Average,
            (Function::Best(extreme) | Function::ArgBest(extreme), _) => {
                let mut types = expr_types(&call.arguments, input)?;
                types[0] = result.clone();
                Kind::Ranked(extreme, Codec::for_types(&types)?)
            }
        };
        let (arguments, filter) = (call.arguments.clone(), call.filter.clone());
        Ok(Self {
            kind,
            arguments,
            filter,
            filters_first: !is_grouped,
            result: Codec::new(result)?,
        })
    }

    pub fn arguments(&self, batch: &RecordBatch) -> Result<Arguments> {
        let filtered = self.filter.as_ref().map(|filter| passing(filter, batch)).transpose()?;
        let arrays = match filtered.as_ref().filter(|_| self.filters_first) {
            None => evaluate_all(&self.arguments, batch)?,
            Some(passes) => {
                let passes = BooleanArray::new(passes.clone(), None);
                let evaluate =
                    |expr: &Expr| expr.evaluate_selection(batch, &passes)?.into_array(passes.len());
                self.arguments.iter().map(evaluate).collect::<Result<_>>()?
            }
        };
        let last = &arrays[arrays.len() - 1];
        let skipped =
            NullBuffer::union(last.logical_nulls().as_ref(), filtered.map(Into::into).as_ref());
        let values = match &self.kind {
            Kind::Count => Values::None,
            Kind::IntegerSum(decimal) => {
                let terms = match last.data_type() {
                    DataType::Decimal128(..) => Arc::clone(last),
                    _ => conform(Arc::clone(last), decimal)?,
                };
                Values::Integers(terms.as_primitive::<Decimal128Type>().values().clone())
            }
            Kind::FloatSum | Kind::Average => {
                let terms = conform(Arc::clone(last), &DataType::Float64)?;
                Values::Floats(terms.as_primitive::<Float64Type>().values().clone())
            }
            Kind::Ranked(_, codecs) => Values::Ranked(encode_all(codecs, &arrays)?),
        };
        Ok(Arguments { skipped, values })
    }

    pub fn resize(&self, state: &mut Accumulator, slots: usize) {
        state.counts.resize(slots, 0);
        match self.kind {
            Kind::Count => {}
            Kind::IntegerSum(_) => state.integers.resize(slots, 0),
            Kind::FloatSum | Kind::Average => state.floats.resize_with(slots, ExactSum::default),
            Kind::Ranked(..) => state.rankings.resize_with(slots, Ranking::new),
        }
    }

    /// Adds (`weight` 1) or withdraws (-1) each (row, slot).
    pub fn update(
        &self,
        state: &mut Accumulator,
        arguments: &Arguments,
        rows: &[(usize, usize)],
        weight: i64,
    ) -> Result<()> {
        let counted = |(row, _): &&_| arguments.skipped.as_ref().is_none_or(|s| s.is_valid(*row));
        for &(row, slot) in rows.iter().filter(counted) {
            state.counts[slot] += weight;
            match &arguments.values {
                Values::None => {}
                Values::Integers(terms) => {
                    let term = terms[row].wrapping_mul(weight.into());
                    state.integers[slot] = state.integers[slot].wrapping_add(term);
                }
                Values::Floats(terms) => state.floats[slot].add(terms[row], weight),
                Values::Ranked(columns) => {
                    let cell = |column: &Encoded| column.cell(row).owned();
                    let key = match columns.as_slice() {
                        [result, ranked] => (cell(ranked), cell(result)),
                        _ => (cell(&columns[0]), Cell::Null),
                    };
                    rank(&mut state.rankings[slot], key, weight, &mut state.ranking_bytes)?;
                }
            }
        }
        Ok(())
    }

    pub fn value(&self, state: &Accumulator, slot: usize) -> Value {
        let count = state.counts[slot];
        let float = |value| Value::Cell(Cell::Word(float_word(value)));
        match &self.kind {
            Kind::Count => Value::Cell(Cell::Word(int_word(count))),
            _ if count == 0 => Value::Cell(Cell::Null),
            Kind::IntegerSum(_) => Value::Integer(state.integers[slot]),
            Kind::FloatSum => float(state.floats[slot].value()),
            Kind::Average => float(state.floats[slot].value() / count as f64),
            Kind::Ranked(extreme, codecs) => {
                let ranking = &state.rankings[slot];
                let best = match extreme {
                    Extreme::Min => ranking.keys().next(),
                    // A tie goes to the least result, which is the first with the top value.
                    Extreme::Max => ranking.keys().next_back().and_then(|(top, _)| {
                        ranking.range((top.clone(), Cell::Word(0))..).map(|entry| entry.0).next()
                    }),
                };
                let result = best.map(|key| if codecs.len() == 2 { &key.1 } else { &key.0 });
                Value::Cell(result.cloned().unwrap_or(Cell::Null))
            }
        }
    }

    pub fn array<'a>(&self, values: impl Iterator<Item = &'a Value>) -> Result<ArrayRef> {
        if let Kind::IntegerSum(decimal) = &self.kind {
            let sum =
                |value: &Value| if let Value::Integer(sum) = value { Some(*sum) } else { None };
            let sums = values.map(sum).collect::<Decimal128Array>();
            return conform(Arc::new(sums.with_data_type(decimal.clone())), &self.result.data_type);
        }
        self.result.decode(values.map(|value| match value {
            Value::Cell(cell) => cell.borrowed(),
            Value::Integer(_) => Cell::Null,
        }))
    }
}

fn rank(
    ranking: &mut Ranking,
    key: (OwnedCell, OwnedCell),
    weight: i64,
    size: &mut usize,
) -> Result<()> {
    // B-tree nodes are about half full.
    let bytes = 2 * (size_of_val(&key) + size_of::<i64>()) + key.0.heap_size() + key.1.heap_size();
    match ranking.entry(key) {
        Entry::Vacant(entry) => {
            check_count(*entry.insert(weight))?;
            *size += bytes;
        }
        Entry::Occupied(entry) if entry.get() + weight == 0 => {
            entry.remove();
            *size -= bytes;
        }
        Entry::Occupied(mut entry) => *entry.get_mut() += weight,
    }
    Ok(())
}
