//! The operators that treat each delta by itself.

use std::sync::Arc;

use datafusion::arrow::array::BooleanArray;
use datafusion::arrow::compute::filter_record_batch;
use datafusion::arrow::datatypes::SchemaRef;
use datafusion::common::Result;
use datafusion::physical_plan::ExecutionPlan;
use rex_core::{Delta, Sign};

use super::{IdRequest, Node, Operator, Shape, Sink, Starter, Wants};
use crate::batches::{conform_batch, make_batch};
use crate::exprs::{Expr, as_column, as_columns, evaluate_all, passing, positions};
use crate::memory::{Stash, stashed_rows};
use crate::plan::{DeltaExec, Plan};
use crate::run::Run;
use crate::state::persist::Persist;

struct Once {
    plan: Plan,
    is_read: bool,
    schema: SchemaRef,
}

pub fn once(exec: &DeltaExec) -> Box<dyn Operator> {
    Box::new(Once { plan: Arc::clone(&exec.inputs[0]), is_read: false, schema: exec.schema() })
}

impl Operator for Once {
    fn advance(&mut self, run: &Run, _: Wants, sink: Sink) -> Result<()> {
        if std::mem::replace(&mut self.is_read, true) {
            return Ok(());
        }
        let stash = Stash::new(run, "unchanging rows");
        let batches = run.read_unchanging(&self.plan, move |batch| stash.keep(batch))?;
        let rows = stashed_rows(&batches);
        run.for_each(batches, rows, |batch| {
            sink(Delta::new(Sign::Added, conform_batch(&self.schema, &batch.load()?)?))
        })
    }

    fn persist(&mut self, persist: &mut Persist) -> Result<()> {
        persist.field(&mut self.is_read)
    }
}

struct Project {
    input: Node,
    exprs: Vec<Expr>,
    schema: SchemaRef,
}

pub fn project(
    starter: &Starter,
    exec: &DeltaExec,
    exprs: &[Expr],
    ids: Option<&IdRequest>,
) -> Result<Box<dyn Operator>> {
    let ids = ids.and_then(|request| {
        let columns = as_columns(request.columns.iter().map(|&at| &exprs[at]))?;
        Some(IdRequest { space: Arc::clone(&request.space), columns })
    });
    let input = starter.start(&exec.inputs[0], ids.as_ref())?;
    Ok(Box::new(Project { input, exprs: exprs.to_vec(), schema: exec.schema() }))
}

impl Operator for Project {
    fn advance(&mut self, run: &Run, wants: Wants, sink: Sink) -> Result<()> {
        self.input.advance(run, wants, &|delta| {
            let columns = evaluate_all(&self.exprs, &delta.batch)?;
            sink(Delta {
                batch: make_batch(&self.schema, columns, delta.batch.num_rows())?,
                ..delta
            })
        })
    }

    fn shape(&self) -> Shape {
        let input = self.input.shape();
        let kept: Vec<_> = self.exprs.iter().map(as_column).collect();
        let follow = |key: Vec<_>| positions(&key.into_iter().map(Some).collect::<Vec<_>>(), &kept);
        Shape { unique: input.unique.and_then(follow), ..input }
    }

    fn persist(&mut self, persist: &mut Persist) -> Result<()> {
        self.input.persist(persist)
    }
}

struct Filter {
    input: Node,
    predicate: Expr,
}

pub fn filter(
    starter: &Starter,
    exec: &DeltaExec,
    predicate: &Expr,
    ids: Option<&IdRequest>,
) -> Result<Box<dyn Operator>> {
    let input = starter.start(&exec.inputs[0], ids)?;
    Ok(Box::new(Filter { input, predicate: Arc::clone(predicate) }))
}

impl Operator for Filter {
    fn advance(&mut self, run: &Run, wants: Wants, sink: Sink) -> Result<()> {
        self.input.advance(run, wants, &|delta| {
            let passes = passing(&self.predicate, &delta.batch)?;
            let ids = delta.ids.map(|ids| passes.set_indices().map(|row| ids[row]).collect());
            let batch = filter_record_batch(&delta.batch, &BooleanArray::new(passes, None))?;
            sink(Delta { sign: delta.sign, batch, ids })
        })
    }

    fn shape(&self) -> Shape {
        Shape { lasting: false, ..self.input.shape() }
    }

    fn persist(&mut self, persist: &mut Persist) -> Result<()> {
        self.input.persist(persist)
    }
}

struct Union {
    inputs: Vec<Node>,
    schema: SchemaRef,
}

pub fn union(
    starter: &Starter,
    exec: &DeltaExec,
    ids: Option<&IdRequest>,
) -> Result<Box<dyn Operator>> {
    let inputs = exec.inputs.iter().map(|input| starter.start(input, ids));
    Ok(Box::new(Union { inputs: inputs.collect::<Result<_>>()?, schema: exec.schema() }))
}

impl Operator for Union {
    fn advance(&mut self, run: &Run, wants: Wants, sink: Sink) -> Result<()> {
        let conformed = |delta: Delta| {
            sink(Delta { batch: conform_batch(&self.schema, &delta.batch)?, ..delta })
        };
        self.inputs.iter_mut().try_for_each(|input| input.advance(run, wants, &conformed))
    }

    fn persist(&mut self, persist: &mut Persist) -> Result<()> {
        self.inputs.iter_mut().try_for_each(|input| input.persist(persist))
    }
}
