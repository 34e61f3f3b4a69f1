//! Whether a join rehashes its deltas in every stratum, or broadcasts its unchanging side once.
//!
//! As in section 5 of the paper, a plan's cost on a worker is a vector of processor, disk and network
//! time. Those overlap, so the largest counts, and the plan waits for its slowest worker.

use std::fmt;

use serde::{Deserialize, Serialize};

/// What rows take to index, to probe an index, and to send or receive, in units of
/// [`Machine::row_seconds`].
const INDEX: f64 = 4.0;
const PROBE: f64 = 2.0;
const SEND: f64 = 4.0;

/// The calls that an exchange waits for in each stratum.
const ROUND_TRIPS: f64 = 2.0;

/// An index that would take more of a memory limit is on disk.
const INDEX_SHARE: f64 = 1.0 / 6.0;

/// A worker's measured speeds.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Machine {
    /// To hash a row and find it in a table, with all threads at work.
    pub row_seconds: f64,
    pub disk_bytes_per_second: f64,
    /// To each other worker: bytes per second, and the seconds of an empty call.
    pub links: Vec<(f64, f64)>,
    pub memory_limit: Option<usize>,
}

/// Estimates for a join of a changing side with an unchanging one.
#[derive(Clone, Copy, Debug)]
pub struct JoinSizes {
    /// Of all strata together.
    pub changing_rows: f64,
    pub changing_bytes: f64,
    pub unchanging_rows: f64,
    pub unchanging_bytes: f64,
    pub strata: f64,
}

/// Seconds.
#[derive(Clone, Copy, Default)]
struct Cost {
    processor: f64,
    disk: f64,
    network: f64,
    /// Nothing overlaps with these.
    calls: f64,
}

impl Cost {
    fn total(self) -> f64 {
        self.processor.max(self.disk).max(self.network) + self.calls
    }
}

impl fmt::Display for Cost {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let [total, processor, disk, network] =
            [self.total(), self.processor, self.disk, self.network].map(|seconds| seconds * 1e3);
        write!(f, "{total:.1} ms (cpu {processor:.1}, disk {disk:.1}, network {network:.1})")
    }
}

impl Machine {
    fn cost(&self, sizes: JoinSizes, shards: f64, broadcasts: bool) -> Cost {
        let (indexed, moved) = if broadcasts { (1.0, 0.0) } else { (1.0 / shards, 1.0 / shards) };
        let index_bytes = sizes.unchanging_bytes * indexed;
        let units = sizes.unchanging_rows * indexed * (INDEX + SEND)
            + sizes.changing_rows * (PROBE / shards + moved * 2.0 * SEND);
        let spills = self.memory_limit.is_some_and(|all| index_bytes > all as f64 * INDEX_SHARE);
        let read = if spills { index_bytes * (1.0 + sizes.strata) } else { 0.0 };
        let each_link =
            (index_bytes + sizes.changing_bytes * moved) / (self.links.len() + 1) as f64;
        let latency = self.links.iter().map(|(_, call)| *call).fold(0.0, f64::max);
        Cost {
            processor: units * self.row_seconds,
            disk: read / self.disk_bytes_per_second,
            network: self.links.iter().map(|(bandwidth, _)| each_link / bandwidth).sum(),
            calls: if broadcasts { 0.0 } else { sizes.strata * ROUND_TRIPS * latency },
        }
    }
}

/// Whether to broadcast, and why.
pub(super) fn choose(sizes: JoinSizes, machines: &[Machine], shards: usize) -> (bool, String) {
    let [rehash, broadcast] = [false, true].map(|broadcasts| {
        let costs = machines.iter().map(|one| one.cost(sizes, shards as f64, broadcasts));
        costs.max_by(|a, b| a.total().total_cmp(&b.total())).unwrap_or_default()
    });
    let links = machines.iter().flat_map(|machine| &machine.links);
    let slowest = links.map(|(bandwidth, _)| *bandwidth).fold(f64::INFINITY, f64::min) / 1e6;
    let broadcasts = broadcast.total() < rehash.total();
    let choice = match broadcasts {
        true => format!("broadcast once, {broadcast}, against rehash, {rehash}"),
        false => format!("rehash, {rehash}, against broadcast once, {broadcast}"),
    };
    (broadcasts, format!("{choice}, at {slowest:.1} MB/s"))
}
