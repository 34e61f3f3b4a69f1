//! Flight's calls, as a trait object whose futures borrow nothing.
//!
//! In each method of an `async_trait`, the compiler proves afresh that all of DataFusion is `Sync`.
//! For the two services here, that took minutes.

use std::sync::Arc;

use arrow_flight::flight_service_server::{FlightService, FlightServiceServer};
use arrow_flight::{
    Action, ActionType, Criteria, Empty, FlightData, FlightDescriptor, FlightInfo,
    HandshakeRequest, HandshakeResponse, PollInfo, PutResult, SchemaResult, Ticket,
};
use futures::future::BoxFuture;
use futures::stream::BoxStream;
use tonic::{Request, Response, Status, Streaming};

pub type Many<T> = BoxStream<'static, Result<T, Status>>;
pub type Reply<T> = BoxFuture<'static, Result<Response<T>, Status>>;

pub struct Routed(Arc<dyn Routes>);

pub fn flight_server(routes: Arc<dyn Routes>) -> FlightServiceServer<Routed> {
    FlightServiceServer::new(Routed(routes))
}

macro_rules! routes {
    ($($call:ident($request:ty) -> $reply:ty;)*) => {
        /// A call that is left out is refused.
        pub trait Routes: Send + Sync + 'static {
            $(fn $call(self: Arc<Self>, _: Request<$request>) -> Reply<$reply> {
                let refusal = Status::unimplemented(concat!(stringify!($call), " is not offered"));
                Box::pin(std::future::ready(Err(refusal)))
            })*
        }

        #[tonic::async_trait]
        impl FlightService for Routed {
            type HandshakeStream = Many<HandshakeResponse>;
            type ListFlightsStream = Many<FlightInfo>;
            type DoGetStream = Many<FlightData>;
            type DoPutStream = Many<PutResult>;
            type DoExchangeStream = Many<FlightData>;
            type DoActionStream = Many<arrow_flight::Result>;
            type ListActionsStream = Many<ActionType>;

            $(async fn $call(&self, asked: Request<$request>) -> Result<Response<$reply>, Status> {
                Arc::clone(&self.0).$call(asked).await
            })*
        }
    };
}

routes! {
    handshake(Streaming<HandshakeRequest>) -> Many<HandshakeResponse>;
    list_flights(Criteria) -> Many<FlightInfo>;
    get_flight_info(FlightDescriptor) -> FlightInfo;
    poll_flight_info(FlightDescriptor) -> PollInfo;
    get_schema(FlightDescriptor) -> SchemaResult;
    do_get(Ticket) -> Many<FlightData>;
    do_put(Streaming<FlightData>) -> Many<PutResult>;
    do_exchange(Streaming<FlightData>) -> Many<FlightData>;
    do_action(Action) -> Many<arrow_flight::Result>;
    list_actions(Empty) -> Many<ActionType>;
}
