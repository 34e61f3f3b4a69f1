//! Logs as bytes, a piece at a time, since a log may be larger than memory.
//!
//! The bytes are what postcard would make of the whole. Checkpoints store them.

use std::collections::VecDeque;

use bytes::{Buf, Bytes};
use datafusion::common::Result;
use futures::stream::BoxStream;
use futures::{Stream, StreamExt, TryStreamExt, stream};
use serde::Serialize;
use serde::de::DeserializeOwned;

use super::{Entry, Log, Written};
use crate::memory::{Archive, Blob};
use crate::run::blocking;
use crate::state::persist::{to_bytes, undecodable};

/// Large values travel in messages of about this size.
pub const CHUNK_BYTES: usize = 1 << 18;

/// Pieces below this size are joined.
const SMALL: usize = CHUNK_BYTES / 8;

#[derive(Clone, Default)]
pub struct Encoded(VecDeque<Blob>);

impl From<Vec<u8>> for Encoded {
    fn from(bytes: Vec<u8>) -> Self {
        Self([Blob::Memory(bytes.into())].into())
    }
}

impl Encoded {
    pub fn of(log: &Log) -> Result<Self> {
        let mut encoded = Self::default();
        encoded.log(log).map(|()| encoded)
    }

    pub(crate) fn push(&mut self, piece: Blob) {
        self.0.push_back(piece);
    }

    pub(crate) fn value(&mut self, value: &impl Serialize) -> Result<()> {
        to_bytes(value).map(|bytes| self.push(Blob::Memory(bytes.into())))
    }

    pub(crate) fn streams(&mut self, streams: &[Blob]) -> Result<()> {
        self.value(&streams.len())?;
        let push = |stream: &Blob| self.value(&stream.len()).map(|()| self.push(stream.clone()));
        streams.iter().try_for_each(push)
    }

    pub(crate) fn log(&mut self, log: &Log) -> Result<()> {
        self.value(&log.0.len())?;
        for Entry { stratum, is_image, rows, state } in &log.0 {
            self.value(&(stratum, is_image, rows.len()))?;
            for written in rows {
                self.value(&written.count)?;
                written.streams().into_iter().try_for_each(|streams| self.streams(streams))?;
            }
            self.value(&state.byte_count())?;
            self.0.extend(state.0.iter().cloned());
        }
        Ok(())
    }

    pub(crate) fn byte_count(&self) -> usize {
        self.0.iter().map(Blob::len).sum()
    }

    /// The memory that it holds.
    pub(crate) fn size(&self) -> usize {
        self.0.iter().map(Blob::size).sum()
    }

    /// A slow disk does not hold up the thread that polls it, which may have heartbeats to answer.
    pub fn chunks(self) -> BoxStream<'static, Result<Bytes>> {
        let is_on_disk = self.0.iter().any(|piece| matches!(piece, Blob::Disk(..)));
        let read = |mut rest: Self| Ok(rest.next_chunk()?.map(|chunk| (chunk, rest)));
        let next = move |rest| async move {
            if is_on_disk { blocking(move || read(rest)).await } else { read(rest) }
        };
        stream::try_unfold(self, next).boxed()
    }

    /// It reads on the caller's thread, and so never has to be waited for.
    pub(crate) fn into_decoder(mut self) -> Decoder<'static> {
        Decoder::new(stream::iter(std::iter::from_fn(move || self.next_chunk().transpose())))
    }

    fn next_chunk(&mut self) -> Result<Option<Bytes>> {
        let mut joined = Vec::new();
        while joined.len() < CHUNK_BYTES
            && let Some(piece) = self.0.pop_front_if(|piece| piece.len() < SMALL)
        {
            joined.extend_from_slice(&piece.load()?);
        }
        if !joined.is_empty() {
            return Ok(Some(joined.into()));
        }
        let large = |piece: &mut Blob| piece.split_to(piece.len().min(CHUNK_BYTES)).load();
        self.0.front_mut().map(large).transpose()
    }
}

pub struct Decoder<'a> {
    chunks: BoxStream<'a, Result<Bytes>>,
    unread: Bytes,
}

impl<'a> Decoder<'a> {
    pub fn new(chunks: impl Stream<Item = Result<Bytes>> + Send + 'a) -> Self {
        Self { chunks: chunks.boxed(), unread: Bytes::new() }
    }

    /// For a stream of one log. It is read to its end, where it may yet fail.
    pub async fn into_log(mut self, archive: &Archive) -> Result<Log> {
        let log = self.log(archive).await?;
        while self.chunks.try_next().await?.is_some() {}
        Ok(log)
    }

    pub(crate) async fn log(&mut self, archive: &Archive) -> Result<Log> {
        let mut entries = Vec::new();
        for _ in 0..self.value::<usize>().await? {
            let (stratum, is_image, relations) = self.value::<(u64, bool, usize)>().await?;
            if is_image {
                archive.begin_anew();
            }
            let mut rows = Vec::new();
            for _ in 0..relations {
                rows.push(Written {
                    count: self.value().await?,
                    passed: self.streams(archive).await?,
                    held: self.streams(archive).await?,
                    deleted: self.streams(archive).await?,
                });
            }
            let (mut state, mut left) = (Encoded::default(), self.value::<usize>().await?);
            let apart = archive.apart(left);
            while left > 0 {
                let piece = self.take(left.min(CHUNK_BYTES)).await?;
                left -= piece.len();
                state.push(apart.keep(piece)?);
            }
            entries.push(Entry { stratum, is_image, rows, state });
        }
        Ok(Log(entries))
    }

    /// For small values.
    pub(crate) async fn value<T: DeserializeOwned + Send>(&mut self) -> Result<T> {
        loop {
            match postcard::take_from_bytes(&self.unread).map(|(value, rest)| (value, rest.len())) {
                Ok((value, left)) => {
                    self.unread.advance(self.unread.len() - left);
                    return Ok(value);
                }
                Err(postcard::Error::DeserializeUnexpectedEnd) => {}
                Err(error) => return Err(undecodable(error)),
            }
            let more = self.next_chunk().await?;
            self.unread = if self.unread.is_empty() {
                more
            } else {
                [&self.unread[..], &more].concat().into()
            };
        }
    }

    async fn streams(&mut self, archive: &Archive) -> Result<Vec<Blob>> {
        let mut streams = Vec::new();
        for _ in 0..self.value::<usize>().await? {
            streams.push(archive.keep(self.bytes().await?)?);
        }
        Ok(streams)
    }

    pub(crate) async fn bytes(&mut self) -> Result<Bytes> {
        let count = self.value().await?;
        self.take(count).await
    }

    pub(crate) async fn rest(self) -> Result<Vec<u8>> {
        let append = async |mut rest: Vec<u8>, chunk: Bytes| {
            rest.extend_from_slice(&chunk);
            Ok(rest)
        };
        self.chunks.try_fold(self.unread.to_vec(), append).await
    }

    /// It copies, since a slice would keep a whole network buffer alive.
    async fn take(&mut self, count: usize) -> Result<Bytes> {
        // The count is not trusted before its bytes have come.
        let mut bytes = Vec::with_capacity(count.min(16 * CHUNK_BYTES));
        while bytes.len() < count {
            if self.unread.is_empty() {
                self.unread = self.next_chunk().await?;
            }
            let here = self.unread.len().min(count - bytes.len());
            bytes.extend_from_slice(&self.unread.split_to(here));
        }
        Ok(bytes.into_boxed_slice().into())
    }

    async fn next_chunk(&mut self) -> Result<Bytes> {
        let chunk = self.chunks.try_next().await?;
        chunk.ok_or_else(|| undecodable(postcard::Error::DeserializeUnexpectedEnd))
    }
}
