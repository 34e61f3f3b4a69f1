//! A hash table from fixed-width keys to ids, which threads read while another adds to it.
//!
//! A general-purpose map takes two dependent cache misses for each lookup, and a lock. Here a key
//! lies beside its id, and a batch prefetches its slots, so that the misses overlap.

use std::hash::BuildHasher;
use std::sync::atomic::AtomicU32;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};

use foldhash::fast::RandomState;
use parking_lot::RwLock;

use super::{LOOKAHEAD, NO_ID, prefetch};

/// A row of a batch, and its key.
pub type Probe<const WIDTH: usize> = (u32, [u32; WIDTH]);

struct Slot<const WIDTH: usize> {
    key: [AtomicU32; WIDTH],
    /// Written after the key, and never again. [`NO_ID`] while the slot is empty.
    id: AtomicU32,
}

impl<const WIDTH: usize> Slot<WIDTH> {
    fn empty() -> Self {
        Self { key: [const { AtomicU32::new(0) }; WIDTH], id: AtomicU32::new(NO_ID) }
    }

    #[inline]
    fn read(&self) -> (u32, [u32; WIDTH]) {
        (self.id.load(Acquire), std::array::from_fn(|at| self.key[at].load(Relaxed)))
    }

    #[inline]
    fn write(&self, key: [u32; WIDTH], id: u32) {
        self.key.iter().zip(key).for_each(|(stored, part)| stored.store(part, Relaxed));
        self.id.store(id, Release);
    }
}

/// The table grows in this many parts, so that it never needs its old memory and its new at once.
const SHARDS: usize = 32;

/// Open addressing with linear probing. The lock is taken for writing only to grow.
#[derive(Default)]
pub struct IdTable<const WIDTH: usize> {
    /// There are none until a key is added.
    shards: RwLock<Vec<Vec<Slot<WIDTH>>>>,
    lens: [AtomicU32; SHARDS],
    hasher: RandomState,
}

#[inline]
fn shard_of(hash: u64) -> usize {
    hash as usize % SHARDS
}

/// Scaling the hash, rather than masking it, keeps the keys in order as the table grows.
#[inline]
fn home(hash: u64, slots: usize) -> usize {
    ((u128::from(hash) * slots as u128) >> 64) as usize
}

impl<const WIDTH: usize> IdTable<WIDTH> {
    #[inline]
    fn hash(&self, key: [u32; WIDTH]) -> u64 {
        let joined = key.iter().rev().fold(0u128, |joined, &part| joined << 32 | u128::from(part));
        // One round leaves keys that differ in a few bits, as neighbouring ids do, in clumps.
        self.hasher.hash_one(self.hasher.hash_one(joined))
    }

    fn hashes(&self, probes: &[Probe<WIDTH>]) -> Vec<u64> {
        probes.iter().map(|probe| self.hash(probe.1)).collect()
    }

    /// The first slot from `at` that is empty or holds `key` with an id that `accept`s.
    #[inline]
    fn search(
        slots: &[Slot<WIDTH>],
        mut at: usize,
        key: [u32; WIDTH],
        accept: impl Fn(u32) -> bool,
    ) -> (usize, u32) {
        loop {
            let (id, stored) = slots[at].read();
            if id == NO_ID || stored == key && accept(id) {
                return (at, id);
            }
            at = if at + 1 == slots.len() { 0 } else { at + 1 };
        }
    }

    /// Sets each probe's row of `ids` to the first id stored under its key, or to [`NO_ID`].
    pub fn find_all(&self, probes: &[Probe<WIDTH>], ids: &mut [u32]) {
        if probes.is_empty() {
            return;
        }
        let (hashes, shards) = (self.hashes(probes), self.shards.read());
        Self::for_each_home(&shards, probes, &hashes, |(row, key), shard, home| {
            ids[row as usize] = Self::search(&shards[shard], home, key, |_| true).1;
        });
    }

    #[inline]
    fn for_each_home(
        shards: &[Vec<Slot<WIDTH>>],
        probes: &[Probe<WIDTH>],
        hashes: &[u64],
        mut visit: impl FnMut(Probe<WIDTH>, usize, usize),
    ) {
        let Some(shards) = shards.first_chunk::<SHARDS>() else { return };
        for (index, (&probe, &hash)) in probes.iter().zip(hashes).enumerate() {
            if let Some(&ahead) = hashes.get(index + LOOKAHEAD) {
                let slots = &shards[shard_of(ahead)];
                let at = home(ahead, slots.len());
                // A search often runs on into the next cache line.
                prefetch(slots, at);
                prefetch(slots, at + 2);
            }
            visit(probe, shard_of(hash), home(hash, shards[shard_of(hash)].len()));
        }
    }

    /// The id under `key` that `accept`s; where keys are hashes, there can be several.
    pub fn find(&self, key: [u32; WIDTH], accept: impl Fn(u32) -> bool) -> u32 {
        let (hash, shards) = (self.hash(key), self.shards.read());
        let Some(slots) = shards.get(shard_of(hash)) else { return NO_ID };
        Self::search(slots, home(hash, slots.len()), key, accept).1
    }

    /// Finds or adds each probe's key. Only one thread may do so at a time.
    pub fn insert_all<Keys>(
        &self,
        probes: &[Probe<WIDTH>],
        ids: &mut [u32],
        keys: &mut Keys,
        is_same: impl Fn(&Keys, u32, usize) -> bool,
        add: impl Fn(&mut Keys, usize) -> u32,
    ) {
        if probes.is_empty() {
            return;
        }
        let (hashes, mut lens) =
            (self.hashes(probes), self.lens.each_ref().map(|len| len.load(Relaxed)));
        let mut most = lens;
        hashes.iter().for_each(|&hash| most[shard_of(hash)] += 1);
        self.reserve(most);
        let shards = self.shards.read();
        Self::for_each_home(&shards, probes, &hashes, |(row, key), shard, home| {
            let (row, slots) = (row as usize, &shards[shard]);
            let (at, mut id) = Self::search(slots, home, key, |id| is_same(keys, id, row));
            if id == NO_ID {
                id = add(keys, row);
                slots[at].write(key, id);
                lens[shard] += 1;
            }
            ids[row] = id;
        });
        self.lens.iter().zip(lens).for_each(|(stored, len)| stored.store(len, Relaxed));
    }

    fn reserve(&self, lens: [u32; SHARDS]) {
        let mut shards = self.shards.upgradable_read();
        if shards.is_empty() {
            shards.with_upgraded(|shards| shards.resize_with(SHARDS, || vec![Slot::empty()]));
        }
        for (shard, len) in lens.into_iter().map(|len| len as usize).enumerate() {
            if 3 * len <= 2 * shards[shard].len() {
                continue;
            }
            let slots: Vec<_> = (0..3 * len).map(|_| Slot::empty()).collect();
            for (id, key) in shards[shard].iter().map(Slot::read).filter(|(id, _)| *id != NO_ID) {
                let (at, _) = Self::search(&slots, home(self.hash(key), 3 * len), key, |_| false);
                slots[at].write(key, id);
            }
            shards.with_upgraded(|shards| shards[shard] = slots);
        }
    }

    pub fn is_empty(&self) -> bool {
        self.shards.read().is_empty()
    }

    pub fn clear(&self) {
        *self.shards.write() = Vec::new();
        self.lens.iter().for_each(|len| len.store(0, Relaxed));
    }

    pub fn size(&self) -> usize {
        self.shards.read().iter().map(Vec::len).sum::<usize>() * size_of::<Slot<WIDTH>>()
    }
}
