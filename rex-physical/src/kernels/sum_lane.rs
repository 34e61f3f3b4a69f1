//! One sparse matrix-vector product, kept up to date as the vector changes.
//!
//! Over a dense frontier every target *pulls* its sum afresh, which reads memory in order and
//! needs no synchronisation. From a thin one, each changed source *pushes* its difference.

use std::ops::Range;
use std::sync::atomic::{AtomicU64, AtomicUsize, Ordering::Relaxed};

use parking_lot::Mutex;

use super::weights::{Edge, Weight};
use crate::state::csr::Csr;
use crate::state::{LOOKAHEAD, prefetch, vec_size};

/// A pushed sum is recomputed once the terms taken out of it outweigh it by this much. Their
/// rounding errors stay behind, and this keeps those near the error of a fresh sum.
const CHURN_LIMIT: f64 = 32.0;

/// A float that threads can share, as long as no two write the same one.
#[derive(Default)]
pub struct Float(AtomicU64);

impl Float {
    #[inline]
    pub fn get(&self) -> f64 {
        f64::from_bits(self.0.load(Relaxed))
    }

    #[inline]
    pub fn set(&self, value: f64) {
        self.0.store(value.to_bits(), Relaxed);
    }
}

pub struct Lane {
    weighted: bool,
    /// By source; zero for a source without a row.
    terms: Vec<Float>,
    /// By target.
    pub sums: Vec<Float>,
    /// The sums as the output last showed them.
    pub emitted: Vec<Float>,
    /// The magnitude of what was taken out of each sum since it was last computed afresh.
    /// It is empty until the first push.
    churn: Vec<Float>,
    has_churn: bool,
    /// The sources that changed in this stratum, with their terms before.
    changes: Mutex<Vec<Vec<(u32, f64)>>>,
    changed_edges: AtomicUsize,
}

/// From zeroed memory, so that a lane that is never written need not be resident.
fn zeros(len: usize) -> Vec<Float> {
    vec![0; len].into_iter().map(|zero| Float(AtomicU64::new(zero))).collect()
}

impl Lane {
    pub fn new(sources: usize, targets: usize, weighted: bool) -> Self {
        Self {
            weighted,
            terms: zeros(sources),
            sums: zeros(targets),
            emitted: zeros(targets),
            churn: Vec::new(),
            has_churn: false,
            changes: Mutex::default(),
            changed_edges: AtomicUsize::new(0),
        }
    }

    /// Sets the terms of `sources`, each of which has edges.
    pub fn assign(&self, sources: impl ExactSizeIterator<Item = (u32, f64)>, degrees: &[u32]) {
        let (mut changes, mut edges) = (Vec::with_capacity(sources.len()), 0);
        let terms = &self.terms[..];
        for (source, term) in sources {
            let old = terms[source as usize].get();
            if old.to_bits() != term.to_bits() {
                terms[source as usize].set(term);
                changes.push((source, old));
                edges += degrees[source as usize] as usize;
            }
        }
        if edges > 0 {
            self.changed_edges.fetch_add(edges, Relaxed);
            self.changes.lock().push(changes);
        }
    }

    /// The edges of the sources that changed in this stratum.
    pub fn changed_edges(&self) -> usize {
        self.changed_edges.load(Relaxed)
    }

    /// Computes the sums of the targets whose lists are at `places`.
    pub fn pull<W: Weight>(&self, incoming: &Csr<Edge<W>>, places: Range<u32>) {
        if self.has_churn {
            places.clone().for_each(|place| self.churn[incoming.id_at(place) as usize].set(0.0));
        }
        match self.weighted {
            true => places.for_each(|at| self.pull_one(incoming, at, |edge| edge.weight.float())),
            false => places.for_each(|at| self.pull_one(incoming, at, |_| 1.0)),
        }
    }

    #[inline]
    fn pull_one<W: Weight>(
        &self,
        incoming: &Csr<Edge<W>>,
        place: u32,
        weight: impl Fn(&Edge<W>) -> f64,
    ) {
        let terms = &self.terms[..];
        let (all, range) = (incoming.items(), incoming.range(place));
        let edges = &all[range.clone()];
        let ahead =
            all.get(range.start + 3 * LOOKAHEAD..range.end + 3 * LOOKAHEAD).unwrap_or(edges);
        let term = |(edge, ahead): (&Edge<W>, &Edge<W>)| {
            prefetch(terms, ahead.other_end as usize);
            terms[edge.other_end as usize].get() * weight(edge)
        };
        // Four running sums, so that each addition need not wait for the one before.
        let ((quads, rest), (quads_ahead, rest_ahead)) =
            (edges.as_chunks::<4>(), ahead.as_chunks::<4>());
        let mut sums = [0.0; 4];
        for (quad, ahead) in quads.iter().zip(quads_ahead) {
            sums.iter_mut().zip(quad.iter().zip(ahead)).for_each(|(sum, edge)| *sum += term(edge));
        }
        let sum = (sums[0] + sums[1]) + (sums[2] + sums[3]);
        let sum = rest.iter().zip(rest_ahead).fold(sum, |sum, edge| sum + term(edge));
        self.sums[incoming.id_at(place) as usize].set(sum);
    }

    /// Adds each changed source's difference to its targets, and tells `touch` of each.
    pub fn push<W: Weight>(&mut self, outgoing: &Csr<Edge<W>>, mut touch: impl FnMut(u32)) {
        self.churn.resize_with(self.sums.len(), Float::default);
        for &(source, old) in self.changes.lock().iter().flatten() {
            let difference = self.terms[source as usize].get() - old;
            for edge in outgoing.get(source) {
                let weight = if self.weighted { edge.weight.float() } else { 1.0 };
                let (sum, churn) =
                    (&self.sums[edge.other_end as usize], &self.churn[edge.other_end as usize]);
                sum.set(sum.get() + difference * weight);
                churn.set(churn.get() + (old * weight).abs());
                touch(edge.other_end);
            }
        }
    }

    /// Recomputes the pushed sums that can no longer be trusted, and counts the edges it reads.
    pub fn repair<W: Weight>(&self, incoming: &Csr<Edge<W>>, targets: &[u32]) -> usize {
        let mut edges = 0;
        for &target in targets {
            let (sum, churn) = (self.sums[target as usize].get(), &self.churn[target as usize]);
            // Every push rounds the sum itself too, however small the term.
            churn.set(churn.get() + sum.abs() / CHURN_LIMIT);
            if !(sum.is_finite() && churn.get() <= CHURN_LIMIT * sum.abs()) {
                let place = incoming.place_of(target);
                self.pull(incoming, place..place + 1);
                churn.set(0.0);
                edges += incoming.get(place).len();
            }
        }
        edges
    }

    pub fn end_stratum(&mut self, pulled: bool) {
        let changed = std::mem::take(self.changed_edges.get_mut()) > 0;
        self.has_churn = !pulled && (self.has_churn || changed);
        self.changes.get_mut().clear();
    }

    pub fn clear(&mut self) {
        *self = Self::new(self.terms.len(), self.sums.len(), self.weighted);
    }

    pub fn size(&self) -> usize {
        vec_size(&self.terms) + 2 * vec_size(&self.sums) + vec_size(&self.churn)
    }
}
