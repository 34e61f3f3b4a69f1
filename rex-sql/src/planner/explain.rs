//! Adds to the output of `EXPLAIN` the optimizer's reasons, and under `ANALYZE` each loop's iterations.

use std::sync::Arc;

use datafusion::arrow::array::{ArrayRef, RecordBatch, StringArray};
use datafusion::arrow::datatypes::SchemaRef;
use datafusion::common::Result;
use datafusion::common::cast::as_string_array;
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
        let reasons = self.reasons.clone();
        let plan = plan.map(move |rows| with_reasons(&rows?, &reasons));
        let schema = Arc::clone(&self.schema);
        let more = stream::iter(self.loops.clone()).map(move |exec| {
            let row = ["Iterations", &exec.describe_iterations()];
            let row = row.map(|cell| Arc::new(StringArray::from(vec![cell])) as ArrayRef);
            Ok(RecordBatch::try_new(Arc::clone(&schema), row.into())?)
        });
        Box::pin(RecordBatchStreamAdapter::new(Arc::clone(&self.schema), plan.chain(more)))
    }
}

/// They follow the physical plan in its own cell, since programs count on the number of rows.
fn with_reasons(rows: &RecordBatch, reasons: &[String]) -> Result<RecordBatch> {
    let (kinds, plans) = (as_string_array(rows.column(0))?, as_string_array(rows.column(1))?);
    let plans = kinds.iter().zip(plans).map(|(kind, plan)| {
        let is_physical = matches!(kind?, "physical_plan" | "Plan with Metrics");
        let is_json = plan?.starts_with('[');
        Some(match is_physical && !is_json && !reasons.is_empty() {
            true => format!("{}\n\nOptimizer:\n  {}\n", plan?.trim_end(), reasons.join("\n  ")),
            false => plan?.to_owned(),
        })
    });
    let columns = vec![Arc::clone(rows.column(0)), Arc::new(StringArray::from_iter(plans))];
    Ok(RecordBatch::try_new(rows.schema(), columns)?)
}
