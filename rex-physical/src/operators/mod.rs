//! The running form of a step: a tree of operators that push deltas towards the merge.

mod accumulators;
mod aggregate;
mod candidates;
mod handled;
mod index_join;
mod join;
pub mod replay;
mod rerun;
mod scalars;
mod scan;
mod spilling;
mod stateless;
mod whole;

use std::sync::Arc;

use datafusion::common::{Result, internal_err};
use datafusion::execution::memory_pool::MemoryReservation;
use datafusion::physical_plan::ExecutionPlan;
use datafusion::physical_plan::metrics::Count;
use rex_core::Delta;
use serde::{Deserialize, Serialize};

pub use self::candidates::Candidates;
pub use self::scalars::Scalar;
pub use self::scan::Scan;
pub use self::whole::Whole;
use crate::kernels;
use crate::plan::{DeltaExec, Operation, Plan};
use crate::relation::Relation;
use crate::run::Run;
use crate::shard::Parts;
use crate::state::keys::KeySpace;
use crate::state::persist::Persist;

/// Receives an operator's deltas, in any order and from any thread. It is never called with a lock
/// held, as it may fan out over the pool.
pub type Sink<'a> = &'a (dyn Fn(Delta) -> Result<()> + Sync);

/// What a consumer needs to hear. It asks the same in every stratum.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Wants {
    /// Every row removed and added, as often as it occurs.
    Everything,
    /// Each row that is new to the output, at least once. Rows that are still there may be
    /// repeated. A merge asks this, which is why shortest paths never retract anything.
    Additions,
    /// The whole output, as added rows. Only an operator that [replays](Shape::replays) is asked.
    Whole,
}

/// A consumer's wish that deltas carry the ids, in `space`, of these columns.
#[derive(Clone)]
pub struct IdRequest {
    pub space: Arc<KeySpace>,
    pub columns: Vec<usize>,
}

/// What is known to hold of an operator's output in every stratum.
#[derive(Clone, Default)]
pub struct Shape {
    /// No two rows agree on these columns.
    pub unique: Option<Vec<usize>>,
    /// A value of `unique` that has had a row always has one.
    pub lasting: bool,
    /// Asked for additions, it gives its whole output whenever it gives anything.
    pub complete: bool,
    /// It can give its whole output at any time, from state that it has anyway.
    pub replays: bool,
}

impl Shape {
    pub fn keyed(unique: Vec<usize>, lasting: bool) -> Self {
        Self { unique: Some(unique), lasting, ..Self::default() }
    }

    pub fn is_lasting(&self) -> bool {
        self.lasting && self.unique.is_some()
    }

    /// Whether each value of `columns` has one row at most, and always has one once it has had one.
    pub fn lasts_on(&self, columns: &[usize]) -> bool {
        let has_all = |key: &Vec<usize>| columns.iter().all(|column| key.contains(column));
        self.lasting && self.is_unique_on(columns) && self.unique.as_ref().is_some_and(has_all)
    }

    pub fn is_unique_on(&self, columns: &[usize]) -> bool {
        self.unique.as_ref().is_some_and(|key| key.iter().all(|column| columns.contains(column)))
    }
}

pub trait Operator: Send {
    /// Runs one stratum. In the first, the whole output is added.
    fn advance(&mut self, run: &Run, wants: Wants, sink: Sink) -> Result<()>;

    /// The bytes of state, found in constant time.
    fn size(&mut self) -> usize {
        0
    }

    fn shape(&self) -> Shape {
        Shape::default()
    }

    /// Visits, between strata, the state of it and its inputs that the strata have changed.
    fn persist(&mut self, persist: &mut Persist) -> Result<()>;
}

/// An operator, with the accounting that all of them get.
pub struct Node {
    operator: Box<dyn Operator>,
    output_rows: Count,
    reservation: MemoryReservation,
}

impl Node {
    pub fn new(run: &Run, name: &str, operator: Box<dyn Operator>, rows: Count) -> Result<Self> {
        let mut node = Self { operator, output_rows: rows, reservation: run.reservation(name) };
        node.reservation.try_resize(node.operator.size())?;
        Ok(node)
    }

    fn stateless(run: &Run, operator: Box<dyn Operator>) -> Self {
        Self { operator, output_rows: Count::new(), reservation: run.reservation("") }
    }

    fn size(&self) -> usize {
        self.reservation.size()
    }

    pub fn advance(&mut self, run: &Run, wants: Wants, sink: Sink) -> Result<()> {
        let output_rows = &self.output_rows;
        self.operator.advance(run, wants, &|delta| {
            let rows = delta.batch.num_rows();
            if rows == 0 {
                return Ok(());
            }
            run.check_cancelled()?;
            run.add_work(rows);
            output_rows.add(rows);
            sink(delta)
        })?;
        self.reservation.try_resize(self.operator.size())
    }

    pub fn shape(&self) -> Shape {
        self.operator.shape()
    }

    pub fn into_operator(self) -> Box<dyn Operator> {
        self.operator
    }

    pub fn persist(&mut self, persist: &mut Persist) -> Result<()> {
        self.operator.persist(persist)?;
        self.reservation.try_resize(self.operator.size())
    }
}

/// Turns plans into operators, reading and indexing their unchanging inputs.
pub struct Starter<'a> {
    pub run: &'a Run,
    pub relations: &'a [Arc<Relation>],
    /// On a worker, takes the parts of a step that end at the network.
    pub parts: Option<&'a Parts>,
}

impl Starter<'_> {
    /// Where a kernel's sources are best interned. A worker has the rows of few of its targets, so
    /// there the sources share their ids with the relation instead.
    pub fn sources<'s>(&'s self, targets: &'s Arc<KeySpace>) -> &'s Arc<KeySpace> {
        if self.parts.is_some() { &self.relations[0].keys } else { targets }
    }

    /// Gives `inputs` back, unless this is a worker, where each runs by itself for the requestor.
    pub fn unless_held<'p>(&self, inputs: &'p [Plan]) -> Result<&'p [Plan]> {
        let Some(parts) = self.parts else { return Ok(inputs) };
        inputs.iter().try_for_each(|input| parts.start_holding(self, input)).map(|()| &inputs[..0])
    }

    pub fn start(&self, plan: &Plan, ids: Option<&IdRequest>) -> Result<Node> {
        let Some(exec) = DeltaExec::of(plan) else {
            return internal_err!("{} stands where a delta operator should", plan.name());
        };
        let operator = match &exec.operation {
            Operation::Scan { relation, view, .. } => {
                Box::new(Scan::new(&self.relations[*relation], *view, exec.schema(), ids))
            }
            Operation::Once => stateless::once(exec),
            Operation::Project(exprs) => stateless::project(self, exec, exprs, ids)?,
            Operation::Filter(predicate) => stateless::filter(self, exec, predicate, ids)?,
            Operation::Union => stateless::union(self, exec, ids)?,
            Operation::Join(spec) => join::start(self, exec, spec)?,
            Operation::IndexJoin { join, output } => {
                index_join::start(self, exec, join, output, ids)?
            }
            Operation::Aggregate(spec) => aggregate::start(self, exec, spec)?,
            Operation::Rerun { inputs, always } => rerun::start(self, exec, inputs, *always)?,
            Operation::Scalars(slots) => scalars::start(self, exec, slots, ids)?,
            Operation::Handled(spec) => handled::start(self, exec, spec)?,
            Operation::Sharded(sharded) => match self.parts {
                Some(parts) => parts.start(self, exec, sharded, ids)?,
                None => return internal_err!("{} runs only on a worker", exec.name()),
            },
            Operation::Fused(fused) => match kernels::start(self, exec, fused, ids)? {
                Some(operator) => operator,
                None => {
                    exec.counters.declined.add(1);
                    let plain = self.start(&fused.unfused(exec)?, ids)?;
                    plain.operator
                }
            },
        };
        Node::new(self.run, exec.name(), operator, exec.counters.output_rows.clone())
    }
}
