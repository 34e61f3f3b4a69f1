//! Files as tables. A file's format is found from its contents.

mod bytes;
mod decoded;
mod drafts;
mod files;
mod hadoop;
mod hive;
mod json;
mod options;
mod parquet;
mod start;
mod stores;
mod text;

use std::sync::Arc;

use datafusion::arrow::datatypes::{DataType, Schema, SchemaRef};
use datafusion::catalog::TableProvider;
use datafusion::common::{Column, DataFusionError, Result, plan_datafusion_err, plan_err};
use datafusion::datasource::empty::EmptyTable;
use datafusion::datasource::file_format::FileFormat;
use datafusion::datasource::file_format::arrow::ArrowFormat;
use datafusion::datasource::file_format::json::JsonFormat;
use datafusion::datasource::file_format::parquet::ParquetFormat;
use datafusion::datasource::listing::{ListingOptions, ListingTable, ListingTableConfig};
use datafusion::datasource::{ViewTable, provider_as_source};
use datafusion::execution::SessionState;
use datafusion::logical_expr::{Expr, LogicalPlanBuilder, cast};
use encoding_rs::UTF_8;
use futures::{StreamExt, TryStreamExt, stream};

use self::decoded::{Decode, Decoded};
pub use self::drafts::Drafts;
use self::files::TableFile;
pub use self::files::list;
pub use self::hadoop::{HadoopFormat, copy_formats};
pub use self::hive::Partitioned;
use self::json::JsonFile;
use self::options::{FORMATS, Format, Options, word_for};
use self::start::Start;
pub use self::stores::{Stores, is_url, object_store, register_store};
use self::text::Surveyed;
use crate::Error;

/// What `EXPLAIN` calls the text files that REX reads by itself.
pub const UNTIDY_TEXT: &str = "untidy text";

const FILES_AT_ONCE: usize = 16;
const MAX_NOTES: usize = 8;

/// How a table's files are read.
struct Reading {
    /// Nothing, if they have only a header.
    format: Option<Arc<dyn FileFormat>>,
    schema: SchemaRef,
    /// As the options that would make them.
    guesses: Vec<String>,
    /// The columns whose types may be given.
    typed: Vec<String>,
}

enum Examined {
    Text(Box<Surveyed>),
    Other(Other),
}

/// A file that knows its own types.
struct Other {
    kind: Format,
    schema: Schema,
    /// DataFusion's reader, if that can read it, and REX's own, if there is one.
    usual: Option<Arc<dyn FileFormat>>,
    own: Option<Arc<dyn Decode>>,
}

/// Also gives a note on each guess that could be wrong.
pub async fn open(
    state: &SessionState,
    path: &str,
    columns: &[&str],
    options: &[(&str, &str)],
) -> Result<(Arc<dyn TableProvider>, Vec<String>)> {
    let mut notes = Vec::new();
    let table = async {
        let options = Options::new(columns, options)?;
        let files = TableFile::all(state, path).await?;
        let reading = read(state, path, &files, &options, &mut notes).await?;
        presented(provider(state, &files, reading, &options).await?, columns)
    };
    let table = table.await.map_err(|error| within(&format!("cannot read {path}"), error))?;
    if notes.len() > MAX_NOTES {
        let rest = notes.split_off(MAX_NOTES - 1).len();
        notes.push(format!("{path}: {rest} more notes are left out"));
    }
    Ok((table, notes))
}

fn within(place: &str, error: DataFusionError) -> DataFusionError {
    plan_datafusion_err!("{place}: {}", Error::from(error))
}

async fn read(
    state: &SessionState,
    path: &str,
    files: &[TableFile],
    options: &Options,
    notes: &mut Vec<String>,
) -> Result<Reading> {
    let threads = state.config().target_partitions().div_ceil(files.len());
    let examined = files.iter().map(async |file| {
        let named = |error| if file.name == path { error } else { within(&file.name, error) };
        examine(state, file, options, threads).await.map_err(named)
    });
    let examined = stream::iter(examined.collect::<Vec<_>>()).buffered(FILES_AT_ONCE);
    let (mut texts, mut others) = (Vec::new(), Vec::new());
    for (at, examined) in examined.try_collect::<Vec<_>>().await?.into_iter().enumerate() {
        match examined {
            Examined::Text(text) => texts.push(*text),
            Examined::Other(other) => others.push(other),
        }
        let is_mixed = (others.first().zip(others.last()))
            .is_some_and(|(first, last)| !texts.is_empty() || first.kind != last.kind);
        if is_mixed {
            return plan_err!("{} and {} have different formats", files[0], files[at]);
        }
    }
    let Some(Other { kind, usual, .. }) = others.first() else {
        return text::table(texts, options, notes);
    };
    if let Some(key) = &options.for_text {
        return plan_err!("the option {key} is only for delimited text");
    }
    let schema = Arc::new(Schema::try_merge(others.iter().map(|other| other.schema.clone()))?);
    let compression = |other: &Other| other.usual.as_ref().map(|usual| usual.compression_type());
    let is_alike = others.iter().all(|other| compression(other) == compression(&others[0]));
    let format = usual.clone().filter(|_| is_alike).unwrap_or_else(|| {
        let own = files.iter().zip(&others).filter_map(|(file, it)| Some((file, it.own.clone()?)));
        Arc::new(Decoded::new(own, &schema))
    });
    let guesses = Vec::from_iter(word_for(FORMATS, kind).map(|word| format!("format={word}")));
    Ok(Reading { format: Some(format), schema, guesses, typed: Vec::new() })
}

async fn examine(
    state: &SessionState,
    file: &TableFile,
    options: &Options,
    threads: usize,
) -> Result<Examined> {
    let start = Start::of(file, options).await?;
    let (kind, compression) = (start.format, start.compression);
    let format: Arc<dyn FileFormat> = match kind {
        Format::Parquet => {
            let options = state.default_table_options().parquet;
            Arc::new(parquet::Parquet(ParquetFormat::new().with_options(options)))
        }
        Format::Arrow => Arc::new(ArrowFormat),
        Format::Json => {
            let json = JsonFile { encoding: start.encoding.unwrap_or(UTF_8), compression };
            let text = start.text(json.encoding);
            let reader = bytes::open(&*file.store, &file.meta, 0..file.meta.size, compression);
            let schema = bytes::read_with(reader.await?, move |file| json.schema(file, &text));
            let usual = JsonFormat::default().with_file_compression_type(compression);
            let ((schema, is_mixed), own) = (schema.await?, Some(Arc::new(json) as _));
            let usual = (start.encoding.is_none() && !is_mixed).then(|| Arc::new(usual) as _);
            return Ok(Examined::Other(Other { kind, schema, usual, own }));
        }
        Format::Sequence | Format::Lines | Format::KeyValue => {
            let (schema, own) = hadoop::examine(file, kind, compression).await?;
            return Ok(Examined::Other(Other { kind, schema, usual: None, own: Some(own) }));
        }
        Format::Delimited | Format::MatrixMarket | Format::Dimacs => {
            return Ok(Examined::Text(Box::new(
                Surveyed::new(file, start, options, threads).await?,
            )));
        }
    };
    let schema = format.infer_schema(state, &file.store, std::slice::from_ref(&file.meta)).await?;
    let schema = Arc::unwrap_or_clone(schema);
    Ok(Examined::Other(Other { kind, schema, usual: Some(format), own: None }))
}

/// Its definition, which `SHOW CREATE TABLE` gives, is the guesses.
async fn provider(
    state: &SessionState,
    files: &[TableFile],
    Reading { format, schema, mut guesses, mut typed }: Reading,
    options: &Options,
) -> Result<Arc<dyn TableProvider>> {
    let keys = hive::keys(files, &schema, options)?;
    if let Some(keys) = &keys {
        guesses.push("partitions=true".to_owned());
        typed.extend(keys.schema_ref().fields().iter().map(|field| field.name().clone()));
    }
    let is_unknown = |column: &String| !typed.iter().any(|name| name.eq_ignore_ascii_case(column));
    if let Some((column, _)) = options.types.iter().find(|(column, _)| is_unknown(column)) {
        return plan_err!("it has no column {column} whose type is guessed");
    }
    let definition = guesses.join(" ");
    Ok(match (format, keys) {
        (None, _) => {
            let empty = Arc::new(EmptyTable::new(schema));
            let scan = LogicalPlanBuilder::scan("file", provider_as_source(empty), None)?;
            Arc::new(ViewTable::new(scan.build()?, Some(definition)))
        }
        (Some(format), Some(keys)) => {
            Arc::new(Partitioned::new(state, (format, schema), files, keys, definition).await?)
        }
        (Some(format), None) => {
            let urls = files.iter().map(TableFile::table_url).collect::<Result<_>>()?;
            let config = ListingTableConfig::new_with_multi_paths(urls)
                .with_listing_options(ListingOptions::new(format).with_file_extension(""))
                .with_schema(schema);
            Arc::new(ListingTable::try_new(config)?.with_definition(Some(definition)))
        }
    })
}

/// The type in which a dictionary column is read. Its keys could be too narrow for two columns
/// together, as a graph's vertices are, and each batch would cost as much as its whole dictionary.
fn without_dictionary(data_type: &DataType) -> Option<DataType> {
    match data_type {
        DataType::Dictionary(_, values) if values.is_string() => Some(DataType::Utf8View),
        DataType::Dictionary(_, values) => Some(DataType::clone(values)),
        _ => None,
    }
}

/// Gives the leading columns `names`, and decodes any dictionaries that the reader has left.
fn presented(table: Arc<dyn TableProvider>, names: &[&str]) -> Result<Arc<dyn TableProvider>> {
    let schema = table.schema();
    let has_dictionary =
        schema.fields().iter().any(|f| without_dictionary(f.data_type()).is_some());
    if names.is_empty() && !has_dictionary {
        return Ok(table);
    }
    if names.len() > schema.fields().len() {
        return plan_err!(
            "{} columns are named, but it has {}",
            names.len(),
            schema.fields().len()
        );
    }
    let own = schema.fields().iter().map(|field| field.name().as_str());
    let all: Vec<_> = names.iter().copied().chain(own.skip(names.len())).collect();
    if let Some(at) = (0..all.len()).find(|&at| all[..at].contains(&all[at])) {
        return plan_err!("two columns would be named {}", all[at]);
    }
    let exprs = schema.fields().iter().zip(all).map(|(field, name)| {
        let column = Expr::Column(Column::new_unqualified(field.name()));
        without_dictionary(field.data_type())
            .map_or(column.clone(), |to| cast(column, to))
            .alias(name)
    });
    let view = LogicalPlanBuilder::scan("file", provider_as_source(Arc::clone(&table)), None)?
        .project(exprs)?;
    Ok(Arc::new(ViewTable::new(view.build()?, table.get_table_definition().map(str::to_owned))))
}
