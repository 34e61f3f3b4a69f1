//! Moves a whole group-by beneath a join in which each of its groups finds at most one row.
//!
//! That needs no parts, so it is also for aggregates such as the median.

use std::sync::Arc;

use datafusion::common::{Column, Result};
use datafusion::logical_expr::{Expr, ExprSchemable, Join, LogicalPlan};

use super::group_by::{GroupBy, Measure, reads_only, select_as};
use super::{pushed, rewrite};
use crate::logical::new_name;
use crate::optimizer::joins::table_name;
use crate::optimizer::safety::{is_safe, key_column};
use crate::optimizer::{Optimizer, rounded};

/// `joined` is the rows of `join`.
pub fn push(
    optimizer: &Optimizer,
    group_by: &GroupBy,
    join: &Join,
    joined: f64,
    names: &[Column],
) -> Result<Option<LogicalPlan>> {
    let sides = [&*join.left, &*join.right];
    let Some((at, foreign)) =
        (0..2).find_map(|at| Some((at, foreign_key(optimizer, group_by, join, at)?)))
    else {
        return Ok(None);
    };
    let mut keys = Vec::from_iter(foreign.iter().cloned().map(Expr::Column));
    let (foreign_keys, mut columns, mut outputs) = (keys.clone(), foreign, Vec::new());
    let mut column = || {
        columns.push(Column::from_name(new_name("part")));
        Expr::Column(columns[columns.len() - 1].clone())
    };
    for key in &group_by.keys {
        if foreign_keys.contains(key) || reads_only(key, sides[1 - at].schema()) {
            outputs.push(key.clone());
        } else {
            keys.push(key.clone());
            outputs.push(column());
        }
    }
    outputs.extend(group_by.measures.iter().map(|_| column()));

    let Some(input) = optimizer.estimate(sides[at]) else { return Ok(None) };
    let groups = input.groups(optimizer, &keys).unwrap_or(input.rows);
    let wasted =
        (input.rows - joined).max(0.0) * group_by.measures.iter().map(Measure::cost).sum::<f64>();
    if 2.0 * groups > input.rows || 2.0 * wasted > input.rows {
        return Ok(None);
    }
    optimizer.explain(format!(
        "pre-aggregation: {group_by} goes beneath the join with the key of {}, where {} rows of {} make {} groups",
        table_name(sides[1 - at]),
        rounded(input.rows),
        table_name(sides[at]),
        rounded(groups),
    ));
    let lower = GroupBy { keys, measures: group_by.measures.clone(), input: sides[at].clone() };
    let mut inputs = [
        pushed(optimizer, lower, &columns, false)?,
        rewrite(optimizer, sides[1 - at].clone())?.data,
    ];
    inputs.swap(0, at);
    let [left, right] = inputs.map(Arc::new);
    let joined = LogicalPlan::Join(Join { left, right, ..join.clone() }).recompute_schema()?;
    select_as(joined, outputs, names).map(Some)
}

/// The columns by which side `at` joins a key of the other, if the group-by can move to that side.
fn foreign_key(
    optimizer: &Optimizer,
    group_by: &GroupBy,
    join: &Join,
    at: usize,
) -> Option<Vec<Column>> {
    let [own, other] = [at, 1 - at].map(|side| [&join.left, &join.right][side].schema());
    let is_decimal = |expr: &Expr| expr.get_type(own).is_ok_and(|own| own.is_decimal());
    let can_move = |measure: &Measure| match measure {
        Measure::Handler(call, _) if !call.signature.is_deterministic() => false,
        // It could overflow in a group that the join drops.
        Measure::Builtin(call)
            if call.func.name() == "avg" && call.params.args.iter().any(is_decimal) =>
        {
            false
        }
        _ => measure.is_over(own),
    };
    let is_one_sided =
        |key: &Expr| reads_only(key, other) || reads_only(key, own) && is_safe(key, own);
    let fits = join.filter.is_none()
        && optimizer.is_lookup(join, 1 - at)
        && group_by.measures.iter().all(can_move)
        && group_by.keys.iter().all(is_one_sided);
    fits.then_some(())?;
    let mut columns = Vec::new();
    for (left, right) in &join.on {
        let pair = [(at, own), (1 - at, other)].map(|(side, schema)| {
            key_column([left, right][side], schema)
                .map(|at| Column::from(schema.qualified_field(at)))
        });
        pair.iter().flatten().find(|&column| group_by.keys.contains(&column.clone().into()))?;
        let [column, _] = pair;
        columns.extend(Some(column?).filter(|column| !columns.contains(column)));
    }
    Some(columns)
}
