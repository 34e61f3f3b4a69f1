//! A sharded loop as its requestor sees it: which parts there are, and what each must be given.

use std::sync::Arc;

use datafusion::arrow::datatypes::SchemaRef;
use datafusion::common::{Result, internal_err};

use super::exchange::with_tag;
use super::{Route, Sharded, ShardedLoop};
use crate::functions::ScalarSlot;
use crate::plan::{DeltaExec, InputSlot, Operation, Plan, member_plans};

#[derive(Default)]
pub struct Schedule {
    /// The scalar subqueries that do not depend on the loop. They come before all else.
    pub constants: Vec<(ScalarSlot, Plan)>,
    pub unchanging: Vec<Load>,
    pub bases: Vec<Load>,
    /// The part that ends in the merges.
    pub steps: Part,
    /// Each with the number of its member.
    pub conditions: Vec<(usize, Held)>,
}

/// A DataFusion plan whose rows the shards get as their input `id`.
pub struct Load {
    pub id: usize,
    pub route: Route,
    pub plan: Plan,
}

/// Operators between exchanges, which a shard runs in one go.
#[derive(Default)]
pub struct Part {
    /// The values to find first.
    pub scalars: Vec<(ScalarSlot, Held)>,
    pub needs: Vec<Need>,
}

pub enum Need {
    /// The deltas of another part.
    Exchange { id: usize, route: Route, schema: SchemaRef, part: Part },
    /// The rows of a plan that reads what other parts hold, if one has changed, or `always`.
    Rerun { load: Load, inputs: Vec<(InputSlot, Held)>, always: bool },
}

/// A part whose whole output stays in the shards.
pub struct Held {
    pub id: usize,
    pub schema: SchemaRef,
    pub part: Part,
}

impl ShardedLoop {
    pub fn schedule(&self) -> Result<Schedule> {
        let (mut schedule, mut steps) = (Schedule::default(), Part::default());
        for (at, (_, plans)) in member_plans(&self.exec.spec().members, &self.inputs).enumerate() {
            schedule.bases.push(load(&plans[0])?);
            schedule.visit(&plans[1], &mut steps)?;
            for condition in &plans[2..] {
                let held = schedule.held(condition)?;
                schedule.conditions.push((at, held));
            }
        }
        Ok(Schedule { steps, ..schedule })
    }
}

fn as_sharded(plan: &Plan) -> Option<&Sharded> {
    match &DeltaExec::of(plan)?.operation {
        Operation::Sharded(sharded) => Some(sharded),
        _ => None,
    }
}

fn load(plan: &Plan) -> Result<Load> {
    let Some(Sharded::Deliver { id, route }) = as_sharded(plan) else {
        return internal_err!("{} is not delivered", plan.name());
    };
    Ok(Load { id: *id, route: route.clone(), plan: Arc::clone(plan.children()[0]) })
}

impl Schedule {
    fn part(&mut self, plan: &Plan) -> Result<Part> {
        let mut part = Part::default();
        self.visit(plan, &mut part).map(|()| part)
    }

    fn held(&mut self, plan: &Plan) -> Result<Held> {
        let Some(Sharded::Hold { id }) = as_sharded(plan) else {
            return internal_err!("{} is not held", plan.name());
        };
        Ok(Held { id: *id, schema: plan.schema(), part: self.part(plan.children()[0])? })
    }

    fn visit(&mut self, plan: &Plan, part: &mut Part) -> Result<()> {
        let Some(exec) = DeltaExec::of(plan) else { return Ok(()) };
        match (&exec.operation, as_sharded(plan)) {
            (_, Some(Sharded::Exchange(exchange, route))) => part.needs.push(Need::Exchange {
                id: exchange.id,
                route: route.clone(),
                schema: with_tag(&exec.inputs[0].schema()),
                part: self.part(&exec.inputs[0])?,
            }),
            (Operation::Once, _) => self.unchanging.push(load(&exec.inputs[0])?),
            (Operation::Rerun { inputs: slots, always }, _) => {
                let inputs = slots.iter().zip(&exec.inputs[1..]);
                let inputs = inputs.map(|(slot, input)| Ok((slot.clone(), self.held(input)?)));
                let (inputs, load) = (inputs.collect::<Result<_>>()?, load(&exec.inputs[0])?);
                part.needs.push(Need::Rerun { load, inputs, always: *always });
            }
            (Operation::Scalars(slots), _) => {
                for (slot, query) in slots.iter().cloned().zip(&exec.inputs[1..]) {
                    match DeltaExec::is_unchanging(query) {
                        true => self.constants.push((slot, Arc::clone(query.children()[0]))),
                        false => part.scalars.push((slot, self.held(query)?)),
                    }
                }
                self.visit(&exec.inputs[0], part)?;
            }
            _ => exec.inputs.iter().try_for_each(|input| self.visit(input, part))?,
        }
        Ok(())
    }
}
