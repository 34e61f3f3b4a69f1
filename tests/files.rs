//! Files as tables, through `-t`.

use std::io::Write;

use flate2::Compression;
use flate2::write::GzEncoder;

use crate::support::Sandbox;

const ALL: &str = "SELECT * FROM t ORDER BY 1";

fn read(name: &str, columns: &str, contents: impl AsRef<[u8]>) -> String {
    let sandbox = Sandbox::new();
    sandbox.write(name, contents);
    sandbox.csv(&["-t", &format!("t{columns}={name}"), "-c", ALL])
}

#[test]
fn an_edge_list_as_snap_ships_it() {
    let mut gzip = GzEncoder::new(Vec::new(), Compression::fast());
    gzip.write_all(
        b"# Directed graph, \"test\"\r\n# FromNodeId\tToNodeId\r\n30\t1412\r\n3\t28\r\n",
    )
    .unwrap();
    assert_eq!(
        read("graph.txt.gz", "(src,dst)", gzip.finish().unwrap()),
        "src,dst\n3,28\n30,1412\n"
    );
}

#[test]
fn delimiters_and_headers_are_detected() {
    for (name, contents) in [
        ("a.csv", "from,to\n1,2\n3,4\n"),
        ("a.csv", "1,2\n3,4"),
        ("a.csv", "\u{feff}1;2\r\n\r\n3;4\r\n"),
        ("a.tsv", "\u{feff}u\tv\n1\t2\n3\t4\n"),
        ("a.e", "1 2\n3 4\n"),
        ("a", "% a comment\n1 2\n3 4\n"),
        ("a.jsonl", "{\"a\": 1, \"b\": 2}\n{\"a\": 3, \"b\": 4}\n"),
    ] {
        assert_eq!(read(name, "(src,dst)", contents), "src,dst\n1,2\n3,4\n", "{contents:?}");
    }
    assert_eq!(read("a.csv", "(x)", "a,b\n1,2\n"), "x,b\n1,2\n");
    assert_eq!(read("a.txt", "", "1 2\n"), "column_1,column_2\n1,2\n");
}

#[test]
fn a_first_edge_of_text_is_not_a_header() {
    assert_eq!(read("a.csv", "(x,y)", "ann,bob\ncy,di\n"), "x,y\nann,bob\ncy,di\n");
    assert_eq!(read("a.csv", "", "ann,bob\nbob,di\n"), "column_1,column_2\nann,bob\nbob,di\n");
    assert_eq!(read("a.csv", "(x,y)", "Source,Target\ncy,di\n"), "x,y\ncy,di\n");
}

#[test]
fn ids_stay_what_they_were() {
    let contents = "a,b,c\n007,NA,9007199254740993\n";
    assert_eq!(read("a.csv", "", contents), contents);
}

#[test]
fn folders_and_globs_read_all_their_files() {
    let sandbox = Sandbox::new();
    sandbox.write("parts/one.csv", "n\n1\n");
    sandbox.write("parts/two.csv", "n\n2\n");
    sandbox.write("parts/_SUCCESS", "");
    for path in ["t=parts", "t=parts/*.csv"] {
        assert_eq!(sandbox.csv(&["-t", path, "-c", ALL]), "n\n1\n2\n");
    }
    sandbox.write("parts/three.csv", "m\n3\n");
    sandbox.assert_fails(&["-t", "t=parts", "-c", ALL], 1, "have different columns");
}

#[test]
fn a_missing_file_is_named() {
    let message = "cannot read none.csv: there is no such file";
    Sandbox::new().assert_fails(&["-t", "t=none.csv", "-c", ALL], 1, message);
}

#[test]
fn guesses_are_noted_shown_and_overridden() {
    let sandbox = Sandbox::new();
    sandbox.write("a.csv", "ann;bob\ncy;di\n");
    let with = |more: &[&str]| sandbox.run(&[&["--format=csv", "-t", "t=a.csv"], more].concat());
    let guessed = with(&["-c", "SHOW CREATE TABLE t"]);
    assert!(
        guessed.err.starts_with("Note: a.csv: line 1 is taken for a header"),
        "{}",
        guessed.err
    );
    assert!(guessed.out.contains("delimiter=semicolon") && guessed.out.contains("header=true"));
    let told = with(&["--read", "t.header=false", "-c", ALL]);
    assert_eq!((&*told.out, &*told.err), ("column_1,column_2\nann,bob\ncy,di\n", ""));
    assert_eq!(with(&["--read", "u.header=false", "-c", ALL]).status, 2);
}

#[test]
fn hive_folders_become_columns_and_spare_the_others() {
    let sandbox = Sandbox::new();
    let rows = "VALUES (1, 2023, 'a/b', '007'), (2, 2024, 'c', '1'), (3, 2024, 'c', '1')";
    let copy = format!(
        "COPY (SELECT * FROM ({rows}) AS v (n, year, kind, zip)) TO 'data=x/' \
         STORED AS PARQUET PARTITIONED BY (year, kind, zip)"
    );
    sandbox.csv(&["-c", &copy]);
    let read = |path: &str, sql: &str| sandbox.csv(&["-t", &format!("t={path}"), "-c", sql]);
    let all = "n,year,kind,zip\n1,2023,a/b,007\n2,2024,c,1\n3,2024,c,1\n";
    assert_eq!(read("data=x", ALL), all);
    assert_eq!(read("./data=x/*/*/*/*.parquet", ALL), all);
    assert_eq!(read("data=x/year=2023", ALL), "n,kind,zip\n1,a/b,007\n");
    let filtered = "SELECT sum(n + year) AS s FROM t WHERE year > 2023 AND n < 3";
    assert_eq!(read("data=x", filtered), "s\n2026\n");
    assert_eq!(read("data=x", "SELECT count(*) AS n FROM t WHERE year = 1"), "n\n0\n");
    assert!(!read("data=x", &format!("EXPLAIN FORMAT INDENT {filtered}")).contains("year=2023"));

    sandbox.write("text/day=2024-01-05/a.csv", "n; m\n1; 2\n");
    sandbox.write("text/day=__HIVE_DEFAULT_PARTITION__/a.csv", "n,m\n3,4\n");
    assert_eq!(
        read("text", "SELECT m, day + 1 AS next FROM t ORDER BY n"),
        "m,next\n2,2024-01-06\n4,\n"
    );
    assert_eq!(
        sandbox.csv(&["-t", "t=text", "--read=t.partitions=false", "-c", ALL]),
        "n,m\n1,2\n3,4\n"
    );
}

#[test]
fn a_copy_that_fails_leaves_what_was_there() {
    let sandbox = Sandbox::new();
    let failing = "SELECT value % 3 AS k, 1 / (50000 - value) AS n FROM range(60000)";
    for file in ["out/a.csv", "out/a.parquet", "out/a.json", "out/a.arrow"] {
        sandbox.write(file, "old");
        sandbox.assert_fails(
            &["-c", &format!("COPY ({failing}) TO '{file}'")],
            1,
            "Divide by zero",
        );
        assert_eq!(sandbox.read(file), "old");
        sandbox.csv(&["-c", &format!("COPY (SELECT 7 AS n) TO '{file}'")]);
        assert_eq!(sandbox.csv(&["-t", &format!("t={file}"), "-c", ALL]), "n\n7\n");
    }
    let parts = format!("COPY ({failing}) TO 'parts/' STORED AS CSV PARTITIONED BY (k)");
    sandbox.assert_fails(&["-c", &parts], 1, "Divide by zero");
    sandbox.assert_fails(&["-t", "t=parts", "-c", ALL], 1, "cannot read parts");
    assert_eq!(sandbox.path("out").read_dir().unwrap().count(), 4);
}

#[test]
fn json_columns_keep_the_order_of_the_file() {
    let sandbox = Sandbox::new();
    sandbox.write("e.json", "{\"to\": {\"z\": 1}, \"from\": 2}\n{\"from\": 3, \"at\": 4}\n");
    let read = sandbox.csv(&[
        "-t",
        "e(first,second)=e.json",
        "-c",
        "SELECT first.z AS z, * EXCLUDE first FROM e",
    ]);
    assert_eq!(read, "z,second,at\n1,2,\n,3,4\n");
}

#[test]
fn json_keeps_large_ids_in_any_encoding() {
    let text = "{\"id\": 18446744073709551615, \"n\": -1, \"name\": \"é\"}\n\
                {\"id\": 1, \"n\": 9223372036854775809}\n";
    let marked = format!("\u{feff}{text}");
    let wide = marked.encode_utf16().flat_map(u16::to_le_bytes).collect();
    for contents in [Vec::from(text), marked.clone().into(), wide] {
        let sandbox = Sandbox::new();
        sandbox.write("e.json", contents);
        let read = sandbox.csv(&["-t", "e=e.json", "-c", "SELECT * FROM e"]);
        assert_eq!(read, "id,n,name\n18446744073709551615,-1,é\n1,9223372036854775809,\n");
    }
}

#[test]
fn a_json_column_of_numbers_and_words_is_text() {
    let sandbox = Sandbox::new();
    sandbox.write("e.json", "{\"id\": 1.50, \"at\": [7]}\n{\"id\": \"NA\", \"at\": [true]}\n");
    let read = sandbox.csv(&["-t", "e=e.json", "-c", "SELECT id, at[1] AS at FROM e"]);
    assert_eq!(read, "id,at\n1.50,7\nNA,true\n");
}

#[test]
fn a_json_column_of_lists_or_objects_and_other_values_is_refused_by_line() {
    let sandbox = Sandbox::new();
    for (second, third, message) in [
        ("1", "{\"x\": 1}", "line 3: the column a has objects or lists"),
        ("{\"x\": [1]}", "{\"x\": {}}", "line 3: the column a has objects or lists"),
        ("[1, 2]", "1", "e.json: line 3: Json error: whilst decoding field 'a'"),
    ] {
        let line = |value| format!("{{\"a\": {value}, \"b\": 2}}\r\n");
        sandbox.write("e.json", ["\r\n".to_owned(), line(second), line(third)].concat());
        sandbox.assert_fails(&["-t", "e=e.json", "-c", "SELECT * FROM e"], 1, message);
    }
    assert_eq!(sandbox.csv(&["-t", "e=e.json", "-c", "SELECT b FROM e"]), "b\n2\n2\n");
}

#[test]
fn nans_and_dictionaries_are_read_as_their_values() {
    let sandbox = Sandbox::new();
    let label =
        |letter| format!("arrow_cast('{letter}' || value, 'Dictionary(Int8, Utf8)') AS {letter}");
    let (a, b) = (label("a"), label("b"));
    let table = format!(
        "SELECT {a}, {b}, CASE value WHEN 7 THEN 'NaN'::DOUBLE ELSE 1.5 END AS x FROM range(120)"
    );
    let count = "SELECT count(DISTINCT id) AS n FROM (SELECT a AS id FROM t UNION ALL SELECT b FROM t ORDER BY 1 LIMIT 999)";
    for file in ["t.parquet", "t.arrow"] {
        sandbox.csv(&["-c", &table, "-o", file]);
        let read = |sql| sandbox.csv(&["-t", &format!("t={file}"), "-c", sql]);
        assert_eq!(read(count), "n\n240\n");
        assert_eq!(read("SELECT a FROM t WHERE isnan(x)"), "a\na7\n");
        assert_eq!(read("SELECT a FROM t WHERE x > 2 AND a <> ''"), "a\na7\n");
        assert_eq!(read("SELECT a FROM t WHERE x <> 1.5"), "a\na7\n");
    }
}

#[test]
fn a_header_alone_gives_no_types() {
    let sandbox = Sandbox::new();
    sandbox.write("parts/a.csv", "id\n");
    let ids = "SELECT id FROM t UNION ALL VALUES (10), (9) ORDER BY 1";
    assert_eq!(sandbox.csv(&["-t", "t=parts", "-c", ids]), "id\n9\n10\n");
    sandbox.write("parts/b.csv", "id\n100\n");
    assert_eq!(sandbox.csv(&["-t", "t=parts", "-c", ids]), "id\n9\n10\n100\n");
}

#[test]
fn what_a_parquet_file_knows_of_itself_changes_no_answer() {
    let sandbox = Sandbox::new();
    sandbox.csv(&[
        "-c",
        "COPY (SELECT * FROM (VALUES ('1'), ('100'), ('2')) t (s)) TO 'texts.parquet';
         COPY (SELECT 1 AS id, 7 AS kind) TO 'a.parquet';
         COPY (SELECT 7 AS id) TO 'b.parquet'",
    ]);
    let script = "SELECT max(CAST(s AS INT)) AS n FROM texts";
    assert_eq!(sandbox.csv(&["-t", "texts=texts.parquet", "-c", script]), "n\n100\n");
    let script = "SELECT a.id AS n FROM b s JOIN (
                    SELECT a.id, b.id FROM a LEFT JOIN b ON a.kind = b.id GROUP BY a.id, b.id)
                  ON s.id = b.id";
    assert_eq!(sandbox.csv(&["-t", "a=a.parquet", "-t", "b=b.parquet", "-c", script]), "n\n1\n");
}
