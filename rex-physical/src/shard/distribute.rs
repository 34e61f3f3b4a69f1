//! Puts exchanges into a loop's plans, wherever rows that must meet may be in different shards.

use std::cell::Cell;
use std::sync::Arc;

use datafusion::arrow::datatypes::Schema;
use datafusion::common::tree_node::{Transformed, TransformedResult, TreeNode, TreeNodeRecursion};
use datafusion::common::{Result, internal_err};
use datafusion::physical_plan::ExecutionPlan;
use rex_core::Rules;

use super::plan::{Carried, Exchange};
use super::spread::{Spread, hashed_column};
use super::{Machine, Route, Sharded};
use crate::exprs::{Expr, as_column, column, positions};
use crate::handlers::HandlerSpec;
use crate::operators::Wants;
use crate::plan::{
    DeltaExec, FixpointExec, InputSlot, Kernel, LoopSpec, Operation, Plan, has_memory, member_plans,
};

/// What the choice of exchanges depends on, besides the loop.
#[derive(Clone, Copy)]
pub struct Layout<'a> {
    pub shards: usize,
    /// Whether a plan's rows lie on the workers by a hash of these keys already.
    pub is_partitioned_by: &'a dyn Fn(&Plan, &[Expr]) -> bool,
    /// The workers' speeds, if they are known. It is asked only where they decide something.
    pub machines: &'a dyn Fn() -> Option<Arc<[Machine]>>,
}

/// A loop, with its exchanges.
pub struct ShardedLoop {
    pub exec: FixpointExec,
    /// For each member: its base, its step, and its condition if it has one.
    pub inputs: Vec<Plan>,
    /// For each member, the columns whose hash decides a row's shard.
    pub keys: Vec<Vec<usize>>,
    /// Whether the operators' state is saved with each stratum.
    pub(super) saves_operators: bool,
}

/// What a loop does with one of its DataFusion plans.
#[derive(Default)]
pub struct Purpose {
    /// How its rows reach the shards. With none, they are for the requestor.
    pub route: Option<Route>,
    /// If it is re-run, the slots through which it reads the loop.
    pub rerun_inputs: Option<Vec<InputSlot>>,
}

impl ShardedLoop {
    /// A relation may be partitioned by any part of its key. This takes the one with which the
    /// fewest operators need an exchange.
    pub fn new(exec: &FixpointExec, layout: Layout, is_journalled: bool) -> Result<Self> {
        let (spec, saves_operators) = (exec.spec(), is_journalled && has_memory(exec.inputs()));
        let plan = |keys: Vec<Vec<usize>>| -> Result<_> {
            let (ids, exchanges) = Default::default();
            let planner =
                Distributor { spec, keys: &keys, layout, saves_operators, ids, exchanges };
            let (inputs, exchanges) = (planner.all(exec.inputs())?, planner.exchanges.get());
            Ok((exchanges, Self { exec: exec.clone(), inputs, keys, saves_operators }))
        };
        let mut best = plan(spec.members.iter().map(|member| member.rules.key.clone()).collect())?;
        for (at, member) in spec.members.iter().enumerate().filter(|(_, m)| m.rules.key.len() > 1) {
            for &column in &member.rules.key {
                let mut keys = best.1.keys.clone();
                keys[at] = vec![column];
                best = std::cmp::min_by_key(best, plan(keys)?, |(exchanges, _)| *exchanges);
            }
        }
        Ok(best.1)
    }

    /// Replaces each DataFusion plan.
    pub fn map_plans(&self, mut map: impl FnMut(Plan, Purpose) -> Result<Plan>) -> Result<Self> {
        // An operator's plan is the next one to be met.
        let mut purpose = Purpose::default();
        let mut visit = |plan: Plan| {
            match DeltaExec::of(&plan).map(|exec| &exec.operation) {
                Some(Operation::Rerun { inputs, .. }) => {
                    purpose.rerun_inputs = Some(inputs.clone())
                }
                Some(Operation::Sharded(sharded)) => {
                    if let Sharded::Deliver { route, .. } = &**sharded {
                        purpose.route = Some(route.clone());
                    }
                }
                Some(_) => {}
                None => {
                    let mapped = map(plan, std::mem::take(&mut purpose))?;
                    return Ok(Transformed::new(mapped, true, TreeNodeRecursion::Jump));
                }
            }
            Ok(Transformed::no(plan))
        };
        let inputs =
            self.inputs.iter().map(|plan| Arc::clone(plan).transform_down(&mut visit).data());
        let (exec, keys) = (self.exec.clone(), self.keys.clone());
        Ok(Self { inputs: inputs.collect::<Result<_>>()?, exec, keys, ..*self })
    }
}

pub(super) struct Placed {
    pub plan: Plan,
    pub spread: Spread,
    /// Columns on which no two rows agree, in all shards together.
    pub unique: Option<Vec<usize>>,
}

impl Placed {
    pub fn new(plan: Plan, spread: Spread) -> Self {
        Self { plan, spread, unique: None }
    }

    /// For `plan`, which gives at most one row for each of these, with the columns `sources`.
    pub fn through(&self, plan: Plan, sources: &[Option<usize>]) -> Self {
        let follow =
            |key: &Vec<usize>| positions(&Vec::from_iter(key.iter().copied().map(Some)), sources);
        Self {
            plan,
            spread: self.spread.through(sources),
            unique: self.unique.as_ref().and_then(follow),
        }
    }
}

pub(super) struct Distributor<'a> {
    spec: &'a LoopSpec,
    keys: &'a [Vec<usize>],
    pub layout: Layout<'a>,
    pub saves_operators: bool,
    ids: Cell<usize>,
    exchanges: Cell<usize>,
}

pub(super) fn sharded(operation: Sharded, input: Plan, schema: &Schema) -> Plan {
    DeltaExec::plan(Operation::Sharded(Box::new(operation)), vec![input], schema)
}

pub(super) fn with_inputs(exec: &DeltaExec, inputs: Vec<Plan>) -> Plan {
    DeltaExec::plan(exec.operation.clone(), inputs, &exec.schema())
}

pub(super) fn leading_columns(schema: &Schema, count: usize) -> Vec<Expr> {
    (0..count).map(|at| column(schema, at)).collect()
}

impl Distributor<'_> {
    fn id(&self) -> usize {
        self.ids.replace(self.ids.get() + 1)
    }

    fn all(&self, inputs: &[Plan]) -> Result<Vec<Plan>> {
        let mut all = Vec::new();
        for (at, (member, plans)) in member_plans(&self.spec.members, inputs).enumerate() {
            all.push(
                self.deliver(&plans[0], Route::by_columns(&plans[0].schema(), &self.keys[at])),
            );
            all.push(self.step(&plans[1], at, &member.rules)?);
            for condition in &plans[2..] {
                all.push(self.hold(condition)?);
            }
        }
        Ok(all)
    }

    fn step(&self, plan: &Plan, member: usize, rules: &Rules) -> Result<Plan> {
        if let Some(exec) =
            DeltaExec::of(plan).filter(|e| matches!(e.operation, Operation::Scalars(_)))
        {
            return self.with_scalars(exec, self.step(&exec.inputs[0], member, rules)?);
        }
        let wants = if rules.needs_all_candidates() { Wants::Everything } else { Wants::Additions };
        let (step, schema) = (self.place(plan, wants)?, plan.schema());
        let keys: Vec<_> = self.keys[member].iter().map(|&at| column(&schema, at)).collect();
        let is_unique =
            step.unique.as_ref().is_some_and(|key| key.iter().all(|at| rules.key.contains(at)));
        let carries = match wants {
            _ if step.spread.is_by(&keys, &schema) => return Ok(step.plan),
            _ if is_unique && self.spec.members[member].using.is_none() => {
                Carried::Deltas(Wants::Additions)
            }
            Wants::Additions => Carried::Candidates { member, is_thinned: is_thinned(&step.plan) },
            _ => Carried::Deltas(wants),
        };
        Ok(self.send(step, Route::hash(keys), carries).plan)
    }

    fn with_scalars(&self, exec: &DeltaExec, input: Plan) -> Result<Plan> {
        let mut inputs = vec![input];
        for query in &exec.inputs[1..] {
            inputs.push(match DeltaExec::is_unchanging(query) {
                true => Arc::clone(query),
                false => self.hold(query)?,
            });
        }
        Ok(with_inputs(exec, inputs))
    }

    fn hold(&self, plan: &Plan) -> Result<Plan> {
        let input = self.place(plan, Wants::Everything)?.plan;
        Ok(sharded(Sharded::Hold { id: self.id() }, input, &plan.schema()))
    }

    fn deliver(&self, plan: &Plan, route: Route) -> Plan {
        sharded(Sharded::Deliver { id: self.id(), route }, Arc::clone(plan), &plan.schema())
    }

    /// `wants` is the most that the consumer of `plan` will ask of it.
    pub fn place(&self, plan: &Plan, wants: Wants) -> Result<Placed> {
        let Some(exec) = DeltaExec::of(plan) else {
            return internal_err!("{} stands where a delta operator should", plan.name());
        };
        let above = |input: &Placed| with_inputs(exec, vec![Arc::clone(&input.plan)]);
        Ok(match &exec.operation {
            Operation::Scan { relation, .. } => Placed {
                plan: Arc::clone(plan),
                spread: Spread::by_columns(&self.keys[*relation]),
                unique: Some(self.spec.members[*relation].rules.key.clone()),
            },
            Operation::Once | Operation::Rerun { .. } => {
                let schema = exec.inputs[0].schema();
                let route = Route::hash(leading_columns(&schema, schema.fields().len()));
                let mut inputs = vec![self.deliver(&exec.inputs[0], route)];
                for input in &exec.inputs[1..] {
                    inputs.push(self.hold(input)?);
                }
                Placed::new(with_inputs(exec, inputs), Spread::Open)
            }
            Operation::Project(exprs) => {
                let (input, schema) =
                    (self.place(&exec.inputs[0], wants)?, exec.inputs[0].schema());
                let hashed: Vec<_> =
                    exprs.iter().map(|expr| hashed_column(expr, &schema)).collect();
                let same: Vec<_> = exprs.iter().map(as_column).collect();
                Placed {
                    spread: input.spread.through(&hashed),
                    ..input.through(above(&input), &same)
                }
            }
            Operation::Filter(_) => {
                let input = self.place(&exec.inputs[0], wants)?;
                input.through(above(&input), &all_columns(plan))
            }
            Operation::Scalars(_) => {
                let input = self.place(&exec.inputs[0], wants)?;
                input.through(self.with_scalars(exec, Arc::clone(&input.plan))?, &all_columns(plan))
            }
            Operation::Union => {
                let inputs = exec.inputs.iter().map(|input| self.place(input, wants));
                let inputs = inputs.collect::<Result<Vec<_>>>()?;
                let is_alike = inputs.iter().all(|input| input.spread == inputs[0].spread);
                let spread = if is_alike {
                    inputs[0].spread.through(&all_columns(plan))
                } else {
                    Spread::Any
                };
                Placed::new(
                    with_inputs(exec, inputs.into_iter().map(|input| input.plan).collect()),
                    spread,
                )
            }
            Operation::Join(spec) => self.join(exec, spec, None, Wants::Everything)?,
            Operation::IndexJoin { join, output } => self.join(exec, join, Some(output), wants)?,
            Operation::Aggregate(spec) => self.aggregate(
                self.place(&exec.inputs[0], Wants::Everything)?,
                spec,
                &exec.schema(),
            )?,
            Operation::Fused(fused) => match &fused.kernel {
                Kernel::Keep(_) => {
                    let joined = self.join(exec, &fused.join, None, Wants::Additions)?;
                    Placed::new(joined.plan, Spread::Any)
                }
                Kernel::Nearest(spec) => match self.nearest(exec, spec)? {
                    Some(placed) => placed,
                    None => self.place(&fused.unfused(exec)?, wants)?,
                },
                Kernel::Sum(spec) => match self.by_target(exec, &fused.join, spec)? {
                    Some(placed) => placed,
                    None => self.place(&fused.unfused(exec)?, wants)?,
                },
            },
            Operation::Handled(spec) => self.handled(exec, spec, wants)?,
            Operation::Sharded(_) => return internal_err!("a step was distributed twice"),
        })
    }

    fn handled(&self, exec: &DeltaExec, spec: &HandlerSpec, wants: Wants) -> Result<Placed> {
        let wants = if spec.has_memory() { Wants::Everything } else { wants };
        let (input, schema) = (self.place(&exec.inputs[0], wants)?, exec.inputs[0].schema());
        let above = |input: Placed, carried: &[usize]| {
            let spread = input.spread.through(&Vec::from_iter(carried.iter().copied().map(Some)));
            Placed::new(with_inputs(exec, vec![input.plan]), spread)
        };
        Ok(match spec {
            HandlerSpec::Apply(spec) => above(input, &spec.carried),
            HandlerSpec::GroupBy(spec) if spec.is_partial => {
                above(input, &Vec::from_iter(0..spec.keys))
            }
            HandlerSpec::GroupBy(spec) if spec.keys == 0 => {
                let plan = with_inputs(exec, vec![self.moved(input, Route::Gather).plan]);
                self.first(plan, "an aggregate handler without GROUP BY has one state for all rows")
            }
            HandlerSpec::GroupBy(spec) => {
                let input = self.together(input, Route::hash(leading_columns(&schema, spec.keys)));
                above(input, &Vec::from_iter(0..spec.keys))
            }
            HandlerSpec::Settle(spec) => {
                let columns: Vec<_> =
                    (0..schema.fields().len()).filter(|&at| at != spec.mark).collect();
                let keys = columns.iter().map(|&at| column(&schema, at)).collect();
                above(self.together(input, Route::Hash { keys, mark: Some(spec.mark) }), &columns)
            }
            HandlerSpec::Join(spec) => self.handled_join(exec, spec, input)?,
        })
    }

    pub fn first(&self, plan: Plan, reason: &str) -> Placed {
        let schema = plan.schema();
        Placed::new(sharded(Sharded::First(reason.to_owned()), plan, &schema), Spread::First)
    }

    /// Moves the rows, unless those that agree on the keys of `route` are together already.
    fn together(&self, input: Placed, route: Route) -> Placed {
        match &route {
            Route::Hash { keys, .. } if input.is_grouped_by(keys) => input,
            _ => self.moved(input, route),
        }
    }

    pub fn moved(&self, input: Placed, route: Route) -> Placed {
        self.send(input, route, Carried::Deltas(Wants::Everything))
    }

    pub fn send(&self, input: Placed, route: Route, carries: Carried) -> Placed {
        let schema = input.plan.schema();
        let spread = match (&route, &input.spread) {
            (Route::Gather, Spread::First) => return input,
            (Route::Hash { keys, mark: None }, spread) if spread.is_by(keys, &schema) => {
                return input;
            }
            (Route::Hash { keys, mark: None }, _) => Spread::by_keys(keys, &schema),
            (Route::Gather, _) => Spread::First,
            _ => Spread::Any,
        };
        let plan = match DeltaExec::of(&input.plan).filter(|_| input.spread == Spread::Open) {
            Some(exec) => {
                // Only a delta has a shard in which to stay.
                let route =
                    if let Route::Hash { keys, .. } = route { Route::hash(keys) } else { route };
                let delivered = self.deliver(exec.inputs[0].children()[0], route);
                with_inputs(exec, [&[delivered], &exec.inputs[1..]].concat())
            }
            None => self.exchange(input.plan, route, carries, input.unique.clone(), &schema),
        };
        Placed { plan, spread, unique: input.unique }
    }

    pub fn exchange(
        &self,
        input: Plan,
        route: Route,
        carries: Carried,
        unique: Option<Vec<usize>>,
        schema: &Schema,
    ) -> Plan {
        self.exchanges.update(|count| count + 1);
        sharded(
            Sharded::Exchange(Exchange { id: self.id(), carries, unique }, route),
            input,
            schema,
        )
    }
}

impl Placed {
    pub fn is_grouped_by(&self, keys: &[Expr]) -> bool {
        self.spread == Spread::First
            || self.spread.hashed_among(keys, &self.plan.schema()).is_some()
    }
}

fn all_columns(plan: &Plan) -> Vec<Option<usize>> {
    (0..plan.schema().fields().len()).map(Some).collect()
}

/// Whether a step drops the candidates that its others beat.
fn is_thinned(step: &Plan) -> bool {
    DeltaExec::of(step).is_some_and(|exec| match &exec.operation {
        Operation::Fused(fused) => matches!(fused.kernel, Kernel::Keep(_)),
        Operation::Union => exec.inputs.iter().all(is_thinned),
        _ => false,
    })
}
