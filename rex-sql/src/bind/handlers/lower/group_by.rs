//! A `GROUP BY` that has aggregate handlers.

use datafusion::common::{Result, internal_err};
use datafusion::logical_expr::{Aggregate, Expr};

use super::Route;
use super::builtins::handler_call;
use super::rows::{Rows, Source, check_is_closed};
use crate::error::mistake;
use crate::logical::{Measure, Work, renamed};

pub fn lower(group_by: &Aggregate, input: Rows, route: Route) -> Result<Rows> {
    let mut calls = group_by.aggr_expr.iter().filter_map(handler_call);
    let annotating = calls.clone().find(|(function, _)| function.handler.signature().sets_op());
    let Some((first, _)) = annotating.or(calls.next()) else {
        return internal_err!("a GROUP BY has no handler");
    };
    let refuse = |problem: &str, help: &str| {
        Err(mistake(first.span, format!("{} {problem}", first.handler.name()), help))
    };
    if annotating.is_some() && group_by.aggr_expr.len() > 1 {
        let problem = "annotates its rows, so it must be the only aggregate of its SELECT";
        return refuse(problem, "compute the others in a SELECT of their own");
    }
    if group_by.group_expr.iter().any(|key| matches!(key, Expr::GroupingSet(_))) {
        return refuse(
            "cannot be used with grouping sets",
            "write a SELECT for each, with UNION ALL",
        );
    }

    let (mut columns, mut measures) = (renamed(group_by.group_expr.clone()), Vec::new());
    for expr in &group_by.aggr_expr {
        if let Some((function, arguments)) = handler_call(expr) {
            let (call, arguments) = function.bind(arguments, input.plan.schema())?;
            measures.push(Measure::Handler(call, columns.len()));
            columns.extend(renamed(arguments));
            continue;
        }
        let call = match expr.clone().unalias_nested().data {
            Expr::AggregateFunction(call) if call.params.order_by.is_empty() => call,
            _ => {
                return refuse(
                    "cannot share a SELECT with an ordered aggregate",
                    "compute them apart",
                );
            }
        };
        measures.push(Measure::builtin(call, &mut columns));
    }
    let input = input.select(columns)?;
    check_is_closed(first, &input.plan)?;

    let work = Work::GroupBy {
        keys: group_by.group_expr.len(),
        measures,
        has_mark: input.mark.is_some(),
        expires: route == Route::Direct && annotating.is_some(),
        is_partial: false,
    };
    let width = group_by.schema.fields().len();
    let grouped = Rows::handled(work, vec![input.plan], width, Source::Stateful)?;
    let columns = grouped.columns();
    grouped.select_as(columns, &group_by.schema)
}
