//! Each part of the optimizer changes plans, says why, and leaves results as they are.

mod aggregates;
mod cache;
mod joins;
mod predicates;

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::time::Duration;

use datafusion::arrow::array::{ArrayRef, AsArray, RecordBatch};
use datafusion::arrow::datatypes::{DataType::Int64, Int64Type};
use rex_sql::Session;
use rex_sql::handlers::{Handler, Signature};

use crate::support::rows;

/// The lines of `EXPLAIN` that begin with `topic`.
async fn reasons(session: &Session, topic: &str, query: &str) -> String {
    let plan = rows(session, &format!("EXPLAIN {query}")).await.concat().join("\n");
    Vec::from_iter(plan.lines().map(str::trim).filter(|line| line.starts_with(topic))).join("\n")
}

async fn sorted_rows(session: &Session, query: &str) -> Vec<Vec<String>> {
    let mut all = rows(session, query).await;
    all.sort();
    all
}

/// The rows of `query`, which must not depend on the part of the optimizer that `setting` names.
async fn same_when_off(session: &Session, setting: &str, query: &str) -> Vec<Vec<String>> {
    let setting = format!("rex.optimizer.{setting}");
    session.set(&setting, "false").unwrap();
    let expected = sorted_rows(session, query).await;
    session.set(&setting, "true").unwrap();
    assert!(sorted_rows(session, query).await == expected, "{query}");
    expected
}

/// How many rows a function has been given.
#[derive(Clone, Default)]
struct Calls(Arc<AtomicUsize>);

impl Calls {
    /// Since it was last asked.
    fn take(&self) -> usize {
        self.0.swap(0, Relaxed)
    }

    /// A function that gives its argument, and takes `each` for a row.
    fn identity(&self, name: &str, each: Duration, is_deterministic: bool) -> Handler {
        let (signature, calls) = (Signature::new(&[("n", Int64)], &[("n", Int64)]), self.clone());
        let signature = if is_deterministic { signature.deterministic() } else { signature };
        Handler::scalar(name, signature, move |rows: &RecordBatch| {
            calls.0.fetch_add(rows.num_rows(), Relaxed);
            std::thread::sleep(each * rows.num_rows() as u32);
            Ok(Arc::new(rows.column(0).as_primitive::<Int64Type>().clone()) as ArrayRef)
        })
    }
}
