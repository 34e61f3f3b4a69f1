//! A group-by that has aggregate handlers.

use std::collections::BTreeSet;
use std::fmt;

use datafusion::arrow::array::{ArrayRef, RecordBatch, UInt32Array};
use datafusion::arrow::compute::take;
use datafusion::arrow::datatypes::SchemaRef;
use datafusion::common::{Result, exec_err, internal_err};
use datafusion::physical_expr::aggregate::LoweredAggregate;
use rex_core::handlers::{AggregateState, Kind};
use rex_core::{Annotation, Sign};
use serde::{Deserialize, Serialize};

use super::builtin::Builtin;
use super::call::Produced;
use super::inbox::{Inbox, Piece};
use super::keyed::{Keyed, Partition, Start, persist_state, reload};
use super::{Call, Emit, Input, Machine};
use crate::batches::{make_batch, take_all, types_of};
use crate::run::Run;
use crate::state::persist::Persist;
use crate::state::rows::RowCodec;
use crate::state::{Bytes, vec_size};

/// Its input has the keys, then arguments, then perhaps a mark. It gives the keys, then a column for
/// each measure, then a mark if a handler sets one. Such a handler is the only measure.
#[derive(Clone, Debug)]
pub struct GroupBySpec {
    pub keys: usize,
    pub measures: Vec<Measure>,
    pub has_mark: bool,
    pub expires: bool,
    /// Whether another group-by merges its results, so that a group may be split in any way.
    pub is_partial: bool,
}

#[derive(Clone, Debug)]
pub enum Measure {
    /// Its arguments are the input's columns from this one on.
    Handler(Call, usize),
    Builtin(LoweredAggregate),
}

impl fmt::Display for Measure {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Handler(call, _) => call.fmt(f),
            Self::Builtin(function) => f.write_str(function.aggregate.name()),
        }
    }
}

enum Running {
    Handler(Call, usize, Box<dyn AggregateState>),
    Builtin(Builtin),
}

#[derive(Clone, Default, Serialize, Deserialize)]
struct Group {
    rows: i64,
    is_touched: bool,
    /// Partial results stay, so a group that gave any still needs its result once it is empty.
    gave_partials: bool,
    /// Its latest results, which the next take the place of.
    #[serde(with = "crate::state::persist::rows")]
    results: Vec<Bytes>,
}

struct States {
    measures: Vec<Running>,
    groups: Vec<Group>,
    touched: Vec<u32>,
    result_bytes: usize,
}

impl States {
    fn touch(&mut self, group: u32, rows: i64) {
        let known = &mut self.groups[group as usize];
        known.rows += rows;
        if !std::mem::replace(&mut known.is_touched, true) {
            self.touched.push(group);
        }
    }
}

pub struct GroupBy {
    /// Whether its one group has a result even without a row.
    is_total: bool,
    /// Whether each measure must give one row for a group, lest another's be lost or repeated.
    needs_one_row: bool,
    inbox: Inbox,
    keyed: Keyed<States>,
    /// Whether results are deltas that the handler annotates, rather than the groups' rows.
    sets_op: bool,
    /// Encodes the output rows, if later strata may withdraw them.
    results: Option<RowCodec>,
    schema: SchemaRef,
}

fn starter(call: &Call) -> Result<Start<'_, dyn AggregateState>> {
    match call.handler.kind() {
        Kind::Aggregate(start) => Ok(start),
        _ => internal_err!("{call} is not an aggregate"),
    }
}

impl GroupBy {
    pub fn new(
        run: &Run,
        spec: &GroupBySpec,
        input: &Input,
        schema: SchemaRef,
        in_loop: bool,
    ) -> Result<Self> {
        let start = |measure: &Measure| match measure {
            Measure::Handler(call, first) => {
                let state = call.handler.guard(|| starter(call)?(&call.signature))?;
                Ok(Running::Handler(call.clone(), *first, state))
            }
            Measure::Builtin(function) => {
                Builtin::new(function, &input.schema, in_loop || spec.has_mark)
                    .map(Running::Builtin)
            }
        };
        let keyed = Keyed::new(run, &input.schema, spec.keys, || {
            let measures = spec.measures.iter().map(start).collect::<Result<_>>()?;
            let mut states =
                States { measures, groups: Vec::new(), touched: Vec::new(), result_bytes: 0 };
            if spec.keys == 0 && !spec.is_partial {
                states.groups.push(Group::default());
                states.touch(0, 0);
            }
            Ok(states)
        })?;
        let sets_op =
            matches!(&spec.measures[..], [Measure::Handler(call, _)] if call.signature.sets_op());
        let results =
            (in_loop && !sets_op).then(|| RowCodec::new(types_of(&schema))).transpose()?;
        let inbox = Inbox::new(input, spec.keys, spec.has_mark);
        Ok(Self {
            needs_one_row: spec.is_partial && spec.measures.len() > 1,
            is_total: spec.keys == 0 && !spec.is_partial,
            inbox,
            keyed,
            sets_op,
            results,
            schema,
        })
    }

    fn deliver(&self, piece: &Piece, emit: Emit) -> Result<()> {
        let partials = self.keyed.rehash(piece, |partition, piece, groups| {
            let (count, states) = (partition.group_count(), &mut partition.state);
            states.groups.resize(count, Group::default());
            let weight = match piece.op {
                Annotation::Insert | Annotation::Adjust => 1,
                Annotation::Replace => 0,
                Annotation::Delete => -1,
            };
            match count {
                1 => states.touch(0, weight * groups.len() as i64),
                _ => groups.iter().for_each(|&group| states.touch(group, weight)),
            }
            let (is_alone, mut partials) = (states.measures.len() == 1, None);
            for measure in &mut states.measures {
                match measure {
                    Running::Builtin(builtin) => builtin.update(piece, &groups, count)?,
                    Running::Handler(call, first, state) => {
                        let fields = call.signature.arguments();
                        let deltas = piece.deltas(*first, fields, groups.clone(), count)?;
                        partials = call.run(count, || state.update(&deltas))?;
                        if partials.is_some() && !is_alone {
                            return exec_err!(
                                "{} gives partial results, so it must be the only aggregate of \
                                 its SELECT",
                                call.handler.name()
                            );
                        }
                    }
                }
            }
            let Some(partials) = partials else { return Ok(None) };
            for &group in partials.groups.values() {
                states.groups[group as usize].gave_partials = true;
            }
            self.output(partition, partials).map(Some)
        })?;
        partials.into_iter().flatten().try_for_each(|batch| emit(Sign::Added, batch))
    }

    fn output(&self, partition: &Partition<States>, produced: Produced) -> Result<RecordBatch> {
        let mut columns = self.keyed.keys_of(partition, produced.groups.values())?;
        columns.extend([produced.value].into_iter().chain(produced.marks));
        make_batch(&self.schema, columns, produced.groups.len())
    }

    /// The output rows of `groups`, which are ascending, and the group of each row.
    fn results(
        &self,
        partition: &mut Partition<States>,
        groups: &[u32],
    ) -> Result<(Vec<u32>, RecordBatch)> {
        let nothing = || Ok((Vec::new(), RecordBatch::new_empty(self.schema.clone())));
        let (count, mut all) = (partition.group_count(), Vec::new());
        if groups.is_empty() {
            return nothing();
        }
        for measure in &mut partition.state.measures {
            let produced = match measure {
                Running::Builtin(builtin) => {
                    let value = builtin.result(groups, count)?;
                    Some(Produced { groups: groups.to_vec().into(), value, marks: None })
                }
                Running::Handler(call, _, state) => call.run(count, || {
                    let emitted = state.result(groups)?;
                    let is_one_each = || {
                        emitted.groups.iter().collect::<BTreeSet<_>>().len() == groups.len()
                            && emitted.groups.len() == groups.len()
                    };
                    if self.needs_one_row && !is_one_each() {
                        return exec_err!(
                            "where there is a multiply, it must give one row for each group"
                        );
                    }
                    match emitted.groups.iter().find(|group| groups.binary_search(group).is_err()) {
                        Some(other) => exec_err!("it gave a result for group {other} unasked"),
                        None => Ok(emitted),
                    }
                })?,
            };
            let Some(produced) = produced else { return nothing() };
            all.push(produced);
        }
        let marks = all[0].marks.take();
        let (owners, values) = product(all)?;
        let mut columns = self.keyed.keys_of(partition, &owners)?;
        columns.extend(values.into_iter().chain(marks));
        let batch = make_batch(&self.schema, columns, owners.len())?;
        Ok((owners, batch))
    }

    /// The deltas of some touched groups.
    fn finish(
        &self,
        partition: &mut Partition<States>,
        touched: &[u32],
    ) -> Result<[(Sign, RecordBatch); 2]> {
        let known = &mut partition.state.groups;
        touched.iter().for_each(|&group| known[group as usize].is_touched = false);
        let exists = |group: &u32| {
            let Group { rows, gave_partials, .. } = known[*group as usize];
            rows != 0 || gave_partials || self.is_total || self.sets_op
        };
        let groups: Vec<_> = touched.iter().copied().filter(exists).collect();
        let (owners, added) = self.results(partition, &groups)?;
        let Some(codec) = &self.results else {
            return Ok([(Sign::Removed, added.slice(0, 0)), (Sign::Added, added)]);
        };
        let (states, encoded) = (&mut partition.state, codec.encode(added.columns())?);
        let take_old = |&group: &u32| std::mem::take(&mut states.groups[group as usize].results);
        let old: Vec<_> = touched.iter().flat_map(take_old).collect();
        let size = |row: &[u8]| size_of::<Bytes>() + row.len();
        states.result_bytes -= old.iter().map(|row| size(row)).sum::<usize>();
        for (row, &group) in owners.iter().enumerate() {
            states.result_bytes += size(encoded.get(row));
            states.groups[group as usize].results.push(Bytes::from_slice(encoded.get(row)));
        }
        let removed = codec.decode(old.iter().map(Bytes::as_slice))?;
        Ok([(Sign::Removed, make_batch(&self.schema, removed, old.len())?), (Sign::Added, added)])
    }
}

/// Every combination of the measures' rows within a group: its group, and a column for each.
fn product(measures: Vec<Produced>) -> Result<(Vec<u32>, Vec<ArrayRef>)> {
    let (mut owners, mut columns) = (measures[0].groups.values().to_vec(), Vec::new());
    columns.push(measures[0].value.clone());
    for Produced { groups, value, .. } in &measures[1..] {
        let mut theirs: Vec<(u32, u32)> = groups.values().iter().copied().zip(0..).collect();
        theirs.sort_unstable();
        let pairs = (0..).zip(&owners).flat_map(|(ours, group)| {
            let rest = &theirs[theirs.partition_point(|(other, _)| other < group)..];
            rest.iter().take_while(move |(other, _)| other == group).map(move |row| (ours, row.1))
        });
        let (ours, theirs): (Vec<u32>, Vec<u32>) = pairs.unzip();
        owners = ours.iter().map(|&row| owners[row as usize]).collect();
        columns = take_all(&columns, &ours.into())?;
        columns.push(take(value, &UInt32Array::from(theirs), None)?);
    }
    Ok((owners, columns))
}

impl Machine for GroupBy {
    fn push(&self, _: usize, sign: Sign, batch: RecordBatch, emit: Emit) -> Result<()> {
        self.inbox.push(sign, batch, &|piece| self.deliver(&piece, emit))
    }

    fn end_input(&self, run: &Run, _: usize, emit: Emit) -> Result<()> {
        self.inbox.drain(run, &|piece| self.deliver(&piece, emit))
    }

    fn end_stratum(&self, run: &Run, emit: Emit) -> Result<()> {
        let partitions = &self.keyed.partitions;
        let rows = partitions.iter().map(|partition| partition.lock().state.touched.len()).sum();
        run.for_each(partitions, rows, |partition| {
            let mut touched = std::mem::take(&mut partition.lock().state.touched);
            touched.sort_unstable();
            for touched in touched.chunks(run.batch_size) {
                let deltas = self.finish(&mut partition.lock(), touched)?;
                deltas.into_iter().try_for_each(|(sign, batch)| emit(sign, batch))?;
            }
            Ok(())
        })
    }

    fn reload(&self) -> Result<()> {
        for partition in &self.keyed.partitions {
            for measure in &mut partition.lock().state.measures {
                if let Running::Handler(call, _, state) = measure {
                    reload(call, starter(call)?, state)?;
                }
            }
        }
        Ok(())
    }

    fn size(&self) -> usize {
        let size = |measure: &Running| match measure {
            Running::Handler(call, _, state) => {
                call.handler.guard(|| Ok(state.size())).unwrap_or(0)
            }
            Running::Builtin(builtin) => builtin.bytes,
        };
        self.keyed.size(|states| {
            vec_size(&states.groups)
                + states.result_bytes
                + states.measures.iter().map(size).sum::<usize>()
        })
    }

    fn persist(&self, persist: &mut Persist) -> Result<()> {
        self.inbox.persist(persist)?;
        self.keyed.persist(persist, |states, persist| {
            persist.field(&mut states.groups)?;
            persist.field(&mut states.touched)?;
            persist.field(&mut states.result_bytes)?;
            states.measures.iter_mut().try_for_each(|measure| match measure {
                Running::Handler(call, _, state) => {
                    persist_state(call, starter(call)?, state, persist)
                }
                Running::Builtin(builtin) => builtin.persist(persist),
            })
        })
    }
}
