//! From a logical plan with loops to an execution plan.

mod checked;
pub mod dependence;
mod distributed;
mod explain;
mod extremes;
mod handled;
mod operators;
mod planned_table;
mod prepare;
mod sharing;
mod step;
mod writes;

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use async_trait::async_trait;
use datafusion::arrow::datatypes::DataType;
use datafusion::catalog::Session;
use datafusion::common::tree_node::{Transformed, TransformedResult, TreeNodeRecursion};
use datafusion::common::{Result, plan_datafusion_err, plan_err};
use datafusion::execution::SessionState;
use datafusion::execution::context::QueryPlanner;
use datafusion::logical_expr::{Explain, ExplainFormat, Expr, LogicalPlan};
use datafusion::optimizer::simplify_expressions::{ExprSimplifier, SimplifyContext};
use futures::FutureExt;
use futures::future::BoxFuture;
use parking_lot::Mutex;
use rex_core::{Mode, Rules, Settings, Tolerance};
use rex_physical::checkpoint::{Checkpoints, Place};
use rex_physical::functions::ScalarSlot;
use rex_physical::plan::{self, FixpointExec, HandlerExec, LoopSpec, Plan};

pub use self::extremes::{GroupedExtremes, builtin_extreme};
use self::sharing::SharedScans;
use self::step::StepPlanner;
use crate::bind::HandlerFunction;
use crate::cluster::{self, handlers_called};
use crate::logical::{Fixpoint, Handled, IterationCall, Loop, Member, as_node, barrier};
use crate::optimizer::{Optimizer, Recursion, Relation};

/// Plans each loop and handler itself, and leaves all else to the planner that the context had
/// before, which sees them as tables.
#[derive(Debug)]
pub struct LoopPlanner {
    inner: Arc<dyn QueryPlanner + Send + Sync>,
}

impl LoopPlanner {
    pub fn new(inner: Arc<dyn QueryPlanner + Send + Sync>) -> Self {
        Self { inner }
    }
}

#[async_trait]
impl QueryPlanner for LoopPlanner {
    async fn create_physical_plan(
        &self,
        plan: &LogicalPlan,
        session: &dyn Session,
    ) -> Result<Plan> {
        let cluster = cluster::of(session.config());
        let state = session.as_any().downcast_ref::<SessionState>();
        if cluster.is_none()
            && own_nodes(plan)?.is_empty()
            && (state.is_none() || !Optimizer::has_work(plan))
        {
            return writes::all_or_nothing(self.inner.create_physical_plan(plan, session).await?);
        }
        let Some(state) = state else {
            return plan_err!("a fixpoint or handler can be planned only in a SessionContext");
        };
        let planning = Planning {
            inner: &*self.inner,
            state: state_inside_loops(state, cluster.is_some()),
            is_clustered: cluster.is_some(),
            optimizer: Optimizer::new(state, cluster.is_some()),
            loops: Mutex::default(),
            depth: AtomicUsize::new(0),
        };
        let own = HandlerFunction::with_fresh_caches(barrier::remove_all(plan.clone())?)?;
        let optimized = planning.optimizer.optimize(own).await?;
        let tables = planning.replace_own_nodes(optimized).await?;
        let planned = match cluster {
            Some(cluster) => {
                distributed::plan(&planning, &*cluster, &tables, handlers_called(plan)).await?
            }
            None => self.inner.create_physical_plan(&tables, session).await?,
        };
        let planned = writes::all_or_nothing(planned)?;
        let loops = match plan {
            LogicalPlan::Analyze(_) => planning.loops.into_inner(),
            LogicalPlan::Explain(Explain {
                explain_format: ExplainFormat::Indent | ExplainFormat::Tree,
                ..
            }) => Vec::new(),
            _ => return Ok(planned),
        };
        let loops = loops.into_iter().map(|(_, exec)| exec).collect();
        explain::with_more(planned, planning.optimizer.reasons(&handlers_called(plan)), loops)
    }
}

fn state_inside_loops(state: &SessionState, is_clustered: bool) -> SessionState {
    let mut state = state.clone();
    let options = state.config_mut().options_mut();
    if is_clustered {
        // With one partition, DataFusion plans no rehash that could be spread over workers.
        options.execution.target_partitions = options.execution.target_partitions.max(2);
    }
    // A dynamic filter would carry one iteration's bounds into the next.
    crate::mend::turn_off_dynamic_filters(options);
    // Scalar subqueries stay expressions, so that they can become slots.
    options.optimizer.enable_physical_uncorrelated_scalar_subquery = true;
    // A slot is nullable even where the subquery that it replaced was not.
    options.execution.skip_physical_aggregate_schema_check = true;
    state
}

/// The outermost loops and handlers of a plan.
fn own_nodes(plan: &LogicalPlan) -> Result<Vec<LogicalPlan>> {
    let mut nodes = Vec::new();
    plan.apply_with_subqueries(|node| {
        if as_node::<Fixpoint>(node).is_none() && as_node::<Handled>(node).is_none() {
            return Ok(TreeNodeRecursion::Continue);
        }
        nodes.push(node.clone());
        Ok(TreeNodeRecursion::Jump)
    })?;
    Ok(nodes)
}

/// The planning of one statement.
struct Planning<'a> {
    inner: &'a (dyn QueryPlanner + Send + Sync),
    state: SessionState,
    is_clustered: bool,
    optimizer: Optimizer,
    /// How many loops enclose what is being planned.
    depth: AtomicUsize,
    /// DataFusion copies a CTE to each place that reads it. The copies of a loop share one run.
    loops: Mutex<Vec<(Arc<Loop>, FixpointExec)>>,
}

impl Planning<'_> {
    /// Has DataFusion plan an optimised piece of a loop.
    async fn plan(&self, plan: LogicalPlan) -> Result<Plan> {
        self.inner.create_physical_plan(&self.replace_own_nodes(plan).await?, &self.state).await
    }

    /// Plans a base or an unchanging input. A worker tunes its own part of one.
    async fn plan_input(&self, plan: LogicalPlan) -> Result<Plan> {
        let plan = self.plan(plan).await?;
        if self.is_clustered { Ok(plan) } else { plan::intern_groups(plan) }
    }

    fn replace_own_nodes(&self, plan: LogicalPlan) -> BoxFuture<'_, Result<LogicalPlan>> {
        async move {
            let (mut planned, mut loops) = (Vec::new(), Vec::<(Arc<Loop>, FixpointExec)>::new());
            for node in own_nodes(&plan)? {
                let exec: Plan = if let Some(fixpoint) = as_node::<Fixpoint>(&node) {
                    let definition = &fixpoint.definition;
                    let at = loops.iter().position(|(other, _)| other == definition);
                    if at.is_none() {
                        loops.push((Arc::clone(definition), self.shared_loop(definition).await?));
                    }
                    Arc::new(loops[at.unwrap_or(loops.len() - 1)].1.for_member(fixpoint.member))
                } else if let Some(handled) = as_node::<Handled>(&node) {
                    let mut inputs = Vec::new();
                    for input in &handled.inputs {
                        inputs.push(self.plan(input.clone()).await?);
                    }
                    let spec = handled::spec(&self.state, handled)?;
                    Arc::new(HandlerExec::new(spec, inputs, node.schema().as_arrow()))
                } else {
                    continue;
                };
                planned.push((node, exec));
            }
            // Each plan is taken once, since two copies of a node cannot share their inputs.
            plan.transform_down_with_subqueries(|node| {
                let Some(at) = planned.iter().position(|(other, _)| *other == node) else {
                    return Ok(Transformed::no(node));
                };
                planned_table::scan(planned.remove(at).1, node.schema()).map(Transformed::yes)
            })
            .data()
        }
        .boxed()
    }

    async fn shared_loop(&self, definition: &Arc<Loop>) -> Result<FixpointExec> {
        let is_open = definition.plans().any(dependence::varies_between_runs);
        let known = self.loops.lock().iter().find(|(other, _)| other == definition).cloned();
        if let Some((_, exec)) = known.filter(|_| !is_open) {
            return Ok(exec);
        }
        let runs_once = self.depth.fetch_add(1, Relaxed) == 0 || !is_open;
        let checkpoints = self.state.config().get_extension::<Checkpoints>().filter(|_| runs_once);
        let exec =
            self.plan_loop(definition, is_open, checkpoints.map(|job| job.next_place())).await?;
        self.depth.fetch_sub(1, Relaxed);
        self.loops.lock().push((Arc::clone(definition), exec.clone()));
        Ok(exec)
    }

    async fn plan_loop(
        &self,
        definition: &Loop,
        is_open: bool,
        checkpoint: Option<Place>,
    ) -> Result<FixpointExec> {
        let settings = Settings::of(self.state.config_options());
        let iteration = ScalarSlot::new(IterationCall::NAME.to_owned(), DataType::Int64, true);
        let mut planner = StepPlanner::new(self, definition.id, &iteration, settings.mode);
        let mut relations = Vec::new();
        for member in &definition.members {
            let base = prepare::base(&self.state, member)?;
            let step = planner.prepare(match member.using.is_some() && !member.is_annotated() {
                true => prepare::with_op(member.step.clone())?,
                false => member.step.clone(),
            })?;
            relations.push(Relation { rules: self.rules(member)?, base, step });
        }
        let optimizer = self.optimizer.pinned(checkpoint.is_some());
        let recursion = Arc::new(Recursion::new(definition.id, iteration.clone(), relations));
        let (mut bases, mut steps) = (Vec::new(), Vec::new());
        for (at, Relation { base, step, .. }) in recursion.relations.iter().enumerate() {
            bases.push(optimizer.optimize(base.clone()).await?);
            steps.push(optimizer.for_step(&recursion, at).optimize(step.clone()).await?);
        }
        planner.optimizer = optimizer.for_step(&recursion, 0);
        let scans = match settings.mode {
            Mode::Delta if !self.is_clustered => {
                let stored = steps.iter().flat_map(|step| planner.unchanging_inputs(step));
                let (stored, parts) = (stored.collect(), bases.iter().chain(&steps).collect());
                SharedScans::plan(self, stored, parts).await?
            }
            _ => SharedScans::default(),
        };

        let (mut members, mut inputs) = (Vec::new(), Vec::new());
        for ((member, base), step) in definition.members.iter().zip(bases).zip(steps) {
            let rules = self.rules(member)?;
            inputs.push(self.plan_input(scans.apply(base)?).await?);
            let merge = member.using.is_none().then_some(&rules);
            inputs.push(planner.plan(scans.apply(step)?, merge).await?);
            if let Some(condition) = &member.condition {
                inputs.push(planner.plan(planner.prepare(condition.clone())?, None).await?);
            }
            let (has_condition, using) = (member.condition.is_some(), member.using.clone());
            members.push(plan::Member { rules, has_condition, using });
        }
        let spec = LoopSpec { members, settings, iteration, is_open, checkpoint };
        Ok(FixpointExec::new(spec, inputs, self.state.config().target_partitions()))
    }

    fn rules(&self, member: &Member) -> Result<Rules> {
        let amount =
            member.tolerance.as_ref().map(|expr| self.number(member, "TOLERANCE", expr, false));
        let limit = member
            .limit
            .as_ref()
            .map(|expr| self.number(member, "the iteration limit in OR AFTER", expr, true));
        Ok(Rules {
            name: member.name.clone(),
            schema: Arc::clone(&member.schema),
            key: member.key.clone(),
            merge: member.merge,
            tolerance: match amount.transpose()?.flatten() {
                Some(percent) if member.is_percent => Tolerance::Relative(percent / 100.0),
                Some(amount) => Tolerance::Absolute(amount),
                None => Tolerance::default_for(member.merge),
            },
            limit: limit.transpose()?.flatten().map(|limit| limit as u64),
            annotated: member.is_annotated() || member.using.is_some(),
        })
    }

    /// A NULL is as if the clause were left out.
    fn number(
        &self,
        member: &Member,
        clause: &str,
        expr: &Expr,
        is_whole: bool,
    ) -> Result<Option<f64>> {
        let simplifier = ExprSimplifier::new(SimplifyContext::default());
        let Expr::Literal(value, _) = simplifier.simplify(expr.clone())? else {
            return plan_err!("{clause} of fixpoint {} is {expr}, which has no value", member.name);
        };
        if value.is_null() {
            return Ok(None);
        }
        let is_valid = |number: &f64| *number >= 0.0 && !(is_whole && number.fract() != 0.0);
        let number =
            value.cast_to(&DataType::Float64).ok().and_then(|number| number.try_into().ok());
        number.filter(is_valid).map(Some).ok_or_else(|| {
            let kind = if is_whole { "whole number" } else { "number" };
            plan_datafusion_err!(
                "{clause} of fixpoint {} must be a {kind} from 0 up, not {value}",
                member.name
            )
        })
    }
}
