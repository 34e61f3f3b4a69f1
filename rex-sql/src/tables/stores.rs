//! Object stores, whose endpoints and credentials come from the environment.

use std::sync::Arc;

use datafusion::common::{Result, plan_datafusion_err, plan_err};
use datafusion::datasource::listing::ListingTableUrl;
use datafusion::execution::SessionState;
use futures::TryStreamExt;
use object_store::aws::AmazonS3Builder;
use object_store::azure::MicrosoftAzureBuilder;
use object_store::gcp::GoogleCloudStorageBuilder;
use object_store::local::LocalFileSystem;
use object_store::path::Path;
use object_store::{ObjectMeta, ObjectStore, ObjectStoreExt};
use url::Url;

use super::files::is_bookkeeping;

pub fn is_url(location: &str) -> bool {
    location.contains("://") && !std::path::Path::new(location).exists()
}

fn parse(location: &str) -> Result<Url> {
    Url::parse(location).map_err(|error| plan_datafusion_err!("it is not a URL: {error}"))
}

/// A local folder is created if need be.
pub fn object_store(location: &str) -> Result<(Arc<dyn ObjectStore>, Path)> {
    let local = |folder: &std::path::Path| -> Result<(Arc<dyn ObjectStore>, Path)> {
        std::fs::create_dir_all(folder)?;
        Ok((Arc::new(LocalFileSystem::new()), Path::from_filesystem_path(folder)?))
    };
    if !is_url(location) {
        return local(location.as_ref());
    }
    let url = parse(location)?;
    let store: Arc<dyn ObjectStore> = match url.scheme() {
        "file" => {
            return local(
                &url.to_file_path().map_err(|()| plan_datafusion_err!("it names no local path"))?,
            );
        }
        "s3" | "s3a" => Arc::new(AmazonS3Builder::from_env().with_url(location).build()?),
        "gs" => Arc::new(GoogleCloudStorageBuilder::from_env().with_url(location).build()?),
        "az" | "abfs" | "abfss" => {
            Arc::new(MicrosoftAzureBuilder::from_env().with_url(location).build()?)
        }
        other => {
            return plan_err!("{other}:// is not known; use s3://, gs://, az:// or a local path");
        }
    };
    Ok((store, Path::from_url_path(url.path())?))
}

/// A file in an object store.
pub struct Object {
    store: Arc<dyn ObjectStore>,
    meta: ObjectMeta,
    pub url: Url,
}

impl Object {
    /// The file that `location` names, or those beneath it, in order. Queries can then read them.
    pub async fn list(state: &SessionState, location: &str) -> Result<Vec<Self>> {
        let url = ListingTableUrl::try_new(parse(location)?, None)?;
        if url.scheme() == "file" {
            return plan_err!("write a local file's path without file://");
        }
        let (store, prefix) = object_store(location)?;
        let mut found = match store.head(&prefix).await {
            Ok(file) if !url.is_collection() => vec![file],
            Err(error)
                if !url.is_collection()
                    && !matches!(error, object_store::Error::NotFound { .. }) =>
            {
                return Err(error.into());
            }
            _ => store.list(Some(&prefix)).try_collect().await?,
        };
        found.retain(|file| {
            let mut beneath = file.location.prefix_match(&prefix).into_iter().flatten();
            file.size > 0 && !beneath.any(|part| is_bookkeeping(part.as_ref().as_ref()))
        });
        found.sort_by(|a, b| a.location.cmp(&b.location));
        if found.is_empty() {
            return plan_err!("there is no such file or folder");
        }
        state.runtime_env().register_object_store(url.get_url(), Arc::clone(&store));
        let object = |meta: ObjectMeta| {
            let mut url = url.get_url().clone();
            if let Ok(mut segments) = url.path_segments_mut() {
                segments.clear().extend(meta.location.as_ref().split('/'));
            }
            Self { store: Arc::clone(&store), meta, url }
        };
        Ok(found.into_iter().map(object).collect())
    }

    /// Up to `count` of its first bytes.
    pub async fn start(&self, count: u64) -> Result<Vec<u8>> {
        let bytes = self.store.get_range(&self.meta.location, 0..count.min(self.meta.size)).await?;
        Ok(bytes.into())
    }
}
