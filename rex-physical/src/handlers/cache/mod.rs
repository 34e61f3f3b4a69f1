//! The results of a deterministic function, kept across batches and strata while that pays.

mod table;

use std::cell::Cell;
use std::fmt;
use std::hash::{Hash, Hasher};
use std::sync::Arc;
use std::time::Instant;

use datafusion::arrow::array::{ArrayRef, RecordBatch, UInt32Array};
use datafusion::common::Result;
use parking_lot::Mutex;
use rex_core::handlers::Signature;

use self::table::Table;
use super::Call;
use crate::batches::types_of;

/// The row of the arguments that each value is for, unless each row has one, and the values.
type Results = (Option<UInt32Array>, ArrayRef);

type Function<'a> = &'a dyn Fn(&RecordBatch) -> Result<Option<Results>>;

/// Whether it pays is decided anew after this many rows.
const WINDOW: usize = 1 << 15;

/// The cache may add this share to a function's time in the hope of hits in a later stratum.
const SPECULATION: f64 = 0.05;

/// Compiled code that seems this quick for a few rows may be far quicker for a whole batch.
const QUICK_SECONDS: f64 = 2e-6;

/// No share of hits makes up for a cache that is this many times slower than its function.
const HOPELESS: f64 = 4.0;

/// A first call can be many times slower than later ones, and with only hits there are none. So
/// compiled code that seems slow is timed again on this many rows, once the cache has cost as much.
const RETIMED_ROWS: usize = 16;

/// It has no bearing on what a call gives, so all caches are equal.
#[derive(Clone, Default)]
pub struct Cache(Arc<Mutex<Sites>>);

type Sites = Vec<(Signature, Arc<Site>)>;

/// For the calls that have one set of types.
#[derive(Default)]
struct Site {
    state: Mutex<State>,
    /// Held through the first call, which the other threads would mostly repeat.
    is_warm: Mutex<bool>,
}

#[derive(Default)]
struct State {
    table: Option<Arc<Table>>,
    window: Window,
    /// The least that the function has taken for a row.
    row_seconds: Option<f64>,
    /// How many more rows go past the cache, and how often it has stepped aside.
    resting: usize,
    rests: u32,
    has_probed: bool,
    has_retimed: bool,
    /// The time and the rows of the cache itself, in all windows.
    own_seconds: f64,
    own_rows: usize,
}

#[derive(Default)]
struct Window {
    rows: usize,
    called: usize,
    function_seconds: f64,
    own_seconds: f64,
}

impl Cache {
    pub(super) fn results(
        &self,
        call: &Call,
        arguments: &RecordBatch,
        function: Function,
    ) -> Result<Option<Results>> {
        let (site, rows) = (self.site(&call.signature), arguments.num_rows());
        let table = site.state.lock().table_for(arguments);
        let (called, began) = (Cell::new((0, 0.0)), Instant::now());
        let timed = |arguments: &RecordBatch| {
            let began = Instant::now();
            let results = function(arguments);
            called.set((arguments.num_rows(), began.elapsed().as_secs_f64()));
            results
        };
        let Some(table) = table else {
            return timed(arguments).inspect(|_| site.state.lock().note_call(called.get()));
        };
        let warming = Some(site.is_warm.lock()).filter(|is_warm| !**is_warm);
        let waited = began.elapsed();
        let results = table.results(arguments, &timed)?;
        warming.into_iter().for_each(|mut is_warm| *is_warm = true);

        let (mut state, (calls, seconds)) = (site.state.lock(), called.get());
        let own_seconds = (began.elapsed() - waited).as_secs_f64() - seconds;
        state.note_call((calls, seconds));
        state.own_seconds += own_seconds;
        state.own_rows += rows;
        state.window.rows += rows;
        state.window.called += calls;
        state.window.function_seconds += seconds;
        state.window.own_seconds += own_seconds;
        if state.window.rows >= WINDOW {
            let is_interpreted = call.handler.is_interpreted();
            state.review(table.is_full(), is_interpreted);
            if !is_interpreted && state.begins_retiming() {
                drop(state);
                timed(&arguments.slice(0, rows.min(RETIMED_ROWS)))?;
                state = site.state.lock();
                state.note_call(called.get());
            }
            if !is_interpreted {
                state.probe_if_quick();
            }
        }
        Ok(results)
    }

    fn site(&self, signature: &Signature) -> Arc<Site> {
        let mut sites = self.0.lock();
        let at = sites.iter().position(|(known, _)| known == signature).unwrap_or_else(|| {
            sites.push((signature.clone(), Arc::default()));
            sites.len() - 1
        });
        Arc::clone(&sites[at].1)
    }
}

impl State {
    fn table_for(&mut self, arguments: &RecordBatch) -> Option<Arc<Table>> {
        if self.resting > 0 || arguments.num_columns() == 0 || arguments.num_rows() == 0 {
            self.resting = self.resting.saturating_sub(arguments.num_rows());
            return None;
        }
        if self.table.is_none() {
            self.table = Table::new(types_of(arguments.schema_ref())).ok().map(Arc::new);
            self.resting = if self.table.is_some() { 0 } else { usize::MAX };
        }
        self.table.clone()
    }

    fn note_call(&mut self, (rows, seconds): (usize, f64)) {
        if rows > 0 {
            self.row_seconds = Some((seconds / rows as f64).min(self.row_seconds.unwrap_or(1.0)));
        }
        let own_row_seconds = self.own_seconds / self.own_rows.max(1) as f64;
        if self.has_probed && self.row_seconds.is_some_and(|one| HOPELESS * one < own_row_seconds) {
            (self.table, self.resting) = (None, usize::MAX);
        }
    }

    fn probe_if_quick(&mut self) {
        if !self.has_probed && self.row_seconds.is_some_and(|seconds| seconds < QUICK_SECONDS) {
            (self.has_probed, self.resting) = (true, self.resting.max(WINDOW / 4));
        }
    }

    fn begins_retiming(&mut self) -> bool {
        let is_due = self.row_seconds.is_some_and(|seconds| {
            seconds >= QUICK_SECONDS && self.own_seconds >= RETIMED_ROWS as f64 * seconds
        });
        is_due && !std::mem::replace(&mut self.has_retimed, true)
    }

    fn review(&mut self, is_full: bool, is_interpreted: bool) {
        let Window { rows, called, function_seconds, own_seconds } =
            std::mem::take(&mut self.window);
        let (hits, row_seconds) = (rows - called, self.row_seconds.unwrap_or(0.0));
        let pays = hits as f64 * row_seconds + SPECULATION * function_seconds >= own_seconds
            || is_interpreted && hits >= called;
        if !pays {
            self.rests = (self.rests + 1).min(16);
            (self.table, self.resting) = (None, WINDOW << (2 * self.rests));
        } else if is_full && 4 * hits < rows {
            self.table = None;
        }
    }
}

impl PartialEq for Cache {
    fn eq(&self, _: &Self) -> bool {
        true
    }
}

impl Eq for Cache {}

impl Hash for Cache {
    fn hash<H: Hasher>(&self, _: &mut H) {}
}

impl fmt::Debug for Cache {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("Cache")
    }
}
