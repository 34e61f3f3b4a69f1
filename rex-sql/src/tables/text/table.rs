//! From text files to their columns, and to the reader that suits them.

use std::sync::Arc;

use datafusion::arrow::datatypes::{DataType, Field, Schema};
use datafusion::common::{Result, plan_err};
use datafusion::datasource::file_format::FileFormat;
use datafusion::datasource::file_format::csv::CsvFormat;
use encoding_rs::{UTF_8, WINDOWS_1252};

use super::columns::{Conventions, Notation};
use super::layout::{Comments, Layout};
use super::records::{Delimiter, Dialect};
use super::scan::TextFile;
use super::sniff::Sample;
use super::survey::{Example, Seen, Survey};
use super::values::{Readings, Type};
use super::{graphs, header};
use crate::tables::Reading;
use crate::tables::decoded::Decoded;
use crate::tables::files::TableFile;
use crate::tables::options::{DATE_ORDERS, DECIMALS, Format, Options, TYPES, word_for};
use crate::tables::start::Start;

pub struct Surveyed {
    file: TableFile,
    layout: Arc<Layout>,
    survey: Survey,
    notes: Vec<String>,
}

impl Surveyed {
    pub async fn new(
        file: &TableFile,
        start: Start,
        options: &Options,
        threads: usize,
    ) -> Result<Self> {
        let mut plain = Layout {
            compression: start.compression,
            encoding: start.encoding.unwrap_or(UTF_8),
            is_encoding_guessed: start.encoding.is_none(),
            dialect: Dialect {
                delimiter: Delimiter::NONE,
                quote: options.quote.unwrap_or(Some(b'"')),
                trims: options.trim.unwrap_or(true),
            },
            comments: Comments { mark: None, are_guessed: false, top_numbers: false },
            skip: 0,
            is_start_tidy: true,
            last_line: options.last_line,
            header: None,
            width: 0,
            null: options.null.clone().unwrap_or_else(|| "\\N".to_owned()),
            keeps_empty_rows: options.empty_rows.unwrap_or(false),
            graph: None,
        };
        let is_csv = file.is_named(".csv") || file.is_named(".tsv");
        loop {
            let (text, mut notes) = (start.text(plain.encoding), Vec::new());
            let layout = Arc::new(match start.format {
                Format::Delimited => {
                    Sample { text: &text, is_csv, options }.layout(plain.clone(), &mut notes)?
                }
                format => graphs::layout(format, &text, options, plain.clone())?,
            });
            let Some(survey) = Survey::of(file, &layout, threads).await? else {
                // This encoding has a character for every byte, so there is no third round.
                plain.encoding = WINDOWS_1252;
                continue;
            };
            if plain.is_encoding_guessed && plain.encoding == WINDOWS_1252 {
                notes.push("it is read as Windows-1252; the option encoding says otherwise".into());
            }
            notes.extend(survey.doubtful_comment.map(|line| {
                format!("line {line} is taken for a comment; the option comment says otherwise")
            }));
            if let Some(Example { line, cell, .. }) = &survey.total {
                let advice = format!("to leave it out, give the option last_line={}", line - 1);
                let first = &survey.columns[0];
                let is_alone = first.word.as_ref().is_some_and(|word| word.line == *line);
                match is_alone && !first.readings.is_empty() && options.types.is_empty() {
                    true => {
                        return plan_err!(
                            "line {line} has '{cell}' below a column of values; {advice}"
                        );
                    }
                    false => notes
                        .push(format!("line {line} has '{cell}', and is read as a row; {advice}")),
                }
            }
            return Ok(Self { file: file.clone(), layout, survey, notes });
        }
    }

    /// Without the columns that only a delimiter at the end of each line has made.
    fn names(&self) -> Vec<String> {
        let Layout { header, width, graph, .. } = &*self.layout;
        if graph.is_some() {
            return graphs::COLUMNS[..*width].iter().map(|&name| name.to_owned()).collect();
        }
        let header = header.as_deref().unwrap_or_default();
        let is_used = |&at: &usize| {
            header.get(at).is_some_and(|name| !name.is_empty())
                || !self.survey.columns[at].is_empty()
        };
        header::names(header, (0..*width).rfind(is_used).map_or(*width, |last| last + 1))
    }

    /// The reader that finds the same cells, if DataFusion has one.
    fn as_csv(&self, width: usize) -> Option<CsvFormat> {
        let Layout { dialect, comments, header, encoding, .. } = &*self.layout;
        let delimiter = match dialect.delimiter {
            Delimiter::NONE => return None,
            Delimiter::Byte(byte) => byte,
            Delimiter::Blanks => b' ',
        };
        let is_tidy = self.survey.is_tidy
            && *encoding == UTF_8
            && self.layout.width == width
            && self.layout.last_line.is_none()
            && !self.layout.keeps_empty_rows;
        let format = CsvFormat::default()
            .with_has_header(header.is_some())
            .with_delimiter(delimiter)
            .with_quote(dialect.quote.filter(|_| is_tidy)?)
            .with_comment(comments.mark)
            .with_file_compression_type(self.layout.compression);
        Some(format)
    }
}

/// There is at least one file.
pub fn table(files: Vec<Surveyed>, options: &Options, notes: &mut Vec<String>) -> Result<Reading> {
    let first = files.iter().find(|file| file.survey.rows > 0).unwrap_or(&files[0]);
    let names = first.names();
    let mut columns = vec![Seen::default(); names.len()];
    for other in &files {
        // Columns are read by position, so a file laid out otherwise would be misread.
        let lower = |names: &[String]| Vec::from_iter(names.iter().map(|name| name.to_lowercase()));
        if lower(&other.names()) != lower(&names) {
            return plan_err!("{} and {} have different columns", first.file, other.file);
        }
        columns.iter_mut().zip(&other.survey.columns).for_each(|(all, own)| all.add(own.clone()));
        notes.extend(other.notes.iter().map(|note| format!("{}: {note}", other.file)));
    }
    let shown = options.columns.iter().chain(names.iter().skip(options.columns.len()));
    let shown: Vec<_> = shown.take(names.len()).cloned().collect();
    let notations = notations(first, &shown, columns, options, notes);

    // The type NULL fits whatever a query does with the columns.
    let is_untyped = first.survey.rows == 0 && first.layout.graph.is_none();
    let fields = names.iter().zip(&notations).map(|(name, notation)| {
        Field::new(name, if is_untyped { DataType::Null } else { notation.data_type() }, true)
    });
    let schema = Arc::new(Schema::new(fields.collect::<Vec<_>>()));
    let format: Arc<dyn FileFormat> = match csv(&files, &notations) {
        Some(csv) => Arc::new(csv),
        None => {
            let notations: Arc<[Notation]> = notations[..].into();
            let files = files.iter().map(|Surveyed { file, layout, .. }| {
                let (layout, notations) = (Arc::clone(layout), Arc::clone(&notations));
                (file, Arc::new(TextFile { layout, notations }) as _)
            });
            Arc::new(Decoded::new(files, &schema))
        }
    };
    let guesses = [first.layout.describe(), describe(&shown, &notations)].concat();
    Ok(Reading { format: (!is_untyped).then_some(format), schema, guesses, typed: shown })
}

fn notations(
    first: &Surveyed,
    names: &[String],
    mut columns: Vec<Seen>,
    options: &Options,
    notes: &mut Vec<String>,
) -> Vec<Notation> {
    let mut given: Vec<_> = names.iter().map(|name| options.type_of(name)).collect();
    if let Some(graph) = &first.layout.graph {
        let weight = graph.weight.or((first.survey.rows == 0).then_some(Type::Integer));
        let known = [Some(Type::Integer), Some(Type::Integer), weight];
        given.iter_mut().zip(known).for_each(|(given, known)| *given = given.or(known));
    }
    let mut ends = header::edge_ends(names);
    let are_unnamed = first.layout.header.is_none() || options.columns.len() > 1;
    ends.extend(
        (are_unnamed && first.survey.first_two_overlap && names.len() > 1).then_some([0, 1]),
    );
    // A vertex must be the same value at either end of an edge.
    for [from, to] in ends {
        let mut both = columns[from].clone();
        both.add(columns[to].clone());
        let is_text = |at: usize| given[at] == Some(Type::Text);
        if is_text(from) || is_text(to) {
            both.readings = Readings::empty();
        }
        if both.readings.is_empty()
            || both.word.is_some()
            || both.readings.contains(Readings::INTEGER)
        {
            for at in [from, to] {
                let is_text = both.word.is_some() && columns[at].word.is_none();
                columns[at].readings = if is_text { Readings::empty() } else { both.readings };
                columns[at].has_values = both.has_values;
            }
        }
    }
    let has_semicolons = first.layout.dialect.delimiter == Delimiter::Byte(b';');
    let conventions = Conventions::new(&columns, options, has_semicolons);
    let columns = names.iter().zip(&columns).zip(given);
    columns.map(|((name, seen), given)| conventions.notation(name, seen, given, notes)).collect()
}

fn csv(files: &[Surveyed], notations: &[Notation]) -> Option<CsvFormat> {
    let mut formats = files.iter().map(|file| file.as_csv(notations.len()));
    let format = formats.next()??;
    let is_same = |other: Option<CsvFormat>| other.is_some_and(|o| o.options() == format.options());
    let suits = formats.all(is_same) && notations.iter().all(|notation| notation.is_standard);
    // A file with line breaks in its values cannot be split between threads.
    suits.then(|| format.with_newlines_in_values(files.iter().any(|file| file.survey.spans_lines)))
}

fn describe(names: &[String], notations: &[Notation]) -> Vec<String> {
    let unusual = |kinds: [Type; 2]| {
        notations.iter().find(|notation| !notation.is_standard && kinds.contains(&notation.kind))
    };
    let decimal = unusual([Type::Float, Type::Integer]).map_or(b'.', |notation| notation.decimal);
    let order = unusual([Type::Date, Type::Timestamp]).map(|notation| notation.order);
    let mut options =
        Vec::from_iter(word_for(DECIMALS, &decimal).map(|word| format!("decimal={word}")));
    options.extend(
        order.and_then(|order| word_for(DATE_ORDERS, &order)).map(|w| format!("dates={w}")),
    );
    options.extend(names.iter().zip(notations).filter_map(|(name, notation)| {
        Some(format!("type.{name}={}", word_for(TYPES, &notation.kind)?))
    }));
    options
}
