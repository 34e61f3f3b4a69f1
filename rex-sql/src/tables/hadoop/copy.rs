//! Hadoop's formats as destinations of `COPY`.

use std::collections::HashMap;
use std::fmt;
use std::sync::Arc;

use async_trait::async_trait;
use datafusion::arrow::datatypes::SchemaRef;
use datafusion::catalog::Session;
use datafusion::common::runtime::SpawnedTask;
use datafusion::common::{GetExt, Result, Statistics, plan_err};
use datafusion::datasource::file_format::file_compression_type::FileCompressionType;
use datafusion::datasource::file_format::write::demux::DemuxedStreamReceiver;
use datafusion::datasource::file_format::write::orchestration::spawn_writer_tasks_and_join;
use datafusion::datasource::file_format::write::{BatchSerializer, get_writer_schema};
use datafusion::datasource::file_format::{FileFormat, FileFormatFactory};
use datafusion::datasource::physical_plan::{FileScanConfig, FileSink, FileSinkConfig, FileSource};
use datafusion::datasource::sink::{DataSink, DataSinkExec};
use datafusion::datasource::table_schema::TableSchema;
use datafusion::execution::{SendableRecordBatchStream, TaskContext};
use datafusion::physical_expr::LexRequirement;
use datafusion::physical_plan::{DisplayAs, DisplayFormatType};
use object_store::{ObjectMeta, ObjectStore};
use rex_physical::plan::Plan;

use super::HadoopFormat;
use crate::tables::decoded::Decoded;

/// DataFusion knows each by its extension, which `STORED AS` also takes.
pub fn copy_formats() -> [Arc<dyn FileFormatFactory>; 2] {
    [Arc::new(HadoopFormat::Sequence), Arc::new(HadoopFormat::Text)]
}

impl GetExt for HadoopFormat {
    fn get_ext(&self) -> String {
        match self {
            Self::Sequence => "seq".to_owned(),
            Self::Text => "txt".to_owned(),
        }
    }
}

impl FileFormatFactory for HadoopFormat {
    fn create(
        &self,
        _: &dyn Session,
        options: &HashMap<String, String>,
    ) -> Result<Arc<dyn FileFormat>> {
        let own = options.iter().filter(|(key, _)| !key.starts_with("execution."));
        let bare = |key: &str| key.trim_start_matches("format.").to_owned();
        let options = own.map(|(key, value)| (bare(key), value.clone())).collect();
        Ok(Arc::new(Destination { format: *self, options }))
    }

    fn default(&self) -> Arc<dyn FileFormat> {
        Arc::new(Destination { format: *self, options: HashMap::new() })
    }
}

#[derive(Debug)]
struct Destination {
    format: HadoopFormat,
    options: HashMap<String, String>,
}

fn only_written<T>() -> Result<T> {
    plan_err!("to read Hadoop's files, give them to -t, or to register")
}

#[async_trait]
impl FileFormat for Destination {
    fn get_ext(&self) -> String {
        self.format.get_ext()
    }

    fn get_ext_with_compression(&self, _: &FileCompressionType) -> Result<String> {
        Ok(self.format.get_ext())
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
        only_written()
    }

    async fn infer_stats(
        &self,
        _: &dyn Session,
        _: &Arc<dyn ObjectStore>,
        _: SchemaRef,
        _: &ObjectMeta,
    ) -> Result<Statistics> {
        only_written()
    }

    async fn create_physical_plan(&self, _: &dyn Session, _: FileScanConfig) -> Result<Plan> {
        only_written()
    }

    fn file_source(&self, schema: TableSchema) -> Arc<dyn FileSource> {
        Decoded::new([], schema.file_schema()).file_source(schema)
    }

    async fn create_writer_physical_plan(
        &self,
        input: Plan,
        _: &dyn Session,
        config: FileSinkConfig,
        order: Option<LexRequirement>,
    ) -> Result<Plan> {
        let writer = self.format.writer(&get_writer_schema(&config), &self.options)?;
        Ok(Arc::new(DataSinkExec::new(input, Arc::new(Sink { config, writer }), order)))
    }
}

struct Sink {
    config: FileSinkConfig,
    writer: Arc<dyn BatchSerializer>,
}

impl fmt::Debug for Sink {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "HadoopSink({})", self.config.original_url)
    }
}

impl DisplayAs for Sink {
    fn fmt_as(&self, _: DisplayFormatType, f: &mut fmt::Formatter) -> fmt::Result {
        write!(f, "{self:?}")
    }
}

#[async_trait]
impl FileSink for Sink {
    fn config(&self) -> &FileSinkConfig {
        &self.config
    }

    async fn spawn_writer_tasks_and_join(
        &self,
        task: &Arc<TaskContext>,
        demux: SpawnedTask<Result<()>>,
        files: DemuxedStreamReceiver,
        store: Arc<dyn ObjectStore>,
    ) -> Result<u64> {
        let (writer, plain) = (Arc::clone(&self.writer), FileCompressionType::UNCOMPRESSED);
        spawn_writer_tasks_and_join(task, writer, plain, None, store, demux, files).await
    }
}

#[async_trait]
impl DataSink for Sink {
    fn schema(&self) -> &SchemaRef {
        self.config.output_schema()
    }

    async fn write_all(
        &self,
        rows: SendableRecordBatchStream,
        task: &Arc<TaskContext>,
    ) -> Result<u64> {
        FileSink::write_all(self, rows, task).await
    }
}
