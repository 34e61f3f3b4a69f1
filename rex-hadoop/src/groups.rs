//! The pairs of each group, as a multiset: a reducer needs them all whenever one has changed.

use std::sync::Arc;

use datafusion::arrow::array::{ArrayRef, AsArray, LargeBinaryArray, RecordBatch};
use datafusion::common::{Result, exec_err};
use foldhash::HashMap;

use crate::cells::{CellType, Cells};
use crate::job::Pair;

/// How pairs are packed one after another: a cell of no fixed width follows its length.
#[derive(Clone, Copy)]
struct Packing([Option<usize>; 2]);

impl Packing {
    fn push(self, packed: &mut Vec<u8>, pair: [&[u8]; 2]) {
        packed.reserve(pair[0].len() + pair[1].len() + 2 * size_of::<u32>());
        for (width, cell) in self.0.into_iter().zip(pair) {
            if width.is_none() {
                packed.extend_from_slice(&(cell.len() as u32).to_le_bytes());
            }
            packed.extend_from_slice(cell);
        }
    }

    fn pairs(self, mut packed: &[u8]) -> impl Iterator<Item = [&[u8]; 2]> {
        std::iter::from_fn(move || match packed.is_empty() {
            true => None,
            false => Some([take_cell(&mut packed, self.0[0])?, take_cell(&mut packed, self.0[1])?]),
        })
    }
}

fn take_cell<'a>(packed: &mut &'a [u8], width: Option<usize>) -> Option<&'a [u8]> {
    let length = match width {
        Some(width) => width,
        None => u32::from_le_bytes(packed.split_off(..4)?.try_into().ok()?) as usize,
    };
    packed.split_off(..length)
}

pub struct Groups {
    packing: Packing,
    added: Vec<Vec<u8>>,
    /// Pairs wait here to be taken out together, as each would cost a search of its group.
    removed: HashMap<usize, Vec<u8>>,
    capacity: usize,
}

impl Groups {
    pub fn new(types: &Pair) -> Self {
        let widths = types.each_ref().map(CellType::width);
        // A pair must take some bytes, to be counted.
        let packing = Packing(if widths == [Some(0); 2] { [None; 2] } else { widths });
        Self { packing, added: Vec::new(), removed: HashMap::default(), capacity: 0 }
    }

    pub fn reserve(&mut self, group_count: usize) {
        self.added.resize_with(group_count.max(self.added.len()), Vec::new);
    }

    pub fn add(&mut self, groups: &[u32], rows: &RecordBatch) -> Result<()> {
        let [keys, values] = Cells::of_pairs(rows.columns())?;
        for (row, &group) in groups.iter().enumerate() {
            let packed = &mut self.added[group as usize];
            let before = packed.capacity();
            self.packing.push(packed, [keys.get(row), values.get(row)]);
            self.capacity += packed.capacity() - before;
        }
        Ok(())
    }

    pub fn remove(&mut self, groups: &[u32], rows: &RecordBatch) -> Result<()> {
        let [keys, values] = Cells::of_pairs(rows.columns())?;
        for (row, group) in groups.iter().map(|&group| group as usize).enumerate() {
            let packed = self.removed.entry(group).or_default();
            let before = packed.capacity();
            self.packing.push(packed, [keys.get(row), values.get(row)]);
            self.capacity += packed.capacity() - before;
            // A group that has lost all its pairs is not read, which would settle it.
            if packed.len() >= self.added[group].len() {
                self.settle(group);
            }
        }
        Ok(())
    }

    pub fn pairs(&mut self, group: u32) -> impl Iterator<Item = [&[u8]; 2]> {
        self.settle(group as usize);
        self.packing.pairs(self.added.get(group as usize).map_or(&[], Vec::as_slice))
    }

    fn settle(&mut self, group: usize) {
        let Some(removed) = self.removed.remove(&group) else { return };
        let mut owed = HashMap::<_, usize>::default();
        self.packing.pairs(&removed).for_each(|pair| *owed.entry(pair).or_default() += 1);
        let (added, mut kept) = (std::mem::take(&mut self.added[group]), Vec::new());
        for pair in self.packing.pairs(&added) {
            match owed.get_mut(&pair) {
                Some(count @ 1..) => *count -= 1,
                _ => self.packing.push(&mut kept, pair),
            }
        }
        self.capacity = self.capacity + kept.capacity() - added.capacity() - removed.capacity();
        self.added[group] = kept;
    }

    pub fn size(&self) -> usize {
        self.capacity + (self.added.capacity() + self.removed.capacity()) * size_of::<Vec<u8>>()
    }

    /// A row for each group.
    pub fn save(&self) -> Result<RecordBatch> {
        let added = LargeBinaryArray::from_iter_values(&self.added);
        let removed = (0..self.added.len()).map(|group| self.removed.get(&group));
        let removed = LargeBinaryArray::from_iter(removed);
        let columns: [(_, ArrayRef); 2] =
            [("added", Arc::new(added)), ("removed", Arc::new(removed))];
        Ok(RecordBatch::try_from_iter(columns)?)
    }

    /// Adds the saved groups after those that it has.
    pub fn restore(&mut self, saved: &RecordBatch) -> Result<()> {
        let column = |name| saved.column_by_name(name)?.as_binary_opt::<i64>();
        let (Some(added), Some(removed)) = (column("added"), column("removed")) else {
            return exec_err!("its saved state is not a reducer's");
        };
        for (added, removed) in added.iter().zip(removed) {
            let (added, removed) = (added.unwrap_or_default().to_vec(), removed.map(Vec::from));
            self.capacity += added.capacity() + removed.as_ref().map_or(0, Vec::capacity);
            self.removed.extend(removed.map(|removed| (self.added.len(), removed)));
            self.added.push(added);
        }
        Ok(())
    }
}
