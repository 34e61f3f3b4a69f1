//! Makes `COPY`, and `INSERT` into files, all or nothing.
//!
//! DataFusion finishes its files even if their query has failed. So it gets a store in which each
//! file stays an unfinished upload, which nobody sees, until the whole statement has succeeded.

use std::fmt;
use std::sync::Arc;

use datafusion::common::Result;
use datafusion::common::tree_node::{Transformed, TransformedResult, TreeNode, TreeNodeRecursion};
use datafusion::datasource::sink::DataSinkExec;
use datafusion::execution::runtime_env::RuntimeEnv;
use datafusion::execution::{SendableRecordBatchStream, TaskContext};
use datafusion::physical_expr::PhysicalExpr;
use datafusion::physical_plan::analyze::AnalyzeExec;
use datafusion::physical_plan::stream::RecordBatchStreamAdapter;
use datafusion::physical_plan::{DisplayAs, DisplayFormatType, ExecutionPlan, PlanProperties};
use futures::{StreamExt, TryStreamExt, stream};
use rex_physical::plan::Plan;
use rex_physical::task_with;

use crate::tables::Drafts;

pub fn all_or_nothing(plan: Plan) -> Result<Plan> {
    if plan.is::<AnalyzeExec>() {
        return plan.map_children(|input| all_or_nothing(input).map(Transformed::yes)).data();
    }
    Ok(if plan.is::<DataSinkExec>() { Arc::new(AllOrNothingExec(plan)) } else { plan })
}

#[derive(Debug)]
struct AllOrNothingExec(Plan);

impl DisplayAs for AllOrNothingExec {
    fn fmt_as(&self, _: DisplayFormatType, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str(self.name())
    }
}

impl ExecutionPlan for AllOrNothingExec {
    fn name(&self) -> &str {
        "AllOrNothingExec"
    }

    fn properties(&self) -> &Arc<PlanProperties> {
        self.0.properties()
    }

    fn children(&self) -> Vec<&Plan> {
        vec![&self.0]
    }

    fn apply_expressions(
        &self,
        _: &mut dyn FnMut(&Arc<dyn PhysicalExpr>) -> Result<TreeNodeRecursion>,
    ) -> Result<TreeNodeRecursion> {
        Ok(TreeNodeRecursion::Continue)
    }

    fn with_new_children(self: Arc<Self>, mut inputs: Vec<Plan>) -> Result<Plan> {
        Ok(inputs.pop().map_or(self, |input| Arc::new(Self(input))))
    }

    fn execute(
        &self,
        partition: usize,
        task: Arc<TaskContext>,
    ) -> Result<SendableRecordBatchStream> {
        let mut runtime = RuntimeEnv::clone(&task.runtime_env());
        let (drafts, registry) = Drafts::over(runtime.object_store_registry);
        runtime.object_store_registry = registry;
        let task = task_with(&task, task.session_config().clone(), Arc::new(runtime));
        let counts = self.0.execute(partition, task)?;
        let finished = stream::once(async move {
            let counts = drafts.settle(counts.try_collect::<Vec<_>>().await).await?;
            Result::<_>::Ok(stream::iter(counts).map(Ok))
        });
        Ok(Box::pin(RecordBatchStreamAdapter::new(self.schema(), finished.try_flatten())))
    }
}
