//! Interning the key columns of an unchanging input while it is read.
//!
//! Small integers are held back until all have been seen. If they prove dense they get ids without
//! hashing, the most frequent first, which packs the state of a graph's hubs into few cache lines.

use datafusion::arrow::array::ArrayRef;
use datafusion::common::Result;

use super::codec::{int_word, word_int};
use super::keys::KeySpace;
use super::{Routed, look_up_all};
use crate::run::Run;

/// The keys of one batch: their ids, once [`finish`] has run.
pub struct StagedKeys {
    pub ids: Vec<u32>,
    /// While `ids` holds the keys themselves: a number that is at least the largest.
    pub bound: Option<u32>,
}

impl StagedKeys {
    pub fn new(space: &KeySpace, columns: &[ArrayRef], rows: usize) -> Result<Self> {
        if let Some(codec) = space.word_codec()
            && space.direct().is_empty()
            && let Some(words) = codec.encode(&columns[0])?.plain_words()
            && let Ok(bound) = words.iter().fold(0, |all, &word| all | word_int(word)).try_into()
        {
            let ids = words.iter().map(|&word| word as u32).collect();
            return Ok(Self { ids, bound: Some(bound) });
        }
        Ok(Self { ids: space.intern(columns, rows)?, bound: None })
    }

    /// Makes its ids true ones. If `is_primed`, the space has all its keys already.
    pub fn resolve(&mut self, space: &KeySpace, is_primed: bool) -> Result<()> {
        match space.word_codec().filter(|_| self.bound.take().is_some()) {
            Some(_) if is_primed => {
                self.ids = look_up_all(space.direct(), &self.ids, |key| key as usize).collect();
            }
            Some(codec) => {
                let words = self.ids.iter().map(|&key| int_word(key.into()));
                self.ids = space.intern(&[codec.decode_words(words, None)?], self.ids.len())?;
            }
            None => {}
        }
        Ok(())
    }
}

/// Whether `rows` keys below `range` should get their ids without hashing.
pub fn is_dense(space: &KeySpace, rows: usize, range: usize) -> bool {
    rows > 0 && range <= (4 * rows + 1024).min(1 << 30) && space.len() == 0
}

pub fn finish<'a>(
    run: &Run,
    space: &KeySpace,
    staged: impl Iterator<Item = &'a mut StagedKeys>,
) -> Result<()> {
    let held: Vec<_> = staged.filter(|keys| keys.bound.is_some()).collect();
    let rows: usize = held.iter().map(|keys| keys.ids.len()).sum();
    let range = held.iter().filter_map(|keys| keys.bound).max().map_or(0, |max| max as usize + 1);
    let dense = is_dense(space, rows, range);
    if dense {
        space.prime(&by_frequency(run, &held, range, rows)?)?;
    }
    run.for_each(held, rows, |keys| keys.resolve(space, dense))?;
    space.cache_decoded()
}

fn by_frequency(
    run: &Run,
    held: &[&mut StagedKeys],
    range: usize,
    rows: usize,
) -> Result<Vec<u32>> {
    let tasks = run.threads.min(rows / range).max(1);
    // Where keys repeat often, a sample tells the hubs, and the rest only which keys there are.
    let stride = if rows / range >= 16 { 8 } else { 1 };
    let counted = run.map(held.chunks(held.len().div_ceil(tasks)), rows, |chunk| {
        let mut counts = vec![0u8; range];
        for (_, keys) in chunk.iter().enumerate().filter(|(at, _)| at % stride > 0) {
            run.check_cancelled()?;
            keys.ids.iter().for_each(|&key| counts[key as usize] = 1);
        }
        for keys in chunk.iter().step_by(stride) {
            run.check_cancelled()?;
            for &key in &keys.ids {
                counts[key as usize] = counts[key as usize].saturating_add(1);
            }
        }
        Ok(counts)
    })?;
    let mut totals = vec![0u16; range];
    for counts in counted {
        for (total, count) in totals.iter_mut().zip(counts) {
            *total = total.saturating_add(count.into());
        }
    }
    Ok(in_classes(&totals))
}

/// The keys that were counted, in classes of falling frequency. Within a class they stay in
/// ascending order, which keeps whatever locality the numbering had, as in a grid or a road map.
pub fn in_classes(totals: &[u16]) -> Vec<u32> {
    let seen = (0u32..).zip(totals).filter(|(_, total)| **total > 0);
    let classes = Routed::new(seen.map(|(key, total)| (total.leading_zeros() as usize, key)), 16);
    (0..16).flat_map(|class| classes.partition(class)).copied().collect()
}
