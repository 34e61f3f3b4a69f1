//! Aggregation before joins and rehashes.

use super::{reasons, same_when_off};
use crate::handlers::fixtures;
use crate::support::{CLUSTER, DELTA, Random, Sandbox, Setup, fuzz_cases, rows};

const TABLES: &str = "
    CREATE TABLE l AS SELECT nullif(value % 11, 5) AS k, value % 3 AS g, nullif(value % 17, 2) - 6 AS n,
      value % 8 / 4.0 AS f, CAST(value % 9 / 2.0 AS DECIMAL(9, 2)) AS d FROM range(330);
    CREATE TABLE r AS SELECT nullif(value % 13, 7) AS k, 'g' || nullif(value % 4, 0) AS g,
      CASE WHEN value % 13 > 0 THEN value % 5 END AS n FROM range(390);
    CREATE TABLE names (k BIGINT PRIMARY KEY, name TEXT);
    INSERT INTO names SELECT value, 'n' || (value % 2) FROM range(12);
    CREATE TABLE many AS SELECT value AS id, value % 12 AS k, value * 7 % 101 AS n FROM range(6000)";

async fn session(setup: Setup) -> rex_sql::Session {
    let session = fixtures::session(setup);
    rows(&session, TABLES).await;
    session
}

#[tokio::test(flavor = "multi_thread")]
async fn the_plan_follows_the_aggregate_and_the_data() {
    let session = session(DELTA).await;
    for (query, reason) in [
        (
            "SELECT l.g, sum(r.n) FROM l JOIN r USING (k) GROUP BY 1",
            "on l (330 rows in 33 groups) and r",
        ),
        (
            "SELECT l.g, parted_total(r.n) FROM l JOIN r USING (k) GROUP BY 1",
            "and r (390 rows in 13 groups)",
        ),
        ("SELECT k, least_two(n) FROM many GROUP BY k", "is computed in parts before the rehash"),
        ("SELECT id, least_two(n) FROM many GROUP BY id", "stays whole"),
        (
            "SELECT k, name, median(n) FROM many JOIN names USING (k) GROUP BY 1, 2",
            "with the key of names",
        ),
        (
            "SELECT k, name, middle(n) FROM many JOIN names USING (k) GROUP BY 1, 2",
            "with the key of names",
        ),
        (
            "SELECT a.id, sum(b.n) FROM many a JOIN many b USING (id) GROUP BY 1",
            "stays above the join",
        ),
    ] {
        let why = reasons(&session, "pre-aggregation", query).await;
        assert!(why.contains(reason), "{query}\n{why}");
        assert!(!same_when_off(&session, "pre_aggregation", query).await.is_empty());
    }
    // Neither has parts, and k is no key.
    for measure in ["median(r.n)", "total(r.n)"] {
        let query = format!("SELECT l.g, {measure} FROM l JOIN r USING (k) GROUP BY 1");
        assert_eq!(reasons(&session, "pre-aggregation", &query).await, "");
    }
}

#[tokio::test]
async fn an_aggregate_of_several_rows_does_not_repeat_those_of_another() {
    let session = session(DELTA).await;
    for from in ["many", "(SELECT l.k, r.n FROM l JOIN r USING (k))"] {
        let query = format!("SELECT k, least_two(n), count(*) FROM {from} GROUP BY k");
        assert!(same_when_off(&session, "pre_aggregation", &query).await.len() > 12);
    }
}

#[tokio::test]
async fn what_can_fail_is_not_computed_on_rows_that_the_join_drops() {
    let query = "SELECT l.g, sum(100 / (r.k - 12)) FROM l JOIN r USING (k) GROUP BY 1";
    assert_eq!(same_when_off(&session(DELTA).await, "pre_aggregation", query).await.len(), 3);
}

#[tokio::test]
async fn odd_aggregates_give_the_same_rows() {
    let session = session(DELTA).await;
    let nines = "9".repeat(38);
    let odd = format!(
        "CREATE TABLE odd AS SELECT value % 13 AS k, (value - 7.0) / (value - 7.0) * value AS f,
           CAST(CASE WHEN value % 13 = 12 THEN '{nines}' ELSE '1' END AS DECIMAL(38, 0)) AS d
         FROM range(6000)"
    );
    rows(&session, &odd).await;
    for query in [
        "SELECT min(f), max(f) FROM odd JOIN r USING (k)",
        "SELECT l.g, regr_count(DISTINCT l.g, r.n), count(*) FROM l JOIN r USING (k) GROUP BY 1",
        "SELECT k, name, avg(d) FROM odd JOIN names USING (k) GROUP BY 1, 2",
        "SELECT g, sum(d) FILTER (WHERE d < 9 OR n > 9) FROM odd JOIN r USING (k) GROUP BY 1",
    ] {
        assert!(!same_when_off(&session, "pre_aggregation", query).await.is_empty());
    }
}

/// Inlined, the expression would have 3^20 parts; on all rows, the text would take terabytes.
#[test]
fn planning_does_not_blow_up() {
    let mut chain = "SELECT l.g + 1 AS x FROM l JOIN r USING (k)".to_owned();
    for _ in 0..20 {
        chain = format!(
            "SELECT CASE WHEN x % 2 = 0 THEN x / 2 ELSE 3 * x + 1 END AS x FROM ({chain}) c"
        );
    }
    let long = "SELECT count(*) AS n FROM names JOIN (
                  SELECT length(repeat('ab', id * 100000)) AS k FROM many WHERE id < 2) m USING (k)";
    let answer = |query| Sandbox::new().csv(&["-c", &format!("{TABLES}; {query}")]);
    assert_eq!(answer(format!("SELECT max(x) AS n FROM ({chain})")), "n\n4\n");
    assert_eq!(answer(long.to_owned()), "n\n1\n");
}

const MEASURES: &[&str] = &[
    "count(*)",
    "count(r.n)",
    "count(DISTINCT l.n)",
    "sum(l.n)",
    "sum(r.n)",
    "sum(l.n * r.n)",
    "sum(l.f)",
    "sum(l.d)",
    "sum(l.n) FILTER (WHERE r.n > 2)",
    "count(*) FILTER (WHERE l.n > 99)",
    "avg(l.f)",
    "avg(r.n)",
    "min(r.g)",
    "max(l.n)",
    "max(CASE l.n WHEN 0 THEN 'nan'::DOUBLE ELSE l.f END)",
    "bool_and(r.n < 4)",
    "parted_total(l.n)",
    "parted_total(r.n)",
];

#[tokio::test(flavor = "multi_thread")]
async fn any_group_by_over_joins_gives_the_same_rows() {
    let (mut sessions, mut moved) = (Vec::new(), 0);
    for setup in [DELTA, Setup { threads: 3, batch_size: 256, ..DELTA }, CLUSTER] {
        sessions.push(session(setup).await);
    }
    for seed in fuzz_cases(36) {
        let (session, mut random) = (&sessions[seed as usize % 3], Random(seed));
        let mut pick = |all: &[&'static str]| all[random.below(all.len())];
        let keys = pick(&["", "l.g,", "r.g,", "l.k,", "l.g, r.g,", "l.g + r.n,"]);
        let on = pick(&["", "", "AND l.g < r.n", "AND l.g > 9", "JOIN names ON names.k = r.k"]);
        let measures = [pick(MEASURES), pick(MEASURES), pick(MEASURES)];
        let [a, b, c] = measures;
        let query = format!(
            "SELECT {keys} {a} AS a, {b} AS b, {c} AS c FROM l JOIN r ON l.k = r.k {on} GROUP BY ALL"
        );
        println!("{query}");
        same_when_off(session, "pre_aggregation", &query).await;
        moved += usize::from(reasons(session, "pre-aggregation", &query).await.contains("beneath"));
    }
    assert!(moved >= 12, "{moved}");
}

#[tokio::test(flavor = "multi_thread")]
async fn a_step_takes_partial_results_back() {
    for setup in [DELTA, Setup { threads: 2, batch_size: 256, ..DELTA }, CLUSTER] {
        let session = session(setup).await;
        for measure in ["sum(t.n)", "count(*) + min(t.n)", "parted_total(t.n)", "parted_total(r.n)"]
        {
            let query = format!(
                "WITH t (id, k, n) AS (SELECT id, k, n FROM many WHERE id < 3000)
                 UNION UNTIL FIXPOINT BY id OR AFTER 3 ITERATIONS (
                   SELECT r.n, {measure} % 12, {measure} % 997 FROM t JOIN r USING (k) GROUP BY r.n)"
            );
            same_when_off(&session, "pre_aggregation", &query).await;
            let why = reasons(&session, "pre-aggregation", &query).await;
            assert!(why.contains("beneath the join"), "{query}\n{why}");
        }
    }
}
