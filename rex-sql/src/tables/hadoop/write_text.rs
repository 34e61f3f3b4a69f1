//! Text as `TextOutputFormat` writes it: a key, a tab and a value, with no header and no quotes.

use std::fmt::Write;

use bytes::Bytes;
use datafusion::arrow::array::{Array, RecordBatch};
use datafusion::arrow::datatypes::Schema;
use datafusion::arrow::util::display::{ArrayFormatter, FormatOptions};
use datafusion::common::{Result, exec_datafusion_err, plan_err};
use datafusion::datasource::file_format::write::BatchSerializer;

pub struct TextWriter;

impl TextWriter {
    pub fn new(schema: &Schema) -> Result<Self> {
        match schema.fields().len() {
            1 | 2 => Ok(Self),
            count => plan_err!(
                "a .txt file takes a key and a value, or one column, not {count}; write .tsv"
            ),
        }
    }
}

impl BatchSerializer for TextWriter {
    fn serialize(&self, batch: RecordBatch, _: bool) -> Result<Bytes> {
        let (options, mut columns, mut out) = (FormatOptions::new(), Vec::new(), String::new());
        for column in batch.columns() {
            let cells = ArrayFormatter::try_new(column, &options)?;
            columns.push((cells, column.logical_nulls(), column.data_type().is_floating()));
        }
        for row in 0..batch.num_rows() {
            // As in Hadoop, a NULL is left out with its tab, and a row of them with its line.
            let mut separator = "";
            for (cells, nulls, is_float) in &columns {
                if nulls.as_ref().is_some_and(|nulls| nulls.is_null(row)) {
                    continue;
                }
                write!(out, "{separator}{}", cells.value(row))
                    .map_err(|_| exec_datafusion_err!("a value cannot be written as text"))?;
                // Java parses only its own spelling.
                if *is_float && out.ends_with("inf") {
                    out.truncate(out.len() - "inf".len());
                    out.push_str("Infinity");
                }
                separator = "\t";
            }
            if !separator.is_empty() {
                out.push('\n');
            }
        }
        Ok(out.into())
    }
}
