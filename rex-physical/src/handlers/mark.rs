//! The hidden column that carries annotations: a `UInt64` whose low bits say which.
//!
//! A replacement is two rows, so that a filter or projection treats the old one as it does the new.
//! Their high bits are equal, which lets a later handler see them as one again.

use datafusion::arrow::array::{ArrayRef, AsArray};
use datafusion::arrow::datatypes::UInt64Type;
use rex_core::Annotation;

pub const INSERT: u64 = 0;
pub const DELETE: u64 = 1;
pub const ADJUST: u64 = 2;
pub const REPLACING: u64 = 3;
pub const REPLACED: u64 = 4;
/// The bits that hold one of the above.
pub const KIND: u64 = 7;

pub(super) fn of(op: Annotation) -> u64 {
    match op {
        Annotation::Insert => INSERT,
        Annotation::Delete => DELETE,
        Annotation::Replace => REPLACING,
        Annotation::Adjust => ADJUST,
    }
}

/// What the row means by itself.
pub(super) fn op(mark: u64) -> Annotation {
    match mark & KIND {
        DELETE | REPLACED => Annotation::Delete,
        ADJUST => Annotation::Adjust,
        _ => Annotation::Insert,
    }
}

pub(crate) fn values(column: &ArrayRef) -> &[u64] {
    column.as_primitive::<UInt64Type>().values()
}
