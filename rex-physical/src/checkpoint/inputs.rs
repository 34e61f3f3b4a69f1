//! What a loop reads, described so that a change to it shows.

use std::collections::BTreeMap;

use datafusion::common::Result;
use datafusion::common::tree_node::{TreeNode, TreeNodeRecursion};
use datafusion::datasource::memory::MemorySourceConfig;
use datafusion::datasource::physical_plan::FileScanConfig;
use datafusion::datasource::source::DataSourceExec;
use datafusion::physical_plan::{ExecutionPlanProperties, displayable};

use crate::plan::{DeltaExec, LoopInputExec, Plan, shared_source};
use crate::shard::hash_rows;

/// The name of each input, and its state.
pub type Inputs = BTreeMap<String, String>;

pub fn describe(plans: &[Plan]) -> Result<Inputs> {
    let (mut inputs, mut in_memory) = (Inputs::new(), Vec::new());
    let mut visit = |plan: &Plan| {
        let plan = shared_source(plan).unwrap_or(plan);
        let source = plan.downcast_ref::<DataSourceExec>().map(DataSourceExec::data_source);
        if let Some(scan) = source.and_then(|source| source.downcast_ref::<FileScanConfig>()) {
            let store = scan.object_store_url.as_str().trim_start_matches("file://");
            for file in scan.file_groups.iter().flat_map(|group| group.iter()) {
                let file = &file.object_meta;
                let state = format!("{} bytes, modified {:?}", file.size, file.last_modified);
                inputs.insert(format!("{store}{}", file.location), state);
            }
        } else if let Some(table) = source.and_then(|s| s.downcast_ref::<MemorySourceConfig>()) {
            let mut sum = 0;
            for batch in table.partitions().iter().flatten() {
                sum = hash_rows(batch.columns(), batch.num_rows())?
                    .into_iter()
                    .fold(sum, u64::wrapping_add);
            }
            in_memory.push(sum);
        } else if is_other_table(plan) {
            inputs.insert(
                displayable(&**plan).one_line().to_string().trim().to_owned(),
                String::new(),
            );
        }
        Ok(TreeNodeRecursion::Continue)
    };
    plans.iter().try_for_each(|plan| plan.apply(&mut visit).map(drop))?;
    in_memory.sort_unstable();
    in_memory.dedup();
    inputs.insert("a table in memory".to_owned(), format!("{in_memory:x?}"));
    Ok(inputs)
}

fn is_other_table(plan: &Plan) -> bool {
    let is_own = plan.is::<DeltaExec>() || plan.is::<LoopInputExec>();
    plan.children().is_empty() && !is_own && plan.output_partitioning().partition_count() > 0
}

/// An input that is not now as it was.
pub fn changed<'a>(before: &'a Inputs, now: &'a Inputs) -> Option<&'a String> {
    before.keys().chain(now.keys()).find(|name| before.get(*name) != now.get(*name))
}
