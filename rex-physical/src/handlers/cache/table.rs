//! Arguments, and the rows that a function gave for them.

use std::sync::Arc;

use datafusion::arrow::array::{Array, ArrayRef, RecordBatch, UInt32Array};
use datafusion::arrow::compute::{interleave, take};
use datafusion::arrow::datatypes::DataType;
use datafusion::arrow::row::{RowConverter, SortField};
use datafusion::common::Result;
use datafusion::execution::memory_pool::{MemoryConsumer, MemoryPool, UnboundedMemoryPool};
use foldhash::HashMap;
use parking_lot::RwLock;

use super::{Function, Results};
use crate::batches::take_rows;
use crate::state::keys::KeySpace;
use crate::state::{NO_ID, vec_size};

const MOST_BYTES: usize = 32 << 20;

/// What an array takes besides its buffers.
const CHUNK_BYTES: usize = 256;

pub struct Table {
    keys: KeySpace,
    /// Makes one exact key of arguments that interning would blur, as it does 0.0 and -0.0.
    converter: Option<RowConverter>,
    stored: RwLock<Stored>,
}

#[derive(Default)]
struct Stored {
    /// By the id of their arguments.
    entries: Vec<Option<Entry>>,
    /// The values of each call, in the order of its rows.
    chunks: Vec<ArrayRef>,
    chunk_bytes: usize,
}

#[derive(Clone, Copy)]
struct Entry {
    chunk: u32,
    start: u32,
    len: u32,
}

impl Stored {
    fn entry(&self, id: u32) -> Option<Entry> {
        self.entries.get(id as usize).copied().flatten()
    }
}

impl Table {
    /// It fails for types that cannot be keys.
    pub fn new(types: Vec<DataType>) -> Result<Self> {
        let is_plain = types.iter().all(|to| to.is_integer() || to.is_string());
        let fields = types.iter().cloned().map(SortField::new).collect();
        let converter = (!is_plain).then(|| RowConverter::new(fields)).transpose()?;
        let pool: Arc<dyn MemoryPool> = Arc::new(UnboundedMemoryPool::default());
        let keys = KeySpace::charging(
            MemoryConsumer::new("cached arguments").register(&pool),
            if is_plain { &types } else { &[DataType::Binary] },
        )?;
        Ok(Self { keys, converter, stored: RwLock::default() })
    }

    pub fn is_full(&self) -> bool {
        let stored = self.stored.read();
        self.keys.size() + vec_size(&stored.entries) + stored.chunk_bytes > MOST_BYTES
    }

    /// Calls `function` once, on the arguments that are new. A full table does not keep those.
    pub fn results(&self, arguments: &RecordBatch, function: Function) -> Result<Option<Results>> {
        let (rows, is_full) = (arguments.num_rows(), self.is_full());
        let keys = match &self.converter {
            Some(converter) => {
                let encoded = converter.convert_columns(arguments.columns())?;
                vec![Arc::new(encoded.try_into_binary()?) as ArrayRef]
            }
            None => arguments.columns().to_vec(),
        };
        let ids =
            if is_full { self.keys.lookup(&keys, rows)? } else { self.keys.intern(&keys, rows)? };

        // An entry of the chunk `NO_ID` stands for a place among the missing rows.
        let (mut missing, mut places) = (Vec::new(), HashMap::default());
        let stored = self.stored.read();
        let entry = |(row, &id): (u32, &u32)| {
            stored.entry(id).unwrap_or_else(|| {
                let next = missing.len() as u32;
                let start = if id == NO_ID { next } else { *places.entry(id).or_insert(next) };
                missing.extend((start == next).then_some(row));
                Entry { chunk: NO_ID, start, len: 0 }
            })
        };
        let mut entries: Vec<_> = (0..).zip(&ids).map(entry).collect();
        drop(stored);

        let mut fresh = None;
        if !missing.is_empty() {
            let asked = take_rows(arguments, &UInt32Array::from(missing.clone()))?;
            let found;
            (found, fresh) = by_row(function(&asked)?, missing.len())?;
            let waiting = entries.iter_mut().filter(|entry| entry.chunk == NO_ID);
            waiting.for_each(|entry| *entry = found[entry.start as usize]);
            if !is_full {
                self.keep(missing.iter().map(|&row| ids[row as usize]).zip(found), fresh.clone());
            }
        }
        self.gather(&entries, fresh)
    }

    fn keep(&self, found: impl Iterator<Item = (u32, Entry)>, values: Option<ArrayRef>) {
        let stored = &mut *self.stored.write();
        stored.entries.resize(self.keys.len(), None);
        let chunk = stored.chunks.len() as u32;
        found.for_each(|(id, entry)| stored.entries[id as usize] = Some(Entry { chunk, ..entry }));
        if let Some(values) = values {
            stored.chunk_bytes += values.get_array_memory_size() + CHUNK_BYTES;
            stored.chunks.push(values);
        }
    }

    fn gather(&self, entries: &[Entry], fresh: Option<ArrayRef>) -> Result<Option<Results>> {
        let (stored, mut used, mut sources) = (self.stored.read(), HashMap::default(), Vec::new());
        let (mut groups, mut places) = (Vec::new(), Vec::with_capacity(entries.len()));
        for (row, entry) in (0..).zip(entries).filter(|(_, entry)| entry.len > 0) {
            let source = *used.entry(entry.chunk).or_insert_with(|| {
                sources.extend(stored.chunks.get(entry.chunk as usize).or(fresh.as_ref()));
                sources.len() - 1
            });
            for at in entry.start..entry.start + entry.len {
                groups.push(row);
                places.push((source, at as usize));
            }
        }
        let sources: Vec<&dyn Array> = sources.into_iter().map(AsRef::as_ref).collect();
        let values = (!places.is_empty()).then(|| interleave(&sources, &places)).transpose()?;
        Ok(values.map(|values| (Some(groups.into()), values)))
    }
}

/// Sorts a call's values by the row that they are for, and tells where each row's are.
fn by_row(results: Option<Results>, rows: usize) -> Result<(Vec<Entry>, Option<ArrayRef>)> {
    let mut entries = vec![Entry { chunk: NO_ID, start: 0, len: 0 }; rows];
    let Some((groups, mut values)) = results else { return Ok((entries, None)) };
    let groups = groups.unwrap_or_else(|| (0..rows as u32).collect());
    let groups = groups.values();
    if !groups.is_sorted() {
        let mut order = Vec::from_iter(0..groups.len() as u32);
        order.sort_by_key(|&at| groups[at as usize]);
        values = take(&values, &UInt32Array::from(order), None)?;
    }
    groups.iter().for_each(|&row| entries[row as usize].len += 1);
    entries.iter_mut().fold(0, |start, entry| {
        entry.start = start;
        start + entry.len
    });
    Ok((entries, Some(values)))
}
