//! Runs a plan that has been cut into stages, and gives its rows on the requestor.

use std::sync::Arc;

use datafusion::common::Result;
use datafusion::common::tree_node::{Transformed, TransformedResult, TreeNode};
use datafusion::execution::TaskContext;
use datafusion::physical_plan::ExecutionPlan;
use datafusion_distributed::{DistributedExec, NetworkBoundaryExt, NetworkCoalesceExec, Stage};
use futures::StreamExt;
use rex_physical::plan::Plan;
use uuid::Uuid;

use super::colocate::without_stand_ins;
use crate::wire::Batches;
use crate::wire::exec::{Exec, Node};

#[derive(Clone)]
pub struct Gather;

impl Node for Gather {
    fn name(&self) -> &str {
        "DistributedExec"
    }

    fn execute(exec: &Exec<Self>, _: usize, task: Arc<TaskContext>) -> Result<Batches> {
        dispatch(Arc::clone(&exec.inputs[0]), task)
    }
}

/// Each run of a plan is a new query to datafusion-distributed.
pub fn dispatch(plan: Plan, task: Arc<TaskContext>) -> Result<Batches> {
    let (query_id, mut stages) = (Uuid::new_v4(), 0);
    let numbered = without_stand_ins(plan)?.transform_up(|plan| {
        let Some((boundary, Stage::Local(stage))) =
            plan.as_network_boundary().map(|b| (b, b.input_stage()))
        else {
            return Ok(Transformed::no(plan));
        };
        let mut stage = stage.clone();
        stages += 1;
        (stage.query_id, stage.num) = (query_id, stages);
        // A worker adds the node that deals out the rows, when the next stage asks for them.
        if !plan.is::<NetworkCoalesceExec>() {
            stage.plan = Arc::clone(stage.plan.children()[0]);
        }
        Ok(Transformed::yes(boundary.with_input_stage(Stage::Local(stage))? as Plan))
    });
    Ok(DistributedExec::new(numbered.data()?).execute(0, task)?.boxed())
}
