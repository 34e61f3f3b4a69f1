//! The check of a column that is declared `NOT NULL`.

use datafusion::arrow::datatypes::DataType;
use datafusion::common::{Result, ScalarValue, exec_err};
use datafusion::logical_expr::{
    ColumnarValue, ScalarFunctionArgs, ScalarUDFImpl, Signature, Volatility,
};

/// Gives its first argument, or fails if that has a NULL. The second names the column.
#[derive(Debug, PartialEq, Eq, Hash)]
pub struct NotNull(Signature);

impl Default for NotNull {
    fn default() -> Self {
        Self(Signature::any(2, Volatility::Immutable))
    }
}

impl ScalarUDFImpl for NotNull {
    fn name(&self) -> &str {
        "not_null"
    }

    fn signature(&self) -> &Signature {
        &self.0
    }

    fn return_type(&self, given: &[DataType]) -> Result<DataType> {
        Ok(given[0].clone())
    }

    fn invoke_with_args(&self, mut call: ScalarFunctionArgs) -> Result<ColumnarValue> {
        let has_null = match &call.args[0] {
            ColumnarValue::Array(values) => values.logical_null_count() > 0,
            ColumnarValue::Scalar(value) => value.is_null() && call.number_rows > 0,
        };
        if has_null {
            let column = ScalarValue::try_from_array(&call.args[1].to_array(1)?, 0)?;
            return exec_err!("{column} is NULL in some row");
        }
        Ok(call.args.swap_remove(0))
    }
}
