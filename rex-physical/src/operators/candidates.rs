//! Keeps a step's output by key, for merges that must see all of a key's candidates together:
//! to find two that conflict, or one that outlives a delete.
//!
//! Merging the same candidates twice changes nothing, so keys whose candidates are as they were
//! need not be merged again.

use datafusion::arrow::datatypes::SchemaRef;
use datafusion::common::Result;
use rex_core::{Delta, Sign};
use serde::{Deserialize, Serialize};

use super::{Node, Operator, Sink, Wants, spilling};
use crate::batches::{pick, types_of};
use crate::exprs::column;
use crate::run::Run;
use crate::state::bag::Bag;
use crate::state::groups::{Groups, Partitions};
use crate::state::persist::Persist;
use crate::state::rows::RowCodec;
use crate::state::vec_size;

#[derive(Default, Serialize, Deserialize)]
struct Partition {
    keys: Groups,
    /// Each key's candidates, and whether this stratum has touched them.
    bags: Vec<(Bag<i64>, bool)>,
    touched: Vec<usize>,
    row_bytes: usize,
}

pub struct Candidates {
    step: Node,
    key: Vec<usize>,
    key_codec: RowCodec,
    codec: RowCodec,
    schema: SchemaRef,
    partitions: Partitions<Partition>,
}

impl Candidates {
    pub fn start(
        run: &Run,
        step: Node,
        schema: SchemaRef,
        key: &[usize],
    ) -> Result<Box<dyn Operator>> {
        let keys = key.iter().map(|&at| column(&schema, at)).collect();
        spilling::by_key(run, [(step, keys)], |[step]| {
            Ok(Box::new(Self::new(run, step, SchemaRef::clone(&schema), key)?))
        })
    }

    fn new(run: &Run, step: Node, schema: SchemaRef, key: &[usize]) -> Result<Self> {
        let types = types_of(&schema);
        Ok(Self {
            step,
            key: key.to_vec(),
            key_codec: RowCodec::new(pick(&types, key))?,
            codec: RowCodec::new(types)?,
            schema,
            partitions: Partitions::new(run.partitions(), Partition::default),
        })
    }
}

impl Operator for Candidates {
    fn advance(&mut self, run: &Run, _: Wants, sink: Sink) -> Result<()> {
        self.step.advance(run, Wants::Everything, &|delta| {
            let columns = delta.batch.columns();
            let keys = self.key_codec.encode_relation_keys(&pick(columns, &self.key))?;
            let rows = self.codec.encode(columns)?;
            self.partitions.rehash(&keys, delta.batch.num_rows(), |partition, hashed| {
                for &(row, hash) in hashed {
                    let slot = partition.keys.slot(hash, keys.get(row));
                    partition.bags.resize_with(partition.keys.slots(), Default::default);
                    let (bag, touched) = &mut partition.bags[slot];
                    bag.add(rows.get(row), delta.sign.weight(), &mut partition.row_bytes)?;
                    if !std::mem::replace(touched, true) {
                        partition.touched.push(slot);
                    }
                }
                Ok(())
            })
        })?;
        let finish = |partition: &mut Partition| {
            let touched = std::mem::take(&mut partition.touched);
            let entries = touched.iter().flat_map(|&slot| &partition.bags[slot].0.entries);
            let rows = entries.map(|(row, _)| row.as_slice());
            self.codec.decode_batches(&self.schema, rows, run.batch_size, |batch| {
                sink(Delta::new(Sign::Added, batch))
            })?;
            for slot in touched {
                partition.bags[slot].1 = false;
                if partition.bags[slot].0.entries.is_empty() {
                    partition.bags[slot].0 = Bag::default();
                    partition.keys.release(slot);
                }
            }
            Ok(())
        };
        self.partitions.for_each(run, |partition| partition.touched.len(), finish)
    }

    fn size(&mut self) -> usize {
        let size = |part: &mut Partition| part.keys.size() + vec_size(&part.bags) + part.row_bytes;
        self.partitions.iter_mut().map(size).sum()
    }

    fn persist(&mut self, persist: &mut Persist) -> Result<()> {
        self.partitions.persist(persist, Partition::default)?;
        self.step.persist(persist)
    }
}
