//! The functions of a plan, which reach a worker as their names.

use std::sync::Arc;

use datafusion::arrow::datatypes::DataType;
use datafusion::common::Result;
use datafusion::execution::runtime_env::RuntimeEnv;
use datafusion::execution::{FunctionRegistry, SessionState, SessionStateBuilder};
use datafusion::logical_expr::{LogicalPlan, Operator, ScalarUDF};
use datafusion::prelude::SessionConfig;
use datafusion::sql::sqlparser::ast::Ident;
use datafusion::sql::sqlparser::tokenizer::Span;
use rex_core::Extreme;
use rex_core::handlers::{Handler, Kind};
use rex_physical::functions::{
    CheckedArithmetic, ExtremeAggregate, NarrowSum, NotNull, RaiseError,
};
use rex_physical::shard::routing_functions;

use crate::bind::{HandlerFunction, Registry};
use crate::logical::walk::{as_call, for_each_node, for_each_own_expr};
use crate::logical::{Fixpoint, Handled, Measure, Work, as_node};

pub fn handlers_called(plan: &LogicalPlan) -> Vec<Handler> {
    let mut found = Vec::new();
    let mut add = |handler: &Handler| {
        if !found.contains(handler) {
            found.push(handler.clone());
        }
    };
    for_each_node(plan, &mut |node| {
        for_each_own_expr(node, &mut |expr| {
            as_call::<HandlerFunction>(expr).into_iter().for_each(|call| add(&call.handler));
        });
        if let Some(fixpoint) = as_node::<Fixpoint>(node) {
            let members = fixpoint.definition.members.iter();
            members.flat_map(|member| &member.using).for_each(|using| add(&using.handler));
        }
        match as_node::<Handled>(node).map(|handled| &handled.work) {
            Some(Work::Apply { call, .. } | Work::Join { call, .. }) => add(&call.handler),
            Some(Work::GroupBy { measures, .. }) => measures.iter().for_each(|measure| {
                if let Measure::Handler(call, _) = measure {
                    add(&call.handler);
                }
            }),
            Some(Work::Settle { .. }) | None => {}
        }
    });
    found
}

/// The handler that the session of `config` has under exactly this name.
pub fn find_handler(config: &SessionConfig, name: &str) -> Option<Handler> {
    config.get_extension::<Registry>()?.find(&Ident::with_quote('"', name)).cloned()
}

/// It knows every function that the planner can put into a query that calls `handlers`.
pub fn worker_state(
    mut config: SessionConfig,
    runtime: Arc<RuntimeEnv>,
    handlers: &[Handler],
) -> Result<SessionState> {
    rex_physical::memory::fit_sorts(config.options_mut(), &*runtime.memory_pool);
    let builder = SessionStateBuilder::new().with_config(config).with_runtime_env(runtime);
    let mut state = builder.with_default_features().build();
    let operators = [Operator::Plus, Operator::Minus, Operator::Multiply];
    let mut scalars: Vec<ScalarUDF> = routing_functions().into();
    scalars.extend(operators.into_iter().filter_map(CheckedArithmetic::new).map(Into::into));
    // Each call brings its own result type.
    scalars.push(NarrowSum::new(DataType::Int64).into());
    scalars.extend([NotNull::default().into(), RaiseError::default().into()]);
    for handler in handlers.iter().filter(|handler| matches!(handler.kind(), Kind::Scalar(_))) {
        scalars.push(HandlerFunction::new(handler, Span::empty(), false).into());
    }
    for function in scalars {
        state.register_udf(Arc::new(function))?;
    }
    for extreme in [Extreme::Min, Extreme::Max] {
        state.register_udaf(Arc::new(ExtremeAggregate::argument(extreme).into()))?;
        state.register_udaf(Arc::new(ExtremeAggregate::value(extreme).into()))?;
    }
    Ok(state)
}
