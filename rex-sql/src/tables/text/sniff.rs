//! Guesses a delimited file's layout from its first lines.

use datafusion::common::{Result, plan_err};

use super::header::{self, Hints, is_sure_header, is_value};
use super::layout::{Comments, Layout};
use super::lines::Lines;
use super::records::{Delimiter, Dialect, Record, is_padding};
use super::values::{is_missing_word, is_number};
use crate::tables::options::Options;

/// Of these, the first that fits is taken.
const DELIMITERS: [Delimiter; 5] = [
    Delimiter::Byte(b'\t'),
    Delimiter::Byte(b';'),
    Delimiter::Byte(b'|'),
    COMMA,
    Delimiter::Blanks,
];
const COMMA: Delimiter = Delimiter::Byte(b',');

const MAX_TITLE_ROWS: usize = 30;

pub struct Sample<'a> {
    pub text: &'a str,
    /// Whether the file's name says CSV or TSV.
    pub is_csv: bool,
    pub options: &'a Options,
}

/// The sample under one delimiter.
struct Split {
    dialect: Dialect,
    /// Neither empty nor comments, up to any that cannot be read.
    rows: Vec<Record>,
    /// How many of them are a title.
    title: usize,
}

impl Split {
    fn table(&self) -> &[Record] {
        &self.rows[self.title..]
    }

    /// That which all rows have, perhaps but for delimiters at their ends.
    fn width(&self) -> Option<usize> {
        let first = self.table().first()?;
        let fits_all = |width: &usize| self.table().iter().all(|row| row.fits(*width));
        [first.len(), first.used()].into_iter().find(fits_all)
    }

    fn is_even(&self) -> bool {
        self.width().is_some_and(|width| width > 1)
    }

    fn is_mostly_split(&self) -> bool {
        2 * self.rows.iter().filter(|row| row.len() > 1).count() > self.rows.len()
    }

    fn has_only_numbers(&self) -> bool {
        let table = self.table();
        let below_header = &table[usize::from(table.len() > 1)..];
        below_header
            .iter()
            .flat_map(Record::filled)
            .all(|cell| is_number(cell) || is_missing_word(cell))
    }
}

impl Sample<'_> {
    /// Completes `plain`, which has the encoding and what the options say.
    pub fn layout(&self, plain: Layout, notes: &mut Vec<String>) -> Result<Layout> {
        let (declared, skip) = match (self.declared_delimiter(), self.options.skip) {
            (declared, Some(skip)) => (declared, skip),
            (declared, None) => (declared, declared.is_some().into()),
        };
        let mark = self.options.comment.unwrap_or_else(|| {
            let first = self.text.trim_start_matches(is_padding).bytes().next();
            first.filter(|first| b"#%".contains(first))
        });
        let split = |delimiter| self.split(Dialect { delimiter, ..plain.dialect }, mark, skip);
        let split = match self.options.delimiter.or(declared) {
            Some(delimiter) => split(delimiter)?,
            None => self.choose(split)?,
        };
        let table = split.table();
        let Some(first) = table.first() else {
            split.dialect.read(&mut self.first_line(mark, skip)?, &mut Record::default())?;
            return plan_err!("it has no rows");
        };
        let width = split.width().unwrap_or(first.len());
        let hints = self.hints(mark.is_none());
        let has_header = match self.options.header {
            Some(given) => given,
            None => header::guess(table, width, hints, notes),
        };
        if split.title > 0 {
            notes.push(format!(
                "the text above line {} is taken for a title; the option skip says otherwise",
                first.line
            ));
        }
        let mut data = table[usize::from(has_header)..].iter().map(|row| row.cell(0));
        let (are_guessed, top_numbers) = (self.options.comment.is_none(), data.all(is_number));
        let (mut lines, mut is_start_tidy) = (Lines::of_text(self.text), true);
        while lines.advance()? && lines.number < first.line {
            is_start_tidy &= lines.current().bytes().next().is_none_or(|byte| Some(byte) == mark);
        }
        Ok(Layout {
            dialect: split.dialect,
            comments: Comments { mark, are_guessed, top_numbers },
            skip: first.line - 1,
            header: has_header.then(|| first.cells().map(str::to_owned).collect()),
            is_start_tidy,
            width,
            ..plain
        })
    }

    fn hints(&self, is_bare: bool) -> Hints<'_> {
        Hints { is_csv: self.is_csv && is_bare, given: &self.options.columns }
    }

    /// Excel reads a first line such as `sep=;`.
    fn declared_delimiter(&self) -> Option<Delimiter> {
        match self.text.as_bytes() {
            [b's', b'e', b'p', b'=', byte, b'\r' | b'\n', ..] => Some(Delimiter::Byte(*byte)),
            _ => None,
        }
    }

    /// Whether the current line has a row, as far as can be told before the width is known.
    fn is_row(&self, lines: &Lines, mark: Option<u8>, skip: u64) -> bool {
        let is_comment = match (lines.current().as_bytes(), self.options.comment) {
            ([first, ..], _) if Some(*first) == mark => true,
            ([b'#' | b'%', b' ' | b'#' | b'%', ..] | [b'#' | b'%'], None) => true,
            _ => false,
        };
        let is_wanted = self.options.last_line.is_none_or(|last| lines.number <= last);
        lines.number > skip && is_wanted && !is_comment && !lines.current().is_empty()
    }

    fn first_line(&self, mark: Option<u8>, skip: u64) -> Result<Lines> {
        let mut lines = Lines::of_text(self.text);
        while lines.advance()? && !self.is_row(&lines, mark, skip) {}
        Ok(lines)
    }

    fn split(&self, dialect: Dialect, mark: Option<u8>, skip: u64) -> Result<Split> {
        let (mut lines, mut rows, mut row) =
            (Lines::of_text(self.text), Vec::new(), Record::default());
        while lines.advance()? {
            if !self.is_row(&lines, mark, skip) {
                continue;
            }
            // A fault is reported when the whole file is read. It may be only the sample's end.
            if dialect.read(&mut lines, &mut row).is_err() {
                break;
            }
            let is_uneven = rows.last().is_some_and(|last: &Record| last.len() != row.len());
            let is_comment =
                is_uneven && row.cells().next().is_some_and(|c| c.starts_with(['#', '%']));
            if row.used() > 0 && !(is_comment && self.options.comment.is_none()) {
                rows.push(row.clone());
            }
        }
        let title = match self.options.skip {
            Some(_) => 0,
            None => title_rows(&rows, dialect.delimiter, self.hints(true)),
        };
        Ok(Split { dialect, rows, title })
    }

    fn choose(&self, split: impl Fn(Delimiter) -> Result<Split>) -> Result<Split> {
        let occurs = |delimiter: &Delimiter| self.text.bytes().any(|byte| delimiter.is(byte));
        let splits = DELIMITERS.into_iter().filter(occurs).map(&split);
        let mut splits = splits.collect::<Result<Vec<_>>>()?;
        let blanks = splits.pop_if(|split| split.dialect.delimiter == Delimiter::Blanks);
        let is_numeric = |split: &Split| split.is_even() && split.has_only_numbers();
        let position = |is: &dyn Fn(&Split) -> bool| splits.iter().position(is);
        let even = position(&|split| split.is_even() && split.title == 0);
        let blanks_fit = blanks.as_ref().is_some_and(|split| split.is_even() && split.title == 0);
        let fits_below =
            |split: &Split| split.is_even() && (!blanks_fit || split.is_mostly_split());
        let even = even.or_else(|| position(&fits_below));
        let uneven = position(&Split::is_mostly_split);
        let at_start = position(&|split| split.rows.first().is_some_and(|row| row.len() > 1));
        match (even, blanks) {
            // The commas of `1 2 0,5` are decimal ones.
            (Some(at), Some(blanks))
                if splits[at].dialect.delimiter == COMMA
                    && !splits[at].has_only_numbers()
                    && is_numeric(&blanks)
                    && blanks.width() > splits[at].width() =>
            {
                Ok(blanks)
            }
            (Some(at), _) => Ok(splits.swap_remove(at)),
            (None, Some(blanks)) if is_numeric(&blanks) => Ok(blanks),
            (None, blanks) => {
                // Tabs that line columns up are uneven, but blanks all the same.
                let has_rival = uneven.is_some_and(|at| !splits[at].dialect.delimiter.is(b'\t'));
                let blanks = blanks.filter(|_| !self.is_csv && !has_rival);
                match (blanks, uneven.or(at_start)) {
                    (Some(blanks), _) if blanks.is_even() => Ok(blanks),
                    (_, Some(at)) => Ok(splits.swap_remove(at)),
                    (Some(blanks), None)
                        if blanks.is_mostly_split()
                            || blanks.rows.first().is_some_and(|row| row.len() > 1) =>
                    {
                        Ok(blanks)
                    }
                    // One column. Should a later line have a comma, that is more likely a fault.
                    _ if self.text.contains('\t') => split(Delimiter::NONE),
                    _ => split(Delimiter::Byte(b'\t')),
                }
            }
        }
    }
}

/// How many leading rows are a title, a date of export or the like.
fn title_rows(rows: &[Record], delimiter: Delimiter, hints: Hints) -> usize {
    let Some(width) = rows.get(MAX_TITLE_ROWS).or(rows.last()).map(Record::len) else { return 0 };
    let has_words = |row: &Record| row.cells().any(|cell| cell.chars().any(char::is_alphabetic));
    let most =
        rows.iter().take(MAX_TITLE_ROWS.min(rows.len() - 1)).take_while(|row| has_words(row));
    let (most, is_apart) = (most.count(), |at: usize| rows[at + 1].line > rows[at].line + 1);
    let is_sparse = |row: &Record| !row.fits(width) || 2 * row.filled().count() <= width;
    if width == 1 {
        return 0;
    }
    let above_header = (0..=most).find(|&at| {
        let is_title = |above: usize| {
            is_sparse(&rows[above])
                || (above..at).any(is_apart)
                || delimiter == Delimiter::Blanks && at == above + 1
        };
        let is_header = rows[at].len() <= width && is_sure_header(&rows[at..], hints);
        is_header && !is_sparse_title(&rows[at], width) && (0..at).all(is_title)
    });
    above_header.unwrap_or_else(|| {
        let is_title = |at: usize| {
            let (row, next) = (&rows[at], &rows[at + 1]);
            let is_phrase = match delimiter {
                Delimiter::Blanks => row.len() != width && next.cells().all(is_value),
                // One word above `1,5` may as well be the header of numbers with decimal commas.
                _ if delimiter == COMMA && width == 2 && next.cells().all(is_value) => {
                    row.len() == 1 && row.cell(0).contains(' ')
                }
                _ => row.len() == 1,
            };
            is_phrase || is_apart(at) && row.len() != width
        };
        (0..most).take_while(|&at| is_title(at)).count()
    })
}

/// A spreadsheet pads a title to the table's width.
fn is_sparse_title(row: &Record, width: usize) -> bool {
    row.len() == 1 || width > 1 && row.used() == 1
}
