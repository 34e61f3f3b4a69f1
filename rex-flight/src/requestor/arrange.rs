//! Restores the partitions and order that rows lose when they cross the network.

use std::sync::Arc;

use datafusion::common::Result;
use datafusion::physical_expr::expressions::UnKnownColumn;
use datafusion::physical_plan::coalesce_partitions::CoalescePartitionsExec;
use datafusion::physical_plan::repartition::RepartitionExec;
use datafusion::physical_plan::sorts::sort::SortExec;
use datafusion::physical_plan::sorts::sort_preserving_merge::SortPreservingMergeExec;
use datafusion::physical_plan::{ExecutionPlanProperties, Partitioning};
use rex_physical::plan::Plan;

use super::stages::is_rehash;
use crate::wire::exec::partition_count;

/// One partition, in the order that each had.
pub fn merged(plan: Plan) -> Plan {
    match plan.output_ordering().cloned() {
        _ if partition_count(&plan) == 1 => plan,
        Some(order) => Arc::new(SortPreservingMergeExec::new(order, plan)),
        None => Arc::new(CoalescePartitionsExec::new(plan)),
    }
}

/// Gives rows that have moved the partitions and order that the consumer of `original` counts on.
pub fn arranged_as(mut plan: Plan, original: &Plan, has_lost_order: bool) -> Result<Plan> {
    let count = partition_count(original);
    let partitioning = match original.output_partitioning() {
        hash @ Partitioning::Hash(keys, 2..)
            if !keys.iter().any(|key| key.is::<UnKnownColumn>()) =>
        {
            Some(hash.clone())
        }
        _ => (count > partition_count(&plan)).then_some(Partitioning::RoundRobinBatch(count)),
    };
    if let Some(partitioning) = partitioning {
        plan = Arc::new(RepartitionExec::try_new(plan, partitioning)?);
    }
    Ok(match original.output_ordering().filter(|_| has_lost_order) {
        Some(order) => {
            Arc::new(SortExec::new(order.clone(), plan).with_preserve_partitioning(true))
        }
        None => plan,
    })
}

/// A rehash can keep an order on one machine, but a shuffle mixes the rows of its senders.
pub fn sorted_again(sent: Plan, original: &Plan) -> Result<Plan> {
    let Some(order) = original.output_ordering().filter(|_| is_rehash(original)) else {
        return Ok(sent);
    };
    let (input, by) = (Arc::clone(sent.children()[0]), sent.output_partitioning().clone());
    let mixed = Arc::new(RepartitionExec::try_new(input, by)?);
    Ok(Arc::new(SortExec::new(order.clone(), mixed).with_preserve_partitioning(true)))
}
