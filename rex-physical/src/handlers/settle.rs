//! Makes a relation of annotated rows: a delete takes back an equal row.

use std::iter::repeat_n;
use std::sync::Arc;

use datafusion::arrow::array::{ArrayRef, BooleanArray, RecordBatch, UInt64Array};
use datafusion::arrow::compute::filter_record_batch;
use datafusion::arrow::datatypes::SchemaRef;
use datafusion::common::Result;
use parking_lot::Mutex;
use rex_core::{Annotation, Sign};
use serde::{Deserialize, Serialize};

use super::{Emit, Input, Machine, mark};
use crate::batches::{make_batch, pick, types_of};
use crate::run::Run;
use crate::state::bag::Bag;
use crate::state::persist::Persist;
use crate::state::rows::{RowCodec, hash_bytes};
use crate::state::{Bytes, Routed};

/// It gives the columns besides `mark`, then one that tells adjusts from rows.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct SettleSpec {
    pub mark: usize,
    /// Whether a delete that finds no row in its stratum is forgotten, as a stateful handler's is.
    /// A table function's is not: it holds for as long as the row that it came from.
    pub forgets: bool,
}

#[derive(Default, Serialize, Deserialize)]
struct Tally {
    count: i64,
    /// How many times the row is in the output.
    shown: i64,
    /// Deletes that found no row, and so give none back if they are withdrawn.
    forgotten: i64,
    is_touched: bool,
}

#[derive(Default, Serialize, Deserialize)]
struct Partition {
    rows: Bag<Tally>,
    #[serde(skip)]
    touched: Vec<Bytes>,
    bytes: usize,
}

pub struct Settle {
    spec: SettleSpec,
    columns: Vec<usize>,
    codec: RowCodec,
    partitions: Vec<Mutex<Partition>>,
    schema: SchemaRef,
}

impl Settle {
    pub fn new(run: &Run, spec: &SettleSpec, input: &Input, schema: SchemaRef) -> Result<Self> {
        let types = types_of(&input.schema);
        let columns: Vec<_> = (0..types.len()).filter(|&at| at != spec.mark).collect();
        let codec = RowCodec::new(pick(&types, &columns))?;
        let partitions = (0..run.partitions()).map(|_| Mutex::default()).collect();
        Ok(Self { spec: spec.clone(), columns, codec, partitions, schema })
    }

    fn output(&self, mut columns: Vec<ArrayRef>, mark: u64, rows: usize) -> Result<RecordBatch> {
        columns.push(Arc::new(UInt64Array::from_value(mark, rows)));
        make_batch(&self.schema, columns, rows)
    }

    /// The rows that leave the output, and those that enter it.
    fn close(&self, partition: &mut Partition) -> [Vec<Bytes>; 2] {
        let (mut removed, mut added) = (Vec::new(), Vec::new());
        for row in std::mem::take(&mut partition.touched) {
            let position = partition.rows.position(&row, &mut partition.bytes);
            let tally = &mut partition.rows.entries[position].1;
            if self.spec.forgets && tally.count < 0 {
                tally.forgotten -= std::mem::take(&mut tally.count);
            }
            let change = tally.count.max(0) - tally.shown;
            (tally.shown, tally.is_touched) = (tally.count.max(0), false);
            if tally.count == 0 && tally.forgotten == 0 {
                partition.rows.remove(position, &mut partition.bytes);
            }
            let list = if change < 0 { &mut removed } else { &mut added };
            list.extend(repeat_n(row, change.unsigned_abs() as usize));
        }
        [removed, added]
    }
}

impl Machine for Settle {
    fn push(&self, _: usize, sign: Sign, batch: RecordBatch, emit: Emit) -> Result<()> {
        let marks = mark::values(batch.column(self.spec.mark));
        // Nothing deletes an adjust, so it need not be kept.
        let is_adjust = BooleanArray::from_iter(marks.iter().map(|&mark| mark == mark::ADJUST));
        if is_adjust.true_count() > 0 {
            let adjusts = filter_record_batch(&batch, &is_adjust)?;
            let columns = pick(adjusts.columns(), &self.columns);
            emit(sign, self.output(columns, mark::ADJUST, adjusts.num_rows())?)?;
            if adjusts.num_rows() == batch.num_rows() {
                return Ok(());
            }
        }
        let encoded = self.codec.encode(&pick(batch.columns(), &self.columns))?;
        let address = |row| (hash_bytes(encoded.get(row)) >> 48) as usize % self.partitions.len();
        let rows = (0..marks.len()).filter(|&row| marks[row] != mark::ADJUST);
        let addressed: Vec<_> = rows.map(|row| (address(row), row)).collect();
        for (index, rows) in Routed::new(addressed.into_iter(), self.partitions.len()).iter() {
            let Partition { rows: bag, touched, bytes } = &mut *self.partitions[index].lock();
            for &row in rows {
                let position = bag.position(encoded.get(row), bytes);
                let (key, tally) = &mut bag.entries[position];
                match (mark::op(marks[row]), sign) {
                    (Annotation::Delete, Sign::Removed) if tally.forgotten > 0 => {
                        tally.forgotten -= 1
                    }
                    (Annotation::Delete, _) => tally.count -= sign.weight(),
                    _ => tally.count += sign.weight(),
                }
                if !std::mem::replace(&mut tally.is_touched, true) {
                    touched.push(key.clone());
                }
            }
        }
        Ok(())
    }

    fn end_stratum(&self, run: &Run, emit: Emit) -> Result<()> {
        let rows = self.partitions.iter().map(|partition| partition.lock().touched.len()).sum();
        run.for_each(&self.partitions, rows, |partition| {
            let changes = self.close(&mut partition.lock());
            for (sign, rows) in [Sign::Removed, Sign::Added].into_iter().zip(changes) {
                for rows in rows.chunks(run.batch_size) {
                    let columns = self.codec.decode(rows.iter().map(Bytes::as_slice))?;
                    emit(sign, self.output(columns, mark::INSERT, rows.len())?)?;
                }
            }
            Ok(())
        })
    }

    fn size(&self) -> usize {
        self.partitions.iter().map(|partition| partition.lock().bytes).sum()
    }

    fn persist(&self, persist: &mut Persist) -> Result<()> {
        self.partitions.iter().try_for_each(|partition| persist.field(&mut *partition.lock()))
    }
}
