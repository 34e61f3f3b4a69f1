//! What a loop tells `EXPLAIN ANALYZE`.

use std::collections::VecDeque;
use std::time::Duration;

use datafusion::physical_plan::metrics::{
    Count, ExecutionPlanMetricsSet, MetricBuilder, MetricsSet, Time,
};
use parking_lot::Mutex;
use rex_core::{Iteration, WorkerShare};

/// A longer run is shown by this many of its first iterations, and as many of its last.
const SHOWN: usize = 500;

pub struct Report {
    metrics: ExecutionPlanMetricsSet,
    read_time: Time,
    index_time: Time,
    pub base_time: Time,
    pub loop_time: Time,
    changed_rows: Count,
    history: Mutex<History>,
}

#[derive(Default)]
struct History {
    first: Vec<Iteration>,
    last: VecDeque<Iteration>,
}

impl Default for Report {
    fn default() -> Self {
        let metrics = ExecutionPlanMetricsSet::new();
        let time = |name| MetricBuilder::new(&metrics).subset_time(name, 0);
        Self {
            read_time: time("read_time"),
            index_time: time("index_time"),
            base_time: time("base_time"),
            loop_time: time("loop_time"),
            changed_rows: MetricBuilder::new(&metrics).counter("changed_rows", 0),
            history: Mutex::default(),
            metrics,
        }
    }
}

impl Report {
    /// Begins a run whose operators took `elapsed` to start, of which `read` was DataFusion's.
    pub fn start(&self, elapsed: Duration, read: &Time) {
        let read = Duration::from_nanos(read.value() as u64);
        self.read_time.add_duration(read);
        self.index_time.add_duration(elapsed.saturating_sub(read));
        *self.history.lock() = History::default();
    }

    pub fn record(&self, iteration: &Iteration) {
        self.changed_rows.add(iteration.changed);
        let mut history = self.history.lock();
        if history.first.len() < SHOWN {
            return history.first.push(iteration.clone());
        }
        if history.last.len() == SHOWN {
            history.last.pop_front();
        }
        history.last.push_back(iteration.clone());
    }

    pub fn metrics(&self) -> MetricsSet {
        self.metrics.clone_inner()
    }

    pub fn describe(&self) -> String {
        let history = self.history.lock();
        let (mut lines, mut shown) = (Vec::new(), 0);
        for entry in history.first.iter().chain(&history.last) {
            let Iteration { fixpoint, iteration, changed, work, elapsed, workers, .. } = entry;
            if *iteration > shown + 1 {
                lines.push(format!("... {} more ...", iteration - shown - 1));
            }
            shown = *iteration;
            let sent = if workers.is_empty() {
                String::new()
            } else {
                format!(", bytes_sent={}", entry.bytes_sent())
            };
            lines.push(format!(
                "{fixpoint} iteration {iteration}: changed={changed}, work={work}, time={elapsed:.2?}{sent}"
            ));
            lines.extend(workers.iter().map(
                |WorkerShare { address, elapsed, bytes_sent, .. }| {
                    format!("  {address}: time={elapsed:.2?}, bytes_sent={bytes_sent}")
                },
            ));
        }
        lines.join("\n")
    }
}
