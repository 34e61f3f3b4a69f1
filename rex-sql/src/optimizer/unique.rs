//! Proves that no two rows of a plan agree on some columns, none of which is NULL.

use datafusion::common::{Constraint, JoinType, NullEquality};
use datafusion::datasource::source_as_provider;
use datafusion::logical_expr::{Expr, Join, LogicalPlan};

use super::Optimizer;
use super::safety::key_column;
use crate::logical::{Fixpoint, LoopScan, as_node};

impl Optimizer {
    pub(super) fn is_unique_on<'a>(
        &self,
        plan: &LogicalPlan,
        keys: impl IntoIterator<Item = &'a Expr>,
    ) -> bool {
        let columns = keys.into_iter().filter_map(|key| key_column(key, plan.schema()));
        self.is_unique(plan, columns.collect())
    }

    /// Whether a row of the other side finds at most one row of this one.
    pub(super) fn is_lookup(&self, join: &Join, side: usize) -> bool {
        let keys = join.on.iter().map(|(left, right)| [left, right][side]);
        join.null_equality == NullEquality::NullEqualsNothing
            && self.is_unique_on([&join.left, &join.right][side], keys)
    }

    fn is_unique(&self, mut plan: &LogicalPlan, mut columns: Vec<usize>) -> bool {
        loop {
            let covers = |key: &[usize]| key.iter().all(|at| columns.contains(at));
            plan = match plan {
                LogicalPlan::Projection(select) => {
                    let source = |&at: &usize| key_column(&select.expr[at], select.input.schema());
                    columns = columns.iter().filter_map(source).collect();
                    &select.input
                }
                LogicalPlan::SubqueryAlias(_)
                | LogicalPlan::Filter(_)
                | LogicalPlan::Sort(_)
                | LogicalPlan::Limit(_) => plan.inputs()[0],
                LogicalPlan::Aggregate(group_by) => {
                    let keys = &group_by.group_expr;
                    return !keys.iter().any(|key| matches!(key, Expr::GroupingSet(_)))
                        && covers(&Vec::from_iter(0..keys.len()));
                }
                LogicalPlan::Join(join) => match join.join_type {
                    JoinType::LeftSemi | JoinType::LeftAnti => &join.left,
                    JoinType::Inner | JoinType::Left if self.is_lookup(join, 1) => {
                        columns.retain(|&at| at < join.left.schema().fields().len());
                        &join.left
                    }
                    _ => return false,
                },
                LogicalPlan::TableScan(scan) => {
                    let Ok(table) = source_as_provider(&scan.source) else { return false };
                    let own = |&at: &usize| scan.projection.as_ref().map_or(at, |read| read[at]);
                    let columns = Vec::from_iter(columns.iter().map(own));
                    return table.constraints().into_iter().flat_map(|all| all.iter()).any(
                        |(Constraint::PrimaryKey(key) | Constraint::Unique(key))| {
                            key.iter().all(|at| columns.contains(at))
                        },
                    );
                }
                _ => {
                    let of_loop =
                        |scan: &LoopScan| Some(&self.recursion()?.relation(scan)?.rules.key);
                    let key = match as_node::<Fixpoint>(plan) {
                        Some(fixpoint) => Some(&fixpoint.definition.members[fixpoint.member].key),
                        None => as_node(plan).and_then(of_loop),
                    };
                    return key.is_some_and(|key| covers(key));
                }
            }
        }
    }
}
