//! One partition of a running loop.

use std::sync::Arc;
use std::time::{Duration, Instant};

use datafusion::arrow::array::RecordBatch;
use datafusion::common::{DataFusionError, Result, exec_err};
use datafusion::execution::memory_pool::MemoryReservation;
use datafusion::execution::{SendableRecordBatchStream, TaskContext};
use futures::{StreamExt, TryStreamExt};
use parking_lot::Mutex;
use rayon::ThreadPool;
use serde::{Deserialize, Serialize};

use super::blueprint::Built;
use super::{Delivery, Parts, Wire};
use crate::fixpoint::State;
use crate::fixpoint::journal::{Entry, Extent, Log};
use crate::memory::{Stash, Stashed};
use crate::plan::{Member, Plan, member_plans};
use crate::run::{CancelOnDrop, Run, blocking};

/// The rows that have come for a part, under the ids of its inputs.
pub type Inputs = Vec<(usize, Vec<Stashed>)>;

pub struct Start<'a> {
    pub blueprint: &'a [u8],
    pub wire: &'a dyn Wire,
    pub shard: usize,
    pub shards: usize,
    pub epoch: u64,
    pub is_journalled: bool,
    /// If not, it only has its relations.
    pub runs_steps: bool,
    pub has_bases: bool,
    /// Whether the unchanging inputs can be read twice, whatever their size.
    pub keeps_inputs: bool,
    /// Each input's id, and its partitions. All have the same number of those.
    pub inputs: Vec<(usize, Vec<SendableRecordBatchStream>)>,
}

/// What a commit did.
#[derive(Serialize, Deserialize)]
pub struct Merged {
    /// For each member, the rows passed on.
    pub changed: Vec<usize>,
    /// The work, and the time, of all parts since the commit before.
    pub work: usize,
    pub busy: Duration,
    pub keys: usize,
    /// The rows of its journal entry.
    pub written: usize,
    /// Whether the journal lacks rows of the result, until it gets a closing entry.
    pub needs_closing: bool,
}

/// Dropping it cancels what it is doing. Dropping one of its futures does not: an operator that is
/// stopped half-way could not be taken back to an earlier stratum.
pub struct Shard {
    inner: Arc<Inner>,
    /// Of its unchanging inputs.
    pub checksum: u64,
    _cancel: CancelOnDrop,
}

struct Inner {
    run: Run,
    threads: ThreadPool,
    running: Mutex<Running>,
}

struct Running {
    /// Work of any other epoch is left over from before a failure, and is refused.
    epoch: u64,
    /// Gone once the loop has ended or failed.
    state: Option<(State, Arc<Parts>)>,
    failure: Option<Arc<DataFusionError>>,
    members: usize,
    busy: Duration,
    held: MemoryReservation,
}

impl Shard {
    /// Reads and indexes its inputs. It gives nothing if it needs them again, and to keep them.
    pub async fn start(task: Arc<TaskContext>, start: Start<'_>) -> Result<Option<Self>> {
        let (mut run, cancel) = Run::cancellable(task);
        run.is_journalled = start.is_journalled;
        let lanes = start.inputs.first().map_or(1, |(_, streams)| streams.len());
        let Built { members, inputs, deliveries, saves_operators } =
            Built::new(start.blueprint, start.wire, &run, lanes)?;
        run.saves_operators = saves_operators;
        for (id, streams) in start.inputs {
            let delivery = deliveries.get(&id).inspect(|delivery| delivery.expect(&run, streams));
            delivery.filter(|_| start.keeps_inputs).inspect(|delivery| delivery.keep_all());
        }
        let parts = Arc::new(Parts::new(start.shard, start.shards, deliveries));
        let (state, held) =
            (State::new(&run, &members, Some(Arc::clone(&parts)))?, run.reservation("held rows"));
        let state = Some((state, Arc::clone(&parts)));
        let running = Running {
            epoch: start.epoch,
            state,
            failure: None,
            members: members.len(),
            busy: Duration::ZERO,
            held,
        };
        let inner = Inner { threads: run.threads()?, run, running: Mutex::new(running) };
        let mut shard = Self { inner: Arc::new(inner), checksum: 0, _cancel: cancel };

        let Start { epoch, runs_steps, has_bases, .. } = start;
        let started = shard.with_state(epoch, move |run, state, parts| {
            if runs_steps {
                state.start_steps(run, &members, &inputs)?;
            }
            // A condition ends a loop only after its last stratum is committed.
            let has_conditions = member_plans(&members, &inputs).any(|(_, plans)| plans.len() > 2);
            if run.is_journalled && !run.saves_operators && !has_conditions {
                state.omit_held_rows();
            }
            let checksum = read_the_rest(run, parts, &members, &inputs)?;
            if has_bases {
                state.merge_bases(run, &members, &inputs)?;
            }
            Ok(checksum)
        });
        match started.await {
            Err(_) if parts.deliveries.values().any(Delivery::was_missed) => Ok(None),
            checksum => {
                shard.checksum = checksum?;
                Ok(Some(shard))
            }
        }
    }

    /// Waits for all the rows of one of a part's [`Inputs`].
    pub async fn receive(&self, rows: SendableRecordBatchStream) -> Result<Vec<Stashed>> {
        let stash = Stash::new(&self.inner.run, "received rows");
        rows.map(|batch| stash.keep(batch?)).try_collect().await
    }

    /// Runs a part that ends in the exchange `id`, and gives what that carries.
    pub async fn send(&self, epoch: u64, id: usize, inputs: Inputs) -> Result<Vec<Stashed>> {
        self.with_inputs(epoch, inputs, move |run, _, parts| parts.send(run, id)).await
    }

    /// Runs a part whose output is held, and gives that if it may have changed.
    pub async fn hold(
        &self,
        epoch: u64,
        id: usize,
        inputs: Inputs,
    ) -> Result<Option<Vec<RecordBatch>>> {
        self.with_inputs(epoch, inputs, move |run, _, parts| parts.hold(run, id)).await
    }

    /// Runs the last part of `stratum`, and commits. For stratum 0, the bases have been merged, and
    /// for a closing entry, the stratum.
    pub async fn merge(
        &self,
        epoch: u64,
        stratum: u64,
        extent: Extent,
        inputs: Inputs,
    ) -> Result<(Merged, Option<Entry>)> {
        self.locked(move |run, running| {
            let mut changed = vec![0; running.members];
            let (keys, needs_closing, entry) = running.attempt(epoch, |state, parts| {
                inputs.into_iter().try_for_each(|(id, batches)| parts.receive(id, batches))?;
                if stratum > 0 && extent != Extent::Closing {
                    state.advance(run, stratum, &mut changed)?;
                }
                let entry = run.is_journalled.then(|| state.entry(run, stratum, extent, true));
                Ok((state.keys(), state.omits_held_rows(), entry.transpose()?))
            })?;
            let busy = std::mem::take(&mut running.busy);
            let written = entry.as_ref().map_or(0, Entry::row_count);
            Ok((
                Merged { changed, work: run.take_work(), busy, keys, written, needs_closing },
                entry,
            ))
        })
        .await
    }

    /// Begins a new epoch at the end of `stratum`.
    pub async fn restore(&self, epoch: u64, log: Log, stratum: u64) -> Result<()> {
        self.locked(move |run, running| {
            let Some(entries) = log.up_to(stratum) else {
                return exec_err!("a copy of iteration {stratum} is incomplete");
            };
            running.epoch = running.epoch.max(epoch);
            running.attempt(epoch, |state, _| state.restore(run, entries))
        })
        .await
    }

    /// Ends the loop, and gives the rows of each member.
    pub async fn finish(&self, epoch: u64) -> Result<Vec<Vec<Stashed>>> {
        self.locked(move |run, running| {
            running.attempt(epoch, |_, _| Ok(()))?;
            let state = running.state.take().map(|(state, _)| state);
            state.map_or(Ok(Vec::new()), |state| state.into_rows(run))
        })
        .await
    }

    async fn with_inputs<R: Send + 'static>(
        &self,
        epoch: u64,
        inputs: Inputs,
        work: impl FnOnce(&Run, &mut State, &Parts) -> Result<R> + Send + 'static,
    ) -> Result<R> {
        self.with_state(epoch, |run, state, parts| {
            inputs.into_iter().try_for_each(|(id, batches)| parts.receive(id, batches))?;
            work(run, state, parts)
        })
        .await
    }

    async fn with_state<R: Send + 'static>(
        &self,
        epoch: u64,
        work: impl FnOnce(&Run, &mut State, &Parts) -> Result<R> + Send + 'static,
    ) -> Result<R> {
        self.locked(move |run, running| {
            running.attempt(epoch, |state, parts| work(run, state, parts))
        })
        .await
    }

    async fn locked<R: Send + 'static>(
        &self,
        work: impl FnOnce(&Run, &mut Running) -> Result<R> + Send + 'static,
    ) -> Result<R> {
        let inner = Arc::clone(&self.inner);
        blocking(move || {
            let running = &mut *inner.running.lock();
            inner.threads.install(|| work(&inner.run, running))
        })
        .await
    }
}

impl Running {
    fn attempt<R>(
        &mut self,
        epoch: u64,
        work: impl FnOnce(&mut State, &Parts) -> Result<R>,
    ) -> Result<R> {
        if let Some(failure) = &self.failure {
            return Err(DataFusionError::from(failure));
        }
        // It stays taken if the work fails or panics.
        let Some((mut state, parts)) = self.state.take_if(|_| epoch == self.epoch) else {
            return exec_err!("a worker was given work of a loop that has moved on");
        };
        let started = Instant::now();
        let outcome = work(&mut state, &parts);
        self.busy += started.elapsed();
        match outcome.and_then(|outcome| self.held.try_resize(parts.held_size()).map(|()| outcome))
        {
            Ok(outcome) => {
                self.state = Some((state, parts));
                Ok(outcome)
            }
            Err(error) => Err(DataFusionError::from(&*self.failure.insert(Arc::new(error)))),
        }
    }
}

/// Keeps the unchanging inputs that no operator has indexed, for the first stratum and for any that
/// follows a failure. It gives the checksum of all of them.
fn read_the_rest(run: &Run, parts: &Parts, members: &[Member], inputs: &[Plan]) -> Result<u64> {
    let bases: Vec<_> =
        member_plans(members, inputs).filter_map(|(_, plans)| Delivery::of(&plans[0])).collect();
    let mut checksum = 0u64;
    for delivery in parts.deliveries.values().filter(|one| !bases.iter().any(|base| base.is(one))) {
        if delivery.is_unread() {
            delivery.keep_all();
            run.read(&(Arc::new(delivery.clone()) as Plan), |_| Ok(()))?;
        } else {
            delivery.forget();
        }
        checksum = checksum.rotate_left(1).wrapping_add(delivery.checksum());
    }
    Ok(checksum)
}
