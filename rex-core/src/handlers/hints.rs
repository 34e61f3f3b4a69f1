//! What the optimizer is told about a handler, and what it has seen of it.

use std::collections::HashMap;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, Mutex, PoisonError};
use std::time::Duration;

use super::Handler;

const MOST_CONDITIONS: usize = 256;

/// By the text of a condition that calls the function: the shape's value there, and its runs.
type Conditions = HashMap<String, (f64, Arc<Observed>)>;

#[derive(Clone, Default)]
pub struct Hints {
    pub cost: Option<Duration>,
    pub cost_shape: Option<Handler>,
    pub selectivity: Option<f64>,
    pub parts: Option<Parts>,
    pub multiply: Option<Handler>,
    seen: Arc<Mutex<Conditions>>,
}

#[derive(Clone)]
pub struct Parts {
    pub partial: Handler,
    pub merge: Handler,
}

/// The runs of one condition.
#[derive(Debug, Default)]
pub struct Observed {
    rows: AtomicU64,
    passed: AtomicU64,
    nanoseconds: AtomicU64,
}

impl Observed {
    pub fn add(&self, rows: usize, passed: usize, elapsed: Duration) {
        self.rows.fetch_add(rows as u64, Relaxed);
        self.passed.fetch_add(passed as u64, Relaxed);
        self.nanoseconds.fetch_add(elapsed.as_nanos() as u64, Relaxed);
    }

    /// The rows, those that passed, and the seconds.
    pub fn totals(&self) -> [f64; 3] {
        let [rows, passed, nanoseconds] =
            [&self.rows, &self.passed, &self.nanoseconds].map(|count| count.load(Relaxed) as f64);
        [rows, passed, nanoseconds / 1e9]
    }
}

impl Hints {
    /// Where the runs of `condition` are counted, in this statement and later ones.
    pub fn monitor(&self, condition: &str, shape: f64) -> Arc<Observed> {
        let mut seen = self.seen.lock().unwrap_or_else(PoisonError::into_inner);
        if seen.len() >= MOST_CONDITIONS && !seen.contains_key(condition) {
            seen.clear();
        }
        Arc::clone(&seen.entry(condition.to_owned()).or_insert_with(|| (shape, Arc::default())).1)
    }

    /// The seconds that a row has taken for each unit of the shape, in all conditions.
    pub fn seconds_per_unit(&self) -> Option<f64> {
        let (mut units, mut total) = (0.0, 0.0);
        for (shape, runs) in self.seen.lock().unwrap_or_else(PoisonError::into_inner).values() {
            let [rows, _, seconds] = runs.totals();
            (units, total) = (units + rows * shape, total + seconds);
        }
        (units > 0.0).then(|| total / units)
    }
}

impl Handler {
    /// Tells the optimizer what a scalar function takes for a row, or for a unit of its shape.
    pub fn with_cost(self, cost: Duration) -> Self {
        self.hinted(|hints| hints.cost = Some(cost))
    }

    /// `shape` is a scalar function of the same arguments, to whose value the cost is proportional.
    pub fn with_cost_shape(self, shape: Self) -> Self {
        let shape = self.part("cost", shape);
        self.hinted(|hints| hints.cost_shape = Some(shape))
    }

    /// Tells the optimizer the share of rows, from 0 to 1, that pass a condition which calls it.
    pub fn with_selectivity(self, share: f64) -> Self {
        self.hinted(|hints| hints.selectivity = Some(share))
    }

    /// Promises that an aggregate can be computed in parts. `partial` takes its arguments, for any
    /// share of a group's rows. `merge` takes the outputs of all those, and gives its result.
    pub fn with_parts(self, partial: Self, merge: Self) -> Self {
        let parts =
            Parts { partial: self.part("partial", partial), merge: self.part("merge", merge) };
        self.hinted(|hints| hints.parts = Some(parts))
    }

    /// `multiply` is a deterministic table function. It takes the outputs of the partial aggregate
    /// and an `Int64`, and gives one row: that for so many copies of each of its rows.
    pub fn with_multiply(self, multiply: Self) -> Self {
        let multiply = self.part("multiply", multiply);
        self.hinted(|hints| hints.multiply = Some(multiply))
    }

    #[doc(hidden)]
    pub fn hints(&self) -> &Hints {
        &self.hints
    }

    /// Itself, and the handlers that can run in its place.
    #[doc(hidden)]
    pub fn family(&self) -> impl Iterator<Item = &Self> {
        let parts = self.hints.parts.iter().flat_map(|parts| [&parts.partial, &parts.merge]);
        [self].into_iter().chain(parts).chain(&self.hints.multiply)
    }

    /// A worker finds a part by its name, which must therefore be no other handler's.
    fn part(&self, role: &str, part: Self) -> Self {
        Self { name: format!("{}#{role}", self.name).into(), hints: Arc::default(), ..part }
    }

    fn hinted(mut self, change: impl FnOnce(&mut Hints)) -> Self {
        change(Arc::make_mut(&mut self.hints));
        self
    }
}
