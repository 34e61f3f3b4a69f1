//! What a requestor and its workers both know: messages, connections, and the plans that travel.

pub mod codec;
pub mod errors;
pub mod exec;
mod expressions;
pub mod link;
pub mod manifest;
pub mod messages;
pub mod resident;
pub mod snapshot;
mod tasks;
pub mod team;

use datafusion::arrow::array::RecordBatch;
use datafusion::common::Result;
use futures::stream::BoxStream;

pub type Batches = BoxStream<'static, Result<RecordBatch>>;
