//! `-o`: a result is written beside its destination, and renamed to it only when all has gone well.
//! For an object store it waits in the temporary folder, and is uploaded then.

use std::collections::HashMap;
use std::io::{BufWriter, Read, Write};
use std::path::{Path, PathBuf};

use datafusion::arrow::array::RecordBatch;
use datafusion::arrow::ipc::writer::FileWriter;
use datafusion::common::DataFusionError;
use datafusion::object_store::ObjectStoreExt;
use rex_sql::{HadoopFormat, Session};
use tempfile::NamedTempFile;

use super::{Rows, parquet, text};
use crate::failure::Failure;

const PART_BYTES: u64 = 16 << 20;
/// S3 takes 10,000.
const MAX_PARTS: u64 = 9_000;

#[derive(Clone, Copy)]
enum Kind {
    Parquet,
    Delimited(u8),
    Json,
    Arrow,
    Hadoop(HadoopFormat),
}

#[derive(Clone)]
pub struct Destination {
    path: PathBuf,
    kind: Kind,
}

impl Destination {
    pub fn parse(text: &str) -> Result<Self, String> {
        let path = PathBuf::from(text);
        let extension = path.extension().unwrap_or_default().to_string_lossy().to_lowercase();
        let kind = match extension.as_str() {
            "parquet" => Kind::Parquet,
            "csv" => Kind::Delimited(b','),
            "tsv" => Kind::Delimited(b'\t'),
            "json" | "jsonl" | "ndjson" => Kind::Json,
            "arrow" | "feather" => Kind::Arrow,
            "seq" => Kind::Hadoop(HadoopFormat::Sequence),
            "txt" => Kind::Hadoop(HadoopFormat::Text),
            _ => return Err(
                "end it in .parquet, .csv, .tsv, .json or .arrow, or for Hadoop in .seq or .txt"
                    .to_owned(),
            ),
        };
        // A link stays a link, and its target is replaced.
        Ok(Self { path: path.canonicalize().unwrap_or(path), kind })
    }

    fn failed(&self, error: impl Into<Failure>) -> Failure {
        error.into().within(&format!("cannot write {}", self.path.display()))
    }

    fn url(&self) -> Option<&str> {
        self.path.to_str().filter(|path| path.contains("://"))
    }

    pub fn create(&self) -> Result<NamedTempFile, Failure> {
        if let Some(url) = self.url() {
            if url.starts_with("file:") {
                return Err(Failure::Usage("write a local file's path without file://".to_owned()));
            }
            Session::object_store(url).map_err(|error| self.failed(error))?;
            return NamedTempFile::with_prefix(".rex-").map_err(|error| self.failed(error));
        }
        let folder = self.path.parent().filter(|folder| !folder.as_os_str().is_empty());
        // Created as any file is, rather than readable by its owner alone.
        let file = tempfile::Builder::new()
            .prefix(".rex-")
            .make_in(folder.unwrap_or(Path::new(".")), |path| std::fs::File::create_new(path))
            .map_err(|error| self.failed(error))?;
        if let Ok(replaced) = self.path.metadata() {
            file.as_file()
                .set_permissions(replaced.permissions())
                .map_err(|error| self.failed(error))?;
        }
        Ok(file)
    }

    pub async fn write(&self, mut rows: Rows, file: &NamedTempFile) -> Result<(), Failure> {
        let (schema, mut out) = (rows.schema(), BufWriter::new(file.as_file()));
        let named = |failure| match failure {
            Failure::Statement(text) if text.contains("(os error") => {
                self.failed(Failure::Statement(text))
            }
            other => other,
        };
        match self.kind {
            Kind::Delimited(delimiter) => {
                text::write_csv(rows, delimiter, &mut out).await.map_err(named)?
            }
            Kind::Json => text::write_json(rows, &mut out).await.map_err(named)?,
            Kind::Parquet => parquet::write(rows, &mut out, |error| self.failed(error)).await?,
            Kind::Arrow => {
                let mut writer = FileWriter::try_new(&mut out, &schema)?;
                while let Some(batch) = rows.next().await? {
                    writer.write(&batch).map_err(|error| self.failed(error))?;
                }
                writer.finish().map_err(|error| self.failed(error))?;
            }
            Kind::Hadoop(format) => {
                let writer = format.writer(&schema, &HashMap::new())?;
                let mut bytes = writer.serialize(RecordBatch::new_empty(schema), true)?;
                loop {
                    out.write_all(&bytes).map_err(|error| self.failed(error))?;
                    let Some(batch) = rows.next().await? else { break };
                    bytes = writer.serialize(batch, false)?;
                }
            }
        }
        out.flush().and_then(|()| file.as_file().sync_data()).map_err(|error| self.failed(error))
    }

    pub async fn commit(&self, file: NamedTempFile) -> Result<(), Failure> {
        match self.url() {
            Some(url) => upload(file, url).await.map_err(|error| self.failed(error)),
            None => file.persist(&self.path).map(drop).map_err(|error| self.failed(error.error)),
        }
    }
}

/// A store shows an upload only once it is whole.
async fn upload(file: NamedTempFile, url: &str) -> Result<(), Failure> {
    let ((store, path), mut file) = (Session::object_store(url)?, file.reopen()?);
    let part_bytes = PART_BYTES.max(file.metadata()?.len().div_ceil(MAX_PARTS));
    let mut upload = store.put_multipart(&path).await.map_err(DataFusionError::from)?;
    let sent = async {
        loop {
            let mut part = Vec::new();
            // Azure refuses an empty block.
            if (&mut file).take(part_bytes).read_to_end(&mut part)? == 0 {
                return Ok::<_, DataFusionError>(upload.complete().await.map(drop)?);
            }
            upload.put_part(part.into()).await?;
        }
    };
    let outcome = sent.await;
    if outcome.is_err() {
        let _ = upload.abort().await;
    }
    Ok(outcome?)
}
