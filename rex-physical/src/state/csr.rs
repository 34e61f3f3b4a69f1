//! Compressed sparse rows: for each id, a contiguous list of items.

use std::ops::Range;

use datafusion::common::Result;
use rayon::prelude::*;

use super::{prefetch, starts_from_counts, vec_size};
use crate::run::Run;

/// Few enough that a write to each stays in cache.
const BUCKETS: usize = 256;
/// How many batches are bucketed together, so that each bucket's share is worth a cache miss.
const BATCHES_PER_RUN: usize = 32;

pub struct Csr<T> {
    offsets: Vec<usize>,
    items: Vec<T>,
    /// Whose list stands in each place, and the reverse. Both are empty under [`Order::ById`].
    ids: Vec<u32>,
    places: Vec<u32>,
}

/// The order of the lists.
#[derive(Clone, Copy, PartialEq)]
pub enum Order {
    /// An id's place is the id itself.
    ById,
    /// Among neighbouring ids, by length. A loop over all lists then knows where each will end.
    ByLength,
}

/// A batch as columns: each item's id, and then whatever the item is made of.
pub type Columns<const N: usize> = [Vec<u32>; N];

/// Some batches whose rows have been sorted, across them all, by the high bits of their ids.
struct Bucketed<const N: usize> {
    batches: Vec<Columns<N>>,
    ends: Vec<usize>,
}

impl<const N: usize> Bucketed<N> {
    /// Sorts within the batches' own memory, as fresh pages cost more than the extra copy.
    fn new(mut batches: Vec<Columns<N>>, shift: u32, buckets: usize) -> Self {
        let mut ends = vec![0; buckets];
        for batch in &batches {
            batch[0].iter().for_each(|&id| ends[(id >> shift) as usize] += 1);
        }
        let mut sorted = vec![[0; N]; starts_from_counts(&mut ends)];
        for batch in &batches {
            for_each_row(batch, 0..batch[0].len(), |row| {
                let end = &mut ends[(row[0] >> shift) as usize];
                sorted[*end] = row;
                *end += 1;
            });
        }
        let mut rest = sorted.as_slice();
        for batch in &mut batches {
            for (at, column) in batch.iter_mut().enumerate() {
                column.iter_mut().zip(rest).for_each(|(value, row)| *value = row[at]);
            }
            rest = &rest[batch[0].len()..];
        }
        Self { batches, ends }
    }

    fn range(&self, bucket: usize) -> Range<usize> {
        bucket.checked_sub(1).map_or(0, |before| self.ends[before])..self.ends[bucket]
    }

    #[inline]
    fn for_each(&self, bucket: usize, mut visit: impl FnMut([u32; N])) {
        let Range { mut start, mut end } = self.range(bucket);
        for batch in &self.batches {
            let len = batch[0].len();
            for_each_row(batch, start.min(len)..end.min(len), &mut visit);
            (start, end) = (start.saturating_sub(len), end.saturating_sub(len));
        }
    }
}

#[inline]
fn for_each_row<const N: usize>(
    batch: &Columns<N>,
    rows: Range<usize>,
    mut visit: impl FnMut([u32; N]),
) {
    let columns = batch.each_ref().map(|column| &column[rows.clone()]);
    (0..rows.len()).for_each(|row| visit(columns.map(|column| column[row])));
}

impl<T: Copy + Default + Send + Sync> Csr<T> {
    /// Lists the `item` of each row of `batches` under its id, which is below `ids`.
    ///
    /// Writing each item straight to its place would miss the cache every time and need atomics.
    /// Two passes, by high bits and then by low bits, do neither.
    pub fn build<const N: usize>(
        run: &Run,
        ids: usize,
        batches: Vec<Columns<N>>,
        order: Order,
        item: impl Fn([u32; N]) -> T + Sync,
    ) -> Result<Self> {
        let total = batches.iter().map(|batch| batch[0].len()).sum();
        let shift = ids.div_ceil(BUCKETS).next_power_of_two().ilog2();
        let mut batches = batches.into_iter().peekable();
        let groups = std::iter::from_fn(|| {
            batches.peek()?;
            Some(batches.by_ref().take(BATCHES_PER_RUN).collect())
        });
        let runs = run.map(groups, total, |group| {
            Ok(Bucketed::new(group, shift, ids.div_ceil(1 << shift)))
        })?;

        let mut offsets = vec![0; ids + 1];
        let mut items = Vec::new();
        items.par_extend(rayon::iter::repeat_n(T::default(), total).with_min_len(1 << 20));
        let (mut rest, mut start) = (items.as_mut_slice(), 0);
        let shares = offsets[1..].chunks_mut(1 << shift).enumerate().map(|(bucket, ends)| {
            let len = runs.iter().map(|sorted| sorted.range(bucket).len()).sum();
            let share;
            (share, rest) = std::mem::take(&mut rest).split_at_mut(len);
            start += len;
            (bucket, start - len, ends, share)
        });
        let sorted_ids = run.map(shares, total, |(bucket, start, ends, share)| {
            let low_bits = |id: u32| (id & ((1 << shift) - 1)) as usize;
            let mut cursors = vec![0; ends.len()];
            runs.iter()
                .for_each(|sorted| sorted.for_each(bucket, |row| cursors[low_bits(row[0])] += 1));
            let mut ids: Vec<_> = ((bucket << shift) as u32..).take(ends.len()).collect();
            if order == Order::ByLength {
                ids.sort_by_key(|&id| cursors[low_bits(id)]);
            }
            let mut filled = 0;
            for (end, &id) in ends.iter_mut().zip(&ids) {
                filled += std::mem::replace(&mut cursors[low_bits(id)], filled);
                *end = start + filled;
            }
            for sorted in &runs {
                sorted.for_each(bucket, |row| {
                    let cursor = &mut cursors[low_bits(row[0])];
                    share[*cursor] = item(row);
                    *cursor += 1;
                });
            }
            Ok(if order == Order::ByLength { ids } else { Vec::new() })
        })?;
        let ids = sorted_ids.concat();
        let mut places = vec![0; ids.len()];
        (0..).zip(&ids).for_each(|(place, &id)| places[id as usize] = place);
        Ok(Self { offsets, items, ids, places })
    }
}

impl<T> Csr<T> {
    /// The lists of some `ids`, in that order. Those ids cannot tell their places.
    pub fn excerpt(ids: Vec<u32>, offsets: Vec<usize>, items: Vec<T>) -> Self {
        Self { offsets, items, ids, places: Vec::new() }
    }

    #[inline]
    pub fn id_at(&self, place: u32) -> u32 {
        self.ids.get(place as usize).copied().unwrap_or(place)
    }

    #[inline]
    pub fn place_of(&self, id: u32) -> u32 {
        self.places.get(id as usize).copied().unwrap_or(id)
    }

    /// The list at `place`; none for an id that was handed out after the build.
    #[inline]
    pub fn get(&self, place: u32) -> &[T] {
        match self.offsets.get(place as usize..place as usize + 2) {
            Some(&[start, end]) => &self.items[start..end],
            _ => &[],
        }
    }

    #[inline]
    pub fn prefetch_range(&self, place: u32) {
        prefetch(&self.offsets, place as usize);
    }

    /// Where the list at `place`, which it must have, stands among all items.
    #[inline]
    pub fn range(&self, place: u32) -> Range<usize> {
        self.offsets[place as usize]..self.offsets[place as usize + 1]
    }

    pub fn items(&self) -> &[T] {
        &self.items
    }

    pub fn is_unique(&self) -> bool {
        self.offsets.windows(2).all(|pair| pair[1] - pair[0] <= 1)
    }

    /// Ranges of places that cover them all, each with about `items` items.
    pub fn blocks(&self, items: usize) -> Vec<Range<u32>> {
        blocks(&self.offsets, items)
    }

    pub fn size(&self) -> usize {
        vec_size(&self.offsets) + vec_size(&self.items) + 2 * vec_size(&self.ids)
    }
}

/// As [`Csr::blocks`], for lists that begin at `offsets`.
pub fn blocks(offsets: &[usize], items: usize) -> Vec<Range<u32>> {
    let (mut blocks, mut start) = (Vec::new(), 0);
    for end in 1..offsets.len() {
        let weight = offsets[end] - offsets[start] + (end - start);
        if weight >= items || end + 1 == offsets.len() {
            blocks.push(start as u32..end as u32);
            start = end;
        }
    }
    blocks
}
