//! What one run of a loop needs from its surroundings: threads, memory, DataFusion, cancellation.
//!
//! The loop runs on one thread of a pool of its own. A stratum with little to do stays on that
//! thread; a larger one fans out over the others.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed};
use std::time::Instant;

use datafusion::arrow::array::RecordBatch;
use datafusion::common::runtime::SpawnedTask;
use datafusion::common::{DataFusionError, Result, exec_datafusion_err};
use datafusion::execution::TaskContext;
use datafusion::execution::memory_pool::{MemoryConsumer, MemoryReservation};
use datafusion::execution::runtime_env::RuntimeEnv;
use datafusion::physical_plan::execution_plan::reset_plan_states;
use datafusion::physical_plan::metrics::Time;
use datafusion::physical_plan::{ExecutionPlan, ExecutionPlanProperties};
use datafusion::prelude::SessionConfig;
use futures::StreamExt;
use futures::future::try_join_all;
use parking_lot::Mutex;
use rayon::prelude::*;
use rex_core::Settings;
use rex_core::handlers::cancellation::{IsCancelled, Watch};
use tokio::runtime::Handle;
use tokio::sync::Notify;

use crate::memory::Budget;
use crate::shard::{Delivery, checksum};

/// A set of partitions must fit the bits of a `u64`.
const MAX_PARTITIONS: usize = 64;

/// Saved state is loaded into as many partitions, whatever the number of threads then.
const SAVED_PARTITIONS: usize = 16;

/// Operators call one another as deep as the step is, and DataFusion's expressions do too.
const STACK_BYTES: usize = 16 << 20;

#[derive(Debug, Default)]
struct Cancellation {
    cancelled: AtomicBool,
    wake: Notify,
}

pub struct CancelOnDrop(Arc<Cancellation>);

impl Drop for CancelOnDrop {
    fn drop(&mut self) {
        self.0.cancelled.store(true, Relaxed);
        self.0.wake.notify_one();
    }
}

/// A task for each partition of a plan.
type Readers<R> = Vec<SpawnedTask<Result<Vec<R>>>>;

type EarlyRead = (Arc<dyn ExecutionPlan>, Readers<RecordBatch>);

pub struct Run {
    task: Arc<TaskContext>,
    handle: Handle,
    cancellation: Arc<Cancellation>,
    /// The DataFusion plans that this loop has executed, which must be reset to run again.
    executed: Mutex<Vec<Arc<dyn ExecutionPlan>>>,
    begun: Mutex<Vec<EarlyRead>>,
    /// Whether an earlier run of the loop may have executed any of them.
    pub repeated: bool,
    work: AtomicUsize,
    pub threads: usize,
    /// Every block size and threshold scales with this, so that a test with tiny batches takes
    /// the same paths as a large input.
    pub batch_size: usize,
    pub reloads_handlers: bool,
    /// Whether each stratum's rows are written down, and whether the operators' state is too.
    pub is_journalled: bool,
    pub saves_operators: bool,
    checksums: Mutex<BTreeSet<u64>>,
    /// Time spent waiting for DataFusion.
    pub waited: Time,
}

impl Run {
    /// Does `work` on a thread that may block. Dropping the future cancels it.
    pub async fn spawn<R: Send + 'static>(
        task: Arc<TaskContext>,
        work: impl FnOnce(Self) -> Result<R> + Send + 'static,
    ) -> Result<R> {
        let (run, _guard) = Self::cancellable(task);
        blocking(move || {
            let _watch = Watch::begin(run.is_cancelled());
            work(run)
        })
        .await
    }

    fn is_cancelled(&self) -> IsCancelled {
        let cancellation = Arc::clone(&self.cancellation);
        Arc::new(move || cancellation.cancelled.load(Relaxed))
    }

    pub fn cancellable(task: Arc<TaskContext>) -> (Self, CancelOnDrop) {
        let guard = CancelOnDrop(Arc::default());
        (Self::new(task, Arc::clone(&guard.0)), guard)
    }

    fn new(task: Arc<TaskContext>, cancellation: Arc<Cancellation>) -> Self {
        let config = task.session_config();
        Self {
            threads: config.target_partitions().clamp(1, 256),
            batch_size: config.batch_size().clamp(1, 1 << 20),
            reloads_handlers: Settings::of(config.options()).reload_handlers,
            is_journalled: false,
            saves_operators: false,
            checksums: Mutex::default(),
            task,
            handle: Handle::current(),
            cancellation,
            executed: Mutex::default(),
            begun: Mutex::default(),
            repeated: false,
            work: AtomicUsize::new(0),
            waited: Time::new(),
        }
    }

    /// Runs the loop. It is inside the pool so that fanning out wakes no thread but the helpers.
    pub fn install<R: Send>(&self, work: impl FnOnce() -> Result<R> + Send) -> Result<R> {
        self.threads()?.install(work)
    }

    pub fn threads(&self) -> Result<rayon::ThreadPool> {
        let is_cancelled = self.is_cancelled();
        let pool = rayon::ThreadPoolBuilder::new()
            .start_handler(move |_| Watch::for_life(Arc::clone(&is_cancelled)))
            .num_threads(self.threads)
            .stack_size(STACK_BYTES)
            .build();
        pool.map_err(|error| exec_datafusion_err!("cannot start {} threads: {error}", self.threads))
    }

    /// How many locks state is split under: a power of two, large enough that threads seldom meet.
    pub fn partitions(&self) -> usize {
        match self.threads {
            _ if self.saves_operators => SAVED_PARTITIONS,
            1 => 1,
            threads => (threads * 4).next_power_of_two().min(MAX_PARTITIONS),
        }
    }

    pub fn reservation(&self, name: &str) -> MemoryReservation {
        MemoryConsumer::new(name).register(self.task.memory_pool())
    }

    pub fn task(&self) -> &TaskContext {
        &self.task
    }

    pub fn budget(&self) -> Option<Budget> {
        Budget::of(self.task.memory_pool())
    }

    pub fn check_cancelled(&self) -> Result<()> {
        if self.cancellation.cancelled.load(Relaxed) { Err(cancelled()) } else { Ok(()) }
    }

    pub fn add_work(&self, rows: usize) {
        self.work.fetch_add(rows, Relaxed);
    }

    pub fn take_work(&self) -> usize {
        self.work.swap(0, Relaxed)
    }

    /// Maps `items`, in parallel if `rows`, the size of the whole job, pays for waking the pool.
    ///
    /// A thread that waits here takes on other jobs, so the caller must hold no lock.
    pub fn map<T: Send, R: Send>(
        &self,
        items: impl IntoIterator<Item = T>,
        rows: usize,
        job: impl Fn(T) -> Result<R> + Sync,
    ) -> Result<Vec<R>> {
        if self.threads == 1 || rows <= self.batch_size / 2 {
            let checked = |item| self.check_cancelled().and_then(|()| job(item));
            return items.into_iter().map(checked).collect();
        }
        let cells: Vec<_> = items.into_iter().map(|item| Mutex::new((Some(item), None))).collect();
        self.in_parallel(cells.len(), &|index| {
            let item = cells[index].lock().0.take();
            let result = item.map(&job).transpose()?;
            cells[index].lock().1 = result;
            Ok(())
        })?;
        Ok(cells.into_iter().filter_map(|cell| cell.into_inner().1).collect())
    }

    pub fn for_each<T: Send>(
        &self,
        items: impl IntoIterator<Item = T>,
        rows: usize,
        job: impl Fn(T) -> Result<()> + Sync,
    ) -> Result<()> {
        self.map(items, rows, job).map(drop)
    }

    fn in_parallel(&self, count: usize, job: &(dyn Fn(usize) -> Result<()> + Sync)) -> Result<()> {
        let checked = |index| self.check_cancelled().and_then(|()| job(index));
        (0..count).into_par_iter().with_max_len(1).try_for_each(checked)
    }

    /// Runs a DataFusion plan, and maps each batch on the task that produced it.
    pub fn read<R: Send + 'static>(
        &self,
        plan: &Arc<dyn ExecutionPlan>,
        map: impl Fn(RecordBatch) -> Result<R> + Send + Sync + 'static,
    ) -> Result<Vec<R>> {
        let early = self.begun.lock().extract_if(.., |(other, _)| Arc::ptr_eq(other, plan)).next();
        match early {
            Some((_, readers)) => {
                let batches = self.wait_for(readers)?;
                let rows = batches.iter().map(RecordBatch::num_rows).sum();
                self.map(batches, rows, map)
            }
            None => self.wait_for(self.spawn_readers(plan, map)?),
        }
    }

    /// As [`Self::read`], for a plan that must give the same rows when the loop is resumed.
    pub fn read_unchanging<R: Send + 'static>(
        &self,
        plan: &Arc<dyn ExecutionPlan>,
        map: impl Fn(RecordBatch) -> Result<R> + Send + Sync + 'static,
    ) -> Result<Vec<R>> {
        if !self.is_journalled || Delivery::of(plan).is_some() {
            return self.read(plan, map);
        }
        let summed = self.read(plan, move |batch| Ok((checksum(&batch)?, map(batch)?)))?;
        let (sums, results): (Vec<_>, _) = summed.into_iter().unzip();
        self.checksums.lock().insert(sums.into_iter().fold(0, u64::wrapping_add));
        Ok(results)
    }

    /// Of the unchanging inputs that have been read.
    pub fn checksums(&self) -> BTreeSet<u64> {
        self.checksums.lock().clone()
    }

    /// Runs a plan in the background. Its rows, or its error, wait for [`Self::read`].
    pub fn begin_reading(&self, plan: &Arc<dyn ExecutionPlan>) -> Result<()> {
        let readers = self.spawn_readers(plan, Ok)?;
        self.begun.lock().push((Arc::clone(plan), readers));
        Ok(())
    }

    fn spawn_readers<R: Send + 'static>(
        &self,
        plan: &Arc<dyn ExecutionPlan>,
        map: impl Fn(RecordBatch) -> Result<R> + Send + Sync + 'static,
    ) -> Result<Readers<R>> {
        let (plan, map) = (self.ready_to_execute(plan)?, Arc::new(map));
        let read_partition = |partition| {
            let (plan, task, map) = (Arc::clone(&plan), Arc::clone(&self.task), Arc::clone(&map));
            let is_cancelled = self.is_cancelled();
            SpawnedTask::spawn(async move {
                let mut stream = plan.execute(partition, task)?;
                let mut results = Vec::new();
                while let Some(batch) = stream.next().await.transpose()? {
                    if batch.num_rows() > 0 {
                        let _watch = Watch::begin(Arc::clone(&is_cancelled));
                        results.push(map(batch)?);
                    }
                    tokio::task::coop::consume_budget().await;
                }
                Ok(results)
            })
        };
        let _inside = self.handle.enter();
        Ok((0..plan.output_partitioning().partition_count()).map(read_partition).collect())
    }

    fn wait_for<R: Send + 'static>(&self, readers: Readers<R>) -> Result<Vec<R>> {
        let started = Instant::now();
        let joined = readers.into_iter().map(async |reader| {
            reader.await.map_err(|error| DataFusionError::ExecutionJoin(error.into()))?
        });
        let results: Result<Vec<Vec<R>>> = self.block_on(try_join_all(joined));
        self.waited.add_elapsed(started);
        Ok(results?.into_iter().flatten().collect())
    }

    pub fn block_on<R>(&self, work: impl Future<Output = Result<R>>) -> Result<R> {
        self.handle.block_on(async {
            tokio::select! {
                outcome = work => outcome,
                () = self.cancellation.wake.notified() => Err(cancelled()),
            }
        })
    }

    /// The first execution is of the plan itself, so that `EXPLAIN ANALYZE` sees its metrics.
    fn ready_to_execute(&self, plan: &Arc<dyn ExecutionPlan>) -> Result<Arc<dyn ExecutionPlan>> {
        let mut executed = self.executed.lock();
        if self.repeated || executed.iter().any(|other| Arc::ptr_eq(other, plan)) {
            return reset_plan_states(Arc::clone(plan));
        }
        executed.push(Arc::clone(plan));
        Ok(Arc::clone(plan))
    }
}

/// Does `work` on a thread that may block. A panic becomes an error.
pub async fn blocking<T: Send + 'static>(
    work: impl FnOnce() -> Result<T> + Send + 'static,
) -> Result<T> {
    let outcome = SpawnedTask::spawn_blocking(work).await;
    outcome.unwrap_or_else(|panic| Err(DataFusionError::ExecutionJoin(panic.into())))
}

/// The same task, with other settings or resources.
pub fn task_with(
    task: &TaskContext,
    config: SessionConfig,
    runtime: Arc<RuntimeEnv>,
) -> Arc<TaskContext> {
    Arc::new(TaskContext::new(
        task.task_id(),
        task.session_id(),
        config,
        task.scalar_functions().clone(),
        task.higher_order_functions().clone(),
        task.aggregate_functions().clone(),
        task.window_functions().clone(),
        runtime,
    ))
}

fn cancelled() -> DataFusionError {
    exec_datafusion_err!("the query was cancelled")
}
