//! The workers of one query in one epoch, as the requestor or one of them sees them.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use arrow_flight::decode::FlightRecordBatchStream;
use arrow_flight::encode::{DictionaryHandling, FlightDataEncoderBuilder};
use arrow_flight::error::FlightError;
use arrow_flight::{FlightData, Ticket};
use bytes::Bytes;
use datafusion::arrow::datatypes::SchemaRef;
use datafusion::common::{Result, internal_datafusion_err};
use datafusion::execution::TaskContext;
use datafusion::prelude::SessionConfig;
use futures::future::try_join_all;
use futures::{Stream, StreamExt, TryStreamExt};
use parking_lot::Mutex;
use rex_physical::journal::{Decoder, Encoded, Log};
use rex_physical::memory::Archive;
use rex_physical::{compact, to_bytes};
use serde::de::DeserializeOwned;
use tonic::Status;

use super::Batches;
use super::errors::{from_flight, to_status};
use super::link::Link;
use super::messages::{Call, Fence, LogRequest, Order, Put, Traffic};
use super::resident::Piece;
use super::snapshot::Snapshot;

/// It lasts as long as the query.
pub struct Peers {
    pub links: Vec<Arc<Link>>,
    /// Nothing, on the requestor.
    pub me: Option<usize>,
    /// What is pulled is counted by its receiver, and what is pushed by its sender.
    sent: Vec<AtomicU64>,
}

impl Peers {
    pub fn new(links: Vec<Arc<Link>>, me: Option<usize>) -> Arc<Self> {
        Arc::new(Self { sent: links.iter().map(|_| AtomicU64::new(0)).collect(), links, me })
    }

    pub fn count(&self, sender: usize, bytes: usize) {
        self.sent[sender].fetch_add(bytes as u64, Relaxed);
    }

    pub fn traffic(&self) -> Traffic {
        self.sent.iter().map(|bytes| bytes.load(Relaxed)).collect()
    }
}

/// A `SessionConfig` extension of every task of the query.
pub struct Team {
    pub fence: Fence,
    pub snapshot: Snapshot,
    pub peers: Arc<Peers>,
}

impl Team {
    pub fn of(task: &TaskContext) -> Result<Arc<Self>> {
        let team = task.session_config().get_extension();
        team.ok_or_else(|| internal_datafusion_err!("a cluster's plan was run outside its query"))
    }

    /// Lets the tasks that have `config` reach the others.
    pub fn join(self: &Arc<Self>, config: &mut SessionConfig) {
        super::tasks::route_through(self, config);
        config.set_extension(Arc::clone(self));
    }

    pub async fn order<T: DeserializeOwned>(&self, worker: usize, order: Order) -> Result<T> {
        self.peers.links[worker].call(&Call::Order(self.fence, order)).await
    }

    pub async fn order_all<T: DeserializeOwned>(
        &self,
        order: impl Fn() -> Order,
    ) -> Result<Vec<T>> {
        try_join_all(self.snapshot.live.iter().map(|&worker| self.order(worker, order()))).await
    }

    pub async fn put(
        &self,
        worker: usize,
        put: &Put,
        data: impl Stream<Item = FlightData> + Send + 'static,
    ) -> Result<()> {
        let peers = Arc::clone(&self.peers);
        let counted = data
            .inspect(move |data| peers.me.into_iter().for_each(|me| peers.count(me, size(data))));
        self.peers.links[worker].put(self.fence, put, counted).await
    }

    /// If the bytes cannot be read, that is the error, and not what the worker makes of too few.
    pub async fn put_bytes(
        &self,
        worker: usize,
        put: &Put,
        chunks: impl Stream<Item = Result<Bytes>> + Send + 'static,
    ) -> Result<()> {
        let failure = Arc::new(Mutex::new(None));
        let data = chunks.scan(Arc::clone(&failure), |told, chunk| {
            let chunk = chunk.map_err(|error| *told.lock() = Some(error));
            std::future::ready(chunk.ok().map(|chunk| FlightData::new().with_data_body(chunk)))
        });
        let outcome = self.put(worker, put, data).await;
        failure.lock().take().map_or(outcome, Err)
    }

    pub async fn put_log(&self, workers: &[usize], id: u64, shard: usize, log: &Log) -> Result<()> {
        let (encoded, put) = (Encoded::of(log)?, Put::Log { id, shard });
        let puts = workers.iter().map(|&to| self.put_bytes(to, &put, encoded.clone().chunks()));
        try_join_all(puts).await.map(drop)
    }

    pub async fn read_log(&self, request: LogRequest, archive: &Archive) -> Result<Log> {
        let link = &self.peers.links[self.snapshot.owner(request.shard)];
        Decoder::new(link.reply(&Call::ReadLog(self.fence, request)).await?).into_log(archive).await
    }

    pub async fn fetch(&self, worker: usize, piece: &Piece) -> Result<Batches> {
        let (link, peers) = (Arc::clone(&self.peers.links[worker]), Arc::clone(&self.peers));
        let request = link.request(Ticket::new(to_bytes(&(self.fence, piece))?));
        let data =
            link.flight().do_get(request).await.map_err(|status| link.failed(status))?.into_inner();
        let data =
            data.inspect_ok(move |data| peers.count(worker, size(data))).map_err(FlightError::from);
        let batches = FlightRecordBatchStream::new_from_flight_data(data);
        Ok(batches.map_err(move |error| from_flight(&link.address, error)).boxed())
    }
}

fn size(data: &FlightData) -> usize {
    data.data_header.len() + data.data_body.len()
}

pub fn encode_rows(
    schema: SchemaRef,
    batches: Batches,
) -> impl Stream<Item = Result<FlightData, Status>> {
    let compacted = batches.map(|batch| compact(&batch?)).map_err(|error| to_status(error).into());
    let encoder = FlightDataEncoderBuilder::new()
        .with_schema(schema)
        .with_dictionary_handling(DictionaryHandling::Resend)
        .with_max_flight_data_size(usize::MAX);
    encoder.build(compacted).map_err(|error| match error {
        FlightError::Tonic(status) => *status,
        other => Status::aborted(other.to_string()),
    })
}
