//! Finds the file scans of a loop that can share one reading, as a graph's edges, degrees and
//! vertices can.
//!
//! Rows wait in memory for the readers that are behind. So only a scan that the loop stores whole
//! anyway is shared, and only with scans of no other columns.

use std::sync::Arc;

use datafusion::common::Result;
use datafusion::common::tree_node::{Transformed, TransformedResult, TreeNodeRecursion};
use datafusion::datasource::listing::ListingTable;
use datafusion::datasource::source_as_provider;
use datafusion::logical_expr::{LogicalPlan, TableScan};
use rex_physical::memory;
use rex_physical::plan::SharedScan;

use super::{Planning, planned_table};
use crate::tables::Partitioned;

#[derive(Default)]
pub struct SharedScans(Vec<(TableScan, SharedScan)>);

impl SharedScans {
    /// `stored` are the unchanging inputs of the steps, and `parts` all the plans of the loop.
    pub(super) async fn plan(
        planning: &Planning<'_>,
        stored: Vec<&LogicalPlan>,
        parts: Vec<&LogicalPlan>,
    ) -> Result<Self> {
        let mut shared = Self::default();
        if memory::limit(&*planning.state.runtime_env().memory_pool).is_some() {
            return Ok(shared);
        }
        let mut leaders = Vec::new();
        stored.into_iter().for_each(|input| whole_scans(input, &mut leaders));
        leaders.sort_by_key(|scan| std::cmp::Reverse(scan.projected_schema.fields().len()));
        for leader in leaders {
            let mut readers = 0;
            for part in &parts {
                part.apply_with_subqueries(|node| {
                    let is_free = shared.0.iter().all(|(other, _)| within(node, other).is_none());
                    readers += usize::from(is_free && within(node, leader).is_some());
                    Ok(TreeNodeRecursion::Continue)
                })?;
            }
            if readers > 1 {
                let source = planning.plan(LogicalPlan::TableScan(leader.clone())).await?;
                shared.0.push((leader.clone(), SharedScan::new(source)));
            }
        }
        Ok(shared)
    }

    pub fn apply(&self, plan: LogicalPlan) -> Result<LogicalPlan> {
        plan.transform_up_with_subqueries(|node| {
            let reader =
                self.0.iter().find_map(|(leader, scan)| Some(scan.reader(within(&node, leader)?)));
            match reader {
                Some(reader) => planned_table::scan(reader?, node.schema()).map(Transformed::yes),
                None => Ok(Transformed::no(node)),
            }
        })
        .data()
    }
}

/// Gathers the scans whose every row reaches the output of `plan`.
fn whole_scans<'a>(plan: &'a LogicalPlan, scans: &mut Vec<&'a TableScan>) {
    match plan {
        LogicalPlan::TableScan(scan) if within(plan, scan).is_some() => scans.push(scan),
        LogicalPlan::Projection(_) | LogicalPlan::SubqueryAlias(_) | LogicalPlan::Union(_) => {
            plan.inputs().into_iter().for_each(|input| whole_scans(input, scans));
        }
        _ => {}
    }
}

/// If `node` scans all rows of the same files as `leader`: where its columns are among the leader's.
fn within(node: &LogicalPlan, leader: &TableScan) -> Option<Vec<usize>> {
    let LogicalPlan::TableScan(scan) = node else { return None };
    let table = source_as_provider(&scan.source).ok();
    let table = table.filter(|table| table.is::<ListingTable>() || table.is::<Partitioned>())?;
    let is_same = Arc::ptr_eq(&table, &source_as_provider(&leader.source).ok()?);
    if !is_same || !scan.filters.is_empty() || scan.fetch.is_some() {
        return None;
    }
    let columns = scan.projected_schema.fields().iter();
    columns.map(|field| leader.projected_schema.as_arrow().index_of(field.name()).ok()).collect()
}
