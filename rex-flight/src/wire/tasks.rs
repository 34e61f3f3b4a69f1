//! How datafusion-distributed finds and calls a team's workers.

use std::sync::Arc;
use std::time::Duration;

use async_trait::async_trait;
use datafusion::arrow::array::RecordBatch;
use datafusion::common::{DataFusionError, Result, internal_datafusion_err};
use datafusion::execution::TaskContext;
use datafusion::physical_plan::metrics::ExecutionPlanMetricsSet;
use datafusion::prelude::SessionConfig;
use datafusion_distributed::grpc::{BoxCloneSyncChannel, create_worker_client};
use datafusion_distributed::{
    ChannelResolver, CoordinatorToWorkerMsg, DistributedConfig, DistributedExt, ExecuteTaskRequest,
    GetWorkerInfoRequest, GetWorkerInfoResponse, MaybeEncoded, RouteTasksEvent,
    RouteTasksEventResponse, RouteTasksHandler, SetPlanRequest, WorkerChannel,
    WorkerToCoordinatorMsg,
};
use futures::stream::{self, BoxStream};
use futures::{StreamExt, TryStreamExt};
use http_body_util::BodyExt;
use rex_physical::to_bytes;
use tonic::body::Body;
use tonic::codegen::http::{HeaderMap, HeaderName, Response};
use tonic::metadata::MetadataValue;
use tower::ServiceExt;
use url::Url;

use super::codec::{Nodes, seal_stage};
use super::errors::{root_cause, unreachable};
use super::messages::FENCE_HEADER;
use super::team::Team;

/// How much a task takes in from one other before it has read it.
const BUFFER_BYTES: usize = 2 << 20;

/// The library forgets a task that nobody has asked about for ten minutes.
const REMINDER: Duration = Duration::from_secs(240);

pub fn route_through(team: &Arc<Team>, config: &mut SessionConfig) {
    let mut options = DistributedConfig::default();
    // Deltas are mostly floats, which do not shrink.
    options.compression = "none".to_owned();
    options.collect_metrics = false;
    options.worker_connection_buffer_budget_bytes = BUFFER_BYTES;
    config.set_distributed_option_extension(options);
    config.set_distributed_user_codec(Nodes(None));
    config.set_distributed_channel_resolver(Router(Arc::clone(team)));
    config.set_distributed_route_tasks_handler(Router(Arc::clone(team)));
}

/// A worker's URL is only its number, so a plan can lead to no address outside the team.
struct Router(Arc<Team>);

impl RouteTasksHandler for Router {
    fn handle(&self, event: RouteTasksEvent) -> Option<Result<RouteTasksEventResponse>> {
        let url = |task| Url::parse(&format!("worker:{}", self.0.snapshot.owner(task)));
        let urls = (0..event.task_count).map(url).collect::<Result<_, _>>();
        Some(
            urls.map(RouteTasksEventResponse::new)
                .map_err(|error| internal_datafusion_err!("{error}")),
        )
    }
}

#[async_trait]
impl ChannelResolver for Router {
    async fn get_worker_client_for_url(&self, url: &Url) -> Result<Box<dyn WorkerChannel>> {
        let peers = Arc::clone(&self.0.peers);
        let worker = url.path().parse().ok().filter(|&worker: &usize| worker < peers.links.len());
        let worker = worker.ok_or_else(|| internal_datafusion_err!("{url} is not in the team"))?;
        let link = Arc::clone(&peers.links[worker]);
        let counting = link.channel.clone().map_response(move |response: Response<Body>| {
            response.map(|body| {
                Body::new(body.map_frame(move |frame| {
                    frame.data_ref().inspect(|data| peers.count(worker, data.len()));
                    frame
                }))
            })
        });
        let mut headers = link.headers.clone();
        headers.insert_bin(FENCE_HEADER, MetadataValue::from_bytes(&to_bytes(&self.0.fence)?));
        let connection = BoxCloneSyncChannel::new(counting);
        Ok(Box::new(Channel {
            inner: create_worker_client(connection.clone()),
            connection,
            address: link.address.clone(),
            headers: headers.into_headers(),
        }))
    }
}

struct Channel {
    inner: Box<dyn WorkerChannel>,
    connection: BoxCloneSyncChannel,
    address: String,
    headers: HeaderMap,
}

impl Channel {
    /// Keeps a task that waits behind a long one. The worker refuses to set its plan again, but
    /// counts that as a use.
    fn remind(
        &self,
        of: &SetPlanRequest,
        task: Arc<TaskContext>,
    ) -> impl Future<Output = ()> + use<> {
        let (connection, headers) = (self.connection.clone(), self.headers.clone());
        let (task_key, url) = (of.task_key, of.target_worker_url.clone());
        async move {
            loop {
                tokio::time::sleep(REMINDER).await;
                let request = SetPlanRequest {
                    task_key,
                    task_count: 1,
                    plan: MaybeEncoded::Encoded(Vec::new()),
                    work_unit_feed_declarations: Vec::new(),
                    target_worker_url: url.clone(),
                    query_start_time_ns: 0,
                };
                let (nothing, metrics) = (stream::empty().boxed(), ExecutionPlanMetricsSet::new());
                let mut client = create_worker_client(connection.clone());
                let _ = client
                    .coordinator_channel(headers.clone(), request, nothing, metrics, &task)
                    .await;
            }
        }
    }
}

/// A stage's own errors are never external ones, so those are the network's.
fn explained(address: &str) -> impl Fn(DataFusionError) -> DataFusionError + Clone + use<> {
    let address = address.to_owned();
    move |error| match error {
        DataFusionError::External(cause) => unreachable(&address, root_cause(&*cause)),
        other => other,
    }
}

#[async_trait]
impl WorkerChannel for Channel {
    async fn coordinator_channel(
        &mut self,
        settings: HeaderMap,
        mut request: SetPlanRequest,
        messages: BoxStream<'static, CoordinatorToWorkerMsg>,
        metrics: ExecutionPlanMetricsSet,
        task: &Arc<TaskContext>,
    ) -> Result<BoxStream<'static, Result<WorkerToCoordinatorMsg>>> {
        if let MaybeEncoded::Decoded(plan) = &mut request.plan {
            *plan = seal_stage(plan)?;
        }
        // A worker has the query's settings already, and the library reads only this one before.
        let mut headers = self.headers.clone();
        let is_read = |name: &HeaderName| name.as_str().ends_with(".collect_metrics");
        for (name, value) in settings.iter().filter(|(name, _)| is_read(name)) {
            headers.insert(name, value.clone());
        }
        let messages = messages.take_until(self.remind(&request, Arc::clone(task))).boxed();
        let explain = explained(&self.address);
        let replies =
            self.inner.coordinator_channel(headers, request, messages, metrics, task).await;
        Ok(replies.map_err(&explain)?.map_err(explain).boxed())
    }

    async fn execute_task(
        &mut self,
        mut headers: HeaderMap,
        request: ExecuteTaskRequest,
        metrics: ExecutionPlanMetricsSet,
        task: &Arc<TaskContext>,
    ) -> Result<Vec<BoxStream<'static, Result<RecordBatch>>>> {
        headers.extend(self.headers.clone());
        let explain = explained(&self.address);
        let streams =
            self.inner.execute_task(headers, request, metrics, task).await.map_err(&explain)?;
        Ok(streams.into_iter().map(|stream| stream.map_err(explain.clone()).boxed()).collect())
    }

    async fn get_worker_info(
        &mut self,
        request: GetWorkerInfoRequest,
    ) -> Result<GetWorkerInfoResponse> {
        self.inner.get_worker_info(request).await
    }
}
