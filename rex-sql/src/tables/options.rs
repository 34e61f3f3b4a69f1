//! What a user says about a table's files, in the place of guesses.

use datafusion::common::{Result, plan_datafusion_err, plan_err};
use encoding_rs::Encoding;

use super::text::{DateOrder, Delimiter, Type};

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Format {
    Parquet,
    Arrow,
    Json,
    Delimited,
    MatrixMarket,
    Dimacs,
    Sequence,
    Lines,
    KeyValue,
}

impl Format {
    /// Whether its first lines tell how to read it.
    pub fn is_sampled(self) -> bool {
        matches!(self, Self::Json | Self::Delimited | Self::MatrixMarket | Self::Dimacs)
    }
}

/// The words for an option's values. They are written as they are read.
pub type Words<T> = &'static [(&'static str, T)];

pub const FORMATS: Words<Format> = &[
    ("parquet", Format::Parquet),
    ("arrow", Format::Arrow),
    ("json", Format::Json),
    ("delimited", Format::Delimited),
    ("mtx", Format::MatrixMarket),
    ("dimacs", Format::Dimacs),
    ("sequence", Format::Sequence),
    ("lines", Format::Lines),
    ("keyvalue", Format::KeyValue),
];
pub const DELIMITERS: Words<Delimiter> = &[
    ("comma", Delimiter::Byte(b',')),
    ("semicolon", Delimiter::Byte(b';')),
    ("tab", Delimiter::Byte(b'\t')),
    ("pipe", Delimiter::Byte(b'|')),
    ("spaces", Delimiter::Blanks),
    ("none", Delimiter::NONE),
];
pub const DECIMALS: Words<u8> = &[("point", b'.'), ("comma", b',')];
pub const DATE_ORDERS: Words<DateOrder> =
    &[("dmy", DateOrder::DayFirst), ("mdy", DateOrder::MonthFirst)];
pub const TYPES: Words<Type> = &[
    ("text", Type::Text),
    ("bigint", Type::Integer),
    ("double", Type::Float),
    ("boolean", Type::Boolean),
    ("date", Type::Date),
    ("timestamp", Type::Timestamp),
];
const TRUTHS: Words<bool> = &[("true", true), ("false", false)];

const KEYS: &str = "format, partitions, encoding, delimiter, quote, comment, skip, last_line, \
    header, trim, null, empty_rows, decimal, dates, mirror and type.COLUMN";

pub fn word_for<T: PartialEq>(words: Words<T>, value: &T) -> Option<&'static str> {
    words.iter().find(|(_, known)| known == value).map(|(word, _)| *word)
}

#[derive(Clone, Debug, Default)]
pub struct Options {
    /// New names for the leading columns.
    pub columns: Vec<String>,
    pub format: Option<Format>,
    pub partitions: Option<bool>,
    pub encoding: Option<&'static Encoding>,
    pub delimiter: Option<Delimiter>,
    pub quote: Option<Option<u8>>,
    pub comment: Option<Option<u8>>,
    pub skip: Option<u64>,
    pub last_line: Option<u64>,
    pub header: Option<bool>,
    pub trim: Option<bool>,
    pub null: Option<String>,
    pub empty_rows: Option<bool>,
    pub decimal: Option<u8>,
    pub dates: Option<DateOrder>,
    pub mirror: Option<bool>,
    pub types: Vec<(String, Type)>,
    /// One of those given that means nothing to a file that is not text.
    pub for_text: Option<String>,
}

impl Options {
    pub fn new(columns: &[&str], pairs: &[(&str, &str)]) -> Result<Self> {
        let columns = columns.iter().map(|&name| name.to_owned()).collect();
        let mut options = Self { columns, ..Self::default() };
        pairs.iter().try_for_each(|(key, value)| options.set(key, value))?;
        Ok(options)
    }

    fn set(&mut self, key: &str, value: &str) -> Result<()> {
        let given = Given { key, value };
        match key {
            "format" => self.format = Some(given.one_of(FORMATS)?),
            "partitions" => self.partitions = Some(given.one_of(TRUTHS)?),
            "encoding" => self.encoding = Some(given.encoding()?),
            "delimiter" => self.delimiter = Some(given.delimiter()?),
            "quote" => self.quote = Some(given.character()?),
            "comment" => self.comment = Some(given.character()?),
            "skip" => self.skip = Some(given.count()?),
            "last_line" => self.last_line = Some(given.count()?),
            "header" => self.header = Some(given.one_of(TRUTHS)?),
            "trim" => self.trim = Some(given.one_of(TRUTHS)?),
            "null" => self.null = Some(value.to_owned()),
            "empty_rows" => self.empty_rows = Some(given.one_of(TRUTHS)?),
            "decimal" => self.decimal = Some(given.one_of(DECIMALS)?),
            "dates" => self.dates = Some(given.one_of(DATE_ORDERS)?),
            "mirror" => self.mirror = Some(given.one_of(TRUTHS)?),
            _ => match key.strip_prefix("type.") {
                Some(column) => self.types.push((column.to_owned(), given.one_of(TYPES)?)),
                None => return plan_err!("there is no option {key}; the options are {KEYS}"),
            },
        }
        if !matches!(key, "format" | "partitions") && !key.starts_with("type.") {
            self.for_text = Some(key.to_owned());
        }
        Ok(())
    }

    /// The type that was given for a column.
    pub fn type_of(&self, name: &str) -> Option<Type> {
        let mut types = self.types.iter().rev();
        types.find(|(column, _)| column.eq_ignore_ascii_case(name)).map(|(_, given)| *given)
    }
}

struct Given<'a> {
    key: &'a str,
    value: &'a str,
}

impl Given<'_> {
    fn expected<T>(&self, value: Option<T>, what: &str) -> Result<T> {
        value.ok_or_else(|| {
            plan_datafusion_err!("the option {} is {what}, not '{}'", self.key, self.value)
        })
    }

    fn one_of<T: Copy>(&self, words: Words<T>) -> Result<T> {
        let found = words.iter().find(|(word, _)| word.eq_ignore_ascii_case(self.value));
        let all: Vec<_> = words.iter().map(|(word, _)| *word).collect();
        self.expected(found.map(|(_, value)| *value), &all.join(" or "))
    }

    fn count(&self) -> Result<u64> {
        self.expected(self.value.parse().ok(), "a whole number")
    }

    fn encoding(&self) -> Result<&'static Encoding> {
        let encoding = Encoding::for_label_no_replacement(self.value.as_bytes());
        self.expected(encoding, "a name such as utf-8, windows-1251 or shift_jis")
    }

    fn byte(&self) -> Option<u8> {
        let [byte] = *self.value.as_bytes() else { return None };
        Some(byte).filter(|byte| !b"\r\n".contains(byte))
    }

    fn character(&self) -> Result<Option<u8>> {
        let none = self.value.eq_ignore_ascii_case("none").then_some(None);
        self.expected(none.or(self.byte().map(Some)), "one ASCII character or none")
    }

    fn delimiter(&self) -> Result<Delimiter> {
        let byte = if self.value == "\\t" { Some(b'\t') } else { self.byte() };
        let named = self.one_of(DELIMITERS).ok().or(byte.map(Delimiter::Byte));
        self.expected(named, "one ASCII character, comma, semicolon, tab, pipe, spaces or none")
    }
}
