//! A job's loops, written to a folder or an object store so that the job can be run again from
//! where it was. docs/recovery.md has the format.

mod file;
mod inputs;
mod parts;
mod transfer;

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use datafusion::common::{Result, exec_datafusion_err, exec_err};
use datafusion::object_store::path::Path;
use datafusion::object_store::{self, ObjectStore, ObjectStoreExt};
use futures::{StreamExt, TryStreamExt, stream};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

pub use self::parts::{Checkpointer, Position, Resumed};

const VERSION: u32 = 1;
const JOB_FILE: &str = "rex-job.json";
const LOOP_PREFIX: &str = "rex-loop-";

/// What a command was asked to do.
#[derive(PartialEq, Serialize, Deserialize)]
pub struct Job {
    pub statements: Vec<String>,
    /// Parameters, settings and tables, each as it was given.
    pub options: Vec<String>,
}

#[derive(Serialize, Deserialize)]
struct Versioned<T> {
    version: u32,
    #[serde(flatten)]
    contents: T,
}

/// A `SessionConfig` extension.
#[derive(Debug)]
pub struct Checkpoints {
    store: Arc<dyn ObjectStore>,
    folder: Path,
    /// The folder, as the user named it.
    shown: String,
    loops: AtomicUsize,
}

/// The place of one loop among a job's checkpoints.
#[derive(Clone, Debug)]
pub struct Place {
    job: Arc<Checkpoints>,
    number: usize,
}

impl Checkpoints {
    /// Begins `job` in the folder, or checks that it is the one that is there.
    pub async fn open(
        store: Arc<dyn ObjectStore>,
        folder: Path,
        shown: &str,
        job: &Job,
    ) -> Result<Self> {
        let this = Self { store, folder, shown: shown.to_owned(), loops: AtomicUsize::new(0) };
        match this.read_json::<Job>(JOB_FILE).await? {
            // A job that failed before its first checkpoint leaves nothing to lose.
            Some(earlier)
                if this.names().await?.iter().any(|name| name.ends_with(parts::SUFFIX)) =>
            {
                if let Some(difference) = earlier.difference(job) {
                    return this.refuse(&format!("is of another query: {difference}"));
                }
            }
            _ => {
                this.clear().await?;
                this.write_json(JOB_FILE, job).await?;
            }
        }
        Ok(this)
    }

    /// Loops are told apart by the order in which they are planned.
    pub fn next_place(self: &Arc<Self>) -> Place {
        Place { job: Arc::clone(self), number: self.loops.fetch_add(1, Relaxed) + 1 }
    }

    /// Removes the job's files, and no others.
    pub async fn clear(&self) -> Result<()> {
        // Without its own file, what is left of a job is never taken up.
        for name in [JOB_FILE.to_owned()].into_iter().chain(self.names().await?) {
            self.delete(&name).await?;
        }
        Ok(())
    }

    fn refuse<T>(&self, reason: &str) -> Result<T> {
        exec_err!(
            "the checkpoint in {} {reason}. Delete it, or give --checkpoint another folder",
            self.shown
        )
    }

    fn failed(&self, error: object_store::Error) -> datafusion::common::DataFusionError {
        exec_datafusion_err!("cannot use the checkpoint in {}: {error}", self.shown)
    }

    fn path(&self, name: &str) -> Path {
        self.folder.clone().join(name)
    }

    /// Of the loops' files, in order.
    async fn names(&self) -> Result<Vec<String>> {
        let listed = self.store.list_with_delimiter(Some(&self.folder)).await;
        let files = listed.map_err(|error| self.failed(error))?.objects;
        let names = files.iter().filter_map(|file| file.location.filename());
        let mut names: Vec<_> =
            names.filter(|name| name.starts_with(LOOP_PREFIX)).map(str::to_owned).collect();
        names.sort();
        Ok(names)
    }

    async fn delete(&self, name: &str) -> Result<()> {
        match self.store.delete(&self.path(name)).await {
            Err(object_store::Error::NotFound { .. }) | Ok(()) => Ok(()),
            Err(error) => Err(self.failed(error)),
        }
    }

    fn check_version(&self, version: u32) -> Result<()> {
        if version == VERSION {
            return Ok(());
        }
        self.refuse(&format!(
            "has format version {version}, and this release reads version {VERSION}"
        ))
    }

    async fn read_json<T: DeserializeOwned>(&self, name: &str) -> Result<Option<T>> {
        let Some(chunks) = self.read(name).await? else { return Ok(None) };
        let bytes = chunks.try_collect::<Vec<_>>().await?.concat();
        if let Ok(Versioned { version, .. }) =
            serde_json::from_slice::<Versioned<serde_json::Value>>(&bytes)
        {
            self.check_version(version)?;
        }
        match serde_json::from_slice::<Versioned<T>>(&bytes) {
            Ok(file) => Ok(Some(file.contents)),
            Err(error) => {
                self.refuse(&format!("cannot be checked, since {name} is damaged ({error})"))
            }
        }
    }

    async fn write_json(&self, name: &str, contents: &impl Serialize) -> Result<()> {
        let text = serde_json::to_vec_pretty(&Versioned { version: VERSION, contents });
        let text = text.map_err(|error| exec_datafusion_err!("{error}"))?;
        self.write(name, text.len(), stream::iter([Ok(text.into())]).boxed()).await
    }
}

impl Job {
    fn difference(&self, now: &Self) -> Option<String> {
        let only = |ours: &[String], theirs: &[String]| {
            let found = ours.iter().find(|item| !theirs.contains(item))?;
            let words: Vec<_> = found.split_whitespace().collect();
            Some(words.join(" ").chars().take(80).collect::<String>())
        };
        let had =
            only(&self.statements, &now.statements).or_else(|| only(&self.options, &now.options));
        let lacked =
            only(&now.statements, &self.statements).or_else(|| only(&now.options, &self.options));
        (self != now).then(|| match (had, lacked) {
            (Some(had), _) => format!("it had `{had}`"),
            (_, Some(lacked)) => format!("it did not have `{lacked}`"),
            _ => "its statements came in another order".to_owned(),
        })
    }
}
