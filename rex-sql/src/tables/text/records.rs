//! Splits lines into cells.
//!
//! The `csv` crate knows no runs of blanks, and lets a stray quote swallow the rows after it.

use std::ops::Range;

use datafusion::common::{Result, exec_err};

use super::lines::{Lines, MAX_ROW_BYTES};

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Delimiter {
    Byte(u8),
    /// Any run of spaces and tabs.
    Blanks,
}

impl Delimiter {
    /// No line has this byte.
    pub const NONE: Self = Self::Byte(b'\n');

    #[inline]
    pub fn is(self, byte: u8) -> bool {
        match self {
            Self::Byte(own) => byte == own,
            Self::Blanks => byte == b' ' || byte == b'\t',
        }
    }

    /// How many cells a line has, if none is quoted.
    pub fn count(self, line: &str) -> usize {
        let cells = line.as_bytes().split(|&byte| self.is(byte));
        cells.filter(|cell| self != Self::Blanks || !cell.is_empty()).count()
    }
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Dialect {
    pub delimiter: Delimiter,
    pub quote: Option<u8>,
    pub trims: bool,
}

#[derive(Clone, Default)]
pub struct Record {
    text: String,
    cells: Vec<Range<usize>>,
    /// Where it begins.
    pub line: u64,
    /// Whether a strict CSV reader finds the same cells.
    pub is_tidy: bool,
}

impl Record {
    pub fn len(&self) -> usize {
        self.cells.len()
    }

    #[inline]
    pub fn cell(&self, at: usize) -> &str {
        &self.text[self.cells[at].clone()]
    }

    pub fn cells(&self) -> impl Iterator<Item = &str> + Clone {
        self.cells.iter().map(|range| &self.text[range.clone()])
    }

    pub fn filled(&self) -> impl Iterator<Item = &str> + Clone {
        self.cells().filter(|cell| !cell.is_empty())
    }

    /// Its cells up to the last that is not empty.
    pub fn used(&self) -> usize {
        self.cells.iter().rposition(|range| !range.is_empty()).map_or(0, |at| at + 1)
    }

    pub fn fits(&self, width: usize) -> bool {
        self.len() == width || self.len() > width && self.used() <= width
    }

    pub fn remove_first(&mut self) {
        self.cells.remove(0);
    }

    /// Makes it the edge that leads the other way.
    pub fn mirror(&mut self, negates: bool) {
        self.cells.swap(0, 1);
        if negates && self.len() > 2 {
            let negated = match self.cell(2).trim_start_matches('+') {
                value if value.starts_with('-') => value[1..].to_owned(),
                value => format!("-{value}"),
            };
            self.cells[2] = self.text.len()..self.text.len() + negated.len();
            self.text.push_str(&negated);
        }
    }

    #[inline]
    fn push(&mut self, mut range: Range<usize>, trims: bool) {
        let bytes = &self.text.as_bytes()[range.clone()];
        let is_bare = |byte: Option<&u8>| byte.is_none_or(u8::is_ascii_graphic);
        if trims && !(is_bare(bytes.first()) && is_bare(bytes.last())) {
            let (cell, length) =
                (self.text[range.clone()].trim_start_matches(is_padding), range.len());
            range.start = range.end - cell.len();
            range.end = range.start + cell.trim_end_matches(is_padding).len();
            self.is_tidy &= range.len() == length;
        }
        self.cells.push(range);
    }
}

/// Joined files have byte-order marks within them, and DOS ended a file with Ctrl-Z.
pub fn is_padding(character: char) -> bool {
    character.is_whitespace() || matches!(character, '\u{feff}' | '\u{1a}')
}

impl Dialect {
    /// Whether each delimiter in `line` begins a cell.
    pub fn splits_plainly(self, line: &str) -> bool {
        self.delimiter != Delimiter::Blanks && !line.bytes().any(|byte| Some(byte) == self.quote)
    }

    /// Reads the record that begins with the current line.
    pub fn read(self, lines: &mut Lines, record: &mut Record) -> Result<()> {
        record.text.clear();
        record.cells.clear();
        (record.line, record.is_tidy) = (lines.number, true);
        let line = lines.current();
        if let Some(quote) = self.quote.filter(|quote| line.as_bytes().contains(quote)) {
            return self.read_quoted(lines, record, quote);
        }
        record.text.push_str(line);
        let (bytes, mut start) = (line.as_bytes(), 0);
        loop {
            let end = self.cell_end(bytes, start);
            match self.delimiter {
                Delimiter::Blanks if start == end => record.is_tidy = false,
                _ => record.push(start..end, self.trims),
            }
            let Some(&delimiter) = bytes.get(end) else { return Ok(()) };
            record.is_tidy &= self.delimiter != Delimiter::Blanks || delimiter == b' ';
            start = end + 1;
        }
    }

    #[inline]
    fn cell_end(self, line: &[u8], start: usize) -> usize {
        let length = line[start..].iter().position(|&byte| self.delimiter.is(byte));
        length.map_or(line.len(), |length| start + length)
    }

    fn read_quoted(self, lines: &mut Lines, record: &mut Record, quote: u8) -> Result<()> {
        let (has_blanks, mut at) = (self.delimiter == Delimiter::Blanks, 0);
        record.is_tidy = !has_blanks;
        loop {
            let line = lines.current();
            let is_padding = |&&byte: &&u8| match has_blanks {
                true => self.delimiter.is(byte),
                false => self.trims && byte == b' ' && !self.delimiter.is(byte),
            };
            let first = at + line.as_bytes()[at..].iter().take_while(is_padding).count();
            at = match line.as_bytes().get(first) {
                None if has_blanks => return Ok(()),
                Some(&byte) if byte == quote => {
                    record.is_tidy &= first == at;
                    self.quoted_cell(lines, record, first, quote)?
                }
                _ => {
                    let (start, end) = (record.text.len(), self.cell_end(line.as_bytes(), first));
                    record.text.push_str(&line[if has_blanks { first } else { at }..end]);
                    record.push(start..record.text.len(), self.trims);
                    end
                }
            };
            if at == lines.current().len() {
                return Ok(());
            }
            at += 1;
        }
    }

    /// Gives where it ends, in the line that is then current.
    fn quoted_cell(
        self,
        lines: &mut Lines,
        record: &mut Record,
        opening: usize,
        quote: u8,
    ) -> Result<usize> {
        let (opened_in, start, mut at) = (lines.number, record.text.len(), opening + 1);
        let stray = || {
            exec_err!(
                "line {opened_in} opens a quote that does not close at the end of a cell; mend \
                 it, or give the option quote=none"
            )
        };
        loop {
            let rest = &lines.current()[at..];
            let Some(length) = memchr::memchr(quote, rest.as_bytes()) else {
                record.text.extend([rest, lines.ending()]);
                if record.text.len() > MAX_ROW_BYTES || !lines.advance()? {
                    return stray();
                }
                at = 0;
                continue;
            };
            let is_doubled = rest.as_bytes().get(length + 1) == Some(&quote);
            record.text.push_str(&rest[..length + usize::from(is_doubled)]);
            at += length + 1 + usize::from(is_doubled);
            if !is_doubled {
                break;
            }
        }
        let line = lines.current();
        let end = self.cell_end(line.as_bytes(), at);
        record.is_tidy &= end == at;
        if !line[at..end].chars().all(is_padding) {
            // Those who write tabs or spaces seldom quote, so there the quotes belong to the text.
            if !self.delimiter.is(b'\t') || lines.number > opened_in {
                return stray();
            }
            record.text.replace_range(start.., &line[opening..end]);
        }
        record.cells.push(start..record.text.len());
        Ok(end)
    }
}
