//! The paper's applyFunction and dependent join: each row, with the rows that a function gives for it.

use datafusion::arrow::array::{RecordBatch, UInt32Array};
use datafusion::arrow::datatypes::SchemaRef;
use datafusion::common::{Result, internal_err};
use rex_core::handlers::{Deltas, Kind};
use rex_core::{Annotation, Sign};

use super::call::{Produced, declared};
use super::{Cache, Call, Emit, Machine, mark};
use crate::batches::{make_batch, pick, take_all, take_rows};

/// It gives the columns `carried`, then the function's, then a mark if either has one.
#[derive(Clone, Debug)]
pub struct ApplySpec {
    pub call: Call,
    pub arguments: Vec<usize>,
    pub carried: Vec<usize>,
    pub mark: Option<usize>,
    /// Only for a deterministic function that sets no `_op`.
    pub cache: Option<Cache>,
}

pub(crate) struct Apply {
    pub spec: ApplySpec,
    pub schema: SchemaRef,
}

impl ApplySpec {
    pub(crate) fn apply(
        &self,
        batch: &RecordBatch,
        schema: &SchemaRef,
    ) -> Result<Vec<RecordBatch>> {
        let Some(marks) = self.mark.filter(|_| self.call.signature.sets_op()) else {
            return Ok(Vec::from_iter(self.call(Annotation::Insert, batch, schema)?));
        };
        let (marks, mut batches) = (mark::values(batch.column(marks)), Vec::new());
        for op in [Annotation::Delete, Annotation::Insert, Annotation::Adjust] {
            let rows = (0..).zip(marks).filter(|(_, mark)| mark::op(**mark) == op);
            let rows = UInt32Array::from_iter_values(rows.map(|(row, _)| row));
            batches.extend(self.call(op, &take_rows(batch, &rows)?, schema)?);
        }
        Ok(batches)
    }

    fn call(
        &self,
        op: Annotation,
        batch: &RecordBatch,
        schema: &SchemaRef,
    ) -> Result<Option<RecordBatch>> {
        let (call, rows) = (&self.call, batch.num_rows());
        let Kind::Table(function) = call.handler.kind() else {
            return internal_err!("{call} is not a table function");
        };
        if rows == 0 {
            return Ok(None);
        }
        let arguments = pick(batch.columns(), &self.arguments);
        let arguments = declared(call.signature.arguments(), &arguments, rows)?;
        let run = |arguments: &RecordBatch| {
            let rows = arguments.num_rows();
            let deltas = Deltas::new(op, arguments.clone(), (0..rows as u32).collect(), rows);
            call.run(rows, || function.call(&deltas))
        };
        let produced = match &self.cache {
            Some(cache) => {
                let unmarked =
                    |rows: &_| Ok(run(rows)?.map(|given| (Some(given.groups), given.value)));
                let results = cache.results(call, &arguments, &unmarked)?;
                results.map(|(groups, value)| {
                    let groups = groups.unwrap_or_else(|| (0..rows as u32).collect());
                    Produced { groups, value, marks: None }
                })
            }
            None => run(&arguments)?,
        };
        let Some(produced) = produced else { return Ok(None) };
        let mut columns = take_all(&pick(batch.columns(), &self.carried), &produced.groups)?;
        columns.push(produced.value);
        match produced.marks {
            Some(marks) => columns.push(marks),
            None => {
                let inherited = pick(batch.columns(), self.mark.as_slice());
                columns.extend(take_all(&inherited, &produced.groups)?);
            }
        }
        make_batch(schema, columns, produced.groups.len()).map(Some)
    }
}

impl Machine for Apply {
    fn push(&self, _: usize, sign: Sign, batch: RecordBatch, emit: Emit) -> Result<()> {
        self.spec.apply(&batch, &self.schema)?.into_iter().try_for_each(|batch| emit(sign, batch))
    }
}
