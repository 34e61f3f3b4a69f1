//! The fields of the messages that `java/protocol.md` describes.

use datafusion::common::{DataFusionError, Result, exec_datafusion_err, exec_err};

const LENGTH_BYTES: usize = 4;

/// A request. It begins with room for its length.
pub struct Request(Vec<u8>);

impl Request {
    pub fn new(kind: u8) -> Self {
        Self(vec![0, 0, 0, 0, kind])
    }

    pub fn bytes(&mut self, bytes: &[u8]) {
        self.0.extend_from_slice(bytes);
    }

    /// A count too large for this belongs to a request that [`Self::framed`] refuses.
    pub fn count(&mut self, count: usize) {
        self.bytes(&(count as u32).to_le_bytes());
    }

    pub fn string(&mut self, text: &str) {
        self.count(text.len());
        self.bytes(text.as_bytes());
    }

    pub fn framed(mut self) -> Result<Vec<u8>> {
        let Ok(length) = i32::try_from(self.0.len() - LENGTH_BYTES) else {
            return exec_err!("one task's input is more than 2 GiB");
        };
        self.0[..LENGTH_BYTES].copy_from_slice(&length.to_le_bytes());
        Ok(self.0)
    }
}

/// What is left to read of a reply.
pub struct Reply {
    bytes: Vec<u8>,
    at: usize,
}

pub fn garbled() -> DataFusionError {
    exec_datafusion_err!("the JVM's reply is garbled; a class may have written to descriptor 0")
}

impl Reply {
    /// The inner error is the host's account of a failure.
    pub fn open(bytes: Vec<u8>) -> Result<Result<Self, String>> {
        let mut reply = Self { bytes, at: 0 };
        match reply.array()? {
            [0] => Ok(Ok(reply)),
            [1] => Ok(Err(reply.string()?)),
            _ => Err(garbled()),
        }
    }

    pub fn bytes(&mut self, length: usize) -> Result<&[u8]> {
        let bytes = self.bytes[self.at..].get(..length).ok_or_else(garbled)?;
        self.at += length;
        Ok(bytes)
    }

    pub fn array<const N: usize>(&mut self) -> Result<[u8; N]> {
        self.bytes(N)?.try_into().map_err(|_| garbled())
    }

    pub fn count(&mut self) -> Result<usize> {
        Ok(u32::from_le_bytes(self.array()?) as usize)
    }

    pub fn string(&mut self) -> Result<String> {
        let length = self.count()?;
        Ok(String::from_utf8_lossy(self.bytes(length)?).into_owned())
    }

    pub fn numbers<T, const N: usize>(
        &mut self,
        count: usize,
        number: impl Fn([u8; N]) -> T,
    ) -> Result<Vec<T>> {
        let (numbers, _) = self.bytes(count.saturating_mul(N))?.as_chunks();
        Ok(numbers.iter().copied().map(number).collect())
    }
}
