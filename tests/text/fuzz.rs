//! `REX_CASES` and `REX_SEED` give a longer or a different search.

use super::read_in;
use crate::support::{DELTA, Random, fuzz_cases};

const SEEDS: [&str; 6] = [
    "src,dst,weight\n1,2,0.5\n3,4,7\n",
    "# c\r\n1\t2\r\n3\t4\r\n",
    "Title\n\nname;day;x\n\"a;b\";05.01.2024;1,5\n",
    "id name\n1 a\n2 b\n",
    "%%MatrixMarket matrix coordinate real symmetric\n2 2 1\n2 1 3\n",
    "c x\np sp 2 1\na 1 2 3\n",
];
const PIECES: [&[u8]; 30] = [
    b",",
    b";",
    b"\t",
    b" ",
    b"|",
    b"\n",
    b"\r",
    b"\r\n",
    b"\"",
    b"\"\"",
    b"#",
    b"%",
    b"\\N",
    b"0",
    b"-",
    b".",
    b"e9",
    b"NA",
    b"Total",
    b"\xff",
    b"\xc3\xa9",
    b"\xef\xbb\xbf",
    b"\xc2\xa0",
    b"true",
    b"2024-01-05",
    b" 10:00:00",
    b"1/2/2024",
    b"99999999999999999999",
    b"sep=;\n",
    b"src",
];

/// No file may cause a panic or an error without a cause, and both readers must give the same rows.
#[tokio::test]
async fn a_damaged_file_is_read_alike_by_both_readers_or_refused() {
    let (session, mut compared) = (DELTA.session(), 0);
    let cases = fuzz_cases(600);
    for seed in cases.clone() {
        let mut random = Random(seed);
        let mut bytes = SEEDS[random.below(SEEDS.len())].as_bytes().to_vec();
        for _ in 0..=random.below(4) {
            let at = random.below(bytes.len() + 1);
            let end = (at + random.below(3) * random.below(4)).min(bytes.len());
            bytes.splice(at..end, PIECES[random.below(PIECES.len())].iter().copied());
        }
        let (name, shown) = (["a.csv", "a.txt"][random.below(2)], bytes.escape_ascii());
        match read_in(&session, name, &bytes, "").await {
            Ok(table) if table.is_read_by_datafusion => {
                let own = read_in(&session, name, &bytes, "last_line=99").await.unwrap();
                assert!(!own.is_read_by_datafusion);
                assert_eq!((own.lines, own.types), (table.lines, table.types), "{shown}");
                compared += 1;
            }
            Ok(_) => {}
            Err(error) => {
                assert!(
                    error.starts_with("cannot read") && !error.contains("panic"),
                    "{shown}: {error}"
                )
            }
        }
    }
    assert!(compared > cases.count() / 10, "{compared}");
}
