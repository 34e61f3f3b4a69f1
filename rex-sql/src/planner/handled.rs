//! From a handler's logical node to its operator.

use datafusion::common::Result;
use datafusion::execution::SessionState;
use datafusion::physical_expr::aggregate::LoweredAggregateBuilder;
use rex_core::Settings;
use rex_physical::handlers::{
    self, ApplySpec, Cache, GroupBySpec, HandlerSpec, JoinHandlerSpec, SettleSpec,
};

use crate::logical::{Handled, Measure, Work};

pub fn spec(state: &SessionState, node: &Handled) -> Result<HandlerSpec> {
    let input = node.inputs[0].schema();
    let settings = Settings::of(state.config_options());
    let measure = |measure| match measure {
        Measure::Handler(call, first) => Ok(handlers::Measure::Handler(call, first)),
        Measure::Builtin(function) => {
            let (props, context) = (state.execution_props(), Default::default());
            LoweredAggregateBuilder::new(&function, input, input.as_arrow(), props, &context)
                .build()
                .map(handlers::Measure::Builtin)
        }
    };
    Ok(match node.work.clone() {
        Work::Apply { call, arguments, mark } => HandlerSpec::Apply(ApplySpec {
            cache: settings.caches(&call.signature).then(Cache::default),
            call,
            arguments: arguments.iter().map(|name| node.position(name)).collect::<Result<_>>()?,
            carried: node.work.carried(input),
            mark: mark.map(|name| node.position(&name)).transpose()?,
        }),
        Work::GroupBy { keys, measures, has_mark, expires, is_partial } => {
            let measures = measures.into_iter().map(measure).collect::<Result<_>>()?;
            HandlerSpec::GroupBy(GroupBySpec { keys, measures, has_mark, expires, is_partial })
        }
        Work::Join { call, keys, sides, shown, expires } => {
            HandlerSpec::Join(JoinHandlerSpec { call, keys, shown, sides, expires })
        }
        Work::Settle { mark, forgets } => {
            HandlerSpec::Settle(SettleSpec { mark: node.position(&mark)?, forgets })
        }
    })
}
