//! Lists of edges in a file. Only where each begins is in memory.

use std::ops::Range;

use datafusion::arrow::compute::interleave_record_batch;
use datafusion::common::Result;
use rex_core::{Delta, Sign};

use super::edges::Probe;
use super::graph::Graph;
use super::weights::{Edge, Wide};
use crate::memory::SpillFile;
use crate::state::csr::{Csr, blocks};
use crate::state::vec_size;

/// Reading this many edges in vain costs less than another call.
const GAP: usize = 512;
/// Unless one list is longer, no call reads more edges.
const MOST_READ: usize = 1 << 16;

pub struct DiskGraph {
    pub(super) offsets: Vec<usize>,
    /// For each edge, its other end and the `parts` words of its weight.
    pub(super) file: SpillFile,
    pub(super) parts: usize,
}

impl DiskGraph {
    fn range(&self, id: u32) -> Range<usize> {
        match self.offsets.get(id as usize..id as usize + 2) {
            Some(&[start, end]) => start..end,
            _ => self.edges()..self.edges(),
        }
    }

    pub fn degree(&self, id: u32) -> usize {
        self.range(id).len()
    }

    pub fn edges(&self) -> usize {
        self.offsets[self.offsets.len() - 1]
    }

    pub fn size(&self) -> usize {
        vec_size(&self.offsets)
    }

    /// Ranges of ids that cover them all, each with about `edges` edges.
    pub fn blocks(&self, edges: usize) -> Vec<Range<u32>> {
        blocks(&self.offsets, edges)
    }

    /// The rows of `deltas` that have edges, by ascending id, in deltas of about `edges` edges.
    pub fn in_order(&self, deltas: &[Delta], probe: &Probe, edges: usize) -> Result<Vec<Delta>> {
        let mut rows = Vec::new();
        for (at, delta) in deltas.iter().enumerate() {
            let ids = probe.ids(delta)?;
            let joining = (0u32..).zip(&ids).filter(|(_, id)| self.degree(**id) > 0);
            rows.extend(joining.map(|(row, &id)| (id, at as u32, row)));
        }
        rows.sort_unstable_by_key(|(id, ..)| *id);
        let (batches, mut ordered) = (Vec::from_iter(deltas.iter().map(|d| &d.batch)), Vec::new());
        let mut rest = &rows[..];
        while !rest.is_empty() {
            let mut room = edges;
            let fits = |(id, ..): &&(u32, u32, u32)| {
                let left = room.saturating_sub(self.degree(*id));
                std::mem::replace(&mut room, left) > 0
            };
            let share;
            (share, rest) = rest.split_at(rest.iter().take_while(fits).count());
            let places =
                Vec::from_iter(share.iter().map(|&(_, at, row)| (at as usize, row as usize)));
            let (batch, ids) =
                (interleave_record_batch(&batches, &places)?, share.iter().map(|row| row.0));
            ordered.push(Delta { sign: Sign::Added, batch, ids: Some(ids.collect()) });
        }
        Ok(ordered)
    }

    /// The lists of `ids`, at the places 0, 1 and so on. Ascending ids take the fewest calls.
    pub fn read(&self, ids: Vec<u32>) -> Result<Graph> {
        match self.parts {
            0 => {
                self.lists(ids, |[other_end]| Edge { other_end, weight: () }).map(Graph::Unweighted)
            }
            1 => {
                let edge = |[other_end, bits]: [u32; 2]| Edge { other_end, weight: bits as i32 };
                self.lists(ids, edge).map(Graph::Narrow)
            }
            _ => {
                let edge = |[other_end, low, high]: [u32; 3]| Edge {
                    other_end,
                    weight: Wide([low, high]),
                };
                self.lists(ids, edge).map(Graph::Wide)
            }
        }
    }

    fn lists<T, const N: usize>(
        &self,
        ids: Vec<u32>,
        edge: impl Fn([u32; N]) -> T,
    ) -> Result<Csr<T>> {
        let ranges: Vec<_> = ids.iter().map(|&id| self.range(id)).collect();
        let mut items = Vec::with_capacity(ranges.iter().map(Range::len).sum());
        let (mut offsets, mut rest) = (vec![0], &ranges[..]);
        while let [Range { start, .. }, ..] = *rest {
            let is_near = |pair: &&[Range<usize>]| {
                (pair[0].end..=pair[0].end + GAP).contains(&pair[1].start)
                    && pair[1].end <= start + MOST_READ
            };
            let together;
            (together, rest) = rest.split_at(1 + rest.windows(2).take_while(is_near).count());
            let words = self.file.read::<u32>(start * N..together[together.len() - 1].end * N)?;
            let edges = words.as_chunks::<N>().0;
            for range in together {
                items.extend(
                    edges[range.start - start..range.end - start].iter().map(|&words| edge(words)),
                );
                offsets.push(items.len());
            }
        }
        Ok(Csr::excerpt(ids, offsets, items))
    }
}
