//! Reading a fixpoint relation: `name`, `previous(name)` and `delta(name)`.

use std::iter::repeat_n;
use std::sync::Arc;

use datafusion::arrow::array::{ArrayRef, RecordBatch, StringArray, StructArray, new_null_array};
use datafusion::arrow::datatypes::SchemaRef;
use datafusion::common::Result;
use rex_core::{Annotation, Delta, Sign, View};

use super::{IdRequest, Operator, Shape, Sink, Wants};
use crate::batches::{make_batch, row_count};
use crate::relation::{Change, Relation, Rows, Version};
use crate::run::Run;
use crate::state::persist::Persist;

pub struct Scan {
    relation: Arc<Relation>,
    view: View,
    schema: SchemaRef,
    gives_ids: bool,
    started: bool,
    /// What `delta(name)` held in the stratum before.
    withdrawn: Vec<RecordBatch>,
}

impl Scan {
    pub fn new(
        relation: &Arc<Relation>,
        view: View,
        schema: SchemaRef,
        ids: Option<&IdRequest>,
    ) -> Self {
        if view != View::Current {
            relation.track_history();
        }
        let gives_ids = ids.is_some_and(|request| {
            Arc::ptr_eq(&request.space, &relation.keys) && request.columns == relation.rules.key
        });
        let relation = Arc::clone(relation);
        Self { relation, view, schema, gives_ids, started: false, withdrawn: Vec::new() }
    }

    /// All that the view holds now.
    pub fn contents(&self, run: &Run) -> Result<Vec<Rows>> {
        let latest = self.relation.latest_changes();
        match self.view {
            View::Current => self.relation.snapshot(run, Version::Passed, |_| true),
            View::Previous => {
                let mut is_new = vec![false; self.relation.keys.len()];
                for rows in latest.iter().filter_map(|change| change.new.as_ref()) {
                    rows.ids.iter().for_each(|&id| is_new[id as usize] = true);
                }
                let mut rows =
                    self.relation.snapshot(run, Version::Passed, |id| !is_new[id as usize])?;
                rows.extend(latest.iter().filter_map(|change| change.old.clone()));
                Ok(rows)
            }
            View::Delta => latest.iter().filter_map(|change| self.annotated(change)).collect(),
        }
    }

    fn annotated(&self, change: &Change) -> Option<Result<Rows>> {
        let (annotation, rows, replaced) = match (&change.old, &change.new) {
            (None, Some(new)) => (Annotation::Insert, new, None),
            (Some(old), Some(new)) => (Annotation::Replace, new, Some(&old.batch)),
            (Some(old), None) => (Annotation::Delete, old, None),
            (None, None) => return None,
        };
        let batch = self.with_annotation(&rows.batch, annotation, replaced);
        Some(batch.map(|batch| Rows { batch, ids: rows.ids.clone() }))
    }

    fn with_annotation(
        &self,
        batch: &RecordBatch,
        annotation: Annotation,
        replaced: Option<&RecordBatch>,
    ) -> Result<RecordBatch> {
        let (mut columns, rows) = (batch.columns().to_vec(), batch.num_rows());
        if let Some(old_field) = self.schema.fields().get(columns.len() + 1) {
            let old: ArrayRef = match replaced {
                Some(old) => Arc::new(StructArray::from(old.clone())),
                None => new_null_array(old_field.data_type(), rows),
            };
            let op = StringArray::from_iter_values(repeat_n(annotation.as_str(), rows));
            columns.extend([Arc::new(op), old]);
        }
        make_batch(&self.schema, columns, rows)
    }

    fn emit<'a>(
        &self,
        run: &Run,
        deltas: impl Iterator<Item = (Sign, &'a Rows)> + Clone,
        sink: Sink,
    ) -> Result<()> {
        let rows = deltas.clone().map(|(_, rows)| rows.ids.len()).sum();
        run.for_each(deltas, rows, |(sign, rows)| {
            let ids = self.gives_ids.then(|| rows.ids.clone());
            sink(Delta { sign, batch: rows.batch.clone(), ids })
        })
    }
}

impl Operator for Scan {
    fn advance(&mut self, run: &Run, wants: Wants, sink: Sink) -> Result<()> {
        let everything = wants == Wants::Everything;
        let first = !std::mem::replace(&mut self.started, true);
        if first || self.view == View::Delta || wants == Wants::Whole {
            let contents = self.contents(run)?;
            let withdrawn = std::mem::take(&mut self.withdrawn);
            let rows = row_count(&withdrawn);
            run.for_each(withdrawn, rows, |batch| sink(Delta::new(Sign::Removed, batch)))?;
            self.emit(run, contents.iter().map(|rows| (Sign::Added, rows)), sink)?;
            if everything {
                self.relation.track_old();
                let expiring = contents.into_iter().filter(|_| self.view == View::Delta);
                self.withdrawn = expiring.map(|rows| rows.batch).collect();
            }
            return Ok(());
        }
        let changes = match self.view {
            View::Previous => self.relation.earlier_changes(),
            _ => self.relation.latest_changes(),
        };
        let deltas = changes.iter().flat_map(|change| {
            let old = change.old.as_ref().filter(|_| everything);
            let new = change.new.as_ref().map(|rows| (Sign::Added, rows));
            old.map(|rows| (Sign::Removed, rows)).into_iter().chain(new)
        });
        self.emit(run, deltas, sink)
    }

    fn shape(&self) -> Shape {
        let rules = &self.relation.rules;
        let lasting = !rules.annotated && self.view != View::Delta;
        Shape { replays: true, ..Shape::keyed(rules.key.clone(), lasting) }
    }

    fn persist(&mut self, persist: &mut Persist) -> Result<()> {
        persist.field(&mut self.started)?;
        persist.batches(&mut self.withdrawn)
    }
}
