//! A result that waits until it is whole, since a row that has been given cannot be taken back.

use std::fs::File;
use std::io::{BufWriter, Seek};

use datafusion::arrow::array::RecordBatch;
use datafusion::arrow::ipc::reader::StreamReader;
use datafusion::arrow::ipc::writer::StreamWriter;
use datafusion::common::Result;
use datafusion::execution::memory_pool::{MemoryConsumer, MemoryReservation};
use datafusion::execution::{SendableRecordBatchStream, TaskContext};
use futures::{StreamExt, TryStreamExt, stream};
use rex_physical::{arrays_size, compact, conform_batch};

use crate::wire::Batches;

/// The rest of a larger result waits in a temporary file.
const MEMORY_BYTES: usize = 256 << 20;

pub async fn spool(mut rows: SendableRecordBatchStream, task: &TaskContext) -> Result<Batches> {
    let (schema, reservation) =
        (rows.schema(), MemoryConsumer::new("result").register(task.memory_pool()));
    let (mut first, mut rest) = (Vec::new(), None::<StreamWriter<BufWriter<File>>>);
    while let Some(batch) = rows.try_next().await? {
        if rest.is_none() && has_room(&reservation, &batch) {
            first.push(batch);
            continue;
        }
        let file = match &mut rest {
            Some(file) => file,
            None => rest.insert(StreamWriter::try_new_buffered(tempfile::tempfile()?, &schema)?),
        };
        file.write(&compact(&conform_batch(&schema, &batch)?)?)?;
    }
    let read_back = |writer: StreamWriter<BufWriter<File>>| -> Result<_> {
        let mut file = writer.into_inner()?.into_inner().map_err(std::io::Error::from)?;
        file.rewind()?;
        Ok(StreamReader::try_new_buffered(file, None)?)
    };
    let first = first.into_iter().map(move |batch| {
        reservation.shrink(arrays_size(batch.columns()));
        Ok(batch)
    });
    let rest = rest.map(read_back).transpose()?.into_iter().flatten().map(|batch| Ok(batch?));
    Ok(stream::iter(first.chain(rest)).boxed())
}

fn has_room(reservation: &MemoryReservation, batch: &RecordBatch) -> bool {
    reservation.size() < MEMORY_BYTES && reservation.try_grow(arrays_size(batch.columns())).is_ok()
}
