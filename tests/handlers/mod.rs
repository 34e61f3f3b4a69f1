//! Handlers through the Rust API. Their SQL is tested in `slt/handlers.slt`.

mod faults;
pub mod fixtures;
mod listings;
mod spilling;
mod twins;

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use datafusion::arrow::datatypes::DataType::{Int64, Utf8};
use rex_sql::Params;
use rex_sql::handlers::{ANY, Handler, Signature};

use crate::support::{DELTA, NO_DELTA, rows, try_rows};

#[tokio::test]
async fn a_deterministic_function_sees_only_what_changed() {
    for (setup, is_deterministic, expected) in
        [(DELTA, true, 10), (DELTA, false, 55), (NO_DELTA, true, 55)]
    {
        let (session, calls) = (setup.session(), Arc::new(AtomicUsize::new(0)));
        let signature = Signature::new(&[("n", Int64)], &[("a", Int64), ("b", Int64)]);
        let signature = if is_deterministic { signature.deterministic() } else { signature };
        let counter = Arc::clone(&calls);
        let next = Handler::table_by_row("next", signature, move |delta, output| {
            counter.fetch_add(1, Relaxed);
            output.insert((delta.row.get::<i64>(0)? + 1, 0_i64));
            Ok(())
        });
        session.register_handler(next).unwrap();
        let sql = "WITH r (n, zero) AS (SELECT 1, 0) UNION UNTIL FIXPOINT
                   (SELECT next(n).{a, b} FROM r WHERE next(n).a <= 10) SELECT max(n) FROM r";
        assert_eq!(rows(&session, sql).await, [["10"]]);
        assert_eq!(calls.load(Relaxed), expected, "{setup:?} {is_deterministic}");
    }
}

#[tokio::test]
async fn state_lasts_across_iterations_only_in_delta_mode() {
    let sql = "WITH r (k, n, heard) AS (VALUES (1, 1, ''), (2, 5, '')) UNION UNTIL FIXPOINT BY k OR AFTER 3 ITERATIONS (
                 SELECT 1, 2, log(n), 'insert' AS _op FROM r UNION ALL SELECT 2, 0, '', 'delete')
               SELECT heard FROM r";
    let heard = async |setup| rows(&fixtures::session(setup), sql).await.concat().concat();
    assert_eq!(heard(NO_DELTA).await, "insert 2");
    assert_eq!(heard(DELTA).await, "delete 1, delete 5, insert 1, insert 2, insert 5");

    let by_key = "WITH r (k, n, heard) AS (SELECT 1, 1, '') UNION UNTIL FIXPOINT BY k OR AFTER 2 ITERATIONS (
                    SELECT k, 2, log(n) FROM r GROUP BY k) SELECT heard FROM r";
    assert_eq!(rows(&fixtures::session(DELTA), by_key).await, [["insert 1, replace 2 for 1"]]);
}

#[tokio::test]
async fn a_parameter_takes_the_declared_type() {
    let session = fixtures::session(DELTA);
    let params = Params::new().with_text("op", "insert").with_text("n", "002");
    let sql = "SELECT annotate(upto($n).i, $op) ORDER BY 1";
    assert_eq!(try_rows(&session, sql, &params).await.unwrap(), [["1"], ["2"]]);
    let prepared = "PREPARE p (BIGINT) AS SELECT max(upto($1).square); EXECUTE p (3)";
    assert_eq!(rows(&session, prepared).await, [["9"]]);
}

#[tokio::test]
async fn a_handler_takes_the_place_of_a_function_and_of_an_earlier_handler() {
    let session = DELTA.session();
    for word in ["first", "second"] {
        let signature = Signature::new(&[("x", ANY)], &[("word", Utf8)]);
        let say = Handler::table_by_row("ABS", signature, move |_, output| {
            output.insert((word,));
            Ok(())
        });
        session.register_handler(say).unwrap();
        assert_eq!(rows(&session, "SELECT abs(-1)").await, [[word]]);
    }
}

#[test]
fn a_signature_that_cannot_work_is_refused() {
    let one = [("a", Int64)];
    for (signature, fault) in [
        (Signature::new(&one, &[]), "it has no output"),
        (Signature::new(&one, &[("a", ANY)]), "only if an argument is"),
        (Signature::new(&one, &[("a", Int64), ("A", Int64)]), "it names a twice"),
        (Signature::new(&one, &[("_op", Utf8), ("a", Int64)]), "_op must be its last output"),
        (Signature::new(&one, &one).with_default("b", 1), "a default for b, but no such argument"),
        (Signature::new(&one, &one).with_bucket(&one), "only a join handler has a bucket"),
    ] {
        let handler = Handler::table_by_row("f", signature, |_, _| Ok(()));
        let error = DELTA.session().register_handler(handler).unwrap_err().to_string();
        assert!(error.starts_with("cannot register f") && error.contains(fault), "{error}");
    }
}
