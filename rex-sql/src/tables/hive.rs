//! Folders named `key=value`, as Hive and Spark write them. Their keys become columns.

use std::sync::Arc;

use async_trait::async_trait;
use datafusion::arrow::array::{ArrayRef, AsArray, RecordBatch};
use datafusion::arrow::datatypes::{Field, Schema, SchemaRef};
use datafusion::catalog::{Session, TableProvider};
use datafusion::common::stats::Precision;
use datafusion::common::{DFSchema, Result, ScalarValue, Statistics, plan_err, project_schema};
use datafusion::datasource::TableType;
use datafusion::datasource::file_format::FileFormat;
use datafusion::datasource::listing::PartitionedFile;
use datafusion::datasource::physical_plan::{FileGroup, FileScanConfigBuilder};
use datafusion::datasource::table_schema::TableSchema;
use datafusion::execution::SessionState;
use datafusion::execution::object_store::ObjectStoreUrl;
use datafusion::logical_expr::{Expr, TableProviderFilterPushDown};
use datafusion::physical_plan::empty::EmptyExec;
use futures::{StreamExt, TryStreamExt, stream};
use percent_encoding::percent_decode_str;
use rex_physical::plan::Plan;

use super::FILES_AT_ONCE;
use super::files::TableFile;
use super::options::Options;
use super::text::{Builder, Conventions, Example, Seen};

const NULL: &str = "__HIVE_DEFAULT_PARTITION__";

/// A row for each file, if there are any keys that the files do not have as columns.
pub fn keys(
    files: &[TableFile],
    schema: &Schema,
    options: &Options,
) -> Result<Option<RecordBatch>> {
    let decoded = |text: &str| percent_decode_str(text).decode_utf8_lossy().into_owned();
    let pairs = |file: &TableFile| {
        let pairs = file.folders.iter().filter_map(|folder| folder.split_once('='));
        Vec::from_iter(pairs.map(|(key, value)| (decoded(key), decoded(value))))
    };
    let pairs: Vec<_> = files.iter().map(pairs).collect();
    let mut columns: Vec<(&String, ArrayRef)> = Vec::new();
    for (key, _) in pairs.iter().flatten().filter(|_| options.partitions != Some(false)) {
        let names = schema.fields().iter().map(|field| field.name());
        let mut names = names.chain(columns.iter().map(|(name, _)| *name));
        if key.is_empty() || names.any(|name| name.eq_ignore_ascii_case(key)) {
            continue;
        }
        let values = pairs.iter().map(|pairs| {
            let (_, value) = pairs.iter().find(|(own, _)| own == key)?;
            Some(value.as_str()).filter(|value| *value != NULL)
        });
        columns.push((key, column(key, &values.collect::<Vec<_>>(), options)?));
    }
    let columns = columns.into_iter().map(|(name, values)| (name, values, true));
    Ok(RecordBatch::try_from_iter_with_nullable(columns).ok())
}

fn column(key: &str, values: &[Option<&str>], options: &Options) -> Result<ArrayRef> {
    let mut seen = Seen::default();
    let example = || Example { file: "".into(), line: 0, cell: String::new() };
    values.iter().flatten().for_each(|value| seen.note(value, example));
    let conventions = Conventions::new(&[], options, false);
    let notation = conventions.notation(key, &seen, options.type_of(key), &mut Vec::new());
    let mut builder = Builder::new(notation);
    for value in values {
        if builder.push(*value).is_none() {
            return plan_err!(
                "the folder {key}={} is not of the type given",
                value.unwrap_or_default()
            );
        }
    }
    builder.finish()
}

#[derive(Debug)]
pub struct Partitioned {
    format: Arc<dyn FileFormat>,
    schema: TableSchema,
    store: ObjectStoreUrl,
    /// Each with its number of rows, and with a row of `keys`.
    files: Vec<(PartitionedFile, Precision<usize>)>,
    keys: RecordBatch,
    definition: String,
}

impl Partitioned {
    pub async fn new(
        state: &SessionState,
        (format, schema): (Arc<dyn FileFormat>, SchemaRef),
        files: &[TableFile],
        keys: RecordBatch,
        definition: String,
    ) -> Result<Self> {
        let counted = (0..files.len()).map(|row| {
            let (file, format, keys, schema) = (&files[row], &format, &keys, Arc::clone(&schema));
            async move {
                let values = keys.columns().iter().map(|key| ScalarValue::try_from_array(key, row));
                let values = values.collect::<Result<_>>()?;
                let rows =
                    format.infer_stats(state, &file.store, schema, &file.meta).await?.num_rows;
                Result::<_>::Ok((
                    PartitionedFile::from(file.meta.clone()).with_partition_values(values),
                    rows,
                ))
            }
        });
        let counted = stream::iter(counted.collect::<Vec<_>>()).buffered(FILES_AT_ONCE);
        let (store, files) = (files[0].table_url()?.object_store(), counted.try_collect().await?);
        let fields: Vec<Arc<Field>> = keys.schema().fields().to_vec();
        let schema = TableSchema::builder(schema).with_table_partition_cols(fields).build();
        Ok(Self { format, schema, store, files, keys, definition })
    }

    /// For each file, whether its keys let it have rows that pass `filter`.
    fn passing(&self, state: &dyn Session, filter: &Expr) -> Option<Vec<bool>> {
        let schema =
            DFSchema::try_from(self.keys.schema()).ok().filter(|_| !filter.is_volatile())?;
        // The filter reads other columns, or fails. Either way, it is applied to the rows later.
        let values = state.create_physical_expr(filter.clone(), &schema).ok()?.evaluate(&self.keys);
        let values = values.and_then(|values| values.into_array(self.files.len())).ok()?;
        Some(values.as_boolean_opt()?.iter().map(|passes| passes == Some(true)).collect())
    }
}

#[async_trait]
impl TableProvider for Partitioned {
    fn schema(&self) -> SchemaRef {
        Arc::clone(self.schema.table_schema())
    }

    fn table_type(&self) -> TableType {
        TableType::Base
    }

    fn get_table_definition(&self) -> Option<&str> {
        Some(&self.definition)
    }

    fn supports_filters_pushdown(
        &self,
        filters: &[&Expr],
    ) -> Result<Vec<TableProviderFilterPushDown>> {
        Ok(vec![TableProviderFilterPushDown::Inexact; filters.len()])
    }

    async fn scan(
        &self,
        state: &dyn Session,
        projection: Option<&Vec<usize>>,
        filters: &[Expr],
        limit: Option<usize>,
    ) -> Result<Plan> {
        let verdicts: Vec<_> =
            filters.iter().filter_map(|filter| self.passing(state, filter)).collect();
        let wanted = (0..self.files.len()).filter(|&at| verdicts.iter().all(|passing| passing[at]));
        let (files, counts): (Vec<_>, Vec<_>) = wanted.map(|at| self.files[at].clone()).unzip();
        let Some(rows) = counts.into_iter().reduce(|a, b| a.add(&b)) else {
            return Ok(Arc::new(EmptyExec::new(project_schema(&self.schema(), projection)?)));
        };
        let source = self.format.file_source(self.schema.clone());
        let scan = FileScanConfigBuilder::new(self.store.clone(), source)
            .with_file_groups(FileGroup::new(files).split_files(state.config().target_partitions()))
            .with_statistics(
                Statistics::new_unknown(&self.schema()).with_num_rows(rows.to_inexact()),
            )
            .with_projection_indices(projection.cloned())?
            .with_limit(limit);
        self.format.create_physical_plan(state, scan.build()).await
    }
}
