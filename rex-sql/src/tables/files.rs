//! The files that a path names.

use std::fmt;
use std::path::{Component, Path, PathBuf};
use std::sync::Arc;

use datafusion::common::{Result, plan_datafusion_err, plan_err};
use datafusion::datasource::listing::ListingTableUrl;
use datafusion::execution::SessionState;
use object_store::local::LocalFileSystem;
use object_store::{ObjectMeta, ObjectStore, ObjectStoreExt};
use url::Url;

use super::stores::{self, is_url};

pub const WILDCARDS: [char; 3] = ['*', '?', '['];

#[derive(Clone)]
pub struct TableFile {
    pub store: Arc<dyn ObjectStore>,
    pub meta: ObjectMeta,
    pub url: Url,
    /// As the user would write it.
    pub name: String,
    /// Those that lead to it from the table's own folder, or from where a glob's pattern begins.
    pub folders: Vec<String>,
}

impl TableFile {
    /// There is at least one. Empty files count only if there are no others.
    pub async fn all(state: &SessionState, path: &str) -> Result<Vec<Self>> {
        let mut files = Vec::new();
        if is_url(path) {
            files = stores::list(state, path).await?;
        } else {
            for file in list(path)? {
                files.push(Self::local(&file, Path::new(path)).await?);
            }
        }
        if files.iter().any(|file| file.meta.size > 0) {
            files.retain(|file| file.meta.size > 0);
        }
        Ok(files)
    }

    async fn local(path: &Path, table: &Path) -> Result<Self> {
        let (store, whole) = (Arc::new(LocalFileSystem::new()), path.canonicalize()?);
        let url = Url::from_file_path(&whole)
            .map_err(|()| plan_datafusion_err!("its path has no URL"))?;
        let meta = store.head(&object_store::path::Path::from_absolute_path(whole)?).await?;
        let is_named = |part: &Component| matches!(part, Component::Normal(_));
        let mut fixed = table.components().filter(is_named);
        let folders = path.parent().into_iter().flat_map(Path::components).filter(is_named);
        let folders = folders
            .skip_while(|folder| fixed.next() == Some(*folder))
            .map(|folder| folder.as_os_str().to_string_lossy().into_owned());
        Ok(Self { store, meta, url, name: path.display().to_string(), folders: folders.collect() })
    }

    /// As a URL, a name with `[` or `*` in it is not taken for a pattern.
    pub fn table_url(&self) -> Result<ListingTableUrl> {
        ListingTableUrl::try_new(self.url.clone(), None)
    }

    /// Whether its own name has `extension`, at its end or before that of a compression.
    pub fn is_named(&self, extension: &str) -> bool {
        self.name.rsplit(['/', '\\']).next().unwrap_or_default().to_lowercase().contains(extension)
    }
}

impl fmt::Display for TableFile {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.name)
    }
}

/// The file itself, or the files of a folder or a glob, in order. There is at least one.
pub fn list(path: &str) -> Result<Vec<PathBuf>> {
    let mut files = Vec::new();
    if Path::new(path).exists() {
        add(Path::new(path), &mut files)?;
    } else if path.contains(WILDCARDS) {
        for found in glob::glob(path).map_err(|error| plan_datafusion_err!("{error}"))? {
            let found = found.map_err(std::io::Error::from)?;
            if !is_skipped_locally(&found) {
                add(&found, &mut files)?;
            }
        }
    } else {
        return plan_err!("there is no such file or folder");
    }
    // A glob can match both a folder and the files in it.
    files.sort();
    files.dedup();
    if files.is_empty() { plan_err!("it matches no files") } else { Ok(files) }
}

/// Such as the `_SUCCESS` and `.crc` files that Spark leaves beside its data.
pub fn is_bookkeeping(path: &Path) -> bool {
    path.file_name().is_some_and(|name| name.to_string_lossy().starts_with(['.', '_']))
}

/// A local `COPY` writes to `name#1` until it succeeds. In an object store, such a name is data.
fn is_skipped_locally(path: &Path) -> bool {
    let name = path.file_name().unwrap_or_default().to_string_lossy();
    let is_draft = name.rsplit_once('#').is_some_and(|(_, number)| number.parse::<u32>().is_ok());
    is_bookkeeping(path) || is_draft && !path.is_dir()
}

fn add(path: &Path, files: &mut Vec<PathBuf>) -> Result<()> {
    if path.is_file() {
        files.push(path.to_owned());
    } else if path.is_dir() {
        for entry in path.read_dir()? {
            let path = entry?.path();
            if !is_skipped_locally(&path) {
                add(&path, files)?;
            }
        }
    } else {
        return plan_err!(
            "{} is not a regular file; a table may be read more than once",
            path.display()
        );
    }
    Ok(())
}
