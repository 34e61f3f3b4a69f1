//! A handler's operator outside a step, or in one that DataFusion re-runs.

use std::fmt;
use std::sync::Arc;

use datafusion::arrow::array::RecordBatch;
use datafusion::arrow::datatypes::Schema;
use datafusion::common::Result;
use datafusion::common::tree_node::TreeNodeRecursion;
use datafusion::execution::{SendableRecordBatchStream, TaskContext};
use datafusion::physical_plan::stream::RecordBatchStreamAdapter;
use datafusion::physical_plan::{
    DisplayAs, DisplayFormatType, ExecutionPlan, ExecutionPlanProperties, PlanProperties,
};
use futures::channel::mpsc;
use futures::{FutureExt, Stream, StreamExt, TryStreamExt, stream};
use parking_lot::Mutex;
use rex_core::Sign;

use super::{Plan, bare_properties};
use crate::batches::conform_batch;
use crate::exprs::Expr;
use crate::handlers::{HandlerSpec, Input};
use crate::run::Run;

/// A partial aggregate begins afresh after the rows of this many full batches, which bounds its memory.
pub const PARTIAL_BATCHES: usize = 32;

#[derive(Clone, Debug)]
pub struct HandlerExec {
    pub spec: HandlerSpec,
    inputs: Vec<Plan>,
    /// As for a [`FixpointExec`](super::FixpointExec), the inputs are optimised already.
    pub(super) revealed: bool,
    properties: Arc<PlanProperties>,
}

impl HandlerExec {
    pub fn new(spec: HandlerSpec, inputs: Vec<Plan>, schema: &Schema) -> Self {
        let partitions =
            if spec.is_local() { inputs[0].output_partitioning().partition_count() } else { 1 };
        let properties = bare_properties(Arc::new(schema.clone()), partitions);
        Self { spec, inputs, revealed: false, properties }
    }

    pub(crate) fn reveal(&self) -> Self {
        Self { revealed: true, ..self.clone() }
    }

    /// Runs a new machine for one stratum.
    fn run(&self, run: &Run, output: mpsc::UnboundedSender<Result<RecordBatch>>) -> Result<()> {
        let describe = |plan: &Plan| Input { schema: plan.schema(), unique: None };
        let inputs: Vec<_> = self.inputs.iter().map(describe).collect();
        let machine = self.spec.start(run, &inputs, self.schema(), false)?;
        // If the reader has gone, the run is being cancelled.
        let emit = move |_, batch: RecordBatch| {
            let _ = (batch.num_rows() > 0).then(|| output.unbounded_send(Ok(batch)));
            Ok(())
        };
        let (emit, reservation) = (Arc::new(emit), Arc::new(run.reservation(self.name())));
        for (at, plan) in self.inputs.iter().enumerate() {
            let (pushed, emitted) = (Arc::clone(&machine), Arc::clone(&emit));
            let (schema, reservation) = (plan.schema(), Arc::clone(&reservation));
            let charging = Mutex::new(());
            run.read(plan, move |batch| {
                pushed.push(at, Sign::Added, conform_batch(&schema, &batch)?, &*emitted)?;
                charging.try_lock().map_or(Ok(()), |_| reservation.try_resize(pushed.size()))
            })?;
            machine.end_input(run, at, &*emit)?;
        }
        if run.reloads_handlers {
            machine.reload()?;
        }
        machine.end_stratum(run, &*emit)
    }

    /// Aggregates some batches by themselves.
    fn partial(&self, run: &mut Run, batches: Vec<RecordBatch>) -> Result<Vec<RecordBatch>> {
        run.threads = 1;
        let (schema, output) = (self.inputs[0].schema(), Mutex::new(Vec::new()));
        let input = Input { schema: Arc::clone(&schema), unique: None };
        let machine = self.spec.start(run, &[input], self.schema(), false)?;
        let emit = |_, batch: RecordBatch| {
            output.lock().extend((batch.num_rows() > 0).then_some(batch));
            Ok(())
        };
        for batch in batches.iter().filter(|batch| batch.num_rows() > 0) {
            run.check_cancelled()?;
            machine.push(0, Sign::Added, conform_batch(&schema, batch)?, &emit)?;
        }
        machine.end_stratum(run, &emit)?;
        Ok(output.into_inner())
    }
}

fn in_shares(
    input: SendableRecordBatchStream,
    least_rows: usize,
) -> impl Stream<Item = Result<Vec<RecordBatch>>> {
    stream::try_unfold(input.fuse(), move |mut input| async move {
        let (mut share, mut rows) = (Vec::new(), 0);
        while rows < least_rows
            && let Some(batch) = input.try_next().await?
        {
            rows += batch.num_rows();
            share.push(batch);
        }
        Ok((!share.is_empty()).then_some((share, input)))
    })
}

impl DisplayAs for HandlerExec {
    fn fmt_as(&self, format: DisplayFormatType, f: &mut fmt::Formatter) -> fmt::Result {
        match format {
            DisplayFormatType::TreeRender => write!(f, "{}", self.spec),
            _ => write!(f, "{}: {}", self.name(), self.spec),
        }
    }
}

impl ExecutionPlan for HandlerExec {
    fn name(&self) -> &str {
        self.spec.name(false)
    }

    fn properties(&self) -> &Arc<PlanProperties> {
        &self.properties
    }

    fn children(&self) -> Vec<&Plan> {
        self.inputs.iter().filter(|_| self.revealed).collect()
    }

    fn apply_expressions(
        &self,
        _: &mut dyn FnMut(&Expr) -> Result<TreeNodeRecursion>,
    ) -> Result<TreeNodeRecursion> {
        Ok(TreeNodeRecursion::Continue)
    }

    fn with_new_children(self: Arc<Self>, inputs: Vec<Plan>) -> Result<Plan> {
        Ok(if self.revealed { Arc::new(Self { inputs, ..Self::clone(&self) }) } else { self })
    }

    fn execute(
        &self,
        partition: usize,
        task: Arc<TaskContext>,
    ) -> Result<SendableRecordBatchStream> {
        let (exec, schema) = (self.clone(), self.schema());
        // With fewer partitions than threads, each keeps several of those busy.
        let partitions = self.properties.partitioning.partition_count();
        let at_once = task.session_config().target_partitions().div_ceil(partitions).max(1);
        let batches = if let HandlerSpec::Apply(spec) = exec.spec {
            let (rows, spec) =
                (self.inputs[0].execute(partition, Arc::clone(&task))?, Arc::new(spec));
            let applied = if spec.call.handler.waits() {
                let apply = move |batch| {
                    let (spec, schema) = (Arc::clone(&spec), Arc::clone(&schema));
                    Run::spawn(Arc::clone(&task), move |_| spec.apply(&batch, &schema))
                };
                rows.map_ok(apply).try_buffered(at_once).boxed()
            } else {
                rows.map(move |batch| spec.apply(&batch?, &schema)).boxed()
            };
            applied.map_ok(|rows| stream::iter(rows).map(Ok)).try_flatten().boxed()
        } else if exec.spec.is_local() {
            let shares = self.inputs[0].execute(partition, Arc::clone(&task))?;
            let shares = in_shares(shares, PARTIAL_BATCHES * task.session_config().batch_size());
            let aggregate = move |share| {
                let exec = exec.clone();
                Run::spawn(Arc::clone(&task), move |mut run| exec.partial(&mut run, share))
            };
            let partials = shares.map_ok(aggregate).try_buffered(at_once);
            partials.map_ok(|rows| stream::iter(rows).map(Ok)).try_flatten().boxed()
        } else {
            let (sender, receiver) = mpsc::unbounded();
            let running = Run::spawn(task, move |run| run.install(|| exec.run(&run, sender)));
            let failure =
                running.into_stream().filter_map(|outcome| async { outcome.err().map(Err) });
            stream::select(receiver, failure).boxed()
        };
        Ok(Box::pin(RecordBatchStreamAdapter::new(self.schema(), batches)))
    }
}
