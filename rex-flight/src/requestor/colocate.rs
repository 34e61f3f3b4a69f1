//! Spares the network a rehash of rows that are partitioned by those keys already.
//!
//! Such rows still go to a thread by DataFusion's hash, but stay on their worker. They are then not
//! where a shuffle would have put them, so a join takes either both sides so or neither.

use std::sync::Arc;

use datafusion::common::tree_node::{Transformed, TransformedResult, TreeNode};
use datafusion::common::{Result, internal_err};
use datafusion::execution::TaskContext;
use datafusion::physical_expr::PhysicalExpr;
use datafusion::physical_plan::aggregates::AggregateExec;
use datafusion::physical_plan::coop::CooperativeExec;
use datafusion::physical_plan::filter::FilterExec;
use datafusion::physical_plan::projection::ProjectionExec;
use datafusion::physical_plan::repartition::RepartitionExec;
use datafusion::physical_plan::{ExecutionPlanProperties, Partitioning};
use rex_physical::plan::Plan;
use rex_physical::shard::{Spread, hashed_column};

use super::stages::is_rehash;
use crate::wire::Batches;
use crate::wire::exec::{Exec, Node, with_inputs};
use crate::wire::resident::Resident;

/// A `RepartitionExec` that datafusion-distributed must not take for the end of a stage.
#[derive(Clone)]
struct WithinWorker;

impl Node for WithinWorker {
    fn name(&self) -> &str {
        "CopartitionedExec"
    }

    fn details(&self) -> String {
        "the rows stay on their workers".to_owned()
    }

    fn execute(_: &Exec<Self>, _: usize, _: Arc<TaskContext>) -> Result<Batches> {
        internal_err!("a stand-in for a repartition was run")
    }
}

fn repartition(exec: &Exec<WithinWorker>) -> Result<Plan> {
    let partitioning = exec.properties.partitioning.clone();
    Ok(Arc::new(RepartitionExec::try_new(Arc::clone(&exec.inputs[0]), partitioning)?))
}

/// Before the stages are cut, this makes shuffles of them.
pub fn without_stand_ins(plan: Plan) -> Result<Plan> {
    plan.transform_up(|plan| match Exec::<WithinWorker>::of(&plan) {
        Some(exec) => repartition(exec).map(Transformed::yes),
        None => Ok(Transformed::no(plan)),
    })
    .data()
}

pub struct Colocated {
    pub plan: Plan,
    /// The number of pieces, and how the rows are spread over them.
    pub spread: Option<(usize, Spread)>,
    /// If the plan is hash-partitioned only within each worker: the number of pieces, and which of
    /// its keys decided a row's piece.
    within: Option<(usize, Vec<usize>)>,
}

impl Colocated {
    /// Whether the rows are where a hash of `keys` into `shards` would send them.
    pub fn is_by(&self, keys: &[Arc<dyn PhysicalExpr>], shards: usize) -> bool {
        let is_same = |(pieces, spread): &(usize, Spread)| {
            *pieces == shards && spread.is_by(keys, &self.plan.schema())
        };
        self.spread.as_ref().is_some_and(is_same)
    }
}

fn is_hashed(plan: &Plan) -> bool {
    matches!(plan.output_partitioning(), Partitioning::Hash(..))
}

pub fn colocate(plan: &Plan) -> Result<Colocated> {
    if let Some(Resident { pieces, key: Some(key), .. }) =
        Exec::<Resident>::of(plan).map(|exec| &exec.node)
    {
        return Ok(Colocated {
            plan: Arc::clone(plan),
            spread: Some((*pieces, Spread::by_columns(key))),
            within: None,
        });
    }
    let mut inputs = plan.children().into_iter().map(colocate).collect::<Result<Vec<_>>>()?;
    if let (true, Partitioning::Hash(keys, _)) = (is_rehash(plan), plan.output_partitioning()) {
        let Colocated { plan: input, spread, .. } = inputs.remove(0);
        // A merge of ordered partitions has no stand-in.
        let spread = spread.filter(|_| plan.output_ordering().is_none());
        let within = spread.as_ref().and_then(|(pieces, spread)| {
            Some((*pieces, spread.hashed_among(keys, &input.schema())?))
        });
        let plan = match within {
            Some(_) => Exec::plan(WithinWorker, vec![input], Arc::clone(plan.properties())),
            None => with_inputs(plan, vec![input])?,
        };
        return Ok(Colocated { plan, spread: spread.filter(|_| within.is_some()), within });
    }

    let mut hashed: Vec<_> = inputs.iter_mut().filter(|input| is_hashed(&input.plan)).collect();
    if hashed.iter().any(|input| input.within != hashed[0].within) {
        for input in hashed.iter_mut().filter(|input| input.within.is_some()) {
            **input = Colocated {
                plan: without_stand_ins(Arc::clone(&input.plan))?,
                spread: None,
                within: None,
            };
        }
    }
    let within = hashed.first().and_then(|input| input.within.clone()).filter(|_| is_hashed(plan));
    let spread = inputs.first().and_then(|input| input.spread.clone()).zip(sources(plan));
    let spread = spread.map(|((pieces, spread), sources)| (pieces, spread.through(&sources)));
    Ok(Colocated {
        plan: with_inputs(plan, inputs.into_iter().map(|input| input.plan).collect())?,
        spread,
        within,
    })
}

/// For an operator that leaves rows on their worker: the input column that each of its own is.
fn sources(plan: &Plan) -> Option<Vec<Option<usize>>> {
    let (input, width) = (plan.children().first()?.schema(), plan.schema().fields().len());
    let mut sources: Vec<_> = if let Some(exec) = plan.downcast_ref::<ProjectionExec>() {
        exec.expr().iter().map(|column| hashed_column(&column.expr, &input)).collect()
    } else if let Some(exec) =
        plan.downcast_ref::<AggregateExec>().filter(|exec| exec.group_expr().is_single())
    {
        exec.group_expr().expr().iter().map(|(key, _)| hashed_column(key, &input)).collect()
    } else if let Some(picked) =
        plan.downcast_ref::<FilterExec>().and_then(|exec| exec.projection().as_ref())
    {
        picked.iter().copied().map(Some).collect()
    } else if plan.is::<FilterExec>()
        || plan.is::<CooperativeExec>()
        || plan.is::<RepartitionExec>()
    {
        (0..width).map(Some).collect()
    } else {
        return None;
    };
    sources.resize(width, None);
    Some(sources)
}
