//! Which logical nodes have a delta operator, and how each is built.

use std::sync::Arc;

use datafusion::arrow::datatypes::DataType;
use datafusion::common::{DFSchema, NullEquality, Result, internal_err};
use datafusion::execution::SessionState;
use datafusion::functions_aggregate::average::Avg;
use datafusion::functions_aggregate::bool_and_or::{BoolAnd, BoolOr};
use datafusion::functions_aggregate::count::Count;
use datafusion::functions_aggregate::sum::Sum;
use datafusion::logical_expr::expr::AggregateFunction;
use datafusion::logical_expr::{Expr, ExprSchemable, LogicalPlan};
use datafusion::physical_expr::{PhysicalExpr, create_physical_expr};
use rex_core::Extreme;
use rex_physical::functions::{ExtremeAggregate, as_operators};
use rex_physical::plan::{AggregateCall, AggregateSpec, DeltaExec, Function, JoinSpec, Plan};
use rex_physical::shard::JoinSizes;

use super::extremes::builtin_extreme;
use super::handled;
use crate::logical::walk::any_own_expr;
use crate::logical::{Handled, as_node};

pub fn exists_for(node: &LogicalPlan) -> bool {
    let is_beyond_one_row = |expr: &Expr| {
        matches!(
            expr,
            Expr::ScalarSubquery(_) | Expr::Exists(_) | Expr::InSubquery(_) | Expr::GroupingSet(_)
        )
    };
    !any_own_expr(node, is_beyond_one_row)
        && match node {
            LogicalPlan::Projection(_)
            | LogicalPlan::Filter(_)
            | LogicalPlan::SubqueryAlias(_)
            | LogicalPlan::Union(_) => true,
            // In NOT IN, one NULL on the right changes the answer for every row.
            LogicalPlan::Join(join) => !join.null_aware,
            LogicalPlan::Aggregate(group_by) => group_by
                .aggr_expr
                .iter()
                .all(|call| retractable(call, group_by.input.schema()).is_some()),
            _ => as_node::<Handled>(node).is_some(),
        }
}

fn retractable<'a>(expr: &'a Expr, input: &DFSchema) -> Option<(Function, &'a AggregateFunction)> {
    let call = match expr {
        Expr::Alias(alias) => return retractable(&alias.expr, input),
        Expr::AggregateFunction(call) => call,
        _ => return None,
    };
    let (inner, argument) = (call.func.inner(), call.params.args.first()?.get_type(input).ok()?);
    let is_summable =
        matches!(argument, DataType::Float64 | DataType::Int64 | DataType::Decimal128(..));
    let function = match (inner.downcast_ref::<ExtremeAggregate>(), builtin_extreme(&call.func)) {
        (Some(own), _) => own.function(),
        (_, Some(extreme)) if !argument.is_nested() => Function::Best(extreme),
        _ if call.params.distinct || call.params.args.len() > 1 => return None,
        _ if inner.is::<Count>() => Function::Count,
        _ if inner.is::<Sum>() && is_summable => Function::Sum,
        _ if inner.is::<Avg>() && argument == DataType::Float64 => Function::Avg,
        _ if inner.is::<BoolAnd>() => Function::Best(Extreme::Min),
        _ if inner.is::<BoolOr>() => Function::Best(Extreme::Max),
        _ => return None,
    };
    Some((function, call))
}

/// Builds the operator of a node for which one [exists](exists_for).
pub fn build(
    state: &SessionState,
    node: &LogicalPlan,
    mut inputs: Vec<Plan>,
    sizes: Option<JoinSizes>,
) -> Result<Plan> {
    let schema = node.schema().as_arrow();
    let one = |expr: &Expr, input: &DFSchema| -> Result<Arc<dyn PhysicalExpr>> {
        as_operators(create_physical_expr(
            expr,
            input,
            state.execution_props(),
            &Default::default(),
        )?)
    };
    let all = |exprs: &[Expr], input: &DFSchema| {
        exprs.iter().map(|e| one(e, input)).collect::<Result<Vec<_>>>()
    };
    if let Some(node) = as_node::<Handled>(node) {
        return Ok(DeltaExec::handled(handled::spec(state, node)?, inputs, schema));
    }
    match node {
        LogicalPlan::SubqueryAlias(_) => Ok(inputs.remove(0)),
        LogicalPlan::Union(_) => Ok(DeltaExec::union(inputs, schema)),
        LogicalPlan::Filter(filter) => {
            Ok(DeltaExec::filter(inputs.remove(0), one(&filter.predicate, filter.input.schema())?))
        }
        LogicalPlan::Projection(select) => {
            DeltaExec::project(inputs.remove(0), all(&select.expr, select.input.schema())?, schema)
        }
        LogicalPlan::Join(join) => {
            let (left, right) = (join.left.schema(), join.right.schema());
            let (left_keys, right_keys): (Vec<_>, Vec<_>) = join.on.iter().cloned().unzip();
            let spec = JoinSpec {
                join_type: join.join_type,
                left_keys: all(&left_keys, left)?,
                right_keys: all(&right_keys, right)?,
                nulls_equal: join.null_equality == NullEquality::NullEqualsNull,
                filter: join
                    .filter
                    .as_ref()
                    .map(|filter| one(filter, &left.join(right)?))
                    .transpose()?,
                sizes,
                reason: None,
            };
            DeltaExec::join(inputs.remove(0), inputs.remove(0), spec, schema)
        }
        LogicalPlan::Aggregate(group_by) => {
            let input = group_by.input.schema();
            let calls = group_by.aggr_expr.iter().filter_map(|call| retractable(call, input));
            let calls = calls.map(|(function, call)| {
                let filter =
                    call.params.filter.as_ref().map(|filter| one(filter, input)).transpose()?;
                Ok(AggregateCall { function, arguments: all(&call.params.args, input)?, filter })
            });
            let spec = AggregateSpec {
                keys: all(&group_by.group_expr, input)?,
                calls: calls.collect::<Result<_>>()?,
            };
            DeltaExec::aggregate(inputs.remove(0), spec, schema)
        }
        _ => internal_err!("there is no delta operator for {}", node.display()),
    }
}
