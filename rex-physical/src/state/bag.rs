//! A set of encoded rows, each with a payload such as its count.

use datafusion::common::{Result, internal_err};
use hashbrown::HashTable;
use serde::{Deserialize, Deserializer, Serialize, Serializer};
use serde_bytes::ByteBuf;

use super::Bytes;
use super::rows::hash_bytes;

/// Up to this many rows are searched one by one. Most join buckets never need an index.
const UNINDEXED: usize = 8;

#[derive(Default)]
pub struct Bag<T> {
    pub entries: Vec<(Bytes, T)>,
    index: Option<Box<HashTable<u32>>>,
}

impl<T: Default> Bag<T> {
    #[inline]
    pub fn find(&self, row: &[u8]) -> Option<usize> {
        match &self.index {
            Some(index) => index
                .find(hash_bytes(row), |&at| self.entries[at as usize].0.as_slice() == row)
                .map(|&at| at as usize),
            None => self.entries.iter().position(|entry| entry.0.as_slice() == row),
        }
    }

    /// The position of `row`, which is added if it is new. `size` follows the bytes in use.
    pub fn position(&mut self, row: &[u8], size: &mut usize) -> usize {
        if let Some(position) = self.find(row) {
            return position;
        }
        let entries = &mut self.entries;
        if entries.is_empty() {
            entries.reserve_exact(1);
        }
        entries.push((Bytes::from_slice(row), T::default()));
        *size += Self::entry_size(row);
        if self.index.is_some() || entries.len() > UNINDEXED {
            let index = self.index.get_or_insert_default();
            let hash = |&at: &u32| hash_bytes(&entries[at as usize].0);
            for at in index.len() as u32..entries.len() as u32 {
                index.insert_unique(hash(&at), at, hash);
            }
        }
        entries.len() - 1
    }

    /// Removes a row. The last one takes its position.
    pub fn remove(&mut self, position: usize, size: &mut usize) {
        let (row, _) = self.entries.swap_remove(position);
        *size -= Self::entry_size(&row);
        let Some(index) = &mut self.index else { return };
        if let Ok(entry) = index.find_entry(hash_bytes(&row), |&at| at as usize == position) {
            entry.remove();
        }
        let last = self.entries.len() as u32;
        if let Some((moved, _)) = self.entries.get(position)
            && let Some(at) = index.find_mut(hash_bytes(moved), |&at| at == last)
        {
            *at = position as u32;
        }
    }

    fn entry_size(row: &[u8]) -> usize {
        size_of::<(Bytes, T)>() + size_of::<u64>() + row.len()
    }
}

impl<T: Serialize> Serialize for Bag<T> {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        let entries = self.entries.iter();
        serializer.collect_seq(entries.map(|(row, value)| (serde_bytes::Bytes::new(row), value)))
    }
}

impl<'a, T: Deserialize<'a> + Default> Deserialize<'a> for Bag<T> {
    fn deserialize<D: Deserializer<'a>>(deserializer: D) -> Result<Self, D::Error> {
        let mut bag = Self::default();
        for (row, value) in Vec::<(ByteBuf, T)>::deserialize(deserializer)? {
            let position = bag.position(&row, &mut 0);
            bag.entries[position].1 = value;
        }
        Ok(bag)
    }
}

impl Bag<i64> {
    /// Changes how many times `row` is in the bag.
    pub fn add(&mut self, row: &[u8], weight: i64, size: &mut usize) -> Result<()> {
        let position = self.position(row, size);
        let count = &mut self.entries[position].1;
        *count += weight;
        check_count(*count)?;
        if *count == 0 {
            self.remove(position, size);
        }
        Ok(())
    }

    /// Every row, as many times as it is counted.
    pub fn rows(&self) -> impl Iterator<Item = &[u8]> {
        self.entries.iter().flat_map(|(row, count)| (0..*count).map(|_| row.as_slice()))
    }
}

/// A negative count means that some function gave two results for the same arguments.
pub fn check_count(count: i64) -> Result<()> {
    if count < 0 {
        return internal_err!("a row was withdrawn that had not been added");
    }
    Ok(())
}
