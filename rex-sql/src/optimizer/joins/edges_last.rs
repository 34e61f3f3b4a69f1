//! Orders the joins under a group-by so that the one which feeds its groups comes last.
//!
//! Where several tables join on one key, as ranks, degrees and edges do, that puts the others'
//! work on the vertices instead of the edges, and lets the last join fuse with the group-by.

use std::collections::HashSet;
use std::sync::Arc;

use datafusion::common::tree_node::{Transformed, TreeNode};
use datafusion::common::{Column, JoinConstraint, JoinType, NullEquality, Result};
use datafusion::logical_expr::{Expr, Join, LogicalPlan, Projection};

use crate::optimizer::safety::key_column;

type Changes<'a> = &'a dyn Fn(&LogicalPlan) -> bool;

/// It needs no estimate.
pub fn edges_last(plan: LogicalPlan, changes: Changes) -> Result<Transformed<LogicalPlan>> {
    plan.transform_up(|node| {
        let LogicalPlan::Aggregate(group_by) = &node else { return Ok(Transformed::no(node)) };
        let grouped: HashSet<_> =
            group_by.group_expr.iter().flat_map(Expr::column_refs).cloned().collect();
        node.map_children(|input| reorder(input, &grouped, changes))
    })
}

fn reorder(
    plan: LogicalPlan,
    grouped: &HashSet<Column>,
    changes: Changes,
) -> Result<Transformed<LogicalPlan>> {
    if matches!(plan, LogicalPlan::Projection(_)) && !is_join(&plan) {
        return plan.map_children(|input| reorder(input, grouped, changes));
    }
    let (mut tables, mut keys) = (Vec::new(), Vec::new());
    flatten(&plan, &mut tables, &mut keys);
    let keyed: Option<Vec<_>> =
        tables.iter().map(|table| Some((*table, only_key(table, &keys)?))).collect();
    let Some(mut keyed) = keyed.filter(|keyed| keyed.len() > 2) else {
        return Ok(Transformed::no(plan));
    };
    let is_edges =
        |table: &LogicalPlan| grouped.iter().all(|column| table.schema().has_column(column));
    keyed.sort_by_key(|(table, _)| (!changes(table), is_edges(table)));
    if !changes(keyed[0].0) || changes(keyed[1].0) || !is_edges(keyed[keyed.len() - 1].0) {
        return Ok(Transformed::no(plan));
    }

    let (outputs, (first, key)) = (plan.schema().columns(), keyed[0]);
    let mut joined = first.clone();
    for (table, table_key) in &keyed[1..] {
        let is_needed =
            |column: &Column| outputs.contains(column) || key.column_refs().contains(column);
        let needed = joined.schema().columns().into_iter().filter(is_needed).collect();
        joined = LogicalPlan::Join(Join::try_new(
            Arc::new(select(joined, needed)?),
            Arc::new((*table).clone()),
            vec![(key.clone(), (*table_key).clone())],
            None,
            JoinType::Inner,
            JoinConstraint::On,
            NullEquality::NullEqualsNothing,
            false,
        )?);
    }
    select(joined, outputs).map(Transformed::yes)
}

pub fn select(input: LogicalPlan, columns: Vec<Column>) -> Result<LogicalPlan> {
    let exprs = columns.into_iter().map(Expr::Column).collect();
    Projection::try_new(exprs, Arc::new(input)).map(LogicalPlan::Projection)
}

/// Whether it is an inner join on one equality, perhaps with some columns dropped.
fn is_join(plan: &LogicalPlan) -> bool {
    match plan {
        LogicalPlan::Join(join) => {
            let is_plain =
                join.filter.is_none() && join.null_equality == NullEquality::NullEqualsNothing;
            is_plain && join.join_type == JoinType::Inner && join.on.len() == 1
        }
        LogicalPlan::Projection(select) => {
            select.expr.iter().all(|expr| matches!(expr, Expr::Column(_))) && is_join(&select.input)
        }
        _ => false,
    }
}

fn flatten<'a>(plan: &'a LogicalPlan, tables: &mut Vec<&'a LogicalPlan>, keys: &mut Vec<&'a Expr>) {
    if !is_join(plan) {
        return tables.push(plan);
    }
    if let LogicalPlan::Join(join) = plan {
        keys.extend([&join.on[0].0, &join.on[0].1]);
    }
    plan.inputs().into_iter().for_each(|input| flatten(input, tables, keys));
}

/// The one key by which `table` is joined. It is a column, or one that the planner has widened, so
/// evaluating it on other rows cannot fail.
fn only_key<'a>(table: &LogicalPlan, keys: &[&'a Expr]) -> Option<&'a Expr> {
    let is_own =
        |key: &&&Expr| key.column_refs().iter().any(|column| table.schema().has_column(column));
    let mut own = keys.iter().filter(is_own);
    let key = *own.next()?;
    let is_safe = key_column(key, table.schema()).is_some();
    (is_safe && own.all(|other| *other == key)).then_some(key)
}
