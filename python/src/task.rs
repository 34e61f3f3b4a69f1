//! Work on the engine's threads, and what Python hears of it.

use std::sync::Arc;
use std::sync::mpsc::{Receiver, RecvTimeoutError, Sender, channel};
use std::time::Duration;

use arrow_pyarrow::ToPyArrow;
use datafusion::arrow::array::RecordBatch;
use parking_lot::Mutex;
use pyo3::exceptions::{PyEOFError, PyStopIteration};
use pyo3::prelude::*;
use rex_sql::{Error, Iteration, Observer};
use tokio::sync::{OwnedSemaphorePermit, Semaphore};
use tokio::task::AbortHandle;

use crate::session::Query;
use crate::{error, runtime};

/// How far a task may run ahead of its reader.
const UNREAD_ITEMS: usize = 8;

pub enum Item {
    Query(Query),
    Batch(RecordBatch),
}

enum Event {
    Item(Item, Option<OwnedSemaphorePermit>),
    End(Result<(), Error>),
}

#[derive(Default)]
struct Heard {
    iterations: Vec<Iteration>,
    notices: Vec<String>,
}

type Log = Arc<Mutex<Heard>>;

/// The engine's end of a [`Task`].
pub struct Reporter {
    events: Sender<Event>,
    room: Arc<Semaphore>,
    log: Log,
}

impl Reporter {
    pub async fn give(&self, item: Item) {
        let place = Arc::clone(&self.room).acquire_owned().await.ok();
        // It fails only if the task has been dropped, which also cancels it.
        let _ = self.events.send(Event::Item(item, place));
    }

    pub fn observer(&self) -> Arc<Observer> {
        let (log, notices) = (Arc::downgrade(&self.log), Arc::downgrade(&self.log));
        let observer = Observer::new(move |iteration| {
            log.upgrade().inspect(|log| log.lock().iterations.push(iteration.clone()));
            Ok(())
        });
        Arc::new(observer.with_notices(move |text| {
            notices.upgrade().inspect(|log| log.lock().notices.push(text.to_owned()));
        }))
    }
}

/// It is cancelled when it is dropped.
#[pyclass(frozen, module = "rex._native")]
pub struct Task {
    events: Mutex<Receiver<Event>>,
    log: Log,
    abort: AbortHandle,
    process: u32,
}

impl Task {
    pub fn spawn<F>(work: impl FnOnce(Reporter) -> F) -> PyResult<Self>
    where
        F: Future<Output = Result<(), Error>> + Send + 'static,
    {
        let ((sender, events), log) = (channel(), Log::default());
        let room = Arc::new(Semaphore::new(UNREAD_ITEMS));
        let work = Box::pin(work(Reporter { events: sender.clone(), room, log: Arc::clone(&log) }));
        let running = runtime::handle()?.spawn(async move {
            let _ = sender.send(Event::End(work.await));
        });
        let (abort, process) = (running.abort_handle(), std::process::id());
        Ok(Self { events: Mutex::new(events), log, abort, process })
    }
}

#[pymethods]
impl Task {
    /// The next item, or `None` after `seconds`. It raises `StopIteration` at the end, and
    /// `EOFError` if the task is gone: cancelled, panicked, or left behind by a fork.
    fn poll<'py>(&self, py: Python<'py>, seconds: f64) -> PyResult<Option<Bound<'py, PyAny>>> {
        if self.process != std::process::id() {
            return Err(PyEOFError::new_err(()));
        }
        match py.detach(|| self.events.lock().recv_timeout(Duration::from_secs_f64(seconds))) {
            Ok(Event::Item(Item::Batch(batch), _place)) => batch.to_pyarrow(py).map(Some),
            Ok(Event::Item(Item::Query(query), _)) => Ok(Some(Bound::new(py, query)?.into_any())),
            Ok(Event::End(Ok(()))) => Err(PyStopIteration::new_err(())),
            Ok(Event::End(Err(failure))) => Err(error::to_python(py, &failure)),
            Err(RecvTimeoutError::Timeout) => Ok(None),
            Err(RecvTimeoutError::Disconnected) => Err(PyEOFError::new_err(())),
        }
    }

    /// What has happened to the workers since this was last called.
    fn notices(&self) -> Vec<String> {
        std::mem::take(&mut self.log.lock().notices)
    }

    fn cancel(&self) {
        if self.process == std::process::id() {
            self.abort.abort();
        }
    }

    /// The latest iterations, or all: each one's fixpoint, number, changed rows and seconds.
    #[pyo3(signature = (latest = usize::MAX))]
    fn iterations(&self, latest: usize) -> Vec<(String, u64, usize, f64)> {
        let log = &self.log.lock().iterations;
        let row = |one: &Iteration| {
            (one.fixpoint.to_string(), one.iteration, one.changed, one.elapsed.as_secs_f64())
        };
        log[log.len().saturating_sub(latest)..].iter().map(row).collect()
    }
}

impl Drop for Task {
    fn drop(&mut self) {
        self.cancel();
    }
}
