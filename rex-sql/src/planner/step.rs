//! Splits a step in three: what runs once, what runs on deltas, and what DataFusion re-runs.

use std::sync::Arc;

use datafusion::common::Result;
use datafusion::common::tree_node::{Transformed, TransformedResult, TreeNode, TreeNodeRecursion};
use datafusion::logical_expr::{Expr, ExprSchemable, LogicalPlan, ScalarUDF};
use futures::FutureExt;
use futures::future::BoxFuture;
use parking_lot::Mutex;
use rex_core::{Mode, Optimization, Rules};
use rex_physical::functions::ScalarSlot;
use rex_physical::plan::{DeltaExec, InputSlot, LoopInputExec, Plan};

use super::dependence::{applies_random, is_random};
use super::{Planning, operators, planned_table, prepare};
use crate::logical::walk::{
    any_node, any_own_expr, as_call, enclosing_recursion, rewrite_nodes, rewrite_own_exprs,
};
use crate::logical::{Handled, IterationCall, LoopId, LoopScan, as_node};
use crate::optimizer::{Optimizer, edges_last};

pub struct StepPlanner<'a> {
    planning: &'a Planning<'a>,
    pub optimizer: Optimizer,
    id: LoopId,
    mode: Mode,
    iteration: ScalarSlot,
    /// The slots of this loop that hold another value in each stratum.
    changing_slots: Mutex<Vec<ScalarSlot>>,
}

impl<'a> StepPlanner<'a> {
    pub(super) fn new(
        planning: &'a Planning<'a>,
        id: LoopId,
        iteration: &ScalarSlot,
        mode: Mode,
    ) -> Self {
        let changing_slots = Mutex::new(vec![iteration.clone()]);
        Self {
            planning,
            optimizer: planning.optimizer.clone(),
            id,
            mode,
            iteration: iteration.clone(),
            changing_slots,
        }
    }

    /// Optimises a step or a condition.
    pub fn prepare(&self, plan: LogicalPlan) -> Result<LogicalPlan> {
        let is_own = |call: &IterationCall| call.owner == Some(self.id);
        let plan = IterationCall::replace(plan, is_own, self.iteration.clone().into())?;
        self.with_joins_ordered(prepare::step(&self.planning.state, plan)?)
    }

    fn with_joins_ordered(&self, plan: LogicalPlan) -> Result<LogicalPlan> {
        if self.mode == Mode::NoDelta || !self.optimizer.allows(Optimization::JoinOrder) {
            return Ok(plan);
        }
        let ordered = edges_last(plan, &|plan| self.changes(plan))?;
        if ordered.transformed {
            let reason =
                "join order: of tables that share one key, the one that is grouped by comes last";
            self.optimizer.explain(reason.to_owned());
        }
        Ok(ordered.data)
    }

    /// The largest subtrees of a prepared plan that do not depend on the loop.
    pub fn unchanging_inputs<'p>(&self, plan: &'p LogicalPlan) -> Vec<&'p LogicalPlan> {
        match self.changes(plan) {
            true => plan.inputs().into_iter().flat_map(|p| self.unchanging_inputs(p)).collect(),
            false => vec![plan],
        }
    }

    /// Plans a prepared step that is merged under `rules`, or else one that has a handler, or a
    /// condition.
    pub fn plan<'b>(
        &'b self,
        plan: LogicalPlan,
        rules: Option<&'b Rules>,
    ) -> BoxFuture<'b, Result<Plan>> {
        async move {
            let (plan, subqueries) = self.lift_scalar_subqueries(plan)?;
            let mut scalars = Vec::new();
            for (slot, subquery) in subqueries {
                scalars.push((slot, self.plan(self.with_joins_ordered(subquery)?, None).await?));
            }
            let mut planned = match self.mode {
                Mode::NoDelta => self.rerun(plan).await?,
                Mode::Delta => self.split(&plan).await?,
            };
            if let Some(rules) = rules {
                planned = DeltaExec::for_merge(planned, rules)?;
            }
            Ok(DeltaExec::with_scalars(planned, scalars))
        }
        .boxed()
    }

    /// Replaces each uncorrelated scalar subquery with a slot, and gives the slots with their queries.
    fn lift_scalar_subqueries(
        &self,
        plan: LogicalPlan,
    ) -> Result<(LogicalPlan, Vec<(ScalarSlot, LogicalPlan)>)> {
        let mut lifted: Vec<(ScalarSlot, LogicalPlan)> = Vec::new();
        let plan = plan.transform_down(|node| {
            if !self.changes(&node) {
                return Ok(Transformed::new(node, false, TreeNodeRecursion::Jump));
            }
            rewrite_own_exprs(node, |expr, schema| {
                let query = match &expr {
                    Expr::ScalarSubquery(query) if query.outer_ref_columns.is_empty() => {
                        &*query.subquery
                    }
                    _ => return Ok(Transformed::no(expr)),
                };
                let at =
                    lifted.iter().position(|(_, other)| other == query).unwrap_or(lifted.len());
                if at == lifted.len() {
                    let changes = self.changes(query);
                    let slot = ScalarSlot::new(
                        format!("subquery{}", at + 1),
                        expr.get_type(schema)?,
                        changes,
                    );
                    self.changing_slots.lock().extend(changes.then(|| slot.clone()));
                    lifted.push((slot, query.clone()));
                }
                Ok(Transformed::yes(ScalarUDF::from(lifted[at].0.clone()).call(Vec::new())))
            })
        });
        Ok((plan.data()?, lifted))
    }

    fn own_scan<'p>(&self, node: &'p LogicalPlan) -> Option<&'p LoopScan> {
        as_node::<LoopScan>(node).filter(|scan| scan.owner == self.id)
    }

    /// Whether the node can treat a row differently from one stratum to the next.
    fn has_changing_expr(&self, node: &LogicalPlan) -> bool {
        let slots = self.changing_slots.lock();
        applies_random(node)
            || any_own_expr(node, |expr| {
                is_random(expr) || as_call(expr).is_some_and(|slot| slots.contains(slot))
            })
    }

    fn changes(&self, plan: &LogicalPlan) -> bool {
        any_node(plan, |node| self.own_scan(node).is_some() || self.has_changing_expr(node))
    }

    fn runs_on_deltas(&self, node: &LogicalPlan) -> bool {
        // Comparing a job's result costs less than comparing what its mappers write. But on a
        // cluster, a job that is re-run would go to the requestor.
        let is_job =
            as_node(node).is_some_and(Handled::reduces_in_tasks) && !self.planning.is_clustered;
        operators::exists_for(node) && !is_job && !self.has_changing_expr(node)
    }

    fn split<'b>(&'b self, plan: &'b LogicalPlan) -> BoxFuture<'b, Result<Plan>> {
        async move {
            let schema = plan.schema().as_arrow();
            if let Some(scan) = self.own_scan(plan) {
                return Ok(DeltaExec::scan(scan.member, &scan.name, scan.view, schema));
            }
            if !self.changes(plan) {
                return Ok(DeltaExec::once(self.planning.plan_input(plan.clone()).await?, schema));
            }
            if !self.runs_on_deltas(plan) {
                return self.rerun(plan.clone()).await;
            }
            let mut inputs = Vec::new();
            for input in plan.inputs() {
                inputs.push(self.split(input).await?);
            }
            let sizes = match plan {
                LogicalPlan::Join(join) => self.optimizer.join_sizes(join).await?,
                _ => None,
            };
            operators::build(&self.planning.state, plan, inputs, sizes)
        }
        .boxed()
    }

    /// Whether a re-run plan takes this subtree as an input. Filters and projections stay inside
    /// it, as a LIMIT above them may depend on an ORDER BY beneath.
    fn is_rerun_input(&self, plan: &LogicalPlan) -> bool {
        let reads_data = |node: &LogicalPlan| {
            matches!(node, LogicalPlan::TableScan(_) | LogicalPlan::Extension(_))
        };
        let keeps_state = matches!(plan, LogicalPlan::Join(_) | LogicalPlan::Aggregate(_))
            || as_node::<Handled>(plan).is_some_and(Handled::keeps_state);
        self.mode == Mode::Delta
            && enclosing_recursion(plan).is_none()
            && match self.changes(plan) {
                true => keeps_state && self.runs_on_deltas(plan),
                false => any_node(plan, reads_data) && !is_ordered(plan),
            }
    }

    async fn rerun(&self, plan: LogicalPlan) -> Result<Plan> {
        let schema = Arc::clone(plan.schema());
        // Only an input of several partitions can be read on several workers.
        let Planning { is_clustered, state, .. } = self.planning;
        let partitions = if *is_clustered { state.config().target_partitions() } else { 1 };
        let mut cut: Vec<(InputSlot, LogicalPlan)> = Vec::new();
        let mut as_input = |subtree: LogicalPlan| {
            let columns = Arc::clone(subtree.schema());
            let at = cut.iter().position(|(_, other)| *other == subtree).unwrap_or(cut.len());
            if at == cut.len() {
                cut.push((InputSlot::default(), subtree));
            }
            let input = LoopInputExec::new(
                cut[at].0.clone(),
                at + 1,
                Arc::clone(columns.inner()),
                partitions,
            );
            planned_table::scan(Arc::new(input), &columns)
        };
        let plan = plan.transform_down(|node| match self.is_rerun_input(&node) {
            true => Ok(Transformed::new(as_input(node)?, true, TreeNodeRecursion::Jump)),
            false => Ok(Transformed::no(node)),
        });
        let plan = rewrite_nodes(plan.data()?, &mut |node| match self.own_scan(&node) {
            Some(_) => as_input(node).map(Transformed::yes),
            None => Ok(Transformed::no(node)),
        })?;

        let always = self.mode == Mode::NoDelta || self.changes(&plan);
        let mut inputs = Vec::new();
        for (slot, subtree) in cut {
            inputs.push((slot, self.split(&subtree).await?));
        }
        Ok(DeltaExec::rerun(self.planning.plan(plan).await?, inputs, always, schema.as_arrow()))
    }
}

/// Whether the plan's rows have an order that its consumer may rely on, and an input would lose.
fn is_ordered(plan: &LogicalPlan) -> bool {
    match plan {
        LogicalPlan::Sort(_) => true,
        LogicalPlan::Projection(_)
        | LogicalPlan::SubqueryAlias(_)
        | LogicalPlan::Filter(_)
        | LogicalPlan::Limit(_) => is_ordered(plan.inputs()[0]),
        _ => false,
    }
}
