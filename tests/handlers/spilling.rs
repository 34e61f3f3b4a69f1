//! `USING` with a relation, and with candidates, that are several times a memory limit.

use datafusion::prelude::SessionContext;
use rex_sql::Session;

use super::fixtures;
use crate::support::{DELTA, Setup, rows};

fn limited() -> Session {
    // In small batches some keys still get into memory, so both kinds of row are met.
    let config = Setup { threads: 2, batch_size: 256, ..DELTA }.config();
    let runtime = Session::runtime(Some(4 << 20)).unwrap();
    let session = Session::from_context(SessionContext::new_with_config_rt(config, runtime));
    fixtures::all().into_iter().for_each(|handler| session.register_handler(handler).unwrap());
    session
}

#[tokio::test(flavor = "multi_thread")]
async fn using_equals_keep_min_under_a_limit() {
    for step in [
        "SELECT id, level / 8, note FROM t",
        // Its output is kept from deltas. It has new keys, and several candidates for one.
        "SELECT id * 2 % 9000, level / 8, note FROM t UNION ALL SELECT id / 3, 3, note FROM t",
    ] {
        let program = |merge| {
            format!(
                "WITH t (id, level, note) AS (
                   SELECT value, value % 64, repeat('x', 1000) FROM range(6000))
                 UNION UNTIL FIXPOINT BY id {merge} OR AFTER 3 ITERATIONS ({step})
                 SELECT id % 7, count(*), sum(id * level), sum(length(note)) FROM t
                 GROUP BY 1 ORDER BY 1"
            )
        };
        let expected = rows(&DELTA.session(), &program("KEEP MIN(level)")).await;
        assert_eq!(rows(&limited(), &program("USING least_row()")).await, expected, "{step}");
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn using_adjusts_and_deletes_each_key_once_under_a_limit() {
    let sql = "WITH t (id, x) AS (SELECT repeat('x', 1000) || value, value % 4 FROM range(8000))
               UNION UNTIL FIXPOINT BY id USING add() OR AFTER 2 ITERATIONS (
                 SELECT id, 1, CASE WHEN x = 3 THEN 'delete' ELSE 'adjust' END AS _op FROM t)
               SELECT x, count(*) FROM t GROUP BY x ORDER BY x";
    assert_eq!(rows(&limited(), sql).await, [["2.0", "2000"], ["3.0", "2000"]]);
}

#[tokio::test(flavor = "multi_thread")]
async fn one_key_may_have_more_candidates_than_fit_a_limit() {
    let sql =
        "WITH t (id, note) AS (SELECT 0, repeat('x', 1000) || (value + 10000) FROM range(8000))
               UNION UNTIL FIXPOINT BY id USING least_row() (SELECT * FROM t)
               SELECT right(note, 5) FROM t";
    assert_eq!(rows(&limited(), sql).await, [["10000"]]);
}
