//! The native module of the Python package. It is private: `python/rex` has the interface.
//!
//! No call here waits long. Work runs as a [`task::Task`] that Python polls, and between polls the
//! interpreter handles Ctrl-C and shows progress.

mod error;
mod handlers;
mod runtime;
mod session;
mod task;

use std::ffi::OsString;
use std::io::Write;
use std::sync::Arc;

use pyo3::prelude::*;
use rex_sql::{Algorithm, Declared};

#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

/// Runs the `rex` command, and gives its exit status.
#[pyfunction]
fn command(py: Python<'_>, arguments: Vec<OsString>) -> u8 {
    let status = py.detach(|| rex_cli::main_in_python(arguments, Arc::new(handlers::unpack)));
    // Only a Rust program flushes on its way out.
    let _ = std::io::stdout().flush();
    status
}

/// A name, what it is about, and its type and default as SQL.
type Declaration = (String, String, Option<String>, Option<String>);
/// A name, what it is about, whether it is optional, and its columns.
type Table = (String, String, bool, Vec<Declaration>);

/// Each bundled algorithm's name, summary, tables and parameters.
#[pyfunction]
fn algorithms() -> Vec<(String, String, Vec<Table>, Vec<Declaration>)> {
    let declarations = |all: &[Declared]| -> Vec<Declaration> {
        all.iter().cloned().map(|one| (one.name, one.about, one.data_type, one.default)).collect()
    };
    let describe = |algorithm: &Algorithm| {
        let tables = algorithm.tables().iter().map(|table| {
            let columns = declarations(&table.columns);
            (table.name.clone(), table.about.clone(), table.is_optional, columns)
        });
        let (name, summary) = (algorithm.name().to_owned(), algorithm.summary().to_owned());
        (name, summary, tables.collect(), declarations(algorithm.parameters()))
    };
    Algorithm::bundled().iter().map(describe).collect()
}

#[pymodule]
fn _native(module: &Bound<'_, PyModule>) -> PyResult<()> {
    module.add("VERSION", env!("CARGO_PKG_VERSION"))?;
    module.add_class::<session::Session>()?;
    module.add_class::<session::Query>()?;
    module.add_class::<task::Task>()?;
    module.add_function(wrap_pyfunction!(algorithms, module)?)?;
    module.add_function(wrap_pyfunction!(command, module)?)?;
    module.add_function(wrap_pyfunction!(runtime::shut_down, module)?)
}
