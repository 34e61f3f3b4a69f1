//! Measures a worker's processor, its disk, and its links to the others.

use std::collections::HashMap;
use std::hint::black_box;
use std::io::Write;
use std::sync::Arc;
use std::time::{Duration, Instant};

use datafusion::common::Result;
use datafusion::execution::memory_pool::MemoryLimit;
use foldhash::fast::RandomState;
use rex_physical::shard::Machine;
use serde_bytes::ByteBuf;

use super::Shared;
use crate::wire::errors::unreachable;
use crate::wire::link::Link;
use crate::wire::messages::Call;

const ROWS: u64 = 1 << 16;
const DISK_BYTES: usize = 1 << 20;

/// A link is probed with more and more bytes, until that takes long enough to time.
const FIRST_PROBE: usize = 32 << 10;
pub const LAST_PROBE: usize = 8 << 20;
const LONG_ENOUGH: Duration = Duration::from_millis(10);
const TOO_LONG: Duration = Duration::from_secs(2);

impl Shared {
    pub(super) async fn calibrate(
        self: &Arc<Self>,
        others: &[String],
        authority: Option<ByteBuf>,
    ) -> Result<Machine> {
        let shared = Arc::clone(self);
        let mut machine = self.blocking(move || Ok(shared.own_speeds())).await?;
        for address in others {
            let link = self.link(address, authority.as_deref().cloned())?;
            let speeds = tokio::time::timeout(TOO_LONG, link_speeds(&link)).await;
            machine.links.push(speeds.map_err(|_| unreachable(address, "it is silent"))??);
        }
        Ok(machine)
    }

    fn own_speeds(&self) -> Machine {
        let cores = std::thread::available_parallelism().map_or(1, usize::from);
        let threads = self.template.config().target_partitions().min(cores);
        Machine {
            row_seconds: row_seconds() / threads as f64,
            // Without a disk, whatever would spill is as slow as can be.
            disk_bytes_per_second: disk_speed().unwrap_or(1.0),
            links: Vec::new(),
            memory_limit: match self.template.runtime_env().memory_pool.memory_limit() {
                MemoryLimit::Finite(bytes) => Some(bytes),
                _ => None,
            },
        }
    }
}

fn disk_speed() -> Option<f64> {
    let (mut file, began) = (tempfile::tempfile().ok()?, Instant::now());
    file.write_all(&vec![1; DISK_BYTES]).and_then(|()| file.sync_data()).ok()?;
    Some(DISK_BYTES as f64 / began.elapsed().as_secs_f64())
}

fn row_seconds() -> f64 {
    let mut table = HashMap::<u64, u64, RandomState>::default();
    table.extend((0..ROWS).map(|key| (key, key)));
    let began = Instant::now();
    black_box((0..ROWS).filter_map(|key| table.get(&black_box(key))).sum::<u64>());
    began.elapsed().as_secs_f64() / ROWS as f64
}

/// Bytes per second, and the seconds of an empty call.
async fn link_speeds(link: &Link) -> Result<(f64, f64)> {
    let probe = async |bytes: usize| -> Result<Duration> {
        let began = Instant::now();
        link.call::<ByteBuf>(&Call::Probe(bytes)).await.map(|_| began.elapsed())
    };
    // The first call also connects.
    let empty = probe(0).await?.min(probe(0).await?).min(probe(0).await?);
    let mut bytes = FIRST_PROBE;
    loop {
        let taken = probe(bytes).await?.saturating_sub(empty);
        if taken >= LONG_ENOUGH || bytes >= LAST_PROBE {
            // A pause of either process must not pass for a slow link.
            let taken = taken.min(probe(bytes).await?.saturating_sub(empty));
            return Ok((bytes as f64 / taken.as_secs_f64().max(1e-6), empty.as_secs_f64()));
        }
        bytes *= 4;
    }
}
