//! Text files: delimited ones as people save them, Matrix Market, and DIMACS.
//!
//! ```text
//! first lines ─ sniff ─► Layout ─┐                      ┌─► tidy: DataFusion's parallel reader
//!          whole file ─ rows ────┴─ survey ─ columns ───┴─► any other: scan
//! ```

mod arrays;
mod columns;
mod dates;
pub mod encoding;
pub mod graphs;
mod header;
mod layout;
mod lines;
mod records;
mod rows;
mod scan;
mod sniff;
mod survey;
mod table;
mod values;

pub use self::arrays::Builder;
pub use self::columns::Conventions;
pub use self::dates::DateOrder;
pub use self::lines::{Lines, MAX_ROW_BYTES};
pub use self::records::Delimiter;
pub use self::survey::{Example, Seen};
pub use self::table::{Surveyed, table};
pub use self::values::Type;
