//! The SQL functions that REX adds, and those that it puts in place of DataFusion's inside a loop.

mod checked;
mod error;
mod extreme;
mod not_null;
mod ranked;
mod slot;

pub use checked::{CheckedArithmetic, NarrowSum, as_calls, as_operators};
pub use error::RaiseError;
pub use extreme::ExtremeAggregate;
pub use not_null::NotNull;
pub use ranked::{Condition, Forecast, Ranked};
pub use slot::ScalarSlot;
