//! Brings a loop's shards to a stratum: the first, that of a checkpoint, or the last committed one.

use std::sync::Arc;
use std::time::Instant;

use datafusion::common::{Result, internal_err};
use futures::future::try_join_all;
use rex_core::Recovery;
use rex_physical::checkpoint::{Checkpointer, Resumed};
use rex_physical::journal::{Compaction, Extent};

use super::attempt::Attempt;
use super::fragment::{Fragment, LoopPlan};
use super::loops::{Progress, Tally};
use super::rounds::{only_value, several_rows};
use crate::wire::codec::Reader;
use crate::wire::messages::{Beginning, Order, Step};

impl Attempt<'_> {
    pub async fn begin(&self, plan: &LoopPlan) -> Result<Progress> {
        let (exec, began) = (&plan.sharded.exec, Instant::now());
        if plan.repeats || self.team.fence.epoch > 1 {
            self.team.order_all::<()>(|| Order::Forget(vec![plan.id])).await?;
        }
        let (checkpointer, resumed) = self.open_checkpoint(plan).await?;
        let at = resumed
            .as_ref()
            .map_or_else(|| exec.spec().beginning(), |resumed| resumed.position.clone());
        for (slot, query) in plan.schedule.constants.iter().filter(|_| !at.is_done) {
            let fragment = Fragment::of(query)?;
            self.provide(fragment).await?;
            slot.fill(
                only_value(self.collect(&fragment.plan).await?.iter(), &query.schema())?
                    .ok_or_else(several_rows)?,
            );
        }
        let blueprint = plan
            .sharded
            .blueprint(&Reader { task: Arc::clone(&self.task), handlers: Arc::default() })?;
        let all: Vec<_> = (0..self.shards()).collect();
        let checksums = self.start(plan, &blueprint, &all, !at.is_done, resumed.is_none()).await?;

        let (holders, mut compaction) = (&self.team.snapshot.holders, Compaction::due());
        if let Some(Resumed { logs, .. }) = resumed {
            let known = checkpointer.as_ref().filter(|_| !at.is_done);
            known
                .map_or(Ok(()), |known| known.check_inputs(&checksums.iter().copied().collect()))?;
            for (shard, log) in logs.iter().enumerate() {
                self.team.put_log(&holders[shard], plan.id, shard, log).await?;
            }
            self.restore(plan, at.stratum).await?;
        } else {
            let votes = self
                .round(plan.id, Step::Merge { stratum: 0, extent: Extent::Image }, Vec::new())
                .await?;
            self.count(votes, Extent::Image, &mut compaction);
        }
        exec.record_start(began.elapsed());
        Ok(Progress {
            runners: holders.iter().map(|holders| holders.first().copied()).collect(),
            copies: holders.clone(),
            saved: at.stratum,
            finished_in: None,
            tally: Tally::new(self.bytes_sent()),
            at,
            blueprint,
            checksums,
            compaction,
            checkpointer,
        })
    }

    async fn open_checkpoint(
        &self,
        plan: &LoopPlan,
    ) -> Result<(Option<Checkpointer>, Option<Resumed>)> {
        let exec = &plan.sharded.exec;
        let Some(place) = exec.spec().checkpoint.as_ref().filter(|_| !plan.repeats) else {
            return Ok((None, None));
        };
        let (layout, observer) =
            ((plan.sharded.keys.clone(), self.shards()), Some(Arc::clone(self.observer)));
        let (checkpointer, resumed) = Checkpointer::open(
            place,
            exec.spec().name(),
            exec.inputs(),
            layout,
            &self.task,
            observer,
        )
        .await?;
        Ok((Some(checkpointer), resumed))
    }

    /// Starts `shards` on their owners, and gives their checksums.
    async fn start(
        &self,
        plan: &LoopPlan,
        blueprint: &[u8],
        shards: &[usize],
        runs_steps: bool,
        has_bases: bool,
    ) -> Result<Vec<u64>> {
        let unchanging = plan.schedule.unchanging.iter().filter(|_| runs_steps);
        let loads: Vec<_> =
            unchanging.chain(plan.schedule.bases.iter().filter(|_| has_bases)).collect();
        let fragments =
            loads.iter().map(|load| Fragment::of(&load.plan)).collect::<Result<Vec<_>>>()?;
        let only = Some(shards).filter(|shards| shards.len() < self.shards());
        for keeps_inputs in [false, true] {
            let mut inputs = Vec::new();
            for (load, fragment) in loads.iter().zip(&fragments) {
                inputs.push((load.id, self.feed(fragment, self.query.lanes, only).await?));
            }
            let (blueprint, is_journalled) = (blueprint.to_vec().into(), plan.is_journalled);
            let beginning = Beginning {
                blueprint,
                shards: shards.to_vec(),
                is_journalled,
                runs_steps,
                has_bases,
                keeps_inputs,
            };
            let reports: Vec<Option<u64>> =
                self.round(plan.id, Step::Start(beginning), inputs).await?;
            if let Some(checksums) = shards.iter().map(|&shard| reports[shard]).collect() {
                if !plan.repeats {
                    self.forget_uploads(&fragments).await?;
                }
                return Ok(checksums);
            }
        }
        internal_err!("a shard wants its inputs a third time")
    }

    pub async fn restore(&self, plan: &LoopPlan, stratum: u64) -> Result<()> {
        self.order_owners(|shard| Order::Restore { id: plan.id, shard, stratum }).await
    }

    /// Goes back to the last committed stratum, and tells whether it could.
    pub async fn recover(&self, plan: &LoopPlan, progress: &mut Progress) -> Result<bool> {
        let (snapshot, name, stratum) =
            (&self.team.snapshot, plan.sharded.exec.spec().name(), progress.at.stratum);
        let restart = |reason: &str| {
            self.observer.notice(&format!("Restarting {name}, since {reason}"));
            Ok(false)
        };
        progress
            .copies
            .iter_mut()
            .for_each(|copies| copies.retain(|worker| snapshot.live.contains(worker)));
        if self.query.settings.recovery == Recovery::Restart {
            return restart("rex.recovery is 'restart'");
        }
        if !plan.is_journalled || progress.copies.iter().any(Vec::is_empty) {
            return restart("no copy of one of its partitions is left");
        }

        let copying = progress.copies.iter().zip(&snapshot.holders).enumerate().filter_map(
            |(shard, (copies, holders))| {
                let to: Vec<_> =
                    holders.iter().copied().filter(|holder| !copies.contains(holder)).collect();
                (!to.is_empty()).then(|| {
                    self.team
                        .order::<()>(copies[0], Order::CopyLog { id: plan.id, shard, stratum, to })
                })
            },
        );
        try_join_all(copying.collect::<Vec<_>>()).await?;
        progress.copies.clone_from(&snapshot.holders);

        // The shards of a loop that has ended may be gone, and need no inputs to come back.
        let runs_steps = !progress.at.is_done;
        let is_lost =
            |&shard: &usize| !runs_steps || progress.runners[shard] != Some(snapshot.owner(shard));
        let lost: Vec<_> = (0..self.shards()).filter(is_lost).collect();
        if !lost.is_empty() {
            let checksums = self.start(plan, &progress.blueprint, &lost, runs_steps, false).await?;
            if runs_steps && !lost.iter().map(|&shard| progress.checksums[shard]).eq(checksums) {
                if let Some(checkpointer) = &mut progress.checkpointer {
                    checkpointer.forget().await?;
                }
                return restart("a query that it reads now gives other rows");
            }
            lost.into_iter()
                .for_each(|shard| progress.runners[shard] = Some(snapshot.owner(shard)));
        }
        self.restore(plan, stratum).await?;
        self.observer.notice(&format!("Resuming {name} from iteration {stratum}"));
        Ok(true)
    }
}
