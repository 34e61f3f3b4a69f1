//! Handler state split by the hash of a key, in which each group has a number.

use datafusion::arrow::array::{ArrayRef, RecordBatch, UInt32Array};
use datafusion::arrow::buffer::ScalarBuffer;
use datafusion::arrow::datatypes::{Fields, Schema};
use datafusion::common::Result;
use parking_lot::Mutex;
use rex_core::handlers::{Deltas, Signature, State};

use super::Call;
use super::call::declared;
use super::inbox::Piece;
use crate::batches::types_of;
use crate::run::Run;
use crate::state::Routed;
use crate::state::groups::Groups;
use crate::state::persist::Persist;
use crate::state::rows::{RowCodec, hash_bytes};

pub struct Partition<T> {
    /// A key keeps its number when its rows are gone, since the handler keeps its state.
    groups: Groups,
    pub state: T,
}

impl<T> Partition<T> {
    pub fn group_count(&self) -> usize {
        self.groups.slots()
    }
}

pub struct Keyed<T> {
    keys: usize,
    codec: RowCodec,
    pub partitions: Vec<Mutex<Partition<T>>>,
    /// Without a key, every row is of group 0.
    zeros: ScalarBuffer<u32>,
}

impl<T> Keyed<T> {
    /// The key is the first `keys` columns of `input`.
    pub fn new(
        run: &Run,
        input: &Schema,
        keys: usize,
        make: impl Fn() -> Result<T>,
    ) -> Result<Self> {
        let partition = |_| {
            let mut groups = Groups::default();
            if keys == 0 {
                groups.slot(0, &[]);
            }
            Ok(Mutex::new(Partition { groups, state: make()? }))
        };
        let count = if keys == 0 { 1 } else { run.partitions() };
        Ok(Self {
            keys,
            codec: RowCodec::new(types_of(input)[..keys].to_vec())?,
            partitions: (0..count).map(partition).collect::<Result<_>>()?,
            zeros: vec![0; if keys == 0 { run.batch_size } else { 0 }].into(),
        })
    }

    /// Gives each partition its share of `piece`, with the rows' groups, and collects the results.
    pub fn rehash<R>(
        &self,
        piece: &Piece,
        visit: impl Fn(&mut Partition<T>, &Piece, ScalarBuffer<u32>) -> Result<R>,
    ) -> Result<Vec<R>> {
        let rows = piece.rows.num_rows();
        if self.keys == 0 {
            let shared = (rows <= self.zeros.len()).then(|| self.zeros.slice(0, rows));
            let groups = shared.unwrap_or_else(|| vec![0; rows].into());
            return Ok(vec![visit(&mut self.partitions[0].lock(), piece, groups)?]);
        }
        let keys = self.codec.encode_keys(&piece.rows.columns()[..self.keys])?;
        let hashes: Vec<_> = (0..rows).map(|row| hash_bytes(keys.get(row))).collect();
        let mask = self.partitions.len() - 1;
        let addressed = (0..).zip(&hashes).map(|(row, hash)| ((hash >> 48) as usize & mask, row));
        let share = |(index, rows): (usize, &[u32])| {
            let share = piece.take(&UInt32Array::from(rows.to_vec()))?;
            let partition = &mut *self.partitions[index].lock();
            let group = |&row: &u32| {
                partition.groups.slot(hashes[row as usize], keys.get(row as usize)) as u32
            };
            let groups = rows.iter().map(group).collect();
            visit(partition, &share, groups)
        };
        Routed::new(addressed, self.partitions.len()).iter().map(share).collect()
    }

    /// The key columns of these groups.
    pub fn keys_of(&self, partition: &Partition<T>, groups: &[u32]) -> Result<Vec<ArrayRef>> {
        match self.keys {
            0 => Ok(Vec::new()),
            _ => {
                self.codec.decode(groups.iter().map(|&group| partition.groups.key(group as usize)))
            }
        }
    }

    pub fn persist(
        &self,
        persist: &mut Persist,
        visit: impl Fn(&mut T, &mut Persist) -> Result<()>,
    ) -> Result<()> {
        self.partitions.iter().try_for_each(|partition| {
            let Partition { groups, state } = &mut *partition.lock();
            persist.field(groups)?;
            visit(state, persist)
        })
    }

    pub fn size(&self, size: impl Fn(&T) -> usize) -> usize {
        let of = |partition: &Partition<T>| partition.groups.size() + size(&partition.state);
        self.partitions.iter().map(|partition| of(&partition.lock())).sum()
    }
}

impl Piece {
    /// The columns from `first` on, as a handler that declares `fields` gets them.
    pub fn deltas(
        &self,
        first: usize,
        fields: &Fields,
        groups: ScalarBuffer<u32>,
        group_count: usize,
    ) -> Result<Deltas> {
        let own = |rows: &RecordBatch| {
            declared(fields, &rows.columns()[first..first + fields.len()], rows.num_rows())
        };
        let old = self.old.as_ref().map(own).transpose()?;
        Ok(Deltas::new(self.op, own(&self.rows)?, groups, group_count).with_old(old))
    }
}

pub type Start<'a, S> = &'a dyn Fn(&Signature) -> Result<Box<S>>;

/// Puts in the place of `state` one that is restored from what it saves.
pub fn reload<S: State + ?Sized>(call: &Call, start: Start<S>, state: &mut Box<S>) -> Result<()> {
    call.handler.guard(|| {
        let mut restored = start(&call.signature)?;
        restored.restore(state.save()?)?;
        *state = restored;
        Ok(())
    })
}

pub fn persist_state<S: State + ?Sized>(
    call: &Call,
    start: Start<S>,
    state: &mut Box<S>,
    persist: &mut Persist,
) -> Result<()> {
    call.handler.guard(|| {
        let mut saved = if persist.is_saving() { state.save()? } else { Vec::new() };
        persist.batches(&mut saved)?;
        if !persist.is_saving() {
            *state = start(&call.signature)?;
            state.restore(saved)?;
        }
        Ok(())
    })
}
