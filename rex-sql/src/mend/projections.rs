//! DataFusion drops a projection that equals the one beneath it, even if that is `x + 1 AS x`.

use std::collections::HashSet;
use std::sync::Arc;

use datafusion::common::Result;
use datafusion::common::tree_node::Transformed;
use datafusion::logical_expr::{Expr, LogicalPlan, Projection};
use datafusion::optimizer::optimize_projections::OptimizeProjections;
use datafusion::optimizer::{OptimizerConfig, OptimizerRule};

use crate::logical::renamed;
use crate::logical::walk::{columns_of, inline, project};

/// DataFusion's rule, on a plan in which no two such projections can be equal.
#[derive(Debug, Default)]
pub struct MergeProjections(OptimizeProjections);

impl OptimizerRule for MergeProjections {
    fn name(&self) -> &str {
        self.0.name()
    }

    fn rewrite(
        &self,
        plan: LogicalPlan,
        config: &dyn OptimizerConfig,
    ) -> Result<Transformed<LogicalPlan>> {
        plan.transform_up_with_subqueries(with_inputs_renamed)?
            .transform_data(|plan| self.0.rewrite(plan, config))
    }
}

fn with_inputs_renamed(node: LogicalPlan) -> Result<Transformed<LogicalPlan>> {
    let LogicalPlan::Projection(upper) = &node else { return Ok(Transformed::no(node)) };
    let LogicalPlan::Projection(lower) = &*upper.input else { return Ok(Transformed::no(node)) };
    if !can_repeat(lower) {
        return Ok(Transformed::no(node));
    }
    let input = project(LogicalPlan::clone(&lower.input), renamed(lower.expr.clone()))?;
    let columns = columns_of(&input);
    let exprs = upper.expr.iter().zip(upper.schema.iter()).map(|(expr, (table, field))| {
        Ok(match inline(expr.clone(), &lower.schema, &columns)? {
            named @ Expr::Alias(_) => named,
            other => other.alias_qualified(table.cloned(), field.name()),
        })
    });
    let (exprs, schema) = (exprs.collect::<Result<_>>()?, Arc::clone(&upper.schema));
    let upper = Projection::try_new_with_schema(exprs, Arc::new(input), schema)?;
    Ok(Transformed::yes(LogicalPlan::Projection(upper)))
}

/// Whether it gives every column that it reads, and some of them changed.
fn can_repeat(select: &Projection) -> bool {
    let read: HashSet<_> = select.expr.iter().flat_map(Expr::column_refs).collect();
    let is_changed = |column| {
        let at = select.schema.maybe_index_of_column(column)?;
        Some(select.expr[at].clone().unalias().try_as_col() != Some(column))
    };
    read.into_iter()
        .map(is_changed)
        .collect::<Option<Vec<_>>>()
        .is_some_and(|all| all.contains(&true))
}
