//! How a plan that DataFusion re-runs reads the loop's current rows.

use std::fmt;
use std::sync::Arc;

use datafusion::arrow::array::RecordBatch;
use datafusion::arrow::datatypes::SchemaRef;
use datafusion::common::Result;
use datafusion::common::tree_node::TreeNodeRecursion;
use datafusion::execution::{SendableRecordBatchStream, TaskContext};
use datafusion::physical_plan::stream::RecordBatchStreamAdapter;
use datafusion::physical_plan::{DisplayAs, DisplayFormatType, ExecutionPlan, PlanProperties};
use parking_lot::Mutex;

use super::{Plan, bare_properties};
use crate::batches::conform_batch;
use crate::exprs::Expr;

/// Filled by the loop before each run of the plan that reads it.
#[derive(Clone, Debug, Default)]
pub struct InputSlot(Arc<Mutex<Vec<RecordBatch>>>);

impl PartialEq for InputSlot {
    fn eq(&self, other: &Self) -> bool {
        Arc::ptr_eq(&self.0, &other.0)
    }
}

impl InputSlot {
    pub(crate) fn fill(&self, batches: Vec<RecordBatch>) {
        *self.0.lock() = batches;
    }
}

#[derive(Debug)]
pub struct LoopInputExec {
    pub slot: InputSlot,
    /// Which of the `RerunExec`'s further inputs this is, from 1.
    number: usize,
    properties: Arc<PlanProperties>,
}

impl LoopInputExec {
    pub fn new(slot: InputSlot, number: usize, schema: SchemaRef, partitions: usize) -> Self {
        Self { slot, number, properties: bare_properties(schema, partitions) }
    }
}

impl DisplayAs for LoopInputExec {
    fn fmt_as(&self, _: DisplayFormatType, f: &mut fmt::Formatter) -> fmt::Result {
        write!(f, "LoopInputExec: input {}", self.number)
    }
}

impl ExecutionPlan for LoopInputExec {
    fn name(&self) -> &str {
        "LoopInputExec"
    }

    fn properties(&self) -> &Arc<PlanProperties> {
        &self.properties
    }

    fn children(&self) -> Vec<&Plan> {
        Vec::new()
    }

    fn apply_expressions(
        &self,
        _: &mut dyn FnMut(&Expr) -> Result<TreeNodeRecursion>,
    ) -> Result<TreeNodeRecursion> {
        Ok(TreeNodeRecursion::Continue)
    }

    fn with_new_children(self: Arc<Self>, _: Vec<Plan>) -> Result<Plan> {
        Ok(self)
    }

    fn execute(&self, partition: usize, _: Arc<TaskContext>) -> Result<SendableRecordBatchStream> {
        let schema = self.schema();
        let batches = self.slot.0.lock().clone().into_iter();
        let batches =
            batches.skip(partition).step_by(self.properties.partitioning.partition_count());
        let stream =
            futures::stream::iter(batches.map(move |batch| conform_batch(&schema, &batch)));
        Ok(Box::pin(RecordBatchStreamAdapter::new(self.schema(), stream)))
    }
}
