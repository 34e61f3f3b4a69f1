//! Integer arithmetic that fails on overflow, where DataFusion's wraps.

use std::sync::Arc;

use datafusion::arrow::compute::kernels::numeric;
use datafusion::arrow::datatypes::{DataType, Schema};
use datafusion::common::tree_node::{Transformed, TransformedResult, TreeNode};
use datafusion::common::{Result, exec_datafusion_err};
use datafusion::logical_expr::{
    ColumnarValue, Operator, ScalarFunctionArgs, ScalarUDFImpl, Signature, Volatility,
};
use datafusion::physical_expr::ScalarFunctionExpr;
use datafusion::physical_expr::expressions::BinaryExpr;
use datafusion::physical_expr_common::datum::apply;

use crate::exprs::Expr;

/// `+`, `-` or `*` of two integers of one type.
#[derive(Debug, PartialEq, Eq, Hash)]
pub struct CheckedArithmetic {
    pub operator: Operator,
    signature: Signature,
}

impl CheckedArithmetic {
    /// `None` for an operator that cannot wrap.
    pub fn new(operator: Operator) -> Option<Self> {
        matches!(operator, Operator::Plus | Operator::Minus | Operator::Multiply)
            .then(|| Self { operator, signature: Signature::any(2, Volatility::Immutable) })
    }
}

impl ScalarUDFImpl for CheckedArithmetic {
    fn name(&self) -> &str {
        match self.operator {
            Operator::Plus => "checked_add",
            Operator::Minus => "checked_subtract",
            _ => "checked_multiply",
        }
    }

    fn signature(&self) -> &Signature {
        &self.signature
    }

    fn return_type(&self, arguments: &[DataType]) -> Result<DataType> {
        Ok(arguments[0].clone())
    }

    fn invoke_with_args(&self, call: ScalarFunctionArgs) -> Result<ColumnarValue> {
        let kernel = match self.operator {
            Operator::Plus => numeric::add,
            Operator::Minus => numeric::sub,
            _ => numeric::mul,
        };
        apply(&call.args[0], &call.args[1], kernel)
    }
}

/// Turns checked calls into operators, which are quicker and which the kernels recognise.
pub fn as_operators(expr: Expr) -> Result<Expr> {
    expr.transform_up(|expr| {
        let lowered = expr.downcast_ref::<ScalarFunctionExpr>().and_then(|call| {
            let operator = call.fun().inner().downcast_ref::<CheckedArithmetic>()?.operator;
            let (left, right) = (Arc::clone(&call.args()[0]), Arc::clone(&call.args()[1]));
            Some(Arc::new(BinaryExpr::new(left, operator, right).with_fail_on_overflow(true)) as _)
        });
        Ok(lowered.map_or(Transformed::no(expr), Transformed::yes))
    })
    .data()
}

/// Undoes [`as_operators`], since an operator forgets on its way to a worker that it is checked.
pub fn as_calls(expr: Expr, input: &Schema) -> Result<Expr> {
    expr.transform_up(|expr| {
        let checked = expr
            .downcast_ref::<BinaryExpr>()
            .filter(|b| **b == (*b).clone().with_fail_on_overflow(true));
        let Some((binary, function)) =
            checked.and_then(|b| Some((b, CheckedArithmetic::new(*b.op())?)))
        else {
            return Ok(Transformed::no(expr));
        };
        let arguments = vec![Arc::clone(binary.left()), Arc::clone(binary.right())];
        let call = ScalarFunctionExpr::try_new(
            Arc::new(function.into()),
            arguments,
            input,
            Arc::default(),
        )?;
        Ok(Transformed::yes(Arc::new(call) as _))
    })
    .data()
}

/// Brings a sum of integers, taken as a wide decimal, back to its own type. Only the total must
/// fit, so the outcome does not depend on the order of the rows.
#[derive(Debug, PartialEq, Eq, Hash)]
pub struct NarrowSum {
    to: DataType,
    signature: Signature,
}

impl NarrowSum {
    pub fn new(to: DataType) -> Self {
        Self { to, signature: Signature::any(1, Volatility::Immutable) }
    }
}

impl ScalarUDFImpl for NarrowSum {
    fn name(&self) -> &str {
        "checked_sum"
    }

    fn signature(&self) -> &Signature {
        &self.signature
    }

    fn return_type(&self, _: &[DataType]) -> Result<DataType> {
        Ok(self.to.clone())
    }

    fn invoke_with_args(&self, call: ScalarFunctionArgs) -> Result<ColumnarValue> {
        // A worker knows the function by its name alone, but each call carries its type.
        let to = call.return_field.data_type();
        call.args[0].cast_to(to, None).map_err(|_| {
            exec_datafusion_err!(
                "Arithmetic overflow: a sum does not fit {to}; cast its argument to DOUBLE or DECIMAL(38)"
            )
        })
    }
}
