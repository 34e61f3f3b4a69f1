//! The parts of a shard's steps that end at the network, and the inputs that begin there.

use std::collections::BTreeMap;
use std::sync::Arc;

use datafusion::arrow::array::RecordBatch;
use datafusion::common::{Result, internal_datafusion_err, internal_err};
use datafusion::physical_plan::ExecutionPlan;
use parking_lot::Mutex;

use super::combine::Combine;
use super::exchange::{Inbox, Receiver, Sender};
use super::mirror::Mirror;
use super::plan::{Carried, Exchange};
use super::{Delivery, Sharded};
use crate::memory::Stashed;
use crate::operators::{IdRequest, Operator, Starter, Whole};
use crate::plan::{DeltaExec, Operation, Plan};
use crate::run::Run;
use crate::state::persist::Persist;

/// Everything is under the id that the plan gave it.
pub struct Parts {
    shard: usize,
    shards: usize,
    senders: Mutex<BTreeMap<usize, Sender>>,
    holders: Mutex<BTreeMap<usize, Whole>>,
    inboxes: Mutex<BTreeMap<usize, Inbox>>,
    pub(super) deliveries: BTreeMap<usize, Delivery>,
}

fn missing(id: usize) -> datafusion::common::DataFusionError {
    internal_datafusion_err!("a shard has no part {id}")
}

impl Parts {
    pub(super) fn new(shard: usize, shards: usize, deliveries: BTreeMap<usize, Delivery>) -> Self {
        let (senders, holders, inboxes) = Default::default();
        Self { shard, shards, senders, holders, inboxes, deliveries }
    }

    pub fn start(
        &self,
        starter: &Starter,
        exec: &DeltaExec,
        operation: &Sharded,
        ids: Option<&IdRequest>,
    ) -> Result<Box<dyn Operator>> {
        let schema = exec.schema();
        match operation {
            Sharded::Exchange(exchange @ Exchange { id, carries, unique }, _) => {
                let sender = Sender::start(starter, &exec.inputs[0], exchange)?;
                let is_lasting = sender.input.shape().is_lasting();
                self.senders.lock().insert(*id, sender);
                let inbox = Arc::clone(self.inboxes.lock().entry(*id).or_default());
                if let Carried::Partials(functions) = carries {
                    let run = starter.run;
                    return Ok(Box::new(Combine::new(
                        run,
                        inbox,
                        functions,
                        self.shards,
                        schema,
                        ids,
                    )?));
                }
                let receiver = Receiver { inbox, schema, unique: unique.clone() };
                Ok(match (carries, unique) {
                    (Carried::Replacements, Some(key)) if is_lasting => {
                        Box::new(Mirror::new(receiver, key.clone()))
                    }
                    _ => Box::new(receiver),
                })
            }
            // The parts beneath it run in every shard, so they are started in every one.
            Sharded::First(_) => {
                let input = starter.start(&exec.inputs[0], ids)?;
                Ok(match self.shard {
                    0 => input.into_operator(),
                    _ => Box::new(Receiver { inbox: Inbox::default(), schema, unique: None }),
                })
            }
            Sharded::Deliver { .. } | Sharded::Hold { .. } => {
                internal_err!("{} gives no deltas", exec.name())
            }
        }
    }

    /// Starts `plan`, unless it is a constant, which the requestor finds by itself.
    pub fn start_holding(&self, starter: &Starter, plan: &Plan) -> Result<()> {
        if let Some(DeltaExec { operation: Operation::Sharded(sharded), inputs, .. }) =
            DeltaExec::of(plan)
            && let Sharded::Hold { id } = **sharded
        {
            let holder = Whole::start(starter, &inputs[0])?;
            self.holders.lock().insert(id, holder);
        }
        Ok(())
    }

    pub(super) fn receive(&self, id: usize, batches: Vec<Stashed>) -> Result<()> {
        match (self.inboxes.lock().get(&id), self.deliveries.get(&id)) {
            (Some(inbox), _) => *inbox.lock() = batches,
            (_, Some(delivery)) => delivery.fill(batches),
            _ => return Err(missing(id)),
        }
        Ok(())
    }

    pub(super) fn send(&self, run: &Run, id: usize) -> Result<Vec<Stashed>> {
        self.senders.lock().get_mut(&id).ok_or_else(|| missing(id))?.advance(run, self.shard)
    }

    /// The part's whole output, if that may have changed.
    pub(super) fn hold(&self, run: &Run, id: usize) -> Result<Option<Vec<RecordBatch>>> {
        let mut holders = self.holders.lock();
        let holder = holders.get_mut(&id).ok_or_else(|| missing(id))?;
        Ok(holder.advance(run)?.then(|| holder.batches.clone()))
    }

    pub(super) fn held_size(&self) -> usize {
        self.holders.lock().values_mut().map(Whole::size).sum()
    }

    pub fn persist(&self, persist: &mut Persist) -> Result<()> {
        self.senders.lock().values_mut().try_for_each(|sender| sender.input.persist(persist))?;
        self.holders.lock().values_mut().try_for_each(|holder| holder.persist(persist))
    }
}
