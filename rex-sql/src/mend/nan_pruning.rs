//! Keeps a comparison of floats from skipping parts of a Parquet file.
//!
//! Writers leave NaN out of a part's least and greatest values, so `x > 5` would skip it.

use std::sync::Arc;

use datafusion::common::Result;
use datafusion::common::config::ConfigOptions;
use datafusion::common::tree_node::{Transformed, TransformedResult, TreeNode};
use datafusion::datasource::physical_plan::{FileScanConfig, FileSource, ParquetSource};
use datafusion::datasource::source::DataSourceExec;
use datafusion::physical_expr::expressions::Literal;
use datafusion::physical_expr::{PhysicalExpr, conjunction, split_conjunction};
use datafusion::physical_optimizer::PhysicalOptimizerRule;
use rex_physical::plan::Plan;

#[derive(Debug)]
pub struct KeepNans;

impl PhysicalOptimizerRule for KeepNans {
    fn optimize(&self, plan: Plan, _: &ConfigOptions) -> Result<Plan> {
        plan.transform_up(|plan| {
            Ok(rewritten(&plan).map_or(Transformed::no(plan), Transformed::yes))
        })
        .data()
    }

    fn name(&self) -> &str {
        "KeepNans"
    }

    fn schema_check(&self) -> bool {
        true
    }
}

fn rewritten(plan: &Plan) -> Option<Plan> {
    let exec = plan.downcast_ref::<DataSourceExec>()?;
    let scan = exec.data_source().downcast_ref::<FileScanConfig>()?;
    let source = scan.file_source.downcast_ref::<ParquetSource>()?;
    let (predicate, schema) = (source.filter()?, source.table_schema().table_schema());
    let has_floats = |part: &Arc<dyn PhysicalExpr>| {
        let is_float = |expr: &Arc<dyn PhysicalExpr>| {
            let is_stored = expr.children().is_empty() && !expr.is::<Literal>();
            Ok(is_stored && expr.data_type(schema).is_ok_and(|data_type| data_type.is_floating()))
        };
        part.exists(is_float).unwrap_or(true)
    };
    let (floats, others): (Vec<_>, Vec<_>) =
        split_conjunction(&predicate).into_iter().cloned().partition(has_floats);
    // With this setting the scan is the only filter, so it must keep every condition.
    if floats.is_empty() || source.table_parquet_options().global.pushdown_filters {
        return None;
    }
    let mut scan = scan.clone();
    scan.file_source = Arc::new(source.with_predicate(conjunction(others)));
    Some(Arc::new(exec.clone().with_data_source(Arc::new(scan))))
}
