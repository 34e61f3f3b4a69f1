//! The two ends of an exchange. On their way, rows have a last column, the *tag*, which tells
//! their sign and the shard that sent them.

use std::sync::Arc;

use datafusion::arrow::array::{ArrayRef, AsArray, BooleanArray, RecordBatch, UInt16Array};
use datafusion::arrow::compute::filter_record_batch;
use datafusion::arrow::datatypes::{DataType, Field, Schema, SchemaRef, UInt16Type};
use datafusion::common::Result;
use parking_lot::Mutex;
use rex_core::{Delta, Rules, Sign};

use super::plan::{Carried, Exchange};
use crate::batches::{make_batch, pick, types_of};
use crate::memory::{Pile, Stashed, stashed_rows};
use crate::operators::{IdRequest, Node, Operator, Shape, Sink, Starter, Wants};
use crate::plan::Plan;
use crate::relation::Relation;
use crate::run::Run;
use crate::state::keys::KeySpace;
use crate::state::persist::Persist;

/// The rows that have come for the present stratum.
pub type Inbox = Arc<Mutex<Vec<Stashed>>>;

pub fn with_tag(schema: &Schema) -> SchemaRef {
    let tag = Arc::new(Field::new("#tag", DataType::UInt16, false));
    Arc::new(Schema::new([&schema.fields()[..], &[tag]].concat()))
}

pub fn tags(batch: &RecordBatch) -> &[u16] {
    batch.column(batch.num_columns() - 1).as_primitive::<UInt16Type>().values()
}

pub fn origin(tag: u16) -> usize {
    usize::from(tag >> 1)
}

pub fn is_removed(tag: u16) -> bool {
    tag & 1 == 1
}

pub fn has_removals(batch: &RecordBatch) -> bool {
    is_removed(tags(batch).iter().fold(0, |all, tag| all | tag))
}

pub struct Sender {
    pub input: Node,
    wants: Wants,
    /// The rules by which a stratum's candidates are merged before they go.
    merges: Option<Rules>,
    schema: SchemaRef,
}

impl Sender {
    pub fn start(starter: &Starter, plan: &Plan, exchange: &Exchange) -> Result<Self> {
        let (mut ids, mut merges, carries) = (None, None, &exchange.carries);
        if let Carried::Candidates { member, is_thinned } = *carries {
            let rules = &starter.relations[member].rules;
            let space = KeySpace::new(starter.run, &pick(&types_of(&rules.schema), &rules.key))?;
            match is_thinned {
                true => {
                    ids = Some(IdRequest { space: Arc::new(space), columns: rules.key.clone() })
                }
                false => merges = Some(rules.clone()),
            }
        } else if let (Carried::Replacements, Some(key)) = (carries, &exchange.unique) {
            // The ids are not sent, but spare the joins beneath a search for each key.
            let space = Arc::clone(&starter.relations[0].keys);
            ids = Some(IdRequest { space, columns: key.clone() })
                .filter(|request| request.space.has_types(&pick(&types_of(&plan.schema()), key)));
        }
        let input = starter.start(plan, ids.as_ref())?;
        let wants = match carries {
            Carried::Deltas(wants) => *wants,
            // A new row takes the place of the old, so only a key's end must be told.
            Carried::Partials(_) | Carried::Replacements if !input.shape().is_lasting() => {
                Wants::Everything
            }
            _ => Wants::Additions,
        };
        Ok(Self { input, wants, merges, schema: with_tag(&plan.schema()) })
    }

    pub fn advance(&mut self, run: &Run, shard: usize) -> Result<Vec<Stashed>> {
        let sent = Pile::new(run, "rows to send");
        let send = |sign, batch: &RecordBatch| {
            let (tag, rows) =
                ((shard as u16) << 1 | u16::from(sign == Sign::Removed), batch.num_rows());
            let tags: ArrayRef = Arc::new(UInt16Array::from_value(tag, rows));
            sent.push(make_batch(&self.schema, [batch.columns(), &[tags]].concat(), rows)?)
        };
        match &self.merges {
            None => self.input.advance(run, self.wants, &|delta| send(delta.sign, &delta.batch))?,
            Some(rules) => {
                let best = Relation::new(run, rules.clone())?.spilling(run);
                self.input.advance(run, self.wants, &|delta| best.merge(&delta.batch, None, 0))?;
                best.commit(run)?;
                let changes = best.latest_changes();
                let mut rows = changes.iter().filter_map(|change| change.new.as_ref());
                rows.try_for_each(|rows| send(Sign::Added, &rows.batch.load()?))?;
            }
        }
        Ok(sent.into_batches())
    }
}

/// Gives what has come as deltas. With an inbox that nothing fills, it stands for no rows.
pub struct Receiver {
    pub inbox: Inbox,
    pub schema: SchemaRef,
    pub unique: Option<Vec<usize>>,
}

impl Operator for Receiver {
    fn advance(&mut self, run: &Run, wants: Wants, sink: Sink) -> Result<()> {
        let batches = std::mem::take(&mut *self.inbox.lock());
        let rows = stashed_rows(&batches);
        run.for_each(batches, rows, |tagged| {
            let tagged = tagged.load()?;
            let columns = tagged.columns()[..tagged.num_columns() - 1].to_vec();
            let (batch, tags) =
                (make_batch(&self.schema, columns, tagged.num_rows())?, tags(&tagged));
            if !has_removals(&tagged) {
                return sink(Delta::new(Sign::Added, batch));
            }
            let with_sign = |sign| {
                let has_sign = tags.iter().map(|&tag| is_removed(tag) == (sign == Sign::Removed));
                sink(Delta::new(
                    sign,
                    filter_record_batch(&batch, &BooleanArray::from_iter(has_sign))?,
                ))
            };
            if wants == Wants::Everything {
                with_sign(Sign::Removed)?;
            }
            with_sign(Sign::Added)
        })
    }

    fn shape(&self) -> Shape {
        Shape { unique: self.unique.clone(), ..Shape::default() }
    }

    fn persist(&mut self, _: &mut Persist) -> Result<()> {
        Ok(())
    }
}
