//! Lets an operator whose state is by key outgrow a memory limit.
//!
//! There is then one such operator for each partition of the keys. A stratum's deltas first wait in
//! queues. The partitions then take their turns, and one that finds memory short at the end of its
//! turn goes to disk until it next has deltas.

use std::ops::Range;
use std::sync::Arc;

use datafusion::arrow::array::{RecordBatch, UInt32Array};
use datafusion::arrow::compute::take_record_batch;
use datafusion::common::Result;
use datafusion::execution::memory_pool::MemoryReservation;
use datafusion::physical_plan::metrics::Count;
use parking_lot::Mutex;
use rex_core::{Delta, Sign};

use super::{Node, Operator, Shape, Sink, Wants};
use crate::batches::arrays_size;
use crate::exprs::{Expr, evaluate_all};
use crate::memory::{Budget, SpillFile};
use crate::run::Run;
use crate::shard::hash_rows;
use crate::state::Routed;
use crate::state::persist::{Packed, Persist, from_bytes, to_bytes};

const PARTITIONS: usize = 32;

/// `build` makes the operator from its inputs, each of which is given here with its keys.
pub fn by_key<const N: usize>(
    run: &Run,
    inputs: [(Node, Vec<Expr>); N],
    build: impl Fn([Node; N]) -> Result<Box<dyn Operator>>,
) -> Result<Box<dyn Operator>> {
    // Saved state must load under any limit, or none.
    let can_spill = !run.saves_operators && inputs.iter().all(|(_, keys)| !keys.is_empty());
    let Some(budget) = run.budget().filter(|_| can_spill) else {
        return build(inputs.map(|(input, _)| input));
    };
    let partition = |_| {
        let queues: [Queue; N] = std::array::from_fn(|_| Queue::default());
        let feeds = queues.clone().map(|queue| Node::stateless(run, Box::new(queue)));
        let operator =
            Node::new(run, "a partition of a join or group-by", build(feeds)?, Count::new())?;
        Ok(Partition { operator, queues: queues.into(), saved: None })
    };
    let partitions = (0..PARTITIONS).map(partition).collect::<Result<_>>()?;
    let queued = run.reservation("queued changes");
    Ok(Box::new(Spilling { inputs: inputs.into(), partitions, budget, queued }))
}

struct Spilling {
    inputs: Vec<(Node, Vec<Expr>)>,
    partitions: Vec<Partition>,
    budget: Budget,
    queued: MemoryReservation,
}

struct Partition {
    operator: Node,
    /// One for each input.
    queues: Vec<Queue>,
    saved: Option<Spilled>,
}

struct Spilled(Arc<SpillFile>, Range<usize>);

enum Queued {
    InMemory(RecordBatch),
    OnDisk(Spilled),
}

/// Each with its number of rows.
#[derive(Clone, Default)]
struct Queue(Arc<Mutex<Vec<(Sign, usize, Queued)>>>);

impl Operator for Queue {
    fn advance(&mut self, run: &Run, _: Wants, sink: Sink) -> Result<()> {
        let deltas = std::mem::take(&mut *self.0.lock());
        let rows = deltas.iter().map(|(_, rows, _)| rows).sum();
        run.for_each(deltas, rows, |(sign, _, queued)| match queued {
            Queued::InMemory(batch) => sink(Delta::new(sign, batch)),
            Queued::OnDisk(Spilled(file, place)) => {
                let batches = from_bytes::<Packed>(&file.read::<u8>(place)?)?.unpack()?;
                batches.into_iter().try_for_each(|batch| sink(Delta::new(sign, batch)))
            }
        })
    }

    fn persist(&mut self, _: &mut Persist) -> Result<()> {
        Ok(())
    }
}

impl Spilling {
    fn fill_queues(&mut self, run: &Run) -> Result<()> {
        let (Self { inputs, partitions, budget, queued }, file) = (self, Mutex::new(None));
        let spill = |batch: RecordBatch| -> Result<_> {
            let open = file.lock().clone().map_or_else(|| SpillFile::new().map(Arc::new), Ok)?;
            let file = Arc::clone(file.lock().get_or_insert(open));
            let place = file.append(&to_bytes(&Packed::new(&[batch])?)?)?;
            Ok(Queued::OnDisk(Spilled(file, place)))
        };
        for (side, (input, keys)) in inputs.iter_mut().enumerate() {
            let queues = Vec::from_iter(partitions.iter().map(|partition| &partition.queues[side]));
            input.advance(run, Wants::Everything, &|Delta { sign, batch, .. }| {
                let size = arrays_size(batch.columns());
                let fits = queued.size() + size <= budget.limit / 8
                    && budget.has_room(size)
                    && queued.try_grow(size).is_ok();
                let hashes = hash_rows(&evaluate_all(keys, &batch)?, batch.num_rows())?;
                // The high bits have chosen the worker.
                let routed =
                    (0u32..).zip(&hashes).map(|(row, &hash)| (hash as usize % PARTITIONS, row));
                for (partition, rows) in Routed::new(routed, PARTITIONS).iter() {
                    let share = take_record_batch(&batch, &UInt32Array::from(rows.to_vec()))?;
                    let share = if fits { Queued::InMemory(share) } else { spill(share)? };
                    queues[partition].0.lock().push((sign, rows.len(), share));
                }
                Ok(())
            })?;
        }
        Ok(())
    }
}

impl Partition {
    fn load(&mut self) -> Result<()> {
        let Some(Spilled(file, place)) = self.saved.take() else { return Ok(()) };
        self.operator.persist(&mut Persist::Load(&file.read::<u8>(place)?))
    }

    fn unload(&mut self) -> Result<()> {
        let (mut state, file) = (Persist::Save(Vec::new()), SpillFile::new()?);
        self.operator.persist(&mut state)?;
        let Persist::Save(bytes) = state else { return Ok(()) };
        let place = file.append(&bytes)?;
        self.saved = Some(Spilled(Arc::new(file), place));
        self.operator.persist(&mut Persist::Clear)
    }
}

impl Operator for Spilling {
    fn advance(&mut self, run: &Run, wants: Wants, sink: Sink) -> Result<()> {
        self.fill_queues(run)?;
        for at in 0..PARTITIONS {
            let partition = &mut self.partitions[at];
            if partition.queues.iter().all(|queue| queue.0.lock().is_empty()) {
                continue;
            }
            partition.load()?;
            partition.operator.advance(run, wants, sink)?;
            // The one that has just had its turn is the last to be needed again.
            for earlier in (0..PARTITIONS).map(|back| (at + PARTITIONS - back) % PARTITIONS) {
                let partition = &mut self.partitions[earlier];
                if !self.budget.has_room(0)
                    && partition.saved.is_none()
                    && partition.operator.size() > 0
                {
                    partition.unload()?;
                }
            }
        }
        self.queued.free();
        Ok(())
    }

    fn shape(&self) -> Shape {
        self.partitions[0].operator.shape()
    }

    fn persist(&mut self, persist: &mut Persist) -> Result<()> {
        persist.only_clear()?;
        for partition in &mut self.partitions {
            partition.saved = None;
            partition.operator.persist(persist)?;
        }
        self.inputs.iter_mut().try_for_each(|(input, _)| input.persist(persist))
    }
}
