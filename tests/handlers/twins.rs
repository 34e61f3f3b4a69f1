//! On generated steps, each handler gives what the built-in operator that it imitates does.

use rex_sql::Params;

use super::fixtures;
use crate::support::{
    DELTA, NO_DELTA, PARALLEL, PARALLEL_CLUSTER, PARALLEL_NO_DELTA, Random, rows, try_rows,
};

/// Queries from `(k, v)` in `@` to `(k, v)`: with handlers, and without.
const STAGES: [(&str, &str); 12] = [
    (
        "SELECT k, total(v) % 7 AS v FROM @ GROUP BY k",
        "SELECT k, coalesce(sum(v), 0) % 7 AS v FROM @ GROUP BY k",
    ),
    (
        "SELECT v % 3 AS k, (total(k) + count(*)) % 7 AS v FROM @ GROUP BY v % 3",
        "SELECT v % 3 AS k, (coalesce(sum(k), 0) + count(*)) % 7 AS v FROM @ GROUP BY v % 3",
    ),
    (
        "SELECT k, top_two(v).n AS v FROM @ GROUP BY k",
        "SELECT k, v FROM @ WHERE v IS NOT NULL QUALIFY row_number() OVER (PARTITION BY k ORDER BY v DESC) <= 2",
    ),
    (
        "SELECT k, upto(v % 3).i + v AS v FROM @",
        "SELECT k, i + v AS v FROM @ JOIN (VALUES (1), (2)) n (i) ON i <= v % 3",
    ),
    (
        "SELECT volatile_upto(v % 3).square AS k, v FROM @",
        "SELECT i * i AS k, v FROM @ JOIN (VALUES (1), (2)) n (i) ON i <= v % 3",
    ),
    (
        "SELECT pairs(v).b AS k, pairs(v).a AS v FROM @ JOIN e ON k = src",
        "SELECT dst AS k, v FROM @ JOIN e ON k = src",
    ),
    (
        "SELECT j AS k, (pairs(v).a + pairs(v).b) % 7 AS v FROM @, (SELECT k AS j, v AS b FROM r) WHERE k = j GROUP BY j",
        "SELECT k, (v + b) % 7 AS v FROM @, (SELECT k AS j, v AS b FROM r) WHERE k = j",
    ),
    ("SELECT k, annotate(v, 'same') AS v FROM @", "SELECT k, v FROM @"),
    ("SELECT k, v FROM @ WHERE (k + v) % 4 <> 1", ""),
    ("SELECT k, v FROM @ UNION ALL SELECT v, k FROM r", ""),
    ("SELECT DISTINCT k, v % 4 AS v FROM @", ""),
    ("SELECT dst AS k, v FROM @ LEFT JOIN e ON k = src", ""),
];

/// The last stage, which gives each key one row.
const LAST: [(&str, &str); 2] =
    [STAGES[0], ("SELECT k, max(v) + count(*) % 3 FROM @ GROUP BY k", "")];

fn program(stages: &[(&str, &str)], with_handlers: bool) -> String {
    let step = stages.iter().fold("r".to_owned(), |input, (handled, plain)| {
        let stage = if with_handlers || plain.is_empty() { handled } else { plain };
        format!("({})", stage.replace('@', &format!("{input} AS s")))
    });
    format!(
        "WITH r (k, v) AS (SELECT src, max(dst) FROM e GROUP BY src)
         UNION UNTIL FIXPOINT BY k OR AFTER 5 ITERATIONS {step} SELECT * FROM r ORDER BY k"
    )
}

#[tokio::test(flavor = "multi_thread")]
async fn handlers_equal_the_operators_that_they_imitate() {
    let cases = std::env::var("REX_CASES").map_or(60, |text| text.parse().unwrap());
    for seed in 0..cases {
        let mut random = Random(seed);
        let mut vertex = || ["0", "1", "2", "3", "4", "5", "6", "NULL"][random.below(8)];
        let edges: Vec<_> = (0..12).map(|_| format!("({}, {})", vertex(), vertex())).collect();
        let table =
            format!("CREATE TABLE e (src BIGINT, dst BIGINT) AS VALUES {}", edges.join(", "));
        let mut stages: Vec<_> =
            (0..=random.below(3)).map(|_| STAGES[random.below(STAGES.len())]).collect();
        stages.push(LAST[random.below(2)]);

        let (plain, handled) = (program(&stages, false), program(&stages, true));
        let expected = rows(&NO_DELTA.session(), &format!("{table}; {plain}")).await;
        // An iteration on workers takes a hundred times as long.
        let on_workers = (seed % 6 == 0).then_some(PARALLEL_CLUSTER);
        for setup in [DELTA, PARALLEL, PARALLEL_NO_DELTA].into_iter().chain(on_workers) {
            let sql = format!("{table}; {handled}");
            let found = try_rows(&fixtures::session(setup), &sql, &Params::new()).await;
            assert_eq!(
                found.map_err(|error| error.to_string()).as_ref(),
                Ok(&expected),
                "{setup:?}\n{sql}"
            );
        }
    }
}
