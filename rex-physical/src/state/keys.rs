//! Interning: every distinct key gets a dense `u32` id, so that state can be arrays by id.
//!
//! Operators that share a key space pass ids along with their rows and never hash the key again.

use std::hash::{BuildHasher, Hash, Hasher};
use std::sync::OnceLock;

use datafusion::arrow::array::{ArrayRef, UInt32Array};
use datafusion::arrow::datatypes::DataType;
use datafusion::common::{Result, resources_err};
use datafusion::execution::memory_pool::MemoryReservation;
use foldhash::quality::RandomState;
use parking_lot::RwLock;

use super::codec::{Cell, Codec, Encoded, encode_all, int_word, word_int};
use super::column::Column;
use super::id_table::{IdTable, Probe};
use super::marks::retain_passing;
use super::{LOOKAHEAD, NO_ID};
use crate::batches::{arrays_size, take_all};
use crate::run::Run;

/// A key is in the first of the four tables that can take it.
pub struct KeySpace {
    codecs: Vec<Codec>,
    /// Small integers, by their value.
    direct: OnceLock<Vec<u32>>,
    /// One word, or a few small integers.
    short: IdTable<2>,
    /// Two words, or text of up to 12 bytes.
    long: IdTable<4>,
    /// Anything else, by its hash; a match is checked against the stored key.
    hashed: IdTable<2>,
    hasher: RandomState,
    /// Whoever adds to a table holds this for writing.
    keys: RwLock<Keys>,
    reservation: MemoryReservation,
}

struct Keys {
    columns: Vec<Column>,
    len: usize,
    /// The first keys again as arrays, where `take` is quicker than decoding.
    decoded: Vec<ArrayRef>,
    decoded_size: usize,
}

impl Keys {
    #[inline]
    fn holds(&self, id: u32, encoded: &[Encoded], row: usize) -> bool {
        self.columns.iter().zip(encoded).all(|(keys, new)| keys.cell(id as usize) == new.cell(row))
    }

    #[inline]
    fn add(&mut self, encoded: &[Encoded], row: usize) -> u32 {
        self.columns.iter_mut().zip(encoded).for_each(|(keys, new)| keys.push(new.cell(row)));
        self.len += 1;
        self.len as u32 - 1
    }
}

/// The rows of a batch that the direct table does not have, by the table that may.
#[derive(Default)]
struct Probes {
    short: Vec<Probe<2>>,
    long: Vec<Probe<4>>,
    hashed: Vec<Probe<2>>,
}

#[inline]
fn split<const WIDTH: usize>(row: usize, key: impl Into<u128>) -> Probe<WIDTH> {
    let key = key.into();
    (row as u32, std::array::from_fn(|at| (key >> (32 * at)) as u32))
}

fn retain_missing<const WIDTH: usize>(probes: &mut Vec<Probe<WIDTH>>, ids: &[u32]) {
    let missing = retain_passing(probes, |probes, at| ids[probes[at].0 as usize] == NO_ID);
    probes.truncate(missing);
}

impl KeySpace {
    pub fn new(run: &Run, types: &[DataType]) -> Result<Self> {
        Self::charging(run.reservation("interned keys"), types)
    }

    pub fn charging(reservation: MemoryReservation, types: &[DataType]) -> Result<Self> {
        let codecs = Codec::for_types(types)?;
        let columns = codecs.iter().map(Column::new).collect();
        Ok(Self {
            codecs,
            direct: OnceLock::new(),
            short: IdTable::default(),
            long: IdTable::default(),
            hashed: IdTable::default(),
            hasher: RandomState::default(),
            keys: RwLock::new(Keys { columns, len: 0, decoded: Vec::new(), decoded_size: 0 }),
            reservation,
        })
    }

    pub fn len(&self) -> usize {
        self.keys.read().len
    }

    pub fn size(&self) -> usize {
        self.reservation.size()
    }

    pub fn has_types(&self, types: &[DataType]) -> bool {
        self.codecs.iter().map(|codec| &codec.data_type).eq(types)
    }

    /// The codec of a key that is a single word.
    pub fn word_codec(&self) -> Option<&Codec> {
        match self.codecs.as_slice() {
            [codec] if codec.is_word() => Some(codec),
            _ => None,
        }
    }

    /// Gives the ids 0, 1, ... to `small`, integers that are then found without hashing.
    /// The space must be empty, and not yet in use on another thread.
    pub fn prime(&self, small: &[u32]) -> Result<()> {
        let mut direct = vec![NO_ID; small.iter().max().map_or(0, |&max| max as usize + 1)];
        let mut keys = self.keys.write();
        keys.len = small.len();
        keys.columns[0].resize(small.len());
        for (id, &key) in small.iter().enumerate() {
            direct[key as usize] = id as u32;
            keys.columns[0].set(id, Cell::Word(int_word(key.into())));
        }
        self.direct.get_or_init(|| direct);
        self.charge(&keys)
    }

    pub fn direct(&self) -> &[u32] {
        self.direct.get().map_or(&[], Vec::as_slice)
    }

    /// The id of each row's key, or [`NO_ID`].
    pub fn lookup(&self, columns: &[ArrayRef], rows: usize) -> Result<Vec<u32>> {
        let encoded = encode_all(&self.codecs, columns)?;
        if self.short.is_empty() && self.long.is_empty() && self.hashed.is_empty() {
            return Ok(self.find_direct(&encoded, rows));
        }
        Ok(self.find(&encoded, rows).0)
    }

    /// The id of each row's key; a new key gets the next one.
    pub fn intern(&self, columns: &[ArrayRef], rows: usize) -> Result<Vec<u32>> {
        let encoded = encode_all(&self.codecs, columns)?;
        let (mut ids, mut probes) = self.find(&encoded, rows);
        if !ids.contains(&NO_ID) {
            return Ok(ids);
        }
        retain_missing(&mut probes.short, &ids);
        retain_missing(&mut probes.long, &ids);
        retain_missing(&mut probes.hashed, &ids);

        let keys = &mut *self.keys.write();
        if keys.len + rows >= NO_ID as usize {
            return resources_err!("a fixpoint can hold at most {} keys", NO_ID - 1);
        }
        // These two tables hold whole keys, so the new ones can be stored afterwards, by column.
        let (first, mut added) = (keys.len, Vec::with_capacity(probes.short.len()));
        let note = |added: &mut Vec<u32>, row| {
            added.push(row as u32);
            (first + added.len() - 1) as u32
        };
        self.short.insert_all(&probes.short, &mut ids, &mut added, |_, _, _| true, note);
        self.long.insert_all(&probes.long, &mut ids, &mut added, |_, _, _| true, note);
        keys.columns.iter_mut().zip(&encoded).for_each(|(keys, new)| keys.extend(new, &added));
        keys.len += added.len();

        let add = |keys: &mut Keys, row| keys.add(&encoded, row);
        let holds = |keys: &Keys, id, row| keys.holds(id, &encoded, row);
        self.hashed.insert_all(&probes.hashed, &mut ids, keys, holds, add);
        self.charge(keys)?;
        Ok(ids)
    }

    fn find_direct(&self, encoded: &[Encoded], rows: usize) -> Vec<u32> {
        let direct = self.direct();
        let small = |word| direct.get(word_int(word) as usize).copied().unwrap_or(NO_ID);
        match encoded {
            [key] if !direct.is_empty() => match key.plain_words() {
                Some(words) => words.iter().map(|&word| small(word)).collect(),
                None => (0..rows).map(|row| key.cell(row).word().map_or(NO_ID, small)).collect(),
            },
            _ => vec![NO_ID; rows],
        }
    }

    fn find(&self, encoded: &[Encoded], rows: usize) -> (Vec<u32>, Probes) {
        let mut ids = self.find_direct(encoded, rows);
        if !ids.contains(&NO_ID) {
            return (ids, Probes::default());
        }
        let probes = self.probes(encoded, &ids);
        self.short.find_all(&probes.short, &mut ids);
        self.long.find_all(&probes.long, &mut ids);
        self.hashed.find_all(&probes.hashed, &mut ids);
        if !probes.hashed.is_empty() {
            let keys = self.keys.read();
            for (index, &(row, hash)) in probes.hashed.iter().enumerate() {
                if let Some(&(ahead, _)) = probes.hashed.get(index + LOOKAHEAD) {
                    keys.columns
                        .iter()
                        .for_each(|keys| keys.prefetch(ids[ahead as usize] as usize));
                }
                let (id, holds) =
                    (&mut ids[row as usize], |id| keys.holds(id, encoded, row as usize));
                if *id != NO_ID && !holds(*id) {
                    *id = self.hashed.find(hash, holds);
                }
            }
        }
        (ids, probes)
    }

    fn probes(&self, encoded: &[Encoded], ids: &[u32]) -> Probes {
        self.uniform_probes(encoded).unwrap_or_else(|| {
            let mut probes = Probes::default();
            for row in (0..ids.len()).filter(|&row| ids[row] == NO_ID) {
                if let Some(key) = short_key(encoded, row) {
                    probes.short.push(split(row, key));
                } else if let Some(key) = long_key(encoded, row) {
                    probes.long.push(split(row, key));
                } else {
                    let mut hasher = self.hasher.build_hasher();
                    encoded.iter().for_each(|column| column.cell(row).hash(&mut hasher));
                    probes.hashed.push(split(row, hasher.finish()));
                }
            }
            probes
        })
    }

    /// The same probes, without a decision per row, for the common batches that need only one table.
    fn uniform_probes(&self, encoded: &[Encoded]) -> Option<Probes> {
        let mut probes = Probes::default();
        match encoded {
            [key] if self.direct().is_empty() => match key.plain_words() {
                Some(words) => {
                    probes.short.extend(words.iter().enumerate().map(|(row, &w)| split(row, w)))
                }
                None => {
                    let views = key.inline_views()?.iter().enumerate();
                    probes.long.extend(views.map(|(row, &view)| split(row, view)));
                }
            },
            [first, second] => {
                let (first, second) = (first.plain_words()?, second.plain_words()?);
                if first.iter().chain(second).fold(0, |all, &word| all | word_int(word)) >> 32 != 0
                {
                    return None;
                }
                let pairs = first.iter().zip(second).enumerate();
                probes
                    .short
                    .extend(pairs.map(|(row, (&a, &b))| (row as u32, [b as u32, a as u32])));
            }
            _ => return None,
        }
        Some(probes)
    }

    fn charge(&self, keys: &Keys) -> Result<()> {
        let tables =
            size_of_val(self.direct()) + self.short.size() + self.long.size() + self.hashed.size();
        let columns: usize = keys.columns.iter().map(Column::size).sum();
        self.reservation.try_resize(tables + columns + keys.decoded_size)
    }

    /// Frees what finding a key needs, once only decoding is left to do.
    pub fn stop_interning(&self) {
        self.short.clear();
        self.long.clear();
        self.hashed.clear();
    }

    /// The keys that have these ids.
    pub fn decode(&self, ids: &[u32]) -> Result<Vec<ArrayRef>> {
        let keys = self.keys.read();
        if let Some(decoded) = keys.decoded.first()
            && ids.iter().max().is_some_and(|&id| (id as usize) < decoded.len())
        {
            return take_all(&keys.decoded, &UInt32Array::from(ids.to_vec()));
        }
        keys.columns.iter().zip(&self.codecs).map(|(keys, codec)| keys.gather(codec, ids)).collect()
    }

    /// Makes the keys interned so far quick to decode, for a loop that does so in every stratum.
    pub fn cache_decoded(&self) -> Result<()> {
        // Only views can be taken without copying their bytes, and they have no 2 GiB limit.
        if !self.codecs.iter().any(|codec| codec.data_type == DataType::Utf8View) {
            return Ok(());
        }
        let decoded = self.decode(&(0..self.len() as u32).collect::<Vec<_>>())?;
        let mut keys = self.keys.write();
        (keys.decoded_size, keys.decoded) = (arrays_size(&decoded), decoded);
        self.charge(&keys)
    }
}

#[inline]
fn short_key(encoded: &[Encoded], row: usize) -> Option<u64> {
    if let [only] = encoded {
        return only.cell(row).word();
    }
    let bits = 64 / encoded.len().max(2);
    encoded.iter().try_fold(0, |packed, column| {
        let value = column.cell(row).word().map(word_int).filter(|value| value >> bits == 0)?;
        Some(packed << bits | value as u64)
    })
}

#[inline]
fn long_key(encoded: &[Encoded], row: usize) -> Option<u128> {
    match encoded {
        [text] => text.inline_view(row),
        [a, b] => Some(u128::from(a.cell(row).word()?) << 64 | u128::from(b.cell(row).word()?)),
        _ => None,
    }
}
