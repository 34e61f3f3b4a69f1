//! The description of a stored table. docs/recovery.md has the format.

use std::sync::Arc;

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use datafusion::arrow::datatypes::{Schema, SchemaRef};
use datafusion::arrow::ipc::reader::StreamReader;
use datafusion::arrow::ipc::writer::StreamWriter;
use datafusion::common::{Result, exec_datafusion_err};
use serde::{Deserialize, Serialize};

pub const FORMAT_VERSION: u32 = 1;

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Manifest {
    pub version: u32,
    pub name: String,
    /// Among manifests of one name, the highest holds.
    pub generation: u64,
    /// Nothing, once the table is dropped.
    pub contents: Option<Contents>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Contents {
    /// An Arrow IPC stream without rows, in Base64.
    schema: String,
    pub key: Vec<usize>,
    /// The size of each partition's file.
    pub sizes: Vec<u64>,
}

impl Contents {
    pub fn new(schema: &Schema, key: Vec<usize>, sizes: Vec<u64>) -> Result<Self> {
        let schema = STANDARD.encode(StreamWriter::try_new(Vec::new(), schema)?.into_inner()?);
        Ok(Self { schema, key, sizes })
    }

    pub fn schema(&self) -> Result<SchemaRef> {
        let bytes =
            STANDARD.decode(&self.schema).map_err(|error| exec_datafusion_err!("{error}"))?;
        Ok(Arc::clone(&StreamReader::try_new(&bytes[..], None)?.schema()))
    }

    pub fn is_sound(&self) -> bool {
        let has_key = |schema: SchemaRef| self.key.iter().all(|&at| at < schema.fields().len());
        !self.sizes.is_empty() && self.schema().is_ok_and(has_key)
    }
}

/// What one worker has of one table.
#[derive(Clone, Serialize, Deserialize)]
pub struct Holding {
    pub folder: String,
    pub manifest: Option<Manifest>,
    /// Each file's generation, partition and size.
    pub files: Vec<(u64, usize, u64)>,
}

/// Any name gives one plain folder, also where case is ignored.
pub fn folder_of(name: &str) -> String {
    let escaped = name.bytes().map(|byte| match byte {
        b'a'..=b'z' | b'0'..=b'9' | b'_' => char::from(byte).to_string(),
        _ => format!("%{byte:02x}"),
    });
    escaped.collect()
}
