//! The cache of deterministic functions.

use std::time::Duration;

use super::{Calls, reasons, same_when_off};
use crate::handlers::fixtures;
use crate::support::{DELTA, PARALLEL, Setup, rows};

const SLOW: Duration = Duration::from_micros(10);

#[tokio::test(flavor = "multi_thread")]
async fn repeated_arguments_cost_one_call() {
    let query = "SELECT sum(slow(nullif(value % 50, 7))) FROM range(20000)";
    for (is_deterministic, is_on, expected) in
        [(true, true, 50), (true, false, 20_000), (false, true, 20_000)]
    {
        let (session, calls) = (Setup { batch_size: 1000, ..DELTA }.session(), Calls::default());
        session.register_handler(calls.identity("slow", SLOW, is_deterministic)).unwrap();
        session.set("rex.optimizer.function_cache", &is_on.to_string()).unwrap();
        assert_eq!(rows(&session, query).await, [[(400 * (1225 - 7)).to_string()]]);
        assert_eq!(calls.take(), expected);
        assert_eq!(reasons(&session, "function cache", query).await.is_empty(), expected > 50);
    }
}

/// Otherwise a quick function whose first call was slow would be cached for ever, at a loss.
#[tokio::test]
async fn a_function_that_seems_slow_is_timed_once_more() {
    let (session, calls) = (Setup { batch_size: 8192, ..DELTA }.session(), Calls::default());
    session.register_handler(calls.identity("slow", 20 * SLOW, true)).unwrap();
    let query = "SELECT sum(slow(value % 100)) FROM range(3000000)";
    assert_eq!(rows(&session, query).await, [[(30_000 * 4950).to_string()]]);
    assert_eq!(calls.take(), 100 + 16);
}

#[tokio::test(flavor = "multi_thread")]
async fn results_last_across_iterations() {
    let (session, calls) = (DELTA.session(), Calls::default());
    session.register_handler(calls.identity("slow", SLOW, true)).unwrap();
    let query = "WITH t (k, n) AS (SELECT 1, 0) UNION UNTIL FIXPOINT BY k OR AFTER 100 ITERATIONS (
                   SELECT k, slow(n + 1) % 7 FROM t)";
    assert_eq!(rows(&session, query).await, [["1", "2"]]);
    assert_eq!(calls.take(), 7);
}

#[tokio::test(flavor = "multi_thread")]
async fn rows_are_the_same_whether_it_hits_or_steps_aside() {
    let session = fixtures::session(Setup { batch_size: 4096, ..PARALLEL });
    for query in [
        "SELECT sum(times(value % 9, nullif(value % 4, 1)) * value) FROM range(50000)",
        "SELECT sum(times(value) % 1000) FROM range(150000)",
        "SELECT sum(value * i), count(*) FROM (SELECT value, upto(value % 4).i FROM range(9000))",
    ] {
        assert_ne!(same_when_off(&session, "function_cache", query).await[0][0], "NULL");
    }
}

#[tokio::test]
async fn a_view_keeps_no_results_between_statements() {
    let (session, calls) = (DELTA.session(), Calls::default());
    session.register_handler(calls.identity("slow", SLOW, true)).unwrap();
    rows(&session, "CREATE VIEW v AS SELECT sum(slow(value % 5)) FROM range(100)").await;
    for _ in 0..2 {
        assert_eq!(rows(&session, "SELECT * FROM v").await, [["200"]]);
        assert_eq!(calls.take(), 5);
    }
}
