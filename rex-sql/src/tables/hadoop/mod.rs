//! Hadoop's files of keys and values, read and written without Java.

mod codec;
mod copy;
mod header;
mod lines;
mod read_sequence;
mod writable;
mod write_sequence;
mod write_text;

use std::collections::HashMap;
use std::sync::Arc;

use datafusion::arrow::datatypes::{DataType, Field, Schema};
use datafusion::common::{Result, plan_err};
use datafusion::datasource::file_format::file_compression_type::FileCompressionType;
use datafusion::datasource::file_format::write::BatchSerializer;

pub use self::copy::copy_formats;
use self::header::Header;
use self::lines::TextFile;
use self::read_sequence::SequenceFile;
use self::write_sequence::SequenceWriter;
use self::write_text::TextWriter;
use super::bytes;
use super::decoded::Decode;
use super::files::TableFile;
use super::options::Format;

/// Its columns, and its reader. `format` is one of Hadoop's.
pub async fn examine(
    file: &TableFile,
    format: Format,
    compression: FileCompressionType,
) -> Result<(Schema, Arc<dyn Decode>)> {
    let pair =
        |key, value| Schema::new(vec![Field::new("k", key, true), Field::new("v", value, true)]);
    if format == Format::Sequence {
        let reader = bytes::open(&*file.store, &file.meta, 0..file.meta.size, compression).await?;
        let Header { key, value, .. } =
            bytes::read_with(reader, |mut file| Header::read(&mut file)).await?;
        return Ok((pair(key.data_type(), value.data_type()), Arc::new(SequenceFile(compression))));
    }
    let has_keys = format == Format::KeyValue;
    let key = if has_keys { DataType::Utf8 } else { DataType::Int64 };
    Ok((pair(key, DataType::Utf8), Arc::new(TextFile::new(&file.name, has_keys, compression))))
}

/// The formats that can be written.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum HadoopFormat {
    Sequence,
    Text,
}

impl HadoopFormat {
    /// Its `serialize` begins a file where it is told that a batch is the first.
    pub fn writer(
        self,
        schema: &Schema,
        options: &HashMap<String, String>,
    ) -> Result<Arc<dyn BatchSerializer>> {
        match (self, options.keys().next()) {
            (Self::Sequence, _) => Ok(Arc::new(SequenceWriter::new(schema, options)?)),
            (Self::Text, None) => Ok(Arc::new(TextWriter::new(schema)?)),
            (Self::Text, Some(option)) => plan_err!("a .txt file has no option {option}"),
        }
    }
}
