//! Reading the unchanging side of a join, and finding the changing side's rows in it.

use std::sync::Arc;

use datafusion::arrow::array::{ArrayRef, BooleanArray, RecordBatch};
use datafusion::arrow::buffer::ScalarBuffer;
use datafusion::arrow::compute::filter_record_batch;
use datafusion::common::Result;
use datafusion::execution::memory_pool::MemoryReservation;
use rex_core::Delta;

use crate::exprs::{Expr, any_null, as_columns, evaluate_all, expr_types};
use crate::memory::{Stashed, stashed_rows};
use crate::operators::IdRequest;
use crate::plan::{DeltaExec, JoinSpec, Plan};
use crate::run::Run;
use crate::state::keys::KeySpace;
use crate::state::staging::{self, StagedKeys};

/// Finds the source id of the changing side's rows.
pub struct Probe {
    pub space: Arc<KeySpace>,
    pub keys: Vec<Expr>,
}

impl Probe {
    pub fn request(&self) -> Option<IdRequest> {
        Some(IdRequest { space: Arc::clone(&self.space), columns: as_columns(&self.keys)? })
    }

    pub fn ids(&self, delta: &Delta) -> Result<ScalarBuffer<u32>> {
        if let Some(ids) = &delta.ids {
            return Ok(ids.clone());
        }
        let keys = evaluate_all(&self.keys, &delta.batch)?;
        Ok(self.space.lookup(&keys, delta.batch.num_rows())?.into())
    }
}

pub struct EdgeBatch<P> {
    pub sources: StagedKeys,
    pub targets: Option<StagedKeys>,
    pub payload: P,
}

impl<P> EdgeBatch<P> {
    pub fn targets(&self) -> &[u32] {
        self.targets.as_ref().map_or(&[], |targets| &targets.ids)
    }

    /// The source ids, the target ids and the payload.
    pub fn into_parts(self) -> (Vec<u32>, Vec<u32>, P) {
        (
            self.sources.ids,
            self.targets.map(|targets| targets.ids).unwrap_or_default(),
            self.payload,
        )
    }
}

pub struct Edges<P> {
    pub batches: Vec<EdgeBatch<P>>,
    pub total: usize,
    /// Covers the batches until they are indexed.
    pub _reservation: Arc<MemoryReservation>,
}

#[derive(Clone)]
pub struct EdgeReader {
    input: Plan,
    /// Its rows, or a partition of them, if they have been read already.
    stashed: Option<Arc<[Stashed]>>,
    join: JoinSpec,
    sources: Arc<KeySpace>,
    target: Option<(Vec<Expr>, Arc<KeySpace>)>,
}

impl EdgeReader {
    /// Sources are interned in `preferred` if it has their types.
    pub fn new(
        run: &Run,
        exec: &DeltaExec,
        join: &JoinSpec,
        preferred: Option<&Arc<KeySpace>>,
    ) -> Result<Self> {
        let types = expr_types(&join.left_keys, &exec.inputs[0].schema())?;
        let sources = match preferred.filter(|space| space.has_types(&types)) {
            Some(space) => Arc::clone(space),
            None => Arc::new(KeySpace::new(run, &types)?),
        };
        let input = Arc::clone(&exec.inputs[1]);
        Ok(Self { input, stashed: None, join: join.clone(), sources, target: None })
    }

    pub fn set_rows(&mut self, rows: &[Stashed]) {
        self.stashed = Some(rows.into());
    }

    pub fn set_target(&mut self, exprs: Vec<Expr>, space: &Arc<KeySpace>) {
        self.target = Some((exprs, Arc::clone(space)));
    }

    /// Those of the sources, and of the targets.
    pub fn spaces(&self) -> [&Arc<KeySpace>; 2] {
        [&self.sources, self.target.as_ref().map_or(&self.sources, |(_, space)| space)]
    }

    pub fn probe(&self) -> Probe {
        Probe { space: Arc::clone(&self.sources), keys: self.join.left_keys.clone() }
    }

    /// Reads the edges and interns their keys. `payload` gives what else to keep, and its size.
    ///
    /// The inner error is from a target or payload. It may be for an edge that never joins, so it
    /// is no reason to fail the query.
    pub fn read<P: Send + 'static>(
        &self,
        run: &Run,
        payload: impl Fn(&RecordBatch) -> Result<(P, usize)> + Send + Sync + 'static,
    ) -> Result<Result<Edges<P>>> {
        let reservation = Arc::new(run.reservation("join input"));
        let charged = Arc::clone(&reservation);
        match self.stage(run, payload, move |batch, size| charged.try_grow(size).map(|()| batch))? {
            Ok(batches) => self.finish(run, batches, reservation).map(Ok),
            Err(error) => Ok(Err(error)),
        }
    }

    /// The first half of [`Self::read`]. `keep` gets each batch, and its size.
    pub fn stage<P, R: Send + 'static>(
        &self,
        run: &Run,
        payload: impl Fn(&RecordBatch) -> Result<(P, usize)> + Send + Sync + 'static,
        keep: impl Fn(EdgeBatch<P>, usize) -> Result<R> + Send + Sync + 'static,
    ) -> Result<Result<Vec<R>>> {
        let reader = self.clone();
        let stage = move |batch| {
            let (batch, keys) = reader.joinable(batch)?;
            let rows = batch.num_rows();
            let targets = reader.target.as_ref().map(|(exprs, _)| evaluate_all(exprs, &batch));
            let (targets, (payload, size)) = match (targets.transpose(), payload(&batch)) {
                (Ok(targets), Ok(payload)) => (targets, payload),
                (Err(error), _) | (_, Err(error)) => return Ok(Err(error)),
            };
            let targets = targets.zip(reader.target.as_ref());
            let targets = targets.map(|(keys, (_, space))| StagedKeys::new(space, &keys, rows));
            let sources = StagedKeys::new(&reader.sources, &keys, rows)?;
            let batch = EdgeBatch { sources, targets: targets.transpose()?, payload };
            keep(batch, size + 2 * rows * size_of::<u32>()).map(Ok)
        };
        let kept = match &self.stashed {
            Some(rows) => run.map(rows.iter(), stashed_rows(rows), |batch| stage(batch.load()?))?,
            None => read_unchanging(run, &self.input, stage)?,
        };
        Ok(kept.into_iter().collect())
    }

    pub fn finish<P>(
        &self,
        run: &Run,
        mut batches: Vec<EdgeBatch<P>>,
        reservation: Arc<MemoryReservation>,
    ) -> Result<Edges<P>> {
        let total = batches.iter().map(|batch| batch.sources.ids.len()).sum();
        let (sources, targets): (Vec<_>, Vec<_>) =
            batches.iter_mut().map(|batch| (&mut batch.sources, &mut batch.targets)).unzip();
        let (sources, targets) = (sources.into_iter(), targets.into_iter().flatten());
        match &self.target {
            Some((_, space)) if !Arc::ptr_eq(space, &self.sources) => {
                staging::finish(run, &self.sources, sources)?;
                staging::finish(run, space, targets)?;
            }
            _ => staging::finish(run, &self.sources, sources.chain(targets))?,
        }
        Ok(Edges { batches, total, _reservation: reservation })
    }

    /// Drops the edges whose key equals nothing, and gives the keys of the rest.
    fn joinable(&self, batch: RecordBatch) -> Result<(RecordBatch, Vec<ArrayRef>)> {
        let keys = evaluate_all(&self.join.right_keys, &batch)?;
        let Some(nulls) = any_null(&keys).filter(|_| !self.join.nulls_equal) else {
            return Ok((batch, keys));
        };
        let batch = filter_record_batch(&batch, &BooleanArray::new(nulls.into_inner(), None))?;
        let keys = evaluate_all(&self.join.right_keys, &batch)?;
        Ok((batch, keys))
    }
}

/// Runs the DataFusion plan under `once`, counting its rows there.
pub fn read_unchanging<R: Send + 'static>(
    run: &Run,
    once: &Plan,
    map: impl Fn(RecordBatch) -> Result<R> + Send + Sync + 'static,
) -> Result<Vec<R>> {
    let rows =
        DeltaExec::of(once).map(|exec| exec.counters.output_rows.clone()).unwrap_or_default();
    run.read_unchanging(once.children()[0], move |batch| {
        rows.add(batch.num_rows());
        map(batch)
    })
}

/// A share of the (row, match) pairs of one batch: `len` of them, from the match `skip` of `row`.
/// A hub's matches can be split between shares.
pub struct Span {
    row: usize,
    end: usize,
    skip: usize,
    pub len: usize,
}

impl Span {
    /// All pairs of `rows` rows that have at most one match each.
    pub fn whole(rows: usize) -> Self {
        Self { row: 0, end: rows, skip: 0, len: rows }
    }

    #[inline]
    pub fn visit<'a, T: 'a>(
        &self,
        matches: impl Fn(usize) -> &'a [T],
        mut visit: impl FnMut(usize, &'a [T]),
    ) {
        let (mut skip, mut left) = (self.skip, self.len);
        for row in self.row..self.end {
            let matches = &matches(row)[std::mem::take(&mut skip)..];
            let matches = &matches[..matches.len().min(left)];
            left -= matches.len();
            visit(row, matches);
        }
    }
}

/// Cuts the pairs of `rows` rows into spans of `size`, and also gives their number.
pub fn spans(rows: usize, matches: impl Fn(usize) -> usize, size: usize) -> (Vec<Span>, usize) {
    let (mut spans, mut total) = (Vec::new(), 0);
    let mut open = Span { row: 0, end: rows, skip: 0, len: 0 };
    for row in 0..rows {
        let (count, mut used) = (matches(row), 0);
        total += count;
        while open.len + count - used > size {
            used += size - open.len;
            spans.push(Span { end: row + 1, len: size, ..open });
            open = Span { row, end: rows, skip: used, len: 0 };
        }
        open.len += count - used;
    }
    if open.len > 0 {
        spans.push(open);
    }
    (spans, total)
}
