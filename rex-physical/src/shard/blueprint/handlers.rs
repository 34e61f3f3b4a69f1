//! A handler's operator as bytes.

use datafusion::arrow::datatypes::{Schema, SchemaRef};
use datafusion::common::{Result, plan_err};
use datafusion::physical_plan::ExecutionPlan;
use rex_core::handlers::Side;
use serde::{Deserialize, Serialize};

use super::{Wire, Written};
use crate::handlers::{
    ApplySpec, Cache, Call, GroupBySpec, HandlerSpec, JoinHandlerSpec, Measure, SettleSpec,
};
use crate::plan::{HandlerExec, Plan};
use crate::state::persist::{Packed, from_bytes, to_bytes};

#[derive(Serialize, Deserialize)]
pub enum HandlerPrint {
    Apply {
        call: CallPrint,
        arguments: Vec<usize>,
        carried: Vec<usize>,
        mark: Option<usize>,
        is_cached: bool,
    },
    GroupBy {
        keys: usize,
        measures: Vec<MeasurePrint>,
        has_mark: bool,
        expires: bool,
        is_partial: bool,
    },
    Join {
        call: CallPrint,
        keys: usize,
        shown: Vec<usize>,
        sides: [Side; 2],
        expires: bool,
    },
    Settle(SettleSpec),
}

#[derive(Serialize, Deserialize)]
pub enum MeasurePrint {
    Handler(CallPrint, usize),
    Builtin(Written),
}

#[derive(Serialize, Deserialize)]
pub struct CallPrint {
    handler: String,
    /// The arguments and the bucket, in the types of this call.
    inputs: Packed,
    shows_op: bool,
}

impl CallPrint {
    fn new(Call { handler, signature, shows_op }: &Call) -> Result<Self> {
        if handler.stays() {
            return plan_err!("{} reads what only the requestor has", handler.name());
        }
        let inputs = Schema::new([&signature.arguments()[..], &signature.bucket()[..]].concat());
        let (handler, inputs) = (handler.name().to_owned(), Packed::schema(&inputs)?);
        Ok(Self { handler, inputs, shows_op: *shows_op })
    }

    fn call(&self, wire: &dyn Wire) -> Result<Call> {
        let handler = wire.handler(&self.handler)?;
        let signature = handler.signature_on(self.inputs.unpack_schema()?.fields())?;
        Ok(Call { handler, signature, shows_op: self.shows_op })
    }
}

impl HandlerPrint {
    pub fn new(spec: &HandlerSpec, input: &SchemaRef, wire: &dyn Wire) -> Result<Self> {
        let measure = |measure: &Measure| match measure {
            Measure::Handler(call, first) => {
                Ok(MeasurePrint::Handler(CallPrint::new(call)?, *first))
            }
            Measure::Builtin(function) => {
                wire.write_aggregate(function, input).map(MeasurePrint::Builtin)
            }
        };
        Ok(match spec.clone() {
            HandlerSpec::Apply(ApplySpec { call, arguments, carried, mark, cache }) => {
                let (call, is_cached) = (CallPrint::new(&call)?, cache.is_some());
                Self::Apply { call, arguments, carried, mark, is_cached }
            }
            HandlerSpec::GroupBy(GroupBySpec { keys, measures, has_mark, expires, is_partial }) => {
                let measures = measures.iter().map(measure).collect::<Result<_>>()?;
                Self::GroupBy { keys, measures, has_mark, expires, is_partial }
            }
            HandlerSpec::Join(JoinHandlerSpec { call, keys, shown, sides, expires }) => {
                Self::Join { call: CallPrint::new(&call)?, keys, shown, sides, expires }
            }
            HandlerSpec::Settle(spec) => Self::Settle(spec),
        })
    }

    pub fn spec(self, wire: &dyn Wire) -> Result<HandlerSpec> {
        let measure = |measure| match measure {
            MeasurePrint::Handler(call, first) => Ok(Measure::Handler(call.call(wire)?, first)),
            MeasurePrint::Builtin(bytes) => wire.read_aggregate(&bytes).map(Measure::Builtin),
        };
        Ok(match self {
            Self::Apply { call, arguments, carried, mark, is_cached } => {
                let (call, cache) = (call.call(wire)?, is_cached.then(Cache::default));
                HandlerSpec::Apply(ApplySpec { call, arguments, carried, mark, cache })
            }
            Self::GroupBy { keys, measures, has_mark, expires, is_partial } => {
                let measures = measures.into_iter().map(measure).collect::<Result<_>>()?;
                HandlerSpec::GroupBy(GroupBySpec { keys, measures, has_mark, expires, is_partial })
            }
            Self::Join { call, keys, shown, sides, expires } => {
                let call = call.call(wire)?;
                HandlerSpec::Join(JoinHandlerSpec { call, keys, shown, sides, expires })
            }
            Self::Settle(spec) => HandlerSpec::Settle(spec),
        })
    }
}

/// Outside a step, only an operator that can run wherever its rows are can be sent.
impl HandlerExec {
    pub fn to_bytes(&self, wire: &dyn Wire) -> Result<Vec<u8>> {
        self.check_can_be_sent()?;
        to_bytes(&HandlerPrint::new(&self.spec, &self.reveal().children()[0].schema(), wire)?)
    }

    pub fn check_can_be_sent(&self) -> Result<()> {
        if self.spec.is_local() {
            return Ok(());
        }
        plan_err!("a handler's state is partitioned only in a step, under rex.mode = 'delta'")
    }

    pub fn from_bytes(
        bytes: &[u8],
        inputs: Vec<Plan>,
        schema: &Schema,
        wire: &dyn Wire,
    ) -> Result<Self> {
        Ok(Self::new(from_bytes::<HandlerPrint>(bytes)?.spec(wire)?, inputs, schema).reveal())
    }
}
