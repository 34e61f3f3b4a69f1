//! Saving an operator's changing state, loading it again, and forgetting it.

use std::sync::Arc;

use datafusion::arrow::array::{ArrayRef, AsArray, RecordBatch};
use datafusion::arrow::datatypes::{DataType, Schema};
use datafusion::arrow::ipc::reader::StreamReader;
use datafusion::arrow::ipc::writer::StreamWriter;
use datafusion::common::{DataFusionError, Result, exec_datafusion_err, internal_err};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use crate::batches::{arrays_size, make_batch};

/// One walk through the operators. Each names its fields once, for all three purposes.
pub enum Persist<'a> {
    Save(Vec<u8>),
    Load(&'a [u8]),
    /// Makes an operator as it was before its first stratum. Its index stays.
    Clear,
}

impl Persist<'_> {
    pub fn field<T: Serialize + DeserializeOwned + Default>(
        &mut self,
        value: &mut T,
    ) -> Result<()> {
        self.field_or(value, T::default)
    }

    pub fn field_or<T: Serialize + DeserializeOwned>(
        &mut self,
        value: &mut T,
        cleared: impl FnOnce() -> T,
    ) -> Result<()> {
        match self {
            Self::Save(bytes) => append(bytes, value)?,
            Self::Load(bytes) => *value = take(bytes)?,
            Self::Clear => *value = cleared(),
        }
        Ok(())
    }

    pub fn batches(&mut self, batches: &mut Vec<RecordBatch>) -> Result<()> {
        let mut packed = if self.is_saving() { Packed::new(batches)? } else { Packed::default() };
        self.field(&mut packed)?;
        if !self.is_saving() {
            *batches = packed.unpack()?;
        }
        Ok(())
    }

    /// For an operator that is not used where state is saved.
    pub fn only_clear(&self) -> Result<()> {
        if matches!(self, Self::Clear) { Ok(()) } else { internal_err!("a kernel cannot be saved") }
    }

    pub fn is_saving(&self) -> bool {
        matches!(self, Self::Save(_))
    }
}

struct Appender<'a>(&'a mut Vec<u8>);

impl postcard::ser_flavors::Flavor for Appender<'_> {
    type Output = ();

    fn try_push(&mut self, byte: u8) -> postcard::Result<()> {
        self.0.push(byte);
        Ok(())
    }

    fn try_extend(&mut self, bytes: &[u8]) -> postcard::Result<()> {
        self.0.extend_from_slice(bytes);
        Ok(())
    }

    fn finalize(self) -> postcard::Result<()> {
        Ok(())
    }
}

fn append(bytes: &mut Vec<u8>, value: &impl Serialize) -> Result<()> {
    postcard::serialize_with_flavor(value, Appender(bytes))
        .map_err(|error| exec_datafusion_err!("cannot encode state: {error}"))
}

fn take<T: DeserializeOwned>(bytes: &mut &[u8]) -> Result<T> {
    let value;
    (value, *bytes) = postcard::take_from_bytes(bytes).map_err(undecodable)?;
    Ok(value)
}

pub fn undecodable(error: postcard::Error) -> DataFusionError {
    exec_datafusion_err!("cannot decode state: {error}")
}

pub fn to_bytes(value: &impl Serialize) -> Result<Vec<u8>> {
    // A large buffer that doubled for its last few bytes would be copied whole.
    let size = postcard::serialize_with_flavor(value, postcard::ser_flavors::Size::default());
    let mut bytes = Vec::with_capacity(size.unwrap_or(0));
    append(&mut bytes, value).map(|()| bytes)
}

pub fn from_bytes<T: DeserializeOwned>(mut bytes: &[u8]) -> Result<T> {
    take(&mut bytes)
}

/// Batches as Arrow IPC streams, one for each run of batches with the same schema.
#[derive(Clone, Default, Serialize, Deserialize)]
pub struct Packed(Vec<serde_bytes::ByteBuf>);

impl Packed {
    pub fn new(batches: &[RecordBatch]) -> Result<Self> {
        let runs = batches.chunk_by(|a, b| a.schema() == b.schema());
        runs.map(|run| write_stream(run).map(Into::into)).collect::<Result<_>>().map(Self)
    }

    pub fn schema(schema: &Schema) -> Result<Self> {
        Self::new(&[RecordBatch::new_empty(Arc::new(schema.clone()))])
    }

    pub fn unpack(&self) -> Result<Vec<RecordBatch>> {
        let runs = self.0.iter().map(|stream| read_stream(stream));
        Ok(runs.collect::<Result<Vec<_>>>()?.concat())
    }

    pub fn unpack_schema(&self) -> Result<Arc<Schema>> {
        let batch = self.unpack()?.pop();
        batch.map(|batch| batch.schema()).ok_or_else(|| exec_datafusion_err!("a schema is missing"))
    }
}

/// An Arrow IPC stream of one or more batches of one schema.
pub fn write_stream(batches: &[RecordBatch]) -> Result<Vec<u8>> {
    let room = batches.iter().map(|batch| {
        arrays_size(batch.columns()) + batch.num_columns() * (batch.num_rows() / 8 + 384) + 256
    });
    let mut writer = StreamWriter::try_new(Vec::with_capacity(room.sum()), &batches[0].schema())?;
    batches.iter().try_for_each(|batch| -> Result<_> { Ok(writer.write(&compact(batch)?)?) })?;
    Ok(writer.into_inner()?)
}

pub fn read_stream(stream: &[u8]) -> Result<Vec<RecordBatch>> {
    Ok(StreamReader::try_new(stream, None)?.collect::<Result<_, _>>()?)
}

/// Views may point into buffers far larger than their own text, which IPC would write whole.
pub fn compact(batch: &RecordBatch) -> Result<RecordBatch> {
    let column = |column: &ArrayRef| -> ArrayRef {
        match column.data_type() {
            DataType::Utf8View => Arc::new(column.as_string_view().gc()),
            DataType::BinaryView => Arc::new(column.as_binary_view().gc()),
            _ => Arc::clone(column),
        }
    };
    make_batch(batch.schema_ref(), batch.columns().iter().map(column).collect(), batch.num_rows())
}

/// For `#[serde(with)]` on a list of encoded rows.
pub mod rows {
    use serde::{Deserialize, Deserializer, Serializer};
    use serde_bytes::ByteBuf;

    use crate::state::Bytes;

    pub fn serialize<S: Serializer>(rows: &[Bytes], serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_seq(rows.iter().map(|row| serde_bytes::Bytes::new(row)))
    }

    pub fn deserialize<'a, D: Deserializer<'a>>(deserializer: D) -> Result<Vec<Bytes>, D::Error> {
        let rows = Vec::<ByteBuf>::deserialize(deserializer)?;
        Ok(rows.iter().map(|row| Bytes::from_slice(row)).collect())
    }
}
