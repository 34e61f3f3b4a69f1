//! The logical nodes of loops and handlers.

pub mod barrier;
mod fixpoint;
mod handled;
mod iteration;
mod scan;
pub mod walk;

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use datafusion::logical_expr::{Expr, Extension, LogicalPlan, UserDefinedLogicalNodeCore};

pub use self::fixpoint::{Fixpoint, Loop, LoopId, Member};
pub use self::handled::{Handled, Measure, Work};
pub use self::iteration::IterationCall;
pub use self::scan::LoopScan;

pub fn extension(node: impl UserDefinedLogicalNodeCore) -> LogicalPlan {
    LogicalPlan::Extension(Extension { node: Arc::new(node) })
}

pub fn as_node<T: 'static>(plan: &LogicalPlan) -> Option<&T> {
    match plan {
        LogicalPlan::Extension(extension) => extension.node.as_any().downcast_ref(),
        _ => None,
    }
}

/// A name that no other column has.
pub fn new_name(kind: &str) -> String {
    static NEXT: AtomicU64 = AtomicU64::new(0);
    format!("#{kind}{}", NEXT.fetch_add(1, Relaxed))
}

/// `exprs`, each under a new name.
pub fn renamed(exprs: impl IntoIterator<Item = Expr>) -> Vec<Expr> {
    exprs.into_iter().map(|expr| expr.unalias().alias(new_name("input"))).collect()
}
