//! The counters of finished tasks, and `hadoop_counters()`.

use std::collections::BTreeMap;
use std::iter::repeat_n;
use std::sync::Arc;

use datafusion::arrow::array::{ArrayRef, Int64Array, StringArray};
use datafusion::arrow::datatypes::DataType::{Int64, Utf8};
use datafusion::common::{Result, plan_err};
use parking_lot::Mutex;
use rex_core::handlers::{Deltas, Emitted, Handler, Signature};

use crate::frame::Reply;

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Counter {
    pub group: String,
    pub name: String,
    pub value: i64,
}

#[derive(Default)]
pub struct Counters(Mutex<BTreeMap<(String, String), i64>>);

impl Counters {
    pub fn add(&self, reply: &mut Reply) -> Result<()> {
        let mut totals = self.0.lock();
        for _ in 0..reply.count()? {
            let total = totals.entry((reply.string()?, reply.string()?)).or_default();
            // As Java's long does.
            *total = total.wrapping_add(i64::from_le_bytes(reply.array()?));
        }
        Ok(())
    }

    pub fn totals(&self) -> Vec<Counter> {
        let totals = self.0.lock().clone().into_iter();
        totals.map(|((group, name), value)| Counter { group, name, value }).collect()
    }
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
}

/// A `hadoop_counters` that refuses to be planned, since each process counts only its own tasks.
pub fn counters_on_cluster() -> Handler {
    table(Vec::new).with_typer(|_| {
        plan_err!("hadoop_counters is not available with workers, which each count their own tasks")
    })
}
