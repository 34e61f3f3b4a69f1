//! A sharded loop as bytes, from which a worker builds its operators.
//!
//! Kernels travel as the ordinary operators that they stand for, and are recognised again.

mod handlers;
mod read;
mod write;

use datafusion::arrow::datatypes::{Schema, SchemaRef};
use datafusion::common::{JoinType, Result};
use datafusion::physical_expr::aggregate::LoweredAggregate;
use rex_core::handlers::Handler;
use rex_core::{Merge, Tolerance, View};
use serde::{Deserialize, Serialize};

use self::handlers::HandlerPrint;
pub(super) use self::read::Built;
use super::plan::Exchange;
use crate::batches::nullable_schema;
use crate::exprs::Expr;
use crate::plan::{Function, Plan};
use crate::state::persist::Packed;

/// How DataFusion's own things are written and read, and how a handler is found.
pub trait Wire: Sync {
    fn write_expr(&self, expr: &Expr) -> Result<Vec<u8>>;
    fn read_expr(&self, bytes: &[u8], input: &Schema) -> Result<Expr>;
    fn write_aggregate(&self, function: &LoweredAggregate, input: &SchemaRef) -> Result<Vec<u8>>;
    fn read_aggregate(&self, bytes: &[u8]) -> Result<LoweredAggregate>;
    fn handler(&self, name: &str) -> Result<Handler>;
}

type Written = Vec<u8>;

#[derive(Serialize, Deserialize)]
struct Blueprint {
    members: Vec<MemberPrint>,
    saves_operators: bool,
}

#[derive(Serialize, Deserialize)]
struct MemberPrint {
    name: String,
    schema: Packed,
    key: Vec<usize>,
    merge: Merge,
    tolerance: Tolerance,
    annotated: bool,
    /// The handler's name, values and arguments.
    using: Option<(String, Packed, Packed)>,
    plans: Vec<Node>,
}

#[derive(Serialize, Deserialize)]
struct Node {
    kind: Kind,
    schema: Packed,
    inputs: Vec<Node>,
}

#[derive(Serialize, Deserialize)]
enum Kind {
    Scan(usize, View),
    Once,
    Project(Vec<Written>),
    Filter(Written),
    Union,
    Join {
        join_type: usize,
        keys: [Vec<Written>; 2],
        nulls_equal: bool,
        filter: Option<Written>,
    },
    Aggregate {
        keys: Vec<Written>,
        calls: Vec<(Function, Vec<Written>, Option<Written>)>,
    },
    Rerun,
    Scalars,
    /// Its input is to be fused with the merge.
    ForMerge,
    Handled(HandlerPrint),
    Exchange(Exchange),
    Deliver(usize),
    Hold(usize),
    First,
}

const JOIN_TYPES: [JoinType; 10] = {
    use JoinType::*;
    [Inner, Left, Right, Full, LeftSemi, RightSemi, LeftAnti, RightAnti, LeftMark, RightMark]
};

fn paired(left: &Plan, right: &Plan) -> SchemaRef {
    nullable_schema(left.schema().fields().iter().chain(right.schema().fields()))
}
