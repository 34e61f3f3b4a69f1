//! The operations that only a sharded step has.

use std::fmt;

use serde::{Deserialize, Serialize};

use super::Route;
use crate::exprs::list;
use crate::operators::Wants;
use crate::plan::{DeltaExec, Function, Operation, Plan};

#[derive(Clone, Debug)]
pub(crate) enum Sharded {
    /// Sends its input's deltas to other shards.
    Exchange(Exchange, Route),
    /// Brings a shard its share of what a DataFusion plan gives.
    Deliver { id: usize, route: Route },
    /// Keeps its input's whole output, for the requestor or for a plan that is re-run.
    Hold { id: usize },
    /// Its input needs all rows, and runs in the first shard alone, for this reason.
    First(String),
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Exchange {
    pub id: usize,
    pub carries: Carried,
    /// Columns on which no two rows agree, in all shards together.
    pub unique: Option<Vec<usize>>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) enum Carried {
    Deltas(Wants),
    /// New candidates for a member's merge. Unless a kernel has thinned them out, the sender merges
    /// them among themselves first.
    Candidates {
        member: usize,
        is_thinned: bool,
    },
    /// Rows that have a unique key. If no key can lose its row, an old row's removal goes unsaid.
    Replacements,
    /// Each shard's part of these aggregates, which the receiver adds up.
    Partials(Vec<Function>),
}

pub(crate) fn is_broadcast_of_rows(plan: &Plan) -> bool {
    let Some(DeltaExec { operation: Operation::Sharded(sharded), .. }) = DeltaExec::of(plan) else {
        return false;
    };
    matches!(**sharded, Sharded::Exchange(Exchange { carries: Carried::Replacements, .. }, _))
}

impl Sharded {
    pub fn name(&self) -> &'static str {
        match self {
            Self::Exchange(Exchange { carries: Carried::Partials(_), .. }, _) => "DeltaCombineExec",
            Self::Exchange(..) => "DeltaExchangeExec",
            Self::Deliver { .. } => "DeliverExec",
            Self::Hold { .. } => "HoldExec",
            Self::First(_) => "OneWorkerExec",
        }
    }
}

impl fmt::Display for Sharded {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Exchange(_, route) => route.fmt(f),
            Self::Deliver { route: Route::Hash { keys, .. }, .. } => {
                write!(f, "partitioned by [{}]", list(keys))
            }
            Self::Deliver { route, .. } => route.fmt(f),
            Self::Hold { .. } => f.write_str("all rows, where they are"),
            Self::First(reason) => f.write_str(reason),
        }
    }
}
