//! The operators that run a fixpoint, and their state.
//!
//! ```text
//!   base ──► merge ──► relation ──► result
//!              ▲          │ commit: the rows that moved by more than the tolerance
//!              │          ▼
//!              └── step: scan ► filter ► join ► group-by ► project
//!                                          ▲
//!                      unchanging input ───┘ read and indexed once
//! ```
//!
//! One trip round is a *stratum*. The `plan` module holds the immutable `ExecutionPlan`s. Running
//! one starts a tree of `operators`, which push [`rex_core::Delta`]s to their consumers and keep
//! their state in the structures of `state`. `kernels` are operators that fuse a join with what
//! consumes it, so that the joined rows are never built. `shard` splits a loop over workers, and
//! `checkpoint` saves one.

mod batches;
pub mod checkpoint;
mod distinct;
mod exprs;
mod fixpoint;
pub mod functions;
pub mod handlers;
mod kernels;
pub mod memory;
mod operators;
pub mod plan;
mod relation;
mod run;
pub mod shard;
mod state;

pub use batches::{arrays_size, conform_batch, row_bytes};
pub use distinct::estimate_distinct;
pub use exprs::passing;
pub use fixpoint::{journal, several_rows_in_condition};
pub use run::{blocking, task_with};
pub use state::codec::is_storable;
pub use state::persist::{Packed, compact, from_bytes, to_bytes};
