//! The limit when none is given: a share of the memory of the machine, or of its container.
//!
//! It goes by the size of the process. What operators reserve can be far more, as each slice of a
//! data frame counts as the whole frame, or less, as not every buffer is reserved.

use std::fmt;
use std::fs::read_to_string;
use std::path::Path;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use datafusion::common::{Result, human_readable_size, resources_err};
use datafusion::execution::memory_pool::{MemoryPool, MemoryReservation, UnboundedMemoryPool};

/// The rest is for arrays that double, and for what a stratum builds before it is counted.
const PERCENT: usize = 60;

/// The process is measured whenever reservations have grown by this share of the limit.
const STEPS: usize = 256;

#[derive(Debug)]
pub struct ShareOfMachine {
    counter: UnboundedMemoryPool,
    /// It is known only on Linux.
    limit: Option<usize>,
    unmeasured: AtomicUsize,
}

impl ShareOfMachine {
    pub fn new() -> Self {
        let whole = kibibytes("/proc/meminfo", "MemTotal:").into_iter().chain(container_limits());
        let limit = whole.min().map(|bytes| bytes / 100 * PERCENT);
        Self { counter: UnboundedMemoryPool::default(), limit, unmeasured: AtomicUsize::new(0) }
    }

    fn is_exceeded(&self, limit: usize, additional: usize) -> bool {
        if self.unmeasured.fetch_add(additional, Relaxed) + additional < limit / STEPS {
            return false;
        }
        self.unmeasured.store(0, Relaxed);
        // A small query may run in a process that is large for other reasons.
        self.reserved() + additional > limit / 8
            && kibibytes("/proc/self/status", "RssAnon:").is_some_and(|size| size > limit)
    }
}

fn kibibytes(file: &str, key: &str) -> Option<usize> {
    let text = read_to_string(file).ok()?;
    let number = text.lines().find_map(|line| line.strip_prefix(key))?.split_whitespace().next()?;
    number.parse::<usize>().ok()?.checked_mul(1024)
}

/// Those of the process's control group, and of each above it, in either version.
fn container_limits() -> Vec<usize> {
    let mut limits = Vec::new();
    for line in read_to_string("/proc/self/cgroup").unwrap_or_default().lines() {
        let (root, file, group) = match line.splitn(3, ':').collect::<Vec<_>>()[..] {
            [_, "", group] => ("/sys/fs/cgroup", "memory.max", group),
            [_, "memory", group] => ("/sys/fs/cgroup/memory", "memory.limit_in_bytes", group),
            _ => continue,
        };
        limits.extend(Path::new(group.trim_start_matches('/')).ancestors().filter_map(|group| {
            read_to_string(Path::new(root).join(group).join(file))
                .ok()?
                .trim()
                .parse::<usize>()
                .ok()
        }));
    }
    limits
}

impl fmt::Display for ShareOfMachine {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.name())
    }
}

impl MemoryPool for ShareOfMachine {
    fn name(&self) -> &str {
        "share of the machine"
    }

    fn grow(&self, reservation: &MemoryReservation, additional: usize) {
        self.counter.grow(reservation, additional);
    }

    fn shrink(&self, reservation: &MemoryReservation, shrink: usize) {
        self.counter.shrink(reservation, shrink);
    }

    fn try_grow(&self, reservation: &MemoryReservation, additional: usize) -> Result<()> {
        match self.limit.filter(|&limit| self.is_exceeded(limit, additional)) {
            Some(limit) => resources_err!(
                "out of memory for {}: the process has more than {}, which is {PERCENT}% of what \
                 its machine or container has. If the query is not running away, set a memory limit",
                reservation.consumer().name(),
                human_readable_size(limit)
            ),
            None => self.counter.try_grow(reservation, additional),
        }
    }

    fn reserved(&self) -> usize {
        self.counter.reserved()
    }
}
