//! One epoch of one query on a worker. All work passes through it, and fails once it is over.

use std::sync::Arc;

use datafusion::arrow::array::RecordBatch;
use datafusion::arrow::datatypes::{Schema, SchemaRef};
use datafusion::common::runtime::SpawnedTask;
use datafusion::common::{DataFusionError, Result, exec_datafusion_err, internal_err};
use datafusion::execution::TaskContext;
use datafusion::execution::memory_pool::MemoryPool;
use futures::{FutureExt, StreamExt, TryStreamExt, stream};
use rex_core::handlers::{Handler, Tally};
use rex_physical::memory::Stashed;
use rex_physical::{conform_batch, to_bytes};
use tokio::sync::mpsc;

use super::Shared;
use super::holdings::{Holdings, Rows};
use super::lease::Lease;
use super::setup::Prepared;
use crate::wire::Batches;
use crate::wire::errors::{outdated, portable};
use crate::wire::messages::{Fence, Order, Setup};
use crate::wire::resident::{Origin, Piece};
use crate::wire::snapshot::Snapshot;
use crate::wire::team::Team;

/// A `SessionConfig` extension of the query's tasks.
pub struct Epoch {
    pub(super) team: Arc<Team>,
    pub(super) prepared: Arc<Prepared>,
    pub(super) shared: Arc<Shared>,
    lease: Arc<Lease>,
}

impl Shared {
    pub async fn enter(
        self: &Arc<Self>,
        fence: Fence,
        snapshot: Snapshot,
        setup: Setup,
    ) -> Result<()> {
        let (lease, shared) = (self.lease(fence.query)?, Arc::clone(self));
        let known = lease.epoch.borrow().as_ref().map(|epoch| Arc::clone(&epoch.prepared));
        let prepared = match known {
            Some(prepared) => prepared,
            None => Arc::new(self.blocking(move || shared.prepare(&setup)).await?),
        };
        let holdings = lease.holdings.lock();
        let is_late =
            lease.epoch.borrow().as_ref().is_some_and(|now| now.team.fence.epoch >= fence.epoch);
        if holdings.is_none() || is_late {
            return Err(outdated());
        }
        let team = Arc::new(Team { fence, snapshot, peers: Arc::clone(&lease.peers) });
        let epoch = Epoch { team, prepared, shared: Arc::clone(self), lease: Arc::clone(&lease) };
        lease.epoch.send_replace(Some(Arc::new(epoch)));
        Ok(())
    }

    pub async fn blocking<T: Send + 'static>(
        &self,
        work: impl FnOnce() -> Result<T> + Send + 'static,
    ) -> Result<T> {
        self.compute.spawn_blocking(work).await.unwrap_or_else(|_| Err(panicked()))
    }
}

fn panicked() -> DataFusionError {
    exec_datafusion_err!("an internal error on a worker; please report it")
}

impl Epoch {
    pub fn of(task: &TaskContext) -> Result<Arc<Self>> {
        task.session_config().get_extension().ok_or_else(outdated)
    }

    pub(super) fn pool(&self) -> &Arc<dyn MemoryPool> {
        &self.shared.template.runtime_env().memory_pool
    }

    fn is(&self, current: &Option<Arc<Self>>) -> bool {
        current.as_deref().is_some_and(|current| std::ptr::eq(current, self))
    }

    pub(super) async fn over(&self) {
        let _ = self.lease.epoch.subscribe().wait_for(|current| !self.is(current)).await;
    }

    /// This is the fence: once the next epoch has begun, nothing of this one changes any state.
    pub(super) fn hold<T>(&self, work: impl FnOnce(&mut Holdings) -> Result<T>) -> Result<T> {
        let mut holdings = self.lease.holdings.lock();
        let is_current = self.is(&self.lease.epoch.borrow());
        work(holdings.as_mut().filter(|_| is_current).ok_or_else(outdated)?)
    }

    /// Does `work` on the computing threads, until the epoch is over or the future is dropped.
    pub(super) fn compute<T: Send + 'static, F: Future<Output = Result<T>> + Send + 'static>(
        self: &Arc<Self>,
        work: F,
    ) -> impl Future<Output = Result<T>> + use<T, F> {
        let (epoch, _inside) = (Arc::clone(self), self.shared.compute.enter());
        let task = SpawnedTask::spawn(async move {
            tokio::select! {
                outcome = work => outcome,
                () = epoch.over() => Err(outdated()),
            }
        });
        task.map(|outcome| outcome.unwrap_or_else(|_| Err(panicked())))
    }

    /// As [`Self::compute`], for a stream. Without it, a panic would look like the stream's end.
    pub(super) fn stream(self: &Arc<Self>, mut batches: Batches) -> Batches {
        let (sender, mut receiver) = mpsc::channel(1);
        let outcome = self.compute(async move {
            while let Some(batch) = batches.try_next().await?
                && sender.send(batch).await.is_ok()
            {}
            Ok(())
        });
        let failure =
            outcome.into_stream().filter_map(async |outcome| outcome.err().map(portable).map(Err));
        stream::poll_fn(move |context| receiver.poll_recv(context)).map(Ok).chain(failure).boxed()
    }

    /// Share `share` of `shares` of a piece that this worker has.
    pub fn read(&self, piece: &Piece, share: usize, shares: usize) -> Result<(SchemaRef, Batches)> {
        let (id, member) = match &piece.origin {
            Origin::Memory { id, member } => (*id, *member),
            Origin::Table { name, generation, columns } => {
                let (store, batch_size) =
                    (self.shared.store()?, self.prepared.state.config().batch_size());
                return store.read(
                    name,
                    *generation,
                    piece.number,
                    columns,
                    (share, shares),
                    batch_size,
                );
            }
        };
        let (batches, is_result) = self.hold(|holdings| {
            let rows = holdings.rows.get(&(id, piece.number)).ok_or_else(outdated)?;
            let batches = rows.members.get(member).ok_or_else(outdated)?.iter();
            Ok((batches.skip(share).step_by(shares).cloned().collect::<Vec<_>>(), rows.is_result))
        })?;
        let schema = batches.first().map(Stashed::load).transpose()?;
        let schema = schema.map_or_else(|| Arc::new(Schema::empty()), |batch| batch.schema());
        let (shared, conformed) = (Arc::clone(&self.shared), Arc::clone(&schema));
        let halfway = batches.len() / 2;
        let batches = stream::iter(batches.into_iter().enumerate()).then(move |(at, batch)| {
            let (shared, schema) = (Arc::clone(&shared), Arc::clone(&conformed));
            async move {
                if is_result && at == halfway {
                    shared.drill.reach("result").await;
                }
                conform_batch(&schema, &batch.load()?)
            }
        });
        Ok((schema, batches.boxed()))
    }

    pub(super) fn keep(&self, id: u64, piece: usize, batches: Vec<RecordBatch>) -> Result<()> {
        let rows = Rows::new(vec![batches.into_iter().map(Stashed::from).collect()], self.pool())?;
        self.hold(|holdings| Ok(holdings.rows.insert((id, piece), rows))).map(drop)
    }

    /// Gives the encoded reply.
    pub(super) async fn obey(self: Arc<Self>, order: Order) -> Result<Vec<u8>> {
        let epoch = self.team.fence.epoch;
        match order {
            Order::Enter(..) => return internal_err!("an epoch was entered twice"),
            Order::Restore { id, shard, stratum } => {
                self.shared.drill.reach("recovery").await;
                let place = (id, shard);
                let (shard, log) =
                    self.hold(|held| Ok((held.shard(place)?, held.log(place, None, stratum)?)))?;
                shard.restore(epoch, log, stratum).await?;
            }
            Order::Finish { id, shard } => {
                let members = self.hold(|held| held.shard((id, shard)))?.finish(epoch).await?;
                drop(self.hold(|held| Ok(held.shards.remove(&(id, shard))))?);
                let mut rows = Rows::new(members, self.pool())?;
                rows.is_result = true;
                self.hold(|held| Ok(held.rows.insert((id, shard), rows)))?;
            }
            Order::CopyLog { id, shard, stratum, to } => {
                let log = self.hold(|held| held.log((id, shard), None, stratum))?;
                self.team.put_log(&to, id, shard, &log).await?;
            }
            Order::Forget(ids) => drop(self.hold(|held| Ok(held.split_off(&ids)))?),
            Order::Seal => self
                .hold(|held| Ok(std::mem::take(&mut held.drafts)))?
                .into_iter()
                .for_each(|draft| draft.keep()),
            Order::Traffic => return to_bytes(&self.team.peers.traffic()),
            Order::Counts => {
                let tallies = self.prepared.reader.handlers.iter().map(Handler::tally);
                let counts = tallies.map(|tally| tally.map(Tally::counts).unwrap_or_default());
                return to_bytes(&counts.collect::<Vec<_>>());
            }
        }
        Ok(Vec::new())
    }
}
