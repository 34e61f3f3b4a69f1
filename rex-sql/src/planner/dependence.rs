//! What can differ from one evaluation of a plan to the next.

use datafusion::logical_expr::{Expr, LogicalPlan};
use rex_physical::functions::{RaiseError, Ranked, ScalarSlot};

use super::planned_table::PlannedTable;
use crate::logical::walk::{any_node, any_own_expr, as_call, is_scan_of};
use crate::logical::{Handled, IterationCall, as_node};

/// Whether `expr` itself can give two results for one row. REX's own functions are declared
/// volatile only to keep the optimizer's hands off them.
pub fn is_random(expr: &Expr) -> bool {
    expr.is_volatile_node()
        && as_call::<RaiseError>(expr).is_none()
        && as_call::<Ranked>(expr).is_none()
        && as_call::<IterationCall>(expr).is_none()
        && as_call::<ScalarSlot>(expr).is_none()
}

/// Whether the node is a table function that is not deterministic.
pub fn applies_random(node: &LogicalPlan) -> bool {
    as_node::<Handled>(node).is_some_and(Handled::is_random)
}

/// Whether a part of a loop is random, or reads an enclosing loop.
pub fn varies_between_runs(plan: &LogicalPlan) -> bool {
    any_node(plan, |node| {
        is_scan_of::<PlannedTable>(node)
            || applies_random(node)
            || any_own_expr(node, |expr| is_random(expr) || as_call::<ScalarSlot>(expr).is_some())
    })
}
