//! The whole current output of a plan, for consumers that cannot work from deltas.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use datafusion::arrow::array::RecordBatch;
use datafusion::arrow::datatypes::SchemaRef;
use datafusion::common::Result;
use datafusion::physical_plan::ExecutionPlan;
use datafusion::physical_plan::metrics::Count;
use parking_lot::Mutex;
use rex_core::Delta;
use serde::{Deserialize, Serialize};

use super::scan::Scan;
use super::{Node, Starter, Wants};
use crate::batches::{arrays_size, row_count, types_of};
use crate::plan::{DeltaExec, Operation, Plan};
use crate::run::Run;
use crate::state::bag::Bag;
use crate::state::groups::Partitions;
use crate::state::persist::Persist;
use crate::state::rows::RowCodec;

#[derive(Default, Serialize, Deserialize)]
pub struct CountedRows {
    pub bag: Bag<i64>,
    bytes: usize,
}

/// Rows with their counts, kept up to date from deltas.
pub struct Multiset {
    pub codec: RowCodec,
    pub schema: SchemaRef,
    pub partitions: Partitions<CountedRows>,
}

impl Multiset {
    pub fn new(run: &Run, schema: SchemaRef) -> Result<Self> {
        let partitions = Partitions::new(run.partitions(), CountedRows::default);
        Ok(Self { codec: RowCodec::new(types_of(&schema))?, schema, partitions })
    }

    pub fn apply(&self, delta: &Delta) -> Result<()> {
        let rows = self.codec.encode(delta.batch.columns())?;
        self.partitions.rehash(&rows, delta.batch.num_rows(), |counted, hashed| {
            hashed.iter().try_for_each(|&(row, _)| {
                counted.bag.add(rows.get(row), delta.sign.weight(), &mut counted.bytes)
            })
        })
    }

    pub fn batches(&mut self, run: &Run) -> Result<Vec<RecordBatch>> {
        let rows = self.partitions.iter_mut().map(|counted| counted.bag.entries.len()).sum();
        let parts = run.map(self.partitions.iter_mut(), rows, |counted| {
            let mut batches = Vec::new();
            self.codec.decode_batches(
                &self.schema,
                counted.bag.rows(),
                run.batch_size,
                |batch| {
                    batches.push(batch);
                    Ok(())
                },
            )?;
            Ok(batches)
        })?;
        Ok(parts.concat())
    }

    pub fn persist(&mut self, persist: &mut Persist) -> Result<()> {
        self.partitions.persist(persist, CountedRows::default)
    }

    pub fn size(&mut self) -> usize {
        self.partitions.iter_mut().map(|counted| counted.bytes).sum()
    }
}

enum Source {
    /// A relation holds its own rows already.
    Relation(Scan),
    Unchanging(Plan),
    Replayed(Node),
    Deltas(Node, Multiset),
}

pub struct Whole {
    source: Source,
    pub batches: Vec<RecordBatch>,
    batch_bytes: usize,
    /// Whether `batches` were right for the stratum before.
    is_current: bool,
    /// Counts the rows of an input that is read without starting its operator.
    output_rows: Count,
}

impl Whole {
    pub fn start(starter: &Starter, plan: &Plan) -> Result<Self> {
        let source =
            match DeltaExec::of(plan).map(|exec| (exec, &exec.operation)) {
                Some((exec, Operation::Scan { relation, view, .. })) => Source::Relation(
                    Scan::new(&starter.relations[*relation], *view, exec.schema(), None),
                ),
                Some((exec, Operation::Once)) => Source::Unchanging(Arc::clone(&exec.inputs[0])),
                _ => match starter.start(plan, None)? {
                    input if input.shape().replays => Source::Replayed(input),
                    input => Source::Deltas(input, Multiset::new(starter.run, plan.schema())?),
                },
            };
        let is_started = matches!(source, Source::Replayed(_) | Source::Deltas(..));
        let bypassed = DeltaExec::of(plan).filter(|_| !is_started);
        let output_rows =
            bypassed.map(|exec| exec.counters.output_rows.clone()).unwrap_or_default();
        Ok(Self { source, batches: Vec::new(), batch_bytes: 0, is_current: false, output_rows })
    }

    /// Brings `batches` up to date, and tells whether they may have changed.
    pub fn advance(&mut self, run: &Run) -> Result<bool> {
        let was_current = std::mem::replace(&mut self.is_current, true);
        self.batches = match &mut self.source {
            Source::Relation(scan) => {
                scan.contents(run)?.iter().map(|rows| rows.batch.load()).collect::<Result<_>>()?
            }
            Source::Unchanging(_) if was_current => return Ok(false),
            Source::Unchanging(plan) => run.read_unchanging(plan, Ok)?,
            Source::Replayed(input) => {
                let batches = Mutex::new(Vec::new());
                input.advance(run, Wants::Whole, &|delta| {
                    batches.lock().push(delta.batch);
                    Ok(())
                })?;
                batches.into_inner()
            }
            Source::Deltas(input, rows) => {
                let changed = AtomicBool::new(false);
                input.advance(run, Wants::Everything, &|delta| {
                    changed.store(true, Relaxed);
                    rows.apply(&delta)
                })?;
                if was_current && !changed.into_inner() {
                    return Ok(false);
                }
                rows.batches(run)?
            }
        };
        let rows = row_count(&self.batches);
        run.add_work(rows);
        self.output_rows.add(rows);
        self.batch_bytes = self.batches.iter().map(|batch| arrays_size(batch.columns())).sum();
        Ok(true)
    }

    pub fn persist(&mut self, persist: &mut Persist) -> Result<()> {
        self.is_current &= persist.is_saving();
        match &mut self.source {
            Source::Relation(_) | Source::Unchanging(_) => Ok(()),
            Source::Replayed(input) => input.persist(persist),
            Source::Deltas(input, rows) => {
                rows.persist(persist).and_then(|()| input.persist(persist))
            }
        }
    }

    pub fn size(&mut self) -> usize {
        self.batch_bytes
            + if let Source::Deltas(_, rows) = &mut self.source { rows.size() } else { 0 }
    }
}
