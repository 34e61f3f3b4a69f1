//! What the plan of an unchanging input says about its keys.

use datafusion::physical_plan::aggregates::{AggregateExec, AggregateOutputMode};
use datafusion::physical_plan::coalesce_partitions::CoalescePartitionsExec;
use datafusion::physical_plan::filter::FilterExec;
use datafusion::physical_plan::projection::ProjectionExec;
use datafusion::physical_plan::repartition::RepartitionExec;

use super::is_stably_hashed;
use crate::batches::{pick, types_of};
use crate::exprs::{Expr, as_column};
use crate::plan::{DeltaExec, Plan, without_interning};

/// Whether `plan` is unchanging, and has at most one row for any value of `keys`.
pub(super) fn is_lookup(plan: &Plan, keys: &[Expr]) -> bool {
    let columns: Vec<_> = keys.iter().filter_map(as_column).collect();
    DeltaExec::is_unchanging(plan) && is_unique_on(plan.children()[0], &columns)
}

fn is_unique_on(plan: &Plan, columns: &[usize]) -> bool {
    let plan = without_interning(plan);
    let beneath = |columns: &[usize]| is_unique_on(plan.children()[0], columns);
    if let Some(exec) = plan.downcast_ref::<AggregateExec>() {
        // A join may equate floats that a group-by has told apart.
        let groups = &types_of(&plan.schema())[..exec.group_expr().expr().len()];
        exec.mode().output_mode() == AggregateOutputMode::Final
            && exec.group_expr().is_single()
            && groups.iter().all(is_stably_hashed)
            && (0..groups.len()).all(|at| columns.contains(&at))
    } else if let Some(exec) = plan.downcast_ref::<ProjectionExec>() {
        beneath(&Vec::from_iter(columns.iter().filter_map(|&at| as_column(&exec.expr()[at].expr))))
    } else if let Some(exec) = plan.downcast_ref::<FilterExec>() {
        exec.projection()
            .as_ref()
            .map_or_else(|| beneath(columns), |at| beneath(&pick(at, columns)))
    } else {
        (plan.is::<RepartitionExec>() || plan.is::<CoalescePartitionsExec>()) && beneath(columns)
    }
}
