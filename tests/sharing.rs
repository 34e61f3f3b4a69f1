//! A loop whose parts share one reading of a file gives what separate readings give.

use crate::support::{DELTA, NO_DELTA, PARALLEL, Sandbox, Setup, rows, try_rows};

const PROGRAMS: [&str; 6] = [
    // The degrees and both halves of the base follow the edges.
    "WITH degree AS (SELECT src, count(*) AS n FROM edges GROUP BY src),
     t (id, v) AS (SELECT src, 1.0 FROM edges UNION SELECT dst, 1.0 FROM edges)
     UNION UNTIL FIXPOINT BY id OR AFTER 4 ITERATIONS (
       SELECT e.dst, round(sum(t.v * d.n)) FROM edges e JOIN degree d ON d.src = e.src
       JOIN t ON t.id = e.src GROUP BY e.dst)",
    // Two readers run at the same time.
    "WITH links AS (SELECT src, dst FROM edges UNION ALL SELECT dst, src FROM edges),
     t (id, v) AS (SELECT DISTINCT src, src FROM links) UNION UNTIL FIXPOINT BY id KEEP MIN(v) (
       SELECT l.dst, t.v FROM t JOIN links l ON l.src = t.id)",
    // A NULL weight makes the kernel decline, so the edges are read again.
    "WITH t (id, v) AS (SELECT min(src), 0 FROM edges) UNION UNTIL FIXPOINT BY id KEEP MIN(v) (
       SELECT e.dst, t.v + e.weight FROM t JOIN edges e ON e.src = t.id)",
    // One reader stops early, and another needs no column.
    "WITH t (id, v) AS (SELECT 1, count(*) + (SELECT count(*) FROM edges)
                        FROM (SELECT src FROM edges WHERE EXISTS (SELECT dst FROM edges) LIMIT 3))
     UNION UNTIL FIXPOINT BY id KEEP MIN(v) (
       SELECT e.dst, t.v + (SELECT count(DISTINCT dst) FROM edges) FROM t JOIN edges e ON e.src = t.id)",
    // A part that is run again in each iteration.
    "WITH t (id) AS (SELECT max(dst) FROM edges) UNION UNTIL FIXPOINT (
       SELECT e.src FROM t JOIN edges e ON e.dst = t.id
       UNION ALL (SELECT src FROM (SELECT src FROM edges ORDER BY src LIMIT 9) WHERE src = iteration()))",
    // An inner loop runs once in each outer iteration.
    "WITH t (id) AS (SELECT 1) UNION UNTIL FIXPOINT OR AFTER 3 ITERATIONS (
       WITH near (id) AS (SELECT id FROM t WHERE id IN (SELECT src FROM edges))
       UNION UNTIL FIXPOINT OR AFTER 1 ITERATIONS (SELECT e.dst FROM near JOIN edges e ON e.src = near.id)
       SELECT id FROM near)",
];

fn edge(line: i64) -> String {
    // Only some batches have a value that does not fit 32 bits, or a NULL.
    let dst = if line == 70 { 1 << 40 } else { line * 7 % 41 - i64::from(line == 90) * 99 };
    let weight = if line == 50 { String::new() } else { (line % 9).to_string() };
    format!("{},{dst},{weight}\n", line % 37)
}

fn write_edges(sandbox: &Sandbox, file: &str, lines: std::ops::Range<i64>) {
    sandbox.write(file, format!("src,dst,weight\n{}", lines.map(edge).collect::<String>()));
}

async fn session(setup: Setup, sandbox: &Sandbox, path: &str) -> rex_sql::Session {
    let session = setup.session();
    session.register("edges", sandbox.path(path).to_str().unwrap(), &[]).await.unwrap();
    session
}

#[tokio::test(flavor = "multi_thread")]
async fn shared_scans_give_the_rows_of_separate_ones() {
    let sandbox = Sandbox::new();
    for part in 0..3 {
        write_edges(&sandbox, &format!("parts/{part}.csv"), 40 * part..40 * part + 40);
    }
    sandbox.csv(&["-t", "t=parts", "-c", "SELECT * FROM t", "-o", "edges.parquet"]);
    for program in PROGRAMS {
        let sql = format!("{program} SELECT * FROM t ORDER BY id");
        let expected = rows(&session(NO_DELTA, &sandbox, "parts").await, &sql).await;
        assert!(expected.len() > 5, "{sql}");
        for (setup, path) in [(DELTA, "parts"), (PARALLEL, "parts"), (PARALLEL, "edges.parquet")] {
            let session = session(setup, &sandbox, path).await;
            assert_eq!(rows(&session, &sql).await, expected, "{setup:?} {path} {sql}");
            let plan = rows(&session, &format!("EXPLAIN {sql}")).await.concat().concat();
            assert!(plan.contains("SharedScanExec"), "{plan}");
        }
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_bad_line_fails_whichever_reader_meets_it() {
    let sandbox = Sandbox::new();
    write_edges(&sandbox, "parts/0.csv", 0..40);
    sandbox.write("parts/1.csv", "src,dst,weight\n1,2,3\n4,5555,6\n");
    let session = session(PARALLEL, &sandbox, "parts").await;
    // Its types are settled by now.
    sandbox.write("parts/1.csv", "src,dst,weight\n1,2,3\n4,five,6\n");
    let error = try_rows(&session, PROGRAMS[1], &rex_sql::Params::new()).await.unwrap_err();
    assert!(error.to_string().contains("five"), "{error}");
}

#[tokio::test]
async fn rows_that_the_loop_only_aggregates_are_not_held() {
    let sandbox = Sandbox::new();
    write_edges(&sandbox, "edges.csv", 0..40);
    let sql = "EXPLAIN WITH links AS (SELECT src, dst, count(*) AS n FROM edges GROUP BY src, dst),
               t (id) AS (SELECT src FROM links)
               UNION UNTIL FIXPOINT (SELECT dst FROM t JOIN links ON src = id)";
    let plan = rows(&session(DELTA, &sandbox, "edges.csv").await, sql).await.concat().concat();
    assert!(plan.contains("DataSourceExec") && !plan.contains("SharedScanExec"), "{plan}");
}
