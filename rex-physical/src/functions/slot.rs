//! A value that the loop sets and a step's expressions read: `iteration()`, or a scalar subquery.

use std::fmt;
use std::hash::{Hash, Hasher};
use std::sync::Arc;

use datafusion::arrow::datatypes::DataType;
use datafusion::common::{Result, ScalarValue, exec_err};
use datafusion::logical_expr::{
    ColumnarValue, ScalarFunctionArgs, ScalarUDFImpl, Signature, Volatility,
};
use parking_lot::Mutex;

#[derive(Clone, Debug)]
pub struct ScalarSlot(Arc<Slot>);

#[derive(Debug)]
struct Slot {
    name: String,
    data_type: DataType,
    signature: Signature,
    value: Mutex<Option<ScalarValue>>,
}

impl ScalarSlot {
    /// A slot is `changing` if it can hold another value in each stratum.
    pub fn new(name: String, data_type: DataType, changing: bool) -> Self {
        let volatility = if changing { Volatility::Volatile } else { Volatility::Stable };
        let (signature, value) = (Signature::nullary(volatility), Mutex::new(None));
        Self(Arc::new(Slot { name, data_type, signature, value }))
    }

    /// NULL until it is filled.
    pub fn value(&self) -> Result<ScalarValue> {
        self.0.value.lock().clone().unwrap_or(ScalarValue::Null).cast_to(&self.0.data_type)
    }

    pub fn fill(&self, value: ScalarValue) {
        *self.0.value.lock() = Some(value);
    }
}

impl PartialEq for ScalarSlot {
    fn eq(&self, other: &Self) -> bool {
        Arc::ptr_eq(&self.0, &other.0)
    }
}

impl Eq for ScalarSlot {}

impl Hash for ScalarSlot {
    fn hash<H: Hasher>(&self, state: &mut H) {
        Arc::as_ptr(&self.0).hash(state);
    }
}

impl fmt::Display for ScalarSlot {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}()", self.0.name)
    }
}

impl ScalarUDFImpl for ScalarSlot {
    fn name(&self) -> &str {
        &self.0.name
    }

    fn signature(&self) -> &Signature {
        &self.0.signature
    }

    fn return_type(&self, _: &[DataType]) -> Result<DataType> {
        Ok(self.0.data_type.clone())
    }

    fn invoke_with_args(&self, _: ScalarFunctionArgs) -> Result<ColumnarValue> {
        // DataFusion tries some expressions while planning, such as an IN list, and keeps what it gets.
        let Some(value) = self.0.value.lock().clone() else {
            return exec_err!("{self} has no value until the loop runs, and cannot be used here");
        };
        Ok(ColumnarValue::Scalar(match value.data_type() == self.0.data_type {
            true => value,
            false => value.cast_to(&self.0.data_type)?,
        }))
    }
}
