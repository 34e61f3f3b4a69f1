//! The operators that call users' handlers.
//!
//! A handler's annotated rows are not [`Delta`](rex_core::Delta)s: it may delete a row that never
//! was. So they travel as ordinary rows with a hidden [`mark`], which filters and projections carry
//! like any column, until they reach the merge, another handler, or a `Settle` that makes a
//! relation of them.
//!
//! Each operator is a [`Machine`]. In a step it lasts across strata; elsewhere, and under
//! `no_delta`, a `HandlerExec` runs a new one for a single stratum.

mod aggregate;
mod apply;
mod builtin;
mod cache;
mod call;
mod inbox;
mod join;
mod keyed;
pub mod mark;
mod scalar;
mod settle;
mod using;

use std::fmt;
use std::sync::Arc;

use datafusion::arrow::array::RecordBatch;
use datafusion::arrow::datatypes::SchemaRef;
use datafusion::common::Result;
use rex_core::Sign;

pub use self::aggregate::{GroupBySpec, Measure};
pub use self::apply::ApplySpec;
pub use self::cache::Cache;
pub use self::call::Call;
pub use self::join::JoinHandlerSpec;
pub use self::settle::SettleSpec;
pub use self::using::Using;
use crate::exprs::list;
use crate::run::Run;
use crate::state::persist::Persist;

#[derive(Clone, Debug)]
pub enum HandlerSpec {
    Apply(ApplySpec),
    GroupBy(GroupBySpec),
    Join(JoinHandlerSpec),
    Settle(SettleSpec),
}

/// Takes a machine's output. It is never called with a lock held.
pub(crate) type Emit<'a> = &'a (dyn Fn(Sign, RecordBatch) -> Result<()> + Sync);

pub(crate) trait Machine: Send + Sync {
    /// Takes rows of input number `input`, from any thread.
    fn push(&self, input: usize, sign: Sign, batch: RecordBatch, emit: Emit) -> Result<()>;

    /// The paper's punctuation on one input. Inputs run one after another, in their order.
    fn end_input(&self, _run: &Run, _input: usize, _emit: Emit) -> Result<()> {
        Ok(())
    }

    fn end_stratum(&self, _run: &Run, _emit: Emit) -> Result<()> {
        Ok(())
    }

    /// Replaces each handler state with one restored from what it saves.
    fn reload(&self) -> Result<()> {
        Ok(())
    }

    /// As for an operator, but one with state is never asked to clear it.
    fn persist(&self, _persist: &mut Persist) -> Result<()> {
        Ok(())
    }

    fn size(&self) -> usize {
        0
    }
}

pub(crate) struct Input {
    pub schema: SchemaRef,
    /// Columns on which no two rows agree. They tell which new row replaces which old one.
    pub unique: Option<Vec<usize>>,
}

impl HandlerSpec {
    pub(crate) fn start(
        &self,
        run: &Run,
        inputs: &[Input],
        schema: SchemaRef,
        in_loop: bool,
    ) -> Result<Arc<dyn Machine>> {
        Ok(match self {
            Self::Apply(spec) => Arc::new(apply::Apply { spec: spec.clone(), schema }),
            Self::GroupBy(spec) => {
                Arc::new(aggregate::GroupBy::new(run, spec, &inputs[0], schema, in_loop)?)
            }
            Self::Join(spec) => Arc::new(join::Join::new(run, spec, inputs, schema)?),
            Self::Settle(spec) => Arc::new(settle::Settle::new(run, spec, &inputs[0], schema)?),
        })
    }

    /// Whether its output is only what it emitted in the latest stratum, rather than in them all.
    pub(crate) fn expires(&self) -> bool {
        match self {
            Self::GroupBy(spec) => spec.expires,
            Self::Join(spec) => spec.expires,
            Self::Apply(_) | Self::Settle(_) => false,
        }
    }

    /// Whether its state can depend on the strata before, and not just on its present input.
    pub(crate) fn has_memory(&self) -> bool {
        !matches!(self, Self::Apply(_))
    }

    /// Whether it can be given any share of its input, wherever that is.
    pub(crate) fn is_local(&self) -> bool {
        matches!(self, Self::Apply(_) | Self::GroupBy(GroupBySpec { is_partial: true, .. }))
    }

    /// Its name in `EXPLAIN`, in a step and elsewhere.
    pub(crate) fn name(&self, in_loop: bool) -> &'static str {
        let name = match self {
            Self::Apply(_) => "DeltaApplyExec",
            Self::GroupBy(_) => "DeltaHandlerAggregateExec",
            Self::Join(_) => "DeltaHandlerJoinExec",
            Self::Settle(_) => "DeltaSettleExec",
        };
        if in_loop { name } else { name.trim_start_matches("Delta") }
    }
}

impl fmt::Display for HandlerSpec {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Apply(spec) => write!(f, "{}", spec.call),
            Self::GroupBy(spec) => {
                let mode = if spec.is_partial { "partial, " } else { "" };
                write!(f, "{mode}keys={}, aggr=[{}]", spec.keys, list(&spec.measures))
            }
            Self::Join(spec) => write!(f, "keys={}, {}", spec.keys, spec.call),
            Self::Settle(_) => f.write_str("deletes take rows back"),
        }
    }
}
