//! A query on the cluster: its plan, and the epochs in which it is tried.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use datafusion::common::config::ConfigOptions;
use datafusion::common::tree_node::{TreeNode, TreeNodeRecursion};
use datafusion::common::{
    DataFusionError, Result, config_err, exec_datafusion_err, exec_err, plan_err,
};
use datafusion::execution::{SessionState, TaskContext};
use datafusion::physical_plan::metrics::{ExecutionPlanMetricsSet, MetricsSet};
use futures::future::try_join_all;
use rex_core::handlers::{Counts, Handler};
use rex_core::{Observer, Recovery, Settings};
use rex_physical::checkpoint::Checkpoints;
use rex_physical::plan::{Plan, bare_properties};
use rex_physical::shard::{Machine, Route};
use rex_sql::cluster::{Destination, Request, worker_state};
use uuid::Uuid;

use super::arrange::merged;
use super::attempt::{Attempt, Memory};
use super::files::Files;
use super::fragment::Fragment;
use super::locate::Locator;
use super::stages::{Receivers, Stager};
use super::survey::Survey;
use super::watch::{Health, Watch};
use super::{Cluster, explain};
use crate::policy::values;
use crate::wire::Batches;
use crate::wire::codec::Reader;
use crate::wire::errors::is_unreachable;
use crate::wire::exec::{Exec, Node, later};
use crate::wire::manifest::folder_of;
use crate::wire::messages::{Call, Fence, Order, Setup, TICKS, Wanted, wait_ticks};
use crate::wire::resident::Resident;
use crate::wire::snapshot::Snapshot;
use crate::wire::team::{Peers, Team};

/// How often a query is tried again after a broken connection for which no worker is to blame.
const UNEXPLAINED_RETRIES: usize = 3;

const LONGEST_FOLDER_NAME: usize = 250;

pub struct Query {
    pub cluster: Cluster,
    pub survey: Arc<Survey>,
    pub settings: Settings,
    pub root: Fragment,
    pub destination: Option<Arc<Destination>>,
    /// Only under `EXPLAIN`.
    pub metrics: Option<ExecutionPlanMetricsSet>,
    pub lanes: usize,
    /// For each partition, the workers that store the table that the query reads.
    preferred: Vec<Vec<usize>>,
    files: Files,
    handlers: Vec<Handler>,
}

pub async fn plan(cluster: &Cluster, request: Request, state: &SessionState) -> Result<Plan> {
    let Request { plan, handlers, is_explained, destination } = request;
    let settings = Settings::of(state.config_options());
    let survey = cluster.recent_survey(&settings).await?;
    let live = survey.live();
    destination.iter().try_for_each(|table| check_storable(cluster, &survey, &table.name))?;
    let files = Files::of(&plan)?.checked(cluster, &live, &settings).await?;

    // A checkpoint must fit the same command when fewer workers answer.
    let has_checkpoints = state.config().get_extension::<Checkpoints>().is_some();
    let stored =
        stored_holders(&plan)?.filter(|holders| [0, holders.len()].contains(&settings.partitions));
    let preferred = stored.unwrap_or_else(|| match settings.partitions {
        0 if has_checkpoints => vec![Vec::new(); survey.workers.len()],
        0 => vec![Vec::new(); live.len().max(1)],
        count => vec![Vec::new(); count],
    });
    let stager = Stager::new(state.config().target_partitions(), preferred.len())?;
    let task = worker_state(state.config().clone(), Arc::clone(state.runtime_env()), &handlers)?
        .task_ctx();
    let replicates =
        settings.recovery == Recovery::Incremental && settings.replication.min(live.len()) > 1;
    let reader = Reader { task, handlers: handlers.clone().into() };
    let route = destination.as_ref().map(|table| Route::by_columns(&plan.schema(), &table.key));
    let locate = |machines: Option<Arc<[Machine]>>| -> Result<_> {
        let mut locator = Locator::new(&stager, &files, reader.clone(), replicates, machines);
        let root = locator.fragment(&plan, route.clone())?;
        Ok((root, locator.uses_workers, locator.wants_machines.get()))
    };
    let (mut root, uses_workers, wants_machines) = locate(None)?;
    if wants_machines && let Some(machines) = cluster.machines(&survey, &settings).await {
        root = locate(Some(machines))?.0;
    }
    let handlers: Vec<_> = handlers.into_iter().filter(|handler| !handler.stays()).collect();
    // Whether a function is refused must not depend on the size of the tables.
    if !uses_workers && handlers.is_empty() {
        return Ok(plan);
    }

    let lanes = survey.threads().unwrap_or(1);
    let receivers = Receivers { shards: preferred.len(), lanes, only: None };
    let shown = is_explained.then(|| explain::show(&root, receivers)).transpose()?;
    let (cluster, metrics) = (cluster.clone(), is_explained.then(ExecutionPlanMetricsSet::new));
    let query = Query {
        cluster,
        survey,
        settings,
        root,
        destination,
        metrics,
        lanes,
        preferred,
        files,
        handlers,
    };
    Ok(Exec::plan(Arc::new(query), Vec::from_iter(shown), bare_properties(plan.schema(), 1)))
}

fn check_storable(cluster: &Cluster, survey: &Survey, name: &str) -> Result<()> {
    if !(1..=LONGEST_FOLDER_NAME).contains(&folder_of(name).len()) {
        return plan_err!("'{name}' is too long, or too short, to name a stored table");
    }
    match survey
        .workers
        .iter()
        .position(|worker| worker.as_ref().is_ok_and(|own| own.tables.is_none()))
    {
        Some(at) => config_err!(
            "worker {} cannot store {name}; start it with --data",
            cluster.0.links[at].address
        ),
        None => Ok(()),
    }
}

/// Of the first stored table that `plan` reads.
fn stored_holders(plan: &Plan) -> Result<Option<Vec<Vec<usize>>>> {
    let mut found = None;
    plan.apply(|plan| {
        found = Exec::<Resident>::of(plan).map(|exec| exec.node.holders.clone());
        Ok(if found.is_some() { TreeNodeRecursion::Stop } else { TreeNodeRecursion::Continue })
    })?;
    Ok(found)
}

impl Node for Arc<Query> {
    fn name(&self) -> &str {
        "ClusterExec"
    }

    fn details(&self) -> String {
        format!("workers={}, partitions={}", self.survey.live().len(), self.preferred.len())
    }

    fn execute(exec: &Exec<Self>, _: usize, task: Arc<TaskContext>) -> Result<Batches> {
        let query = Arc::clone(&exec.node);
        Ok(later(async move { query.run(&task).await.map_err(|error| query.with_culprit(error)) }))
    }

    fn metrics(&self) -> Option<MetricsSet> {
        self.metrics.as_ref().map(ExecutionPlanMetricsSet::clone_inner)
    }
}

impl Query {
    pub fn result_plan(&self) -> Plan {
        merged(Arc::clone(&self.root.plan))
    }

    fn setup(&self, options: &ConfigOptions) -> Result<Setup> {
        let (defaults, mut settings) = (values(&ConfigOptions::default()), values(options));
        let is_known = |key: &str| key.starts_with("datafusion.") || key.starts_with("rex.");
        settings.retain(|key, value| is_known(key) && defaults.get(key) != Some(value));
        let wanted = |handler: &Handler| {
            let (name, signature) = (handler.name().to_owned(), Wanted::signature_of(handler));
            let (code, origin) = (handler.pack()?.map(Into::into), handler.origin().cloned());
            Ok(Wanted { name, signature, code, origin })
        };
        Ok(Setup {
            settings: settings.into_iter().collect(),
            handlers: self.handlers.iter().map(wanted).collect::<Result<_>>()?,
        })
    }

    async fn run(&self, task: &TaskContext) -> Result<Batches> {
        let observer = task
            .session_config()
            .get_extension()
            .unwrap_or_else(|| Arc::new(Observer::new(|_| Ok(()))));
        let (setup, id) = (self.setup(task.session_config().options())?, Uuid::new_v4().as_u128());
        let (links, timeout) = (&self.cluster.0.links, self.settings.failure_timeout);
        self.cluster.tell_absences(&self.survey, &observer);
        let watch = Watch::open(&self.cluster, &self.survey, id, timeout).await?;

        let addresses: Vec<_> = links.iter().map(|link| &*link.address).collect();
        let (peers, memory) = (Peers::new(links.clone(), None), Memory::default());
        let (mut live, mut snapshot, mut epoch) = (self.survey.live(), None::<Snapshot>, 0);
        loop {
            live = self.survivors(&watch, &live, &observer)?;
            snapshot.iter_mut().for_each(|known| {
                known.regroup(&addresses, live.clone(), self.settings.replication)
            });
            let first = || {
                Snapshot::new(
                    &addresses,
                    live.clone(),
                    self.preferred.clone(),
                    self.settings.replication,
                )
            };
            let snapshot = snapshot.get_or_insert_with(first).clone();
            epoch += 1;
            let team = Arc::new(Team {
                fence: Fence { query: id, epoch },
                snapshot,
                peers: Arc::clone(&peers),
            });
            let attempt = Attempt::new(self, team, task, &observer, &memory);
            let error = tokio::select! {
                outcome = self.attempt(&attempt, &setup) => match outcome {
                    Err(error) if is_unreachable(&error) => error,
                    outcome => return outcome,
                },
                () = watch.loss_among(&live) => continue,
            };
            tokio::select! {
                () = watch.loss_among(&live) => continue,
                () = wait_ticks(timeout, TICKS) => {}
            }
            if memory.setbacks.fetch_add(1, Relaxed) >= UNEXPLAINED_RETRIES {
                return Err(error);
            }
        }
    }

    async fn attempt(&self, attempt: &Attempt<'_>, setup: &Setup) -> Result<Batches> {
        let Team { fence, snapshot, peers } = &*attempt.team;
        if fence.epoch > 1 {
            let shared = self.files.checked(&self.cluster, &snapshot.live, &self.settings).await?;
            if let Some(file) = self.files.changed(&attempt.task).await.or(shared.unreadable()) {
                return exec_err!("the query cannot be taken up again, since {file} has changed");
            }
        }
        let outcome = async {
            let rows = attempt.run(setup).await?;
            self.add_counts(attempt).await.map(|()| rows)
        };
        let outcome = outcome.await;
        if matches!(&outcome, Err(error) if !is_unreachable(error)) {
            // A death can show as any error, such as a message that is cut short.
            let pings = snapshot.live.iter().map(|&one| peers.links[one].call::<()>(&Call::Ping));
            try_join_all(pings.collect::<Vec<_>>()).await?;
        }
        outcome
    }

    async fn add_counts(&self, attempt: &Attempt<'_>) -> Result<()> {
        if self.handlers.iter().all(|handler| handler.tally().is_none()) {
            return Ok(());
        }
        for counts in attempt.team.order_all::<Vec<Counts>>(|| Order::Counts).await? {
            for (handler, counts) in self.handlers.iter().zip(&counts) {
                handler.tally().into_iter().for_each(|tally| tally.add(counts));
            }
        }
        if attempt.team.fence.epoch > 1 {
            attempt
                .observer
                .notice("The counters lack a lost worker's tasks, and count repeated ones");
        }
        Ok(())
    }

    fn survivors(
        &self,
        watch: &Watch,
        before: &[usize],
        observer: &Observer,
    ) -> Result<Vec<usize>> {
        let (health, mut survey) = (watch.health(), Survey::clone(&self.survey));
        for (worker, health) in health.into_iter().enumerate() {
            let Health::Lost(reason) = health else { continue };
            if before.contains(&worker) {
                observer.notice(&format!("Lost a worker: {reason}"));
                self.cluster.note_loss(worker, &reason);
            }
            survey.workers[worker] = Err(reason);
        }
        Some(survey.live()).filter(|live| !live.is_empty()).ok_or_else(|| survey.nobody())
    }

    /// Only an error's text comes from a worker. This makes a handler's failure one again.
    fn with_culprit(&self, error: DataFusionError) -> DataFusionError {
        let DataFusionError::Execution(text) = error.find_root() else { return error };
        let blamed = self.handlers.iter().find_map(|handler| {
            let cause = text.strip_prefix(handler.name())?.strip_prefix(" failed: ")?;
            handler.guard::<()>(|| Err(exec_datafusion_err!("{cause}"))).err()
        });
        blamed.unwrap_or(error)
    }
}
