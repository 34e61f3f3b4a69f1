//! Gives `min` and `max` of floats an order that holds for NaN and the infinities.

use std::sync::Arc;

use datafusion::common::tree_node::Transformed;
use datafusion::common::{DFSchema, Result};
use datafusion::functions_aggregate::min_max::{Max, Min};
use datafusion::logical_expr::{AggregateUDF, Expr, ExprSchemable, LogicalPlan};
use datafusion::optimizer::{OptimizerConfig, OptimizerRule};
use rex_core::Extreme;
use rex_physical::functions::ExtremeAggregate;

use crate::logical::walk::rewrite_own_exprs;
use crate::logical::{Handled, as_node};

pub fn builtin_extreme(function: &AggregateUDF) -> Option<Extreme> {
    let inner = function.inner();
    inner.is::<Min>().then_some(Extreme::Min).or(inner.is::<Max>().then_some(Extreme::Max))
}

pub fn ordering_all_floats(mut expr: Expr, schema: &DFSchema) -> Transformed<Expr> {
    let is_float = |argument: &Expr| argument.get_type(schema).is_ok_and(|own| own.is_floating());
    if let Expr::AggregateFunction(call) = &mut expr
        && let Some(extreme) = builtin_extreme(&call.func)
        && call.params.args.first().is_some_and(is_float)
    {
        call.func = Arc::new(ExtremeAggregate::value(extreme).into());
        return Transformed::yes(expr);
    }
    Transformed::no(expr)
}

/// Outside a step only a group-by needs it. Other rules make those, so this one comes last.
#[derive(Debug)]
pub struct GroupedExtremes;

impl OptimizerRule for GroupedExtremes {
    fn name(&self) -> &str {
        "grouped_extremes"
    }

    fn rewrite(
        &self,
        plan: LogicalPlan,
        _: &dyn OptimizerConfig,
    ) -> Result<Transformed<LogicalPlan>> {
        plan.transform_up_with_subqueries(|node| {
            let has_groups = match &node {
                LogicalPlan::Aggregate(group_by) => !group_by.group_expr.is_empty(),
                other => as_node::<Handled>(other).is_some(),
            };
            match has_groups {
                true => {
                    rewrite_own_exprs(node, |expr, schema| Ok(ordering_all_floats(expr, schema)))
                }
                false => Ok(Transformed::no(node)),
            }
        })
    }
}
