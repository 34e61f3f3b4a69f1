//! The counters of finished tasks, and `hadoop_counters()`.

use std::iter::repeat_n;
use std::sync::Arc;

use datafusion::arrow::array::{ArrayRef, Int64Array, StringArray};
use datafusion::arrow::datatypes::DataType::{Int64, Utf8};
use datafusion::common::Result;
use rex_core::handlers::{Counts, Deltas, Emitted, Handler, Signature};

use crate::frame::Reply;

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Counter {
    pub group: String,
    pub name: String,
    pub value: i64,
}

pub fn read(reply: &mut Reply) -> Result<Counts> {
    let mut counts = Counts::new();
    for _ in 0..reply.count()? {
        let count = counts.entry((reply.string()?, reply.string()?)).or_default();
        *count = count.wrapping_add(i64::from_le_bytes(reply.array()?));
    }
    Ok(counts)
}

pub fn table(totals: impl Fn() -> Vec<Counter> + Send + Sync + 'static) -> Handler {
    let signature = Signature::new(&[], &[("group", Utf8), ("name", Utf8), ("value", Int64)]);
    Handler::table("hadoop_counters", signature, move |calls: &Deltas| {
        let totals = totals();
        let rows = Vec::from_iter(calls.groups.iter().flat_map(|_| &totals));
        let columns: Vec<ArrayRef> = vec![
            Arc::new(StringArray::from_iter_values(rows.iter().map(|row| &row.group))),
            Arc::new(StringArray::from_iter_values(rows.iter().map(|row| &row.name))),
            Arc::new(Int64Array::from_iter_values(rows.iter().map(|row| row.value))),
        ];
        let owners = calls.groups.iter().flat_map(|&call| repeat_n(call, totals.len()));
        Ok(Emitted::new(owners.collect(), columns))
    })
    .staying()
}
