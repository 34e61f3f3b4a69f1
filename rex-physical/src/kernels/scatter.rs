//! The inner loop of a `KEEP` join: each changed source offers its value along its edges.

use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use std::sync::atomic::{AtomicBool, AtomicU64};

use datafusion::arrow::error::ArrowError;
use datafusion::common::Result;
use rex_core::Extreme;

use super::edges::Span;
use super::weights::{Edge, Weight};
use crate::plan::Combine;
use crate::state::codec::{Encoded, float_word, int_word, word_float, word_int};
use crate::state::csr::Csr;
use crate::state::marks::{for_each_passing, retain_passing};
use crate::state::{LOOKAHEAD, prefetch, vec_size};

/// Values are compared as *ranks*: words, inverted under `KEEP MAX`, so that less is better.
/// This rank also stands for "no offer yet", so an offer that has it is never dropped.
const WORST: u64 = u64::MAX;

const BLOCK: usize = 64;

#[derive(Clone, Copy, Default)]
pub struct Offer {
    pub row: u32,
    pub target: u32,
    rank: u64,
}

/// For each target, the rank of an offer that reaches the merge.
///
/// Threads write these without compare-and-swap, so one may overwrite a better rank with its own.
/// That only lets an extra offer through, and the merge rejects it.
pub struct Bounds {
    flip: u64,
    best: Vec<AtomicU64>,
    /// Whether `best` is from this stratum. Kept only where other columns break ties, so that every
    /// offer which equals this stratum's best must reach the merge.
    is_fresh: Vec<AtomicBool>,
}

/// A first test of offers. Only the few that pass it write to the bounds, which other threads have
/// in their caches too.
#[derive(Clone, Copy)]
pub struct Screen<'a> {
    best: &'a [AtomicU64],
    flip: u64,
    /// 1 where a tie loses. [`WORST`] wraps around, and so always passes.
    margin: u64,
}

impl Screen<'_> {
    #[inline]
    pub fn prefetch(self, target: u32) {
        prefetch(self.best, target as usize);
    }

    #[inline]
    pub fn passes(self, target: u32, word: u64) -> bool {
        (word ^ self.flip).wrapping_add(self.margin) <= self.best[target as usize].load(Relaxed)
    }
}

impl Bounds {
    pub fn new(targets: usize, extreme: Extreme, breaks_ties: bool) -> Self {
        let tied_targets = if breaks_ties { targets } else { 0 };
        Self {
            flip: if extreme == Extreme::Max { u64::MAX } else { 0 },
            best: (0..targets).map(|_| AtomicU64::new(WORST)).collect(),
            is_fresh: (0..tied_targets).map(|_| AtomicBool::new(false)).collect(),
        }
    }

    #[inline]
    pub fn word(&self, offer: &Offer) -> u64 {
        offer.rank ^ self.flip
    }

    #[inline]
    pub fn offer(&self, row: u32, target: u32, word: u64) -> Offer {
        Offer { row, target, rank: word ^ self.flip }
    }

    #[inline]
    pub fn screen(&self) -> Screen<'_> {
        Screen { best: &self.best, flip: self.flip, margin: self.is_fresh.is_empty().into() }
    }

    /// Whether the offer must reach the merge, unless a better one follows.
    #[inline]
    pub fn admit(&self, offer: &Offer) -> bool {
        let (best, is_fresh) =
            (&self.best[offer.target as usize], self.is_fresh.get(offer.target as usize));
        let held = best.load(Acquire);
        if offer.rank < held {
            // In this order, so that a thread which ties with the rank also sees that it is fresh.
            is_fresh.inspect(|is_fresh| is_fresh.store(true, Relaxed));
            best.store(offer.rank, Release);
            return true;
        }
        offer.rank == held && (held == WORST || is_fresh.is_some_and(|fresh| fresh.load(Relaxed)))
    }

    /// The offers that no later one in their stratum has beaten.
    pub fn best_of<'a>(&self, offers: &'a mut [Offer]) -> &'a [Offer] {
        let kept = retain_passing(offers, |offers, at| {
            if let Some(ahead) = offers.get(at + LOOKAHEAD) {
                prefetch(&self.best, ahead.target as usize);
            }
            offers[at].rank <= self.best[offers[at].target as usize].load(Relaxed)
        });
        let best = &offers[..kept];
        if !self.is_fresh.is_empty() {
            best.iter()
                .for_each(|offer| self.is_fresh[offer.target as usize].store(false, Relaxed));
        }
        best
    }

    pub fn forget(&self, offers: &[Offer]) {
        offers.iter().for_each(|offer| self.best[offer.target as usize].store(WORST, Relaxed));
    }

    pub fn clear(&mut self) {
        self.best.iter_mut().for_each(|best| *best.get_mut() = WORST);
        self.is_fresh.iter_mut().for_each(|is_fresh| *is_fresh.get_mut() = false);
    }

    pub fn size(&self) -> usize {
        vec_size(&self.best) + vec_size(&self.is_fresh)
    }
}

/// One span of the edges of some sources.
pub struct Scatter<'a, W> {
    pub bounds: &'a Bounds,
    pub lists: &'a Csr<Edge<W>>,
    pub ids: &'a [u32],
    pub values: &'a Encoded,
    pub span: &'a Span,
}

#[derive(Default)]
pub struct Offers {
    /// Those that were the best when they were made.
    pub made: Vec<Offer>,
    pub nulls: Vec<Offer>,
    /// How many edges were followed.
    pub visited: usize,
}

/// The operands of an overflow.
pub type Overflow = (i64, i64);

/// A way to follow the changed sources' edges.
pub trait Relaxation<W: Weight> {
    /// `null` is the word that stands for a NULL source value, if one does.
    fn with(
        &self,
        null: Option<u64>,
        combine: impl Fn(u64, W) -> Option<u64>,
    ) -> Result<Offers, Overflow>;

    fn run(&self, combine: Option<Combine>, floats: bool) -> Result<Offers> {
        let word = |w: W| if floats { float_word(w.float()) } else { int_word(w.int()) };
        let offers = match (combine, floats) {
            (None, _) => self.with(None, |value, _| Some(value)),
            (Some(Combine::Add), true) => {
                self.with(None, |value, w| Some(float_word(word_float(value) + w.float())))
            }
            (Some(Combine::Multiply), true) => {
                self.with(None, |value, w| Some(float_word(word_float(value) * w.float())))
            }
            (Some(Combine::Add), false) => {
                self.with(None, |value, w| word_int(value).checked_add(w.int()).map(int_word))
            }
            (Some(Combine::Multiply), false) => {
                self.with(None, |value, w| word_int(value).checked_mul(w.int()).map(int_word))
            }
            // These two ignore a NULL argument.
            (Some(Combine::Least), _) => {
                self.with(Some(u64::MAX), |value, w| Some(value.min(word(w))))
            }
            (Some(Combine::Greatest), _) => self.with(Some(0), |value, w| Some(value.max(word(w)))),
        };
        offers.map_err(|(value, weight)| {
            let sign = if combine == Some(Combine::Add) { '+' } else { '*' };
            ArrowError::ArithmeticOverflow(format!("Overflow happened on: {value} {sign} {weight}"))
                .into()
        })
    }
}

impl<W: Weight> Relaxation<W> for Scatter<'_, W> {
    #[inline(never)]
    fn with(
        &self,
        null: Option<u64>,
        combine: impl Fn(u64, W) -> Option<u64>,
    ) -> Result<Offers, Overflow> {
        let (bounds, screen, flip) = (self.bounds, self.bounds.screen(), self.bounds.flip);
        let (mut offers, mut nulls, mut overflow) = (Vec::new(), Vec::new(), None);
        // Offers are made a block at a time, and judged once their bounds have been fetched.
        let (mut block, mut count) = (vec![Offer::default(); self.span.len.min(2 * BLOCK)], 0);
        let mut judge = |block: &[Offer]| {
            let is_hopeful = |offer: &Offer| screen.passes(offer.target, offer.rank ^ flip);
            for_each_passing(block, is_hopeful, |at| {
                if bounds.admit(&block[at]) {
                    offers.push(block[at]);
                }
            });
        };
        let words = self.values.plain_words();
        self.span.visit(
            |row| self.lists.get(self.ids[row]),
            |row, edges| {
                if let Some(&ahead) = self.ids.get(row + LOOKAHEAD / 2) {
                    prefetch(self.lists.get(ahead), 0);
                }
                let offer =
                    |edge: &Edge<W>, rank| Offer { row: row as u32, target: edge.other_end, rank };
                let value = words.map_or_else(
                    || self.values.cell(row).word().or(null),
                    |words| Some(words[row]),
                );
                let Some(value) = value else {
                    return nulls.extend(edges.iter().map(|edge| offer(edge, WORST)));
                };
                for edges in edges.chunks(BLOCK) {
                    for (slot, edge) in block[count..].iter_mut().zip(edges) {
                        screen.prefetch(edge.other_end);
                        match combine(value, edge.weight) {
                            Some(word) => *slot = offer(edge, word ^ flip),
                            None => return overflow = Some((word_int(value), edge.weight.int())),
                        }
                    }
                    count += edges.len();
                    if count >= BLOCK {
                        judge(&block[..std::mem::take(&mut count)]);
                    }
                }
            },
        );
        judge(&block[..count]);
        overflow.map_or(Ok(Offers { made: offers, nulls, visited: self.span.len }), Err)
    }
}
