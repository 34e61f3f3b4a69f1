//! The calls that a worker takes, besides those that run a stage of a plan.
//!
//! Each is a Flight call whose body is one of these values. They are never stored, and both ends
//! must have the same [`VERSION`].

use std::time::Duration;

use datafusion::execution::object_store::ObjectStoreUrl;
use datafusion::object_store::ObjectMeta;
use rex_core::handlers::{Constants, Handler};
use rex_physical::Packed;
use rex_physical::journal::Extent;
use rex_physical::shard::Merged;
use serde::{Deserialize, Serialize};
use serde_bytes::ByteBuf;

use super::manifest::{Holding, Manifest};
use super::snapshot::Snapshot;

/// The number after the release changes with any message or plan node.
pub const VERSION: &str = concat!(env!("CARGO_PKG_VERSION"), "+3");
pub const VERSION_HEADER: &str = "rex-version";
pub const FENCE_HEADER: &str = "rex-fence-bin";

/// A query, and how often its workers have been regrouped. Work of an earlier epoch is refused.
#[derive(Clone, Copy, Serialize, Deserialize)]
pub struct Fence {
    pub query: u128,
    pub epoch: u64,
}

/// `DoAction`
#[derive(Serialize, Deserialize)]
pub enum Call {
    Ping,
    /// Gives a [`Profile`].
    Survey,
    /// Gives, for each file, why the worker cannot read it, if it cannot.
    Check(Vec<Stamp>),
    Commit(Manifest),
    /// Gives a `Machine`: the worker's speeds, and those of its links to these others.
    Calibrate {
        others: Vec<String>,
        authority: Option<ByteBuf>,
    },
    /// Gives so many bytes.
    Probe(usize),
    Order(Fence, Order),
    ReadLog(Fence, LogRequest),
}

/// For the entries of a loop's shard that come `after` one stratum, and lead to another.
#[derive(Serialize, Deserialize)]
pub struct LogRequest {
    pub id: u64,
    pub shard: usize,
    pub after: Option<u64>,
    pub stratum: u64,
}

/// `id` is that of a loop, or of rows that a worker holds.
#[derive(Serialize, Deserialize)]
pub enum Order {
    /// Begins an epoch.
    Enter(Snapshot, Setup),
    Restore {
        id: u64,
        shard: usize,
        stratum: u64,
    },
    /// Ends a shard, and keeps its rows.
    Finish {
        id: u64,
        shard: usize,
    },
    CopyLog {
        id: u64,
        shard: usize,
        stratum: u64,
        to: Vec<usize>,
    },
    Forget(Vec<u64>),
    /// The files that the query has written must now outlast it.
    Seal,
    /// Gives the worker's [`Traffic`].
    Traffic,
    /// Gives the counts of each handler of the [`Setup`].
    Counts,
}

/// `DoPut`, after a [`Fence`].
#[derive(Serialize, Deserialize)]
pub enum Put {
    Rows { id: u64, piece: usize },
    Log { id: u64, shard: usize },
    File { table: String, generation: u64, piece: usize },
}

/// The first message of the `DoExchange` for whose length a worker takes part in a query. After it,
/// the requestor sends empty messages, and the worker sends [`Beat`]s.
#[derive(Serialize, Deserialize)]
pub struct Open {
    pub query: u128,
    pub addresses: Vec<String>,
    /// The receiver's place among them.
    pub me: usize,
    /// What the workers' certificates are checked against, if they use TLS.
    pub authority: Option<ByteBuf>,
    pub timeout: Duration,
}

/// Both ends of a query's `DoExchange` speak this often in each failure timeout.
pub const TICKS: u32 = 20;

/// Silence is counted in ticks, so that a process that was itself suspended blames nobody.
pub async fn wait_ticks(timeout: Duration, count: u32) {
    for _ in 0..count {
        tokio::time::sleep(timeout / TICKS).await;
    }
}

/// The workers that the sender cannot reach, each with the reason.
pub type Beat = Vec<(usize, String)>;

/// By worker: the bytes that it has sent in a query, as far as one machine has counted them.
pub type Traffic = Vec<u64>;

#[derive(Clone, Serialize, Deserialize)]
pub struct Setup {
    /// Those that differ from the defaults.
    pub settings: Vec<(String, String)>,
    pub handlers: Vec<Wanted>,
}

#[derive(Clone, Serialize, Deserialize)]
pub struct Wanted {
    pub name: String,
    pub signature: String,
    pub code: Option<ByteBuf>,
    /// The template that it is made from, and with what.
    pub origin: Option<(String, Constants)>,
}

impl Wanted {
    pub fn signature_of(handler: &Handler) -> String {
        let signature = handler.signature();
        let mut text = signature.to_string();
        text.extend(
            signature
                .bucket()
                .iter()
                .map(|column| format!(", bucket {} {}", column.name(), column.data_type())),
        );
        text.extend(handler.family().skip(1).map(|part| format!(", {part:?}")));
        text + if signature.sets_op() { " with _op" } else { "" }
    }
}

#[derive(Clone, Serialize, Deserialize)]
pub struct Profile {
    /// Tells one process from another.
    pub instance: u128,
    pub threads: usize,
    pub queries: usize,
    pub memory: usize,
    /// Nothing, if it has no folder for tables.
    pub tables: Option<Vec<Holding>>,
}

/// A file as the requestor saw it.
#[derive(Clone, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Stamp {
    pub store: String,
    pub path: String,
    pub size: u64,
    /// Object stores list it to the millisecond, but tell it of one file to the second.
    pub modified: i64,
}

impl Stamp {
    pub fn new(store: &ObjectStoreUrl, file: &ObjectMeta) -> Self {
        let (store, time) = (store.as_str().to_owned(), file.last_modified);
        let modified =
            if store.starts_with("file:") { time.timestamp_micros() } else { time.timestamp() };
        Self { store, path: file.location.to_string(), size: file.size, modified }
    }

    pub fn name(&self) -> String {
        format!("{}{}", self.store.trim_start_matches("file://"), self.path)
    }
}

/// What each shard does in one stage of a plan. Its inputs are the plan node's.
#[derive(Clone, Serialize, Deserialize)]
pub struct Turn {
    pub id: u64,
    pub step: Step,
    /// The id of each input.
    pub inputs: Vec<usize>,
}

#[derive(Clone, Serialize, Deserialize)]
pub enum Step {
    /// Reports a checksum of the unchanging inputs, or nothing if it needs them again.
    Start(Beginning),
    /// Gives the deltas for an exchange. Every other step gives one row for each shard, a report.
    Send { part: usize },
    /// Reports [`Held`]. With an id, it keeps the rows under that.
    Hold { part: usize, keeps_as: Option<u64> },
    /// Reports a [`Vote`].
    Merge { stratum: u64, extent: Extent },
    /// Writes a piece of a table, and reports its size.
    Store { table: String, generation: u64 },
}

#[derive(Clone, Serialize, Deserialize)]
pub struct Beginning {
    pub blueprint: ByteBuf,
    /// The others are running already.
    pub shards: Vec<usize>,
    pub is_journalled: bool,
    pub runs_steps: bool,
    pub has_bases: bool,
    pub keeps_inputs: bool,
}

/// Nothing if the rows are as they were. Otherwise up to two of them, unless they are kept.
pub type Held = Option<Packed>;

/// A shard's word that it has merged a stratum, and that the replicas have it.
#[derive(Serialize, Deserialize)]
pub struct Vote {
    pub merged: Merged,
    pub traffic: Traffic,
}
