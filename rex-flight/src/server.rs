//! Listening, and stopping.

use std::net::SocketAddr;
use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use futures::{FutureExt, Stream, StreamExt, TryStreamExt};
use rex_sql::Session;
use tokio::net::TcpListener;
use tokio::sync::oneshot;
use tokio::time::{sleep, timeout};
use tonic::service::interceptor::InterceptedService;
use tonic::transport::server::TcpIncoming;
use tonic::transport::{self, Identity, ServerTlsConfig};

use crate::clients::Clients;
use crate::connection::Connection;
use crate::engine::{Engine, Threads};
use crate::routes::flight_server;
use crate::service::Service;
use crate::wire::errors::root_cause;
use crate::{Options, Tls};

/// The largest message that a client may send, such as one batch of an ingest.
const MESSAGE_BYTES: usize = 64 << 20;

/// How soon a client that has vanished without closing its socket is noticed.
const PING_INTERVAL: Duration = Duration::from_secs(30);

/// An unread answer holds on to its tables, so it goes sooner than a session does.
const ANSWER_LIFETIME: Duration = Duration::from_secs(300);

/// How long cancelled queries get to tell their clients.
const FAREWELL: Duration = Duration::from_secs(1);

pub struct Server {
    listener: TcpListener,
    transport: transport::Server,
    service: Service,
    _threads: Threads,
}

impl Server {
    /// `session` has the operator's tables and settings, and is for the server alone from now on.
    pub async fn bind(session: &Session, options: Options) -> Result<Self, String> {
        let transport = transport::Server::builder().http2_keepalive_interval(Some(PING_INTERVAL));
        let transport = secured(transport, options.tls.as_ref())?;
        let cores = std::thread::available_parallelism().map_or(1, usize::from);
        let count = session.context().copied_config().target_partitions().min(4 * cores);
        let threads = Threads::start(count).map_err(|e| format!("cannot start threads: {e}"))?;
        let engine = Arc::new(Engine::new(session, &options, &threads)?);
        let listener = TcpListener::bind(options.address).await;
        let listener =
            listener.map_err(|e| format!("cannot listen on {}: {e}", options.address))?;
        let service = Service { engine, clients: Arc::new(Clients::new(options.credentials)) };
        Ok(Self { listener, transport, service, _threads: threads })
    }

    pub fn address(&self) -> std::io::Result<SocketAddr> {
        self.listener.local_addr()
    }

    /// Serves until the first of `signals`, and then lets running queries end. A second cancels them.
    pub async fn run(mut self, signals: impl Stream<Item = ()>) -> Result<(), String> {
        let (engine, clients) =
            (Arc::clone(&self.service.engine), Arc::clone(&self.service.clients));
        let admitting = Arc::clone(&clients);
        let service = InterceptedService::new(
            flight_server(Arc::new(self.service)).max_decoding_message_size(MESSAGE_BYTES),
            move |request| admitting.admit(request),
        );
        let sockets = TcpIncoming::from(self.listener).with_nodelay(Some(true));
        let (close, closed) = oneshot::channel();
        let serving = self
            .transport
            .add_service(service)
            .serve_with_incoming_shutdown(sockets.map_ok(Connection::new), closed.map(drop));
        let stopping = async {
            let mut signals = pin!(signals);
            tokio::select! {
                _ = signals.next() => {}
                () = expire(&engine, &clients) => {}
            }
            // Clients may still be reading what the last queries gave.
            let drained = async {
                engine.queries.drain().await;
                let _ = close.send(());
                std::future::pending::<()>().await;
            };
            tokio::select! {
                _ = signals.next() => {}
                _ = timeout(engine.limits.drain_time, drained) => {}
            }
            engine.queries.cancel_all();
            sleep(FAREWELL).await;
        };
        tokio::select! {
            served = serving => served.map_err(|error| root_cause(&error)),
            () = stopping => Ok(()),
        }
    }
}

async fn expire(engine: &Engine, clients: &Clients) {
    let lifetime = engine.limits.idle_time;
    loop {
        sleep((lifetime / 4).min(Duration::from_secs(10))).await;
        clients.expire(lifetime);
        engine.answers.expire(lifetime.min(ANSWER_LIFETIME), |_| false);
    }
}

pub fn secured(
    transport: transport::Server,
    tls: Option<&Tls>,
) -> Result<transport::Server, String> {
    let Some(tls) = tls else { return Ok(transport) };
    let config = ServerTlsConfig::new().identity(Identity::from_pem(&tls.certificate, &tls.key));
    let refused = |error| format!("cannot use the TLS certificate and key: {}", root_cause(&error));
    transport.tls_config(config).map_err(refused)
}
