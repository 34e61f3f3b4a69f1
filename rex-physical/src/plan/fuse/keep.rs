//! Fusing the top of a step with its merge.

use std::sync::Arc;

use datafusion::arrow::datatypes::{DataType, Schema};
use datafusion::common::Result;
use datafusion::functions::core::greatest::GreatestFunc;
use datafusion::functions::core::least::LeastFunc;
use datafusion::logical_expr::Operator;
use datafusion::physical_expr::ScalarFunctionExpr;
use datafusion::physical_expr::expressions::{BinaryExpr, lit};
use rex_core::{Extreme, Merge, Rules};

use super::Joined;
use crate::exprs::{Expr, as_column, column, columns_read, substitute};
use crate::plan::{AggregateSpec, Combine, DeltaExec, Function, KeepSpec, Kernel, Operation, Plan};
use crate::state::codec::is_word;

pub fn step_with_merge(step: Plan, rules: &Rules) -> Result<Plan> {
    let schema = step.schema();
    let identity = || (0..schema.fields().len()).map(|at| column(&schema, at)).collect();
    let (exprs, input) = match DeltaExec::of(&step).map(|exec| (&exec.operation, &exec.inputs)) {
        Some((Operation::Project(exprs), inputs)) => (exprs.clone(), &inputs[0]),
        _ => (identity(), &step),
    };
    let Some(exec) = DeltaExec::of(input) else { return Ok(step) };
    let projected = |input: &Plan, exprs| {
        step_with_merge(DeltaExec::project(Arc::clone(input), exprs, &schema)?, rules)
    };
    match &exec.operation {
        Operation::Union => {
            let branches = exec.inputs.iter().map(|branch| projected(branch, exprs.clone()));
            Ok(DeltaExec::union(branches.collect::<Result<_>>()?, &schema))
        }
        Operation::Aggregate(spec) => {
            match ungrouped(spec, &exprs, rules, &exec.inputs[0].schema()) {
                Some(columns) => projected(&exec.inputs[0], substitute(&exprs, &columns)?),
                None => Ok(step),
            }
        }
        _ => {
            let Some(joined) = Joined::beneath(&step)? else { return Ok(step) };
            let Some(spec) = recognise(&joined, rules) else { return Ok(step) };
            let consumer = Operation::Project(joined.outputs.clone());
            Ok(joined.fuse(consumer, Kernel::Keep(spec), &schema))
        }
    }
}

/// The columns that can stand for a group-by's own, if the merge does its work anyway: a `DISTINCT`,
/// or a `min` under `KEEP MIN` of that very column.
fn ungrouped(
    spec: &AggregateSpec,
    outputs: &[Expr],
    rules: &Rules,
    input: &Schema,
) -> Option<Vec<Expr>> {
    let groups = spec.keys.len();
    match (spec.calls.as_slice(), rules.merge) {
        _ if groups == 0 || rules.needs_all_candidates() => None,
        ([], _) => Some(spec.keys.clone()),
        ([call], Merge::Keep(extreme, kept))
            if call.function == Function::Best(extreme) && call.filter.is_none() =>
        {
            let others = outputs.iter().enumerate().filter(|(at, _)| *at != kept).map(|(_, e)| e);
            let is_same = as_column(&outputs[kept]) == Some(groups)
                && !columns_read(others).contains(&groups)
                && call.arguments[0].data_type(input).is_ok_and(|ranked| is_word(&ranked));
            is_same.then(|| spec.keys.iter().chain(&call.arguments).cloned().collect())
        }
        _ => None,
    }
}

fn recognise(joined: &Joined, rules: &Rules) -> Option<KeepSpec> {
    if rules.needs_all_candidates() || joined.join.left_keys.is_empty() {
        return None;
    }
    let outputs = &joined.outputs;
    let (extreme, kept) = match rules.merge {
        Merge::Keep(extreme, kept) => (extreme, Some(kept)),
        // A set only needs each key once, as if all its values tied.
        Merge::Replace => (Extreme::Min, None),
    };
    let (value, weight) = match kept {
        Some(kept) => split(joined, &outputs[kept])?,
        None => (lit(true), None),
    };
    let is_carried = |at: &usize| !rules.key.contains(at) && Some(*at) != kept;
    let carried = (0..outputs.len()).filter(is_carried);
    Some(KeepSpec {
        key: rules.key.clone(),
        target: joined.all_over_right(rules.key.iter().map(|&at| &outputs[at]))?,
        carried: carried
            .map(|at| Some((at, joined.over_left(&outputs[at])?)))
            .collect::<Option<_>>()?,
        extreme,
        kept,
        value,
        weight,
    })
}

/// Splits the kept value into a part of the left row and, if it needs one, a weight.
fn split(joined: &Joined, expr: &Expr) -> Option<(Expr, Option<(Combine, Expr)>)> {
    let data_type = joined.type_of(expr)?;
    if let Some(value) = joined.over_left(expr) {
        return Some((value, None));
    }
    let combine = match expr.downcast_ref::<BinaryExpr>().map(BinaryExpr::op) {
        Some(Operator::Plus) => Combine::Add,
        Some(Operator::Multiply) => Combine::Multiply,
        _ if ScalarFunctionExpr::try_downcast_func::<LeastFunc>(expr.as_ref()).is_some() => {
            Combine::Least
        }
        _ if ScalarFunctionExpr::try_downcast_func::<GreatestFunc>(expr.as_ref()).is_some() => {
            Combine::Greatest
        }
        _ => return None,
    };
    let [first, second] = expr.children()[..] else { return None };
    let is_uniform =
        [first, second].iter().all(|part| joined.type_of(part).as_ref() == Some(&data_type));
    if !is_uniform || !matches!(data_type, DataType::Int64 | DataType::Float64) {
        return None;
    }
    [(first, second), (second, first)].into_iter().find_map(|(value, weight)| {
        Some((joined.over_left(value)?, Some((combine, joined.over_right(weight)?))))
    })
}
