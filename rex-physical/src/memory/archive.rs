//! Bytes that are seldom read again, such as a journal's. Under a memory limit they wait in a file.

use std::ops::Range;
use std::sync::Arc;

use bytes::Bytes;
use datafusion::common::Result;
use datafusion::execution::memory_pool::MemoryPool;

use super::{LazyFile, SpillFile, limit};

/// Fewer bytes than this are not worth a file of their own.
const LEAST_FILE: usize = 64 << 10;

#[derive(Clone, Default)]
pub struct Archive {
    /// Without a limit there is none.
    file: Option<Arc<LazyFile>>,
    /// Whether some of its bytes will be given back long before others.
    is_lasting: bool,
}

/// A file is given back with the last blob that is in it.
#[derive(Clone)]
pub(crate) enum Blob {
    Memory(Bytes),
    Disk(Arc<SpillFile>, Range<usize>),
}

impl Archive {
    pub fn brief(pool: &dyn MemoryPool) -> Self {
        Self { file: limit(pool).map(|_| Arc::default()), is_lasting: false }
    }

    pub fn lasting(pool: &dyn MemoryPool) -> Self {
        Self { is_lasting: true, ..Self::brief(pool) }
    }

    pub(crate) fn keep(&self, bytes: Bytes) -> Result<Blob> {
        match &self.file {
            Some(file) => file.keep(&bytes),
            None => Ok(Blob::Memory(bytes)),
        }
    }

    /// Where about `size` bytes go that will be given back before the others.
    pub(crate) fn apart(&self, size: usize) -> Self {
        match (&self.file, self.is_lasting) {
            (Some(_), true) if size < LEAST_FILE => Self::default(),
            (Some(_), true) => Self { file: Some(Arc::default()), is_lasting: false },
            _ => self.clone(),
        }
    }

    /// Later bytes go to another file, so that the earlier ones can be given back without them.
    pub(crate) fn begin_anew(&self) {
        self.file.iter().filter(|_| self.is_lasting).for_each(|file| file.close());
    }
}

impl LazyFile {
    pub(crate) fn keep(&self, bytes: &[u8]) -> Result<Blob> {
        let file = self.open()?;
        file.append(bytes).map(|range| Blob::Disk(file, range))
    }
}

impl Blob {
    pub fn len(&self) -> usize {
        match self {
            Self::Memory(bytes) => bytes.len(),
            Self::Disk(_, range) => range.len(),
        }
    }

    /// The memory that it holds.
    pub fn size(&self) -> usize {
        size_of::<Self>() + if let Self::Memory(bytes) = self { bytes.len() } else { 0 }
    }

    pub fn load(&self) -> Result<Bytes> {
        match self {
            Self::Memory(bytes) => Ok(bytes.clone()),
            Self::Disk(file, range) => file.read::<u8>(range.clone()).map(Bytes::from_owner),
        }
    }

    /// Takes off its first `count` bytes.
    pub fn split_to(&mut self, count: usize) -> Self {
        match self {
            Self::Memory(bytes) => Self::Memory(bytes.split_to(count)),
            Self::Disk(file, range) => {
                range.start += count;
                Self::Disk(Arc::clone(file), range.start - count..range.start)
            }
        }
    }
}
