//! The files that a path names.

use std::fmt;
use std::fs::File;
use std::io::{Cursor, Read};
use std::path::{Path, PathBuf};

use datafusion::common::{Result, plan_datafusion_err, plan_err};
use datafusion::datasource::file_format::file_compression_type::FileCompressionType;
use datafusion::datasource::listing::ListingTableUrl;
use datafusion::execution::SessionState;
use url::Url;

use super::stores::{Object, is_url};

pub enum TableFile {
    Local(PathBuf),
    Remote(Object),
}

impl TableFile {
    /// There is at least one.
    pub async fn all(state: &SessionState, path: &str) -> Result<Vec<Self>> {
        Ok(match is_url(path) {
            true => Object::list(state, path).await?.into_iter().map(Self::Remote).collect(),
            false => list(path)?.into_iter().map(Self::Local).collect(),
        })
    }

    pub fn url(&self) -> Result<ListingTableUrl> {
        match self {
            Self::Local(path) => url(path),
            Self::Remote(object) => ListingTableUrl::try_new(object.url.clone(), None),
        }
    }

    /// Up to `count` of its first bytes, once they are decompressed.
    pub async fn start(&self, count: u64, compression: FileCompressionType) -> Result<Vec<u8>> {
        let reader: Box<dyn Read + Send> = match self {
            Self::Local(path) => Box::new(File::open(path)?),
            Self::Remote(object) => {
                // No codec needs more than this beyond the size of its output.
                let slack = if compression.is_compressed() { 1 << 20 } else { 0 };
                Box::new(Cursor::new(object.start(count + slack).await?))
            }
        };
        let mut bytes = Vec::new();
        compression.convert_read(reader)?.take(count).read_to_end(&mut bytes)?;
        Ok(bytes)
    }
}

impl fmt::Display for TableFile {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Local(path) => path.display().fmt(f),
            Self::Remote(object) => object.url.fmt(f),
        }
    }
}

/// The file itself, or the files of a folder or a glob, in order. There is at least one.
pub fn list(path: &str) -> Result<Vec<PathBuf>> {
    let mut files = Vec::new();
    if Path::new(path).exists() {
        add(Path::new(path), &mut files)?;
    } else if path.contains(['*', '?', '[']) {
        for found in glob::glob(path).map_err(|error| plan_datafusion_err!("{error}"))? {
            let found = found.map_err(std::io::Error::from)?;
            if !is_bookkeeping(&found) {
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

fn add(path: &Path, files: &mut Vec<PathBuf>) -> Result<()> {
    if path.is_file() {
        files.push(path.to_owned());
    } else if path.is_dir() {
        for entry in path.read_dir()? {
            let path = entry?.path();
            if !is_bookkeeping(&path) {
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

/// As a URL, a name with `[` or `*` in it is not taken for a pattern.
fn url(path: &Path) -> Result<ListingTableUrl> {
    let url = Url::from_file_path(path.canonicalize()?);
    ListingTableUrl::try_new(url.map_err(|()| plan_datafusion_err!("its path has no URL"))?, None)
}
