//! What is large gets its answer, or a clear refusal.

use crate::support::{DELTA, Random, Sandbox, fuzz_cases, repository};

const EDGES: &str = "CREATE VIEW edges AS
    SELECT value % 997 AS src, value * value % 991 AS dst, value % 7 + 0.5 AS weight FROM range(600000)";

/// Each has several times as much state as the limit.
#[test]
fn state_spills_under_a_memory_limit_and_leaves_no_file() {
    let sandbox = Sandbox::new();
    sandbox.write("spilled/.keep", "");
    for query in [
        "WITH t (id, dist) AS (SELECT 1, 0) UNION UNTIL FIXPOINT BY id KEEP MIN(dist) (
           SELECT dst, dist + weight FROM t JOIN edges ON src = id)",
        "WITH t (id, dist) AS (SELECT value, 1.0 FROM range(997))
         UNION UNTIL FIXPOINT BY id OR AFTER 2 ITERATIONS (
           SELECT dst, sum(dist * weight) FROM t JOIN edges ON src = id GROUP BY dst)",
        "WITH t (id, dist) AS (SELECT value, value FROM range(400))
         UNION UNTIL FIXPOINT BY id OR AFTER 1 ITERATIONS (
           SELECT a % 400, sum(n) FROM (
             SELECT t.id * 400 + value AS a, sum(dist) AS n FROM t, range(300) GROUP BY 1) GROUP BY 1)",
        // An index that no kernel has.
        "WITH t (id, dist) AS (SELECT 1, 0) UNION UNTIL FIXPOINT OR AFTER 2 ITERATIONS (
           SELECT dst, CAST(weight AS INT) % (dist + 2) FROM t JOIN edges ON src = id AND dst > dist)",
        // A large relation.
        "WITH t (id, dist) AS (SELECT value, 0 FROM range(400)) UNION UNTIL FIXPOINT (
           SELECT id * 300 + value, (dist + 1) % 2 FROM t, range(300) WHERE id < 400)",
        // Text that views point to, as Parquet's is.
        "WITH t (id, dist) AS (SELECT 0, 0) UNION UNTIL FIXPOINT OR AFTER 2 ITERATIONS (
           SELECT k + 1, k FROM t JOIN (
             SELECT value AS k, arrow_cast(repeat('x', 2000) || value, 'Utf8View') AS x FROM range(6000))
           ON k = id AND strpos(x, CAST(id AS TEXT)) > 0)",
        // The points of k-means, each of which comes twice.
        "WITH t (id, dist) AS (VALUES (0, 0.0), (1, 50.0), (2, 700.0))
         UNION UNTIL FIXPOINT BY id OR AFTER 3 ITERATIONS (
           SELECT id, avg(x) FROM (
             SELECT x, arg_min(id, (x - dist) * (x - dist)) AS id
             FROM (SELECT value / 2 AS p, CAST(value / 2 % 1001 AS DOUBLE) AS x FROM range(600000)), t
             GROUP BY p, x) GROUP BY id)",
        // Long values.
        "WITH t (id, dist, s) AS (SELECT value, value, repeat('x', 300) || value FROM range(24000))
         UNION UNTIL FIXPOINT BY id (SELECT id, 0, s FROM t WHERE id < 5)",
    ] {
        let script = format!("{EDGES}; {query} SELECT count(*) AS n, sum(dist) AS total FROM t");
        let limited = |folder: &str| {
            let mut command = sandbox.command(&["--threads=2", "--memory-limit=4M", "--format=csv"]);
            command.args(["-c", &script]).env("TMPDIR", sandbox.path(folder)).output().unwrap()
        };
        let spilled = limited("spilled");
        assert_eq!(String::from_utf8_lossy(&spilled.stderr), "", "{query}");
        assert_eq!(String::from_utf8_lossy(&spilled.stdout), sandbox.csv(&["-c", &script]));
        assert_eq!(sandbox.path("spilled").read_dir().unwrap().count(), 1);
        assert!(String::from_utf8_lossy(&limited("absent").stderr).contains("cannot spill to"));
    }
}

#[test]
fn a_deep_statement_runs_or_is_refused() {
    let sandbox = Sandbox::new();
    sandbox.write("deep.rql", format!("SELECT 1{} AS n", "::INT".repeat(1500)));
    assert_eq!(sandbox.csv(&["deep.rql"]), "n\n1\n");
    for (start, link) in [
        ("SELECT 1", " + 1"),
        ("SELECT 1", " UNION SELECT 1"),
        ("SELECT NULL::INT", "[]"),
        ("SELECT NULL::", "ARRAY<"),
        ("SELECT ", "("),
        ("", "EXPLAIN "),
        ("DECLARE $x DEFAULT 1", "+1"),
    ] {
        sandbox.write("deep.rql", start.to_owned() + &link.repeat(20_000));
        sandbox.assert_fails(&["deep.rql"], 1, "chains more than 10000");
    }
}

#[test]
fn a_line_without_end_is_refused() {
    let sandbox = Sandbox::new();
    sandbox.write("long.csv", "a,b\n1,2\n3,4\n".to_owned() + &"x".repeat(65 << 20));
    sandbox.assert_fails(
        &["-t", "t=long.csv", "-c", "SELECT 1"],
        1,
        "line 4 is longer than 64 MiB",
    );
}

#[test]
fn seventy_thousand_iterations_are_ordinary() {
    let counting = "WITH t (k, n) AS (SELECT 1, 0)
                    UNION UNTIL FIXPOINT BY k (SELECT k, n + 1 FROM t WHERE n < 70000)";
    assert_eq!(Sandbox::new().csv(&["-c", counting]), "k,n\n1,70000\n");
}

/// The examples, with words dropped, doubled or swapped for others. `REX_CASES` gives more.
#[tokio::test]
async fn a_garbled_statement_is_planned_or_refused_without_a_panic() {
    let files =
        ["examples", "algorithms"].map(|folder| repository().join(folder).read_dir().unwrap());
    let mut paths: Vec<_> = files.into_iter().flatten().map(|file| file.unwrap().path()).collect();
    paths.retain(|path| path.extension().is_some_and(|extension| extension == "rql"));
    paths.sort();
    let texts: Vec<_> = paths.iter().map(|path| std::fs::read_to_string(path).unwrap()).collect();
    let pieces = "( ) , ; . { } .{ ' \" $ ? -- /* é WITH RECURSIVE UNION ALL UNTIL FIXPOINT BY KEEP \
                  MIN USING TOLERANCE PERCENT OR AFTER WHEN ITERATIONS DECLARE TABLE DEFAULT AS * \
                  delta( previous( iteration() _op NULL -1 1e999 PARTITIONED => SELECT FROM";
    let (pieces, session) = (Vec::from_iter(pieces.split_whitespace()), DELTA.session());
    let tables = "CREATE TABLE edges (src BIGINT, dst BIGINT, weight DOUBLE);
                  CREATE TABLE points (id BIGINT, x DOUBLE, y DOUBLE)";
    session.sql(tables).await.unwrap();
    let params = rex_sql::Params::new().with_text("source", "1").with_text("k", "2");
    let mut planned = 0;
    for seed in fuzz_cases(400) {
        let mut random = Random(seed);
        let code = texts[random.below(texts.len())].lines().filter(|line| !line.starts_with("--"));
        let code = code.collect::<Vec<_>>().join("\n");
        let mut words: Vec<_> = code.split_inclusive([' ', '(', ')', ',', '.']).collect();
        for _ in 0..=random.below(2) {
            let (at, other) = (random.below(words.len()), words[random.below(words.len())]);
            let new = [&[][..], &[other], &[" ", pieces[random.below(pieces.len())], " "]];
            let new = new[random.below(3)].to_vec();
            words.splice(at..at + random.below(2), new);
        }
        let text = words.concat();
        println!("{seed}");
        for statement in session.split(&text).unwrap_or_default() {
            match session.plan(&statement, &params).await {
                Ok(_) => planned += usize::from(statement.is_query()),
                Err(error) => {
                    assert!(!error.to_string().contains("Internal error"), "{text}\n{error}")
                }
            }
        }
    }
    assert!(planned > 10, "{planned}");
}
