//! Object stores, whose endpoints and credentials come from the environment.

use std::sync::Arc;

use datafusion::common::{Result, plan_datafusion_err, plan_err};
use datafusion::datasource::listing::ListingTableUrl;
use datafusion::execution::SessionState;
use datafusion::execution::object_store::{DefaultObjectStoreRegistry, ObjectStoreRegistry};
use futures::TryStreamExt;
use glob::{MatchOptions, Pattern};
use object_store::aws::AmazonS3Builder;
use object_store::azure::MicrosoftAzureBuilder;
use object_store::gcp::GoogleCloudStorageBuilder;
use object_store::local::LocalFileSystem;
use object_store::path::Path;
use object_store::{ObjectMeta, ObjectStore, ObjectStoreExt};
use url::Url;

use super::files::{TableFile, WILDCARDS, is_bookkeeping};

/// DataFusion knows a store by its host alone, which in Azure's `CONTAINER@ACCOUNT` is the account.
#[derive(Debug, Default)]
pub struct Stores(DefaultObjectStoreRegistry);

fn with_container_in_host(url: &Url) -> Url {
    let mut key = url.clone();
    if let ("az" | "abfs" | "abfss", container, Some(account)) =
        (url.scheme(), url.username(), url.host_str())
        && !container.is_empty()
    {
        // What a URL allows in a user's name, it allows in such a host.
        let _ = key.set_host(Some(&format!("{container}.{account}")));
    }
    key
}

impl ObjectStoreRegistry for Stores {
    fn register_store(
        &self,
        url: &Url,
        store: Arc<dyn ObjectStore>,
    ) -> Option<Arc<dyn ObjectStore>> {
        self.0.register_store(&with_container_in_host(url), store)
    }

    fn deregister_store(&self, url: &Url) -> Result<Arc<dyn ObjectStore>> {
        self.0.deregister_store(&with_container_in_host(url))
    }

    fn get_store(&self, url: &Url) -> Result<Arc<dyn ObjectStore>> {
        self.0.get_store(&with_container_in_host(url))
    }
}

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

/// Lets queries use the store of `location`, unless they have one already.
pub fn register_store(state: &SessionState, location: &str) -> Result<()> {
    if !is_url(location) {
        return Ok(());
    }
    let (url, runtime) = (ListingTableUrl::try_new(parse(location)?, None)?, state.runtime_env());
    if runtime.object_store(&url).is_err() {
        runtime.register_object_store(url.get_url(), object_store(location)?.0);
    }
    Ok(())
}

/// The file that `location` names, those beneath it, or those that its pattern matches, in order.
/// Queries can then read them.
pub async fn list(state: &SessionState, location: &str) -> Result<Vec<TableFile>> {
    let folder_end = location.find(WILDCARDS).and_then(|at| location[..at].rfind('/'));
    let (location, pattern) = location.split_at(folder_end.map_or(location.len(), |at| at + 1));
    let pattern = Pattern::new(pattern).map_err(|error| plan_datafusion_err!("{error}"))?;
    let url = ListingTableUrl::try_new(parse(location)?, None)?;
    if url.scheme() == "file" {
        return plan_err!("write a local file's path without file://");
    }
    let (store, prefix) = object_store(location)?;
    let is_folder = url.is_collection();
    let mut found = match if is_folder { None } else { Some(store.head(&prefix).await) } {
        Some(Ok(file)) => vec![file],
        None | Some(Err(object_store::Error::NotFound { .. })) => {
            store.list(Some(&prefix)).try_collect().await?
        }
        Some(Err(error)) => return Err(error.into()),
    };
    found.sort_by(|a, b| a.location.cmp(&b.location));
    let file = |meta: ObjectMeta| {
        let beneath = meta.location.prefix_match(&prefix).into_iter().flatten();
        let mut folders: Vec<_> = beneath.map(|part| part.as_ref().to_owned()).collect();
        let options = MatchOptions { require_literal_separator: true, ..MatchOptions::new() };
        let is_matched = folder_end.is_none()
            || (1..=folders.len())
                .any(|depth| pattern.matches_with(&folders[..depth].join("/"), options));
        if meta.size == 0 || !is_matched || folders.iter().any(|part| is_bookkeeping(part.as_ref()))
        {
            return None;
        }
        folders.pop();
        let mut url = url.get_url().clone();
        url.path_segments_mut().ok()?.clear().extend(meta.location.as_ref().split('/'));
        Some(TableFile { store: Arc::clone(&store), meta, name: url.to_string(), url, folders })
    };
    let files: Vec<_> = found.into_iter().filter_map(file).collect();
    if files.is_empty() {
        return plan_err!("there is no such file or folder");
    }
    state.runtime_env().register_object_store(url.get_url(), Arc::clone(&store));
    Ok(files)
}
