//! A join under sums, with its edges in the shards of their targets.
//!
//! Partial sums cross the network for every target that a change reaches, and one hub reaches most.
//! Here each changed row goes to all shards instead, so traffic follows |Δ|, and a sum is made whole
//! in one place. That pays only while the shards are few.

use std::sync::Arc;

use datafusion::arrow::datatypes::{DataType, Field, Schema};
use datafusion::common::Result;
use datafusion::logical_expr::Operator;
use datafusion::physical_expr::expressions::{BinaryExpr, CastExpr, Literal};
use datafusion::physical_plan::ExecutionPlan;

use super::Route;
use super::distribute::{Distributor, Placed, leading_columns};
use super::plan::Carried;
use super::spread::Spread;
use crate::batches::nullable_schema;
use crate::exprs::{Expr, as_column, as_columns, column, expr_types, renumber};
use crate::operators::Wants;
use crate::plan::{AggregateCall, AggregateSpec, DeltaExec, JoinSpec, Operation, Plan, SumSpec};

const MAX_SHARDS: usize = 8;

impl Distributor<'_> {
    fn suits_by_target(&self, exec: &DeltaExec, join: &JoinSpec, sum: &SumSpec) -> bool {
        let (left, edges) = (&exec.inputs[0], exec.inputs[1].children()[0]);
        // Any other key might fail, for a row that the join would have dropped.
        let Some(targets) = as_columns(&sum.target) else { return false };
        let is_source = |key: &Expr| as_column(key).is_some_and(|at| targets.contains(&at));
        self.layout.shards <= MAX_SHARDS
            && !self.saves_operators
            && !join.right_keys.iter().any(is_source)
            && !(self.layout.is_partitioned_by)(edges, &join.right_keys)
            && sum.measures.iter().all(|measure| is_safe_number(&measure.value, &left.schema()))
            && is_row_by_row(left)
    }

    /// Gives nothing if partial sums are the better way.
    pub(super) fn by_target(
        &self,
        exec: &DeltaExec,
        join: &JoinSpec,
        sum: &SumSpec,
    ) -> Result<Option<Placed>> {
        let suits = |_: &Vec<usize>| self.suits_by_target(exec, join, sum);
        let Some(left_keys) = as_columns(&join.left_keys).filter(suits) else { return Ok(None) };
        let left = self.place(&exec.inputs[0], Wants::Everything)?;
        if !left.unique.as_ref().is_some_and(|key| key.iter().all(|at| left_keys.contains(at))) {
            return Ok(None);
        }
        let terms = terms(left, join, sum)?;
        let terms = self.send(terms, Route::Broadcast, Carried::Replacements).plan;
        let edges = self.place(&exec.inputs[1], Wants::Everything)?;
        let edges = self.moved(edges, Route::hash(sum.target.clone())).plan;

        let (left, keys) = (terms.schema(), join.left_keys.len());
        let joined = nullable_schema(left.fields().iter().chain(edges.schema().fields()));
        let of_edge = |expr: &Expr| renumber(expr, |at| at + left.fields().len());
        let calls = sum.measures.iter().enumerate().map(|(at, measure)| {
            let mut term = column(&joined, keys + at);
            if let Some(weight) = sum.weight.as_ref().filter(|_| measure.weighted) {
                term = Arc::new(BinaryExpr::new(term, Operator::Multiply, of_edge(weight)?));
            }
            Ok(AggregateCall { function: measure.function, arguments: vec![term], filter: None })
        });
        let spec = AggregateSpec {
            keys: sum.target.iter().map(of_edge).collect::<Result<_>>()?,
            calls: calls.collect::<Result<_>>()?,
        };
        let join = JoinSpec { left_keys: leading_columns(&left, keys), ..join.clone() };
        let plan = DeltaExec::join(terms, edges, join, &joined)?;
        let groups = Vec::from_iter(0..sum.target.len());
        Ok(Some(Placed {
            plan: DeltaExec::aggregate(plan, spec, &exec.schema())?,
            spread: Spread::by_columns(&groups),
            unique: Some(groups),
        }))
    }
}

/// Only the join keys, and each measure's value.
fn terms(left: Placed, join: &JoinSpec, sum: &SumSpec) -> Result<Placed> {
    let values = sum.measures.iter().map(|measure| &measure.value);
    let exprs: Vec<_> = join.left_keys.iter().chain(values).cloned().collect();
    let input = left.plan.schema();
    let fields = expr_types(&exprs, &input)?.into_iter().enumerate().map(|(at, data_type)| {
        let name = as_column(&exprs[at]).map(|from| input.field(from).name().clone());
        Field::new(name.unwrap_or_else(|| format!("term{at}")), data_type, true)
    });
    let schema = Schema::new(fields.collect::<Vec<_>>());
    let sources: Vec<_> = exprs.iter().map(as_column).collect();
    Ok(left.through(DeltaExec::project(Arc::clone(&left.plan), exprs, &schema)?, &sources))
}

/// Whether `expr` gives a number, and cannot fail.
fn is_safe_number(expr: &Expr, schema: &Schema) -> bool {
    let Ok(data_type) = expr.data_type(schema) else { return false };
    let is_arithmetic = expr.downcast_ref::<BinaryExpr>().is_some_and(|binary| {
        use Operator::*;
        matches!(binary.op(), Plus | Minus | Multiply | Divide)
    });
    match expr.is::<CastExpr>() || is_arithmetic {
        true => {
            data_type == DataType::Float64
                && expr.children().into_iter().all(|input| is_safe_number(input, schema))
        }
        false => {
            (data_type.is_integer() || data_type.is_floating())
                && (as_column(expr).is_some() || expr.is::<Literal>())
        }
    }
}

/// Such operators have one shape in all shards, whereas a kernel may decline in some.
fn is_row_by_row(plan: &Plan) -> bool {
    DeltaExec::of(plan).is_some_and(|exec| match exec.operation {
        Operation::Scan { .. } => true,
        Operation::Project(_) | Operation::Filter(_) | Operation::IndexJoin { .. } => {
            is_row_by_row(&exec.inputs[0])
        }
        _ => false,
    })
}
