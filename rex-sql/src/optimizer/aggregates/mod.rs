//! Aggregates rows before they are joined or rehashed (section 5.2).

mod eager;
mod group_by;
mod key_join;
mod parts;

use datafusion::common::tree_node::{Transformed, TreeNodeRecursion};
use datafusion::common::{Column, JoinType, Result};
use datafusion::logical_expr::{Join, LogicalPlan};

use self::group_by::{GroupBy, Measure};
use self::parts::Split;
use super::safety::is_constant_per_row;
use super::{Optimizer, rounded};
use crate::logical::new_name;

/// Fewer rows than this are not worth another operator.
const FEW_ROWS: f64 = 4096.0;

pub fn rewrite(optimizer: &Optimizer, plan: LogicalPlan) -> Result<Transformed<LogicalPlan>> {
    plan.transform_down_with_subqueries(|node| {
        let Some(group_by) = GroupBy::of(&node) else { return Ok(Transformed::no(node)) };
        Ok(match improved(optimizer, &group_by, &node.schema().columns(), false)? {
            Some(plan) => Transformed::new(plan, true, TreeNodeRecursion::Jump),
            None => Transformed::no(node),
        })
    })
}

/// A better plan for `group_by`, all the way down, whose columns have these `names`.
fn improved(
    optimizer: &Optimizer,
    group_by: &GroupBy,
    names: &[Column],
    is_partial: bool,
) -> Result<Option<LogicalPlan>> {
    if let Some((over_join, join)) = group_by.over_join()?
        && leaves_a_choice(optimizer, &join)
        && let Some(rows) = optimizer.estimate(&over_join.input).map(|joined| joined.rows)
        && rows >= FEW_ROWS
    {
        let whole =
            (!is_partial).then(|| key_join::push(optimizer, &over_join, &join, rows, names));
        return match whole.transpose()?.flatten() {
            Some(plan) => Ok(Some(plan)),
            None if is_partial && over_join.has_handlers() => Ok(None),
            None => match eager::push(optimizer, &over_join, &join, rows, names)? {
                None if !is_partial => before_rehash(optimizer, group_by, names),
                pushed => Ok(pushed),
            },
        };
    }
    if is_partial { Ok(None) } else { before_rehash(optimizer, group_by, names) }
}

/// Builds a group-by that has been pushed beneath a join, and pushes it further if that pays.
fn pushed(
    optimizer: &Optimizer,
    group_by: GroupBy,
    names: &[Column],
    is_partial: bool,
) -> Result<LogicalPlan> {
    if let Some(plan) = improved(optimizer, &group_by, names, is_partial)? {
        return Ok(plan);
    }
    GroupBy { input: rewrite(optimizer, group_by.input.clone())?.data, ..group_by }
        .build(names, is_partial)
}

/// A relation that is joined by its own key, as a graph's vertices are, runs on a kernel already.
fn leaves_a_choice(optimizer: &Optimizer, join: &Join) -> bool {
    let is_vertices = |at: usize| {
        optimizer.changes([&join.left, &join.right][at]) && optimizer.is_lookup(join, at)
    };
    let keys = join.on.iter().flat_map(|(left, right)| [left, right]);
    join.join_type == JoinType::Inner
        && !join.on.is_empty()
        && keys.chain(&join.filter).all(is_constant_per_row)
        && !(0..2).any(is_vertices)
}

/// DataFusion, and a cluster's steps, do this by themselves for built-in aggregates.
fn before_rehash(
    optimizer: &Optimizer,
    group_by: &GroupBy,
    names: &[Column],
) -> Result<Option<LogicalPlan>> {
    let is_clustered = optimizer.statement.is_clustered;
    // Whoever names a combiner knows what its mapper writes, which no estimate does.
    let is_asked_for = (group_by.measures.iter())
        .any(|one| matches!(one, Measure::Handler(call, _) if call.handler.waits()));
    let is_incremental = optimizer.changes(&group_by.input) && !is_clustered && !is_asked_for;
    if !group_by.has_handlers() || is_incremental {
        return Ok(None);
    }
    let mut split = Split::default();
    let own = |measure| split.add(measure, group_by.input.schema(), Some(0), [false; 2]);
    let results = group_by.measures.iter().map(own).collect::<Option<Vec<_>>>();
    let Some(results) = results.filter(|_| split.is_sound()) else {
        return Ok(None);
    };
    let sizes =
        (!is_asked_for).then(|| optimizer.estimate(&group_by.input)).flatten().and_then(|input| {
            Some((
                input.rows,
                parts::partial_rows(&input, input.groups(optimizer, &group_by.keys)?),
            ))
        });
    let (splits, why) = match sizes {
        Some((rows, partials)) => (
            rows >= FEW_ROWS && 2.0 * partials <= rows,
            format!(", since {} rows give {} partial results", rounded(rows), rounded(partials)),
        ),
        None => (is_clustered || is_asked_for, String::new()),
    };
    let verdict = if splits { "is computed in parts before the rehash" } else { "stays whole" };
    optimizer.explain(format!("pre-aggregation: {group_by} {verdict}{why}"));
    if !splits {
        return Ok(None);
    }
    let keys = Vec::from_iter(group_by.keys.iter().map(|_| Column::from_name(new_name("key"))));
    let (partial, columns) = split.partial(0, group_by.input.clone(), group_by.keys.clone(), &keys);
    let partials = pushed(optimizer, partial, &columns, true)?;
    split.finish(partials, keys.into_iter().map(Into::into).collect(), results, names).map(Some)
}
