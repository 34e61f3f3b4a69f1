//! One partition of a relation, as arrays by slot.

use datafusion::common::Result;
use rex_core::{Merge, Tolerance};

use super::merge::{COMMITTED, Candidate, Cells, Conflict, DELETED, Merger, Words};
use super::tolerance::mark_moved;
use crate::state::codec::{Codec, Encoded};
use crate::state::column::Column;
use crate::state::marks::retain_marked;
use crate::state::vec_size;

/// The slots that a stratum passes on.
#[derive(Default)]
pub struct Moved {
    pub inserted: Vec<u32>,
    pub replaced: Vec<u32>,
    pub deleted: Vec<u32>,
    /// Those that were written, but moved too little.
    pub held: Vec<u32>,
}

/// What a row of the journal is.
#[derive(Clone, Copy, PartialEq)]
pub enum Restored {
    Passed,
    Held,
    Deleted,
}

impl Restored {
    /// In the order of their numbers, and of a journal entry's streams.
    pub const ALL: [Self; 3] = [Self::Passed, Self::Held, Self::Deleted];
}

pub struct Partition {
    pub newest: Vec<Column>,
    pub passed: Vec<Column>,
    flags: Vec<u8>,
    /// The slots that are written or deleted in this stratum.
    touched: Vec<u32>,
}

impl Partition {
    pub fn new(codecs: &[Codec]) -> Self {
        let columns = || codecs.iter().map(Column::new).collect();
        Self { newest: columns(), passed: columns(), flags: Vec::new(), touched: Vec::new() }
    }

    pub fn merge(
        &mut self,
        rule: Merge,
        candidates: &[Candidate],
        values: &[Encoded],
        deletions: Option<&[bool]>,
    ) -> Result<(), Conflict> {
        self.make_room(candidates.iter().map(|candidate| candidate.slot));
        let (flags, touched) = (&mut self.flags[..], &mut self.touched);
        let mut merger = Merger { rule, candidates, deletions, flags, touched };
        let mut words = (self.newest.iter_mut().zip(values))
            .map(|(column, values)| column.plain_words_mut().zip(values.plain_words()));
        match (words.next(), words.next(), values.len()) {
            (None, ..) => merger.run(Words([])),
            (Some(Some(only)), None, _) => merger.run(Words([only])),
            (Some(Some(first)), Some(Some(second)), 2) => merger.run(Words([first, second])),
            _ => merger.run(Cells(&mut self.newest, values)),
        }
    }

    fn make_room(&mut self, slots: impl Iterator<Item = u32>) {
        let slots = slots.map(|slot| slot as usize + 1).max();
        if let Some(slots) = slots.filter(|&slots| slots > self.flags.len()) {
            self.flags.resize(slots, 0);
            self.newest.iter_mut().chain(&mut self.passed).for_each(|column| column.resize(slots));
        }
    }

    /// Puts each (row, slot) back, outside any stratum.
    pub fn restore(&mut self, kind: Restored, rows: &[(usize, u32)], values: &[Encoded]) {
        self.make_room(rows.iter().map(|(_, slot)| *slot));
        for &(row, slot) in rows {
            self.flags[slot as usize] = if kind == Restored::Deleted { 0 } else { COMMITTED };
            let passed = self.passed.iter_mut().zip(values).filter(|_| kind == Restored::Passed);
            for (stored, new) in self.newest.iter_mut().zip(values).chain(passed) {
                stored.set(slot as usize, new.cell(row));
            }
        }
    }

    pub fn is_held(&self, slot: u32) -> bool {
        let mut columns = self.newest.iter().zip(&self.passed);
        columns.any(|(newest, passed)| newest.cell(slot as usize) != passed.cell(slot as usize))
    }

    /// Ends the stratum. Unless `tell_replaced`, replaced rows are listed with the inserted.
    pub fn settle(
        &mut self,
        codecs: &[Codec],
        tolerance: Tolerance,
        tell_replaced: bool,
        tell_held: bool,
    ) -> Result<Moved> {
        let mut moved = Moved::default();
        let mut kept = 0;
        for index in 0..self.touched.len() {
            let slot = self.touched[index];
            let flags = &mut self.flags[slot as usize];
            let (existed, deleted) = (*flags & COMMITTED != 0, *flags & DELETED != 0);
            *flags = if deleted { 0 } else { COMMITTED };
            match (existed, deleted) {
                (true, false) => (self.touched[kept], kept) = (slot, kept + 1),
                (false, false) => moved.inserted.push(slot),
                (true, true) => moved.deleted.push(slot),
                (false, true) => {}
            }
        }
        self.touched.truncate(kept);
        let mut differs = vec![false; self.touched.len()];
        for ((codec, passed), newest) in codecs.iter().zip(&self.passed).zip(&self.newest) {
            mark_moved(codec, tolerance, passed, newest, &self.touched, &mut differs)?;
        }
        if tell_held {
            moved.held.clone_from(&self.touched);
            retain_marked(&mut moved.held, &Vec::from_iter(differs.iter().map(|differs| !differs)));
        }
        retain_marked(&mut self.touched, &differs);
        let list = if tell_replaced { &mut moved.replaced } else { &mut moved.inserted };
        list.extend(&self.touched);
        self.touched.clear();
        Ok(moved)
    }

    pub fn pass_on(&mut self, slots: &[u32]) {
        for (passed, newest) in self.passed.iter_mut().zip(&self.newest) {
            passed.copy_from(newest, slots);
        }
    }

    pub fn is_committed(&self, slot: u32) -> bool {
        self.flags.get(slot as usize).is_some_and(|flags| flags & COMMITTED != 0)
    }

    pub fn committed(&self) -> impl Iterator<Item = u32> {
        (0..).zip(&self.flags).filter(|(_, flags)| *flags & COMMITTED != 0).map(|(slot, _)| slot)
    }

    /// It counts the text that the next commit will copy.
    pub fn size(&self) -> usize {
        let both = |(new, old): (&Column, &Column)| new.size() + old.size().max(new.size());
        let columns: usize = self.newest.iter().zip(&self.passed).map(both).sum();
        columns + vec_size(&self.flags) + vec_size(&self.touched)
    }
}
