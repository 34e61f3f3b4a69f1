//! A step's whole output in every stratum, for a `USING` handler.

use datafusion::common::Result;
use datafusion::physical_plan::metrics::Count;
use rex_core::{Delta, Sign};

use super::whole::{Multiset, Whole};
use super::{Node, Operator, Shape, Sink, Starter, Wants, spilling};
use crate::batches::row_count;
use crate::exprs::column;
use crate::plan::Plan;
use crate::run::Run;
use crate::state::persist::Persist;

/// What it gives must be asked for [`Wants::Whole`]. Under a limit, its rows spill by `key`.
pub fn start(starter: &Starter, plan: &Plan, key: &[usize]) -> Result<Node> {
    let (run, schema) = (starter.run, plan.schema());
    let operator = if spilling::budget(run).is_none() {
        Box::new(InMemory(Whole::start(starter, plan)?))
    } else {
        let input = starter.start(plan, None)?;
        if input.shape().replays {
            return Ok(input);
        }
        let keys = key.iter().map(|&at| column(&schema, at)).collect();
        spilling::by_key(run, [(input, keys)], |[input]| {
            Ok(Box::new(Partition { input, rows: Multiset::new(run, plan.schema())? }))
        })?
    };
    Node::new(run, "the output of a step with USING", operator, Count::new())
}

struct InMemory(Whole);

impl Operator for InMemory {
    fn advance(&mut self, run: &Run, _: Wants, sink: Sink) -> Result<()> {
        self.0.advance(run)?;
        self.0.batches.iter().try_for_each(|batch| sink(Delta::new(Sign::Added, batch.clone())))
    }

    fn size(&mut self) -> usize {
        self.0.size()
    }

    fn shape(&self) -> Shape {
        Shape { replays: true, ..Shape::default() }
    }

    fn persist(&mut self, persist: &mut Persist) -> Result<()> {
        self.0.persist(persist)
    }
}

struct Partition {
    input: Node,
    rows: Multiset,
}

impl Operator for Partition {
    fn advance(&mut self, run: &Run, _: Wants, sink: Sink) -> Result<()> {
        self.input.advance(run, Wants::Everything, &|delta| self.rows.apply(&delta))?;
        let batches = self.rows.batches(run)?;
        let rows = row_count(&batches);
        run.for_each(batches, rows, |batch| sink(Delta::new(Sign::Added, batch)))
    }

    fn size(&mut self) -> usize {
        self.rows.size()
    }

    fn shape(&self) -> Shape {
        Shape { replays: true, ..Shape::default() }
    }

    fn persist(&mut self, persist: &mut Persist) -> Result<()> {
        self.rows.persist(persist).and_then(|()| self.input.persist(persist))
    }
}
