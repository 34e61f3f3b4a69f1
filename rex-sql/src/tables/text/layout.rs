//! Where a text file's rows are, and how they are written.

use datafusion::datasource::file_format::file_compression_type::FileCompressionType;
use encoding_rs::Encoding;

use super::graphs::Graph;
use super::lines::Lines;
use super::records::{Delimiter, Dialect};
use crate::tables::bytes::Reader;
use crate::tables::options::{DELIMITERS, FORMATS, Format, word_for};

#[derive(Clone, Debug)]
pub struct Layout {
    pub compression: FileCompressionType,
    pub encoding: &'static Encoding,
    pub is_encoding_guessed: bool,
    pub dialect: Dialect,
    pub comments: Comments,
    /// The lines above the header or first row.
    pub skip: u64,
    /// Whether all of those are empty, or begin with the comment mark.
    pub is_start_tidy: bool,
    pub last_line: Option<u64>,
    pub header: Option<Vec<String>>,
    pub width: usize,
    /// What stands for NULL, besides an empty cell.
    pub null: String,
    pub keeps_empty_rows: bool,
    pub graph: Option<Graph>,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Comments {
    /// Every line that begins with it is one.
    pub mark: Option<u8>,
    /// Whether a line that begins with `#` or `%` is one too, if it cannot be a row.
    pub are_guessed: bool,
    /// Whether the first column has numbers, so that `# end` cannot be a row of two cells.
    pub top_numbers: bool,
}

impl Layout {
    pub fn lines(&self, reader: Reader) -> Lines {
        let is_doubtful = self.is_encoding_guessed && self.encoding == encoding_rs::WINDOWS_1252;
        Lines::new(reader, self.encoding, is_doubtful)
    }

    pub fn is_comment(&self, line: &str) -> bool {
        let Comments { mark, are_guessed, top_numbers } = self.comments;
        match line.as_bytes() {
            [first, ..] if Some(*first) == mark => true,
            [b'#' | b'%', rest @ ..] if are_guessed => {
                let is_prose = matches!(rest, [] | [b' ', ..]);
                let is_quoted = self.dialect.quote.is_some_and(|quote| rest.contains(&quote));
                let is_uneven = self.dialect.delimiter.count(line) != self.width;
                is_prose && top_numbers || is_uneven && (is_prose || !is_quoted)
            }
            _ => false,
        }
    }

    /// As the options that would give it.
    pub fn describe(&self) -> Vec<String> {
        let character = |byte: Option<u8>| byte.map_or("none".to_owned(), |b| char::from(b).into());
        let format = self.graph.as_ref().map_or(Format::Delimited, |graph| graph.format);
        let mut options = vec![
            format!("format={}", word_for(FORMATS, &format).unwrap_or_default()),
            format!("encoding={}", self.encoding.name().to_lowercase()),
        ];
        if let Some(graph) = &self.graph {
            options.push(format!("mirror={}", graph.mirrors));
            return options;
        }
        let delimiter =
            match (word_for(DELIMITERS, &self.dialect.delimiter), self.dialect.delimiter) {
                (None, Delimiter::Byte(byte)) => character(Some(byte)),
                (word, _) => word.unwrap_or_default().to_owned(),
            };
        options.extend([
            format!("delimiter={delimiter}"),
            format!("quote={}", character(self.dialect.quote)),
            format!("comment={}", character(self.comments.mark)),
            format!("skip={}", self.skip),
            format!("header={}", self.header.is_some()),
            format!("trim={}", self.dialect.trims),
            format!("null={}", self.null),
            format!("empty_rows={}", self.keeps_empty_rows),
        ]);
        options.extend(self.last_line.map(|line| format!("last_line={line}")));
        options
    }
}
