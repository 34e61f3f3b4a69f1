//! The engine's handler traits, passed on to the objects of `rex/_bridge.py`.

use std::sync::Arc;
use std::time::Duration;

use arrow_pyarrow::PyArrowType;
use datafusion::arrow::array::{
    Array, ArrayData, ArrayRef, AsArray, LargeBinaryArray, RecordBatch, StructArray, UInt32Array,
    make_array,
};
use datafusion::arrow::datatypes::{DataType, Schema, UInt32Type};
use datafusion::common::{Result, exec_datafusion_err, exec_err, plan_err};
use pyo3::prelude::*;
use pyo3::pybacked::PyBackedBytes;
use pyo3::types::PyTuple;
use rex_flight::Interrupt;
use rex_sql::Error;
use rex_sql::handlers::{
    AggregateState, Deltas, Emitted, Handler, JoinState, Side, Signature, State,
};

use crate::error::to_engine;
use crate::session::{Values, scalars};

type Column = PyArrowType<ArrayData>;
type Batch = PyArrowType<RecordBatch>;

#[derive(FromPyObject)]
pub struct Definition {
    name: String,
    kind: String,
    arguments: PyArrowType<Schema>,
    bucket: PyArrowType<Schema>,
    outputs: PyArrowType<Schema>,
    defaults: Values,
    is_deterministic: bool,
    code: Py<PyAny>,
    /// Gives the bytes from which a worker makes the same definition.
    pack: Py<PyAny>,
    seconds: Option<f64>,
    selectivity: Option<f64>,
    /// A scalar function's cost shape. Or an aggregate's partial and merging ones, and `multiply`.
    parts: Vec<Definition>,
}

fn columns(schema: &PyArrowType<Schema>) -> Vec<(&str, DataType)> {
    let fields = schema.0.fields().iter();
    fields.map(|field| (field.name().as_str(), field.data_type().clone())).collect()
}

impl Definition {
    pub fn into_handler(self) -> Result<Handler, Error> {
        let mut signature = Signature::new(&columns(&self.arguments), &columns(&self.outputs))
            .with_bucket(&columns(&self.bucket));
        for (name, value) in scalars(self.defaults)? {
            signature = signature.with_default(&name, value);
        }
        if self.is_deterministic {
            signature = signature.deterministic();
        }
        let (name, code) = (&self.name, Code(self.code));
        let mut handler = match self.kind.as_str() {
            "scalar" => Handler::scalar(name, signature, move |arguments: &RecordBatch| {
                let values: Column = code.call("scalar", (PyArrowType(arguments.clone()),))?;
                Ok(make_array(values.0))
            }),
            "table" => Handler::table(name, signature, move |deltas: &Deltas| {
                emitted(code.call("table", (for_python(deltas),))?)
            }),
            "while" => {
                Handler::using(name, signature, move |stored: &StructArray, deltas: &[Deltas]| {
                    let deltas: Vec<_> = deltas.iter().map(for_python).collect();
                    emitted(code.call("merge", (PyArrowType(stored.to_data()), deltas))?)
                })
            }
            "aggregate" => Handler::aggregate(name, signature, move |call| code.start(call)),
            "join" => Handler::join(name, signature, move |call| code.start(call)),
            other => plan_err!("there is no kind of handler named {other}")?,
        };
        let parts =
            self.parts.into_iter().map(Self::into_handler).collect::<Result<Vec<_>, _>>()?;
        if let [shape] = &parts[..] {
            handler = handler.with_cost_shape(shape.clone());
        }
        if let [partial, merge, multiply @ ..] = &parts[..] {
            handler = handler.with_parts(partial.clone(), merge.clone());
            handler = multiply.iter().cloned().fold(handler, Handler::with_multiply);
        }
        let cost = self.seconds.and_then(|seconds| Duration::try_from_secs_f64(seconds).ok());
        handler = cost.into_iter().fold(handler, Handler::with_cost);
        handler = self.selectivity.into_iter().fold(handler, Handler::with_selectivity);
        let pack = self.pack;
        Ok(handler.with_packer(move || {
            in_python(|py| Ok(pack.bind(py).call0()?.extract::<PyBackedBytes>()?.to_vec()))
        }))
    }
}

fn in_python<T>(work: impl FnOnce(Python<'_>) -> PyResult<T>) -> Result<T> {
    let call = |py: Python<'_>| work(py).map_err(|error| to_engine(py, error));
    // Slow Python code, or code that runs a query itself, must not hold up other tasks.
    let outcome = tokio::task::block_in_place(|| Python::try_attach(call));
    outcome.unwrap_or_else(|| exec_err!("Python is exiting"))
}

/// On a worker, makes the handler that a requestor has packed.
pub fn unpack(packed: &[u8]) -> Result<(Handler, Interrupt)> {
    let (definition, object): (Definition, _) = in_python(|py| {
        let object = py.import("rex._shipping")?.call_method1("unpack", (packed,))?;
        Ok((object.extract()?, object.unbind()))
    })?;
    let handler = definition.into_handler().map_err(|error| exec_datafusion_err!("{error}"))?;
    // It fails only when Python is exiting, which stops the calls too.
    Ok((handler, Box::new(move || drop(in_python(|py| object.call_method0(py, "stop"))))))
}

/// A Python callable that takes the name of a method, and its arguments.
struct Code(Py<PyAny>);

impl Code {
    fn call<A, T>(&self, method: &str, arguments: A) -> Result<T>
    where
        A: for<'py> IntoPyObject<'py, Target = PyTuple>,
        T: for<'a, 'py> FromPyObject<'a, 'py>,
    {
        in_python(|py| self.0.bind(py).call1((method, arguments))?.extract().map_err(Into::into))
    }

    fn start(&self, call: &Signature) -> Result<Partition> {
        let outputs = PyArrowType(Schema::new(call.outputs().clone()));
        Ok(Partition { code: Code(self.call("start", (outputs,))?), size: 0 })
    }
}

fn for_python(deltas: &Deltas) -> (&'static str, Batch, Option<Batch>, Column, usize) {
    let (rows, old) = (PyArrowType(deltas.rows.clone()), deltas.old.clone().map(PyArrowType));
    let groups = PyArrowType(UInt32Array::new(deltas.groups.clone(), None).into_data());
    (deltas.op.as_str(), rows, old, groups, deltas.group_count)
}

/// Groups, and columns.
type Given = Option<(Column, Vec<Column>)>;

fn emitted(given: Given) -> Result<Emitted> {
    let Some((groups, columns)) = given else { return Ok(Emitted::default()) };
    let groups = make_array(groups.0);
    let groups = groups.as_primitive_opt::<UInt32Type>().filter(|groups| groups.null_count() == 0);
    let groups = groups.ok_or_else(|| exec_datafusion_err!("it gave a row without a group"))?;
    let columns = columns.into_iter().map(|column| make_array(column.0));
    Ok(Emitted::new(groups.values().to_vec(), columns.collect()))
}

/// The state of some of a handler's groups.
struct Partition {
    code: Code,
    /// As of the latest call, so that asking needs no GIL.
    size: usize,
}

impl Partition {
    fn advance<A>(&mut self, method: &str, arguments: A) -> Result<Emitted>
    where
        A: for<'py> IntoPyObject<'py, Target = PyTuple>,
    {
        let given;
        (given, self.size) = self.code.call(method, arguments)?;
        emitted(given)
    }
}

impl State for Partition {
    fn save(&self) -> Result<Vec<RecordBatch>> {
        let saved: PyBackedBytes = self.code.call("save", ())?;
        let saved: ArrayRef = Arc::new(LargeBinaryArray::from_iter_values([saved]));
        Ok(vec![RecordBatch::try_from_iter([("state", saved)])?])
    }

    fn restore(&mut self, saved: Vec<RecordBatch>) -> Result<()> {
        let column = saved.first().and_then(|batch| batch.columns().first());
        let bytes = column.and_then(|column| column.as_binary_opt::<i64>()?.iter().next()?);
        let bytes = bytes.ok_or_else(|| exec_datafusion_err!("its saved state is damaged"))?;
        self.size = self.code.call("restore", (bytes,))?;
        Ok(())
    }

    fn size(&self) -> usize {
        self.size
    }
}

impl AggregateState for Partition {
    fn update(&mut self, deltas: &Deltas) -> Result<Emitted> {
        self.advance("aggregate", (for_python(deltas),))
    }

    fn result(&mut self, groups: &[u32]) -> Result<Emitted> {
        self.advance("result", (PyArrowType(UInt32Array::from(groups.to_vec()).into_data()),))
    }
}

impl JoinState for Partition {
    fn update(&mut self, side: Side, deltas: &Deltas) -> Result<Emitted> {
        let side = if side == Side::Arguments { "arguments" } else { "bucket" };
        self.advance("join", (side, for_python(deltas)))
    }

    fn finish(&mut self) -> Result<Emitted> {
        self.advance("finish", ())
    }
}
