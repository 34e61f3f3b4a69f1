//! Constructors for delta operators. Each picks the best operator for the shape beneath it.

use std::sync::Arc;

use datafusion::arrow::datatypes::Schema;
use datafusion::common::{JoinType, Result};
use datafusion::physical_plan::ExecutionPlan;
use rex_core::{Rules, View};

use super::{AggregateSpec, DeltaExec, Fused, InputSlot, JoinSpec, Operation, Plan, fuse};
use crate::batches::{nullable_schema, pick, types_of};
use crate::exprs::{Expr, as_columns, column, columns_read, narrow, renumber, substitute};
use crate::functions::ScalarSlot;
use crate::handlers::HandlerSpec;

impl DeltaExec {
    /// Reads member number `relation` of the loop.
    pub fn scan(relation: usize, name: &str, view: View, schema: &Schema) -> Plan {
        Self::plan(Operation::Scan { relation, name: name.to_owned(), view }, Vec::new(), schema)
    }

    pub fn once(plan: Plan, schema: &Schema) -> Plan {
        Self::plan(Operation::Once, vec![plan], schema)
    }

    pub fn filter(input: Plan, predicate: Expr) -> Plan {
        let schema = input.schema();
        Self::plan(Operation::Filter(predicate), vec![input], &schema)
    }

    pub fn union(inputs: Vec<Plan>, schema: &Schema) -> Plan {
        Self::plan(Operation::Union, inputs, schema)
    }

    pub fn handled(spec: HandlerSpec, inputs: Vec<Plan>, schema: &Schema) -> Plan {
        Self::plan(Operation::Handled(Box::new(spec)), inputs, schema)
    }

    /// Has DataFusion run `plan` again, with each slot holding the whole output of its input.
    pub fn rerun(
        plan: Plan,
        inputs: Vec<(InputSlot, Plan)>,
        always: bool,
        schema: &Schema,
    ) -> Plan {
        let (slots, inputs): (Vec<_>, Vec<_>) = inputs.into_iter().unzip();
        let inputs = [plan].into_iter().chain(inputs).collect();
        Self::plan(Operation::Rerun { inputs: slots, always }, inputs, schema)
    }

    /// Fills each slot from its query before `input` reads it.
    pub fn with_scalars(input: Plan, scalars: Vec<(ScalarSlot, Plan)>) -> Plan {
        if scalars.is_empty() {
            return input;
        }
        let (schema, (slots, queries)): (_, (Vec<_>, Vec<_>)) =
            (input.schema(), scalars.into_iter().unzip());
        Self::plan(Operation::Scalars(slots), [input].into_iter().chain(queries).collect(), &schema)
    }

    pub fn project(input: Plan, exprs: Vec<Expr>, schema: &Schema) -> Result<Plan> {
        let (columns, input_types) = (as_columns(&exprs), types_of(&input.schema()));
        let only_picks =
            columns.as_ref().is_some_and(|at| pick(&input_types, at) == types_of(schema));
        if only_picks && columns.iter().flatten().copied().eq(0..input_types.len()) {
            return Ok(input);
        }
        match Self::of(&input).map(|exec| (&exec.operation, &exec.inputs)) {
            Some((Operation::Project(inner), inputs))
                if only_picks || as_columns(inner).is_some() =>
            {
                Self::project(Arc::clone(&inputs[0]), substitute(&exprs, inner)?, schema)
            }
            // The join then gathers only the columns that are read.
            Some((Operation::IndexJoin { join, output }, inputs)) => {
                let read = columns.filter(|_| only_picks).unwrap_or_else(|| columns_read(&exprs));
                let operation =
                    Operation::IndexJoin { join: join.clone(), output: pick(output, &read) };
                let join = Self::plan(operation, inputs.clone(), &input.schema().project(&read)?);
                if only_picks {
                    return Ok(join);
                }
                let exprs = exprs.iter().map(|expr| narrow(expr, &read)).collect::<Result<_>>()?;
                Ok(Self::plan(Operation::Project(exprs), vec![join], schema))
            }
            _ => Ok(Self::plan(Operation::Project(exprs), vec![input], schema)),
        }
    }

    pub fn join(left: Plan, right: Plan, spec: JoinSpec, schema: &Schema) -> Result<Plan> {
        if Self::is_unchanging(&left) && !Self::is_unchanging(&right) {
            return Self::swapped_join(left, right, spec, schema);
        }
        let follows_left = matches!(
            spec.join_type,
            JoinType::Inner
                | JoinType::Left
                | JoinType::LeftSemi
                | JoinType::LeftAnti
                | JoinType::LeftMark
        );
        let operation = match follows_left && Self::is_unchanging(&right) {
            true => {
                Operation::IndexJoin { join: spec, output: (0..schema.fields().len()).collect() }
            }
            false => Operation::Join(spec),
        };
        Ok(Self::plan(operation, vec![left, right], schema))
    }

    fn swapped_join(left: Plan, right: Plan, spec: JoinSpec, schema: &Schema) -> Result<Plan> {
        let (left_width, right_width) =
            (left.schema().fields().len(), right.schema().fields().len());
        let moved = |at: usize| at.checked_sub(left_width).unwrap_or(at + right_width);
        let swapped = JoinSpec {
            join_type: spec.join_type.swap(),
            left_keys: spec.right_keys,
            right_keys: spec.left_keys,
            filter: spec.filter.map(|filter| renumber(&filter, moved)).transpose()?,
            ..spec
        };
        if !matches!(
            spec.join_type,
            JoinType::Inner | JoinType::Left | JoinType::Right | JoinType::Full
        ) {
            return Self::join(right, left, swapped, schema);
        }
        let (left_fields, right_fields) = schema.fields().split_at(left_width);
        let joined = nullable_schema(right_fields.iter().chain(left_fields));
        let restored = (0..left_width + right_width).map(|at| column(&joined, moved(at))).collect();
        Self::project(Self::join(right, left, swapped, &joined)?, restored, schema)
    }

    pub fn aggregate(input: Plan, spec: AggregateSpec, schema: &Schema) -> Result<Plan> {
        Ok(match fuse::join_with_aggregate(&input, &spec, schema)? {
            Some(fused) => fused,
            None => Self::plan(Operation::Aggregate(spec), vec![input], schema),
        })
    }

    /// Specialises the top of a step to the merge that consumes it.
    pub fn for_merge(step: Plan, rules: &Rules) -> Result<Plan> {
        fuse::step_with_merge(step, rules)
    }
}

impl Fused {
    /// The ordinary operators that compute the same as `exec`, this operation's node.
    pub(crate) fn unfused(&self, exec: &DeltaExec) -> Result<Plan> {
        let (left, right) = (Arc::clone(&exec.inputs[0]), Arc::clone(&exec.inputs[1]));
        let joined = nullable_schema(left.schema().fields().iter().chain(right.schema().fields()));
        let join = DeltaExec::join(left, right, self.join.clone(), &joined)?;
        let schema = exec.schema();
        Ok(DeltaExec::plan(self.consumer.clone(), vec![join], &schema))
    }
}
