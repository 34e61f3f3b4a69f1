//! A limit that the user has set.
//!
//! DataFusion's sorts and group-bys take all that is free before they spill. A loop that they feed
//! could then never grow, so it may take that memory from them: their next request fails.

use std::fmt;
use std::sync::Arc;
use std::sync::atomic::AtomicUsize;

use datafusion::common::{Result, human_readable_size, resources_err};
use datafusion::execution::memory_pool::{MemoryLimit, MemoryPool, MemoryReservation};
use parking_lot::Mutex;

/// Those that can spill always get the limit divided by this.
const LEAST_SHARE: usize = 8;

#[derive(Debug)]
pub struct Limited {
    limit: usize,
    /// What cannot spill, and what can.
    used: Mutex<[usize; 2]>,
    /// How much of that is rows of relations which could be on disk.
    pub relations: Arc<AtomicUsize>,
}

impl Limited {
    pub fn new(limit: usize) -> Self {
        Self { limit, used: Mutex::default(), relations: Arc::default() }
    }
}

fn kind(reservation: &MemoryReservation) -> usize {
    reservation.consumer().can_spill().into()
}

impl fmt::Display for Limited {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "limit of {}", human_readable_size(self.limit))
    }
}

impl MemoryPool for Limited {
    fn name(&self) -> &str {
        "limit"
    }

    fn grow(&self, reservation: &MemoryReservation, additional: usize) {
        self.used.lock()[kind(reservation)] += additional;
    }

    fn shrink(&self, reservation: &MemoryReservation, shrink: usize) {
        self.used.lock()[kind(reservation)] -= shrink;
    }

    fn try_grow(&self, reservation: &MemoryReservation, additional: usize) -> Result<()> {
        let (mut used, kind) = (self.used.lock(), kind(reservation));
        let allowed =
            [self.limit, self.limit.saturating_sub(used[0]).max(self.limit / LEAST_SHARE)];
        if additional > 0 && used[kind].saturating_add(additional) > allowed[kind] {
            let [more, own, all] =
                [additional, reservation.size(), used[0] + used[1]].map(human_readable_size);
            return resources_err!(
                "{} has {own} and needs {more} more, but queries hold {all} under a memory {self}",
                reservation.consumer().name()
            );
        }
        used[kind] += additional;
        Ok(())
    }

    fn reserved(&self) -> usize {
        self.used.lock().iter().sum()
    }

    fn memory_limit(&self) -> MemoryLimit {
        MemoryLimit::Finite(self.limit)
    }
}
