//! The order and place of conditions that call functions.

use std::time::Duration;

use rex_sql::{Params, Session};

use super::{Calls, reasons, same_when_off};
use crate::handlers::fixtures;
use crate::support::{CLUSTER, DELTA, PARALLEL, Setup, rows, try_rows};

const SLOW: Duration = Duration::from_micros(100);
const ROWS: usize = 10_000;

async fn session(setup: Setup) -> Session {
    let session = fixtures::session(setup);
    let tables = "CREATE TABLE t AS SELECT value AS n, value + 1 AS m FROM range(10000);
                  CREATE TABLE few AS SELECT value * 500 + 1 AS n, value AS m FROM range(20);
                  CREATE TABLE repeats AS SELECT value % 20 * 500 + 1 AS n FROM range(10000);
                  SET rex.optimizer.function_cache = false";
    rows(&session, tables).await;
    session
}

#[tokio::test]
async fn a_cheap_filter_comes_before_a_deterministic_function_only() {
    let query = "SELECT count(*) FROM t WHERE slow(n) % 2 = 0 AND n % 100 = 0";
    for is_deterministic in [true, false] {
        let (session, calls) = (session(DELTA).await, Calls::default());
        session.register_handler(calls.identity("slow", Duration::ZERO, is_deterministic)).unwrap();
        assert_eq!(rows(&session, query).await, [["100"]]);
        assert_eq!(calls.take(), if is_deterministic { ROWS / 100 } else { ROWS });
        assert_eq!(reasons(&session, "predicate", query).await.is_empty(), !is_deterministic);
        same_when_off(&session, "predicate_order", query).await;
    }
}

#[tokio::test]
async fn functions_are_ranked_by_a_trial_and_then_by_their_runs() {
    let (session, calls) = (session(DELTA).await, Calls::default());
    session.register_handler(calls.identity("slow", SLOW, true)).unwrap();
    let query = "SELECT count(*) FROM t WHERE slow(n) % 2 = 0 AND times(n) % 200 = 0";
    assert!(reasons(&session, "predicate order", query).await.contains("calibrated"));
    assert_eq!(rows(&session, query).await, [["100"]]);
    assert!(calls.take() < ROWS / 8);
    assert!(reasons(&session, "predicate order", query).await.contains("observed), then"));
    same_when_off(&session, "predicate_order", query).await;
}

#[tokio::test]
async fn hints_take_the_place_of_a_trial() {
    let (session, calls) = (session(DELTA).await, Calls::default());
    let hinted = |name, micros| {
        let function = calls.identity(name, Duration::ZERO, true);
        function.with_cost(Duration::from_micros(micros)).with_selectivity(0.5)
    };
    let by_argument = Calls::default().identity("shape", Duration::ZERO, true);
    session.register_handler(hinted("fixed", 50)).unwrap();
    session.register_handler(hinted("shaped", 1).with_cost_shape(by_argument)).unwrap();
    for (argument, first) in [("n % 10", "shaped"), ("n", "fixed")] {
        let query = format!("SELECT * FROM t WHERE shaped({argument}) > 1 AND fixed(n) > 1");
        let why = reasons(&session, "predicate order", &query).await;
        assert!(why.starts_with(&format!("predicate order: {first}")), "{why}");
    }
    assert_eq!(calls.take(), 0);
}

#[tokio::test]
async fn a_function_goes_above_a_join_that_drops_rows_and_beneath_one_that_adds_them() {
    let (session, calls) = (session(DELTA).await, Calls::default());
    session.register_handler(calls.identity("slow", SLOW, true)).unwrap();
    for (from, argument, place) in [
        ("t a JOIN few", "m", "goes above"),
        ("few a JOIN repeats", "m", "stays beneath"),
        // Either side can test the key.
        ("t a JOIN few", "n", "slow(few.n) % 3 > 0 stays beneath"),
        ("few a JOIN repeats", "n", "slow(few.n) % 3 > 0 stays beneath"),
    ] {
        let query =
            format!("SELECT a.n FROM {from} b ON a.n = b.n WHERE slow(a.{argument}) % 3 > 0");
        let why = reasons(&session, "predicate place", &query).await;
        assert!(why.contains(place), "{why}");
        calls.take();
        rows(&session, &query).await;
        assert!(calls.take() < ROWS / 10, "{query}");
        assert!(!same_when_off(&session, "predicate_order", &query).await.is_empty());
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_guard_keeps_a_function_from_failing() {
    for setup in [DELTA, Setup { batch_size: 512, ..PARALLEL }, CLUSTER] {
        let session = session(setup).await;
        for (rest, expected) in [
            ("t WHERE n <> 0 AND share_of_100(n) > 9", "10"),
            ("t WHERE times(n) > 0 AND share_of_100(n) > 9", "10"),
            ("t WHERE times(n - 7000) <> 0 AND share_of_100(n - 7000) > 9", "10"),
            ("t WHERE times(n) > 0 AND 100 / n > 9", "10"),
            ("t JOIN few USING (n) WHERE share_of_100(t.n) > 9", "1"),
            ("t JOIN few USING (n) WHERE share_of_100(t.m - 1) > 9", "1"),
            ("t JOIN repeats USING (n) WHERE share_of_100(t.n - 7000) < 99", "9500"),
        ] {
            let query = format!("SELECT count(*) FROM {rest}");
            assert_eq!(rows(&session, &query).await, [[expected]], "{query}");
        }
        for rest in [
            "t WHERE n < 5 AND share_of_100(n) > 9",
            "t JOIN repeats USING (n) WHERE share_of_100(t.n - 1) > 0",
        ] {
            let query = format!("SELECT count(*) FROM {rest}");
            let error = try_rows(&session, &query, &Params::new()).await.unwrap_err();
            assert!(error.to_string().contains("0 has no share"), "{error}");
        }
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_step_gives_the_same_rows() {
    for setup in [DELTA, CLUSTER] {
        let query = "WITH r (k, n) AS (SELECT n % 50, n % 7 + 1 FROM t WHERE n < 50)
            UNION UNTIL FIXPOINT BY k OR AFTER 4 ITERATIONS (
              SELECT t.n % 50, sum(r.n) % 7 + 1 FROM r JOIN t ON t.n % 61 = k
              WHERE times(t.n, 3) % 4 > 0 AND t.n < 3000 AND times(r.n) <> 6 AND r.n <> 4
                AND share_of_100(r.n - 4) < 99
              GROUP BY 1)";
        let session = session(setup).await;
        assert!(reasons(&session, "predicate order", query).await.contains("then"));
        // As it is written, the guard need not come first.
        let query = query.replace("r.n - 4", "r.n");
        assert_eq!(same_when_off(&session, "predicate_order", &query).await.len(), 50);
    }
}

#[tokio::test]
async fn a_condition_on_one_key_still_guards_another() {
    let query = "SELECT count(*) FROM t JOIN few ON t.n = few.m AND 1 / t.n = few.n
                 WHERE times(t.n) > 0";
    assert_eq!(same_when_off(&session(DELTA).await, "predicate_order", query).await, [["0"]]);
}
