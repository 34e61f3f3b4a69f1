//! A worker's Flight calls.

use std::sync::Arc;

use arrow_flight::decode::FlightRecordBatchStream;
use arrow_flight::error::FlightError;
use arrow_flight::{Action, FlightData, PutResult, Ticket};
use datafusion::common::Result;
use datafusion::execution::object_store::ObjectStoreUrl;
use datafusion::object_store::ObjectStoreExt;
use datafusion::object_store::path::Path;
use futures::{Stream, StreamExt, TryStreamExt, stream};
use rex_physical::journal::{Decoder, Encoded};
use rex_physical::{from_bytes, to_bytes};
use serde_bytes::ByteBuf;
use tonic::{Request, Response, Status, Streaming};

use super::calibrate::LAST_PROBE;
use super::store::Store;
use super::{Epoch, Shared};
use crate::routes::{Many, Reply, Routes};
use crate::status::Forbidden;
use crate::wire::errors::{from_flight, from_status, outdated, to_status};
use crate::wire::messages::{Call, LogRequest, Order, Profile, Put, Stamp};
use crate::wire::team::encode_rows;

const FILES_AT_ONCE: usize = 32;
const SENDER: &str = "the sender";

impl Shared {
    async fn answer(self: &Arc<Self>, call: Call) -> Result<Encoded> {
        let shared = Arc::clone(self);
        let reply = match call {
            Call::Ping => Ok(Vec::new()),
            Call::Survey => to_bytes(&self.blocking(move || shared.profile()).await?),
            Call::Check(files) => {
                let faults =
                    stream::iter(files).map(|file| self.fault_of(file)).buffered(FILES_AT_ONCE);
                to_bytes(&faults.collect::<Vec<_>>().await)
            }
            Call::Commit(manifest) => {
                self.drill.reach("commit").await;
                to_bytes(&self.blocking(move || shared.store()?.commit(&manifest)).await?)
            }
            Call::Calibrate { others, authority } => {
                to_bytes(&self.calibrate(&others, authority).await?)
            }
            Call::Probe(bytes) => to_bytes(&ByteBuf::from(vec![0; bytes.min(LAST_PROBE)])),
            Call::Order(fence, Order::Enter(snapshot, setup)) => {
                to_bytes(&self.enter(fence, snapshot, setup).await?)
            }
            Call::Order(fence, order) => {
                let epoch = self.epoch(fence)?;
                epoch.compute(Arc::clone(&epoch).obey(order)).await
            }
            Call::ReadLog(fence, LogRequest { id, shard, after, stratum }) => {
                let log = self.epoch(fence)?.hold(|held| held.log((id, shard), after, stratum))?;
                return Encoded::of(&log);
            }
        };
        reply.map(Encoded::from)
    }

    fn profile(&self) -> Result<Profile> {
        Ok(Profile {
            instance: self.instance,
            threads: self.template.config().target_partitions(),
            queries: self.leases.lock().len(),
            memory: self.template.runtime_env().memory_pool.reserved(),
            tables: self.store.as_ref().map(Store::list).transpose()?,
        })
    }

    /// Why this worker cannot read the file that the requestor means.
    async fn fault_of(&self, file: Stamp) -> Option<String> {
        let forbidden = Some("has no --allow-read for it".to_owned());
        let Ok(url) = ObjectStoreUrl::parse(&file.store) else { return forbidden };
        let (Ok(store), Ok(path)) =
            (self.template.runtime_env().object_store(&url), Path::parse(&file.path))
        else {
            return forbidden;
        };
        match store.head(&path).await {
            Ok(own) => {
                (Stamp::new(&url, &own) != file).then(|| "has another file of that name".to_owned())
            }
            Err(datafusion::object_store::Error::Generic { source, .. })
                if source.is::<Forbidden>() =>
            {
                forbidden
            }
            Err(datafusion::object_store::Error::NotFound { .. }) => {
                Some("does not have it".to_owned())
            }
            Err(error) => Some(format!("cannot read it: {error}")),
        }
    }
}

/// The messages before the one that marks the end. It fails if that does not come.
fn whole(messages: Streaming<FlightData>) -> impl Stream<Item = Result<FlightData, Status>> {
    let cut = stream::once(async { Err(to_status(outdated())) });
    messages.chain(cut).try_take_while(|data| std::future::ready(Ok(data.app_metadata.is_empty())))
}

async fn receive(epoch: Arc<Epoch>, put: Put, messages: Streaming<FlightData>) -> Result<()> {
    let bodies = |messages| {
        whole(messages)
            .map_ok(|data| data.data_body)
            .map_err(|status| from_status(SENDER, status))
            .boxed()
    };
    match put {
        Put::Rows { id, piece } => {
            let batches = FlightRecordBatchStream::new_from_flight_data(
                whole(messages).map_err(FlightError::from),
            );
            let batches =
                batches.try_collect().await.map_err(|error| from_flight(SENDER, error))?;
            epoch.keep(id, piece, batches)
        }
        Put::Log { id, shard } => {
            let archive = epoch.hold(|held| Ok(held.archive((id, shard), epoch.pool())))?;
            let log = Decoder::new(bodies(messages)).into_log(&archive).await?;
            epoch.hold(|held| held.extend_log((id, shard), log, epoch.pool()))
        }
        Put::File { table, generation, piece } => {
            let (mut draft, mut bodies) =
                (epoch.draft(&table, generation, piece)?, bodies(messages));
            while let Some(bytes) = bodies.try_next().await? {
                draft.write_bytes(&bytes)?;
            }
            epoch.finish(draft)
        }
    }
}

impl Routes for Shared {
    fn do_get(self: Arc<Self>, request: Request<Ticket>) -> Reply<Many<FlightData>> {
        Box::pin(async move {
            let (fence, piece) = from_bytes(&request.into_inner().ticket).map_err(to_status)?;
            let epoch = self.epoch(fence).map_err(to_status)?;
            let (schema, batches) = epoch.read(&piece, 0, 1).map_err(to_status)?;
            Ok(Response::new(encode_rows(schema, epoch.stream(batches)).boxed()))
        })
    }

    fn do_put(self: Arc<Self>, request: Request<Streaming<FlightData>>) -> Reply<Many<PutResult>> {
        Box::pin(async move {
            let mut messages = request.into_inner();
            let descriptor = messages.message().await?.and_then(|first| first.flight_descriptor);
            let (fence, put) =
                from_bytes(&descriptor.unwrap_or_default().cmd).map_err(to_status)?;
            let epoch = self.epoch(fence).map_err(to_status)?;
            epoch.compute(receive(Arc::clone(&epoch), put, messages)).await.map_err(to_status)?;
            Ok(Response::new(stream::empty().boxed()))
        })
    }

    fn do_exchange(
        self: Arc<Self>,
        request: Request<Streaming<FlightData>>,
    ) -> Reply<Many<FlightData>> {
        Box::pin(async move {
            let mut messages = request.into_inner();
            let open = from_bytes(&messages.message().await?.unwrap_or_default().data_body)
                .map_err(to_status)?;
            self.open_lease(open, messages).map(Response::new).map_err(to_status)
        })
    }

    fn do_action(self: Arc<Self>, request: Request<Action>) -> Reply<Many<arrow_flight::Result>> {
        Box::pin(async move {
            let call = from_bytes(&request.into_inner().body).map_err(to_status)?;
            let reply = self.answer(call).await.map_err(to_status)?;
            let chunks = reply.chunks().map_ok(|body| arrow_flight::Result { body });
            Ok(Response::new(chunks.map_err(to_status).boxed()))
        })
    }
}
