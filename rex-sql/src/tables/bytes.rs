//! A file's bytes, for code that blocks.

use std::io::{self, Read, Seek, SeekFrom};
use std::ops::Range;
use std::sync::{Arc, Weak};

use bytes::{Buf, Bytes};
use datafusion::common::Result;
use datafusion::datasource::file_format::file_compression_type::FileCompressionType;
use futures::StreamExt;
use futures::executor::block_on;
use futures::stream::BoxStream;
use object_store::{GetOptions, GetResultPayload, ObjectMeta, ObjectStore};
use rex_physical::blocking;

pub type Reader = Box<dyn Read + Send>;

/// The bytes in `range`, decompressed. Only [`blocking`] work may read them.
pub async fn open(
    store: &dyn ObjectStore,
    file: &ObjectMeta,
    range: Range<u64>,
    compression: FileCompressionType,
) -> Result<Reader> {
    if range.is_empty() {
        return Ok(Box::new(io::empty()));
    }
    let options = GetOptions::new().with_range(Some(range.clone()));
    let reader: Reader = match store.get_opts(&file.location, options).await?.payload {
        GetResultPayload::File(mut file, _) => {
            file.seek(SeekFrom::Start(range.start))?;
            Box::new(file.take(range.end - range.start))
        }
        GetResultPayload::Stream(chunks) => Box::new(Download { chunks, chunk: Bytes::new() }),
    };
    compression.convert_read(reader)
}

/// As [`blocking`], but the reader fails once the future is dropped.
pub async fn read_with<T: Send + 'static>(
    reader: Reader,
    work: impl FnOnce(Reader) -> Result<T> + Send + 'static,
) -> Result<T> {
    let waiter = Arc::new(());
    let reader = Box::new(WhileAwaited { reader, waiter: Arc::downgrade(&waiter) });
    blocking(move || work(reader)).await
}

pub fn compression_of(magic: &[u8]) -> FileCompressionType {
    match magic {
        [0x1F, 0x8B, ..] => FileCompressionType::GZIP,
        [0x28, 0xB5, 0x2F, 0xFD, ..] => FileCompressionType::ZSTD,
        [b'B', b'Z', b'h', _, b'1', b'A', b'Y', ..] => FileCompressionType::BZIP2,
        [0xFD, b'7', b'z', b'X', b'Z', ..] => FileCompressionType::XZ,
        _ => FileCompressionType::UNCOMPRESSED,
    }
}

struct Download {
    chunks: BoxStream<'static, object_store::Result<Bytes>>,
    chunk: Bytes,
}

impl Read for Download {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        while self.chunk.is_empty() {
            let Some(chunk) = block_on(self.chunks.next()) else { return Ok(0) };
            self.chunk = chunk?;
        }
        (&mut self.chunk).reader().read(buffer)
    }
}

struct WhileAwaited {
    reader: Reader,
    waiter: Weak<()>,
}

impl Read for WhileAwaited {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        match self.waiter.strong_count() {
            0 => Err(io::Error::other("the reading was cancelled")),
            _ => self.reader.read(buffer),
        }
    }
}
