//! Operators that fuse a join with its consumer, and work on interned ids instead of rows.
//!
//! In these files the unchanging side's rows are *edges*. An edge's *source* is its join key, and
//! its *target* is the key that the consumer groups or merges by.

mod disk_graph;
mod distance;
pub mod edges;
mod graph;
mod keep;
mod nearest;
mod overflow;
mod points;
mod scatter;
mod sum;
mod sum_lane;
mod sweep;
mod weights;

use datafusion::common::Result;

use crate::operators::{IdRequest, Operator, Starter};
use crate::plan::{DeltaExec, Fused, Kernel};

/// Starts a fused operator, or declines if the data does not suit it. The caller then runs the
/// same join and consumer as ordinary operators.
pub fn start(
    starter: &Starter,
    exec: &DeltaExec,
    fused: &Fused,
    ids: Option<&IdRequest>,
) -> Result<Option<Box<dyn Operator>>> {
    match &fused.kernel {
        Kernel::Keep(spec) => keep::start(starter, exec, &fused.join, spec, ids),
        _ if starter.run.saves_operators => Ok(None),
        Kernel::Sum(spec) => sum::start(starter, exec, &fused.join, spec, ids),
        Kernel::Nearest(spec) => nearest::start(starter, exec, spec),
    }
}
