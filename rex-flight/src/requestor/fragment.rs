//! A DataFusion plan that has been placed, with what must be done before it can run.

use std::sync::Arc;

use datafusion::common::{Result, internal_datafusion_err, internal_err};
use datafusion::execution::TaskContext;
use rex_physical::plan::{InputSlot, Plan};
use rex_physical::shard::{Route, Schedule, ShardedLoop};

use crate::wire::Batches;
use crate::wire::exec::{Exec, Node};

pub struct Fragment {
    /// In the order in which they are needed.
    pub needs: Vec<Need>,
    pub plan: Plan,
    pub target: Target,
}

pub enum Target {
    /// The plan is run by the requestor.
    Requestor,
    /// The plan is a stage of this many tasks, whose rows go to the shards.
    Shards { tasks: usize, route: Route },
    /// Each shard runs the plan itself, since its rows are partitioned as the shards are.
    InPlace,
}

pub enum Need {
    /// A plan that finds the values of scalar subqueries, and gives no rows.
    Subqueries(Plan),
    Loop(Arc<LoopPlan>),
    Upload(Upload),
}

/// Rows that the requestor makes and the workers keep.
pub struct Upload {
    pub id: u64,
    pub plan: Plan,
    pub pieces: usize,
    /// Whether its rows may differ each time that they are needed.
    pub repeats: bool,
    pub reason: String,
}

pub struct LoopPlan {
    pub id: u64,
    pub sharded: ShardedLoop,
    pub schedule: Schedule,
    /// Whether it runs anew each time that it is needed.
    pub repeats: bool,
    pub is_journalled: bool,
    /// The ids under which the shards keep the inputs of re-run plans.
    pub inputs: Vec<(InputSlot, u64)>,
}

/// Stands in a sharded loop for one of its DataFusion plans.
impl Node for Arc<Fragment> {
    fn name(&self) -> &str {
        "FragmentExec"
    }

    fn execute(_: &Exec<Self>, _: usize, _: Arc<TaskContext>) -> Result<Batches> {
        internal_err!("a fragment was run outside its loop")
    }
}

impl Fragment {
    pub fn of(plan: &Plan) -> Result<&Self> {
        let exec = Exec::<Arc<Self>>::of(plan);
        exec.map(|exec| &*exec.node)
            .ok_or_else(|| internal_datafusion_err!("{} has not been placed", plan.name()))
    }
}
