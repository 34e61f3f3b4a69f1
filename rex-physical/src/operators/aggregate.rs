//! The general group-by: it updates the groups that a stratum touches, and replaces their rows.

use datafusion::arrow::datatypes::SchemaRef;
use datafusion::common::Result;
use datafusion::physical_plan::ExecutionPlan;
use rex_core::{Delta, Sign};
use serde::{Deserialize, Serialize};

use super::accumulators::{Accumulator, Aggregator, Value};
use super::{Node, Operator, Shape, Sink, Starter, Wants, spilling};
use crate::batches::{make_batch, types_of};
use crate::exprs::{Expr, evaluate_all};
use crate::plan::{AggregateSpec, DeltaExec};
use crate::run::Run;
use crate::state::bag::check_count;
use crate::state::groups::{Groups, Hashed, Partitions};
use crate::state::persist::Persist;
use crate::state::rows::{EncodedRows, RowCodec, in_chunks};
use crate::state::vec_size;

#[derive(Clone, Default, Serialize, Deserialize)]
struct Group {
    rows: i64,
    /// Whether the output has a row for it.
    emitted: bool,
    touched: bool,
}

#[derive(Serialize, Deserialize)]
struct Partition {
    keys: Groups,
    groups: Vec<Group>,
    accumulators: Vec<Accumulator>,
    touched: Vec<usize>,
    /// For each aggregate, its results for `touched` before this stratum.
    before: Vec<Vec<Value>>,
}

struct Grouper {
    keys: Vec<Expr>,
    key_codec: RowCodec,
    aggregators: Vec<Aggregator>,
    schema: SchemaRef,
}

struct Aggregate {
    input: Node,
    grouper: Grouper,
    partitions: Partitions<Partition>,
}

pub fn start(
    starter: &Starter,
    exec: &DeltaExec,
    spec: &AggregateSpec,
) -> Result<Box<dyn Operator>> {
    let input = (starter.start(&exec.inputs[0], None)?, spec.keys.clone());
    spilling::by_key(starter.run, [input], |[input]| over(input, starter.run, exec, spec))
}

fn over(
    input: Node,
    run: &Run,
    exec: &DeltaExec,
    spec: &AggregateSpec,
) -> Result<Box<dyn Operator>> {
    let (schema, input_schema) = (exec.schema(), exec.inputs[0].schema());
    let mut key_types = types_of(&schema);
    let result_types = key_types.split_off(spec.keys.len());
    let calls = spec.calls.iter().zip(&result_types);
    let aggregators = calls
        .map(|(call, result)| Aggregator::new(call, &input_schema, result, !spec.keys.is_empty()));
    let grouper = Grouper {
        keys: spec.keys.clone(),
        key_codec: RowCodec::new(key_types)?,
        aggregators: aggregators.collect::<Result<_>>()?,
        schema,
    };
    let partitions = Partitions::new(run.partitions(), || grouper.empty_partition());
    grouper.add_only_group(&partitions)?;
    Ok(Box::new(Aggregate { input, grouper, partitions }))
}

impl Operator for Aggregate {
    fn advance(&mut self, run: &Run, wants: Wants, sink: Sink) -> Result<()> {
        let Self { input, grouper, partitions } = self;
        input.advance(run, Wants::Everything, &|delta| grouper.update(partitions, &delta))?;
        partitions.for_each(
            run,
            |partition| partition.touched.len(),
            |partition| grouper.finish(run, partition, wants, sink),
        )
    }

    fn size(&mut self) -> usize {
        let size = |partition: &mut Partition| {
            let accumulators: usize = partition.accumulators.iter().map(Accumulator::size).sum();
            partition.keys.size() + vec_size(&partition.groups) + accumulators
        };
        self.partitions.iter_mut().map(size).sum()
    }

    fn shape(&self) -> Shape {
        Shape::keyed((0..self.grouper.keys.len()).collect(), false)
    }

    fn persist(&mut self, persist: &mut Persist) -> Result<()> {
        self.partitions.persist(persist, || self.grouper.empty_partition())?;
        if matches!(persist, Persist::Clear) {
            self.grouper.add_only_group(&self.partitions)?;
        }
        self.input.persist(persist)
    }
}

impl Grouper {
    fn empty_partition(&self) -> Partition {
        Partition {
            keys: Groups::default(),
            groups: Vec::new(),
            accumulators: self.aggregators.iter().map(|_| Accumulator::default()).collect(),
            touched: Vec::new(),
            before: vec![Vec::new(); self.aggregators.len()],
        }
    }

    /// Without GROUP BY there is one row even if there is no input.
    fn add_only_group(&self, partitions: &Partitions<Partition>) -> Result<()> {
        if !self.keys.is_empty() {
            return Ok(());
        }
        let key = self.key_codec.encode(&[])?;
        partitions.rehash(&key, 1, |partition, rows| {
            self.touch(partition, &key, rows, 0);
            Ok(())
        })
    }

    fn update(&self, partitions: &Partitions<Partition>, delta: &Delta) -> Result<()> {
        let keys = self.key_codec.encode_keys(&evaluate_all(&self.keys, &delta.batch)?)?;
        let arguments =
            self.aggregators.iter().map(|aggregator| aggregator.arguments(&delta.batch));
        let arguments = arguments.collect::<Result<Vec<_>>>()?;
        let weight = delta.sign.weight();
        partitions.rehash(&keys, delta.batch.num_rows(), |partition, rows| {
            let rows = self.touch(partition, &keys, rows, weight);
            let states = partition.accumulators.iter_mut().zip(&arguments);
            self.aggregators.iter().zip(states).try_for_each(|(aggregator, (state, arguments))| {
                aggregator.update(state, arguments, &rows, weight)
            })
        })
    }

    /// Pairs each row with its group's slot, and remembers how newly touched groups stood.
    fn touch(
        &self,
        partition: &mut Partition,
        keys: &EncodedRows,
        rows: &[Hashed],
        weight: i64,
    ) -> Vec<(usize, usize)> {
        let find = |&(row, hash): &Hashed| (row, partition.keys.slot(hash, keys.get(row)));
        let rows: Vec<_> = rows.iter().map(find).collect();
        let (slots, known) = (partition.keys.slots(), partition.touched.len());
        partition.groups.resize(slots, Group::default());
        for &(_, slot) in &rows {
            let group = &mut partition.groups[slot];
            group.rows += weight;
            if !std::mem::replace(&mut group.touched, true) {
                partition.touched.push(slot);
            }
        }
        let states = partition.accumulators.iter_mut().zip(&mut partition.before);
        for (aggregator, (state, before)) in self.aggregators.iter().zip(states) {
            aggregator.resize(state, slots);
            before.extend(
                partition.touched[known..].iter().map(|&slot| aggregator.value(state, slot)),
            );
        }
        rows
    }

    fn finish(&self, run: &Run, partition: &mut Partition, wants: Wants, sink: Sink) -> Result<()> {
        let touched = std::mem::take(&mut partition.touched);
        let before: Vec<_> = partition.before.iter_mut().map(std::mem::take).collect();
        let after: Vec<Vec<_>> = (self.aggregators.iter().zip(&partition.accumulators))
            .map(|(aggregator, state)| {
                touched.iter().map(|&s| aggregator.value(state, s)).collect()
            })
            .collect();
        let exists = |group: &Group| group.rows > 0 || self.keys.is_empty();
        let group = |index: usize| &partition.groups[touched[index]];
        let changed = (0..touched.len()).filter(|&index| {
            group(index).emitted != exists(group(index))
                || before.iter().zip(&after).any(|(before, after)| before[index] != after[index])
        });
        let emit = |sign, results: &[Vec<Value>], indices: &[usize]| {
            let keys = indices.iter().map(|&index| partition.keys.key(touched[index]));
            let mut columns = self.key_codec.decode(keys)?;
            for (aggregator, values) in self.aggregators.iter().zip(results) {
                columns.push(aggregator.array(indices.iter().map(|&index| &values[index]))?);
            }
            sink(Delta::new(sign, make_batch(&self.schema, columns, indices.len())?))
        };
        if wants == Wants::Everything {
            let removed = changed.clone().filter(|&index| group(index).emitted);
            in_chunks(removed, run.batch_size, |chunk| emit(Sign::Removed, &before, chunk))?;
        }
        let added = changed.filter(|&index| exists(group(index)));
        in_chunks(added, run.batch_size, |chunk| emit(Sign::Added, &after, chunk))?;

        for slot in touched {
            let group = &mut partition.groups[slot];
            check_count(group.rows)?;
            (group.emitted, group.touched) = (exists(group), false);
            if !group.emitted {
                partition.keys.release(slot);
            }
        }
        Ok(())
    }
}
