//! What a loop writes down after each stratum, so that it can go on from there elsewhere or later.
//!
//! An entry holds the rows that its stratum wrote. Now and then one is an *image* of all rows, and
//! makes those before it needless, so that a log grows with the state and not with the strata.

mod encoding;

use serde::{Deserialize, Serialize};

pub use self::encoding::{CHUNK_BYTES, Decoder, Encoded};
use crate::memory::Blob;

/// A log may hold this many times the rows of the state before it gets a new image.
const GROWTH: usize = 3;

/// What an entry costs besides its rows, in rows.
const OVERHEAD: usize = 64;

/// Which rows an entry has.
#[derive(Clone, Copy, PartialEq, Serialize, Deserialize)]
pub enum Extent {
    Changes,
    Image,
    /// It replaces the last stratum's entry, and has the held rows that a shard has left out.
    Closing,
}

#[derive(Clone)]
pub struct Entry {
    pub stratum: u64,
    pub is_image: bool,
    /// For each relation.
    pub(crate) rows: Vec<Written>,
    /// What else the next stratum needs. Only that of the last entry is used.
    pub(crate) state: Encoded,
}

/// Rows as Arrow IPC streams.
#[derive(Clone)]
pub(crate) struct Written {
    pub count: usize,
    pub passed: Vec<Blob>,
    /// Newest rows that were not passed on.
    pub held: Vec<Blob>,
    pub deleted: Vec<Blob>,
}

impl Written {
    pub fn streams(&self) -> [&[Blob]; 3] {
        [&self.passed, &self.held, &self.deleted]
    }
}

impl Entry {
    pub fn row_count(&self) -> usize {
        self.rows.iter().map(|written| written.count).sum()
    }

    /// The memory that it holds.
    pub fn size(&self) -> usize {
        let streams = self.rows.iter().flat_map(Written::streams).flatten();
        self.state.size() + streams.map(Blob::size).sum::<usize>()
    }
}

/// The entries of one shard, in order.
#[derive(Clone, Default)]
pub struct Log(Vec<Entry>);

impl Log {
    /// The new stratum may yet be taken back, but the one before is now certain.
    pub fn push(&mut self, entry: Entry) {
        self.0.retain(|earlier| earlier.stratum < entry.stratum);
        self.0.drain(..self.0.iter().rposition(|entry| entry.is_image).unwrap_or(0));
        if let [.., outdated, _] = &mut self.0[..] {
            outdated.state = Encoded::default();
        }
        self.0.push(entry);
    }

    /// The entries that lead to `stratum`, from an image; nothing if any is missing.
    pub fn up_to(&self, stratum: u64) -> Option<&[Entry]> {
        let entries = &self.0[..=self.0.iter().rposition(|entry| entry.stratum == stratum)?];
        let entries = &entries[entries.iter().rposition(|entry| entry.is_image)?..];
        (entries[0].stratum + entries.len() as u64 == stratum + 1).then_some(entries)
    }

    /// As much of [`Self::up_to`] as someone who has all up to `after` needs.
    pub fn since(&self, after: Option<u64>, stratum: u64) -> Option<Self> {
        let is_new = |entry: &&Entry| Some(entry.stratum) > after;
        let mut entries: Vec<_> = self.up_to(stratum)?.iter().filter(is_new).cloned().collect();
        entries.iter_mut().rev().skip(1).for_each(|entry| entry.state = Encoded::default());
        Some(Self(entries))
    }

    pub fn extend(&mut self, later: Self) {
        later.0.into_iter().for_each(|entry| self.push(entry));
    }

    pub fn begins_with_image(&self) -> bool {
        self.0.first().is_some_and(|entry| entry.is_image)
    }

    pub fn size(&self) -> usize {
        self.0.iter().map(Entry::size).sum()
    }
}

impl From<Entry> for Log {
    fn from(entry: Entry) -> Self {
        Self(vec![entry])
    }
}

/// Decides which entries are images.
#[derive(Clone, Default)]
pub struct Compaction {
    logged: usize,
    is_due: bool,
}

impl Compaction {
    /// For a loop that goes on from a log of unknown length.
    pub fn due() -> Self {
        Self { logged: 0, is_due: true }
    }

    pub fn next_extent(&self) -> Extent {
        if self.is_due { Extent::Image } else { Extent::Changes }
    }

    /// Hears of an entry of `rows` rows, for relations of `keys` keys.
    pub fn note(&mut self, extent: Extent, rows: usize, keys: usize) {
        self.logged = if extent == Extent::Image { 0 } else { self.logged } + rows + OVERHEAD;
        self.is_due = self.logged > GROWTH * (keys + OVERHEAD);
    }
}
