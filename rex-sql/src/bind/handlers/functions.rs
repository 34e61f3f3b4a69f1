//! The functions that DataFusion's SQL planner sees where a query calls a handler.

use std::sync::Arc;

use datafusion::arrow::datatypes::{DataType, FieldRef};
use datafusion::common::tree_node::Transformed;
use datafusion::common::{DFSchema, Result, internal_err};
use datafusion::execution::{FunctionRegistry, SessionState};
use datafusion::logical_expr::function::AccumulatorArgs;
use datafusion::logical_expr::{
    Accumulator, AggregateUDFImpl, ColumnarValue, Expr, ExprSchemable, LogicalPlan,
    ScalarFunctionArgs, ScalarUDF, ScalarUDFImpl, Signature, Volatility,
};
use datafusion::sql::sqlparser::tokenizer::Span;
use rex_core::Settings;
use rex_core::handlers::{Handler, Kind};
use rex_physical::handlers::{Cache, Call};

use super::types::{check, fits, resolve};
use crate::logical::walk::{as_call, for_each_expr, rewrite_exprs};

/// A scalar function runs as this. Any other handler has it as a stand-in, which gives a struct of
/// the handler's outputs and never runs.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct HandlerFunction {
    pub handler: Handler,
    /// Where the statement first calls it.
    pub span: Span,
    shows_op: bool,
    name: String,
    signature: Signature,
    cache: Cache,
}

impl HandlerFunction {
    pub fn new(handler: &Handler, span: Span, shows_op: bool) -> Self {
        let volatility = match handler.signature().is_deterministic() {
            true => Volatility::Immutable,
            false => Volatility::Volatile,
        };
        let signature = match handler.signature().arguments().is_empty() {
            true => Signature::nullary(volatility),
            false => Signature::user_defined(volatility),
        };
        let name = format!("{}{}", handler.name(), if shows_op { "#op" } else { "" });
        Self { handler: handler.clone(), span, shows_op, name, signature, cache: Cache::default() }
    }

    pub fn sql_name(&self) -> &str {
        &self.name
    }

    /// Makes its name mean it in the statement that `state` plans.
    pub fn register(self, state: &mut SessionState) -> Result<()> {
        state.deregister_udf(&self.name)?;
        state.deregister_higher_order_function(&self.name)?;
        match self.handler.kind() {
            Kind::Aggregate(_) | Kind::Join(_) => {
                state.register_udaf(Arc::new(self.into())).map(drop)
            }
            _ => state.register_udf(Arc::new(self.into())).map(drop),
        }
    }

    /// A view or prepared statement would otherwise keep its functions' results for good.
    pub fn with_fresh_caches(plan: LogicalPlan) -> Result<LogicalPlan> {
        let mut fresh = Vec::<Arc<ScalarUDF>>::new();
        let is_like = |own: &Self, other: &ScalarUDF| other.inner().downcast_ref() == Some(own);
        for_each_expr(&plan, &mut |expr| {
            if let Some(own) = as_call::<Self>(expr)
                && !fresh.iter().any(|other| is_like(own, other))
            {
                fresh.push(Arc::new(Self { cache: Cache::default(), ..own.clone() }.into()));
            }
        });
        if fresh.is_empty() {
            return Ok(plan);
        }
        rewrite_exprs(plan, &|mut expr, _| {
            let renewed =
                as_call(&expr).and_then(|own| fresh.iter().find(|other| is_like(own, other)));
            match (renewed, &mut expr) {
                (Some(renewed), Expr::ScalarFunction(call)) => call.func = Arc::clone(renewed),
                _ => return Ok(Transformed::no(expr)),
            }
            Ok(Transformed::yes(expr))
        })
    }

    /// The stand-in that `expr` calls, and its arguments.
    pub fn stand_in(expr: &Expr) -> Option<(&Self, &[Expr])> {
        let (function, arguments): (&Self, _) = match expr {
            Expr::ScalarFunction(call) => (as_call(expr)?, &call.args),
            Expr::AggregateFunction(call) => (call.func.inner().downcast_ref()?, &call.params.args),
            _ => return None,
        };
        (!matches!(function.handler.kind(), Kind::Scalar(_))).then_some((function, arguments))
    }

    /// Its call on columns of these types: the arguments, and then any of a bucket.
    pub fn call_on(&self, given: &[DataType]) -> Result<Call> {
        let declared = self.handler.signature();
        let count = declared.arguments().len().min(given.len());
        let mut signature = resolve(declared, &given[..count]);
        // The outputs were typed by the arguments alone.
        if signature == *declared {
            signature = resolve(declared, given);
        }
        if let Some(typed) = self.handler.typed(given) {
            signature = typed?;
        }
        check(&self.handler, self.span, signature.arguments(), &given[..count])?;
        check(&self.handler, self.span, signature.bucket(), &given[count..])?;
        Ok(Call { handler: self.handler.clone(), signature, shows_op: self.shows_op })
    }

    /// Its call on `arguments`, and those in the types that it declares.
    pub fn bind(&self, arguments: &[Expr], input: &DFSchema) -> Result<(Call, Vec<Expr>)> {
        let call = self.call_on(&types_of(arguments, input)?)?;
        let cast =
            |(expr, field): (&Expr, &FieldRef)| expr.clone().cast_to(field.data_type(), input);
        let arguments = arguments.iter().zip(call.signature.arguments()).map(cast);
        arguments.collect::<Result<_>>().map(|arguments| (call.clone(), arguments))
    }

    fn output_type(&self, given: &[DataType]) -> Result<DataType> {
        let call = self.call_on(given)?;
        Ok(match self.handler.kind() {
            Kind::Scalar(_) => call.signature.outputs()[0].data_type().clone(),
            _ => call.data_type(),
        })
    }

    /// An argument that does not fit is left for `output_type`, whose message DataFusion keeps.
    fn coerced(&self, given: &[DataType]) -> Vec<DataType> {
        let typed = self.handler.typed(given).and_then(Result::ok);
        let signature = typed.unwrap_or_else(|| resolve(self.handler.signature(), given));
        let wanted = signature.arguments().iter().map(|field| field.data_type());
        let pairs = given.iter().zip(wanted);
        pairs
            .map(|(given, wanted)| if fits(given, wanted) { wanted } else { given }.clone())
            .collect()
    }
}

pub fn types_of(exprs: &[Expr], input: &DFSchema) -> Result<Vec<DataType>> {
    exprs.iter().map(|expr| expr.get_type(input)).collect()
}

impl ScalarUDFImpl for HandlerFunction {
    fn name(&self) -> &str {
        &self.name
    }

    fn signature(&self) -> &Signature {
        &self.signature
    }

    fn coerce_types(&self, given: &[DataType]) -> Result<Vec<DataType>> {
        Ok(self.coerced(given))
    }

    fn return_type(&self, given: &[DataType]) -> Result<DataType> {
        self.output_type(given)
    }

    fn invoke_with_args(&self, call: ScalarFunctionArgs) -> Result<ColumnarValue> {
        let given: Vec<_> = call.args.iter().map(ColumnarValue::data_type).collect();
        let is_cached = Settings::of(&call.config_options).caches(self.handler.signature());
        self.call_on(&given)?.scalar(call.args, call.number_rows, is_cached.then_some(&self.cache))
    }
}

impl AggregateUDFImpl for HandlerFunction {
    fn name(&self) -> &str {
        &self.name
    }

    fn signature(&self) -> &Signature {
        &self.signature
    }

    fn coerce_types(&self, given: &[DataType]) -> Result<Vec<DataType>> {
        Ok(self.coerced(given))
    }

    fn return_type(&self, given: &[DataType]) -> Result<DataType> {
        self.output_type(given)
    }

    fn accumulator(&self, _: AccumulatorArgs) -> Result<Box<dyn Accumulator>> {
        internal_err!("{} has not been given an operator", self.name)
    }
}
