//! What each delta operator computes, and how `EXPLAIN` shows it.

use std::fmt;

use datafusion::arrow::datatypes::DataType;
use datafusion::common::JoinType;
use rex_core::{Extreme, View};
use serde::{Deserialize, Serialize};

use super::InputSlot;
use crate::exprs::{Expr, list};
use crate::functions::ScalarSlot;
use crate::handlers::HandlerSpec;
use crate::shard::{JoinSizes, Sharded};

#[derive(Clone, Debug)]
pub(crate) enum Operation {
    Scan {
        relation: usize,
        name: String,
        view: View,
    },
    /// A DataFusion plan that does not depend on the loop.
    Once,
    Project(Vec<Expr>),
    Filter(Expr),
    Union,
    Join(JoinSpec),
    /// A join whose right side is `Once`. It gives the columns `output` of the join's own.
    IndexJoin {
        join: JoinSpec,
        output: Vec<usize>,
    },
    Aggregate(AggregateSpec),
    /// The first input is a DataFusion plan, which reads the others through the slots. It runs
    /// when one of them changes, or `always`.
    Rerun {
        inputs: Vec<InputSlot>,
        always: bool,
    },
    /// The first input, whose expressions read the values of the others through the slots.
    Scalars(Vec<ScalarSlot>),
    Handled(Box<HandlerSpec>),
    Fused(Box<Fused>),
    Sharded(Box<Sharded>),
}

#[derive(Clone, Debug)]
pub struct JoinSpec {
    pub join_type: JoinType,
    pub left_keys: Vec<Expr>,
    pub right_keys: Vec<Expr>,
    pub nulls_equal: bool,
    /// Over the left columns followed by the right.
    pub filter: Option<Expr>,
    /// On a cluster, for a join that has one unchanging side.
    pub sizes: Option<JoinSizes>,
    /// Why its sides meet where they do.
    pub reason: Option<String>,
}

#[derive(Clone, Debug)]
pub struct AggregateSpec {
    pub keys: Vec<Expr>,
    pub calls: Vec<AggregateCall>,
}

#[derive(Clone, Debug)]
pub struct AggregateCall {
    pub function: Function,
    pub arguments: Vec<Expr>,
    pub filter: Option<Expr>,
}

/// The aggregates that can take a row back.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Function {
    Count,
    Sum,
    Avg,
    /// `min` or `max`
    Best(Extreme),
    /// `arg_min` or `arg_max`
    ArgBest(Extreme),
}

/// An inner join with an unchanging right side, fused with its consumer.
#[derive(Clone, Debug)]
pub(crate) struct Fused {
    pub join: JoinSpec,
    /// A `Project` or `Aggregate` over the join's columns.
    pub consumer: Operation,
    pub kernel: Kernel,
}

#[derive(Clone, Debug)]
pub(crate) enum Kernel {
    Keep(KeepSpec),
    Sum(SumSpec),
    Nearest(NearestSpec),
}

#[derive(Clone, Debug)]
pub(crate) struct KeepSpec {
    /// The output columns that are the relation's key, and their values over the right side.
    pub key: Vec<usize>,
    pub target: Vec<Expr>,
    pub extreme: Extreme,
    /// The output column under `KEEP`; none where the key is the whole row.
    pub kept: Option<usize>,
    /// Its value is `value`, over the left side, combined with `weight`, over the right.
    pub value: Expr,
    pub weight: Option<(Combine, Expr)>,
    /// The other output columns, with their values over the left side.
    pub carried: Vec<(usize, Expr)>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Combine {
    Add,
    Multiply,
    Least,
    Greatest,
}

#[derive(Clone, Debug)]
pub(crate) struct SumSpec {
    /// The group key and the weight are over the right side.
    pub target: Vec<Expr>,
    pub weight: Option<Expr>,
    pub measures: Vec<Measure>,
}

/// An aggregate of `value`, over the left side, times the weight if it is `weighted`.
#[derive(Clone, Debug)]
pub(crate) struct Measure {
    pub function: Function,
    pub value: Expr,
    pub weighted: bool,
}

#[derive(Clone, Debug)]
pub(crate) struct NearestSpec {
    /// The group key, over the right side.
    pub point: Vec<Expr>,
    pub extreme: Extreme,
    /// What `arg_min` gives, over the left side.
    pub result: Expr,
    /// What it ranks, over the group key followed by the left side.
    pub score: Expr,
    pub score_type: DataType,
    /// For each aggregate, whether it gives the best score rather than the result.
    pub gives_score: Vec<bool>,
    pub distance: Option<Distance>,
}

/// A score that is a sum of squared differences, or its square root.
#[derive(Clone, Debug)]
pub(crate) struct Distance {
    /// Coordinates over the group key, and over the left side.
    pub point: Vec<Expr>,
    pub centre: Vec<Expr>,
    pub root: bool,
}

impl Operation {
    pub fn name(&self) -> &'static str {
        match self {
            Self::Scan { .. } => "DeltaScanExec",
            Self::Once => "OnceExec",
            Self::Project(_) => "DeltaProjectionExec",
            Self::Filter(_) => "DeltaFilterExec",
            Self::Union => "DeltaUnionExec",
            Self::Join(_) => "DeltaJoinExec",
            Self::IndexJoin { .. } => "DeltaIndexJoinExec",
            Self::Aggregate(_) => "DeltaAggregateExec",
            Self::Rerun { .. } => "RerunExec",
            Self::Scalars(_) => "DeltaSubqueriesExec",
            Self::Handled(spec) => spec.name(true),
            Self::Sharded(sharded) => sharded.name(),
            Self::Fused(fused) => match fused.kernel {
                Kernel::Keep(_) => "DeltaJoinMergeExec",
                Kernel::Sum(_) => "DeltaJoinSumExec",
                Kernel::Nearest(_) => "DeltaJoinArgMinExec",
            },
        }
    }
}

/// The operation's details, without its name.
impl fmt::Display for Operation {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Scan { name, view, .. } => f.write_str(&view.spell(name)),
            Self::Once => f.write_str("does not depend on the loop"),
            Self::Project(exprs) => write!(f, "expr=[{}]", list(exprs)),
            Self::Filter(predicate) => write!(f, "{predicate}"),
            Self::Union => f.write_str("all"),
            Self::Join(join) | Self::IndexJoin { join, .. } => write!(f, "{join}"),
            Self::Aggregate(spec) => {
                write!(f, "gby=[{}], aggr=[{}]", list(&spec.keys), list(&spec.calls))
            }
            Self::Rerun { always: true, .. } => f.write_str("every iteration"),
            Self::Rerun { .. } => f.write_str("when an input changes"),
            Self::Scalars(slots) => f.write_str(&list(slots)),
            Self::Handled(spec) => spec.fmt(f),
            Self::Sharded(sharded) => sharded.fmt(f),
            Self::Fused(fused) => {
                write!(f, "{}, {}", fused.join, fused.consumer)?;
                match &fused.kernel {
                    Kernel::Nearest(spec) if spec.distance.is_some() => f.write_str(", simd"),
                    _ => Ok(()),
                }
            }
        }
    }
}

impl fmt::Display for JoinSpec {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let pairs = self.left_keys.iter().zip(&self.right_keys);
        let on = list(pairs.map(|(left, right)| format!("({left}, {right})")));
        write!(f, "join_type={}, on=[{on}]", self.join_type)?;
        self.filter.iter().try_for_each(|filter| write!(f, ", filter={filter}"))?;
        self.reason.iter().try_for_each(|reason| write!(f, ", cost=[{reason}]"))
    }
}

impl fmt::Display for AggregateCall {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.function {
            Function::Count => f.write_str("count"),
            Function::Sum => f.write_str("sum"),
            Function::Avg => f.write_str("avg"),
            Function::Best(extreme) => f.write_str(extreme.name()),
            Function::ArgBest(extreme) => write!(f, "arg_{}", extreme.name()),
        }?;
        write!(f, "({})", list(&self.arguments))?;
        self.filter.iter().try_for_each(|filter| write!(f, " FILTER (WHERE {filter})"))
    }
}
