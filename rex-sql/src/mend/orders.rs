//! Keeps the sorts that DataFusion would drop or cut short.

use std::sync::Arc;

use datafusion::common::config::ConfigOptions;
use datafusion::common::tree_node::{Transformed, TransformedResult, TreeNode};
use datafusion::common::{JoinType, Result};
use datafusion::physical_expr::expressions::{Column, lit};
use datafusion::physical_optimizer::PhysicalOptimizerRule;
use datafusion::physical_plan::ExecutionPlanProperties;
use datafusion::physical_plan::empty::EmptyExec;
use datafusion::physical_plan::filter::FilterExec;
use datafusion::physical_plan::joins::{HashJoinExec, NestedLoopJoinExec, SortMergeJoinExec};
use datafusion::physical_plan::limit::GlobalLimitExec;
use datafusion::physical_plan::sorts::sort::SortExec;
use datafusion::physical_plan::union::UnionExec;
use rex_physical::plan::Plan;

#[derive(Debug)]
pub struct KeepSorts;

impl PhysicalOptimizerRule for KeepSorts {
    fn optimize(&self, plan: Plan, _: &ConfigOptions) -> Result<Plan> {
        plan.transform_up(|plan| {
            if plan.is::<SortExec>() || plan.required_input_ordering().iter().any(Option::is_some) {
                return plan.transform_up(|plan| Ok(with_offset_apart(plan)));
            }
            if !pads_a_constant(&plan) {
                return Ok(Transformed::no(plan));
            }
            // A union knows only what holds for all its inputs, and no sort moves past a filter.
            let nothing = Arc::new(EmptyExec::new(plan.schema()));
            let union = UnionExec::try_new(vec![plan, nothing])?;
            Ok(Transformed::yes(Arc::new(FilterExec::try_new(lit(true), union)?) as Plan))
        })
        .data()
    }

    fn name(&self) -> &str {
        "KeepSorts"
    }

    fn schema_check(&self) -> bool {
        true
    }
}

/// Beneath a sort, a limit's count would be applied before its offset.
fn with_offset_apart(plan: Plan) -> Transformed<Plan> {
    let limit = plan.downcast_ref::<GlobalLimitExec>().filter(|limit| limit.skip() > 0);
    let Some((limit, count)) = limit.and_then(|limit| Some((limit, limit.fetch()?))) else {
        return Transformed::no(plan);
    };
    let stacked = |input, skip, fetch| {
        let mut own = GlobalLimitExec::new(input, skip, fetch);
        own.set_required_ordering(limit.required_ordering().clone());
        Arc::new(own) as Plan
    };
    let first = stacked(Arc::clone(limit.input()), 0, Some(count.saturating_add(limit.skip())));
    Transformed::yes(stacked(first, limit.skip(), None))
}

/// A column that is constant on one side of an outer join would be taken to stay so, despite NULLs.
fn pads_a_constant(plan: &Plan) -> bool {
    let kind = (plan.downcast_ref::<HashJoinExec>().map(|join| *join.join_type()))
        .or_else(|| plan.downcast_ref::<NestedLoopJoinExec>().map(|join| *join.join_type()))
        .or_else(|| plan.downcast_ref::<SortMergeJoinExec>().map(SortMergeJoinExec::join_type));
    let padded: &[usize] = match kind {
        Some(JoinType::Left) => &[1],
        Some(JoinType::Right) => &[0],
        Some(JoinType::Full) => &[0, 1],
        _ => &[],
    };
    let has_constant = |plan: &Plan| {
        plan.equivalence_properties().constants().iter().any(|one| one.expr.is::<Column>())
    };
    padded.iter().any(|&side| has_constant(plan.children()[side])) && has_constant(plan)
}
