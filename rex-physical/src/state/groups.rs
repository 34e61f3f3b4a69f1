//! Rehash: state that is split by the hash of a key, each partition under its own lock.
//!
//! Unlike a [`KeySpace`](super::keys::KeySpace), these tables forget a key whose rows are gone, so
//! they suit keys that are themselves changing values.

use datafusion::common::Result;
use hashbrown::HashTable;
use parking_lot::Mutex;
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use super::persist::{self, Persist};
use super::rows::{EncodedRows, hash_bytes};
use super::{Bytes, Routed};
use crate::run::Run;

/// Gives each live key of one partition a slot: an index into the operator's arrays.
#[derive(Default, Serialize, Deserialize)]
#[serde(from = "SavedGroups")]
pub struct Groups {
    #[serde(skip)]
    table: HashTable<u32>,
    #[serde(with = "persist::rows")]
    keys: Vec<Bytes>,
    free: Vec<u32>,
    key_bytes: usize,
}

#[derive(Deserialize)]
struct SavedGroups(#[serde(with = "persist::rows")] Vec<Bytes>, Vec<u32>, usize);

impl From<SavedGroups> for Groups {
    fn from(SavedGroups(keys, free, key_bytes): SavedGroups) -> Self {
        let (mut table, is_free) = (HashTable::new(), foldhash::HashSet::from_iter(&free));
        let hash = |&slot: &u32| hash_bytes(&keys[slot as usize]);
        for slot in (0..keys.len() as u32).filter(|slot| !is_free.contains(slot)) {
            table.insert_unique(hash(&slot), slot, hash);
        }
        Self { table, keys, free, key_bytes }
    }
}

impl Groups {
    pub fn slot(&mut self, hash: u64, key: &[u8]) -> usize {
        let keys = &mut self.keys;
        if let Some(&slot) = self.table.find(hash, |&slot| keys[slot as usize].as_slice() == key) {
            return slot as usize;
        }
        let slot = self.free.pop().unwrap_or_else(|| {
            keys.push(Bytes::new());
            keys.len() as u32 - 1
        });
        keys[slot as usize] = Bytes::from_slice(key);
        self.key_bytes += key.len();
        self.table.insert_unique(hash, slot, |&slot| hash_bytes(&keys[slot as usize]));
        slot as usize
    }

    pub fn key(&self, slot: usize) -> &[u8] {
        &self.keys[slot]
    }

    pub fn slots(&self) -> usize {
        self.keys.len()
    }

    /// Frees the slot for another key, if it is not free already.
    pub fn release(&mut self, slot: usize) {
        let hash = hash_bytes(&self.keys[slot]);
        if let Ok(entry) = self.table.find_entry(hash, |&other| other as usize == slot) {
            entry.remove();
            self.key_bytes -= std::mem::take(&mut self.keys[slot]).len();
            self.free.push(slot as u32);
        }
    }

    pub fn size(&self) -> usize {
        self.table.allocation_size() + super::vec_size(&self.keys) + self.key_bytes
    }
}

/// A row on its way to a partition: its index in the batch, and its key's hash.
pub type Hashed = (usize, u64);

pub struct Partitions<T>(Vec<Mutex<T>>);

impl<T: Send> Partitions<T> {
    pub fn new(count: usize, make: impl Fn() -> T) -> Self {
        Self((0..count).map(|_| Mutex::new(make())).collect())
    }

    /// Takes each of a batch's `rows` to the partition of its key.
    pub fn rehash(
        &self,
        keys: &EncodedRows,
        rows: usize,
        mut visit: impl FnMut(&mut T, &[Hashed]) -> Result<()>,
    ) -> Result<()> {
        let hashed: Vec<Hashed> = (0..rows).map(|row| (row, hash_bytes(keys.get(row)))).collect();
        let mask = self.0.len() - 1;
        let addressed = hashed.iter().map(|&row| ((row.1 >> 48) as usize & mask, row));
        Routed::new(addressed, self.0.len())
            .iter()
            .try_for_each(|(partition, rows)| visit(&mut self.0[partition].lock(), rows))
    }

    /// Visits the partitions for which `pending` counts any rows, in parallel if there are many.
    pub fn for_each(
        &mut self,
        run: &Run,
        pending: impl Fn(&T) -> usize,
        visit: impl Fn(&mut T) -> Result<()> + Sync,
    ) -> Result<()> {
        let rows = self.iter_mut().map(|partition| pending(partition)).sum();
        run.for_each(self.iter_mut().filter(|partition| pending(partition) > 0), rows, visit)
    }

    pub fn persist(&mut self, persist: &mut Persist, make: impl Fn() -> T) -> Result<()>
    where
        T: Serialize + DeserializeOwned,
    {
        self.iter_mut().try_for_each(|partition| persist.field_or(partition, &make))
    }

    pub fn iter_mut(&mut self) -> impl Iterator<Item = &mut T> {
        self.0.iter_mut().map(Mutex::get_mut)
    }
}
