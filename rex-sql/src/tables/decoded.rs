//! Scans files that REX decodes by itself, each on one thread.

use std::collections::HashMap;
use std::fmt::Debug;
use std::sync::Arc;

use async_trait::async_trait;
use datafusion::arrow::array::{ArrayRef, RecordBatch, RecordBatchOptions};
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
use rex_physical::blocking;
use rex_physical::plan::Plan;

use super::bytes::{self, Reader};
use super::files::TableFile;
use crate::Error;

/// A batch ends early at this many bytes of a file.
pub const BATCH_BYTES: usize = 64 << 20;

pub type Batches = Box<dyn FnMut() -> Result<Option<RecordBatch>> + Send>;

/// What a scan wants of a file.
pub struct Wanted {
    /// The places of the columns of `schema` among the table's.
    pub columns: Vec<usize>,
    pub schema: SchemaRef,
    pub batch_size: usize,
}

impl Wanted {
    pub fn batch(&self, arrays: Vec<ArrayRef>, rows: usize) -> Result<Option<RecordBatch>> {
        let options = RecordBatchOptions::new().with_row_count(Some(rows));
        let batch = RecordBatch::try_new_with_options(Arc::clone(&self.schema), arrays, &options)?;
        Ok(Some(batch).filter(|_| rows > 0))
    }
}

pub trait Decode: Debug + Send + Sync {
    fn compression(&self) -> FileCompressionType;

    /// It must not read yet, as this thread may not block.
    fn batches(&self, file: Reader, wanted: Wanted) -> Result<Batches>;
}

type NamedDecoder = (String, Arc<dyn Decode>);

#[derive(Clone, Debug)]
pub struct Decoded {
    files: Arc<HashMap<Path, NamedDecoder>>,
    schema: SchemaRef,
}

impl Decoded {
    pub fn new<'a>(
        files: impl IntoIterator<Item = (&'a TableFile, Arc<dyn Decode>)>,
        schema: &SchemaRef,
    ) -> Self {
        let entry =
            |(file, how): (&TableFile, _)| (file.meta.location.clone(), (file.name.clone(), how));
        Self { files: Arc::new(files.into_iter().map(entry).collect()), schema: schema.clone() }
    }
}

#[async_trait]
impl FileFormat for Decoded {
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
    format: Decoded,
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

struct Opener {
    source: Arc<Source>,
    store: Arc<dyn ObjectStore>,
}

impl FileOpener for Opener {
    fn open(&self, file: PartitionedFile) -> Result<FileOpenFuture> {
        let (source, store, meta) =
            (Arc::clone(&self.source), Arc::clone(&self.store), file.object_meta);
        let Some((name, how)) = source.format.files.get(&meta.location) else {
            return exec_err!("{} is not one of the table's files", meta.location);
        };
        let (name, how): (Arc<str>, _) = (name.as_str().into(), Arc::clone(how));
        let columns = source.projection.file_indices.clone();
        let schema = Arc::new(source.format.schema.project(&columns)?);
        let wanted = Wanted { columns, schema, batch_size: source.batch_size };
        let batches = async move {
            let reader = bytes::open(&*store, &meta, 0..meta.size, how.compression()).await?;
            let batches = stream::try_unfold(how.batches(reader, wanted)?, move |mut next| {
                let name = Arc::clone(&name);
                blocking(move || match next() {
                    Ok(batch) => Ok(batch.map(|batch| (batch, next))),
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
