use super::{assert_refused, read};

fn matrix(kind: &str, rest: &str) -> String {
    format!("%%MatrixMarket matrix coordinate {kind}\n% a comment\n\n{rest}")
}

#[tokio::test]
async fn a_matrix_is_a_table_of_edges() {
    for (kind, rest, options, rows) in [
        ("pattern general", "3 3 2\n1 2\n3 1\n", "", &["src|dst", "1|2", "3|1"][..]),
        ("pattern symmetric", "3 3 2\n2 1\n3 3\n", "", &["src|dst", "2|1", "1|2", "3|3"]),
        ("pattern symmetric", "3 3 1\n2 1\n", "mirror=false", &["src|dst", "2|1"]),
        (
            "real skew-symmetric",
            "2 2 1\n 2  1  +5\n",
            "",
            &["src|dst|weight", "2|1|5.0", "1|2|-5.0"],
        ),
        ("integer general", "2 2 0\n", "", &["src|dst|weight"]),
    ] {
        assert_eq!(read("a.txt", matrix(kind, rest), options).await.lines, rows);
    }
}

#[tokio::test]
async fn a_dimacs_file_is_a_table_of_edges() {
    let table = read("a.gr", "c 9th challenge\np sp 3 2\nc arcs\na 1 2 7\na 3 1 9\n", "").await;
    assert_eq!(table.lines, ["src|dst|weight", "1|2|7", "3|1|9"]);
    assert_eq!(table.types, "Int64 Int64 Int64");
    assert_eq!(read("a.col", "p edge 2 1\ne 1 2\n", "").await.lines, ["src|dst", "1|2"]);
}

#[tokio::test]
async fn a_graph_that_is_not_what_it_says_is_refused() {
    for (contents, cause) in [
        (matrix("pattern general", "3 3 2\n1 2\n"), "says that it has 2 entries, but has 1"),
        (matrix("pattern general", "3 3 1\n1 4\n"), "line 5 has the vertex '4'"),
        (matrix("real general", "3 3 1\n1 2\n"), "line 5 has 2 fields"),
        (matrix("complex general", "1 1 1\n1 1 0 1\n"), "complex"),
        (matrix("real general", "3 3\n"), "must count its rows"),
        ("%%MatrixMarket matrix array real general\n1 1\n5\n".to_owned(), "'matrix coordinate'"),
        ("p sp 2 1\nv 1 2 3\n".to_owned(), "line 2 does not begin with 'a'"),
    ] {
        assert_refused("a.txt", contents, "", cause).await;
    }
}
