//! One reading of a file for the several parts of a loop that scan it.
//!
//! Whichever reader is ahead decodes the file, and queues each batch for the others.

use std::collections::{HashMap, VecDeque};
use std::fmt;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use datafusion::arrow::array::{Array, ArrayRef, AsArray, Int64Array, RecordBatch};
use datafusion::arrow::datatypes::{Int64Type, SchemaRef};
use datafusion::common::tree_node::TreeNodeRecursion;
use datafusion::common::{DataFusionError, Result, Statistics, internal_err};
use datafusion::execution::{SendableRecordBatchStream, TaskContext};
use datafusion::physical_plan::aggregates::AggregateExec;
use datafusion::physical_plan::execution_plan::reset_plan_states;
use datafusion::physical_plan::metrics::MetricsSet;
use datafusion::physical_plan::statistics::{StatisticsArgs, StatisticsContext};
use datafusion::physical_plan::stream::RecordBatchStreamAdapter;
use datafusion::physical_plan::{
    DisplayAs, DisplayFormatType, ExecutionPlan, ExecutionPlanProperties, PlanProperties,
};
use futures::{TryStreamExt, stream};
use parking_lot::Mutex;

use super::interned_aggregate::InternedAggregateExec;
use super::{DeltaExec, FixpointExec, Operation, Plan, bare_properties};
use crate::batches::{make_batch, pick};
use crate::exprs::{Expr, list};

const BATCHES_PER_TURN: usize = 32;

pub struct SharedScan {
    source: Plan,
    partitions: Vec<Arc<Partition>>,
}

#[derive(Default)]
struct Partition {
    source: tokio::sync::Mutex<Source>,
    decoded: AtomicUsize,
    /// The queue of each reader, until it leaves.
    queues: Mutex<Vec<Option<Queue>>>,
}

#[derive(Default)]
enum Source {
    #[default]
    Unopened,
    Open(SendableRecordBatchStream),
    Ended,
    Failed(Arc<DataFusionError>),
}

struct Queue {
    columns: Vec<usize>,
    /// The columns of each waiting batch, and its number of rows.
    batches: VecDeque<(Vec<Packed>, usize)>,
}

#[derive(Clone)]
enum Packed {
    /// BIGINTs in half the memory.
    Narrow(Arc<[u32]>),
    Plain(ArrayRef),
}

impl Packed {
    fn new(array: &ArrayRef) -> Self {
        match array.as_primitive_opt::<Int64Type>().map(Int64Array::values) {
            Some(values)
                if array.null_count() == 0
                    && values.iter().fold(0, |all, v| all | v) >> 32 == 0 =>
            {
                Self::Narrow(values.iter().map(|&value| value as u32).collect())
            }
            _ => Self::Plain(Arc::clone(array)),
        }
    }

    fn unpack(self) -> ArrayRef {
        match self {
            Self::Narrow(values) => {
                Arc::new(Int64Array::new(values.iter().map(|&v| i64::from(v)).collect(), None))
            }
            Self::Plain(array) => array,
        }
    }
}

impl SharedScan {
    pub fn new(source: Plan) -> Self {
        let count = source.output_partitioning().partition_count();
        Self { source, partitions: (0..count).map(|_| Arc::default()).collect() }
    }

    /// A plan that gives these columns of the source. All must be made before any is run.
    pub fn reader(&self, columns: Vec<usize>) -> Result<Plan> {
        let schema = Arc::new(self.source.schema().project(&columns)?);
        let reader = |partition: &Arc<Partition>| {
            let mut queues = partition.queues.lock();
            queues.push(Some(Queue { columns: columns.clone(), batches: VecDeque::new() }));
            Some(Reader { partition: Arc::clone(partition), number: queues.len() - 1 })
        };
        Ok(Arc::new(SharedScanExec {
            source: Arc::clone(&self.source),
            readers: Mutex::new(self.partitions.iter().map(reader).collect()),
            properties: bare_properties(schema, self.partitions.len()),
            columns,
        }))
    }
}

/// The bases and unchanging inputs among a loop's plans that only aggregate shared scans. Run from
/// the start, they keep up with the others, and few rows wait.
pub fn summaries<'a>(plans: impl IntoIterator<Item = &'a Plan>) -> Vec<&'a Plan> {
    let within = |plan: &'a Plan| match DeltaExec::of(plan) {
        Some(exec) if matches!(exec.operation, Operation::Rerun { .. }) => {
            summaries(&exec.inputs[1..])
        }
        Some(exec) => summaries(&exec.inputs),
        None if reads_shared(plan, true) && !reads_shared(plan, false) => vec![plan],
        None => Vec::new(),
    };
    plans.into_iter().flat_map(within).collect()
}

pub fn shared_source(plan: &Plan) -> Option<&Plan> {
    plan.downcast_ref::<SharedScanExec>().map(|exec| &exec.source)
}

fn reads_shared(plan: &Plan, through_aggregates: bool) -> bool {
    let aggregates = plan.is::<AggregateExec>() || plan.is::<InternedAggregateExec>();
    let looks_beneath = !plan.is::<FixpointExec>() && (through_aggregates || !aggregates);
    plan.is::<SharedScanExec>()
        || looks_beneath && plan.children().iter().any(|p| reads_shared(p, through_aggregates))
}

/// One plan's place in one partition.
struct Reader {
    partition: Arc<Partition>,
    number: usize,
}

impl Reader {
    async fn next(
        &self,
        open: impl Fn() -> Result<SendableRecordBatchStream>,
        schema: &SchemaRef,
    ) -> Result<Option<RecordBatch>> {
        if let Some(batch) = self.queued(schema) {
            return batch.map(Some);
        }
        // The other readers get their turn while the last few batches are still in the cache.
        if self.partition.decoded.fetch_add(1, Relaxed).is_multiple_of(BATCHES_PER_TURN) {
            tokio::task::yield_now().await;
        }
        let mut source = self.partition.source.lock().await;
        loop {
            let next = match (self.queued(schema), &mut *source) {
                (Some(batch), _) => return batch.map(Some),
                (_, Source::Ended) => return Ok(None),
                (_, Source::Failed(error)) => return Err(DataFusionError::from(&*error)),
                (_, Source::Unopened) => open().map(Source::Open),
                (_, Source::Open(batches)) => match batches.try_next().await {
                    Ok(Some(batch)) => return self.share(&batch, schema).map(Some),
                    ended => ended.map(|_| Source::Ended),
                },
            };
            *source = next.unwrap_or_else(|error| Source::Failed(Arc::new(error)));
        }
    }

    fn queued(&self, schema: &SchemaRef) -> Option<Result<RecordBatch>> {
        let (columns, rows) =
            self.partition.queues.lock()[self.number].as_mut()?.batches.pop_front()?;
        Some(make_batch(schema, columns.into_iter().map(Packed::unpack).collect(), rows))
    }

    /// Queues `batch` for the other readers, and gives this one's columns of it.
    fn share(&self, batch: &RecordBatch, schema: &SchemaRef) -> Result<RecordBatch> {
        let (mut packed, mut own) = (HashMap::new(), Vec::new());
        for (number, queue) in self.partition.queues.lock().iter_mut().enumerate() {
            match queue {
                Some(queue) if number == self.number => own = pick(batch.columns(), &queue.columns),
                Some(Queue { columns, batches }) => {
                    let pack = |&at: &usize| {
                        packed.entry(at).or_insert_with(|| Packed::new(batch.column(at))).clone()
                    };
                    batches.push_back((columns.iter().map(pack).collect(), batch.num_rows()));
                }
                None => {}
            }
        }
        make_batch(schema, own, batch.num_rows())
    }
}

impl Drop for Reader {
    fn drop(&mut self) {
        self.partition.queues.lock()[self.number] = None;
    }
}

struct SharedScanExec {
    source: Plan,
    columns: Vec<usize>,
    /// For each partition, until it is run.
    readers: Mutex<Vec<Option<Reader>>>,
    properties: Arc<PlanProperties>,
}

impl fmt::Debug for SharedScanExec {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.fmt_as(DisplayFormatType::Default, f)
    }
}

impl DisplayAs for SharedScanExec {
    fn fmt_as(&self, format: DisplayFormatType, f: &mut fmt::Formatter) -> fmt::Result {
        if format != DisplayFormatType::TreeRender {
            let names = list(self.schema().fields().iter().map(|field| field.name()));
            write!(f, "SharedScanExec: columns=[{names}] of ")?;
        }
        self.source.fmt_as(format, f)
    }
}

impl ExecutionPlan for SharedScanExec {
    fn name(&self) -> &str {
        "SharedScanExec"
    }

    fn properties(&self) -> &Arc<PlanProperties> {
        &self.properties
    }

    /// The source is hidden, so that no rule fits it to one reader.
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

    /// A reader that runs again does so alone.
    fn reset_state(self: Arc<Self>) -> Result<Plan> {
        self.readers.lock().clear();
        SharedScan::new(reset_plan_states(Arc::clone(&self.source))?).reader(self.columns.clone())
    }

    fn execute(
        &self,
        partition: usize,
        task: Arc<TaskContext>,
    ) -> Result<SendableRecordBatchStream> {
        let Some(reader) = self.readers.lock().get_mut(partition).and_then(Option::take) else {
            return internal_err!("a shared scan was run twice without a reset");
        };
        let source = Arc::clone(&self.source);
        let open = move || source.execute(partition, Arc::clone(&task));
        let batches = stream::try_unfold((reader, open, self.schema()), |state| async {
            let (reader, open, schema) = &state;
            Ok(reader.next(open, schema).await?.map(|batch| (batch, state)))
        });
        Ok(Box::pin(RecordBatchStreamAdapter::new(self.schema(), batches)))
    }

    fn statistics_from_inputs(
        &self,
        _: &[Arc<Statistics>],
        args: &StatisticsArgs,
    ) -> Result<Arc<Statistics>> {
        let whole = StatisticsContext::new().compute(&*self.source, args)?;
        Ok(Arc::new(Arc::unwrap_or_clone(whole).project(Some(&self.columns))))
    }

    fn metrics(&self) -> Option<MetricsSet> {
        self.source.metrics()
    }
}
