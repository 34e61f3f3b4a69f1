//! The plan node of a loop.

use std::fmt;
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use datafusion::common::config::ConfigOptions;
use datafusion::common::tree_node::{Transformed, TransformedResult, TreeNode, TreeNodeRecursion};
use datafusion::common::{DataFusionError, Result, SharedResult};
use datafusion::execution::{SendableRecordBatchStream, TaskContext};
use datafusion::physical_optimizer::PhysicalOptimizerRule;
use datafusion::physical_plan::metrics::{MetricsSet, Time};
use datafusion::physical_plan::stream::RecordBatchStreamAdapter;
use datafusion::physical_plan::{DisplayAs, DisplayFormatType, ExecutionPlan, PlanProperties};
use futures::future::{BoxFuture, Shared, WeakShared};
use futures::{FutureExt, TryStreamExt, stream};
use parking_lot::Mutex;
use rex_core::{Iteration, Rules, Settings};

use super::{HandlerExec, Plan, bare_properties, has_memory};
use crate::checkpoint::Place;
use crate::exprs::Expr;
use crate::fixpoint::{self, Report};
use crate::functions::ScalarSlot;
use crate::handlers::Using;
use crate::memory::Stashed;
use crate::run::Run;

/// One relation of a loop. Mutually recursive fixpoints are members of the same loop.
#[derive(Debug)]
pub struct Member {
    pub rules: Rules,
    /// Whether it has an `OR WHEN` query.
    pub has_condition: bool,
    pub using: Option<Using>,
}

#[derive(Debug)]
pub struct LoopSpec {
    pub members: Vec<Member>,
    pub settings: Settings,
    /// What `iteration()` reads.
    pub iteration: ScalarSlot,
    /// Whether the loop reads an enclosing one, or is volatile, so that its result cannot be kept.
    pub is_open: bool,
    pub checkpoint: Option<Place>,
}

impl LoopSpec {
    /// That of its first member.
    pub fn name(&self) -> &str {
        &self.members[0].rules.name
    }
}

/// Each member, with its base, its step, and its condition if it has one.
pub(crate) fn member_plans<'a>(
    members: &'a [Member],
    mut inputs: &'a [Plan],
) -> impl Iterator<Item = (&'a Member, &'a [Plan])> {
    members.iter().map(move |member| {
        let own;
        (own, inputs) = inputs.split_at(2 + usize::from(member.has_condition));
        (member, own)
    })
}

/// The rows of each member.
type Outcome = SharedResult<Arc<Vec<Vec<Stashed>>>>;

/// One run of a loop. A reset puts a new one in its place, which a late result of the old one
/// cannot then reach.
#[derive(Default)]
struct Progress {
    /// Held weakly, so that the loop is cancelled when its last reader is dropped.
    running: Option<WeakShared<BoxFuture<'static, Outcome>>>,
    outcome: Arc<OnceLock<Outcome>>,
}

/// What all readers of one loop share, so that it runs once for them all.
struct SharedLoop {
    spec: LoopSpec,
    progress: Mutex<Progress>,
    /// Whether it has run before. Locked during a run: a cancelled one may take a moment to stop,
    /// and the next must not use the plan's slots until it has.
    has_run: Mutex<bool>,
    report: Report,
}

/// Gives the rows of one member of a loop.
#[derive(Clone)]
pub struct FixpointExec {
    shared: Arc<SharedLoop>,
    /// For each member in turn: its base, its step, and its condition if it has one.
    inputs: Vec<Plan>,
    member: usize,
    /// The inputs are optimised already, and no rule may cross into the loop. They stay hidden
    /// until [`RevealLoops`], the last rule, shows them for `EXPLAIN`.
    revealed: bool,
    properties: Arc<PlanProperties>,
}

impl FixpointExec {
    /// The plan for the first member.
    pub fn new(spec: LoopSpec, inputs: Vec<Plan>, partitions: usize) -> Self {
        let properties = bare_properties(Arc::clone(&spec.members[0].rules.schema), partitions);
        let (progress, has_run) = (Mutex::default(), Mutex::new(false));
        let shared = Arc::new(SharedLoop { spec, progress, has_run, report: Report::default() });
        Self { shared, inputs, member: 0, revealed: false, properties }
    }

    /// A plan that reads another member from the same run.
    pub fn for_member(&self, member: usize) -> Self {
        let schema = Arc::clone(&self.shared.spec.members[member].rules.schema);
        let properties = bare_properties(schema, self.properties.partitioning.partition_count());
        Self { member, properties, ..self.clone() }
    }

    pub fn spec(&self) -> &LoopSpec {
        &self.shared.spec
    }

    pub fn inputs(&self) -> &[Plan] {
        &self.inputs
    }

    pub fn member(&self) -> usize {
        self.member
    }

    pub fn shares_run_with(&self, other: &Self) -> bool {
        Arc::ptr_eq(&self.shared, &other.shared)
    }

    /// For a loop that runs elsewhere, and took `elapsed` to read and index its inputs there.
    pub fn record_start(&self, elapsed: Duration) {
        self.shared.report.start(elapsed, &Time::new());
    }

    /// Records one stratum of such a loop, which is an iteration of each member.
    pub fn record(&self, iterations: &[Iteration]) {
        iterations
            .first()
            .inspect(|first| self.shared.report.loop_time.add_duration(first.elapsed));
        iterations.iter().for_each(|iteration| self.shared.report.record(iteration));
    }

    /// A line for each iteration of the latest run: its |Δ|, work and time.
    pub fn describe_iterations(&self) -> String {
        self.shared.report.describe()
    }

    fn outcome(&self, task: Arc<TaskContext>) -> Shared<BoxFuture<'static, Outcome>> {
        let mut progress = self.shared.progress.lock();
        if let Some(running) = progress.running.as_ref().and_then(WeakShared::upgrade) {
            return running;
        }
        let (shared, inputs) = (Arc::clone(&self.shared), self.inputs.clone());
        let kept = Arc::clone(&progress.outcome);
        let running = async move {
            if let Some(outcome) = kept.get() {
                return outcome.clone();
            }
            let outcome = run(shared, inputs, task).await;
            kept.get_or_init(|| outcome).clone()
        };
        let running = running.boxed().shared();
        progress.running = running.downgrade();
        running
    }
}

async fn run(shared: Arc<SharedLoop>, inputs: Vec<Plan>, task: Arc<TaskContext>) -> Outcome {
    let observer = task.session_config().get_extension();
    let running = Run::spawn(task, move |mut run| {
        let mut has_run = shared.has_run.lock();
        run.repeated = std::mem::replace(&mut *has_run, true);
        run.is_journalled = shared.spec.checkpoint.is_some();
        run.saves_operators = run.is_journalled && has_memory(&inputs);
        run.install(|| fixpoint::run(&run, &shared.spec, &inputs, &shared.report, observer))
    });
    running.await.map(Arc::new).map_err(Arc::new)
}

impl fmt::Debug for FixpointExec {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.fmt_as(DisplayFormatType::Default, f)
    }
}

impl DisplayAs for FixpointExec {
    fn fmt_as(&self, format: DisplayFormatType, f: &mut fmt::Formatter) -> fmt::Result {
        let spec = &self.shared.spec;
        if format != DisplayFormatType::TreeRender {
            f.write_str("FixpointExec: ")?;
        }
        write!(f, "{}", spec.members[self.member].rules)?;
        if let Some(using) = &spec.members[self.member].using {
            write!(f, " using={}", using.handler.name())?;
        }
        for (_, other) in spec.members.iter().enumerate().filter(|(at, _)| *at != self.member) {
            write!(f, ", with {}", other.rules)?;
        }
        write!(f, ", mode={}", spec.settings.mode.as_str())
    }
}

impl ExecutionPlan for FixpointExec {
    fn name(&self) -> &str {
        "FixpointExec"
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

    fn reset_state(self: Arc<Self>) -> Result<Plan> {
        if self.shared.spec.is_open {
            *self.shared.progress.lock() = Progress::default();
        }
        Ok(self)
    }

    fn execute(
        &self,
        partition: usize,
        task: Arc<TaskContext>,
    ) -> Result<SendableRecordBatchStream> {
        let (member, partitions) = (self.member, self.properties.partitioning.partition_count());
        let own_share = self.outcome(task).map(move |outcome| -> Result<_> {
            let members = outcome.map_err(DataFusionError::Shared)?;
            let batches = members[member].iter().skip(partition).step_by(partitions);
            Ok(stream::iter(Vec::from_iter(batches.cloned()).into_iter().map(|batch| batch.load())))
        });
        let batches = stream::once(own_share).try_flatten();
        Ok(Box::pin(RecordBatchStreamAdapter::new(self.schema(), batches)))
    }

    fn metrics(&self) -> Option<MetricsSet> {
        Some(self.shared.report.metrics())
    }
}

/// Makes the inputs of each [`FixpointExec`] and [`HandlerExec`] its children. It must be the last
/// physical rule.
#[derive(Debug)]
pub struct RevealLoops;

impl RevealLoops {
    pub const NAME: &str = "RevealLoops";
}

impl PhysicalOptimizerRule for RevealLoops {
    fn optimize(&self, plan: Plan, _: &ConfigOptions) -> Result<Plan> {
        plan.transform_down(|plan| {
            if let Some(exec) = plan.downcast_ref::<HandlerExec>().filter(|exec| !exec.revealed) {
                return Ok(Transformed::yes(Arc::new(exec.reveal())));
            }
            Ok(match plan.downcast_ref::<FixpointExec>().filter(|exec| !exec.revealed) {
                Some(exec) => {
                    Transformed::yes(Arc::new(FixpointExec { revealed: true, ..exec.clone() }))
                }
                None => Transformed::no(plan),
            })
        })
        .data()
    }

    fn name(&self) -> &str {
        Self::NAME
    }

    fn schema_check(&self) -> bool {
        true
    }
}
