//! Stores whose new files stay unfinished uploads until they are told to finish them all.

use std::fmt;
use std::ops::Range;
use std::sync::{Arc, OnceLock};

use async_trait::async_trait;
use bytes::Bytes;
use datafusion::common::exec_err;
use datafusion::execution::object_store::ObjectStoreRegistry;
use futures::stream::BoxStream;
use futures::{FutureExt, TryFutureExt, future};
use object_store::path::Path;
use object_store::{
    CopyOptions, Error, GetOptions, GetResult, ListResult, MultipartUpload, ObjectMeta,
    ObjectStore, PutMultipartOptions, PutOptions, PutPayload, PutResult, Result, UploadPart,
};
use parking_lot::Mutex;
use url::Url;

type Uploads = Arc<Pending>;

#[derive(Debug, Default)]
struct Pending {
    /// Each upload, until it is settled.
    files: Mutex<Vec<Box<dyn MultipartUpload>>>,
    /// Why a write failed, which DataFusion does not always tell.
    failure: OnceLock<String>,
}

impl Pending {
    fn note(&self, at: &Path, error: &Error) {
        self.failure.get_or_init(|| format!("cannot write /{at}: {error}"));
    }
}

const NOT_YET: PutResult = PutResult { e_tag: None, version: None };

pub struct Drafts(Uploads);

impl Drafts {
    pub fn over(stores: Arc<dyn ObjectStoreRegistry>) -> (Self, Arc<dyn ObjectStoreRegistry>) {
        let uploads = Uploads::default();
        (Self(Arc::clone(&uploads)), Arc::new(Registry { stores, uploads }))
    }

    /// Finishes the files if `outcome` is a success, and otherwise removes them.
    pub async fn settle<T>(
        self,
        mut outcome: datafusion::common::Result<T>,
    ) -> datafusion::common::Result<T> {
        let uploads = std::mem::take(&mut *self.0.files.lock());
        if let Some(failure) = self.0.failure.get() {
            outcome = exec_err!("{failure}");
        }
        for mut upload in uploads {
            if outcome.is_ok() {
                match upload.complete().await {
                    Ok(_) => continue,
                    Err(error) => outcome = Err(error.into()),
                }
            }
            // The first failure is the one to tell.
            let _ = upload.abort().await;
        }
        outcome
    }
}

/// Outside a runtime, a local upload removes its file at once, before an interrupted process ends.
impl Drop for Drafts {
    fn drop(&mut self) {
        let uploads = std::mem::take(&mut *self.0.files.lock());
        if !uploads.is_empty() {
            let _ = std::thread::Builder::new().spawn(|| drop(uploads)).map(|thread| thread.join());
        }
    }
}

#[derive(Debug)]
struct Registry {
    stores: Arc<dyn ObjectStoreRegistry>,
    uploads: Uploads,
}

impl ObjectStoreRegistry for Registry {
    fn register_store(
        &self,
        url: &Url,
        store: Arc<dyn ObjectStore>,
    ) -> Option<Arc<dyn ObjectStore>> {
        self.stores.register_store(url, store)
    }

    fn get_store(&self, url: &Url) -> datafusion::common::Result<Arc<dyn ObjectStore>> {
        Ok(Arc::new(Store {
            files: self.stores.get_store(url)?,
            uploads: Arc::clone(&self.uploads),
        }))
    }
}

#[derive(Debug)]
struct Store {
    files: Arc<dyn ObjectStore>,
    uploads: Uploads,
}

impl fmt::Display for Store {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(&self.files, f)
    }
}

#[async_trait]
impl ObjectStore for Store {
    async fn put_opts(&self, at: &Path, payload: PutPayload, _: PutOptions) -> Result<PutResult> {
        let mut draft = self.put_multipart_opts(at, PutMultipartOptions::default()).await?;
        draft.put_part(payload).await.map(|()| NOT_YET)
    }

    async fn put_multipart_opts(
        &self,
        at: &Path,
        options: PutMultipartOptions,
    ) -> Result<Box<dyn MultipartUpload>> {
        let upload = self.files.put_multipart_opts(at, options).await;
        let upload = upload.inspect_err(|error| self.uploads.note(at, error))?;
        let mut uploads = self.uploads.files.lock();
        uploads.push(upload);
        Ok(Box::new(Draft {
            uploads: Arc::clone(&self.uploads),
            number: uploads.len() - 1,
            at: at.clone(),
        }))
    }

    async fn get_opts(&self, at: &Path, options: GetOptions) -> Result<GetResult> {
        self.files.get_opts(at, options).await
    }

    async fn get_ranges(&self, at: &Path, ranges: &[Range<u64>]) -> Result<Vec<Bytes>> {
        self.files.get_ranges(at, ranges).await
    }

    fn delete_stream(
        &self,
        paths: BoxStream<'static, Result<Path>>,
    ) -> BoxStream<'static, Result<Path>> {
        self.files.delete_stream(paths)
    }

    fn list(&self, prefix: Option<&Path>) -> BoxStream<'static, Result<ObjectMeta>> {
        self.files.list(prefix)
    }

    async fn list_with_delimiter(&self, prefix: Option<&Path>) -> Result<ListResult> {
        self.files.list_with_delimiter(prefix).await
    }

    async fn copy_opts(&self, from: &Path, to: &Path, options: CopyOptions) -> Result<()> {
        self.files.copy_opts(from, to, options).await
    }
}

#[derive(Debug)]
struct Draft {
    uploads: Uploads,
    number: usize,
    at: Path,
}

#[async_trait]
impl MultipartUpload for Draft {
    fn put_part(&mut self, payload: PutPayload) -> UploadPart {
        // Azure refuses an empty block.
        if payload.content_length() == 0 {
            return future::ready(Ok(())).boxed();
        }
        let ended = || Error::Generic { store: "rex", source: "the statement has ended".into() };
        let part =
            self.uploads.files.lock().get_mut(self.number).map(|upload| upload.put_part(payload));
        let (uploads, at) = (Arc::clone(&self.uploads), self.at.clone());
        let part = part.unwrap_or_else(|| future::ready(Err(ended())).boxed());
        part.inspect_err(move |error| uploads.note(&at, error)).boxed()
    }

    async fn complete(&mut self) -> Result<PutResult> {
        Ok(NOT_YET)
    }

    /// A writer gives up only when its statement fails.
    async fn abort(&mut self) -> Result<()> {
        Ok(())
    }
}
