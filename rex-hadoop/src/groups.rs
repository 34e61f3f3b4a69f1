//! The pairs of each group, as a multiset: a reducer needs them all whenever one has changed.

use std::sync::Arc;

use datafusion::arrow::array::{Array, ArrayRef, AsArray, LargeBinaryArray, RecordBatch};
use datafusion::common::{Result, exec_err};
use foldhash::HashMap;

use crate::cells::Cells;
use crate::job::Pair;
use crate::packing::{Grouped, Packing, Sorted};

/// Most reducers are read once, and so groups get buffers of their own only if they change later.
enum Stage {
    Arriving(Vec<Grouped>),
    Read(Sorted),
    Changing,
}

pub struct Groups {
    packing: Packing,
    stage: Stage,
    count: usize,
    /// By group, once they are [`Stage::Changing`].
    added: Vec<Vec<u8>>,
    /// Pairs wait here to be taken out together, as each would cost a search of its group.
    removed: HashMap<usize, Vec<u8>>,
    capacity: usize,
}

impl Groups {
    pub fn new(types: &Pair) -> Self {
        let (packing, stage) = (Packing::new(types), Stage::Arriving(Vec::new()));
        let (added, removed) = Default::default();
        Self { packing, stage, count: 0, added, removed, capacity: 0 }
    }

    pub fn reserve(&mut self, group_count: usize) {
        self.count = self.count.max(group_count);
    }

    fn sort(&mut self) {
        if let Stage::Arriving(batches) = &self.stage {
            let sorted = self.packing.sort(batches, self.count);
            (self.capacity, self.stage) = (sorted.size(), Stage::Read(sorted));
        }
    }

    fn separate(&mut self) {
        self.sort();
        if let Stage::Read(sorted) = std::mem::replace(&mut self.stage, Stage::Changing) {
            self.added = (0..self.count).map(|group| sorted.get(group).to_vec()).collect();
            self.capacity = self.added.iter().map(Vec::capacity).sum();
        }
        self.added.resize_with(self.count, Vec::new);
    }

    pub fn add(&mut self, groups: &[u32], rows: &RecordBatch) -> Result<()> {
        let [keys, values] = Cells::of_pairs(rows.columns())?;
        if let Stage::Arriving(batches) = &mut self.stage {
            self.capacity += size_of_val(groups) + keys.size() + values.size();
            batches.push((groups.to_vec(), [keys, values]));
            return Ok(());
        }
        self.separate();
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
        self.separate();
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
        self.sort();
        self.settle(group as usize);
        self.packing.pairs(self.packed(group as usize))
    }

    fn packed(&self, group: usize) -> &[u8] {
        match &self.stage {
            Stage::Read(sorted) => sorted.get(group),
            _ => self.added.get(group).map_or(&[], Vec::as_slice),
        }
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
        let groups = 0..self.count;
        let added = match &self.stage {
            Stage::Arriving(batches) => {
                let sorted = self.packing.sort(batches, self.count);
                LargeBinaryArray::from_iter_values(groups.clone().map(|group| sorted.get(group)))
            }
            _ => LargeBinaryArray::from_iter_values(groups.clone().map(|group| self.packed(group))),
        };
        let removed = groups.map(|group| self.removed.get(&group));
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
        self.separate();
        self.count += added.len();
        for (added, removed) in added.iter().zip(removed) {
            let (added, removed) = (added.unwrap_or_default().to_vec(), removed.map(Vec::from));
            self.capacity += added.capacity() + removed.as_ref().map_or(0, Vec::capacity);
            self.removed.extend(removed.map(|removed| (self.added.len(), removed)));
            self.added.push(added);
        }
        Ok(())
    }
}
