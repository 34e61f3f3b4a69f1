//! The immutable plans of a loop.
//!
//! A [`FixpointExec`] is an ordinary DataFusion plan. Beneath it, each step is a tree of
//! [`DeltaExec`]s, which only that fixpoint runs, and beneath those stand ordinary plans again.

mod build;
mod delta_exec;
mod fixpoint_exec;
mod fuse;
mod handler_exec;
mod input_exec;
mod interned_aggregate;
mod operation;
mod shared_scan;

use std::sync::Arc;

use datafusion::arrow::datatypes::SchemaRef;
use datafusion::physical_expr::EquivalenceProperties;
use datafusion::physical_plan::execution_plan::{Boundedness, EmissionType};
use datafusion::physical_plan::{ExecutionPlan, Partitioning, PlanProperties};

pub use self::delta_exec::DeltaExec;
pub(crate) use self::delta_exec::has_memory;
pub(crate) use self::fixpoint_exec::member_plans;
pub use self::fixpoint_exec::{FixpointExec, LoopSpec, Member, RevealLoops};
pub use self::handler_exec::{HandlerExec, PARTIAL_BATCHES};
pub use self::input_exec::{InputSlot, LoopInputExec};
pub use self::interned_aggregate::intern_groups;
pub(crate) use self::interned_aggregate::without_interning;
pub use self::operation::{AggregateCall, AggregateSpec, Function, JoinSpec};
pub(crate) use self::operation::{
    Combine, Distance, Fused, KeepSpec, Kernel, Measure, NearestSpec, Operation, SumSpec,
};
pub use self::shared_scan::SharedScan;
pub(crate) use self::shared_scan::{shared_source, summaries};

pub type Plan = Arc<dyn ExecutionPlan>;

/// Properties that promise nothing, so that no fact about a base is assumed of its loop.
pub fn bare_properties(schema: SchemaRef, partitions: usize) -> Arc<PlanProperties> {
    Arc::new(PlanProperties::new(
        EquivalenceProperties::new(schema),
        Partitioning::UnknownPartitioning(partitions),
        EmissionType::Final,
        Boundedness::Bounded,
    ))
}
