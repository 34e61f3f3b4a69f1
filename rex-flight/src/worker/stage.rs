//! A stage of a plan, as datafusion-distributed hands it to this worker.

use std::sync::Arc;
use std::time::Duration;

use datafusion::common::{Result, internal_datafusion_err};
use datafusion::execution::{SessionState, TaskContext};
use datafusion::physical_plan::PlanProperties;
use datafusion_distributed::{ExecuteTaskRequest, ProducerHead, TaskKey, WorkerQueryContext};
use futures::StreamExt;
use parking_lot::Mutex;
use rex_physical::plan::{Plan, intern_groups};
use rex_physical::{conform_batch, from_bytes};
use tonic::metadata::MetadataMap;
use uuid::Uuid;

use super::{Epoch, Shared};
use crate::wire::Batches;
use crate::wire::errors::outdated;
use crate::wire::exec::{Exec, Node, later, partition_count};
use crate::wire::messages::FENCE_HEADER;

/// The library's cache tidies up at most every 300 ms, and frees a task a few rounds after its end.
const SWEEP_PAUSE: Duration = Duration::from_millis(350);
const SWEEPS: usize = 8;

impl Shared {
    pub fn dispatcher(self: &Arc<Self>) -> &datafusion_distributed::Worker {
        self.dispatcher.get_or_init(|| {
            let shared = Arc::clone(self);
            datafusion_distributed::Worker::from_session_builder(move |context| {
                std::future::ready(task_state(&shared, context))
            })
        })
    }

    /// Frees the rows that ended tasks still hold for receivers that never came. The library does
    /// so only when it is used, so this asks it for a task that does not exist.
    pub async fn sweep_tasks(self: Arc<Self>) {
        for _ in 0..SWEEPS {
            let request = ExecuteTaskRequest {
                task_key: TaskKey { query_id: Uuid::nil(), stage_id: 0, task_number: 0 },
                target_partition_start: 0,
                target_partition_end: 0,
                producer_head: ProducerHead::None,
            };
            let _ =
                tokio::time::timeout(SWEEP_PAUSE, self.dispatcher().execute_task(request)).await;
        }
    }
}

fn task_state(shared: &Shared, mut context: WorkerQueryContext) -> Result<SessionState> {
    let headers = MetadataMap::from_headers(context.headers);
    let fence = headers.get_bin(FENCE_HEADER).and_then(|fence| fence.to_bytes().ok());
    let epoch = shared.epoch(from_bytes(&fence.ok_or_else(outdated)?)?)?;
    // The library's own configuration tells the task its number.
    let (mut state, mut config) =
        (epoch.prepared.state.clone(), context.builder.config().take().unwrap_or_default());
    config.options_mut().clone_from(state.config_options());
    epoch.team.join(&mut config);
    config.set_extension(epoch);
    *state.config_mut() = config;
    Ok(state)
}

pub fn open_stage(
    sealed: &[u8],
    properties: Arc<PlanProperties>,
    task: &TaskContext,
) -> Result<Plan> {
    let plan = intern_groups(Epoch::of(task)?.prepared.reader.read_plan(sealed)?)?;
    if partition_count(&plan) != properties.partitioning.partition_count() {
        return Err(internal_datafusion_err!("{} has changed on its way to a worker", plan.name()));
    }
    let unstarted = vec![Some(plan); properties.partitioning.partition_count()];
    Ok(Exec::plan(Stage(Arc::new(Mutex::new(unstarted))), Vec::new(), properties))
}

/// The library keeps a finished task for a while, and a plan can hold a join's whole table. So each
/// partition has the plan only until it starts.
#[derive(Clone)]
struct Stage(Arc<Mutex<Vec<Option<Plan>>>>);

impl Node for Stage {
    fn name(&self) -> &str {
        "StageExec"
    }

    fn execute(exec: &Exec<Self>, partition: usize, task: Arc<TaskContext>) -> Result<Batches> {
        let plan =
            exec.node.0.lock().get_mut(partition).and_then(Option::take).ok_or_else(outdated)?;
        let (epoch, schema) =
            (Epoch::of(&task)?, Arc::clone(exec.properties.eq_properties.schema()));
        Ok(epoch.stream(later(async move {
            let batches = plan.execute(partition, task)?;
            Ok(batches
                .map(move |batch| {
                    // Some operators stop their tasks when their plan is dropped.
                    let _ = &plan;
                    conform_batch(&schema, &batch?)
                })
                .boxed())
        })))
    }
}
