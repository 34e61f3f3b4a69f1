//! The connection to one worker.

use std::time::Duration;

use arrow_flight::flight_service_client::FlightServiceClient;
use arrow_flight::{Action, FlightData, FlightDescriptor};
use bytes::Bytes;
use datafusion::common::{DataFusionError, Result, config_datafusion_err, config_err};
use futures::stream::BoxStream;
use futures::{FutureExt, Stream, StreamExt, TryStreamExt, stream};
use rex_physical::{from_bytes, to_bytes};
use serde::de::DeserializeOwned;
use tokio::runtime::Handle;
use tonic::metadata::MetadataMap;
use tonic::transport::{Certificate, Channel, ClientTlsConfig, Endpoint};
use tonic::{Extensions, Request, Status};

use super::errors::{from_status, root_cause};
use super::messages::{Call, Fence, Put, VERSION, VERSION_HEADER};

/// How much of one stream may be on its way. A connection has no limit of its own, so that streams
/// which nobody reads yet cannot hold up the others.
pub const STREAM_WINDOW: u32 = 2 << 20;
pub const CONNECTION_WINDOW: u32 = i32::MAX as u32;
pub const FRAME_BYTES: u32 = 1 << 18;

/// What is needed to call the workers.
#[derive(Clone, Default)]
pub struct Security {
    pub token: Option<String>,
    /// The PEM certificate that theirs are checked against. Without one there is no TLS.
    pub authority: Option<Vec<u8>>,
}

pub struct Link {
    pub address: String,
    pub channel: Channel,
    pub headers: MetadataMap,
}

impl Link {
    /// It connects when it is first used, and again after a break, on the threads of `io`.
    pub fn new(address: &str, security: &Security, io: &Handle) -> Result<Self> {
        let scheme = if security.authority.is_some() { "https" } else { "http" };
        let is_plain = |endpoint: &Endpoint| {
            let authority = endpoint.uri().authority();
            authority.is_some_and(|at| {
                at == address
                    && at.port().is_some()
                    && !at.host().is_empty()
                    && !address.contains('@')
            })
        };
        let Some(mut endpoint) =
            Endpoint::from_shared(format!("{scheme}://{address}")).ok().filter(is_plain)
        else {
            return config_err!("a worker is written HOST:PORT, not '{address}'");
        };
        if let Some(authority) = &security.authority {
            // tonic would take such a file, and trust nobody.
            if !String::from_utf8_lossy(authority).contains("-----BEGIN CERTIFICATE-----") {
                return config_err!("cannot use the CA certificate: its file has none in PEM form");
            }
            let tls = ClientTlsConfig::new().ca_certificate(Certificate::from_pem(authority));
            endpoint = endpoint.tls_config(tls).map_err(|error| {
                config_datafusion_err!("cannot use the CA certificate: {}", root_cause(&error))
            })?;
        }
        let endpoint = endpoint
            .initial_stream_window_size(STREAM_WINDOW)
            .initial_connection_window_size(CONNECTION_WINDOW)
            .tcp_keepalive(Some(Duration::from_secs(30)))
            .connect_timeout(Duration::from_secs(10));

        let mut headers = MetadataMap::new();
        headers.insert(VERSION_HEADER, tonic::metadata::MetadataValue::from_static(VERSION));
        if let Some(token) = &security.token {
            let Some(value) =
                format!("Bearer {token}").parse().ok().filter(|_| is_header_text(token))
            else {
                return config_err!(
                    "a token travels in a header, so it must be ASCII without spaces"
                );
            };
            headers.insert("authorization", value);
        }
        let _inside = io.enter();
        Ok(Self { address: address.to_owned(), channel: endpoint.connect_lazy(), headers })
    }

    pub fn flight(&self) -> FlightServiceClient<Channel> {
        FlightServiceClient::new(self.channel.clone()).max_decoding_message_size(usize::MAX)
    }

    pub fn request<T>(&self, message: T) -> Request<T> {
        Request::from_parts(self.headers.clone(), Extensions::default(), message)
    }

    pub fn failed(&self, status: Status) -> DataFusionError {
        from_status(&self.address, status)
    }

    pub async fn call<T: DeserializeOwned>(&self, call: &Call) -> Result<T> {
        from_bytes(&self.reply(call).await?.try_collect::<Vec<_>>().await?.concat())
    }

    pub async fn reply(&self, call: &Call) -> Result<BoxStream<'_, Result<Bytes>>> {
        let (request, failed) =
            (self.request(Action::new("rex", to_bytes(call)?)), |status| self.failed(status));
        let chunks = self.flight().do_action(request).await.map_err(failed)?.into_inner();
        Ok(chunks.map_ok(|chunk| chunk.body).map_err(failed).boxed())
    }

    /// A stream that is cut may seem to the worker to have ended, so a last message says that it has.
    pub async fn put(
        &self,
        fence: Fence,
        put: &Put,
        data: impl Stream<Item = FlightData> + Send + 'static,
    ) -> Result<()> {
        let first =
            FlightData::new().with_descriptor(FlightDescriptor::new_cmd(to_bytes(&(fence, put))?));
        let last = FlightData::new().with_app_metadata("end");
        let request =
            self.request(stream::iter([first]).chain(data).chain(stream::iter([last])).boxed());
        let mut flight = self.flight();
        let sending = async {
            flight.do_put(request).boxed().await?.into_inner().try_collect::<Vec<_>>().await
        };
        sending.await.map(drop).map_err(|status| self.failed(status))
    }
}

pub fn is_header_text(token: &str) -> bool {
    token.bytes().all(|byte| byte.is_ascii_graphic())
}
