//! The plan node of a delta operator.

use std::fmt;
use std::sync::Arc;

use datafusion::arrow::datatypes::Schema;
use datafusion::common::tree_node::TreeNodeRecursion;
use datafusion::common::{Result, exec_err};
use datafusion::execution::{SendableRecordBatchStream, TaskContext};
use datafusion::physical_plan::metrics::{
    Count, ExecutionPlanMetricsSet, MetricBuilder, MetricsSet,
};
use datafusion::physical_plan::{DisplayAs, DisplayFormatType, ExecutionPlan, PlanProperties};

use super::{Operation, Plan, bare_properties};
use crate::batches::nullable_schema;
use crate::exprs::Expr;

/// One operator of a step. Its state lasts across strata, so it runs only under its
/// [`FixpointExec`](super::FixpointExec), which holds that state for the length of a run.
#[derive(Clone, Debug)]
pub struct DeltaExec {
    pub(crate) operation: Operation,
    pub(crate) inputs: Vec<Plan>,
    pub(crate) counters: Counters,
    metrics: ExecutionPlanMetricsSet,
    properties: Arc<PlanProperties>,
}

#[derive(Clone, Debug, Default)]
pub(crate) struct Counters {
    pub output_rows: Count,
    /// The pairs of rows that a join looked at.
    pub visited: Count,
    /// The runs in which a fused operator left its work to the ordinary ones.
    pub declined: Count,
}

impl DeltaExec {
    pub(crate) fn plan(operation: Operation, inputs: Vec<Plan>, schema: &Schema) -> Plan {
        let metrics = ExecutionPlanMetricsSet::new();
        let counter = |name, is_shown| match is_shown {
            true => MetricBuilder::new(&metrics).counter(name, 0),
            false => Count::new(),
        };
        let is_fused = matches!(operation, Operation::Fused(_));
        let is_join = matches!(operation, Operation::Join(_) | Operation::IndexJoin { .. });
        let counters = Counters {
            output_rows: MetricBuilder::new(&metrics).output_rows(0),
            visited: counter("pairs_visited", is_fused || is_join),
            declined: counter("declined", is_fused),
        };
        let properties = bare_properties(nullable_schema(schema.fields()), 1);
        Arc::new(Self { operation, inputs, counters, metrics, properties })
    }

    pub(crate) fn of(plan: &Plan) -> Option<&Self> {
        plan.downcast_ref()
    }

    pub(crate) fn is_unchanging(plan: &Plan) -> bool {
        Self::of(plan).is_some_and(|exec| matches!(exec.operation, Operation::Once))
    }
}

/// Whether some operator of a loop has state that cannot be rebuilt from the relations' rows.
pub(crate) fn has_memory(plans: &[Plan]) -> bool {
    plans.iter().filter_map(DeltaExec::of).any(|exec| {
        matches!(&exec.operation, Operation::Handled(spec) if spec.has_memory())
            || has_memory(&exec.inputs)
    })
}

impl DisplayAs for DeltaExec {
    fn fmt_as(&self, format: DisplayFormatType, f: &mut fmt::Formatter) -> fmt::Result {
        match format {
            DisplayFormatType::TreeRender => write!(f, "{}", self.operation),
            _ => write!(f, "{}: {}", self.name(), self.operation),
        }
    }
}

impl ExecutionPlan for DeltaExec {
    fn name(&self) -> &str {
        self.operation.name()
    }

    fn properties(&self) -> &Arc<PlanProperties> {
        &self.properties
    }

    fn children(&self) -> Vec<&Plan> {
        self.inputs.iter().collect()
    }

    fn apply_expressions(
        &self,
        _: &mut dyn FnMut(&Expr) -> Result<TreeNodeRecursion>,
    ) -> Result<TreeNodeRecursion> {
        Ok(TreeNodeRecursion::Continue)
    }

    fn with_new_children(self: Arc<Self>, inputs: Vec<Plan>) -> Result<Plan> {
        Ok(Arc::new(Self { inputs, ..Self::clone(&self) }))
    }

    fn execute(&self, _: usize, _: Arc<TaskContext>) -> Result<SendableRecordBatchStream> {
        exec_err!("{} runs only as part of its FixpointExec", self.name())
    }

    fn metrics(&self) -> Option<MetricsSet> {
        Some(self.metrics.clone_inner())
    }
}
