//! The files of a server or worker, as far as its callers may use them.
//!
//! DataFusion reads and writes through this store alone. It checks each access, after following
//! links, so it also covers what a folder comes to hold after a table was made of it.

use std::collections::{HashMap, HashSet};
use std::fmt;
use std::ops::Range;
use std::path::{Component, Path, PathBuf};
use std::sync::Arc;

use async_trait::async_trait;
use datafusion::datasource::listing::ListingTableUrl;
use datafusion::execution::object_store::ObjectStoreUrl;
use datafusion::object_store::local::LocalFileSystem;
use datafusion::object_store::path::Path as Location;
use datafusion::object_store::{
    CopyOptions, Error, GetOptions, GetResult, ListResult, MultipartUpload, ObjectMeta,
    ObjectStore, PutMultipartOptions, PutOptions, PutPayload, PutResult, Result,
};
use futures::stream::{self, BoxStream};
use futures::{StreamExt, TryStreamExt};
use prost::bytes::Bytes;
use rex_sql::Session;

use crate::Options;
use crate::status::Forbidden;

#[derive(Clone, Copy, PartialEq)]
pub enum Use {
    /// Reading for a table that exists.
    Scan,
    /// Making a table.
    Read,
    Write,
}

/// All its paths are canonical.
#[derive(Debug)]
pub struct Access {
    table_files: HashSet<PathBuf>,
    readable: Vec<PathBuf>,
    writable: Vec<PathBuf>,
}

impl Access {
    /// Lets `session` read only beneath `readable`, which are folders and object-store URLs.
    pub fn guard_worker(session: &Session, readable: &[PathBuf]) -> Result<(), String> {
        let is_url = |path: &PathBuf| path.to_string_lossy().contains("://");
        let (urls, folders): (Vec<_>, Vec<_>) = readable.iter().cloned().partition(is_url);
        let access = Self {
            table_files: HashSet::new(),
            readable: canonical(&folders)?,
            writable: Vec::new(),
        };
        let mut stores = HashMap::from([(
            ObjectStoreUrl::local_filesystem(),
            GuardedFiles::new(Arc::new(access)),
        )]);
        for url in urls.iter().map(|url| url.to_string_lossy()) {
            let failed = |error: rex_sql::Error| format!("cannot use {url}: {error}");
            let bucket =
                ListingTableUrl::parse(&url).map_err(|error| failed(error.into()))?.object_store();
            let (files, prefix) = Session::object_store(&url).map_err(failed)?;
            let store = stores
                .entry(bucket)
                .or_insert(GuardedFiles { access: Rule::Prefixes(Vec::new()), files });
            match &mut store.access {
                Rule::Prefixes(prefixes) => prefixes.push(prefix),
                Rule::Local(_) => return Err(format!("write {url} as a path")),
            }
        }
        for (url, store) in stores {
            session.context().register_object_store(url.as_ref(), Arc::new(store));
        }
        Ok(())
    }

    pub fn new(options: &Options) -> Result<Self, String> {
        Ok(Self {
            table_files: canonical(&options.table_files)?.into_iter().collect(),
            readable: canonical(&options.readable)?,
            writable: canonical(&options.writable)?,
        })
    }

    /// The refusal does not tell whether the file exists, or where a link leads.
    pub fn check(&self, path: &Path, purpose: Use) -> Result<(), Forbidden> {
        let is_allowed = resolved(path).is_some_and(|path| {
            let is_within = |roots: &[PathBuf]| roots.iter().any(|root| path.starts_with(root));
            is_within(&self.writable)
                || purpose != Use::Write && is_within(&self.readable)
                || purpose == Use::Scan && self.table_files.contains(&path)
        });
        if is_allowed { Ok(()) } else { Err(refusal(&path.display().to_string(), purpose)) }
    }
}

fn canonical(paths: &[PathBuf]) -> Result<Vec<PathBuf>, String> {
    let failed = |path: &Path, error| format!("cannot use {}: {error}", path.display());
    paths.iter().map(|path| path.canonicalize().map_err(|error| failed(path, error))).collect()
}

#[derive(Clone, Debug)]
enum Rule {
    Local(Arc<Access>),
    /// Of an object store, which is only read.
    Prefixes(Vec<Location>),
}

impl Rule {
    fn check_location(&self, location: &Location, purpose: Use) -> Result<()> {
        let url = format!("/{location}");
        let checked = match self {
            // A location's parts are not percent-decoded on their way to the file system.
            Self::Local(access) => access.check(
                &LocalFileSystem::new().path_to_filesystem(location).unwrap_or(url.into()),
                purpose,
            ),
            Self::Prefixes(prefixes) => {
                let is_within = prefixes.iter().any(|prefix| location.prefix_matches(prefix));
                if is_within && purpose != Use::Write {
                    Ok(())
                } else {
                    Err(refusal(&url, purpose))
                }
            }
        };
        checked.map_err(|refusal| Error::Generic { store: "rex", source: Box::new(refusal) })
    }
}

pub fn refusal(path: &str, purpose: Use) -> Forbidden {
    let verb = if purpose == Use::Write { "write" } else { "read" };
    Forbidden(format!(
        "this server does not let clients {verb} {path}; it is outside the folders of --allow-{verb}"
    ))
}

/// Where `path` leads, though its last parts may not exist yet.
fn resolved(path: &Path) -> Option<PathBuf> {
    let existing = path.ancestors().find(|ancestor| ancestor.symlink_metadata().is_ok())?;
    let rest = path.strip_prefix(existing).ok()?;
    let is_plain = rest.components().all(|part| matches!(part, Component::Normal(_)));
    let start = existing.canonicalize().ok().filter(|_| is_plain)?;
    Some(start.components().chain(rest.components()).collect())
}

#[derive(Debug)]
pub struct GuardedFiles {
    access: Rule,
    files: Arc<dyn ObjectStore>,
}

impl GuardedFiles {
    pub fn new(access: Arc<Access>) -> Self {
        Self { access: Rule::Local(access), files: Arc::new(LocalFileSystem::new()) }
    }

    fn check_folder(&self, prefix: Option<&Location>) -> Result<()> {
        self.access.check_location(prefix.unwrap_or(&Location::default()), Use::Scan)
    }
}

impl fmt::Display for GuardedFiles {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(&self.files, f)
    }
}

#[async_trait]
impl ObjectStore for GuardedFiles {
    async fn put_opts(
        &self,
        location: &Location,
        payload: PutPayload,
        options: PutOptions,
    ) -> Result<PutResult> {
        self.access.check_location(location, Use::Write)?;
        self.files.put_opts(location, payload, options).await
    }

    async fn put_multipart_opts(
        &self,
        location: &Location,
        options: PutMultipartOptions,
    ) -> Result<Box<dyn MultipartUpload>> {
        self.access.check_location(location, Use::Write)?;
        self.files.put_multipart_opts(location, options).await
    }

    async fn get_opts(&self, location: &Location, options: GetOptions) -> Result<GetResult> {
        self.access.check_location(location, Use::Scan)?;
        self.files.get_opts(location, options).await
    }

    async fn get_ranges(&self, location: &Location, ranges: &[Range<u64>]) -> Result<Vec<Bytes>> {
        self.access.check_location(location, Use::Scan)?;
        self.files.get_ranges(location, ranges).await
    }

    fn delete_stream(
        &self,
        locations: BoxStream<'static, Result<Location>>,
    ) -> BoxStream<'static, Result<Location>> {
        let access = self.access.clone();
        let checked = locations.map(move |location| {
            location.and_then(|at| access.check_location(&at, Use::Write).map(|()| at))
        });
        self.files.delete_stream(checked.boxed())
    }

    fn list(&self, prefix: Option<&Location>) -> BoxStream<'static, Result<ObjectMeta>> {
        if let Err(refusal) = self.check_folder(prefix) {
            return stream::iter([Err(refusal)]).boxed();
        }
        let access = self.access.clone();
        let checked = move |file: ObjectMeta| {
            std::future::ready(access.check_location(&file.location, Use::Scan).map(|()| file))
        };
        self.files.list(prefix).and_then(checked).boxed()
    }

    async fn list_with_delimiter(&self, prefix: Option<&Location>) -> Result<ListResult> {
        self.check_folder(prefix)?;
        let listed = self.files.list_with_delimiter(prefix).await?;
        for file in &listed.objects {
            self.access.check_location(&file.location, Use::Scan)?;
        }
        Ok(listed)
    }

    async fn copy_opts(&self, from: &Location, to: &Location, options: CopyOptions) -> Result<()> {
        self.access.check_location(from, Use::Read)?;
        self.access.check_location(to, Use::Write)?;
        self.files.copy_opts(from, to, options).await
    }
}
