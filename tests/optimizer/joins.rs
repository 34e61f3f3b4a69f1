//! The order of a step's joins.

use super::{reasons, same_when_off, sorted_rows};
use crate::support::{CLUSTER, DELTA, Random, Setup, fuzz_cases, rows};

const CHAIN: &str = "
    CREATE TABLE wide AS SELECT value % 200 AS a, value * 7 % 50 AS b FROM range(10000);
    CREATE TABLE fan AS SELECT value % 50 AS b, value % 400 AS c FROM range(400);
    CREATE TABLE few AS SELECT value * 90 AS c, value + 1 AS d FROM range(4)";

fn reaching(joins: &str) -> String {
    format!(
        "WITH t (a, n) AS (SELECT value, value FROM range(200))
         UNION UNTIL FIXPOINT BY a KEEP MIN(n) (SELECT d, n + 1 FROM {joins})"
    )
}

#[tokio::test]
async fn a_bad_order_is_replaced_and_a_good_one_stays() {
    let session = DELTA.session();
    rows(&session, CHAIN).await;
    let bad = reaching("t JOIN wide USING (a) JOIN fan USING (b) JOIN few USING (c)");
    let why = reasons(&session, "join order", &bad).await;
    assert!(why.contains("for (((t ⋈ wide) ⋈ fan) ⋈ few)") && why.contains("(fan ⋈ few)"), "{why}");
    assert!(reasons(&session, "recursion", &bad).await.contains("t has about 200 base rows"));
    let good = reaching("few JOIN fan USING (c) JOIN wide USING (b) JOIN t USING (a)");
    assert!(reasons(&session, "join order", &good).await.contains("stays"));
    let expected = sorted_rows(&session, &good).await;
    assert_eq!(same_when_off(&session, "join_order", &bad).await, expected);

    session.set("rex.optimizer.join_order", "false").unwrap();
    assert_eq!(reasons(&session, "join order", &bad).await, "");
}

#[tokio::test]
async fn a_condition_that_can_fail_stays_above_its_joins() {
    let session = DELTA.session();
    rows(&session, CHAIN).await;
    // No row of `few` has the c of 1.
    let query = reaching(
        "t JOIN wide USING (a) JOIN fan USING (b) JOIN few ON few.c = fan.c
           AND (n + d) / (fan.c - 1) < 1000",
    );
    assert!(reasons(&session, "join order", &query).await.contains("against"));
    assert_eq!(same_when_off(&session, "join_order", &query).await.len(), 200);
}

/// Three to five tables with NULLs and repeated rows, joined as a random tree.
fn random_program(random: &mut Random) -> (String, String) {
    let mut tables = String::new();
    for at in 0..4 {
        let (count, [x, y]) = (3 + random.below(40), [(); 2].map(|()| 2 + random.below(20)));
        tables += &format!(
            "CREATE OR REPLACE TABLE u{at} AS SELECT nullif(value * 7 % {x}, 3) AS x,
             CAST(value * 5 % {y} AS INT) AS y FROM range({count});"
        );
    }
    let (count, mut joins) = (3 + random.below(3), "t j0".to_owned());
    let column = |random: &mut Random, below| {
        format!("j{}.{}", random.below(below), ["x", "y"][random.below(2)])
    };
    for at in 1..count {
        let table =
            if random.below(7) == 0 { "t".to_owned() } else { format!("u{}", random.below(4)) };
        let kind = if random.below(8) == 0 { "LEFT" } else { "INNER" };
        joins += &format!(" {kind} JOIN {table} j{at} ON j{at}.x = {}", column(random, at));
        if let Some(comparison) = ["=", "<=", "<>"].get(random.below(9)) {
            joins += &format!(" AND j{at}.y {comparison} {}", column(random, at));
        }
    }
    let (key, value) = (column(random, count), column(random, count));
    let step = match random.below(3) {
        0 => format!("(SELECT {key}, {value} FROM {joins})"),
        1 => format!("BY x KEEP MIN(y) (SELECT {key}, coalesce({value}, 9) FROM {joins})"),
        _ => format!(
            "BY x OR AFTER 3 ITERATIONS (SELECT {key}, sum({value}) % 5 FROM {joins} GROUP BY 1)"
        ),
    };
    (
        tables,
        format!(
            "WITH t (x, y) AS (SELECT value, value % 4 FROM range(6)) UNION UNTIL FIXPOINT {step}"
        ),
    )
}

#[tokio::test(flavor = "multi_thread")]
async fn any_order_gives_the_same_rows() {
    let sessions = [DELTA, Setup { threads: 2, ..DELTA }, DELTA, CLUSTER].map(Setup::session);
    let mut reordered = 0;
    for seed in fuzz_cases(24) {
        let session = &sessions[seed as usize % sessions.len()];
        let (tables, query) = random_program(&mut Random(seed));
        println!("{tables}\n{query}");
        rows(session, &tables).await;
        same_when_off(session, "join_order", &query).await;
        reordered += usize::from(reasons(session, "join order", &query).await.contains("against"));
    }
    assert!(reordered >= 5, "{reordered}");
}
