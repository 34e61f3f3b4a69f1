//! Errors on their way between machines. One kind matters: that for which a query is tried again.

use std::error::Error;
use std::fmt::Display;

use arrow_flight::error::FlightError;
use datafusion::common::{DataFusionError, config_datafusion_err, exec_datafusion_err};
use tonic::{Code, Status};

use crate::status::shortened;

/// The library that shuffles keeps only an error's text, so that is what tells the kind.
const UNREACHABLE: &str = "cannot reach ";

pub fn unreachable(worker: &str, reason: impl Display) -> DataFusionError {
    exec_datafusion_err!("{UNREACHABLE}{worker}: {reason}")
}

/// For work of a query that has ended on this worker, or has gone on without it.
pub fn outdated() -> DataFusionError {
    unreachable("a worker", "it has left the query")
}

pub fn is_unreachable(error: &DataFusionError) -> bool {
    matches!(error.find_root(), DataFusionError::Execution(text) if text.starts_with(UNREACHABLE))
}

pub fn message(error: DataFusionError) -> String {
    rex_sql::Error::from(error).to_string()
}

pub fn root_cause(error: &(dyn Error + 'static)) -> String {
    match (error.source(), error.downcast_ref::<Status>()) {
        (Some(source), _) => root_cause(source),
        (None, Some(status)) => status.message().to_owned(),
        (None, None) => error.to_string(),
    }
}

pub fn to_status(error: DataFusionError) -> Status {
    let code = match error.find_root() {
        DataFusionError::ResourcesExhausted(text) => return shortened(Status::out_of_range(text)),
        DataFusionError::Configuration(_) => Code::FailedPrecondition,
        _ => Code::Aborted,
    };
    shortened(Status::new(code, message(error)))
}

/// The same message, short enough for a gRPC trailer.
pub fn portable(error: DataFusionError) -> DataFusionError {
    from_status("", to_status(error))
}

pub fn from_status(worker: &str, status: Status) -> DataFusionError {
    let text = status.message().to_owned();
    match status.code() {
        Code::Aborted => DataFusionError::Execution(text),
        Code::OutOfRange => DataFusionError::ResourcesExhausted(text),
        Code::FailedPrecondition | Code::Unauthenticated | Code::PermissionDenied => {
            config_datafusion_err!("worker {worker} refuses: {text}")
        }
        Code::Unimplemented | Code::InvalidArgument => {
            config_datafusion_err!("{worker} is not a REX worker")
        }
        _ => unreachable(worker, with_remedy(root_cause(&status))),
    }
}

/// When only one side uses TLS, the libraries report just the bytes that they cannot read.
fn with_remedy(cause: String) -> String {
    if cause.contains("frame with invalid size") {
        format!("{cause}; if it uses TLS, give --cluster-ca")
    } else if cause.contains("InvalidContentType") {
        format!("{cause}; it seems not to use TLS")
    } else {
        cause
    }
}

pub fn from_flight(worker: &str, error: FlightError) -> DataFusionError {
    match error {
        FlightError::Tonic(status) => from_status(worker, *status),
        FlightError::Arrow(error) => error.into(),
        other => unreachable(worker, other),
    }
}
