//! Orders the conditions that call users' functions, and places them among the joins (section 5.1).

mod copies;
mod forecast;
mod placement;
mod ranking;

use std::sync::Arc;

use datafusion::common::Result;
use datafusion::common::tree_node::Transformed;
use datafusion::logical_expr::utils::{conjunction, split_conjunction};
use datafusion::logical_expr::{Expr, Filter, Join, JoinType, LogicalPlan};
use rex_physical::functions::RaiseError;

use self::ranking::Costly;
use super::Optimizer;
use super::safety::{calls_of, is_safe};
use crate::logical::walk::{any_own_expr, as_call, inline};
use crate::planner::dependence::is_random;

pub fn rewrite(optimizer: &Optimizer, plan: LogicalPlan) -> Result<Transformed<LogicalPlan>> {
    let mut plan = plan.transform_up_with_subqueries(|node| match node {
        LogicalPlan::Join(join) => above_join(join),
        LogicalPlan::Filter(filter) => beneath_calls(filter),
        other => Ok(Transformed::no(other)),
    })?;
    if optimizer.reshapes() {
        plan = plan.transform_data(|plan| copies::drop_all(optimizer, plan))?;
        plan = plan.transform_data(|plan| placement::place_all(optimizer, plan))?;
    }
    plan.transform_data(|plan| {
        plan.transform_up_with_subqueries(|node| match Costly::of(&node) {
            Some(costly) if costly.has_order() => {
                let ranking = costly.ranking(optimizer, false)?;
                filtered(
                    costly.input.clone(),
                    [ranking.call(optimizer, &ranking.arguments, false)?],
                )
                .map(Transformed::yes)
            }
            _ => Ok(Transformed::no(node)),
        })
    })
}

fn filtered(input: LogicalPlan, conditions: impl IntoIterator<Item = Expr>) -> Result<LogicalPlan> {
    match conjunction(conditions) {
        Some(predicate) => Filter::try_new(predicate, Arc::new(input)).map(LogicalPlan::Filter),
        None => Ok(input),
    }
}

/// Whether the number or order of the node's calls could show.
fn has_effects(node: &LogicalPlan) -> bool {
    any_own_expr(node, |expr| is_random(expr) || as_call::<RaiseError>(expr).is_some())
}

/// Makes a filter of the part of an inner join's condition that calls functions, or can fail.
fn above_join(join: Join) -> Result<Transformed<LogicalPlan>> {
    let conditions = Vec::from_iter(join.filter.iter().flat_map(split_conjunction).cloned());
    let node = LogicalPlan::Join(join.clone());
    if join.join_type != JoinType::Inner
        || conditions.len() < 2
        || conditions.iter().all(|one| calls_of(one).is_empty())
        || has_effects(&node)
    {
        return Ok(Transformed::no(node));
    }
    let (safe, rest): (Vec<_>, _) =
        conditions.into_iter().partition(|one| is_safe(one, &join.schema));
    filtered(LogicalPlan::Join(Join { filter: conjunction(safe), ..join }), rest)
        .map(Transformed::yes)
}

/// DataFusion computes a call that a filter makes twice in a projection beneath it, for all rows.
/// The cheap conditions go beneath that.
fn beneath_calls(filter: Filter) -> Result<Transformed<LogicalPlan>> {
    let (node, mut cheap, mut rest) = (LogicalPlan::Filter(filter.clone()), Vec::new(), Vec::new());
    let LogicalPlan::Projection(select) = &*filter.input else { return Ok(Transformed::no(node)) };
    if select.expr.iter().all(|expr| calls_of(expr).is_empty())
        || has_effects(&node)
        || has_effects(&filter.input)
    {
        return Ok(Transformed::no(node));
    }
    for condition in split_conjunction(&filter.predicate) {
        match inline(condition.clone(), &select.schema, &select.expr)? {
            lower if is_safe(&lower, select.input.schema()) => cheap.push(lower),
            _ => rest.push(condition.clone()),
        }
    }
    if cheap.is_empty() {
        return Ok(Transformed::no(node));
    }
    let mut select = select.clone();
    select.input = Arc::new(filtered(Arc::unwrap_or_clone(select.input), cheap)?);
    filtered(LogicalPlan::Projection(select), rest).map(Transformed::yes)
}
