//! Whether a table's first row is a header, and the names of its columns.

use super::records::Record;
use super::values::is_missing_word;

/// The usual names of an edge's two ends, without case or punctuation.
const ENDS: [[&str; 2]; 22] = [
    ["src", "dst"],
    ["src", "dest"],
    ["src", "tgt"],
    ["srcid", "dstid"],
    ["srcid", "destid"],
    ["source", "target"],
    ["source", "destination"],
    ["source", "dest"],
    ["sourceid", "targetid"],
    ["origin", "destination"],
    ["origin", "dest"],
    ["from", "to"],
    ["fromid", "toid"],
    ["fromnode", "tonode"],
    ["fromnodeid", "tonodeid"],
    ["node1", "node2"],
    ["id1", "id2"],
    ["u", "v"],
    ["head", "tail"],
    ["parent", "child"],
    ["follower", "followee"],
    ["caller", "callee"],
];
const OTHER_WORDS: [&str; 8] = ["id", "name", "weight", "label", "type", "value", "key", "word"];

#[derive(Clone, Copy)]
pub struct Hints<'a> {
    /// Whether the file is of a kind that usually has a header.
    pub is_csv: bool,
    /// The user's names for the leading columns.
    pub given: &'a [String],
}

impl Hints<'_> {
    fn is_column_word(self, cell: &str) -> bool {
        let word = plain(cell);
        // One letter is as likely a vertex.
        let usual = ENDS.as_flattened().iter().chain(&OTHER_WORDS).filter(|word| word.len() > 1);
        usual.into_iter().any(|usual| *usual == word)
            || self.given.iter().any(|given| given.eq_ignore_ascii_case(cell))
    }
}

fn plain(name: &str) -> String {
    name.chars().filter(|c| c.is_alphanumeric()).flat_map(char::to_lowercase).collect()
}

/// The pairs of columns that are the two ends of an edge, by their names.
pub fn edge_ends(names: &[String]) -> Vec<[usize; 2]> {
    let names: Vec<_> = names.iter().map(|name| plain(name)).collect();
    let position = |end: &str| names.iter().position(|name| name == end);
    ENDS.iter().filter_map(|[from, to]| Some([position(from)?, position(to)?])).collect()
}

/// Whether it begins as a number or date does.
pub fn is_value(cell: &str) -> bool {
    cell.trim_start_matches(['-', '+', '.']).starts_with(|c: char| c.is_ascii_digit())
}

/// Whether the first row has a name above a column of numbers or dates.
fn tops_values(table: &[Record]) -> bool {
    table[0].cells().enumerate().any(|(at, cell)| {
        let below = table[1..].iter().filter(|row| at < row.len()).map(|row| row.cell(at));
        let mut below = below.filter(|cell| !cell.is_empty() && !is_missing_word(cell)).peekable();
        let is_name = !cell.is_empty() && !is_value(cell) && !is_missing_word(cell);
        is_name && below.peek().is_some() && below.all(is_value)
    })
}

fn recurs(table: &[Record]) -> bool {
    let first = &table[0];
    let others = table[1..].iter().filter(|row| !row.cells().eq(first.cells()));
    let names: std::collections::HashSet<_> = first.filled().collect();
    others.flat_map(Record::cells).any(|cell| names.contains(cell))
}

pub fn is_sure_header(table: &[Record], hints: Hints) -> bool {
    let mut names = table[0].filled();
    !names.clone().any(is_value)
        && (names.all(|name| hints.is_column_word(name)) || tops_values(table) && !recurs(table))
}

/// A guess that could be wrong leaves a note.
pub fn guess(table: &[Record], width: usize, hints: Hints, notes: &mut Vec<String>) -> bool {
    let (first, is_unnamed_csv) = (&table[0], hints.is_csv && hints.given.is_empty());
    let mut doubt = |is_header: bool| {
        let (line, what) = (first.line, if is_header { "a header" } else { "a row" });
        notes.push(format!("line {line} is taken for {what}; the option header says otherwise"));
        is_header
    };
    let has_word = first.filled().any(|name| hints.is_column_word(name));
    if is_sure_header(table, hints) {
        true
    } else if first.filled().all(is_value) {
        // pandas numbers the columns that have no names.
        let counts_up =
            first.filled().zip(0..).all(|(cell, at): (_, usize)| cell == at.to_string());
        counts_up && first.cell(0).is_empty() && width > 2 && is_unnamed_csv && doubt(true)
    } else if first.filled().any(is_value) {
        let are_periods = first.filled().filter(|cell| is_value(cell)).all(is_year_or_date);
        let is_header = has_word || are_periods && is_unnamed_csv;
        tops_values(table) && !recurs(table) && doubt(is_header)
    } else if !has_word && first.filled().any(is_missing_word) {
        doubt(false)
    } else if recurs(table) {
        tops_values(table) && is_unnamed_csv && doubt(true)
    } else if is_unnamed_csv {
        has_word || table.len() == 1 || doubt(true)
    } else {
        (has_word || hints.is_csv) && doubt(false)
    }
}

fn is_year_or_date(cell: &str) -> bool {
    let year = cell.split(['-', '/']).next().and_then(|year| year.parse::<u16>().ok());
    year.is_some_and(|year| (1900..2100).contains(&year))
}

/// A name that is missing or repeated gives way to the column's number.
pub fn names(header: &[String], width: usize) -> Vec<String> {
    let mut names: Vec<String> = Vec::new();
    let mut taken = std::collections::HashSet::new();
    for at in 0..width {
        let own = header.get(at).map(|name| name.trim()).filter(|name| !name.is_empty());
        let mut name = match own.filter(|name| !taken.contains(*name)) {
            Some(own) => own.to_owned(),
            None => format!("column_{}", at + 1),
        };
        while !taken.insert(name.clone()) {
            name.push('_');
        }
        names.push(name);
    }
    names
}
