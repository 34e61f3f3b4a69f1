//! Stands in a shard for a DataFusion plan that runs elsewhere, and gives the rows that come.
//!
//! An unchanging input is indexed as it comes, since its plain rows would take several times the
//! memory. It can then be read a second time only if it was small, or was asked to be kept.

use std::fmt;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, AtomicUsize, Ordering::Relaxed};

use datafusion::arrow::array::{ArrayRef, AsArray, RecordBatch};
use datafusion::arrow::compute::cast;
use datafusion::arrow::datatypes::{DataType, Float64Type, SchemaRef, UInt64Type};
use datafusion::common::tree_node::TreeNodeRecursion;
use datafusion::common::{Result, exec_err};
use datafusion::execution::memory_pool::MemoryReservation;
use datafusion::execution::{SendableRecordBatchStream, TaskContext};
use datafusion::physical_plan::stream::RecordBatchStreamAdapter;
use datafusion::physical_plan::{DisplayAs, DisplayFormatType, ExecutionPlan, PlanProperties};
use futures::{StreamExt, stream};
use parking_lot::Mutex;

use super::route::hash_rows;
use crate::batches::conform_batch;
use crate::exprs::Expr;
use crate::memory::{Stash, Stashed};
use crate::plan::{Plan, bare_properties};
use crate::run::Run;
use crate::state::codec::float_word;

/// An input of up to this many full batches is kept while the shard starts.
const KEPT_BATCHES: usize = 16;

#[derive(Clone)]
pub struct Delivery(Arc<Inner>);

struct Inner {
    /// The streams that are yet to be read, by partition.
    coming: Mutex<Vec<Option<SendableRecordBatchStream>>>,
    /// The rows that have come, by partition.
    kept: Mutex<Option<Vec<Vec<Stashed>>>>,
    stash: Mutex<Option<Stash>>,
    /// How many more rows may be kept.
    room: AtomicUsize,
    was_missed: AtomicBool,
    checksum: Option<AtomicU64>,
    reservation: MemoryReservation,
    properties: Arc<PlanProperties>,
}

/// A number that is the same for the same rows in any order. A sum's rounding and the order in a
/// list can differ from run to run, so floats count to six digits, and nested values not at all.
pub(crate) fn checksum(batch: &RecordBatch) -> Result<u64> {
    let comparable = |column: &ArrayRef| -> Result<ArrayRef> {
        if !column.data_type().is_floating() {
            return Ok(Arc::clone(column));
        }
        // The offset keeps round numbers away from the edges of their intervals.
        let rounded = |value: f64| float_word(value).wrapping_add(0x9E37_79B9) >> 32;
        let floats = cast(column, &DataType::Float64)?;
        Ok(Arc::new(floats.as_primitive::<Float64Type>().unary::<_, UInt64Type>(rounded)))
    };
    let columns = batch.columns().iter().filter(|column| !column.data_type().is_nested());
    let columns = columns.map(comparable).collect::<Result<Vec<_>>>()?;
    let hashes = hash_rows(&columns, batch.num_rows())?;
    Ok(hashes.into_iter().fold(batch.num_rows() as u64, u64::wrapping_add))
}

impl Delivery {
    pub fn new(run: &Run, schema: SchemaRef, partitions: usize) -> Self {
        Self(Arc::new(Inner {
            coming: Mutex::default(),
            kept: Mutex::default(),
            stash: Mutex::default(),
            room: AtomicUsize::new(0),
            was_missed: AtomicBool::new(false),
            checksum: run.is_journalled.then(AtomicU64::default),
            reservation: run.reservation("delivered rows"),
            properties: bare_properties(schema, partitions),
        }))
    }

    pub fn of(plan: &Plan) -> Option<&Self> {
        plan.downcast_ref()
    }

    pub fn is(&self, other: &Self) -> bool {
        Arc::ptr_eq(&self.0, &other.0)
    }

    pub fn expect(&self, run: &Run, streams: Vec<SendableRecordBatchStream>) {
        *self.0.kept.lock() = Some(vec![Vec::new(); streams.len()]);
        *self.0.stash.lock() = Some(Stash::new(run, "delivered rows"));
        *self.0.coming.lock() = streams.into_iter().map(Some).collect();
        self.0.room.store(KEPT_BATCHES * run.batch_size, Relaxed);
    }

    pub fn keep_all(&self) {
        self.0.room.store(usize::MAX, Relaxed);
    }

    pub fn fill(&self, batches: Vec<Stashed>) {
        *self.0.kept.lock() = Some(vec![batches]);
    }

    pub fn is_unread(&self) -> bool {
        self.0.coming.lock().iter().any(Option::is_some)
    }

    pub fn has_come(&self) -> bool {
        self.0.kept.lock().is_some()
    }

    pub fn forget(&self) {
        *self.0.kept.lock() = None;
        *self.0.stash.lock() = None;
        self.0.reservation.free();
    }

    /// Whether an operator wanted rows that had not been kept.
    pub fn was_missed(&self) -> bool {
        self.0.was_missed.load(Relaxed)
    }

    pub fn checksum(&self) -> u64 {
        self.0.checksum.as_ref().map_or(0, |sum| sum.load(Relaxed))
    }

    fn receive(&self, partition: usize, batch: &RecordBatch) -> Result<()> {
        if let Some(sum) = &self.0.checksum {
            sum.fetch_add(checksum(batch)?, Relaxed);
        }
        if self
            .0
            .room
            .fetch_update(Relaxed, Relaxed, |room| room.checked_sub(batch.num_rows()))
            .is_err()
        {
            self.forget();
        } else if let (Some(kept), Some(stash)) = (&mut *self.0.kept.lock(), &*self.0.stash.lock())
        {
            let batch = stash.keep(batch.clone())?;
            self.0.reservation.try_grow(batch.uncharged_size())?;
            kept[partition].push(batch);
        }
        Ok(())
    }
}

impl fmt::Debug for Delivery {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.name())
    }
}

impl DisplayAs for Delivery {
    fn fmt_as(&self, _: DisplayFormatType, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str(self.name())
    }
}

impl ExecutionPlan for Delivery {
    fn name(&self) -> &str {
        "DeliveryExec"
    }

    fn properties(&self) -> &Arc<PlanProperties> {
        &self.0.properties
    }

    fn children(&self) -> Vec<&Plan> {
        Vec::new()
    }

    fn apply_expressions(
        &self,
        _: &mut dyn FnMut(&Expr) -> Result<TreeNodeRecursion>,
    ) -> Result<TreeNodeRecursion> {
        Ok(TreeNodeRecursion::Continue)
    }

    fn with_new_children(self: Arc<Self>, _: Vec<Plan>) -> Result<Plan> {
        Ok(self)
    }

    fn execute(&self, partition: usize, _: Arc<TaskContext>) -> Result<SendableRecordBatchStream> {
        let (this, schema) = (self.clone(), self.schema());
        let coming = self.0.coming.lock().get_mut(partition).and_then(Option::take);
        let batches = match (coming, &*self.0.kept.lock()) {
            (Some(coming), _) => coming
                .map(move |batch| {
                    batch.and_then(|batch| this.receive(partition, &batch).map(|()| batch))
                })
                .boxed(),
            (None, Some(kept)) => {
                let batches = kept.get(partition).cloned().unwrap_or_default();
                stream::iter(batches).map(|batch| batch.load()).boxed()
            }
            (None, None) => {
                self.0.was_missed.store(true, Relaxed);
                return exec_err!("a shard's input was read twice");
            }
        };
        let conformed = batches.map(move |batch| conform_batch(&schema, &batch?));
        Ok(Box::pin(RecordBatchStreamAdapter::new(self.schema(), conformed)))
    }
}
