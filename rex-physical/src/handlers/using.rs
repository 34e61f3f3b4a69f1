//! `USING`: a while handler decides what a stratum's candidates do to the relation.

use std::sync::Arc;

use datafusion::arrow::array::{Array, ArrayRef, RecordBatch, StructArray};
use datafusion::arrow::compute::interleave;
use datafusion::arrow::datatypes::{DataType, Field, Fields, Schema};
use datafusion::common::{Result, exec_err, internal_err};
use rex_core::handlers::{Deltas, Emitted, Handler, Kind};
use rex_core::{Annotation, OP_COLUMN};

use super::call::{annotations, check_groups, declared};
use crate::batches::{conform, make_batch, pick};
use crate::memory::Stashed;
use crate::relation::Relation;
use crate::run::Run;

/// The base and the step give the relation's columns, then the arguments, then `_op`.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Using {
    pub handler: Handler,
    /// The columns outside the key, and the arguments, as the handler sees them.
    pub values: Fields,
    pub arguments: Fields,
}

/// A candidate: its key's id, its annotation, and its batch and row.
type Candidate = (u32, Annotation, (usize, usize));

impl Using {
    pub(crate) fn merge(
        &self,
        run: &Run,
        relation: &Relation,
        candidates: Vec<Stashed>,
        stratum: u64,
    ) -> Result<()> {
        relation.meet(run, candidates, |stored, batches| {
            self.decide_all(run, stored, batches, |rows, ids| {
                relation.merge(rows, std::ptr::eq(stored, relation).then_some(ids), stratum)
            })
        })
    }

    /// Gives `store` the new rows, with the ids that their keys have in `relation`.
    fn decide_all(
        &self,
        run: &Run,
        relation: &Relation,
        batches: &[RecordBatch],
        store: impl Fn(&RecordBatch, &[u32]) -> Result<()> + Sync,
    ) -> Result<()> {
        let mut candidates: Vec<Candidate> = Vec::new();
        for (number, batch) in batches.iter().enumerate() {
            let keys = pick(batch.columns(), &relation.rules.key);
            let ids = relation.keys.intern(&keys, batch.num_rows())?;
            let ops = conform(Arc::clone(batch.column(batch.num_columns() - 1)), &DataType::Utf8)?;
            let rows = ids.into_iter().zip(annotations(&ops)?).enumerate();
            candidates.extend(rows.map(|(row, (id, op))| (id, op, (number, row))));
        }
        candidates.sort_by_key(|(id, ..)| *id);
        // All of a key's candidates go in one call.
        let (mut rest, mut shares) = (&candidates[..], Vec::new());
        while let Some((last, ..)) = rest.get(run.batch_size - 1).or(rest.last()) {
            let share;
            (share, rest) = rest.split_at(rest.partition_point(|(id, ..)| id <= last));
            shares.push(share);
        }
        run.for_each(shares, candidates.len(), |share| {
            let (rows, ids) = self.decide(relation, batches, share)?;
            store(&rows, &ids)
        })
    }

    fn decide(
        &self,
        relation: &Relation,
        batches: &[RecordBatch],
        candidates: &[Candidate],
    ) -> Result<(RecordBatch, Vec<u32>)> {
        let Kind::While(handler) = self.handler.kind() else {
            return internal_err!("{} is not a USING handler", self.handler.name());
        };
        let by_key: Vec<_> = candidates.chunk_by(|a, b| a.0 == b.0).collect();
        let ids: Vec<_> = by_key.iter().map(|same| same[0].0).collect();
        let (stored, exists) = relation.newest_values(&ids)?;
        let stored = declared(&self.values, &stored, ids.len())?.columns().to_vec();
        let stored =
            StructArray::try_new_with_length(self.values.clone(), stored, Some(exists), ids.len())?;

        let width = relation.rules.schema.fields().len();
        let read = (0..width + self.arguments.len()).filter(|at| !relation.rules.key.contains(at));
        let fields: Fields = self.values.iter().chain(&self.arguments).cloned().collect();
        let mut deltas = Vec::new();
        for op in [Annotation::Delete, Annotation::Replace, Annotation::Insert, Annotation::Adjust]
        {
            let all =
                (0..).zip(&by_key).flat_map(|(group, same)| same.iter().map(move |c| (group, c)));
            let (groups, places): (Vec<u32>, Vec<_>) = all
                .filter(|(_, candidate)| candidate.1 == op)
                .map(|(group, c)| (group, c.2))
                .unzip();
            if !groups.is_empty() {
                let column = |at| {
                    let sources: Vec<_> = batches.iter().map(|b| b.column(at).as_ref()).collect();
                    interleave(&sources as &[&dyn Array], &places)
                };
                let columns = read.clone().map(column).collect::<Result<Vec<_>, _>>()?;
                let rows = declared(&fields, &columns, groups.len())?;
                deltas.push(Deltas::new(op, rows, groups.into(), ids.len()));
            }
        }

        let decided = self.handler.guard(|| {
            let emitted = handler.update(&stored, &deltas)?.checked(&self.values, true)?;
            self.check(&emitted, ids.len()).map(|()| emitted)
        })?;
        let ids: Vec<_> = decided.groups.iter().map(|&group| ids[group as usize]).collect();
        Ok((whole_rows(relation, &ids, decided.columns)?, ids))
    }

    fn check(&self, emitted: &Emitted, group_count: usize) -> Result<()> {
        check_groups(&emitted.groups, group_count)?;
        let mut seen = vec![false; group_count];
        if emitted.groups.iter().any(|&group| std::mem::replace(&mut seen[group as usize], true)) {
            return exec_err!("it gave two rows for one key");
        }
        let ops = emitted.columns.get(self.values.len()).map(annotations).transpose()?;
        if ops.is_some_and(|ops| ops.contains(&Annotation::Adjust)) {
            return exec_err!("it gave an 'adjust', but must give a key's new row or a 'delete'");
        }
        Ok(())
    }
}

/// The relation's rows that have these keys and `values`, followed by their `_op` if they have one.
fn whole_rows(relation: &Relation, ids: &[u32], values: Vec<ArrayRef>) -> Result<RecordBatch> {
    let rules = &relation.rules;
    let (mut keys, mut values) = (relation.keys.decode(ids)?.into_iter(), values.into_iter());
    let mut fields = rules.schema.fields().to_vec();
    let next = |at| if rules.key.contains(&at) { keys.next() } else { values.next() };
    let mut columns: Vec<_> = (0..fields.len()).filter_map(next).collect();
    if let Some(ops) = values.next() {
        fields.push(Arc::new(Field::new(OP_COLUMN, DataType::Utf8, true)));
        columns.push(ops);
    }
    make_batch(&Arc::new(Schema::new(fields)), columns, ids.len())
}
