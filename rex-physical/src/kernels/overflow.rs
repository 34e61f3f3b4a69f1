//! Edges that did not fit in memory as they were read, and how they are indexed on disk.
//!
//! One pass gives the keys their ids and counts each list. A second deals the edges to partitions
//! of neighbouring ids, each of which fits in memory, and a third sorts each partition.

use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use datafusion::common::Result;
use parking_lot::Mutex;

use super::disk_graph::DiskGraph;
use super::edges::EdgeBatch;
use super::graph::End;
use super::weights::Weights;
use crate::memory::{LazyFile, SpillFile};
use crate::run::Run;
use crate::state::csr::blocks;
use crate::state::keys::KeySpace;
use crate::state::staging::{StagedKeys, in_classes, is_dense};
use crate::state::starts_from_counts;

/// The threads together sort this share of the limit at a time.
const SORTED_SHARE: usize = 16;

#[derive(Default)]
pub struct Overflow {
    file: LazyFile,
    batches: Mutex<Vec<Batch>>,
}

/// Its columns lie one after another: sources, targets, and the parts of the weights.
struct Batch {
    start: usize,
    rows: usize,
    parts: usize,
    /// See [`StagedKeys`].
    bounds: [Option<u32>; 2],
}

impl Batch {
    fn column(&self, at: usize) -> Range<usize> {
        self.start + at * self.rows..self.start + (at + 1) * self.rows
    }
}

impl Overflow {
    pub fn is_used(&self) -> bool {
        !self.batches.lock().is_empty()
    }

    pub fn add(&self, batch: EdgeBatch<Weights>) -> Result<()> {
        let bounds = [batch.sources.bound, batch.targets.as_ref().and_then(|keys| keys.bound)];
        let (sources, targets, weights) = batch.into_parts();
        let (rows, parts) = (sources.len(), weights.parts());
        let columns = Vec::from_iter([sources, targets].into_iter().chain(weights.into_columns()));
        let start = self.file.open()?.append(&columns.concat())?.start;
        self.batches.lock().push(Batch { start, rows, parts, bounds });
        Ok(())
    }

    /// `spaces` are those of the sources and of the targets.
    pub fn index(
        &self,
        run: &Run,
        spaces: [&Arc<KeySpace>; 2],
        end: End,
        floats: bool,
    ) -> Result<DiskGraph> {
        let file = self.file.take()?;
        let batches = std::mem::take(&mut *self.batches.lock());
        let parts = batches.iter().map(|batch| batch.parts).max().unwrap_or(0);
        let limit = run.budget().map_or(0, |budget| budget.limit);
        let room = (limit / SORTED_SHARE / run.threads / (4 * (2 + parts))).max(run.batch_size);
        let total = batches.iter().map(|batch| batch.rows).sum();
        let edges =
            Unsorted { run, file, batches, total, listed: end as usize, parts, floats, room };

        let offsets = edges.resolve(spaces, limit)?;
        let partitions = blocks(&offsets, room);
        let dealt = edges.deal(&offsets, &partitions)?;
        let graph = DiskGraph { offsets, file: SpillFile::new()?, parts };
        run.for_each(partitions, total, |ids| sort(&dealt, ids, &graph))?;
        Ok(graph)
    }
}

struct Unsorted<'a> {
    run: &'a Run,
    file: Arc<SpillFile>,
    batches: Vec<Batch>,
    total: usize,
    /// The column of the end under which edges are listed.
    listed: usize,
    parts: usize,
    floats: bool,
    /// How many edges a thread may hold.
    room: usize,
}

impl Unsorted<'_> {
    /// Gives the keys of `columns` their ids in `space` if they are dense, and tells whether they are.
    fn prime(&self, space: &KeySpace, columns: &[usize], limit: usize) -> Result<bool> {
        let all = self.batches.iter().flat_map(|batch| columns.iter().map(move |&at| (batch, at)));
        let held = all.filter(|(batch, at)| batch.bounds[*at].is_some());
        let range = held.clone().filter_map(|(batch, at)| batch.bounds[at]).max();
        let range = range.map_or(0, |most| most as usize + 1);
        let rows = held.clone().map(|(batch, _)| batch.rows).sum();
        if !is_dense(space, rows, range) || 4 * range > (limit / 4).max(1 << 12) {
            return Ok(false);
        }
        let mut counts = vec![0u16; range];
        for (batch, at) in held {
            self.run.check_cancelled()?;
            for &key in &self.file.read::<u32>(batch.column(at))? {
                counts[key as usize] = counts[key as usize].saturating_add(1);
            }
        }
        space.prime(&in_classes(&counts)).map(|()| true)
    }

    /// Replaces the keys in the file by ids, and gives where each list will begin.
    fn resolve(&self, spaces: [&Arc<KeySpace>; 2], limit: usize) -> Result<Vec<usize>> {
        let are_primed = match Arc::ptr_eq(spaces[0], spaces[1]) {
            true => [self.prime(spaces[0], &[0, 1], limit)?; 2],
            false => [self.prime(spaces[0], &[0], limit)?, self.prime(spaces[1], &[1], limit)?],
        };
        let counts = Mutex::new(Vec::<usize>::new());
        self.run.for_each(&self.batches, self.total, |batch| {
            for at in [0, 1] {
                let ids = self.file.read::<u32>(batch.column(at))?.to_vec();
                let mut keys = StagedKeys { ids, bound: batch.bounds[at] };
                keys.resolve(spaces[at], are_primed[at])?;
                self.file.write(batch.column(at).start, &keys.ids)?;
                if at == self.listed {
                    let (ids, counts) = (spaces[at].len(), &mut *counts.lock());
                    counts.resize(counts.len().max(ids), 0);
                    keys.ids.iter().for_each(|&id| counts[id as usize] += 1);
                }
            }
            Ok(())
        })?;
        spaces.iter().try_for_each(|space| space.cache_decoded())?;
        let mut offsets = counts.into_inner();
        offsets.resize(spaces[self.listed].len() + 1, 0);
        offsets.shrink_to_fit();
        starts_from_counts(&mut offsets);
        Ok(offsets)
    }

    /// The listed ends, the other ends, and the parts of the weights.
    fn columns(&self, batch: &Batch) -> Result<Vec<Vec<u32>>> {
        let column = |at| Ok(self.file.read::<u32>(batch.column(at))?.to_vec());
        let parts = (2..2 + batch.parts).map(column).collect::<Result<Vec<_>>>()?;
        let weights =
            Weights::from_columns(parts.into_iter()).widened(self.parts, batch.rows, self.floats);
        let ends = [column(self.listed)?, column(1 - self.listed)?];
        Ok(ends.into_iter().chain(weights.into_columns()).collect())
    }

    /// Gives a file of rows, in which each partition's stand where its lists will.
    fn deal(self, offsets: &[usize], partitions: &[Range<u32>]) -> Result<SpillFile> {
        let (dealt, width) = (SpillFile::new()?, 2 + self.parts);
        let numbered = (0u32..).zip(partitions);
        let partition_of: Vec<_> =
            numbered.flat_map(|(at, ids)| ids.clone().map(move |_| at)).collect();
        let filled = Vec::from_iter(
            partitions.iter().map(|ids| AtomicUsize::new(offsets[ids.start as usize])),
        );
        let together = (self.room / self.run.batch_size).max(1);
        self.run.for_each(self.batches.chunks(together), self.total, |batches| {
            let mut shares = vec![Vec::new(); partitions.len()];
            for batch in batches {
                let columns = self.columns(batch)?;
                for (row, &id) in columns[0].iter().enumerate() {
                    let share = &mut shares[partition_of[id as usize] as usize];
                    share.extend(columns.iter().map(|column| column[row]));
                }
            }
            shares.iter().zip(&filled).try_for_each(|(share, filled)| {
                dealt.write(filled.fetch_add(share.len() / width, Relaxed) * width, share)
            })
        })?;
        Ok(dealt)
    }
}

fn sort(dealt: &SpillFile, ids: Range<u32>, graph: &DiskGraph) -> Result<()> {
    let mut cursors = graph.offsets[ids.start as usize..=ids.end as usize].to_vec();
    let (first, end, width) = (cursors[0], cursors[cursors.len() - 1], 1 + graph.parts);
    let mut sorted = vec![0; (end - first) * width];
    for row in dealt.read::<u32>(first * (width + 1)..end * (width + 1))?.chunks_exact(width + 1) {
        let cursor = &mut cursors[(row[0] - ids.start) as usize];
        let edge = &mut sorted[(*cursor - first) * width..][..width];
        edge.iter_mut().zip(&row[1..]).for_each(|(word, &own)| *word = own);
        *cursor += 1;
    }
    graph.file.write(first * width, &sorted)
}
