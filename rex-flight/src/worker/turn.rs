//! One shard's turn in a stage.

use std::sync::Arc;

use datafusion::arrow::array::{ArrayRef, LargeBinaryArray, RecordBatch};
use datafusion::common::Result;
use datafusion::execution::{SendableRecordBatchStream, TaskContext};
use datafusion::physical_plan::stream::RecordBatchStreamAdapter;
use datafusion::physical_plan::{ExecutionPlan, execute_stream};
use datafusion_distributed::DistributedTaskContext;
use futures::future::try_join_all;
use futures::{StreamExt, stream};
use rex_physical::journal::{Extent, Log};
use rex_physical::memory::Stashed;
use rex_physical::plan::Plan;
use rex_physical::shard::{Inputs, Shard, Start};
use rex_physical::{Packed, to_bytes};
use serde::Serialize;

use super::Epoch;
use crate::wire::Batches;
use crate::wire::exec::{Exec, Node, later, partition_count};
use crate::wire::messages::{Beginning, Held, Put, Step, Turn, Vote};

impl Node for Turn {
    fn name(&self) -> &str {
        "TurnExec"
    }

    fn execute(exec: &Exec<Self>, _: usize, task: Arc<TaskContext>) -> Result<Batches> {
        let (epoch, shard) =
            (Epoch::of(&task)?, DistributedTaskContext::from_ctx(&task).task_index);
        let player = Player { exec: exec.clone(), epoch, shard, task };
        Ok(later(async move {
            Ok(stream::iter(player.play().await?).map(|batch| batch.load()).boxed())
        }))
    }
}

struct Player {
    exec: Exec<Turn>,
    epoch: Arc<Epoch>,
    shard: usize,
    task: Arc<TaskContext>,
}

impl Player {
    async fn play(&self) -> Result<Vec<Stashed>> {
        let epoch = self.epoch.team.fence.epoch;
        match &self.exec.node.step {
            Step::Start(beginning) if !beginning.shards.contains(&self.shard) => {
                self.report(None::<u64>)
            }
            Step::Start(beginning) => self.report(self.start(beginning).await?),
            Step::Send { part } => self.running()?.send(epoch, *part, self.inputs().await?).await,
            Step::Hold { part, keeps_as } => self.report(self.hold(*part, *keeps_as).await?),
            Step::Merge { stratum, extent } => self.report(self.merge(*stratum, *extent).await?),
            Step::Store { table, generation } => self.report(self.store(table, *generation).await?),
        }
    }

    fn report(&self, report: impl Serialize) -> Result<Vec<Stashed>> {
        let column: ArrayRef =
            Arc::new(LargeBinaryArray::from_iter_values([to_bytes(&(self.shard, report))?]));
        Ok(vec![RecordBatch::try_new(self.exec.schema(), vec![column])?.into()])
    }

    fn place(&self) -> (u64, usize) {
        (self.exec.node.id, self.shard)
    }

    fn running(&self) -> Result<Arc<Shard>> {
        self.epoch.hold(|held| held.shard(self.place()))
    }

    fn replicas(&self) -> &[usize] {
        &self.epoch.team.snapshot.holders[self.shard][1..]
    }

    /// An input's partitions, merged into `lanes` streams.
    fn lanes(&self, input: &Plan, lanes: usize) -> Vec<SendableRecordBatchStream> {
        let partition = |partition| {
            let (input, task) = (Arc::clone(input), Arc::clone(&self.task));
            later(async move { Ok(input.execute(partition, task)?.boxed()) })
        };
        let lane = |lane| {
            let merged =
                stream::select_all((lane..partition_count(input)).step_by(lanes).map(partition));
            Box::pin(RecordBatchStreamAdapter::new(input.schema(), merged)) as _
        };
        (0..lanes).map(lane).collect()
    }

    /// A shard begins only when all its input has come, so it is never stopped half-way by a peer.
    async fn inputs(&self) -> Result<Inputs> {
        let inputs =
            self.exec.node.inputs.iter().zip(&self.exec.inputs).map(async |(&id, input)| {
                Ok((id, self.running()?.receive(self.lanes(input, 1).remove(0)).await?))
            });
        try_join_all(inputs.collect::<Vec<_>>()).await
    }

    async fn start(&self, beginning: &Beginning) -> Result<Option<u64>> {
        self.epoch.shared.drill.reach(if beginning.has_bases { "load" } else { "reload" }).await;
        drop(self.epoch.hold(|held| Ok(held.shards.remove(&self.place())))?);
        let (reader, lanes) =
            (&self.epoch.prepared.reader, self.task.session_config().target_partitions());
        let inputs = self.exec.node.inputs.iter().zip(&self.exec.inputs);
        let start = Start {
            blueprint: &beginning.blueprint,
            wire: reader,
            shard: self.shard,
            shards: self.epoch.team.snapshot.holders.len(),
            epoch: self.epoch.team.fence.epoch,
            is_journalled: beginning.is_journalled,
            runs_steps: beginning.runs_steps,
            has_bases: beginning.has_bases,
            keeps_inputs: beginning.keeps_inputs,
            inputs: inputs.map(|(&id, input)| (id, self.lanes(input, lanes))).collect(),
        };
        let Some(shard) = Shard::start(Arc::clone(&reader.task), start).await? else {
            return Ok(None);
        };
        let checksum = shard.checksum;
        self.epoch.hold(|held| Ok(held.shards.insert(self.place(), Arc::new(shard))))?;
        Ok(Some(checksum))
    }

    async fn hold(&self, part: usize, keeps_as: Option<u64>) -> Result<Held> {
        let epoch = self.epoch.team.fence.epoch;
        let Some(batches) = self.running()?.hold(epoch, part, self.inputs().await?).await? else {
            return Ok(None);
        };
        if let Some(id) = keeps_as {
            return self.epoch.keep(id, self.shard, batches).map(|()| Some(Packed::default()));
        }
        let rows =
            batches.iter().flat_map(|batch| (0..batch.num_rows()).map(|row| batch.slice(row, 1)));
        Packed::new(&rows.take(2).collect::<Vec<_>>()).map(Some)
    }

    async fn merge(&self, stratum: u64, extent: Extent) -> Result<Vote> {
        let (Epoch { team, shared, .. }, inputs) = (&*self.epoch, self.inputs().await?);
        let [before, after] = match extent {
            Extent::Closing => ["closing", "closed"].map(String::from),
            _ => ["iteration", "copied"].map(|point| format!("{point}:{stratum}")),
        };
        shared.drill.reach(&before).await;
        let (merged, entry) =
            self.running()?.merge(team.fence.epoch, stratum, extent, inputs).await?;
        if let Some(log) = entry.map(Log::from) {
            team.put_log(self.replicas(), self.exec.node.id, self.shard, &log).await?;
            self.epoch.hold(|held| held.extend_log(self.place(), log, self.epoch.pool()))?;
        }
        shared.drill.reach(&after).await;
        Ok(Vote { merged, traffic: team.peers.traffic() })
    }

    async fn store(&self, table: &str, generation: u64) -> Result<u64> {
        let rows = execute_stream(Arc::clone(&self.exec.inputs[0]), Arc::clone(&self.task))?;
        let mut draft = self.epoch.draft(table, generation, self.shard)?;
        let size = draft.write_rows(rows).await?;
        self.epoch.shared.drill.reach("store").await;
        let put = Put::File { table: table.to_owned(), generation, piece: self.shard };
        for &replica in self.replicas() {
            self.epoch.team.put_bytes(replica, &put, draft.contents()?).await?;
        }
        self.epoch.finish(draft).map(|()| size)
    }
}
