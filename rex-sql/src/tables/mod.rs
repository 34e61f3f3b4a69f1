//! Files as tables. A file's format is found from its contents, and DataFusion does the reading.

mod delimited;
mod files;
mod json;
mod parquet;
mod stores;

use std::sync::Arc;

use datafusion::arrow::datatypes::{DataType, Field, Schema, SchemaRef};
use datafusion::catalog::TableProvider;
use datafusion::common::{Column, DataFusionError, Result, plan_datafusion_err, plan_err};
use datafusion::datasource::empty::EmptyTable;
use datafusion::datasource::file_format::FileFormat;
use datafusion::datasource::file_format::arrow::ArrowFormat;
use datafusion::datasource::file_format::file_compression_type::FileCompressionType;
use datafusion::datasource::file_format::json::JsonFormat;
use datafusion::datasource::file_format::parquet::ParquetFormat;
use datafusion::datasource::listing::{ListingOptions, ListingTable, ListingTableConfig};
use datafusion::datasource::{ViewTable, provider_as_source};
use datafusion::execution::SessionState;
use datafusion::logical_expr::{Expr, LogicalPlanBuilder, cast};

use self::files::TableFile;
pub use self::files::list;
pub use self::stores::{is_url, object_store};
use crate::Error;

/// How much of a text file decides its delimiter, header and types.
const SAMPLE_BYTES: u64 = 1 << 20;

type Detected = (Arc<dyn FileFormat>, Columns);

enum Columns {
    Known(SchemaRef),
    /// The file is only a header, which tells no types.
    Named(SchemaRef),
    /// DataFusion infers them, and these come first.
    Inferred(Vec<String>),
}

impl Columns {
    fn names(&self) -> Option<Vec<&String>> {
        let (Self::Known(schema) | Self::Named(schema)) = self else { return None };
        Some(schema.fields().iter().map(|field| field.name()).collect())
    }
}

pub async fn open(
    state: &SessionState,
    path: &str,
    columns: &[&str],
) -> Result<Arc<dyn TableProvider>> {
    let table = async {
        let paths = TableFile::all(state, path).await?;
        let (mut format, mut schema) = detect(state, &paths[0], columns).await?;
        // Text columns are read by position, so a file laid out otherwise would be misread.
        for other in &paths[if schema.names().is_some() { 1 } else { paths.len() }..] {
            let theirs = detect(state, other, columns).await?;
            if theirs.1.names() != schema.names() {
                return plan_err!("{} and {other} have different columns", paths[0]);
            }
            if matches!(schema, Columns::Named(_)) {
                (format, schema) = theirs;
            }
        }
        let urls = paths.iter().map(TableFile::url).collect::<Result<Vec<_>>>()?;
        let options = ListingOptions::new(format).with_file_extension("");
        let schema = match schema {
            Columns::Known(schema) => schema,
            // The type NULL fits whatever a query does with the columns.
            Columns::Named(schema) => {
                let untyped = schema.fields().iter();
                let untyped = untyped.map(|field| Field::new(field.name(), DataType::Null, true));
                let schema = Arc::new(Schema::new(untyped.collect::<Vec<_>>()));
                return presented(Arc::new(EmptyTable::new(schema)), columns);
            }
            Columns::Inferred(first) => {
                let mut schemas = Vec::new();
                for url in &urls {
                    schemas.push(Arc::unwrap_or_clone(options.infer_schema(state, url).await?));
                }
                Arc::new(json::ordered(Schema::try_merge(schemas)?, &first))
            }
        };
        let config = ListingTableConfig::new_with_multi_paths(urls)
            .with_listing_options(options)
            .with_schema(schema);
        presented(Arc::new(ListingTable::try_new(config)?), columns)
    };
    table.await.map_err(|error: DataFusionError| {
        plan_datafusion_err!("cannot read {path}: {}", Error::from(error))
    })
}

async fn detect(state: &SessionState, file: &TableFile, columns: &[&str]) -> Result<Detected> {
    let magic = file.start(10, FileCompressionType::UNCOMPRESSED).await?;
    let compression = match magic.as_slice() {
        [b'P', b'A', b'R', b'1', ..] => {
            let options = state.default_table_options().parquet;
            return Ok((
                Arc::new(parquet::Parquet(ParquetFormat::new().with_options(options))),
                Columns::Inferred(Vec::new()),
            ));
        }
        [b'A', b'R', b'R', b'O', b'W', b'1', ..] | [0xFF, 0xFF, 0xFF, 0xFF, ..] => {
            return Ok((Arc::new(ArrowFormat), Columns::Inferred(Vec::new())));
        }
        [0x1F, 0x8B, ..] => FileCompressionType::GZIP,
        [0x28, 0xB5, 0x2F, 0xFD, ..] => FileCompressionType::ZSTD,
        [b'B', b'Z', b'h', _, b'1', b'A', b'Y', ..] => FileCompressionType::BZIP2,
        [0xFD, b'7', b'z', b'X', b'Z', ..] => FileCompressionType::XZ,
        _ => FileCompressionType::UNCOMPRESSED,
    };
    let mut sample = file.start(SAMPLE_BYTES, compression).await?;
    let is_whole = (sample.len() as u64) < SAMPLE_BYTES;
    if !is_whole && let Some(end) = sample.iter().rposition(|&byte| byte == b'\n') {
        sample.truncate(end + 1);
    }
    let text = text_of(&sample)?;
    if text.trim_start().starts_with('{') {
        // A key that only later rows have would vanish silently, so all rows decide the schema.
        let format = JsonFormat::default().with_file_compression_type(compression);
        return Ok((
            Arc::new(format.with_schema_infer_max_rec(usize::MAX)),
            Columns::Inferred(json::keys(text)),
        ));
    }
    let path = file.to_string().to_lowercase();
    let name = path.rsplit(std::path::is_separator).next().unwrap_or_default();
    if name.contains(".json") {
        return plan_err!("it is not JSON Lines, which has one object on each line");
    }
    let delimited::Layout { format, schema, has_rows } =
        delimited::detect(text, name.contains(".csv") || name.contains(".tsv"), columns)?;
    let columns = if is_whole && !has_rows { Columns::Named } else { Columns::Known };
    Ok((Arc::new(format.with_file_compression_type(compression)), columns(schema)))
}

fn text_of(sample: &[u8]) -> Result<&str> {
    if sample.starts_with(&[0xFF, 0xFE]) || sample.starts_with(&[0xFE, 0xFF]) || sample.contains(&0)
    {
        return plan_err!(
            "it is not Parquet, Arrow or UTF-8 text; if it is UTF-16, save it as UTF-8"
        );
    }
    match std::str::from_utf8(sample) {
        Ok(text) => Ok(text.strip_prefix('\u{feff}').unwrap_or(text)),
        Err(error) => {
            let line =
                1 + sample[..error.valid_up_to()].iter().filter(|&&byte| byte == b'\n').count();
            plan_err!("line {line} is not UTF-8 text; save the file as UTF-8")
        }
    }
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
    Ok(Arc::new(ViewTable::new(view.build()?, None)))
}
