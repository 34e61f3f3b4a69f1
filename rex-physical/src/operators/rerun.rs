//! The fallback that makes every SELECT a legal step: DataFusion runs part of the step again on
//! its whole current inputs, and the result is compared with the one before.

use std::iter::repeat_n;
use std::sync::Arc;

use datafusion::common::Result;
use datafusion::physical_plan::ExecutionPlan;
use rex_core::{Delta, Sign};

use super::whole::{CountedRows, Multiset, Whole};
use super::{Operator, Shape, Sink, Starter, Wants};
use crate::batches::{conform_batch, row_count};
use crate::plan::{DeltaExec, InputSlot, Plan};
use crate::run::Run;
use crate::shard::Delivery;
use crate::state::bag::Bag;
use crate::state::persist::Persist;

struct Rerun {
    plan: Plan,
    inputs: Vec<(Whole, InputSlot)>,
    always: bool,
    has_run: bool,
    output: Multiset,
}

pub fn start(
    starter: &Starter,
    exec: &DeltaExec,
    slots: &[InputSlot],
    always: bool,
) -> Result<Box<dyn Operator>> {
    // On a cluster the plan runs elsewhere, and only its rows come here.
    let local = starter.unless_held(&exec.inputs[1..])?;
    let inputs = local.iter().zip(slots);
    let inputs = inputs.map(|(plan, slot)| Ok((Whole::start(starter, plan)?, slot.clone())));
    Ok(Box::new(Rerun {
        plan: Arc::clone(&exec.inputs[0]),
        inputs: inputs.collect::<Result<_>>()?,
        always,
        has_run: false,
        output: Multiset::new(starter.run, exec.schema())?,
    }))
}

impl Operator for Rerun {
    fn advance(&mut self, run: &Run, wants: Wants, sink: Sink) -> Result<()> {
        let mut stale = !std::mem::replace(&mut self.has_run, true) || self.always;
        for (input, slot) in &mut self.inputs {
            if input.advance(run)? {
                slot.fill(input.batches.clone());
                stale = true;
            }
        }
        if !Delivery::of(&self.plan).map_or(stale, Delivery::has_come) {
            return Ok(());
        }
        let schema = Arc::clone(&self.output.schema);
        let batches = run.read(&self.plan, move |batch| conform_batch(&schema, &batch))?;
        Delivery::of(&self.plan).inspect(|delivery| delivery.forget());
        let rows = row_count(&batches);
        let added = batches.into_iter().map(|batch| Delta::new(Sign::Added, batch));
        if wants == Wants::Additions {
            return run.for_each(added, rows, sink);
        }
        let output = Multiset::new(run, Arc::clone(&self.output.schema))?;
        run.for_each(added, rows, |delta| output.apply(&delta))?;
        let mut earlier = std::mem::replace(&mut self.output, output);
        let Multiset { codec, schema, partitions } = &mut self.output;
        let compare = |(old, new): (&mut CountedRows, &mut CountedRows)| {
            for (sign, bag, other) in
                [(Sign::Removed, &old.bag, &new.bag), (Sign::Added, &new.bag, &old.bag)]
            {
                codec.decode_batches(schema, surplus(bag, other), run.batch_size, |batch| {
                    sink(Delta::new(sign, batch))
                })?;
            }
            Ok(())
        };
        run.for_each(earlier.partitions.iter_mut().zip(partitions.iter_mut()), rows, compare)
    }

    fn size(&mut self) -> usize {
        self.output.size() + self.inputs.iter_mut().map(|(input, _)| input.size()).sum::<usize>()
    }

    fn shape(&self) -> Shape {
        Shape { complete: true, ..Shape::default() }
    }

    fn persist(&mut self, persist: &mut Persist) -> Result<()> {
        self.has_run &= persist.is_saving();
        self.output.persist(persist)?;
        self.inputs.iter_mut().try_for_each(|(input, _)| input.persist(persist))
    }
}

impl Drop for Rerun {
    /// The slots belong to the plan, which outlives the run.
    fn drop(&mut self) {
        self.inputs.iter().for_each(|(_, slot)| slot.fill(Vec::new()));
    }
}

/// The rows that `bag` has more of than `other`, as many times as it has more.
fn surplus<'a>(bag: &'a Bag<i64>, other: &'a Bag<i64>) -> impl Iterator<Item = &'a [u8]> {
    bag.entries.iter().flat_map(|(row, count)| {
        let others = other.find(row).map_or(0, |position| other.entries[position].1);
        repeat_n(row.as_slice(), (count - others).max(0) as usize)
    })
}
