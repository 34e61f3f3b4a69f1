use super::{assert_refused, read, read_in};
use crate::support::PARALLEL_NO_DELTA;

const CLEAN: &str = "src,dst,weight\n1,2,0.5\n3,4,\n5,6,1250.0\n";
const ROWS: [&str; 4] = ["src|dst|weight", "1|2|0.5", "3|4|NULL", "5|6|1250.0"];

fn utf16(text: &str, bytes: fn(u16) -> [u8; 2]) -> Vec<u8> {
    text.encode_utf16().flat_map(bytes).collect()
}

#[tokio::test]
async fn every_way_to_save_a_table_gives_its_rows() {
    let marked = format!("\u{feff}{CLEAN}");
    let texts = [
        CLEAN.replace('\n', "\r"),
        CLEAN.replace('\n', "\r\n\r\n"),
        CLEAN.replace('\n', ",\n,,\n \n"),
        CLEAN.replace(',', " , "),
        CLEAN.replace(',', "\t").replace("\t\n", "\t\\N\n"),
        CLEAN.replace(',', ";").replace('.', ",").replace("1250", "1.250"),
        CLEAN.replace(',', "|") + "\u{1a}",
        format!("sep=;\n{}", CLEAN.replace(',', ";")),
        format!("Links\nExported on 5 May, by Ann\n\n{CLEAN}"),
        format!("Links,,\n,,\n{CLEAN}"),
        format!("# a \"comment\n% and, another\n{CLEAN}# the end"),
        CLEAN.replace("3,4", "src,dst,weight\n# here, too\n3,4"),
        CLEAN.replace("1,2,0.5", "\"1\", \"2\" ,\"0.5\""),
        "  src   dst\tweight\n    1     2\t   0.5\n 3 4 \\N \n5 6 1250.0".to_owned(),
        "My graph\nsrc dst weight\n1 2 0,5\n3 4 \\N\n5 6 1250,0\n".to_owned(),
        marked.clone(),
    ];
    let encoded = [
        utf16(&marked, u16::to_le_bytes),
        utf16(&marked, u16::to_be_bytes),
        utf16(CLEAN, u16::to_le_bytes),
    ];
    for contents in texts.map(String::into_bytes).into_iter().chain(encoded) {
        for name in ["a.csv", "a.edges"] {
            let table = read(name, &contents, "").await;
            assert_eq!(table.lines, ROWS, "{name}: {}", contents.escape_ascii());
            assert_eq!(table.types, "Int64 Int64 Float64", "{name}: {}", contents.escape_ascii());
        }
    }
}

#[tokio::test]
async fn a_tidy_file_is_left_to_the_parallel_reader() {
    for contents in [CLEAN, "# c\r\n1\t2\r\n", "1 2\n3 4\n", "id,name\n1,\"a,\n\"\"b\"\n"] {
        let table = read("a.txt", contents, "").await;
        assert!(table.is_read_by_datafusion && table.notes.is_empty(), "{contents:?}: {table:?}");
    }
}

#[tokio::test]
async fn a_first_edge_is_kept() {
    for (contents, first) in [
        ("root,1\n1,2\n1,3\n", "root|1"),
        ("ann,bob\nbob,cy\n", "ann|bob"),
        ("ann,\nbob,ann\n", "ann|NULL"),
        ("NA,NA\n1,2\n", "NA|NA"),
        ("Links of May\n1,2\n3,4\n", "1|2"),
        ("1e3,2\n3,4\n", "1000.0|2"),
    ] {
        assert_eq!(read("a.csv", contents, "").await.lines[1], first, "{contents:?}");
    }
    assert_eq!(read("a.txt", "ann bob\ncy di\n", "").await.lines[1], "ann|bob");
    assert_eq!(read("a.csv", "id,2020\n1,5\n", "").await.lines, ["id|2020", "1|5"]);
    assert_eq!(read("a.csv", " Src , DST \nx,y\n", "").await.lines, ["Src|DST", "x|y"]);
}

#[tokio::test]
async fn marks_that_belong_to_the_data_stay() {
    for (name, contents, rows) in [
        ("a.csv", "name,n\n#tag,1\n%x,2\n", &["name|n", "#tag|1", "%x|2"][..]),
        ("a.txt(a,b,c)", "up IN O\n% NN O\n, , O\n", &["a|b|c", "up|IN|O", "%|NN|O", ",|,|O"]),
        (
            "a.tsv",
            "name\tn\n\"Al\" Smith\t1\n5\" disk\t2\n",
            &["name|n", "\"Al\" Smith|1", "5\" disk|2"],
        ),
        ("a.csv", "name\nAnn Lee\n\"\"\n\" x \"\n", &["name", "Ann Lee", "NULL", " x "]),
    ] {
        assert_eq!(read(name, contents, "").await.lines, rows);
    }
}

#[tokio::test]
async fn a_code_page_is_guessed_only_if_it_looks_western() {
    let table = read("a.csv", b"name,n\nZo\xeb \x80,1\n", "").await;
    assert_eq!(table.lines[1], "Zoë €|1");
    assert!(table.notes.contains("Windows-1252"));
    let russian = b"name,n\n\xcf\xf0\xe8\xe2\xe5\xf2,1\n";
    assert_refused("a.csv", russian, "", "line 2 does not look like Windows-1252").await;
    assert_eq!(read("a.csv", russian, "encoding=windows-1251").await.lines[1], "Привет|1");
    assert_refused("a.csv", b"name,n\nZo\xc3\xab,1\nZo\xeb,2\n", "", "line 2 does not look").await;
    assert_refused("a.csv", b"name,n\nZo\xeb,2\n", "encoding=utf-8", "line 2 is not UTF-8").await;
}

#[tokio::test]
async fn each_guess_can_be_overridden() {
    for (contents, options, rows) in [
        ("a:b\n1:2\n", "delimiter=:", &["a|b", "1|2"][..]),
        ("1,2\n3,4\n", "header=true", &["1|2", "3|4"]),
        ("id\n1,5\n2,5\n", "delimiter=none decimal=comma", &["id", "1.5", "2.5"]),
        ("9,9\nid,n\n1,2\nTotal,2\n", "skip=1 last_line=3", &["id|n", "1|2"]),
        ("#a,1\n#b,2\n", "comment=none header=false", &["column_1|column_2", "#a|1", "#b|2"]),
        ("id,n\n!x\n1,2\n", "comment=!", &["id|n", "1|2"]),
        ("id,n\n\"a,2\n", "quote=none", &["id|n", "\"a|2"]),
        ("id,n\n'a,b',2\n", "quote='", &["id|n", "a,b|2"]),
        (
            "id,n\n a ,NA\nb,\\N\n,\n",
            "trim=false null=NA empty_rows=true",
            &["id|n", " a |NULL", "b|\\N", "NULL|NULL"],
        ),
        ("id,n\n007,1\n", "type.id=bigint type.N=double", &["id|n", "7|1.0"]),
        ("{a},b\n1,2\n", "format=delimited", &["{a}|b", "1|2"]),
    ] {
        assert_eq!(read("a.csv", contents, options).await.lines, rows, "{options}");
    }
    for (options, cause) in [
        ("heder=true", "there is no option heder"),
        ("header=maybe", "the option header is true or false, not 'maybe'"),
        ("type.x=text", "it has no column x"),
        ("type.weight=bigint", "line 2 has '0.5' in column weight, which is not a bigint"),
    ] {
        assert_refused("a.csv", CLEAN, options, cause).await;
    }
}

#[tokio::test]
async fn a_fault_is_named_with_its_line() {
    for (contents, cause) in [
        (&b"1,2\n3,4,5\n"[..], "line 2 has 3 fields, but line 1 has 2"),
        (b"a,b\r\n1,2\r\n\r\n3\r\n", "line 4 has 1 field, but line 1 has 2"),
        (b"value\n1,5\n2,25\n", "line 2 has 2 fields, but line 1 has 1"),
        (b"a,b\n1,\"x\n2,y\n3,z\n", "line 2 opens a quote"),
        (b"a,b\n1,\"x\n2,\"y\"\n", "line 2 opens a quote"),
        (b"a,b\n1,2\n3,4\nTotal,6\n", "line 4 has 'Total' below a column of values"),
        (b"a,b\n1,\0\n", "line 2 has a NUL"),
        (b"", "no rows"),
        (b"# only this\n", "no rows"),
        (b"1\n2\n", "2 columns are named, but it has 1"),
        (b"\x1f\x8b\x08\0\0\0\0\0\0\x03\x33", "damaged or cut short"),
        (b"PK\x03\x04....", "workbook or a zip archive"),
    ] {
        assert_refused("bad.txt(a,b)", contents, "", cause).await;
    }
}

/// The file is large enough to be surveyed in parts.
#[tokio::test(flavor = "multi_thread")]
async fn what_comes_late_in_a_file_counts() {
    let (session, rows) = (PARALLEL_NO_DELTA.session(), 2200);
    let start = "src,dst,pad\n".to_owned() + &format!("1,2,{}\n", "x".repeat(4000)).repeat(rows);
    let with =
        async |end: &str| read_in(&session, "a.csv", (start.clone() + end).as_bytes(), "").await;
    let table = with("007,NA,\"a\nb\"\n").await.unwrap();
    assert_eq!(table.types, "Utf8View Utf8View Utf8View");
    assert_eq!(table.lines.len(), rows + 2);
    assert!(table.lines.contains(&"007|NA|a\nb".to_owned()));
    assert!(with("3,4\n").await.unwrap_err().contains("line 2202 has 2 fields"));
}
