//! The threads that all connections share.

use std::time::Duration;

use parking_lot::Mutex;
use pyo3::prelude::*;
use tokio::runtime::{Builder, Handle, Runtime};

/// Planning and evaluation recurse over a query's tree, which generated SQL can make deep.
const STACK_BYTES: usize = 256 << 20;

/// With the id of the process that started it. It is locked only under the GIL, so never in a fork.
static RUNTIME: Mutex<Option<(u32, Runtime)>> = Mutex::new(None);

/// Takes the runtime, unless it is a parent's, whose threads a forked process does not have.
fn take_own(slot: &mut Option<(u32, Runtime)>) -> Option<Runtime> {
    let (process, runtime) = slot.take()?;
    if process == std::process::id() {
        return Some(runtime);
    }
    std::mem::forget(runtime);
    None
}

pub fn handle() -> PyResult<Handle> {
    let mut slot = RUNTIME.lock();
    let start = || Builder::new_multi_thread().thread_stack_size(STACK_BYTES).enable_all().build();
    let runtime = take_own(&mut slot).map_or_else(start, Ok)?;
    Ok(slot.insert((std::process::id(), runtime)).1.handle().clone())
}

/// Cancels every task, and waits at most `seconds` for the threads to end.
#[pyfunction]
pub fn shut_down(py: Python<'_>, seconds: f64) {
    let runtime = take_own(&mut RUNTIME.lock());
    if let Some(runtime) = runtime {
        py.detach(|| runtime.shutdown_timeout(Duration::from_secs_f64(seconds)));
    }
}
