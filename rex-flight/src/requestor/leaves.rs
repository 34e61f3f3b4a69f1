//! How many tasks datafusion-distributed gives each part of a plan, and how they share its files.

use std::sync::Arc;

use async_trait::async_trait;
use datafusion::common::Result;
use datafusion::datasource::physical_plan::{FileGroup, FileScanConfig};
use datafusion::datasource::source::{DataSource, DataSourceExec};
use datafusion::physical_plan::ExecutionPlanProperties;
use datafusion::physical_plan::coalesce_partitions::CoalescePartitionsExec;
use datafusion::physical_plan::sorts::sort_preserving_merge::SortPreservingMergeExec;
use datafusion_distributed::{
    DesiredTaskCountEvent, DesiredTaskCountEventResponse as Tasks, DesiredTaskCountHandler,
    DistributedLeafExec, ScaleUpLeafNodeEvent, ScaleUpLeafNodeEventResponse,
    ScaleUpLeafNodeHandler,
};
use rex_physical::plan::Plan;

use super::stages::is_rehash;
use crate::wire::codec::file_scan;
use crate::wire::exec::{Exec, partition_count};
use crate::wire::resident::Resident;

/// With the number of the query's partitions.
pub struct Leaves(pub usize);

/// DataFusion takes a plan of one partition to have all the rows, so that stays in one task.
fn can_be_shared(leaf: &Plan) -> bool {
    let is_plain = |scan: &FileScanConfig| {
        scan.output_partitioning.is_none() && leaf.output_ordering().is_none()
    };
    partition_count(leaf) > 1
        && (Exec::<Resident>::of(leaf).is_some() || file_scan(leaf).is_some_and(is_plain))
}

#[async_trait]
impl DesiredTaskCountHandler for Leaves {
    async fn handle(
        &self,
        DesiredTaskCountEvent { plan, .. }: DesiredTaskCountEvent<'_>,
    ) -> Option<Result<Tasks>> {
        let is_shared = match &plan.children()[..] {
            [] => can_be_shared(plan),
            inputs if inputs.iter().copied().any(is_rehash) => {
                !plan.is::<CoalescePartitionsExec>() && !plan.is::<SortPreservingMergeExec>()
            }
            _ => return None,
        };
        Some(Ok(if is_shared { Tasks::desired(self.0) } else { Tasks::maximum(1) }))
    }
}

/// The library's own rule would cut any file into ranges, also one that is compressed.
impl ScaleUpLeafNodeHandler for Leaves {
    fn handle(&self, event: ScaleUpLeafNodeEvent) -> Option<Result<ScaleUpLeafNodeEventResponse>> {
        let scan = file_scan(event.plan)?;
        let shared = match event.task_count {
            1 => Ok(Arc::clone(event.plan)),
            tasks => share(event.plan, scan, tasks),
        };
        Some(shared.map(ScaleUpLeafNodeEventResponse::new))
    }
}

fn share(plan: &Plan, scan: &FileScanConfig, tasks: usize) -> Result<Plan> {
    let count = partition_count(plan) * tasks;
    let cut = scan.repartitioned(count, 0, None)?;
    let cut = cut.as_ref().and_then(|source| source.downcast_ref::<FileScanConfig>());
    let mut groups = vec![FileGroup::default(); count];
    for (at, group) in cut.unwrap_or(scan).file_groups.iter().enumerate() {
        for (nth, file) in group.iter().enumerate() {
            groups[if cut.is_some() { at } else { at + nth * scan.file_groups.len() } % count]
                .push(file.clone());
        }
    }
    let of_task = |task| {
        let mut own = scan.clone();
        own.file_groups = groups.iter().skip(task).step_by(tasks).cloned().collect();
        DataSourceExec::from_data_source(own) as Plan
    };
    Ok(Arc::new(DistributedLeafExec::try_new(Arc::clone(plan), (0..tasks).map(of_task))?))
}
