//! Has datafusion-distributed cut a plan into stages, and adds the shuffles that lead to shards.

use std::sync::Arc;

use async_trait::async_trait;
use datafusion::catalog::Session;
use datafusion::common::tree_node::{TreeNode, TreeNodeRecursion};
use datafusion::common::{Result, internal_datafusion_err};
use datafusion::execution::context::QueryPlanner;
use datafusion::execution::{SessionState, SessionStateBuilder};
use datafusion::logical_expr::{LogicalPlan, LogicalPlanBuilder};
use datafusion::physical_expr::expressions::{in_list, lit};
use datafusion::physical_plan::coalesce_partitions::CoalescePartitionsExec;
use datafusion::physical_plan::filter::FilterExec;
use datafusion::physical_plan::repartition::RepartitionExec;
use datafusion::physical_plan::{ExecutionPlanProperties, Partitioning};
use datafusion::prelude::SessionConfig;
use datafusion_distributed::{
    BroadcastExec, DistributedConfig, DistributedExec, DistributedExt, NetworkBoundary,
    NetworkBoundaryExt, NetworkBroadcastExec, NetworkCoalesceExec, NetworkShuffleExec,
    SessionStateBuilderExt, Stage,
};
use parking_lot::Mutex;
use rex_physical::plan::Plan;
use rex_physical::shard::Route;

use super::colocate::colocate;
use super::fragment::Target;
use super::gather::Gather;
use super::leaves::Leaves;
use crate::wire::exec::Exec;

pub fn is_rehash(plan: &Plan) -> bool {
    plan.is::<RepartitionExec>() && matches!(plan.output_partitioning(), Partitioning::Hash(..))
}

/// The library distributes only what another planner gives it.
#[derive(Debug, Default)]
struct Given(Mutex<Option<Plan>>);

#[async_trait]
impl QueryPlanner for Given {
    async fn create_physical_plan(&self, _: &LogicalPlan, _: &dyn Session) -> Result<Plan> {
        self.0.lock().take().ok_or_else(|| internal_datafusion_err!("no plan was given"))
    }
}

pub struct Stager {
    pub partitions: usize,
    given: Arc<Given>,
    state: SessionState,
}

impl Stager {
    pub fn new(threads: usize, partitions: usize) -> Result<Self> {
        let config = SessionConfig::new()
            .with_target_partitions(threads)
            .with_distributed_option_extension(DistributedConfig::default())
            .with_distributed_desired_task_count_handler(Leaves(partitions))
            .with_distributed_scale_up_leaf_node_handler(Leaves(partitions))
            .with_distributed_max_tasks_per_stage(partitions)?;
        let given = Arc::new(Given::default());
        let builder = SessionStateBuilder::new()
            .with_config(config)
            .with_query_planner(Arc::clone(&given) as _);
        Ok(Self { partitions, given, state: builder.with_distributed_planner().build() })
    }

    /// The last stage, with those before it beneath its network boundaries.
    fn cut(&self, plan: Plan) -> Result<Plan> {
        *self.given.0.lock() = Some(plan);
        let nothing = LogicalPlanBuilder::empty(false).build()?;
        // It waits for nothing.
        let cut = futures::executor::block_on(
            self.state.query_planner().create_physical_plan(&nothing, &self.state),
        )?;
        Ok(if cut.is::<DistributedExec>() { Arc::clone(cut.children()[0]) } else { cut })
    }

    /// Brings the rows of `plan`, which has one partition, to the requestor.
    pub fn gather(&self, plan: Plan) -> Result<Plan> {
        let (mut head, mut boundaries) = (self.cut(colocate(&plan)?.plan)?, Vec::new());
        head.apply(|plan| {
            boundaries.extend(plan.is_network_boundary().then(|| plan.is::<NetworkCoalesceExec>()));
            Ok(if plan.is_network_boundary() {
                TreeNodeRecursion::Jump
            } else {
                TreeNodeRecursion::Continue
            })
        })?;
        // The requestor only merges what the workers have finished.
        if boundaries.is_empty() || boundaries.contains(&false) {
            head = Arc::new(NetworkCoalesceExec::try_new(head, 1, 1)?);
        }
        Ok(Exec::plan(Gather, vec![head], Arc::clone(plan.properties())))
    }

    /// The stage that brings the rows of `plan` to the shards.
    pub fn feed(&self, plan: Plan, route: Route) -> Result<(Plan, Target)> {
        let colocated = colocate(&plan)?;
        let head = self.cut(Arc::clone(&colocated.plan))?;
        let merges = head.is::<CoalescePartitionsExec>() && head.fetch().is_none();
        let boundary = head
            .children()
            .first()
            .filter(|_| merges)
            .and_then(|input| input.downcast_ref::<NetworkCoalesceExec>());
        let (stage, tasks) = match boundary.map(NetworkBoundary::input_stage) {
            Some(Stage::Local(stage)) => (Arc::clone(&stage.plan), stage.tasks),
            _ if merges => (Arc::clone(head.children()[0]), 1),
            _ => (Arc::clone(&head), 1),
        };
        let is_in_place = tasks == self.partitions
            && matches!(&route, Route::Hash { keys, .. } if colocated.is_by(keys, tasks));
        Ok((
            stage,
            if is_in_place || self.partitions == 1 {
                Target::InPlace
            } else {
                Target::Shards { tasks, route }
            },
        ))
    }
}

/// The shards that rows are sent to.
#[derive(Clone, Copy)]
pub struct Receivers<'a> {
    pub shards: usize,
    /// How many streams each gets from each sender.
    pub lanes: usize,
    /// If not all of them want rows.
    pub only: Option<&'a [usize]>,
}

impl Receivers<'_> {
    /// The boundary through which they get the rows of a stage of `tasks` tasks.
    pub fn boundary(self, mut stage: Plan, tasks: usize, route: &Route) -> Result<Plan> {
        let (Self { shards, lanes, only }, schema) = (self, stage.schema());
        let Some(place) = route.place(&schema, shards, lanes)? else {
            return Ok(Arc::new(NetworkBroadcastExec::try_new(
                Arc::new(BroadcastExec::new(stage, 1)),
                tasks,
            )?));
        };
        if let Some((only, shard)) = only.zip(route.place(&schema, shards, 1)?) {
            let wanted = only.iter().map(|&shard| lit(shard as u32)).collect();
            stage = Arc::new(FilterExec::try_new(in_list(shard, wanted, &false, &schema)?, stage)?);
        }
        let by_token =
            Partitioning::Hash(vec![Route::token(place, &schema, shards * lanes)?], lanes);
        Ok(Arc::new(NetworkShuffleExec::try_new(
            Arc::new(RepartitionExec::try_new(stage, by_token)?),
            tasks,
        )?))
    }
}
