//! RQL from text to plan, and the [`Session`] that runs it.
//!
//! A statement goes through these modules, and `planner` has the `optimizer` decide by cost:
//!
//! ```text
//! text ─ syntax ─► syntax tree ─ bind ─► LogicalPlan ─ planner ─► ExecutionPlan
//!        tokens, the             names, parameters,    each step split into delta operators,
//!        fixpoint clause         types; `logical`      what runs once, and what is re-run
//! ```

#![doc = include_str!("../../docs/rust.md")]
#![doc = include_str!("../../docs/handlers.md")]

mod algorithm;
mod bind;
mod changes;
#[doc(hidden)]
pub mod cluster;
mod describe;
mod error;
mod logical;
mod mend;
mod optimizer;
mod planner;
mod session;
mod syntax;
mod tables;

pub use algorithm::{Algorithm, Declared, DeclaredTable};
pub use bind::Params;
pub use datafusion;
#[doc(hidden)]
pub use describe::Description;
pub use error::Error;
pub use rex_core::{Iteration, Observer, handlers};
pub use session::Session;
pub use syntax::Statement;
#[doc(hidden)]
pub use tables::{HadoopFormat, UNTIDY_TEXT};
