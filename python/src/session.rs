//! A connection's tables and statements.

use std::collections::HashMap;
use std::ffi::OsString;
use std::sync::Arc;

use arrow_pyarrow::{PyArrowType, Table};
use datafusion::arrow::array::{ArrayData, RecordBatch, make_array};
use datafusion::arrow::datatypes::{Schema, SchemaRef};
use datafusion::common::{ScalarValue, TableReference};
use datafusion::datasource::MemTable;
use datafusion::prelude::{DataFrame, SessionConfig, SessionContext};
use futures::TryStreamExt;
use pyo3::prelude::*;
use rex_flight::{Cluster, Security};
use rex_hadoop::{Audience, Hadoop};
use rex_sql::{Error, Params, Statement};

use crate::error::to_python;
use crate::handlers::Definition;
use crate::task::{Item, Task};

/// Named values, each as an array of one.
pub type Values = HashMap<String, PyArrowType<ArrayData>>;

pub fn scalars(values: Values) -> Result<Vec<(String, ScalarValue)>, Error> {
    let scalar = |(name, PyArrowType(value))| {
        Ok((name, ScalarValue::try_from_array(&make_array(value), 0)?))
    };
    values.into_iter().map(scalar).collect()
}

/// Does quick work without the GIL, which a thread that holds one of the engine's locks may want.
fn detached<T: Send>(
    py: Python<'_>,
    work: impl FnOnce() -> Result<T, Error> + Send,
) -> PyResult<T> {
    py.detach(work).map_err(|error| to_python(py, &error))
}

#[pyclass(frozen, module = "rex._native")]
pub struct Session(rex_sql::Session);

#[pymethods]
impl Session {
    #[new]
    fn new(
        py: Python<'_>,
        threads: Option<usize>,
        memory_limit: Option<usize>,
        classpath: Option<OsString>,
    ) -> PyResult<Self> {
        detached(py, || {
            let mut config = SessionConfig::new().with_information_schema(true);
            if let Some(threads) = threads {
                config = config.with_target_partitions(threads);
            }
            let runtime = rex_sql::Session::runtime(memory_limit)?;
            let jvms = config.target_partitions();
            let context = SessionContext::new_with_config_rt(config, runtime);
            let session = rex_sql::Session::from_context(context);
            for handler in Hadoop::new(classpath.as_deref(), jvms, Audience::Owner)?.handlers() {
                session.register_handler(handler)?;
            }
            Ok(Self(session))
        })
    }

    /// Unless it `keeps_threads`, queries are planned for as many threads as the workers have.
    fn attach(
        &self,
        py: Python<'_>,
        workers: Vec<String>,
        token: Option<String>,
        authority: Option<Vec<u8>>,
        keeps_threads: bool,
    ) -> PyResult<Task> {
        let cluster = detached(py, || Cluster::new(&workers, Security { token, authority }))?;
        let session = self.0.clone();
        Task::spawn(|_| async move { cluster.attach(&session, keeps_threads).await })
    }

    fn register_path(
        &self,
        name: String,
        path: String,
        columns: Vec<String>,
        options: Vec<(String, String)>,
    ) -> PyResult<Task> {
        let session = self.0.clone();
        Task::spawn(|reporter| async move {
            let columns: Vec<_> = columns.iter().map(String::as_str).collect();
            let options: Vec<_> = options.iter().map(|(key, value)| (&**key, &**value)).collect();
            let notes = session.register_with(&name, &path, &columns, &options).await?;
            notes.iter().for_each(|note| reporter.observer().notice(note));
            Ok(())
        })
    }

    /// DataFusion shares a table among threads by whole batches, so large ones are sliced.
    fn register_table(&self, py: Python<'_>, name: &str, rows: PyArrowType<Table>) -> PyResult<()> {
        let ((chunks, schema), context) = (rows.0.into_inner(), self.0.context());
        detached(py, || {
            let size = context.copied_config().batch_size().max(1);
            let slices = |chunk: RecordBatch| {
                let rows = chunk.num_rows();
                (0..rows).step_by(size).map(move |at| chunk.slice(at, size.min(rows - at)))
            };
            let batches = chunks.into_iter().flat_map(slices).collect();
            let table = Arc::new(MemTable::try_new(schema, vec![batches])?);
            context.deregister_table(TableReference::bare(name))?;
            context.register_table(TableReference::bare(name), table)?;
            Ok(())
        })
    }

    /// Gives whether there was such a table.
    fn deregister(&self, py: Python<'_>, name: &str) -> PyResult<bool> {
        let context = self.0.context();
        detached(py, || Ok(context.deregister_table(TableReference::bare(name))?.is_some()))
    }

    fn register_handler(&self, py: Python<'_>, definition: Definition) -> PyResult<()> {
        detached(py, || self.0.register_handler(definition.into_handler()?))
    }

    /// Runs all statements but the last, and gives that as a [`Query`].
    fn plan(&self, text: String, values: Values) -> PyResult<Task> {
        let session = self.0.clone();
        Task::spawn(|reporter| async move {
            let bind = |params: Params, (name, value)| params.with_value(name, value);
            let params = scalars(values)?.into_iter().fold(Params::new(), bind);
            let statements = session.split(&text)?;
            let gives_rows = statements.last().is_some_and(Statement::is_query);
            if statements.len() > 1 || !gives_rows {
                // A loop in CREATE TABLE AS runs under the context's own configuration.
                let state = session.context().state_ref();
                state.write().config_mut().set_extension(reporter.observer());
            }
            let frame = Arc::new(session.sql_with(&text, &params).await?);
            let schema = session.result_schema(frame.logical_plan().clone())?;
            reporter.give(Item::Query(Query { frame, schema, gives_rows })).await;
            Ok(())
        })
    }
}

/// A planned statement.
#[pyclass(frozen, module = "rex._native")]
pub struct Query {
    frame: Arc<DataFrame>,
    schema: SchemaRef,
    /// If not, it is run for its effect.
    #[pyo3(get)]
    gives_rows: bool,
}

#[pymethods]
impl Query {
    #[getter]
    fn schema(&self) -> PyArrowType<Schema> {
        PyArrowType(Schema::clone(&self.schema))
    }

    fn run(&self) -> PyResult<Task> {
        let frame = Arc::clone(&self.frame);
        Task::spawn(|reporter| async move {
            let (mut state, plan) = Arc::unwrap_or_clone(frame).into_parts();
            state.config_mut().set_extension(reporter.observer());
            let mut batches = DataFrame::new(state, plan).execute_stream().await?;
            while let Some(batch) = batches.try_next().await? {
                reporter.give(Item::Batch(batch)).await;
            }
            Ok(())
        })
    }
}
