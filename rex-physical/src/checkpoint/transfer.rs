//! A job's files on their way to and from its store, a piece at a time.

use bytes::Bytes;
use datafusion::common::Result;
use datafusion::object_store::{self, MultipartUpload, ObjectStoreExt};
use futures::stream::{self, BoxStream};
use futures::{Stream, StreamExt, TryFutureExt, TryStreamExt};
use tokio::runtime::Handle;

use super::Checkpoints;

const PIECE_BYTES: usize = 8 << 20;
/// Stores take at most 10,000 pieces.
const MOST_PIECES: usize = 9_000;

/// A store keeps the pieces of an unfinished upload, unseen, until it is aborted.
struct Upload(Option<Box<dyn MultipartUpload>>);

impl Drop for Upload {
    fn drop(&mut self) {
        if let (Some(mut upload), Ok(runtime)) = (self.0.take(), Handle::try_current()) {
            runtime.spawn(async move { upload.abort().await });
        }
    }
}

impl Checkpoints {
    pub(super) async fn read(
        &self,
        name: &str,
    ) -> Result<Option<impl Stream<Item = Result<Bytes>>>> {
        let (path, failed) = (self.path(name), |error| self.failed(error));
        let size = match self.store.head(&path).await {
            Err(object_store::Error::NotFound { .. }) => return Ok(None),
            file => file.map_err(failed)?.size,
        };
        Ok(Some(stream::iter((0..size).step_by(PIECE_BYTES)).then(move |start| {
            let (path, range) = (path.clone(), start..size.min(start + PIECE_BYTES as u64));
            async move { self.store.get_range(&path, range).await }.map_err(failed)
        })))
    }

    /// The file appears whole or not at all. `size` is about that of all `chunks`.
    pub(super) async fn write(
        &self,
        name: &str,
        size: usize,
        chunks: BoxStream<'_, Result<Bytes>>,
    ) -> Result<()> {
        let (path, failed) = (self.path(name), |error| self.failed(error));
        if size <= PIECE_BYTES {
            let payload = chunks.try_collect::<Vec<_>>().await?.into_iter().collect();
            return self.store.put(&path, payload).await.map(drop).map_err(failed);
        }
        let mut unfinished = Upload(None);
        let upload = unfinished.0.insert(self.store.put_multipart(&path).await.map_err(failed)?);
        let outcome = self.upload(upload, PIECE_BYTES.max(size / MOST_PIECES), chunks).await;
        if outcome.is_err() {
            // The first error is the one to tell.
            let _ = upload.abort().await;
        }
        unfinished.0 = None;
        outcome
    }

    /// Some stores want all pieces but the last to be of one size.
    async fn upload(
        &self,
        upload: &mut Box<dyn MultipartUpload>,
        piece_bytes: usize,
        mut chunks: BoxStream<'_, Result<Bytes>>,
    ) -> Result<()> {
        let (mut piece, failed) = (Vec::new(), |error| self.failed(error));
        while let Some(chunk) = chunks.try_next().await? {
            piece.extend_from_slice(&chunk);
            if piece.len() > piece_bytes {
                let rest = piece.split_off(piece_bytes);
                upload
                    .put_part(std::mem::replace(&mut piece, rest).into())
                    .await
                    .map_err(failed)?;
            }
        }
        upload.put_part(piece.into()).await.map_err(failed)?;
        upload.complete().await.map(drop).map_err(failed)
    }
}
