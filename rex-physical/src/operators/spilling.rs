//! Lets an operator whose state is by key outgrow a memory limit.
//!
//! There is then one such operator for each partition of the keys. A stratum's deltas first wait in
//! queues. The partitions then take their turns, and one that finds memory short at the end of its
//! turn goes to disk until it next has deltas.

use std::ops::Range;
use std::sync::Arc;

use datafusion::common::Result;
use datafusion::physical_plan::metrics::Count;
use parking_lot::Mutex;
use rex_core::{Delta, Sign};

use super::{Node, Operator, Shape, Sink, Wants};
use crate::exprs::{Expr, evaluate_all};
use crate::memory::{Budget, PARTITIONS, Queues, SpillFile, Stashed};
use crate::run::Run;
use crate::state::persist::Persist;

/// An operator that gives its whole output keeps at most the limit divided by this.
const WHOLE_SHARE: usize = 8;

/// That under which operators spill. None does whose state is saved, as it must load under any limit.
pub fn budget(run: &Run) -> Option<Budget> {
    run.budget().filter(|_| !run.saves_operators)
}

/// `build` makes the operator from its inputs, each of which is given here with its keys.
pub fn by_key<const N: usize>(
    run: &Run,
    inputs: [(Node, Vec<Expr>); N],
    build: impl Fn([Node; N]) -> Result<Box<dyn Operator>>,
) -> Result<Box<dyn Operator>> {
    let has_keys = inputs.iter().all(|(_, keys)| !keys.is_empty());
    let Some(budget) = budget(run).filter(|_| has_keys) else {
        return build(inputs.map(|(input, _)| input));
    };
    let partition = |_| {
        let feeds: [Feed; N] = std::array::from_fn(|_| Feed::default());
        let inputs = feeds.clone().map(|feed| Node::stateless(run, Box::new(feed)));
        let operator =
            Node::new(run, "a partition of a join or group-by", build(inputs)?, Count::new())?;
        Ok(Partition { operator, feeds: feeds.into(), saved: None })
    };
    let partitions = (0..PARTITIONS).map(partition).collect::<Result<_>>()?;
    Ok(Box::new(Spilling { inputs: inputs.into(), partitions, budget }))
}

struct Spilling {
    inputs: Vec<(Node, Vec<Expr>)>,
    partitions: Vec<Partition>,
    budget: Budget,
}

struct Partition {
    operator: Node,
    /// One for each input.
    feeds: Vec<Feed>,
    saved: Option<(SpillFile, Range<usize>)>,
}

/// An operator's deltas of one stratum, by the partition of their keys.
pub struct Waiting([(Sign, Queues); 2]);

impl Waiting {
    pub fn read(run: &Run, input: &mut Node, keys: &[Expr], wants: Wants) -> Result<Self> {
        let (removed, added) = (Queues::new(run), Queues::new(run));
        input.advance(run, wants, &|Delta { sign, batch, .. }| {
            let queues = if sign == Sign::Added { &added } else { &removed };
            queues.push(&batch, &evaluate_all(keys, &batch)?)
        })?;
        Ok(Self([(Sign::Removed, removed), (Sign::Added, added)]))
    }

    pub fn take(&self, partition: usize) -> Result<Share> {
        let mut share = Vec::new();
        for (sign, queues) in &self.0 {
            share.extend(queues.take(partition)?.into_iter().map(|batch| (*sign, batch)));
        }
        Ok(Share(share))
    }
}

/// One partition's deltas.
#[derive(Default)]
pub struct Share(Vec<(Sign, Stashed)>);

impl Share {
    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub fn give(self, run: &Run, sink: Sink) -> Result<()> {
        let rows = self.0.iter().map(|(_, batch)| batch.rows()).sum();
        run.for_each(self.0, rows, |(sign, batch)| sink(Delta::new(sign, batch.load()?)))
    }
}

#[derive(Clone, Default)]
struct Feed(Arc<Mutex<Share>>);

impl Operator for Feed {
    fn advance(&mut self, run: &Run, _: Wants, sink: Sink) -> Result<()> {
        let share = std::mem::take(&mut *self.0.lock());
        share.give(run, sink)
    }

    fn persist(&mut self, _: &mut Persist) -> Result<()> {
        Ok(())
    }
}

impl Partition {
    fn load(&mut self) -> Result<()> {
        let Some((file, place)) = self.saved.take() else { return Ok(()) };
        self.operator.persist(&mut Persist::Load(&file.read::<u8>(place)?))
    }

    fn unload(&mut self) -> Result<()> {
        let (mut state, file) = (Persist::Save(Vec::new()), SpillFile::new()?);
        self.operator.persist(&mut state)?;
        let Persist::Save(bytes) = state else { return Ok(()) };
        let place = file.append(&bytes)?;
        self.saved = Some((file, place));
        self.operator.persist(&mut Persist::Clear)
    }
}

impl Operator for Spilling {
    fn advance(&mut self, run: &Run, wants: Wants, sink: Sink) -> Result<()> {
        let read = |(input, keys): &mut (Node, Vec<Expr>)| {
            Waiting::read(run, input, keys, Wants::Everything)
        };
        let inputs = self.inputs.iter_mut().map(read).collect::<Result<Vec<_>>>()?;
        for at in 0..PARTITIONS {
            let partition = &mut self.partitions[at];
            for (feed, waiting) in partition.feeds.iter().zip(&inputs) {
                *feed.0.lock() = waiting.take(at)?;
            }
            if wants != Wants::Whole && partition.feeds.iter().all(|feed| feed.0.lock().is_empty())
            {
                continue;
            }
            partition.load()?;
            partition.operator.advance(run, wants, sink)?;
            // A whole output is merged only after the last turn, when no partition can make room.
            let most =
                if wants == Wants::Whole { self.budget.limit / WHOLE_SHARE } else { usize::MAX };
            let mut size: usize = self.partitions.iter().map(|one| one.operator.size()).sum();
            // The one that has just had its turn is the last to be needed again.
            for earlier in (0..PARTITIONS).map(|back| (at + PARTITIONS - back) % PARTITIONS) {
                let partition = &mut self.partitions[earlier];
                if (size > most || !self.budget.has_room(0))
                    && partition.saved.is_none()
                    && partition.operator.size() > 0
                {
                    size -= partition.operator.size();
                    partition.unload()?;
                }
            }
        }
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
