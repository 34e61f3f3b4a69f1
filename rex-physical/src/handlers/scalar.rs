//! A user's scalar function, as DataFusion calls it.

use std::sync::Arc;

use datafusion::arrow::array::{RecordBatch, new_empty_array};
use datafusion::arrow::datatypes::Schema;
use datafusion::common::{Result, internal_err};
use datafusion::logical_expr::ColumnarValue;
use rex_core::handlers::{Kind, checked_column};

use super::{Cache, Call};
use crate::batches::make_batch;

impl Call {
    /// Calls a scalar function on `rows` rows.
    pub fn scalar(
        &self,
        arguments: Vec<ColumnarValue>,
        rows: usize,
        cache: Option<&Cache>,
    ) -> Result<ColumnarValue> {
        let (Kind::Scalar(function), [output]) =
            (self.handler.kind(), &self.signature.outputs()[..])
        else {
            return internal_err!("{self} is not a scalar function");
        };
        let columns = arguments.into_iter().map(|argument| argument.into_array(rows));
        let schema = Arc::new(Schema::new(self.signature.arguments().clone()));
        let arguments = make_batch(&schema, columns.collect::<Result<_>>()?, rows)?;
        let call = |arguments: &RecordBatch| {
            let rows = arguments.num_rows();
            self.handler.guard(|| checked_column(&function.call(arguments)?, output, rows))
        };
        let Some(cache) = cache else { return call(&arguments).map(ColumnarValue::Array) };
        let results =
            cache.results(self, &arguments, &|arguments| Ok(Some((None, call(arguments)?))))?;
        let none = || new_empty_array(output.data_type());
        Ok(ColumnarValue::Array(results.map_or_else(none, |(_, values)| values)))
    }
}
