//! Calls of users' handlers.
//!
//! `expand` rewrites their syntax into SQL that DataFusion plans, in which each handler is one of
//! the stand-in `functions`. `lower` then puts an operator in the place of each stand-in.

mod arguments;
mod expand;
mod functions;
mod keyless;
mod lower;
mod registry;
mod types;
mod using;

pub use self::expand::expand;
pub use self::functions::HandlerFunction;
pub use self::lower::lower;
pub use self::registry::Registry;
pub use self::types::fits;
pub use self::using::UsingCall;
