//! A worker: it runs the stages that requestors send, and holds their queries' state.
//!
//! ```text
//! one port ─┬─► datafusion-distributed ─► stage ─► turn ─► a loop's shard
//!           └─► service: Flight ─► lease, orders, rows, logs, stored tables
//! ```
//!
//! Calls are served on threads that compute nothing, so a busy worker still answers.

mod calibrate;
mod drill;
mod epoch;
mod holdings;
mod lease;
mod service;
mod setup;
mod stage;
mod store;
mod turn;

use std::collections::HashMap;
use std::net::SocketAddr;
use std::path::PathBuf;
use std::sync::{Arc, OnceLock};

use datafusion::common::Result;
use datafusion::execution::SessionState;
use parking_lot::Mutex;
use rex_core::handlers::Handler;
use rex_sql::Session;
use tokio::net::TcpListener;
use tokio::runtime::{Builder, Handle};
use tonic::service::interceptor::InterceptedService;
use tonic::transport::server::TcpIncoming;
use tonic::{Request, Status, transport};
use uuid::Uuid;

use self::drill::Drill;
pub(crate) use self::epoch::Epoch;
use self::lease::Lease;
pub(crate) use self::stage::open_stage;
use self::store::Store;
use crate::files::Access;
use crate::routes::flight_server;
use crate::server::secured;
use crate::wire::errors::{message, root_cause};
use crate::wire::link::{CONNECTION_WINDOW, FRAME_BYTES, Link, STREAM_WINDOW};
use crate::wire::messages::{VERSION, VERSION_HEADER};
use crate::{Credentials, Tls};

/// Decoding and evaluation recurse over a plan's tree.
const STACK_BYTES: usize = 16 << 20;

/// Makes a handler from the code that a requestor has packed.
pub type Unpack = Arc<dyn Fn(&[u8]) -> Result<(Handler, Interrupt)> + Send + Sync>;

/// Stops the calls of such a handler that are still running when their query ends.
pub type Interrupt = Box<dyn Fn() + Send + Sync>;

pub struct WorkerOptions {
    pub address: SocketAddr,
    pub token: Option<String>,
    pub tls: Option<Tls>,
    /// Folders, and object-store URLs.
    pub readable: Vec<PathBuf>,
    pub data: Option<PathBuf>,
    /// Or else why this worker takes no code.
    pub unpack: Result<Unpack, &'static str>,
}

/// An address, and the certificate authority that it is checked against.
type Peer = (String, Option<Vec<u8>>);

/// What all queries share.
struct Shared {
    instance: u128,
    /// The worker's threads, memory pool, files and handlers.
    template: SessionState,
    credentials: Credentials,
    unpack: Result<Unpack, &'static str>,
    store: Option<Store>,
    compute: Handle,
    leases: Mutex<HashMap<u128, Arc<Lease>>>,
    links: Mutex<HashMap<Peer, Arc<Link>>>,
    drill: Drill,
    dispatcher: OnceLock<datafusion_distributed::Worker>,
}

pub struct Worker {
    listener: TcpListener,
    transport: transport::Server,
    shared: Arc<Shared>,
}

impl Worker {
    /// It takes the threads, memory limit and handlers of `session`, and is the last thing that the
    /// process does: its threads never end.
    pub async fn bind(session: &Session, options: WorkerOptions) -> Result<Self, String> {
        let transport = transport::Server::builder()
            .initial_stream_window_size(STREAM_WINDOW)
            .initial_connection_window_size(CONNECTION_WINDOW)
            .max_frame_size(FRAME_BYTES)
            // A cancelled query resets all its streams at once.
            .http2_max_pending_accept_reset_streams(Some(usize::MAX))
            .http2_max_local_error_reset_streams(None);
        let transport = secured(transport, options.tls.as_ref())?;
        Access::guard_worker(session, &options.readable)?;
        let store = options.data.as_deref().map(Store::open).transpose().map_err(message)?;
        let listener = TcpListener::bind(options.address).await;
        let listener =
            listener.map_err(|e| format!("cannot listen on {}: {e}", options.address))?;

        let template = session.context().state();
        let cores = std::thread::available_parallelism().map_or(1, usize::from);
        let mut threads = Builder::new_multi_thread();
        threads
            .worker_threads(template.config().target_partitions().min(4 * cores))
            .thread_name("rex-compute");
        let threads = threads.thread_stack_size(STACK_BYTES).enable_all().build();
        let shared = Shared {
            instance: Uuid::new_v4().as_u128(),
            template,
            credentials: Credentials { user_and_password: None, token: options.token },
            unpack: options.unpack,
            store,
            compute: Box::leak(Box::new(
                threads.map_err(|e| format!("cannot start threads: {e}"))?,
            ))
            .handle()
            .clone(),
            leases: Mutex::default(),
            links: Mutex::default(),
            drill: Drill::from_environment(),
            dispatcher: OnceLock::new(),
        };
        Ok(Self { listener, transport, shared: Arc::new(shared) })
    }

    pub fn address(&self) -> std::io::Result<SocketAddr> {
        self.listener.local_addr()
    }

    pub async fn run(mut self) -> Result<(), String> {
        let shared = Arc::clone(&self.shared);
        let admit = move |request| shared.admit(request);
        let stages = self.shared.dispatcher().clone().into_worker_server();
        let flight = flight_server(self.shared).max_decoding_message_size(usize::MAX);
        let routes = self
            .transport
            .add_service(InterceptedService::new(stages, admit.clone()))
            .add_service(InterceptedService::new(flight, admit));
        let sockets = TcpIncoming::from(self.listener).with_nodelay(Some(true));
        routes.serve_with_incoming(sockets).await.map_err(|error| root_cause(&error))
    }
}

impl Shared {
    fn admit(&self, request: Request<()>) -> Result<Request<()>, Status> {
        self.credentials.check(request.metadata()).map_err(|_| {
            Status::unauthenticated("its token is missing or wrong; set REX_CLUSTER_TOKEN")
        })?;
        match request.metadata().get(VERSION_HEADER).and_then(|version| version.to_str().ok()) {
            Some(VERSION) => Ok(request),
            Some(other) => Err(Status::failed_precondition(format!(
                "it is REX {VERSION}, and the requestor is {other}"
            ))),
            None => Err(Status::failed_precondition(
                "this is a REX worker; clients connect to rex serve",
            )),
        }
    }
}
