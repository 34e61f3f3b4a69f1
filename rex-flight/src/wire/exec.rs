//! The cluster's plan nodes, which differ only in what they show and how they run.

use std::fmt;
use std::sync::Arc;

use datafusion::common::Result;
use datafusion::common::tree_node::{Transformed, TreeNode, TreeNodeRecursion};
use datafusion::execution::{SendableRecordBatchStream, TaskContext};
use datafusion::physical_expr::PhysicalExpr;
use datafusion::physical_plan::metrics::MetricsSet;
use datafusion::physical_plan::stream::RecordBatchStreamAdapter;
use datafusion::physical_plan::{
    DisplayAs, DisplayFormatType, ExecutionPlan, ExecutionPlanProperties, PlanProperties,
};
use futures::{StreamExt, TryStreamExt, stream};
use rex_physical::plan::Plan;

use super::Batches;

pub trait Node: Clone + Send + Sync + 'static {
    fn name(&self) -> &str;

    fn details(&self) -> String {
        String::new()
    }

    fn execute(exec: &Exec<Self>, partition: usize, task: Arc<TaskContext>) -> Result<Batches>;

    fn metrics(&self) -> Option<MetricsSet> {
        None
    }
}

#[derive(Clone)]
pub struct Exec<N> {
    pub node: N,
    pub inputs: Vec<Plan>,
    pub properties: Arc<PlanProperties>,
}

impl<N: Node> Exec<N> {
    pub fn plan(node: N, inputs: Vec<Plan>, properties: Arc<PlanProperties>) -> Plan {
        Arc::new(Self { node, inputs, properties })
    }

    /// With the properties of its one input.
    pub fn above(node: N, input: Plan) -> Plan {
        let properties = Arc::clone(input.properties());
        Self::plan(node, vec![input], properties)
    }

    pub fn of(plan: &Plan) -> Option<&Self> {
        plan.downcast_ref()
    }
}

impl<N: Node> fmt::Debug for Exec<N> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.node.name())
    }
}

impl<N: Node> DisplayAs for Exec<N> {
    fn fmt_as(&self, format: DisplayFormatType, f: &mut fmt::Formatter) -> fmt::Result {
        match (format, self.node.details()) {
            (DisplayFormatType::TreeRender, details) => f.write_str(&details),
            (_, details) if details.is_empty() => f.write_str(self.node.name()),
            (_, details) => write!(f, "{}: {details}", self.node.name()),
        }
    }
}

impl<N: Node> ExecutionPlan for Exec<N> {
    fn name(&self) -> &str {
        self.node.name()
    }

    fn properties(&self) -> &Arc<PlanProperties> {
        &self.properties
    }

    fn children(&self) -> Vec<&Plan> {
        self.inputs.iter().collect()
    }

    fn apply_expressions(
        &self,
        _: &mut dyn FnMut(&Arc<dyn PhysicalExpr>) -> Result<TreeNodeRecursion>,
    ) -> Result<TreeNodeRecursion> {
        Ok(TreeNodeRecursion::Continue)
    }

    fn with_new_children(self: Arc<Self>, inputs: Vec<Plan>) -> Result<Plan> {
        Ok(Arc::new(Self { inputs, ..Self::clone(&self) }))
    }

    fn execute(
        &self,
        partition: usize,
        task: Arc<TaskContext>,
    ) -> Result<SendableRecordBatchStream> {
        Ok(Box::pin(RecordBatchStreamAdapter::new(
            self.schema(),
            N::execute(self, partition, task)?,
        )))
    }

    fn metrics(&self) -> Option<MetricsSet> {
        self.node.metrics()
    }
}

pub fn partition_count(plan: &Plan) -> usize {
    plan.output_partitioning().partition_count()
}

pub fn with_inputs(plan: &Plan, inputs: Vec<Plan>) -> Result<Plan> {
    let mut inputs = inputs.into_iter();
    Ok(Arc::clone(plan)
        .map_children(|old| Ok(Transformed::yes(inputs.next().unwrap_or(old))))?
        .data)
}

/// The batches that `work` gives, once the stream is read.
pub fn later(work: impl Future<Output = Result<Batches>> + Send + 'static) -> Batches {
    stream::once(work).try_flatten().boxed()
}
