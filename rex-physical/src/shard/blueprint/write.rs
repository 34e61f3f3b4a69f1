//! From a plan to its blueprint.

use std::sync::Arc;

use datafusion::arrow::datatypes::{DataType, Field, Schema, SchemaRef};
use datafusion::common::{JoinType, Result, internal_err};
use datafusion::physical_plan::ExecutionPlan;

use super::{Blueprint, HandlerPrint, JOIN_TYPES, Kind, MemberPrint, Node, Wire, Written, paired};
use crate::batches::nullable_schema;
use crate::exprs::{Expr, column};
use crate::functions::as_calls;
use crate::handlers::Using;
use crate::plan::{
    AggregateCall, DeltaExec, JoinSpec, Kernel, Member, Operation, Plan, member_plans,
};
use crate::shard::{Sharded, ShardedLoop};
use crate::state::persist::{Packed, to_bytes};

impl ShardedLoop {
    /// Slots are written as the values that they now have.
    pub fn blueprint(&self, wire: &dyn Wire) -> Result<Vec<u8>> {
        let fields = |fields| Packed::schema(&Schema::new(fields));
        let member = |(Member { rules, using, .. }, plans): (&Member, &[Plan])| {
            let using = using.as_ref().map(|Using { handler, values, arguments }| -> Result<_> {
                Ok((handler.name().to_owned(), fields(values.clone())?, fields(arguments.clone())?))
            });
            Ok(MemberPrint {
                name: rules.name.clone(),
                schema: Packed::schema(&rules.schema)?,
                key: rules.key.clone(),
                merge: rules.merge,
                tolerance: rules.tolerance,
                annotated: rules.annotated,
                using: using.transpose()?,
                plans: plans.iter().map(|plan| Writer(wire).node(plan)).collect::<Result<_>>()?,
            })
        };
        let members = member_plans(&self.exec.spec().members, &self.inputs).map(member);
        to_bytes(&Blueprint {
            members: members.collect::<Result<_>>()?,
            saves_operators: self.saves_operators,
        })
    }
}

struct Writer<'a>(&'a dyn Wire);

impl Writer<'_> {
    fn expr(&self, expr: &Expr, input: &Schema) -> Result<Written> {
        self.0.write_expr(&as_calls(Arc::clone(expr), input)?)
    }

    fn exprs(&self, exprs: &[Expr], input: &Schema) -> Result<Vec<Written>> {
        exprs.iter().map(|expr| self.expr(expr, input)).collect()
    }

    fn optional(&self, expr: &Option<Expr>, input: &Schema) -> Result<Option<Written>> {
        expr.as_ref().map(|expr| self.expr(expr, input)).transpose()
    }

    fn join(&self, spec: &JoinSpec, sides: &[Plan]) -> Result<Kind> {
        Ok(Kind::Join {
            join_type: JOIN_TYPES.iter().take_while(|other| **other != spec.join_type).count(),
            keys: [
                self.exprs(&spec.left_keys, &sides[0].schema())?,
                self.exprs(&spec.right_keys, &sides[1].schema())?,
            ],
            nulls_equal: spec.nulls_equal,
            filter: self.optional(&spec.filter, &paired(&sides[0], &sides[1]))?,
        })
    }

    fn node(&self, plan: &Plan) -> Result<Node> {
        let Some(exec) = DeltaExec::of(plan) else {
            return internal_err!("{} stands where a delta operator should", plan.name());
        };
        let node =
            |kind, inputs| Ok(Node { kind, schema: Packed::schema(&exec.schema())?, inputs });
        let inputs =
            || exec.inputs.iter().map(|input| self.node(input)).collect::<Result<Vec<_>>>();
        let input = || exec.inputs[0].schema();
        let kind = match &exec.operation {
            Operation::Scan { relation, view, .. } => Kind::Scan(*relation, *view),
            Operation::Once => Kind::Once,
            Operation::Project(exprs) => Kind::Project(self.exprs(exprs, &input())?),
            Operation::Filter(predicate) => Kind::Filter(self.expr(predicate, &input())?),
            Operation::Union => Kind::Union,
            Operation::Join(spec) => self.join(spec, &exec.inputs)?,
            Operation::IndexJoin { join, output } => {
                let whole = whole_join(join.join_type, &exec.inputs[0], &exec.inputs[1]);
                let joined = Node {
                    kind: self.join(join, &exec.inputs)?,
                    schema: Packed::schema(&whole)?,
                    inputs: inputs()?,
                };
                let picked: Vec<_> = output.iter().map(|&at| column(&whole, at)).collect();
                return node(Kind::Project(self.exprs(&picked, &whole)?), vec![joined]);
            }
            Operation::Aggregate(spec) => {
                let call = |call: &AggregateCall| {
                    Ok((
                        call.function,
                        self.exprs(&call.arguments, &input())?,
                        self.optional(&call.filter, &input())?,
                    ))
                };
                let calls = spec.calls.iter().map(call).collect::<Result<_>>()?;
                Kind::Aggregate { keys: self.exprs(&spec.keys, &input())?, calls }
            }
            Operation::Rerun { .. } => Kind::Rerun,
            Operation::Scalars(_) => {
                let held = exec.inputs[1..].iter().filter(|query| !DeltaExec::is_unchanging(query));
                let inputs = exec.inputs[..1].iter().chain(held).map(|input| self.node(input));
                return node(Kind::Scalars, inputs.collect::<Result<_>>()?);
            }
            Operation::Handled(spec) => Kind::Handled(HandlerPrint::new(spec, &input(), self.0)?),
            Operation::Fused(fused) => {
                let unfused = self.node(&fused.unfused(exec)?);
                return match fused.kernel {
                    Kernel::Keep(_) => node(Kind::ForMerge, vec![unfused?]),
                    _ => unfused,
                };
            }
            Operation::Sharded(sharded) => match &**sharded {
                Sharded::Exchange(exchange, _) => Kind::Exchange(exchange.clone()),
                Sharded::Deliver { id, .. } => return node(Kind::Deliver(*id), Vec::new()),
                Sharded::Hold { id } => Kind::Hold(*id),
                Sharded::First(_) => Kind::First,
            },
        };
        node(kind, inputs()?)
    }
}

/// All columns of a join that follows its left side.
fn whole_join(join_type: JoinType, left: &Plan, right: &Plan) -> SchemaRef {
    let mark = Arc::new(Field::new("mark", DataType::Boolean, true));
    match join_type {
        JoinType::Inner | JoinType::Left => paired(left, right),
        JoinType::LeftMark => nullable_schema(left.schema().fields().iter().chain([&mark])),
        _ => left.schema(),
    }
}
