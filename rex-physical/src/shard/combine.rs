//! Adds up the partial sums and counts that the shards' kernels send.
//!
//! It keeps each shard's latest part of each group, so nothing is ever subtracted, and a total does
//! not depend on the order in which its parts came.

use std::sync::Arc;

use datafusion::arrow::array::{Array, ArrayRef, AsArray, Float64Array, Int64Array, RecordBatch};
use datafusion::arrow::datatypes::{Float64Type, Int64Type, SchemaRef};
use datafusion::common::Result;
use rex_core::{Delta, Sign};

use super::exchange::{Inbox, has_removals, is_removed, origin, tags};
use crate::batches::{make_batch, types_of};
use crate::memory::stashed_rows;
use crate::operators::{IdRequest, Operator, Shape, Sink, Wants};
use crate::plan::Function;
use crate::run::Run;
use crate::state::keys::KeySpace;
use crate::state::persist::Persist;
use crate::state::{LOOKAHEAD, prefetch, vec_size};

/// A cell holds the bits of a float, or one of these NaNs. Absent sorts above NULL.
const ABSENT: u64 = u64::MAX;
const NULL: u64 = u64::MAX - 1;

fn cell(value: f64) -> u64 {
    if value.is_nan() { f64::NAN } else { value }.to_bits()
}

pub struct Combine {
    inbox: Inbox,
    groups: Arc<KeySpace>,
    gives_ids: bool,
    keys: usize,
    functions: Vec<Function>,
    shards: usize,
    /// For each column of partial results, and each group: every shard's cell, then their total.
    lanes: Vec<Vec<u64>>,
    is_touched: Vec<bool>,
    schema: SchemaRef,
}

impl Combine {
    pub fn new(
        run: &Run,
        inbox: Inbox,
        functions: &[Function],
        shards: usize,
        schema: SchemaRef,
        ids: Option<&IdRequest>,
    ) -> Result<Self> {
        let keys = schema.fields().len() - functions.len();
        let request = ids.filter(|request| request.columns.iter().copied().eq(0..keys));
        let groups = match request {
            Some(request) => Arc::clone(&request.space),
            None => Arc::new(KeySpace::new(run, &types_of(&schema)[..keys])?),
        };
        let lanes = functions.len() + functions.iter().filter(|f| **f == Function::Avg).count();
        Ok(Self {
            gives_ids: request.is_some(),
            functions: functions.to_vec(),
            lanes: vec![Vec::new(); lanes],
            is_touched: Vec::new(),
            inbox,
            groups,
            keys,
            shards,
            schema,
        })
    }

    fn store(&mut self, batch: &RecordBatch, ids: &[u32], removals: bool, touched: &mut Vec<u32>) {
        let (tags, width) = (tags(batch), self.shards + 1);
        let rows = || (0..ids.len()).filter(|&row| is_removed(tags[row]) == removals);
        for (lane, column) in self.lanes.iter_mut().zip(&batch.columns()[self.keys..]) {
            let (floats, nulls) = (column.as_primitive_opt::<Float64Type>(), column.nulls());
            for row in rows() {
                ids.get(row + LOOKAHEAD).inspect(|&&ahead| prefetch(lane, ahead as usize * width));
                lane[ids[row] as usize * width + origin(tags[row])] = match floats {
                    _ if removals => ABSENT,
                    _ if nulls.is_some_and(|nulls| nulls.is_null(row)) => NULL,
                    Some(floats) => cell(floats.value(row)),
                    None => cell(column.as_primitive::<Int64Type>().value(row) as f64),
                };
            }
        }
        for row in rows() {
            if !std::mem::replace(&mut self.is_touched[ids[row] as usize], true) {
                touched.push(ids[row]);
            }
        }
    }

    /// The output rows of those of `ids` that have one, from their totals in each lane.
    fn rows(&self, sign: Sign, ids: &[u32], totals: &[Vec<u64>]) -> Result<Delta> {
        let rows: Vec<_> = (0..ids.len()).filter(|&row| totals[0][row] != ABSENT).collect();
        let ids: Vec<_> = rows.iter().map(|&row| ids[row]).collect();
        let (mut columns, mut lane) = (self.groups.decode(&ids)?, 0);
        for function in &self.functions {
            let value = |lane: usize, row: usize| f64::from_bits(totals[lane][row]);
            let has_nulls = totals[lane].contains(&NULL);
            let nulls =
                has_nulls.then(|| rows.iter().map(|&row| totals[lane][row] != NULL).collect());
            let values = rows.iter().map(|&row| value(lane, row));
            let column: ArrayRef = match function {
                Function::Count => Arc::new(Int64Array::from_iter_values(values.map(|n| n as i64))),
                Function::Avg => {
                    let means = values.zip(&rows).map(|(sum, &row)| sum / value(lane + 1, row));
                    Arc::new(Float64Array::new(means.collect(), nulls))
                }
                _ => Arc::new(Float64Array::new(values.collect(), nulls)),
            };
            columns.push(column);
            lane += 1 + usize::from(*function == Function::Avg);
        }
        let batch = make_batch(&self.schema, columns, ids.len())?;
        Ok(Delta { sign, batch, ids: self.gives_ids.then(|| ids.into()) })
    }
}

fn total(parts: &[u64]) -> u64 {
    let (mut sum, mut least) = (0.0, ABSENT);
    for &part in parts {
        sum += if part < NULL { f64::from_bits(part) } else { 0.0 };
        least = least.min(part);
    }
    if least < NULL { cell(sum) } else { least }
}

impl Operator for Combine {
    fn advance(&mut self, run: &Run, wants: Wants, sink: Sink) -> Result<()> {
        let batches = std::mem::take(&mut *self.inbox.lock());
        let ids = run.map(&batches, stashed_rows(&batches), |batch| {
            let batch = batch.load()?;
            let ids = self.groups.intern(&batch.columns()[..self.keys], batch.num_rows())?;
            Ok((ids, has_removals(&batch)))
        })?;
        let (groups, width, mut touched) = (self.groups.len(), self.shards + 1, Vec::new());
        self.lanes.iter_mut().for_each(|lane| lane.resize(groups * width, ABSENT));
        self.is_touched.resize(groups, false);
        for removals in [true, false] {
            for (batch, (ids, has_removals)) in batches.iter().zip(&ids) {
                if *has_removals || !removals {
                    self.store(&batch.load()?, ids, removals, &mut touched);
                }
            }
        }
        run.add_work(stashed_rows(&batches));
        drop((batches, ids));

        // In order, so that the cells here and the relation's rows are read one after another.
        if touched.len() > groups / 16 {
            touched = (0..groups as u32).filter(|&id| self.is_touched[id as usize]).collect();
        }
        touched.iter().for_each(|&id| self.is_touched[id as usize] = false);
        let mut changes = Vec::new();
        for ids in touched.chunks(run.batch_size) {
            let update = |lane: &mut Vec<u64>| -> (Vec<_>, Vec<_>) {
                let update = |&id: &u32| {
                    let cells = &mut lane[id as usize * width..][..width];
                    let new = total(&cells[..width - 1]);
                    (std::mem::replace(&mut cells[width - 1], new), new)
                };
                ids.iter().map(update).unzip()
            };
            let (old, new): (Vec<_>, Vec<_>) = self.lanes.iter_mut().map(update).unzip();
            changes.push((ids, old, new));
        }
        run.for_each(changes, touched.len(), |(ids, old, new)| {
            if wants == Wants::Everything {
                sink(self.rows(Sign::Removed, ids, &old)?)?;
            }
            sink(self.rows(Sign::Added, ids, &new)?)
        })
    }

    fn size(&mut self) -> usize {
        self.lanes.iter().map(vec_size).sum::<usize>() + vec_size(&self.is_touched)
    }

    fn shape(&self) -> Shape {
        Shape::keyed((0..self.keys).collect(), false)
    }

    fn persist(&mut self, persist: &mut Persist) -> Result<()> {
        self.lanes.iter_mut().for_each(Vec::clear);
        persist.only_clear()
    }
}
