//! Which expressions may be evaluated on other rows, or at another time, than they were written for.

use datafusion::arrow::datatypes::DataType;
use datafusion::common::DFSchema;
use datafusion::common::tree_node::{TreeNode, TreeNodeRecursion};
use datafusion::functions::core::getfield::GetFieldFunc;
use datafusion::logical_expr::expr::ScalarFunction;
use datafusion::logical_expr::{BinaryExpr, Expr, ExprSchemable, Operator};

use crate::bind::HandlerFunction;
use crate::logical::walk::as_call;

fn any_part(expr: &Expr, test: impl Fn(&Expr) -> bool) -> bool {
    expr.exists(|part| Ok(test(part))).unwrap_or(true)
}

/// Whether its value depends on its row alone.
pub fn is_constant_per_row(expr: &Expr) -> bool {
    !any_part(expr, |part| {
        part.is_volatile_node()
            || matches!(
                part,
                Expr::ScalarSubquery(_)
                    | Expr::Exists(_)
                    | Expr::InSubquery(_)
                    | Expr::OuterReferenceColumn(..)
                    | Expr::GroupingSet(_)
            )
    })
}

/// Its calls of users' functions.
pub fn calls_of(expr: &Expr) -> Vec<(&HandlerFunction, &ScalarFunction)> {
    let mut calls = Vec::new();
    // The closure never fails, so neither does the walk.
    let _ = expr.apply(|part| {
        if let (Some(function), Expr::ScalarFunction(call)) = (as_call(part), part) {
            calls.push((function, call));
        }
        Ok(TreeNodeRecursion::Continue)
    });
    calls
}

/// Whether it is built in, and can fail on no row.
pub fn is_safe(expr: &Expr, input: &DFSchema) -> bool {
    let type_of = |expr: &Expr| expr.get_type(input).unwrap_or(DataType::Null);
    !any_part(expr, |part| !match part {
        Expr::Column(_)
        | Expr::Literal(..)
        | Expr::Alias(_)
        | Expr::Not(_)
        | Expr::IsNull(_)
        | Expr::IsNotNull(_)
        | Expr::IsTrue(_)
        | Expr::IsFalse(_)
        | Expr::IsNotTrue(_)
        | Expr::IsNotFalse(_)
        | Expr::Between(_)
        | Expr::InList(_)
        | Expr::Case(_)
        | Expr::TryCast(_) => true,
        Expr::Like(like) => like.pattern.as_literal().is_some(),
        Expr::Negative(value) => type_of(value).is_floating(),
        Expr::Cast(cast) => {
            let (from, to) = (type_of(&cast.expr), cast.field.data_type());
            is_widening(&from, to) || from.is_numeric() && to.is_floating()
        }
        Expr::BinaryExpr(binary) => is_safe_operation(binary, &type_of(&binary.left)),
        other => as_call::<GetFieldFunc>(other).is_some(),
    })
}

/// Whether it takes little memory on any row, also on one that a filter was to keep from `repeat`.
pub fn is_small(expr: &Expr, input: &DFSchema) -> bool {
    const NOT_GROWING: [&str; 9] =
        ["btrim", "coalesce", "concat", "get_field", "left", "lower", "right", "substr", "upper"];
    let is_fixed = |own: DataType| own.is_primitive() || own == DataType::Boolean;
    !any_part(expr, |part| match part {
        Expr::ScalarFunction(call) => {
            !NOT_GROWING.contains(&call.name()) && !part.get_type(input).is_ok_and(is_fixed)
        }
        _ => false,
    })
}

fn is_safe_operation(BinaryExpr { op, right, .. }: &BinaryExpr, operands: &DataType) -> bool {
    use Operator::*;
    let divisor = || i64::try_from(right.as_literal()?.cast_to(&DataType::Int64).ok()?).ok();
    match op {
        Eq | NotEq | Lt | LtEq | Gt | GtEq | IsDistinctFrom | IsNotDistinctFrom | And | Or => true,
        BitwiseAnd | BitwiseOr | BitwiseXor => true,
        // Where integers must not wrap, a function has taken the operator's place.
        Plus | Minus | Multiply => operands.is_integer() || operands.is_floating(),
        Divide | Modulo => {
            operands.is_floating() || operands.is_integer() && divisor().is_some_and(|by| by > 0)
        }
        _ => false,
    }
}

/// Whether every value fits, and stays apart from the others.
fn is_widening(from: &DataType, to: &DataType) -> bool {
    let keeps_sign =
        to.is_signed_integer() || to.is_unsigned_integer() && from.is_unsigned_integer();
    from.is_string() && to.is_string()
        || from.is_integer() && keeps_sign && from.primitive_width() < to.primitive_width()
        || from.is_integer() && matches!(to, DataType::Decimal128(20.., 0))
}

/// The column that a key is, perhaps widened.
pub fn key_column(key: &Expr, input: &DFSchema) -> Option<usize> {
    match key {
        Expr::Column(column) => input.maybe_index_of_column(column),
        Expr::Alias(alias) => key_column(&alias.expr, input),
        Expr::Cast(cast)
            if is_widening(&cast.expr.get_type(input).ok()?, cast.field.data_type()) =>
        {
            key_column(&cast.expr, input)
        }
        _ => None,
    }
}
