//! A quicker form of the group-bys that a loop runs once, such as a graph's degrees.
//!
//! These put very many rows into more groups than the cache holds, where DataFusion's hash table
//! waits for memory row by row. This keeps its accumulators, and finds the groups by interning.

use std::fmt;
use std::sync::Arc;

use datafusion::arrow::array::{RecordBatch, UInt32Array};
use datafusion::common::Result;
use datafusion::common::tree_node::{Transformed, TransformedResult, TreeNode, TreeNodeRecursion};
use datafusion::execution::memory_pool::MemoryConsumer;
use datafusion::execution::{SendableRecordBatchStream, TaskContext};
use datafusion::logical_expr::EmitTo;
use datafusion::physical_plan::aggregates::{AggregateExec, AggregateMode};
use datafusion::physical_plan::stream::RecordBatchStreamAdapter;
use datafusion::physical_plan::{
    DisplayAs, DisplayFormatType, ExecutionPlan, ExecutionPlanProperties, InputOrderMode,
    Partitioning, PlanProperties,
};
use futures::{StreamExt, TryStreamExt, stream};

use super::Plan;
use crate::batches::{make_batch, take_all};
use crate::exprs::{Expr, evaluate, evaluate_all};
use crate::state::group_numbers::GroupNumbers;
use crate::state::keys::KeySpace;

/// Puts the interned form in the place of each group-by of `plan` that it suits.
pub fn intern_groups(plan: Plan) -> Result<Plan> {
    let suits = |exec: &AggregateExec| {
        let key = exec.schema().fields().first().map(|key| key.data_type().clone());
        *exec.mode() != AggregateMode::PartialReduce
            && exec.group_expr().is_single()
            && exec.group_expr().expr().len() == 1
            && key.is_some_and(|key| key.is_integer() || key.is_string())
            && *exec.input_order_mode() == InputOrderMode::Linear
            && exec.limit_options().is_none()
            && exec.filter_expr().iter().all(Option::is_none)
            && exec
                .aggr_expr()
                .iter()
                .all(|call| call.groups_accumulator_supported() && call.order_bys().is_empty())
    };
    plan.transform_down(|plan| {
        // A loop within this plan has been through this already.
        if plan.is::<super::FixpointExec>() {
            return Ok(Transformed::new(plan, false, TreeNodeRecursion::Jump));
        }
        let is_suited = plan.output_ordering().is_none() && plan.downcast_ref().is_some_and(suits);
        Ok(if is_suited {
            Transformed::yes(Arc::new(InternedAggregateExec(plan)))
        } else {
            Transformed::no(plan)
        })
    })
    .data()
}

pub fn without_interning(plan: &Plan) -> &Plan {
    plan.downcast_ref::<InternedAggregateExec>().map_or(plan, |exec| &exec.0)
}

/// Wraps the `AggregateExec` whose output it gives.
#[derive(Debug)]
pub(super) struct InternedAggregateExec(Plan);

impl DisplayAs for InternedAggregateExec {
    fn fmt_as(&self, format: DisplayFormatType, f: &mut fmt::Formatter) -> fmt::Result {
        if format != DisplayFormatType::TreeRender {
            f.write_str("Interned")?;
        }
        self.0.fmt_as(format, f)
    }
}

impl ExecutionPlan for InternedAggregateExec {
    fn name(&self) -> &str {
        "InternedAggregateExec"
    }

    fn properties(&self) -> &Arc<PlanProperties> {
        self.0.properties()
    }

    fn children(&self) -> Vec<&Plan> {
        self.0.children()
    }

    fn apply_expressions(
        &self,
        visit: &mut dyn FnMut(&Expr) -> Result<TreeNodeRecursion>,
    ) -> Result<TreeNodeRecursion> {
        self.0.apply_expressions(visit)
    }

    fn with_new_children(self: Arc<Self>, inputs: Vec<Plan>) -> Result<Plan> {
        let mut inputs = inputs.into_iter();
        let inner = Arc::clone(&self.0)
            .map_children(|old| Ok(Transformed::yes(inputs.next().unwrap_or(old))))?;
        Ok(Arc::new(Self(inner.data)))
    }

    fn execute(
        &self,
        partition: usize,
        task: Arc<TaskContext>,
    ) -> Result<SendableRecordBatchStream> {
        // Only DataFusion's own can spill.
        let is_unlimited = crate::memory::limit(&**task.memory_pool()).is_none();
        let Some(exec) = self.0.downcast_ref::<AggregateExec>().filter(|_| is_unlimited) else {
            return self.0.execute(partition, task);
        };
        let input = input_of(exec, partition, &task)?;
        let batches = stream::once(aggregate(exec.clone(), input, task));
        let batches =
            batches.map_ok(|batches| stream::iter(batches.into_iter().map(Ok))).try_flatten();
        Ok(Box::pin(RecordBatchStreamAdapter::new(self.schema(), batches)))
    }
}

/// With more partitions than threads, as on a worker with one, partial groups would only repeat.
fn input_of(
    exec: &AggregateExec,
    partition: usize,
    task: &Arc<TaskContext>,
) -> Result<SendableRecordBatchStream> {
    let (input, threads) = (exec.input(), task.session_config().target_partitions());
    match (exec.mode(), input.output_partitioning()) {
        (AggregateMode::Partial, &Partitioning::UnknownPartitioning(count)) if count > threads => {
            let shares = (0..count).filter(|share| share % threads == partition);
            let shares = shares.map(|share| input.execute(share, Arc::clone(task)));
            let merged = stream::select_all(shares.collect::<Result<Vec<_>>>()?);
            Ok(Box::pin(RecordBatchStreamAdapter::new(input.schema(), merged)))
        }
        _ => input.execute(partition, Arc::clone(task)),
    }
}

async fn aggregate(
    exec: AggregateExec,
    input: SendableRecordBatchStream,
    task: Arc<TaskContext>,
) -> Result<Vec<RecordBatch>> {
    let (schema, calls) = (exec.schema(), exec.aggr_expr());
    let reservation = MemoryConsumer::new("interned groups").register(task.memory_pool());
    let space = KeySpace::charging(reservation, &[schema.field(0).data_type().clone()])?;
    let key = &exec.group_expr().expr()[0].0;
    let (mut groups, mut first) = (GroupNumbers::new(space), Vec::new());
    let mut input = input.fuse();
    while let Some(batch) = input.try_next().await? {
        let is_enough = groups.sample(&evaluate(key, &batch)?)?;
        first.push(Ok(batch));
        if is_enough {
            break;
        }
    }

    let mut accumulators =
        calls.iter().map(|call| call.create_groups_accumulator()).collect::<Result<Vec<_>>>()?;
    let merges = matches!(exec.mode(), AggregateMode::Final | AggregateMode::FinalPartitioned);
    let mut batches = stream::iter(first).chain(input);
    while let Some(batch) = batches.try_next().await? {
        let numbers = groups.number(&evaluate(key, &batch)?)?;
        let mut states = &batch.columns()[usize::from(merges)..];
        for (accumulator, call) in accumulators.iter_mut().zip(calls) {
            if merges {
                let own;
                (own, states) = states.split_at(call.state_fields()?.len());
                accumulator.merge_batch(own, &numbers, groups.len())?;
            } else {
                let arguments = evaluate_all(&call.expressions(), &batch)?;
                accumulator.update_batch(&arguments, &numbers, None, groups.len())?;
            }
        }
    }

    let mut results = Vec::new();
    for accumulator in &mut accumulators {
        match exec.mode() {
            AggregateMode::Partial => results.extend(accumulator.state(EmitTo::All)?),
            _ => results.push(accumulator.evaluate(EmitTo::All)?),
        }
    }
    let batch = |(keys, numbers): (_, UInt32Array)| {
        make_batch(&schema, [vec![keys], take_all(&results, &numbers)?].concat(), numbers.len())
    };
    groups.all(task.session_config().batch_size())?.into_iter().map(batch).collect()
}
