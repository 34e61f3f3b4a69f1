//! Flight's calls: each finds its session, and unwraps its command.

use std::sync::Arc;

use arrow_flight::sql::{Any, Command};
use arrow_flight::{
    Action, ActionType, Criteria, Empty, FlightData, FlightDescriptor, FlightEndpoint, FlightInfo,
    HandshakeRequest, HandshakeResponse, IpcMessage, PollInfo, PutResult, SchemaAsIpc,
    SchemaResult, Ticket,
};
use datafusion::arrow::datatypes::Schema;
use datafusion::arrow::ipc::writer::IpcWriteOptions;
use futures::StreamExt;
use futures::stream;
use prost::Message;
use prost::bytes::Bytes;
use tonic::{Request, Response, Status, Streaming};

use crate::actions::ACTIONS;
use crate::clients::{Client, Clients};
use crate::engine::Engine;
use crate::routes::{Many, Reply, Routes};
use crate::status::{OrStatus, Result, shortened};

pub struct Service {
    pub engine: Arc<Engine>,
    pub clients: Arc<Clients>,
}

fn many<T: Send + 'static>(items: impl IntoIterator<Item = T>) -> Many<T> {
    stream::iter(items.into_iter().map(Ok).collect::<Vec<_>>()).boxed()
}

fn command(bytes: &[u8]) -> Result<Command> {
    Command::try_from(Any::decode(bytes).or_status()?).or_status()
}

pub fn schema_bytes(schema: &Schema) -> Result<Bytes> {
    let options = IpcWriteOptions::default();
    Ok(IpcMessage::try_from(SchemaAsIpc::new(schema, &options)).or_status()?.0)
}

fn respond<T>(client: &Client, answer: Result<T>) -> Result<Response<T>> {
    let mut response = Response::new(answer.map_err(shortened)?);
    client.name_session(response.metadata_mut());
    Ok(response)
}

impl Service {
    fn open<T>(&self, request: Request<T>) -> Result<(Arc<Client>, T)> {
        Ok((self.clients.of(request.extensions())?, request.into_inner()))
    }

    async fn info(&self, client: &Arc<Client>, asked: FlightDescriptor) -> Result<FlightInfo> {
        let (schema, ticket) = self.start(client, command(&asked.cmd)?).await?;
        let info = FlightInfo::new().with_endpoint(FlightEndpoint::new().with_ticket(ticket));
        info.with_descriptor(asked).with_ordered(true).try_with_schema(&schema).or_status()
    }
}

impl Routes for Service {
    /// Its credentials have been checked, as those of every call are.
    fn handshake(
        self: Arc<Self>,
        request: Request<Streaming<HandshakeRequest>>,
    ) -> Reply<Many<HandshakeResponse>> {
        Box::pin(async move {
            respond(
                &*self.clients.open(request.extensions())?,
                Ok(many([HandshakeResponse::default()])),
            )
        })
    }

    fn list_flights(self: Arc<Self>, _: Request<Criteria>) -> Reply<Many<FlightInfo>> {
        Box::pin(async move { Ok(Response::new(many([]))) })
    }

    fn get_flight_info(self: Arc<Self>, request: Request<FlightDescriptor>) -> Reply<FlightInfo> {
        Box::pin(async move {
            let (client, asked) = self.open(request)?;
            respond(&client, self.info(&client, asked).await)
        })
    }

    fn poll_flight_info(self: Arc<Self>, request: Request<FlightDescriptor>) -> Reply<PollInfo> {
        Box::pin(async move {
            let (client, asked) = self.open(request)?;
            let info = self.info(&client, asked).await;
            respond(&client, info.map(|info| PollInfo::new().with_info(info)))
        })
    }

    fn get_schema(self: Arc<Self>, request: Request<FlightDescriptor>) -> Reply<SchemaResult> {
        Box::pin(async move {
            let (client, asked) = self.open(request)?;
            let schema = self.describe(&client, command(&asked.cmd)?).await;
            let schema = schema.and_then(|schema| schema_bytes(&schema));
            respond(&client, schema.map(|schema| SchemaResult { schema }))
        })
    }

    fn do_get(self: Arc<Self>, request: Request<Ticket>) -> Reply<Many<FlightData>> {
        Box::pin(async move {
            let (client, ticket) = self.open(request)?;
            respond(&client, self.read(&client, command(&ticket.ticket)?).await)
        })
    }

    fn do_put(self: Arc<Self>, request: Request<Streaming<FlightData>>) -> Reply<Many<PutResult>> {
        Box::pin(async move {
            let (client, mut messages) = self.open(request)?;
            let first = messages.message().await?.unwrap_or_default();
            let Some(asked) = &first.flight_descriptor else {
                return Err(Status::invalid_argument(
                    "the upload is empty. The ADBC driver sends nothing for a table with no batches; \
                 make that with CREATE TABLE",
                ));
            };
            let (command, messages) = (command(&asked.cmd)?, many([first]).chain(messages));
            let body = self.put(&client, command, messages).await;
            respond(&client, body.map(|body| many([PutResult { app_metadata: body.into() }])))
        })
    }

    fn do_action(self: Arc<Self>, request: Request<Action>) -> Reply<Many<arrow_flight::Result>> {
        Box::pin(async move {
            let (client, action) = self.open(request)?;
            let body = self.act(&client, action).await;
            respond(&client, body.map(|body| many(body.map(arrow_flight::Result::new))))
        })
    }

    fn list_actions(self: Arc<Self>, _: Request<Empty>) -> Reply<Many<ActionType>> {
        Box::pin(async move {
            let describe = |(name, about): (&str, &str)| ActionType {
                r#type: name.to_owned(),
                description: about.to_owned(),
            };
            Ok(Response::new(many(ACTIONS.map(describe))))
        })
    }
}
