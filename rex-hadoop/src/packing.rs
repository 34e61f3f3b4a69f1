//! Pairs as bytes, one after another. A cell of no fixed width follows its length.

use crate::cells::{CellType, Cells, copy_cell};
use crate::job::Pair;

const LENGTH_BYTES: usize = size_of::<u32>();

/// Each row's group, and the rows' keys and values.
pub type Grouped = (Vec<u32>, [Cells; 2]);

#[derive(Clone, Copy)]
pub struct Packing([Option<usize>; 2]);

/// The pairs of all groups in one buffer.
#[derive(Default)]
pub struct Sorted {
    ends: Vec<usize>,
    packed: Vec<u8>,
}

impl Packing {
    pub fn new(types: &Pair) -> Self {
        let widths = types.each_ref().map(CellType::width);
        // A pair must take some bytes, to be counted.
        Self(if widths == [Some(0); 2] { [None; 2] } else { widths })
    }

    #[inline]
    pub fn size(self, [key, value]: [&[u8]; 2]) -> usize {
        let lengths = self.0.iter().filter(|width| width.is_none()).count();
        key.len() + value.len() + lengths * LENGTH_BYTES
    }

    /// Fills `room`, which has the pair's [size](Self::size).
    #[inline]
    fn write(self, room: &mut [u8], pair: [&[u8]; 2]) {
        let mut at = 0;
        for (width, cell) in self.0.into_iter().zip(pair) {
            if width.is_none() {
                room[at..][..LENGTH_BYTES].copy_from_slice(&(cell.len() as u32).to_le_bytes());
                at += LENGTH_BYTES;
            }
            copy_cell(&mut room[at..][..cell.len()], cell);
            at += cell.len();
        }
    }

    pub fn push(self, packed: &mut Vec<u8>, pair: [&[u8]; 2]) {
        let start = packed.len();
        packed.resize(start + self.size(pair), 0);
        self.write(&mut packed[start..], pair);
    }

    pub fn pairs(self, mut packed: &[u8]) -> impl Iterator<Item = [&[u8]; 2]> {
        std::iter::from_fn(move || match packed.is_empty() {
            true => None,
            false => Some([take_cell(&mut packed, self.0[0])?, take_cell(&mut packed, self.0[1])?]),
        })
    }

    /// A counting sort, which keeps the order within a group.
    pub fn sort(self, batches: &[Grouped], group_count: usize) -> Sorted {
        let mut ends = vec![0; group_count];
        for_each_pair(batches, |group, pair| ends[group] += self.size(pair));
        let mut total = 0;
        ends.iter_mut().for_each(|size| total += std::mem::replace(size, total));
        let mut packed = vec![0; total];
        for_each_pair(batches, |group, pair| {
            let start = ends[group];
            ends[group] += self.size(pair);
            self.write(&mut packed[start..ends[group]], pair);
        });
        Sorted { ends, packed }
    }
}

#[inline]
fn for_each_pair(batches: &[Grouped], mut visit: impl FnMut(usize, [&[u8]; 2])) {
    for (groups, [keys, values]) in batches {
        for (row, &group) in groups.iter().enumerate() {
            visit(group as usize, [keys.get(row), values.get(row)]);
        }
    }
}

#[inline]
fn take_cell<'a>(packed: &mut &'a [u8], width: Option<usize>) -> Option<&'a [u8]> {
    let length = match width {
        Some(width) => width,
        None => u32::from_le_bytes(packed.split_off(..LENGTH_BYTES)?.try_into().ok()?) as usize,
    };
    packed.split_off(..length)
}

impl Sorted {
    pub fn get(&self, group: usize) -> &[u8] {
        let Some(&end) = self.ends.get(group) else { return &[] };
        &self.packed[group.checked_sub(1).map_or(0, |before| self.ends[before])..end]
    }

    pub fn size(&self) -> usize {
        size_of_val(&self.ends[..]) + self.packed.len()
    }
}
