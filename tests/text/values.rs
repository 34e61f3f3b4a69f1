use super::read;

/// The cells become a column of a file with semicolons.
async fn column(cells: &str, options: &str) -> (String, String, String) {
    let lines = cells.split('|').map(|cell| format!("1;{cell}\n")).collect::<String>();
    let table = read("a.csv", format!("id;x\n{lines}"), options).await;
    let values: Vec<_> = table.lines[1..].iter().map(|line| &line[2..]).collect();
    (table.types["Int64 ".len()..].to_owned(), values.join("|"), table.notes)
}

#[tokio::test]
async fn ids_stay_what_they_were() {
    for cells in [
        "007|1",
        "NA|DE",
        "1|2|x",
        "9007199254740993|0.5",
        "18446744073709551615|1",
        "+4420|+331",
        "192.168.100.200|10.100.100.100",
        "1.2.10|1.2.11",
        "2024.1.5|2024.1.6",
        "1,2,3|4",
        "1,5|1.5",
        "2024-02-30",
    ] {
        let (data_type, values, _) = column(cells, "").await;
        assert_eq!((&*data_type, &*values), ("Utf8View", cells));
    }
    let extremes = "9223372036854775807|-9223372036854775808|9007199254740993";
    assert_eq!(column(extremes, "").await, ("Int64".into(), extremes.into(), String::new()));
}

#[tokio::test]
async fn numbers_and_dates_are_read_in_their_usual_spellings() {
    for (cells, options, data_type, values) in [
        ("1,5|-2|1.234,25|1 000,5", "", "Float64", "1.5|-2.0|1234.25|1000.5"),
        ("1,234.5|.5|1e3|-Infinity|NaN", "", "Float64", "1234.5|0.5|1000.0|-inf|NaN"),
        ("1.5|-Infinity|Inf|nan", "", "Float64", "1.5|-inf|inf|NaN"),
        ("1,234|5", "decimal=point", "Int64", "1234|5"),
        ("1,234|5", "decimal=comma", "Float64", "1.234|5.0"),
        ("1.234|5", "decimal=comma", "Int64", "1234|5"),
        ("1|NA", "null=NA", "Int64", "1|NULL"),
        ("TRUE|false", "", "Boolean", "true|false"),
        (
            "2024-01-05|2024/1/6|7 Jan 2024|January 8, 2024|09-JAN-2024|10.01.2024",
            "",
            "Date32",
            "2024-01-05|2024-01-06|2024-01-07|2024-01-08|2024-01-09|2024-01-10",
        ),
        ("01/02/2024|25/02/2024", "", "Date32", "2024-02-01|2024-02-25"),
        ("1/2/2024|2/25/2024", "", "Date32", "2024-01-02|2024-02-25"),
        ("1/2/2024", "dates=dmy", "Date32", "2024-02-01"),
        ("1/2/2024", "dates=mdy", "Date32", "2024-01-02"),
        (
            "12/25/2024 1:05 PM|2024-12-26 10:00|2024-12-27",
            "",
            "Timestamp(s)",
            "2024-12-25T13:05:00|2024-12-26T10:00:00|2024-12-27T00:00:00",
        ),
        ("2024-01-05T10:00:00.25+01:00", "", "Timestamp(ms)", "2024-01-05T09:00:00.250"),
        (" 2024-01-05T10:00:00.25+01:00", "", "Timestamp(ms)", "2024-01-05T09:00:00.250"),
    ] {
        assert_eq!(column(cells, options).await, (data_type.into(), values.into(), String::new()));
    }
}

#[tokio::test]
async fn what_is_ambiguous_stays_text_and_says_so() {
    for (cells, note) in [
        ("5|1,234", "line 3 has '1,234' in column x, which stays text"),
        ("1/1/2024|1/2/2024", "line 3 has '1/2/2024' in column x, which stays text"),
        ("1.5|2 kg", "line 3 has '2 kg' in column x, which is therefore text"),
        ("NA|1.5", "line 2 has 'NA' in column x, which is therefore text"),
    ] {
        let (data_type, values, notes) = column(cells, "").await;
        assert_eq!((&*data_type, &*values), ("Utf8View", cells));
        assert!(notes.contains(note), "{notes}");
    }
}

#[tokio::test]
async fn one_column_settles_how_another_is_written() {
    let table = read("a.csv", "a;b;c;d\n0,5;1,234;25/01/2024;01/02/2024\n", "").await;
    assert_eq!(table.lines[1], "0.5|1.234|2024-01-25|2024-02-01");
}

#[tokio::test]
async fn the_ends_of_an_edge_get_one_type() {
    for (name, contents, types) in [
        ("a.csv", "src,dst,n\n1,007,5\n", "Utf8View Utf8View Int64"),
        ("a.csv", "n,To,From\n5,1,x\n", "Int64 Utf8View Utf8View"),
        ("a.csv", "src,dst\n1,NA\n2,3\n", "Utf8View Utf8View"),
        ("a.csv", "src,dst\n1,\n", "Int64 Int64"),
        ("a.txt(src,dst)", "1 2\n3 x\n", "Utf8View Utf8View"),
        ("a.txt", "1 2\n2 x\n", "Utf8View Utf8View"),
        ("a.csv", "zip,n\n007,5\n5,1\n", "Utf8View Int64"),
    ] {
        assert_eq!(read(name, contents, "").await.types, types, "{contents:?}");
    }
}
