//! Hides expressions from the simplifications that are unsound for them.

use datafusion::arrow::datatypes::DataType;
use datafusion::common::tree_node::{Transformed, TreeNode};
use datafusion::common::{DFSchema, Result, ScalarValue};
use datafusion::logical_expr::{
    BinaryExpr, Expr, ExprSchemable, LogicalPlan, Operator, binary_expr, lit, try_cast,
};

use crate::logical::walk::project;
use crate::planner::builtin_extreme;

fn is_comparison(op: Operator) -> bool {
    use Operator::*;
    matches!(op, Eq | NotEq | Lt | LtEq | Gt | GtEq | IsDistinctFrom | IsNotDistinctFrom)
}

fn is_constant(expr: &Expr) -> bool {
    match expr {
        Expr::Cast(cast) => is_constant(&cast.expr),
        other => other.as_literal().is_some(),
    }
}

/// A quick test, without types, of whether [`mended`] could change something for it.
pub fn is_suspect(expr: &Expr) -> bool {
    match expr {
        Expr::Cast(_) | Expr::TryCast(_) => !is_constant(expr),
        Expr::BinaryExpr(binary) => is_comparison(binary.op) && is_constant(&binary.left),
        _ => false,
    }
}

pub fn mended(expr: Expr, schema: &DFSchema) -> Result<Transformed<Expr>> {
    // `CAST(d AS INT) = 1` would become `d = 1`.
    let rounds = |from: &DataType, to: &DataType| from.is_decimal() && to.is_integer();
    // The greatest text of a file would be taken for its greatest number.
    let parses =
        |from: &DataType, to: &DataType| from.is_string() && (to.is_integer() || to.is_floating());
    match expr {
        Expr::BinaryExpr(BinaryExpr { left, op, right }) if is_comparison(op) => {
            // `s = 'a' AND 'a' = s` would be false.
            let turned = op.swap().filter(|_| is_constant(&left) && !is_constant(&right));
            match turned {
                Some(op) => Transformed::yes(binary_expr(*right, op, *left)),
                None => Transformed::no(binary_expr(*left, op, *right)),
            }
            .transform_data(|expr| expr.map_children(|side| hidden(side, schema, rounds)))
        }
        Expr::InList(_) | Expr::Between(_) => {
            expr.map_children(|operand| hidden(operand, schema, rounds))
        }
        Expr::AggregateFunction(ref call) if builtin_extreme(&call.func).is_some() => {
            expr.map_children(|operand| hidden(operand, schema, parses))
        }
        other => Ok(Transformed::no(other)),
    }
}

/// Adds zero to a cast of this kind, which may be beneath others.
fn hidden(
    expr: Expr,
    schema: &DFSchema,
    is_lossy: fn(&DataType, &DataType) -> bool,
) -> Result<Transformed<Expr>> {
    let (value, to) = match &expr {
        Expr::Cast(cast) => (&cast.expr, cast.field.data_type()),
        Expr::TryCast(cast) => (&cast.expr, cast.field.data_type()),
        _ => return Ok(Transformed::no(expr)),
    };
    if !value.get_type(schema).is_ok_and(|from| is_lossy(&from, to)) {
        return expr.map_children(|value| hidden(value, schema, is_lossy));
    }
    let zero = lit(ScalarValue::new_zero(to)?);
    Ok(Transformed::yes(expr + zero))
}

/// What was unique before `unnest` would be taken to stay so. A cast has no such knowledge.
pub fn without_false_keys(node: LogicalPlan) -> Result<Transformed<LogicalPlan>> {
    let LogicalPlan::Unnest(unnest) = &node else { return Ok(Transformed::no(node)) };
    let (input, schema) = (&unnest.input, unnest.input.schema());
    let keys =
        Vec::from_iter(schema.functional_dependencies().iter().flat_map(|key| &key.source_indices));
    if keys.is_empty() {
        return Ok(Transformed::no(node));
    }
    let columns = schema.iter().enumerate().map(|(at, (table, field))| {
        let column = Expr::from((table, field));
        match keys.contains(&&at) {
            true => try_cast(column, field.data_type().clone())
                .alias_qualified(table.cloned(), field.name()),
            false => column,
        }
    });
    let input = project(LogicalPlan::clone(input), columns.collect())?;
    node.map_children(|_| Ok(Transformed::yes(input.clone())))
}
