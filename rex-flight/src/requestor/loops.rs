//! The requestor's side of a loop: it counts the shards' votes, and decides whether to go on.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use datafusion::common::{Result, ScalarValue};
use futures::future::try_join_all;
use rex_core::{Iteration, Recovery, WorkerShare};
use rex_physical::checkpoint::{Checkpointer, Position};
use rex_physical::journal::{Compaction, Extent};
use rex_physical::memory::Archive;

use super::attempt::Attempt;
use super::fragment::LoopPlan;
use super::rounds::Rounds;
use crate::wire::messages::{LogRequest, Order, Step, Traffic, Vote};

/// How far a loop has come. It is right at every `await`, since an attempt may end at any.
pub struct Progress {
    /// The last stratum that is committed.
    pub at: Position,
    pub blueprint: Vec<u8>,
    /// For each shard: the worker that runs it, those that have its log, and its inputs' checksum.
    pub runners: Vec<Option<usize>>,
    pub copies: Vec<Vec<usize>>,
    pub checksums: Vec<u64>,
    pub compaction: Compaction,
    pub checkpointer: Option<Checkpointer>,
    /// The stratum of the latest checkpoint.
    pub saved: u64,
    /// The epoch in which the shards gave their rows.
    pub finished_in: Option<u64>,
    pub tally: Tally,
}

/// What the next report tells.
pub struct Tally {
    since: Instant,
    sent_before: Traffic,
    attempts: u32,
    /// Once its stratum is committed: the work, and each worker's time.
    done: Option<(usize, Vec<Duration>)>,
}

impl Tally {
    pub fn new(sent_before: Traffic) -> Self {
        Self { since: Instant::now(), sent_before, attempts: 0, done: None }
    }
}

impl Attempt<'_> {
    /// Afterwards the owners of this epoch have the loop's rows.
    pub async fn run_loop(&self, plan: &LoopPlan) -> Result<()> {
        let known = Arc::clone(self.memory.loops.lock().entry(plan.id).or_default());
        let (mut known, epoch) = (known.lock().await, Some(self.team.fence.epoch));
        let goes_on = match known.as_mut().filter(|_| !plan.repeats) {
            Some(progress) if progress.finished_in == epoch => return Ok(()),
            Some(progress) => self.recover(plan, progress).await?,
            None => false,
        };
        let progress = match known.take().filter(|_| goes_on) {
            Some(progress) => known.insert(progress),
            None => known.insert(self.begin(plan).await?),
        };
        self.iterate(plan, progress).await?;
        self.order_owners(|shard| Order::Finish { id: plan.id, shard }).await?;
        progress.finished_in = epoch;
        Ok(())
    }

    pub async fn order_owners(&self, order: impl Fn(usize) -> Order) -> Result<()> {
        let orders = (0..self.shards())
            .map(|shard| self.team.order::<()>(self.team.snapshot.owner(shard), order(shard)));
        try_join_all(orders.collect::<Vec<_>>()).await.map(drop)
    }

    async fn iterate(&self, plan: &LoopPlan, progress: &mut Progress) -> Result<()> {
        let (spec, mut rounds) = (plan.sharded.exec.spec(), Rounds::new(self, plan));
        loop {
            let at = &mut progress.at;
            // A log holds a stratum from before its conditions ran, so they run again after a failure.
            if at.stratum > 0 && !at.is_done {
                spec.iteration.fill(ScalarValue::Int64(Some(at.stratum as i64)));
                at.is_done = rounds.condition_holds().await?;
            }
            self.save(plan, progress).await?;
            self.report(plan, progress)?;
            if progress.at.is_done {
                return Ok(());
            }
            spec.check_may_go_on(progress.at.stratum, &progress.at.changed)?;

            let (stratum, extent) = (progress.at.stratum + 1, progress.compaction.next_extent());
            spec.iteration.fill(ScalarValue::Int64(Some(stratum as i64)));
            progress.tally.attempts += 1;
            let mut votes = rounds.stratum(stratum, extent).await?;
            let changed =
                |member: usize| votes.iter().map(|vote| vote.merged.changed[member]).sum();
            let changed: Vec<_> = (0..spec.members.len()).map(changed).collect();
            let is_done = spec.has_settled(stratum, &changed);
            if is_done && votes.iter().any(|vote| vote.merged.needs_closing) {
                let closing = Step::Merge { stratum, extent: Extent::Closing };
                let closed: Vec<Vote> = self.round(plan.id, closing, Vec::new()).await?;
                votes.iter_mut().zip(closed).for_each(|(vote, last)| vote.traffic = last.traffic);
            }
            progress.at = Position { stratum, is_done, changed };
            if self.query.settings.recovery == Recovery::Incremental
                && plan.is_journalled
                && !plan.repeats
            {
                self.memory.setbacks.store(0, Relaxed);
            }
            progress.tally.done = Some(self.count(votes, extent, &mut progress.compaction));
            if spec.settings.reload_handlers && plan.is_journalled {
                self.restore(plan, stratum).await?;
                rounds = Rounds::new(self, plan);
            }
        }
    }

    /// Gives the work, and each worker's time.
    pub fn count(
        &self,
        votes: Vec<Vote>,
        extent: Extent,
        compaction: &mut Compaction,
    ) -> (usize, Vec<Duration>) {
        let (mut work, mut written, mut keys) = (0, 0, 0);
        let mut times = vec![Duration::ZERO; self.team.peers.links.len()];
        for (shard, Vote { merged, traffic }) in votes.into_iter().enumerate() {
            let worker = self.team.snapshot.owner(shard);
            (work, written, keys) =
                (work + merged.work, written + merged.written, keys + merged.keys);
            times[worker] += merged.busy;
            self.hear(worker, traffic);
        }
        compaction.note(extent, written, keys);
        (work, times)
    }

    fn report(&self, plan: &LoopPlan, Progress { at, tally, .. }: &mut Progress) -> Result<()> {
        let Some((work, times)) = tally.done.take() else { return Ok(()) };
        let Tally { since, sent_before, attempts, .. } =
            std::mem::replace(tally, Tally::new(self.bytes_sent()));
        let share = |&worker: &usize| {
            let mut share = WorkerShare::default();
            share.address.clone_from(&self.team.peers.links[worker].address);
            (share.elapsed, share.bytes_sent) =
                (times[worker], tally.sent_before[worker] - sent_before[worker]);
            share
        };
        let workers: Vec<_> = self.team.snapshot.live.iter().map(share).collect();
        let (exec, mut iterations) = (&plan.sharded.exec, Vec::new());
        for (member, &changed) in exec.spec().members.iter().zip(&at.changed) {
            let name = member.rules.name.as_str().into();
            let mut iteration =
                Iteration::new(name, at.stratum, changed, work, tally.since - since);
            (iteration.attempts, iteration.workers) = (attempts, workers.clone());
            iterations.push(iteration);
        }
        exec.record(&iterations);
        iterations.iter().try_for_each(|iteration| self.observer.notify(iteration))
    }

    /// Writes a checkpoint if one is due.
    async fn save(
        &self,
        plan: &LoopPlan,
        Progress { at, checkpointer, checksums, saved, .. }: &mut Progress,
    ) -> Result<()> {
        let is_due = |checkpointer: &&mut Checkpointer| {
            at.stratum > *saved && (at.is_done || checkpointer.is_due())
        };
        let Some(checkpointer) = checkpointer.as_mut().filter(is_due) else { return Ok(()) };
        let (began, after, stratum) = (Instant::now(), checkpointer.written(), at.stratum);
        let archive = Archive::brief(&**self.task.memory_pool());
        let read =
            |shard| self.team.read_log(LogRequest { id: plan.id, shard, after, stratum }, &archive);
        let logs = try_join_all((0..self.shards()).map(read)).await?;
        checkpointer.write(at.clone(), checksums.iter().copied().collect(), logs, began).await?;
        *saved = stratum;
        Ok(())
    }
}
