//! Adds to the output of `EXPLAIN` the optimizer's reasons, and under `ANALYZE` each loop's iterations.

use std::sync::Arc;

use datafusion::arrow::array::{ArrayRef, RecordBatch, StringArray};
use datafusion::arrow::datatypes::SchemaRef;
use datafusion::common::Result;
use datafusion::execution::{SendableRecordBatchStream, TaskContext};
use datafusion::physical_plan::execute_stream;
use datafusion::physical_plan::stream::RecordBatchStreamAdapter;
use datafusion::physical_plan::streaming::{PartitionStream, StreamingTableExec};
use futures::{StreamExt, TryStreamExt, stream};
use rex_physical::plan::{FixpointExec, Plan};

pub fn with_more(plan: Plan, reasons: Vec<String>, loops: Vec<FixpointExec>) -> Result<Plan> {
    if reasons.is_empty() && loops.is_empty() {
        return Ok(plan);
    }
    let schema = plan.schema();
    let rows = Arc::new(WithMore { plan, reasons, loops, schema: Arc::clone(&schema) });
    Ok(Arc::new(StreamingTableExec::try_new(schema, vec![rows], None, [], false, None)?))
}

#[derive(Debug)]
struct WithMore {
    plan: Plan,
    reasons: Vec<String>,
    loops: Vec<FixpointExec>,
    schema: SchemaRef,
}

impl PartitionStream for WithMore {
    fn schema(&self) -> &SchemaRef {
        &self.schema
    }

    fn execute(&self, task: Arc<TaskContext>) -> SendableRecordBatchStream {
        let plan = stream::iter([execute_stream(Arc::clone(&self.plan), task)]).try_flatten();
        let iterations =
            stream::iter(self.loops.clone()).map(|exec| ("Iterations", exec.describe_iterations()));
        let reasons = (!self.reasons.is_empty()).then(|| ("optimizer", self.reasons.join("\n")));
        let schema = Arc::clone(&self.schema);
        let more = iterations.chain(stream::iter(reasons)).map(move |(kind, text)| {
            let row = [kind, &text].map(|cell| Arc::new(StringArray::from(vec![cell])) as ArrayRef);
            Ok(RecordBatch::try_new(Arc::clone(&schema), row.into())?)
        });
        Box::pin(RecordBatchStreamAdapter::new(Arc::clone(&self.schema), plan.chain(more)))
    }
}
