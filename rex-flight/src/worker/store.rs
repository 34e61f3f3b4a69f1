//! A worker's folder of stored tables. docs/recovery.md has its layout.
//!
//! A table's files are written first, under a new generation. Only a manifest makes them count.

use std::fs::{self, File};
use std::io::{Read, Write};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use bytes::Bytes;
use datafusion::arrow::datatypes::SchemaRef;
use datafusion::common::{Result, config_datafusion_err, config_err, exec_datafusion_err};
use datafusion::execution::SendableRecordBatchStream;
use datafusion::parquet::arrow::arrow_reader::ParquetRecordBatchReaderBuilder;
use datafusion::parquet::arrow::{ArrowWriter, ProjectionMask};
use datafusion::parquet::basic::Compression;
use datafusion::parquet::file::properties::WriterProperties;
use futures::{Stream, StreamExt, TryStreamExt, stream};
use parking_lot::Mutex;
use rex_physical::journal::CHUNK_BYTES;
use tempfile::NamedTempFile;

use super::{Epoch, Shared};
use crate::wire::Batches;
use crate::wire::manifest::{FORMAT_VERSION, Holding, Manifest, folder_of};

const MANIFEST: &str = "table.json";

/// Threads share a file by its row groups.
const ROW_GROUP: usize = 1 << 18;

pub struct Store {
    tables: PathBuf,
    /// Locked against other workers, and held during a commit.
    lock: Mutex<File>,
}

impl Store {
    pub fn open(folder: &Path) -> Result<Self> {
        let (tables, shown) = (folder.join("tables"), folder.display());
        let lock = fs::create_dir_all(&tables).and_then(|()| File::create(folder.join("lock")));
        let lock = lock.map_err(|error| config_datafusion_err!("cannot use {shown}: {error}"))?;
        if let Err(fs::TryLockError::WouldBlock) = lock.try_lock() {
            return config_err!("another worker is using {shown}; give each its own --data");
        }
        let store = Self { tables, lock: Mutex::new(lock) };
        store.list().map(|_| store)
    }

    fn file(&self, table: &str, generation: u64, piece: usize) -> PathBuf {
        self.tables.join(folder_of(table)).join(format!("{generation}-{piece}.parquet"))
    }

    pub fn list(&self) -> Result<Vec<Holding>> {
        let _committing = self.lock.lock();
        let holding = |folder: PathBuf| {
            let files = data_files(&folder)?.into_iter().filter_map(|(path, generation, piece)| {
                Some((generation, piece?, path.metadata().ok()?.len()))
            });
            let name = folder.file_name().unwrap_or_default().to_string_lossy().into_owned();
            Ok(Holding { manifest: read_manifest(&folder)?, files: files.collect(), folder: name })
        };
        let folders = self.tables.read_dir()?.flatten().map(|entry| entry.path());
        folders.filter(|path| path.is_dir()).map(holding).collect()
    }

    /// Unless a later one is there already. The files of earlier generations then go.
    pub fn commit(&self, manifest: &Manifest) -> Result<()> {
        let (_committing, folder) = (self.lock.lock(), self.tables.join(folder_of(&manifest.name)));
        if read_manifest(&folder)?.is_some_and(|own| own.generation >= manifest.generation) {
            return Ok(());
        }
        fs::create_dir_all(&folder)?;
        let mut file = NamedTempFile::with_prefix_in(format!("{}-", manifest.generation), &folder)?;
        serde_json::to_writer_pretty(&mut file, manifest).map_err(std::io::Error::from)?;
        settle(file, &folder.join(MANIFEST))?;
        for (path, ..) in data_files(&folder)?.iter().filter(|file| file.1 < manifest.generation) {
            let _ = fs::remove_file(path);
        }
        Ok(())
    }

    /// `columns` are in ascending order.
    pub fn read(
        &self,
        table: &str,
        generation: u64,
        piece: usize,
        columns: &[usize],
        (share, shares): (usize, usize),
        batch_size: usize,
    ) -> Result<(SchemaRef, Batches)> {
        let file = File::open(self.file(table, generation, piece)).map_err(|error| match error
            .kind()
        {
            std::io::ErrorKind::NotFound => {
                exec_datafusion_err!("{table} was replaced or dropped while it was read")
            }
            _ => exec_datafusion_err!("cannot read partition {piece} of {table}: {error}"),
        })?;
        let table = table.to_owned();
        let damaged = move |error: &dyn std::error::Error| {
            exec_datafusion_err!("partition {piece} of {table} is damaged: {error}")
        };
        let reader =
            ParquetRecordBatchReaderBuilder::try_new(file).map_err(|error| damaged(&error))?;
        let schema = Arc::new(reader.schema().project(columns)?);
        let mask = ProjectionMask::roots(reader.parquet_schema(), columns.iter().copied());
        let groups = (share..reader.metadata().num_row_groups()).step_by(shares).collect();
        let reader = reader
            .with_projection(mask)
            .with_row_groups(groups)
            .with_batch_size(batch_size)
            .build();
        let reader = reader.map_err(|error| damaged(&error))?;
        Ok((schema, stream::iter(reader).map_err(move |error| damaged(&error)).boxed()))
    }
}

/// A damaged one counts as missing, and is replaced from the other workers.
fn read_manifest(folder: &Path) -> Result<Option<Manifest>> {
    let path = folder.join(MANIFEST);
    let json = fs::read(&path)
        .ok()
        .and_then(|bytes| serde_json::from_slice::<serde_json::Value>(&bytes).ok());
    let Some(json) = json else { return Ok(None) };
    if let Some(version) =
        json["version"].as_u64().filter(|&version| version != u64::from(FORMAT_VERSION))
    {
        return config_err!(
            "{} has format version {version}, and this release reads version {FORMAT_VERSION}",
            path.display()
        );
    }
    let manifest = serde_json::from_value::<Manifest>(json).ok();
    Ok(manifest
        .filter(|manifest| manifest.contents.as_ref().is_none_or(|contents| contents.is_sound())))
}

/// Each with its generation, and its partition if it is finished.
fn data_files(folder: &Path) -> Result<Vec<(PathBuf, u64, Option<usize>)>> {
    let parse = |entry: fs::DirEntry| {
        let name = entry.file_name().into_string().ok()?;
        let (generation, rest) = name.split_once('-')?;
        let piece = rest.strip_suffix(".parquet").and_then(|piece| piece.parse().ok());
        Some((entry.path(), generation.parse().ok()?, piece))
    };
    Ok(folder.read_dir()?.flatten().filter_map(parse).collect())
}

/// Gives a file its name so that both survive a power cut.
fn settle(file: NamedTempFile, path: &Path) -> Result<()> {
    file.as_file().sync_all()?;
    file.persist(path).map_err(|error| error.error)?;
    for folder in path.ancestors().skip(1).take(2).filter(|_| cfg!(unix)) {
        File::open(folder)?.sync_all()?;
    }
    Ok(())
}

/// A partition's file while it is written.
pub struct Unfinished {
    file: NamedTempFile,
    path: PathBuf,
}

/// A finished file, which is removed when this is dropped.
pub struct Draft(tempfile::TempPath);

impl Draft {
    pub fn keep(mut self) {
        self.0.disable_cleanup(true);
    }
}

impl Unfinished {
    /// Gives the file's size.
    pub async fn write_rows(&mut self, mut rows: SendableRecordBatchStream) -> Result<u64> {
        let properties = WriterProperties::builder().set_compression(Compression::SNAPPY);
        let properties = properties.set_max_row_group_row_count(Some(ROW_GROUP)).build();
        let mut writer = ArrowWriter::try_new(&mut self.file, rows.schema(), Some(properties))?;
        while let Some(batch) = rows.try_next().await? {
            writer.write(&batch)?;
        }
        writer.close()?;
        Ok(self.file.as_file().metadata()?.len())
    }

    pub fn write_bytes(&mut self, bytes: &[u8]) -> Result<()> {
        Ok(self.file.write_all(bytes)?)
    }

    pub fn contents(&self) -> Result<impl Stream<Item = Result<Bytes>> + use<>> {
        let file = self.file.reopen()?;
        Ok(stream::iter(std::iter::from_fn(move || {
            let mut chunk = Vec::new();
            match (&file).take(CHUNK_BYTES as u64).read_to_end(&mut chunk) {
                Ok(0) => None,
                read => Some(read.map(|_| chunk.into()).map_err(Into::into)),
            }
        })))
    }
}

impl Shared {
    pub fn store(&self) -> Result<&Store> {
        self.store.as_ref().ok_or_else(|| {
            config_datafusion_err!("it has no folder for tables; start it with --data")
        })
    }
}

impl Epoch {
    pub(super) fn draft(&self, table: &str, generation: u64, piece: usize) -> Result<Unfinished> {
        let path = self.shared.store()?.file(table, generation, piece);
        let folder = path.parent().unwrap_or(&path);
        fs::create_dir_all(folder)?;
        Ok(Unfinished {
            file: NamedTempFile::with_prefix_in(format!("{generation}-"), folder)?,
            path,
        })
    }

    /// The file lasts as long as the query, unless that is sealed.
    pub(super) fn finish(&self, Unfinished { file, path }: Unfinished) -> Result<()> {
        settle(file, &path)?;
        let draft = Draft(tempfile::TempPath::try_from_path(path)?);
        self.hold(|held| {
            held.drafts.push(draft);
            Ok(())
        })
    }
}
