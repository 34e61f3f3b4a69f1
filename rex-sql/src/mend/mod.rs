//! Works around the faults of DataFusion 55 that give wrong answers.
//!
//! Each has a case in `tests/slt/inherited.slt` or `pitfalls.slt`, which tells when it can go.

mod expressions;
mod joins;
mod nan_pruning;
mod orders;
mod projections;
mod subqueries;

use std::sync::Arc;

use datafusion::common::Result;
use datafusion::common::config::ConfigOptions;
use datafusion::common::tree_node::{Transformed, TransformedResult};
use datafusion::execution::{SessionState, SessionStateBuilder};
use datafusion::logical_expr::LogicalPlan;
use datafusion::optimizer::{AnalyzerRule, OptimizerRule};

pub use self::joins::joins;
pub use self::projections::MergeProjections;
use crate::logical::walk::{any_own_expr, rewrite_own_exprs};

pub fn with_rules(state: SessionState) -> SessionStateBuilder {
    let (mut logical, merge) = (state.optimizers().to_vec(), Arc::new(MergeProjections::default()));
    for rule in logical.iter_mut().filter(|rule| rule.name() == merge.name()) {
        *rule = Arc::clone(&merge) as _;
    }
    let mut physical = state.physical_optimizers().to_vec();
    let sorting = physical.iter().position(|rule| rule.name() == "EnsureRequirements");
    physical.insert(sorting.unwrap_or(0), Arc::new(orders::KeepSorts));
    physical.push(Arc::new(nan_pruning::KeepNans));
    SessionStateBuilder::new_from_existing(state)
        .with_analyzer_rule(Arc::new(MendExpressions))
        .with_optimizer_rules(logical)
        .with_physical_optimizer_rules(physical)
}

pub fn turn_off_faulty_rules(options: &mut ConfigOptions) {
    // It fails on a struct's field that is read through a projection that renames columns.
    options.optimizer.enable_leaf_expression_pushdown = false;
    // These skip rows of Parquet files by the wrong column, or by another aggregate's bounds.
    turn_off_dynamic_filters(options);
}

pub fn turn_off_dynamic_filters(options: &mut ConfigOptions) {
    let rules = &mut options.optimizer;
    rules.enable_dynamic_filter_pushdown = false;
    rules.enable_topk_dynamic_filter_pushdown = false;
    rules.enable_join_dynamic_filter_pushdown = false;
    rules.enable_aggregate_dynamic_filter_pushdown = false;
}

/// It needs the final types. A plan may pass it more than once.
#[derive(Debug)]
struct MendExpressions;

impl AnalyzerRule for MendExpressions {
    fn name(&self) -> &str {
        "mend_expressions"
    }

    fn analyze(&self, plan: LogicalPlan, _: &ConfigOptions) -> Result<LogicalPlan> {
        let mut has_changed = false;
        plan.transform_up_with_subqueries(|node| {
            let mut node = expressions::without_false_keys(node)?;
            if any_own_expr(&node.data, |expr| {
                expressions::is_suspect(expr) || subqueries::is_suspect(expr)
            }) {
                node = node.transform_data(subqueries::three_valued)?.transform_data(|node| {
                    rewrite_own_exprs(node, |expr, schema| {
                        subqueries::mended(expr, schema)?
                            .transform_data(|expr| expressions::mended(expr, schema))
                    })
                })?;
            }
            has_changed |= node.transformed;
            match has_changed {
                true => node.data.recompute_schema().map(Transformed::yes),
                false => Ok(node),
            }
        })
        .data()
    }
}
