//! The NULLs of subqueries, and their names.

use std::sync::Arc;

use datafusion::common::tree_node::{Transformed, TreeNode};
use datafusion::common::{DFSchema, Result, ScalarValue};
use datafusion::logical_expr::expr::{Exists, InSubquery};
use datafusion::logical_expr::{
    BinaryExpr, Expr, ExprSchemable, LogicalPlan, LogicalPlanBuilder, Operator, Subquery, lit, not,
    try_cast,
};

use crate::logical::new_name;
use crate::logical::walk::columns_of;

pub fn is_suspect(expr: &Expr) -> bool {
    matches!(expr, Expr::InSubquery(_) | Expr::ScalarSubquery(_) | Expr::SetComparison(_))
}

pub fn mended(mut expr: Expr, schema: &DFSchema) -> Result<Transformed<Expr>> {
    match &mut expr {
        // In `z >= ALL (SELECT z FROM a)`, both would be the inner `a.z`.
        Expr::SetComparison(comparison) => {
            comparison.subquery = aliased(&comparison.subquery)?;
            Ok(Transformed::yes(expr))
        }
        // It would be taken never to be NULL, even if it has no row.
        Expr::ScalarSubquery(query) if !has_one_row(&query.subquery) => {
            let field = expr.to_field(schema)?.1;
            Ok(match field.is_nullable() {
                true => Transformed::no(expr),
                false => Transformed::yes(try_cast(expr, field.data_type().clone())),
            })
        }
        _ => Ok(Transformed::no(expr)),
    }
}

fn has_one_row(plan: &LogicalPlan) -> bool {
    match plan {
        LogicalPlan::Projection(select) => has_one_row(&select.input),
        LogicalPlan::Aggregate(group_by) => group_by.group_expr.is_empty(),
        LogicalPlan::EmptyRelation(empty) => empty.produce_one_row,
        _ => false,
    }
}

/// DataFusion cannot lift a correlated condition out of an alias.
fn aliased(query: &Subquery) -> Result<Subquery> {
    match query.outer_ref_columns.is_empty() {
        true => changed(query, |query| query.alias(new_name("set"))),
        false => Ok(query.clone()),
    }
}

fn changed(
    query: &Subquery,
    change: impl FnOnce(LogicalPlanBuilder) -> Result<LogicalPlanBuilder>,
) -> Result<Subquery> {
    let plan = change(LogicalPlanBuilder::new_from_arc(Arc::clone(&query.subquery)))?.build()?;
    Ok(query.with_plan(Arc::new(plan)))
}

/// Where a condition stands in a filter.
#[derive(Clone, Copy, PartialEq)]
enum Place {
    /// It must hold for the row to pass.
    Conjunct,
    /// NULL there acts as false does.
    Truth,
    Value,
}

/// DataFusion's `IN` is false where it should be NULL, except in the plainest `NOT IN`.
pub fn three_valued(node: LogicalPlan) -> Result<Transformed<LogicalPlan>> {
    let LogicalPlan::Filter(filter) = &node else { return Ok(Transformed::no(node)) };
    let schema = Arc::clone(filter.input.schema());
    node.map_expressions(|condition| with_nulls(condition, &schema, Place::Conjunct))
}

fn with_nulls(expr: Expr, schema: &DFSchema, place: Place) -> Result<Transformed<Expr>> {
    let inner = match &expr {
        Expr::InSubquery(test) if is_right(test, schema, place) => {
            return Ok(Transformed::no(expr));
        }
        Expr::InSubquery(test) => return spelled_out(test).map(Transformed::yes),
        Expr::Not(value) => match &**value {
            Expr::InSubquery(test) => {
                let test = InSubquery { negated: !test.negated, ..test.clone() };
                return with_nulls(Expr::InSubquery(test), schema, place);
            }
            _ => Place::Value,
        },
        Expr::BinaryExpr(BinaryExpr { op: Operator::And, .. }) => place,
        Expr::BinaryExpr(BinaryExpr { op: Operator::Or, .. }) if place != Place::Value => {
            Place::Truth
        }
        Expr::IsTrue(_) | Expr::IsNotTrue(_) => Place::Truth,
        _ => Place::Value,
    };
    expr.map_children(|part| with_nulls(part, schema, inner))
}

fn is_right(
    InSubquery { expr, subquery, negated }: &InSubquery,
    schema: &DFSchema,
    place: Place,
) -> bool {
    let has_nulls = expr.nullable(schema).unwrap_or(true)
        || subquery.subquery.schema().fields().iter().any(|field| field.is_nullable());
    let is_plain = subquery.outer_ref_columns.is_empty() && expr.any_column_refs();
    !has_nulls
        || if *negated { place == Place::Conjunct && is_plain } else { place != Place::Value }
}

fn spelled_out(test: &InSubquery) -> Result<Expr> {
    let exists = |query| Expr::Exists(Exists::new(query, false));
    let nulls = changed(&test.subquery, |query| {
        let column = columns_of(query.plan()).swap_remove(0);
        query.filter(column.is_null())
    })?;
    let is_unknown =
        exists(nulls).or(test.expr.clone().is_null().and(exists(test.subquery.clone())));
    let is_found =
        Expr::InSubquery(InSubquery::new(test.expr.clone(), aliased(&test.subquery)?, false))
            .is_true();
    let value = is_found.or(is_unknown.and(lit(ScalarValue::Boolean(None))));
    Ok(if test.negated { not(value) } else { value })
}
