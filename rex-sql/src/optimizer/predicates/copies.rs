//! DataFusion copies a condition on a join's key to the other side. A costly one is better kept on
//! the smaller side alone.

use datafusion::common::tree_node::{Transformed, TransformedResult, TreeNode};
use datafusion::common::{JoinType, Result};
use datafusion::logical_expr::utils::{merge_schema, split_conjunction};
use datafusion::logical_expr::{Expr, ExprSchemable, Join, LogicalPlan, col};

use super::filtered;
use crate::bind::HandlerFunction;
use crate::logical::walk::{any_node, any_own_expr, as_call};
use crate::optimizer::Optimizer;
use crate::optimizer::safety::{calls_of, is_constant_per_row, is_safe};

pub fn drop_all(optimizer: &Optimizer, plan: LogicalPlan) -> Result<Transformed<LogicalPlan>> {
    if !any_node(&plan, |node| {
        any_own_expr(node, |expr| as_call::<HandlerFunction>(expr).is_some())
    }) {
        return Ok(Transformed::no(plan));
    }
    plan.transform_down_with_subqueries(|node| match node {
        LogicalPlan::Join(join) if join.join_type == JoinType::Inner => {
            Ok(without_copies(optimizer, join)?.update_data(LogicalPlan::Join))
        }
        other => Ok(Transformed::no(other)),
    })
}

fn without_copies(optimizer: &Optimizer, mut join: Join) -> Result<Transformed<Join>> {
    // The condition may guard another key.
    if !join.on.iter().flat_map(|(left, right)| [left, right]).all(|key| is_safe(key, &join.schema))
    {
        return Ok(Transformed::no(join));
    }
    let mut has_changed = false;
    for (left, right) in join.on.clone() {
        // Equal floats can differ in sign.
        let key_type = left.get_type(join.left.schema())?;
        let [ours, theirs] = [(&join.left, &left), (&join.right, &right)].map(|(side, key)| {
            let mut found = Vec::new();
            let note = &mut |conditions: &[Expr]| {
                found.extend_from_slice(conditions);
                false
            };
            drop_on(LogicalPlan::clone(side), key, note).map(|_| found)
        });
        let (ours, theirs) = (ours?, theirs?);
        if key_type.is_floating()
            || key_type.is_nested()
            || !ours.iter().any(|one| theirs.contains(one))
        {
            continue;
        }
        let [Some(our_size), Some(their_size)] =
            [&join.left, &join.right].map(|side| optimizer.estimate(side))
        else {
            continue;
        };
        let (larger, key, kept) = match our_size.rows > their_size.rows {
            true => (&mut join.left, left, theirs),
            false => (&mut join.right, right, ours),
        };
        let is_copy = &mut |conditions: &[Expr]| conditions.iter().all(|one| kept.contains(one));
        let dropped = drop_on(LogicalPlan::clone(larger), &key, is_copy)?;
        has_changed |= dropped.transformed;
        *larger = dropped.data.into();
    }
    Ok(Transformed::new_transformed(join, has_changed))
}

/// Follows the column `key` down to a filter whose costly conditions read nothing else. `drops` is
/// given those, with one name for the key. They may guard whatever can fail, so that ends the search.
fn drop_on(
    plan: LogicalPlan,
    key: &Expr,
    drops: &mut dyn FnMut(&[Expr]) -> bool,
) -> Result<Transformed<LogicalPlan>> {
    let place = |plan: &LogicalPlan| plan.schema().maybe_index_of_column(key.try_as_col()?);
    let Some(at) = place(&plan) else { return Ok(Transformed::no(plan)) };
    let inputs = merge_schema(&plan.inputs());
    let lower_key = match &plan {
        LogicalPlan::Filter(filter) if !calls_of(&filter.predicate).is_empty() => {
            let all = split_conjunction(&filter.predicate).into_iter().cloned();
            let (safe, costly): (Vec<_>, Vec<_>) = all.partition(|one| is_safe(one, &inputs));
            let renamed = costly.iter().map(|one| with_key_renamed(one, key));
            if !renamed.collect::<Option<Vec<_>>>().is_some_and(|renamed| drops(&renamed)) {
                return Ok(Transformed::no(plan));
            }
            let mut input = LogicalPlan::clone(&filter.input);
            if let LogicalPlan::TableScan(scan) = &mut input {
                scan.filters.retain(|one| !costly.contains(one));
            }
            return filtered(input, safe).map(Transformed::yes);
        }
        _ if !plan.expressions().iter().all(|expr| is_safe(expr, &inputs)) => None,
        LogicalPlan::Projection(select) => Some(select.expr[at].clone().unalias()),
        LogicalPlan::SubqueryAlias(alias) => Some(alias.input.schema().qualified_field(at).into()),
        LogicalPlan::Filter(_) | LogicalPlan::Join(Join { join_type: JoinType::Inner, .. }) => {
            Some(key.clone())
        }
        _ => None,
    };
    match lower_key {
        Some(key) => plan.map_children(|input| drop_on(input, &key, drops)),
        None => Ok(Transformed::no(plan)),
    }
}

fn with_key_renamed(condition: &Expr, key: &Expr) -> Option<Expr> {
    let reads_key = condition.column_refs().into_iter().eq(key.try_as_col());
    (reads_key && is_constant_per_row(condition)).then_some(())?;
    let rename = |part: Expr| {
        Ok(if part == *key { Transformed::yes(col("key")) } else { Transformed::no(part) })
    };
    condition.clone().transform_up(rename).data().ok()
}
