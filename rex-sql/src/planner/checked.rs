//! Makes a step's arithmetic exact: integer overflow fails, and `min` and `max` order every float.
//!
//! The rewrite is logical so that it holds wherever the expression ends up: in a delta operator, in
//! a plan that DataFusion re-runs, or folded into a constant.

use std::sync::Arc;

use datafusion::arrow::datatypes::DataType;
use datafusion::common::tree_node::Transformed;
use datafusion::common::{DFSchema, Result, ScalarValue};
use datafusion::functions_aggregate::sum::Sum;
use datafusion::logical_expr::expr::WindowFunctionDefinition;
use datafusion::logical_expr::{
    Expr, ExprSchemable, LogicalPlan, Operator, Projection, ScalarUDF, cast, lit,
};
use rex_physical::functions::{CheckedArithmetic, NarrowSum};

use super::extremes::ordering_all_floats;
use crate::logical::walk::rewrite_own_exprs;

/// Holds the sum of more 64-bit integers than there can be rows.
const WIDE: DataType = DataType::Decimal128(38, 0);

pub fn rewrite(node: LogicalPlan) -> Result<Transformed<LogicalPlan>> {
    let (before, mut has_sums) = (Arc::clone(node.schema()), false);
    let node = rewrite_own_exprs(node, |expr, schema| {
        let summed = widen_sum(expr, schema);
        has_sums |= summed.transformed;
        summed.transform_data(|expr| checked(expr, schema))
    })?;
    if !has_sums {
        return Ok(node);
    }
    let node = node.data.recompute_schema()?;
    let narrowed = before.iter().zip(node.schema().iter()).map(|((table, old), new)| {
        let column = Expr::from(new);
        match old.data_type().is_integer() && *new.1.data_type() == WIDE {
            true => ScalarUDF::from(NarrowSum::new(old.data_type().clone()))
                .call(vec![column])
                .alias_qualified(table.cloned(), old.name()),
            false => column,
        }
    });
    Ok(Transformed::yes(LogicalPlan::Projection(Projection::try_new(
        narrowed.collect(),
        Arc::new(node),
    )?)))
}

fn widen_sum(mut expr: Expr, schema: &DFSchema) -> Transformed<Expr> {
    let (function, arguments) = match &mut expr {
        Expr::AggregateFunction(call) => (&call.func, &mut call.params.args),
        Expr::WindowFunction(call) => match &call.fun {
            WindowFunctionDefinition::AggregateUDF(function) => (function, &mut call.params.args),
            _ => return Transformed::no(expr),
        },
        _ => return Transformed::no(expr),
    };
    match arguments.as_mut_slice() {
        [term]
            if function.inner().is::<Sum>()
                && term.get_type(schema).is_ok_and(|t| t.is_integer()) =>
        {
            *term = cast(term.clone(), WIDE);
            Transformed::yes(expr)
        }
        _ => Transformed::no(expr),
    }
}

fn checked(expr: Expr, schema: &DFSchema) -> Result<Transformed<Expr>> {
    let type_of = |expr: &Expr| expr.get_type(schema).unwrap_or(DataType::Null);
    let (operator, left, right) = match &expr {
        Expr::BinaryExpr(binary) => (binary.op, (*binary.left).clone(), &*binary.right),
        Expr::Negative(value) if type_of(value).is_signed_integer() => {
            (Operator::Minus, lit(ScalarValue::new_zero(&type_of(value))?), &**value)
        }
        Expr::AggregateFunction(_) => return Ok(ordering_all_floats(expr, schema)),
        _ => return Ok(Transformed::no(expr)),
    };
    let is_integer = |_: &_| type_of(&left).is_integer() && type_of(&left) == type_of(right);
    Ok(match CheckedArithmetic::new(operator).filter(is_integer) {
        Some(function) => {
            Transformed::yes(ScalarUDF::from(function).call(vec![left, right.clone()]))
        }
        None => Transformed::no(expr),
    })
}
