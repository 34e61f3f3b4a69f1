//! A temporary file without a name, so that it is gone however the process ends.

use std::fs::File;
use std::io;
use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use datafusion::arrow::buffer::{Buffer, MutableBuffer, ScalarBuffer};
use datafusion::arrow::datatypes::{ArrowNativeType, ToByteSlice};
use datafusion::common::{DataFusionError, Result, resources_datafusion_err};
use parking_lot::Mutex;

/// Places count items, which must all be of one type. Threads may use it at once.
pub struct SpillFile {
    file: File,
    appended: AtomicUsize,
}

/// A file that is made only if it is needed.
#[derive(Default)]
pub struct LazyFile(Mutex<Option<Arc<SpillFile>>>);

impl LazyFile {
    pub fn open(&self) -> Result<Arc<SpillFile>> {
        let mut file = self.0.lock();
        let open = file.take().map_or_else(|| SpillFile::new().map(Arc::new), Ok)?;
        Ok(Arc::clone(file.insert(open)))
    }

    /// Leaves the file to the caller alone.
    pub fn take(&self) -> Result<Arc<SpillFile>> {
        self.open().inspect(|_| self.close())
    }

    /// The next to open it gets another.
    pub fn close(&self) {
        *self.0.lock() = None;
    }
}

fn failed(error: io::Error) -> DataFusionError {
    let folder = std::env::temp_dir();
    resources_datafusion_err!(
        "cannot spill to {}: {error}; TMPDIR names another folder",
        folder.display()
    )
}

impl SpillFile {
    pub fn new() -> Result<Self> {
        Ok(Self { file: tempfile::tempfile().map_err(failed)?, appended: AtomicUsize::new(0) })
    }

    pub fn append<T: ArrowNativeType>(&self, items: &[T]) -> Result<Range<usize>> {
        let at = self.appended.fetch_add(items.len(), Relaxed);
        self.write(at, items).map(|()| at..at + items.len())
    }

    pub fn write<T: ArrowNativeType>(&self, at: usize, items: &[T]) -> Result<()> {
        let (mut bytes, mut at) = (items.to_byte_slice(), (at * size_of::<T>()) as u64);
        while !bytes.is_empty() {
            let written = progress(write_at(&self.file, bytes, at))?;
            (bytes, at) = (&bytes[written..], at + written as u64);
        }
        Ok(())
    }

    pub fn read<T: ArrowNativeType>(&self, places: Range<usize>) -> Result<ScalarBuffer<T>> {
        let mut buffer = MutableBuffer::from_len_zeroed(places.len() * size_of::<T>());
        let (mut bytes, mut at) = (buffer.as_slice_mut(), (places.start * size_of::<T>()) as u64);
        while !bytes.is_empty() {
            let read = progress(read_at(&self.file, bytes, at))?;
            (bytes, at) = (&mut bytes[read..], at + read as u64);
        }
        Ok(Buffer::from(buffer).into())
    }
}

fn progress(outcome: io::Result<usize>) -> Result<usize> {
    match outcome {
        Ok(0) => Err(failed(io::ErrorKind::UnexpectedEof.into())),
        Err(error) if error.kind() == io::ErrorKind::Interrupted => Ok(0),
        outcome => outcome.map_err(failed),
    }
}

fn write_at(file: &File, bytes: &[u8], at: u64) -> io::Result<usize> {
    #[cfg(unix)]
    return std::os::unix::fs::FileExt::write_at(file, bytes, at);
    #[cfg(windows)]
    return std::os::windows::fs::FileExt::seek_write(file, bytes, at);
}

fn read_at(file: &File, bytes: &mut [u8], at: u64) -> io::Result<usize> {
    #[cfg(unix)]
    return std::os::unix::fs::FileExt::read_at(file, bytes, at);
    #[cfg(windows)]
    return std::os::windows::fs::FileExt::seek_read(file, bytes, at);
}
