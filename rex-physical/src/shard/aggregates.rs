//! A group-by over shards: each aggregates its own rows, and only those partial results move.

use std::sync::Arc;

use datafusion::arrow::datatypes::{DataType, Field, Schema};
use datafusion::common::Result;
use datafusion::logical_expr::Operator;
use datafusion::physical_expr::expressions::{BinaryExpr, CastExpr};

use super::Route;
use super::distribute::{Distributor, Placed, leading_columns};
use super::plan::Carried;
use super::spread::{Spread, hashed_column};
use crate::batches::types_of;
use crate::exprs::{Expr, column};
use crate::plan::{AggregateCall, AggregateSpec, DeltaExec, Function, Kernel, Operation, Plan};

const WHY_ONE_ROW: &str = "an aggregate without GROUP BY gives one row";

impl Distributor<'_> {
    pub(super) fn aggregate(
        &self,
        input: Placed,
        spec: &AggregateSpec,
        schema: &Schema,
    ) -> Result<Placed> {
        let (groups, input_schema) = (Vec::from_iter(0..spec.keys.len()), input.plan.schema());
        let finished = |plan, spread| {
            let placed = if groups.is_empty() {
                self.first(plan, WHY_ONE_ROW)
            } else {
                Placed::new(plan, spread)
            };
            Placed { unique: Some(groups.clone()), ..placed }
        };
        if input.is_grouped_by(&spec.keys) {
            let sources: Vec<_> =
                spec.keys.iter().map(|key| hashed_column(key, &input_schema)).collect();
            let plan = DeltaExec::aggregate(input.plan, spec.clone(), schema)?;
            return Ok(finished(plan, input.spread.through(&sources)));
        }

        let partial = partial(input.plan, spec, schema)?;
        let route = match groups.is_empty() {
            true => Route::Gather,
            false => Route::by_columns(&partial.schema(), &groups),
        };
        let plan = if is_sum_kernel(&partial) && !self.saves_operators {
            let functions = spec.calls.iter().map(|call| call.function).collect();
            self.exchange(partial, route, Carried::Partials(functions), None, schema)
        } else {
            total(self.moved(Placed::new(partial, Spread::Any), route).plan, spec, schema)?
        };
        Ok(finished(plan, Spread::by_columns(&groups)))
    }
}

fn is_sum_kernel(plan: &Plan) -> bool {
    let operation = DeltaExec::of(plan).map(|exec| &exec.operation);
    matches!(operation, Some(Operation::Fused(fused)) if matches!(fused.kernel, Kernel::Sum(_)))
}

/// It gives the keys, and for each aggregate its partial result: for `avg` a sum and a count, and
/// for `arg_min` also what was ranked.
fn partial(input: Plan, spec: &AggregateSpec, schema: &Schema) -> Result<Plan> {
    let (mut fields, mut calls) = (schema.fields()[..spec.keys.len()].to_vec(), Vec::new());
    for (call, result) in spec.calls.iter().zip(&types_of(schema)[spec.keys.len()..]) {
        let mut add = |function, arguments: &[Expr], data_type| {
            fields.push(Arc::new(Field::new(format!("partial{}", calls.len()), data_type, true)));
            calls.push(AggregateCall { function, arguments: arguments.to_vec(), ..call.clone() });
        };
        let own = if call.function == Function::Avg { Function::Sum } else { call.function };
        add(own, &call.arguments, result.clone());
        match call.function {
            Function::Avg => add(Function::Count, &call.arguments, DataType::Int64),
            Function::ArgBest(extreme) => {
                let ranked = &call.arguments[1..];
                add(Function::Best(extreme), ranked, ranked[0].data_type(&input.schema())?);
            }
            _ => {}
        }
    }
    DeltaExec::aggregate(
        input,
        AggregateSpec { keys: spec.keys.clone(), calls },
        &Schema::new(fields),
    )
}

/// Makes the results of `spec` from [`partial`] ones.
fn total(partials: Plan, spec: &AggregateSpec, schema: &Schema) -> Result<Plan> {
    let (input, keys) = (partials.schema(), spec.keys.len());
    let (mut fields, mut calls) = (input.fields()[..keys].to_vec(), Vec::new());
    let (mut outputs, mut next) = (leading_columns(&input, keys), keys);
    for call in &spec.calls {
        let mut add = |function, width: usize| {
            let arguments = (next..next + width).map(|at| column(&input, at)).collect();
            calls.push(AggregateCall { function, arguments, filter: None });
            fields.push(Arc::clone(&input.fields()[next]));
            next += width;
            column(&Schema::new(fields.clone()), fields.len() - 1)
        };
        outputs.push(match call.function {
            Function::Count | Function::Sum => add(Function::Sum, 1),
            Function::Avg => {
                let (sum, count) = (add(Function::Sum, 1), add(Function::Sum, 1));
                let count = Arc::new(CastExpr::new(count, DataType::Float64, None));
                Arc::new(BinaryExpr::new(sum, Operator::Divide, count))
            }
            Function::Best(_) => add(call.function, 1),
            Function::ArgBest(_) => add(call.function, 2),
        });
    }
    let spec = AggregateSpec { keys: leading_columns(&input, keys), calls };
    DeltaExec::project(DeltaExec::aggregate(partials, spec, &Schema::new(fields))?, outputs, schema)
}
