//! A table function outside a step, as bytes. It has no state, so it can run wherever its rows are.

use datafusion::arrow::datatypes::Schema;
use datafusion::common::{Result, plan_err};

use super::{CallPrint, Wire};
use crate::handlers::{ApplySpec, HandlerSpec};
use crate::plan::{HandlerExec, Plan};
use crate::state::persist::{from_bytes, to_bytes};

impl HandlerExec {
    pub fn to_bytes(&self) -> Result<Vec<u8>> {
        let HandlerSpec::Apply(ApplySpec { call, arguments, carried, mark }) = &self.spec else {
            return plan_err!(
                "a handler's state is partitioned only in a step, under rex.mode = 'delta'"
            );
        };
        to_bytes(&(CallPrint::new(call)?, arguments, carried, mark))
    }

    pub fn from_bytes(
        bytes: &[u8],
        inputs: Vec<Plan>,
        schema: &Schema,
        wire: &dyn Wire,
    ) -> Result<Self> {
        let (call, arguments, carried, mark): (CallPrint, _, _, _) = from_bytes(bytes)?;
        let spec = ApplySpec { call: call.call(wire)?, arguments, carried, mark };
        Ok(Self::new(HandlerSpec::Apply(spec), inputs, schema).reveal())
    }
}
