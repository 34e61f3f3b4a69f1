//! Reading a fixpoint relation: `name`, `previous(name)` and `delta(name)`.

use std::iter::repeat_n;
use std::sync::Arc;

use datafusion::arrow::array::{ArrayRef, RecordBatch, StringArray, StructArray, new_null_array};
use datafusion::arrow::datatypes::SchemaRef;
use datafusion::common::Result;
use rex_core::{Annotation, Delta, Sign, View};

use super::{IdRequest, Operator, Shape, Sink, Wants};
use crate::batches::make_batch;
use crate::memory::{Stash, Stashed, stashed_rows};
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
    withdrawn: Vec<Stashed>,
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
        match self.view {
            View::Current => self.relation.snapshot(run, Version::Passed),
            View::Previous => self.relation.previous(run),
            View::Delta => {
                let (latest, stash) = (self.relation.latest_changes(), Stash::new(run, "delta"));
                latest
                    .iter()
                    .filter_map(|change| self.annotated(change, &stash).transpose())
                    .collect()
            }
        }
    }

    fn annotated(&self, change: &Change, stash: &Stash) -> Result<Option<Rows>> {
        let (annotation, rows, replaced) = match (&change.old, &change.new) {
            (None, Some(new)) => (Annotation::Insert, new, None),
            (Some(old), Some(new)) => (Annotation::Replace, new, Some(old.batch.load()?)),
            (Some(old), None) => (Annotation::Delete, old, None),
            (None, None) => return Ok(None),
        };
        let batch = self.with_annotation(&rows.batch.load()?, annotation, replaced.as_ref())?;
        Ok(Some(Rows { batch: stash.keep(batch)?, ids: rows.ids.clone() }))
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
        let rows = deltas.clone().map(|(_, rows)| rows.batch.rows()).sum();
        run.for_each(deltas, rows, |(sign, rows)| {
            let ids = rows.ids.as_ref().filter(|_| self.gives_ids).cloned();
            sink(Delta { sign, batch: rows.batch.load()?, ids })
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
            let rows = stashed_rows(&withdrawn);
            run.for_each(withdrawn, rows, |batch| sink(Delta::new(Sign::Removed, batch.load()?)))?;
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
        let saved = self.withdrawn.iter().filter(|_| persist.is_saving());
        let mut withdrawn = saved.map(Stashed::load).collect::<Result<_>>()?;
        persist.batches(&mut withdrawn)?;
        self.withdrawn = withdrawn.into_iter().map(Stashed::from).collect();
        Ok(())
    }
}
