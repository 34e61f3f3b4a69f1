//! A sharded loop as bytes, from which a worker builds its operators.
//!
//! Kernels travel as the ordinary operators that they stand for, and are recognised again.

mod apply;
mod read;
mod write;

use datafusion::arrow::datatypes::{Field, Schema, SchemaRef};
use datafusion::common::{JoinType, Result};
use datafusion::physical_expr::aggregate::LoweredAggregate;
use rex_core::handlers::{Handler, Side};
use rex_core::{Merge, Tolerance, View};
use serde::{Deserialize, Serialize};

pub(super) use self::read::Built;
use super::plan::Exchange;
use crate::batches::nullable_schema;
use crate::exprs::Expr;
use crate::handlers::{Call, SettleSpec};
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
    Apply {
        call: CallPrint,
        arguments: Vec<usize>,
        carried: Vec<usize>,
        mark: Option<usize>,
    },
    GroupBy {
        keys: usize,
        measures: Vec<MeasurePrint>,
        has_mark: bool,
        expires: bool,
    },
    HandledJoin {
        call: CallPrint,
        keys: usize,
        shown: Vec<usize>,
        sides: [Side; 2],
        expires: bool,
    },
    Settle(SettleSpec),
    Exchange(Exchange),
    Deliver(usize),
    Hold(usize),
    First,
}

#[derive(Serialize, Deserialize)]
struct CallPrint {
    handler: String,
    /// One column, of the type that the signature left open.
    actual: Packed,
    shows_op: bool,
}

impl CallPrint {
    fn new(call: &Call) -> Result<Self> {
        let actual = Field::new("", call.handler.signature().actual_type(&call.signature), true);
        let (handler, shows_op) = (call.handler.name().to_owned(), call.shows_op);
        Ok(Self { handler, actual: Packed::schema(&Schema::new(vec![actual]))?, shows_op })
    }

    fn call(&self, wire: &dyn Wire) -> Result<Call> {
        let (handler, actual) = (wire.handler(&self.handler)?, self.actual.unpack_schema()?);
        let signature = handler.signature().resolved(actual.field(0).data_type());
        Ok(Call { handler, signature, shows_op: self.shows_op })
    }
}

#[derive(Serialize, Deserialize)]
enum MeasurePrint {
    Handler(CallPrint, usize),
    Builtin(Written),
}

const JOIN_TYPES: [JoinType; 10] = {
    use JoinType::*;
    [Inner, Left, Right, Full, LeftSemi, RightSemi, LeftAnti, RightAnti, LeftMark, RightMark]
};

fn paired(left: &Plan, right: &Plan) -> SchemaRef {
    nullable_schema(left.schema().fields().iter().chain(right.schema().fields()))
}
