//! The joins that DataFusion's SQL planner makes wrongly.

use std::sync::Arc;

use datafusion::common::tree_node::Transformed;
use datafusion::common::{JoinConstraint, JoinType, NullEquality, Result};
use datafusion::functions::core::expr_fn::coalesce;
use datafusion::functions_window::expr_fn::row_number;
use datafusion::logical_expr::{
    Expr, ExprFunctionExt, Join, LogicalPlan, LogicalPlanBuilder, ident,
};

use crate::logical::new_name;
use crate::logical::walk::{any_node, columns_of, project, rewrite_nodes};

/// For a plan that has not been optimised.
pub fn joins(plan: LogicalPlan) -> Result<LogicalPlan> {
    let is_suspect = |join: &Join| is_of_bags(join) || merges_keys(join);
    if !any_node(&plan, |node| matches!(node, LogicalPlan::Join(join) if is_suspect(join))) {
        return Ok(plan);
    }
    rewrite_nodes(plan, &mut |node| match node {
        LogicalPlan::Join(join) if is_of_bags(&join) => counting(join).map(Transformed::yes),
        LogicalPlan::Join(mut join) if join.join_constraint == JoinConstraint::Using => {
            join.on.iter_mut().for_each(|(key, _)| *key = merged(key.clone(), &join.left));
            Ok(Transformed::yes(LogicalPlan::Join(join)))
        }
        other => Ok(Transformed::no(other)),
    })
}

/// `EXCEPT ALL` or `INTERSECT ALL`
fn is_of_bags(join: &Join) -> bool {
    matches!(join.join_type, JoinType::LeftAnti | JoinType::LeftSemi)
        && join.null_equality == NullEquality::NullEqualsNull
        && !matches!(*join.left, LogicalPlan::Distinct(_))
}

/// The nth copy of a row meets only the nth on the other side.
fn counting(join: Join) -> Result<LogicalPlan> {
    let numbered = |side: &Arc<LogicalPlan>| -> Result<_> {
        let name = new_name("copy");
        let number = row_number().partition_by(columns_of(side)).build()?.alias(&name);
        let plan = LogicalPlanBuilder::new_from_arc(Arc::clone(side)).window([number])?.build()?;
        Ok((Arc::new(plan), ident(name)))
    };
    let (columns, (left, ours), (right, theirs)) =
        (columns_of(&join.left), numbered(&join.left)?, numbered(&join.right)?);
    let on = [join.on, vec![(ours, theirs)]].concat();
    project(LogicalPlan::Join(Join { left, right, on, ..join }).recompute_schema()?, columns)
}

fn merges_keys(join: &Join) -> bool {
    join.join_constraint == JoinConstraint::Using
        && matches!(join.join_type, JoinType::Right | JoinType::Full)
}

/// What `key` is in a further `USING`, where the joins of `rows` may have it on one side only.
fn merged(key: Expr, mut rows: &LogicalPlan) -> Expr {
    let name = key.try_as_col().map(|column| &column.name);
    let mut holders = vec![key.clone()];
    while let LogicalPlan::Join(join) = rows {
        let keys = join.on.iter().map(|(_, right)| right).filter(|_| merges_keys(join));
        holders.extend(
            keys.filter(|right| {
                right.try_as_col().is_some_and(|column| Some(&column.name) == name)
            })
            .cloned(),
        );
        rows = &join.left;
    }
    if holders.len() > 1 { coalesce(holders) } else { key }
}
