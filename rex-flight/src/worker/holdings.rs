//! What a worker keeps for one query.

use std::collections::HashMap;
use std::sync::Arc;

use datafusion::common::Result;
use datafusion::execution::memory_pool::{MemoryConsumer, MemoryPool, MemoryReservation};
use rex_physical::journal::Log;
use rex_physical::memory::{Archive, Stashed};
use rex_physical::shard::Shard;

use super::store::Draft;
use crate::wire::errors::outdated;

/// An id, and a partition.
pub type Place = (u64, usize);

/// The batches of each member of a loop, or else of one relation.
pub struct Rows {
    pub members: Vec<Vec<Stashed>>,
    /// Whether they are those of a loop that has ended.
    pub is_result: bool,
    _reservation: MemoryReservation,
}

impl Rows {
    pub fn new(members: Vec<Vec<Stashed>>, pool: &Arc<dyn MemoryPool>) -> Result<Self> {
        let reservation = MemoryConsumer::new("resident rows").register(pool);
        reservation.try_grow(members.iter().flatten().map(Stashed::uncharged_size).sum())?;
        Ok(Self { members, is_result: false, _reservation: reservation })
    }
}

struct Replica {
    log: Log,
    /// Has the rows of the entries that come from other workers.
    archive: Archive,
    reservation: MemoryReservation,
}

#[derive(Default)]
pub struct Holdings {
    pub shards: HashMap<Place, Arc<Shard>>,
    pub rows: HashMap<Place, Rows>,
    logs: HashMap<Place, Replica>,
    pub drafts: Vec<Draft>,
}

impl Holdings {
    pub fn shard(&self, place: Place) -> Result<Arc<Shard>> {
        self.shards.get(&place).cloned().ok_or_else(outdated)
    }

    pub fn log(&self, place: Place, after: Option<u64>, stratum: u64) -> Result<Log> {
        self.logs.get(&place).and_then(|copy| copy.log.since(after, stratum)).ok_or_else(outdated)
    }

    pub fn extend_log(
        &mut self,
        place: Place,
        later: Log,
        pool: &Arc<dyn MemoryPool>,
    ) -> Result<()> {
        let Replica { log, reservation, .. } = self.replica(place, pool);
        log.extend(later);
        reservation.try_resize(log.size())
    }

    pub fn archive(&mut self, place: Place, pool: &Arc<dyn MemoryPool>) -> Archive {
        self.replica(place, pool).archive.clone()
    }

    fn replica(&mut self, place: Place, pool: &Arc<dyn MemoryPool>) -> &mut Replica {
        self.logs.entry(place).or_insert_with(|| Replica {
            log: Log::default(),
            archive: Archive::lasting(&**pool),
            reservation: MemoryConsumer::new("replica log").register(pool),
        })
    }

    /// Takes out all that has one of `ids`.
    pub fn split_off(&mut self, ids: &[u64]) -> Self {
        Self {
            shards: self.shards.extract_if(|(id, _), _| ids.contains(id)).collect(),
            rows: self.rows.extract_if(|(id, _), _| ids.contains(id)).collect(),
            logs: self.logs.extract_if(|(id, _), _| ids.contains(id)).collect(),
            drafts: Vec::new(),
        }
    }
}
