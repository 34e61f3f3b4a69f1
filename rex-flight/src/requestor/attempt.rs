//! One try at a query, with one snapshot. It does one thing at a time, and may be dropped at any.

use std::collections::HashMap;
use std::sync::Arc;
use std::sync::atomic::AtomicUsize;

use datafusion::arrow::array::RecordBatch;
use datafusion::common::{Result, exec_datafusion_err};
use datafusion::execution::TaskContext;
use datafusion::physical_plan::execution_plan::reset_plan_states;
use datafusion::physical_plan::metrics::MetricBuilder;
use datafusion::physical_plan::{collect, execute_stream};
use futures::channel::mpsc;
use futures::future::{BoxFuture, try_join_all};
use futures::{FutureExt, SinkExt, StreamExt, TryStreamExt, stream};
use parking_lot::Mutex;
use rex_core::Observer;
use rex_physical::conform_batch;
use rex_physical::plan::Plan;
use rex_sql::cluster::Destination;

use super::fragment::{Fragment, Need, Target, Upload};
use super::loops::Progress;
use super::query::Query;
use super::spool::spool;
use super::stages::Receivers;
use crate::wire::Batches;
use crate::wire::manifest::{Contents, FORMAT_VERSION, Manifest};
use crate::wire::messages::{Call, Order, Put, Setup, Step, Traffic};
use crate::wire::team::{Team, encode_rows};

/// What a query knows from one epoch to the next.
#[derive(Default)]
pub struct Memory {
    pub loops: Mutex<HashMap<u64, Arc<tokio::sync::Mutex<Option<Progress>>>>>,
    /// How many tries have ended in a broken connection since a stratum was last committed.
    pub setbacks: AtomicUsize,
    /// The latest that each worker has told.
    traffic: Mutex<HashMap<usize, Traffic>>,
    /// That of a table whose files are all in place.
    sealed: Mutex<Option<Manifest>>,
}

pub struct Attempt<'a> {
    pub query: &'a Query,
    pub team: Arc<Team>,
    pub task: Arc<TaskContext>,
    pub observer: &'a Arc<Observer>,
    pub memory: &'a Memory,
    uploaded: Mutex<Vec<u64>>,
}

impl<'a> Attempt<'a> {
    pub fn new(
        query: &'a Query,
        team: Arc<Team>,
        task: &TaskContext,
        observer: &'a Arc<Observer>,
        memory: &'a Memory,
    ) -> Self {
        let mut config = task.session_config().clone();
        team.join(&mut config);
        let task = rex_physical::task_with(task, config, task.runtime_env());
        Self { query, team, task, observer, memory, uploaded: Mutex::default() }
    }

    pub fn shards(&self) -> usize {
        self.team.snapshot.holders.len()
    }

    pub async fn run(&self, setup: &Setup) -> Result<Batches> {
        self.team
            .order_all::<()>(|| Order::Enter(self.team.snapshot.clone(), setup.clone()))
            .await?;
        if let Some(table) = &self.query.destination {
            return self.store(table).await.map(|()| stream::empty().boxed());
        }
        self.provide(&self.query.root).await?;
        let rows =
            execute_stream(reset_plan_states(self.query.result_plan())?, Arc::clone(&self.task))?;
        let rows = spool(rows, &self.task).await?;
        if let Some(metrics) = &self.query.metrics {
            let told = self.team.order_all(|| Order::Traffic).await?;
            self.team
                .snapshot
                .live
                .iter()
                .zip(told)
                .for_each(|(&worker, traffic)| self.hear(worker, traffic));
            for (link, bytes) in self.team.peers.links.iter().zip(self.bytes_sent()) {
                MetricBuilder::new(metrics)
                    .global_counter(format!("bytes_sent[{}]", link.address))
                    .add(bytes as usize);
            }
        }
        Ok(rows)
    }

    pub fn hear(&self, worker: usize, traffic: Traffic) {
        let mut told = self.memory.traffic.lock();
        let known = told.entry(worker).or_insert_with(|| vec![0; traffic.len()]);
        known.iter_mut().zip(traffic).for_each(|(known, bytes)| *known = bytes.max(*known));
    }

    /// By worker, since the query began.
    pub fn bytes_sent(&self) -> Traffic {
        let mut sums = self.team.peers.traffic();
        for traffic in self.memory.traffic.lock().values() {
            sums.iter_mut().zip(traffic).for_each(|(sum, bytes)| *sum += bytes);
        }
        sums
    }

    /// Does all that must come before a fragment's plan.
    pub fn provide<'b>(&'b self, fragment: &'b Fragment) -> BoxFuture<'b, Result<()>> {
        async move {
            for need in &fragment.needs {
                match need {
                    Need::Subqueries(plan) => drop(self.collect(plan).await?),
                    Need::Loop(planned) => self.run_loop(planned).await?,
                    Need::Upload(upload) if self.uploaded.lock().contains(&upload.id) => {}
                    Need::Upload(upload) => self.upload(upload).await?,
                }
            }
            Ok(())
        }
        .boxed()
    }

    pub async fn collect(&self, plan: &Plan) -> Result<Vec<RecordBatch>> {
        collect(reset_plan_states(Arc::clone(plan))?, Arc::clone(&self.task)).await
    }

    /// The input through which the shards get a fragment's rows.
    pub async fn feed(
        &self,
        fragment: &Fragment,
        lanes: usize,
        only: Option<&[usize]>,
    ) -> Result<Plan> {
        self.provide(fragment).await?;
        let (plan, receivers) =
            (Arc::clone(&fragment.plan), Receivers { shards: self.shards(), lanes, only });
        match &fragment.target {
            Target::Shards { tasks, route } => receivers.boundary(plan, *tasks, route),
            Target::InPlace | Target::Requestor => Ok(plan),
        }
    }

    async fn upload(&self, Upload { id, plan, pieces, repeats, .. }: &Upload) -> Result<()> {
        let (mut senders, mut puts, schema) = (Vec::new(), Vec::new(), plan.schema());
        for piece in 0..*pieces {
            let (sender, batches) = mpsc::channel(1);
            // A call's messages cannot carry an error, so it is kept for when the call has ended.
            let (failure, team) = (Arc::new(Mutex::new(None)), &self.team);
            let failed = Arc::clone(&failure);
            let data =
                encode_rows(Arc::clone(&schema), batches.map(Ok).boxed()).filter_map(move |data| {
                    std::future::ready(data.map_err(|status| *failed.lock() = Some(status)).ok())
                });
            senders.push(sender);
            puts.push(async move {
                team.put(team.snapshot.owner(piece), &Put::Rows { id: *id, piece }, data).await?;
                let failure = failure.lock().take();
                failure.map_or(Ok(()), |status| {
                    Err(exec_datafusion_err!("cannot send rows: {}", status.message()))
                })
            });
        }
        let mut rows =
            execute_stream(reset_plan_states(Arc::clone(plan))?, Arc::clone(&self.task))?;
        let deal = async move {
            for piece in (0..*pieces).cycle() {
                let Some(batch) = rows.try_next().await? else { break };
                // If a call has ended, its own error says why.
                let _ = senders[piece].send(conform_batch(&schema, &batch)?).await;
            }
            Ok(())
        };
        futures::try_join!(deal, try_join_all(puts))?;
        self.uploaded.lock().extend((!repeats).then_some(id));
        Ok(())
    }

    /// Frees the uploads of fragments whose rows the shards now have.
    pub async fn forget_uploads(&self, fragments: &[&Fragment]) -> Result<()> {
        let needs = fragments.iter().flat_map(|fragment| &fragment.needs);
        let ids: Vec<_> = needs
            .filter_map(|need| if let Need::Upload(upload) = need { Some(upload.id) } else { None })
            .collect();
        self.uploaded.lock().retain(|id| !ids.contains(id));
        if !ids.is_empty() {
            self.team.order_all::<()>(|| Order::Forget(ids.clone())).await?;
        }
        Ok(())
    }

    async fn store(&self, Destination { name, key }: &Destination) -> Result<()> {
        let sealed = self.memory.sealed.lock().clone();
        let manifest = match sealed {
            Some(manifest) => manifest,
            None => {
                let input = self.feed(&self.query.root, 1, None).await?;
                let (schema, generation) =
                    (input.schema(), self.query.survey.next_generation(name));
                let sizes = self
                    .round(0, Step::Store { table: name.clone(), generation }, vec![(0, input)])
                    .await?;
                self.team.order_all::<()>(|| Order::Seal).await?;
                let contents = Some(Contents::new(&schema, key.clone(), sizes)?);
                Manifest { version: FORMAT_VERSION, name: name.clone(), generation, contents }
            }
        };
        // From here on it is not written again, since the query may have read the old table.
        *self.memory.sealed.lock() = Some(manifest.clone());
        let (call, links) = (Call::Commit(manifest), &self.team.peers.links);
        let commits = self.team.snapshot.live.iter().map(|&worker| links[worker].call::<()>(&call));
        try_join_all(commits.collect::<Vec<_>>()).await.map(drop)
    }
}
