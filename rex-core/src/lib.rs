//! The vocabulary that the other REX crates share: deltas, handlers, the rules of a
//! fixpoint, settings and progress reports.

mod delta;
pub mod handlers;
mod progress;
mod rules;
mod settings;

pub use delta::{Annotation, Delta, OLD_COLUMN, OP_COLUMN, Sign};
pub use progress::{Iteration, Observer, WorkerShare};
pub use rules::{Extreme, Merge, Rules, Tolerance, View};
pub use settings::{Mode, Optimization, OptimizerSettings, Recovery, Settings};
