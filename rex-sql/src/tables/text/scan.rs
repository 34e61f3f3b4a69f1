//! Scans the text files that DataFusion's CSV reader would refuse or misread.

use std::collections::HashMap;
use std::sync::Arc;

use async_trait::async_trait;
use datafusion::arrow::array::{RecordBatch, RecordBatchOptions};
use datafusion::arrow::datatypes::SchemaRef;
use datafusion::catalog::Session;
use datafusion::common::tree_node::TreeNodeRecursion;
use datafusion::common::{Result, Statistics, exec_datafusion_err, exec_err};
use datafusion::datasource::file_format::FileFormat;
use datafusion::datasource::file_format::file_compression_type::FileCompressionType;
use datafusion::datasource::listing::PartitionedFile;
use datafusion::datasource::physical_plan::{
    FileOpenFuture, FileOpener, FileScanConfig, FileSource,
};
use datafusion::datasource::projection::{ProjectionOpener, SplitProjection};
use datafusion::datasource::source::DataSourceExec;
use datafusion::datasource::table_schema::TableSchema;
use datafusion::physical_expr::PhysicalExpr;
use datafusion::physical_expr::projection::ProjectionExprs;
use datafusion::physical_plan::apply_expression_roots;
use datafusion::physical_plan::metrics::ExecutionPlanMetricsSet;
use futures::{FutureExt, StreamExt, stream};
use object_store::path::Path;
use object_store::{ObjectMeta, ObjectStore};
use rex_physical::plan::Plan;

use super::arrays::Builder;
use super::columns::Notation;
use super::layout::Layout;
use super::rows::Rows;
use crate::Error;
use crate::tables::bytes;
use crate::tables::options::{TYPES, word_for};

/// A batch ends early at this much text.
const BATCH_BYTES: usize = 64 << 20;

#[derive(Clone, Debug)]
pub struct TextFormat {
    pub files: Arc<HashMap<Path, TextFile>>,
    pub notations: Arc<[Notation]>,
    pub schema: SchemaRef,
}

#[derive(Debug)]
pub struct TextFile {
    pub name: String,
    pub layout: Arc<Layout>,
}

#[async_trait]
impl FileFormat for TextFormat {
    fn get_ext(&self) -> String {
        String::new()
    }

    fn get_ext_with_compression(&self, _: &FileCompressionType) -> Result<String> {
        Ok(String::new())
    }

    fn compression_type(&self) -> Option<FileCompressionType> {
        None
    }

    async fn infer_schema(
        &self,
        _: &dyn Session,
        _: &Arc<dyn ObjectStore>,
        _: &[ObjectMeta],
    ) -> Result<SchemaRef> {
        Ok(Arc::clone(&self.schema))
    }

    async fn infer_stats(
        &self,
        _: &dyn Session,
        _: &Arc<dyn ObjectStore>,
        schema: SchemaRef,
        _: &ObjectMeta,
    ) -> Result<Statistics> {
        Ok(Statistics::new_unknown(&schema))
    }

    async fn create_physical_plan(&self, _: &dyn Session, scan: FileScanConfig) -> Result<Plan> {
        Ok(DataSourceExec::from_data_source(scan))
    }

    fn file_source(&self, schema: TableSchema) -> Arc<dyn FileSource> {
        Arc::new(Source {
            format: self.clone(),
            projection: SplitProjection::unprojected(&schema),
            batch_size: 8192,
            metrics: ExecutionPlanMetricsSet::new(),
            schema,
        })
    }
}

#[derive(Clone)]
struct Source {
    format: TextFormat,
    schema: TableSchema,
    projection: SplitProjection,
    batch_size: usize,
    metrics: ExecutionPlanMetricsSet,
}

impl FileSource for Source {
    fn create_file_opener(
        &self,
        store: Arc<dyn ObjectStore>,
        _: &FileScanConfig,
        _: usize,
    ) -> Result<Arc<dyn FileOpener>> {
        let opener = Arc::new(Opener { source: Arc::new(self.clone()), store });
        ProjectionOpener::try_new(self.projection.clone(), opener, self.schema.file_schema())
    }

    fn table_schema(&self) -> &TableSchema {
        &self.schema
    }

    fn with_batch_size(&self, batch_size: usize) -> Arc<dyn FileSource> {
        Arc::new(Self { batch_size, ..self.clone() })
    }

    fn projection(&self) -> Option<&ProjectionExprs> {
        Some(&self.projection.source)
    }

    fn try_pushdown_projection(
        &self,
        more: &ProjectionExprs,
    ) -> Result<Option<Arc<dyn FileSource>>> {
        let merged = self.projection.source.try_merge(more)?;
        let projection = SplitProjection::new(self.schema.file_schema(), &merged);
        Ok(Some(Arc::new(Self { projection, ..self.clone() })))
    }

    fn metrics(&self) -> &ExecutionPlanMetricsSet {
        &self.metrics
    }

    fn file_type(&self) -> &str {
        crate::tables::UNTIDY_TEXT
    }

    fn supports_repartitioning(&self) -> bool {
        false
    }

    fn apply_expressions(
        &self,
        visit: &mut dyn FnMut(&Arc<dyn PhysicalExpr>) -> Result<TreeNodeRecursion>,
    ) -> Result<TreeNodeRecursion> {
        apply_expression_roots(self.projection.source.iter(), visit)
    }
}

impl Source {
    fn next_batch(&self, rows: &mut Rows) -> Result<Option<RecordBatch>> {
        let (columns, TextFormat { notations, schema, .. }) =
            (&self.projection.file_indices, &self.format);
        let mut builders: Vec<_> = columns.iter().map(|&at| Builder::new(notations[at])).collect();
        let (mut count, mut size) = (0, 0);
        while count < self.batch_size && size < BATCH_BYTES && rows.advance()? {
            for (builder, &at) in builders.iter_mut().zip(columns) {
                if builder.push(rows.value(at)).is_none() {
                    return exec_err!(
                        "line {} has '{}' in column {}, which is not a {}",
                        rows.row.line,
                        rows.row.cell(at).chars().take(40).collect::<String>(),
                        schema.field(at).name(),
                        word_for(TYPES, &notations[at].kind).unwrap_or_default()
                    );
                }
            }
            (count, size) = (count + 1, size + rows.lines.current().len());
        }
        let arrays = builders.into_iter().map(Builder::finish).collect::<Result<_>>()?;
        let options = RecordBatchOptions::new().with_row_count(Some(count));
        let schema = Arc::new(schema.project(columns)?);
        Ok(Some(RecordBatch::try_new_with_options(schema, arrays, &options)?).filter(|_| count > 0))
    }
}

struct Opener {
    source: Arc<Source>,
    store: Arc<dyn ObjectStore>,
}

impl FileOpener for Opener {
    fn open(&self, file: PartitionedFile) -> Result<FileOpenFuture> {
        let (source, store, meta) =
            (Arc::clone(&self.source), Arc::clone(&self.store), file.object_meta);
        let Some(TextFile { name, layout }) = source.format.files.get(&meta.location) else {
            return exec_err!("{} is not one of the table's files", meta.location);
        };
        let (name, layout): (Arc<str>, _) = (name.as_str().into(), Arc::clone(layout));
        let batches = async move {
            let reader = bytes::open(&*store, &meta, 0..meta.size, layout.compression).await?;
            let batches = stream::try_unfold(Rows::new(layout, reader, true), move |mut rows| {
                let (source, name) = (Arc::clone(&source), Arc::clone(&name));
                bytes::blocking(move || match source.next_batch(&mut rows) {
                    Ok(batch) => Ok(batch.map(|batch| (batch, rows))),
                    Err(error) => {
                        Err(exec_datafusion_err!("cannot read {name}: {}", Error::from(error)))
                    }
                })
            });
            Ok(batches.boxed())
        };
        Ok(batches.boxed())
    }
}
