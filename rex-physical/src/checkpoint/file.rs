//! A part's file. It is written and read a piece at a time, since it may be larger than memory.

use std::collections::BTreeSet;
use std::pin::pin;

use bytes::Bytes;
use crc32fast::Hasher;
use datafusion::common::{DataFusionError, Result};
use datafusion::execution::memory_pool::MemoryPool;
use futures::{StreamExt, TryStreamExt, stream};
use parking_lot::Mutex;

use super::{Checkpoints, Position, VERSION};
use crate::fixpoint::journal::{Decoder, Encoded, Log};
use crate::memory::Archive;

const MAGIC: [u8; 4] = *b"REXC";

/// The CRC-32 of any bytes that end in the CRC-32 of those before.
const RESIDUE: u32 = 0x2144_DF1C;

pub struct Part {
    /// The stratum of the part that it continues.
    pub after: Option<u64>,
    pub position: Position,
    pub checksums: BTreeSet<u64>,
    pub logs: Vec<Log>,
}

impl Part {
    pub async fn write(self, job: &Checkpoints, name: &str) -> Result<()> {
        let mut encoded = Encoded::default();
        encoded.value(&(MAGIC, VERSION.to_le_bytes()))?;
        encoded.value(&(self.after, self.position, self.checksums, self.logs.len()))?;
        self.logs.iter().try_for_each(|log| encoded.log(log))?;
        let (size, sum) = (encoded.byte_count(), Mutex::new(Hasher::new()));
        let body = encoded.chunks().inspect_ok(|chunk| sum.lock().update(chunk));
        let end =
            async { Ok(Bytes::copy_from_slice(&sum.lock().clone().finalize().to_le_bytes())) };
        job.write(name, size, body.chain(stream::once(end)).boxed()).await
    }

    /// Gives nothing if it is damaged.
    pub async fn read(
        job: &Checkpoints,
        name: &str,
        pool: &dyn MemoryPool,
    ) -> Result<Option<Self>> {
        let Some(chunks) = job.read(name).await? else { return Ok(None) };
        let (mut chunks, download) = (pin!(chunks), Archive::brief(pool));
        let (mut encoded, mut sum) = (Encoded::default(), Hasher::new());
        while let Some(chunk) = chunks.try_next().await? {
            sum.update(&chunk);
            encoded.push(download.keep(chunk)?);
        }
        if sum.finalize() != RESIDUE || encoded.byte_count() < 12 {
            return Ok(None);
        }
        let mut decoder = encoded.into_decoder();
        let (MAGIC, version) = decoder.value::<([u8; 4], [u8; 4])>().await? else {
            return Ok(None);
        };
        job.check_version(u32::from_le_bytes(version))?;
        match Self::decode(decoder, &Archive::brief(pool)).await {
            Err(error @ DataFusionError::ResourcesExhausted(_)) => Err(error),
            part => Ok(part.ok()),
        }
    }

    async fn decode(mut decoder: Decoder<'_>, archive: &Archive) -> Result<Self> {
        let (after, position, checksums) = decoder.value().await?;
        let mut logs = Vec::new();
        for _ in 0..decoder.value::<usize>().await? {
            logs.push(decoder.log(archive).await?);
        }
        Ok(Self { after, position, checksums, logs })
    }
}
