//! The rules that decide by cost, after DataFusion's own have run. docs/optimizer.md describes them.
//!
//! A rule first looks at a plan's shape. Only where that leaves a choice does it ask for an
//! `estimate`, which reads `samples` of the tables and, in a step, simulates the `recursion`.

mod aggregates;
mod domains;
mod estimate;
mod joins;
mod predicates;
mod recursion;
mod safety;
mod samples;
mod unique;

use std::fmt;
use std::sync::Arc;

use datafusion::common::tree_node::Transformed;
use datafusion::common::{DFSchema, Result};
use datafusion::execution::SessionState;
use datafusion::logical_expr::{Expr, Join, LogicalPlan};
use datafusion::optimizer::{OptimizerConfig, OptimizerContext, OptimizerRule};
use datafusion::physical_expr::{PhysicalExpr, create_physical_expr};
use parking_lot::Mutex;
use rex_core::handlers::{Handler, Kind};
use rex_core::{Mode, Optimization, Settings};
use rex_physical::blocking;
use rex_physical::shard::JoinSizes;

use self::estimate::{Estimate, Estimator};
pub use self::joins::edges_last;
pub use self::recursion::{Recursion, Relation};
use self::samples::Samples;
use crate::bind::HandlerFunction;
use crate::logical::walk::{any_node, any_own_expr, as_call};
use crate::logical::{Handled, as_node};
use crate::mend::MergeProjections;
use crate::planner::GroupedExtremes;

/// What all the plans of a statement share.
struct Statement {
    state: SessionState,
    settings: Settings,
    is_clustered: bool,
    samples: Samples,
    reasons: Mutex<Vec<String>>,
}

#[derive(Clone)]
pub struct Optimizer {
    statement: Arc<Statement>,
    /// The loop, and the member of it, whose step is being optimised.
    step: Option<(Arc<Recursion>, usize)>,
    /// A checkpoint fits only the operators that wrote it, so no estimate may choose those.
    is_pinned: bool,
}

impl Optimizer {
    pub fn new(state: &SessionState, is_clustered: bool) -> Self {
        let statement = Statement {
            state: state.clone(),
            settings: Settings::of(state.config_options()),
            is_clustered,
            samples: Samples::default(),
            reasons: Mutex::default(),
        };
        Self { statement: Arc::new(statement), step: None, is_pinned: false }
    }

    pub fn pinned(&self, is_pinned: bool) -> Self {
        Self { is_pinned, ..self.clone() }
    }

    pub fn for_step(&self, recursion: &Arc<Recursion>, member: usize) -> Self {
        Self { step: Some((Arc::clone(recursion), member)), ..self.clone() }
    }

    /// Whether any rule could change `plan`.
    pub fn has_work(plan: &LogicalPlan) -> bool {
        any_node(plan, |node| {
            matches!(node, LogicalPlan::Join(_))
                || as_node::<Handled>(node).is_some()
                || any_own_expr(node, |expr| as_call::<HandlerFunction>(expr).is_some())
        })
    }

    pub async fn optimize(&self, plan: LogicalPlan) -> Result<LogicalPlan> {
        if !Self::has_work(&plan) {
            return Ok(plan);
        }
        let all: [(_, _, bool, Rewrite); 3] = [
            ("join_order", Optimization::JoinOrder, self.reshapes(), joins::rewrite),
            ("pre_aggregation", Optimization::PreAggregation, self.reshapes(), aggregates::rewrite),
            ("predicate_order", Optimization::PredicateOrder, true, predicates::rewrite),
        ];
        let chosen = all.into_iter().filter(|(_, part, applies, _)| *applies && self.allows(*part));
        let rules = chosen.map(|(name, _, _, rewrite)| {
            Arc::new(Rule { name, rewrite, optimizer: self.clone() }) as _
        });
        let rules = datafusion::optimizer::Optimizer::with_rules(rules.collect());
        let options = Arc::clone(self.statement.state.config_options());
        let config = OptimizerContext::new_with_config_options(options).with_max_passes(1);
        // Sampling and calibration wait for files and for users' code.
        blocking(move || rules.optimize(plan, &config, |_, _| {})).await
    }

    /// What a cluster needs to choose between broadcast and rehash, if `join` leaves that choice.
    pub async fn join_sizes(&self, join: &Join) -> Result<Option<JoinSizes>> {
        if !(self.statement.is_clustered
            && self.reshapes()
            && self.allows(Optimization::ClusterCosts))
        {
            return Ok(None);
        }
        let (optimizer, join) = (self.clone(), join.clone());
        blocking(move || Ok(joins::sizes(&optimizer, &join))).await
    }

    /// For `EXPLAIN` of a statement that calls `handlers`.
    pub fn reasons(&self, handlers: &[Handler]) -> Vec<String> {
        let cached = handlers.iter().filter(|handler| {
            matches!(handler.kind(), Kind::Scalar(_) | Kind::Table(_))
                && self.statement.settings.caches(handler.signature())
        });
        for name in cached.map(Handler::name) {
            self.explain(format!(
                "function cache: {name} is deterministic, so its results are kept while that pays"
            ));
        }
        self.statement.reasons.lock().clone()
    }

    pub fn explain(&self, reason: String) {
        let mut reasons = self.statement.reasons.lock();
        if !reasons.contains(&reason) {
            reasons.push(reason);
        }
    }

    pub fn allows(&self, part: Optimization) -> bool {
        self.statement.settings.optimizer.allows(part)
    }

    /// Whether rules may add and move operators. `no_delta` runs a step as it is written.
    fn reshapes(&self) -> bool {
        !self.is_pinned && (self.step.is_none() || self.statement.settings.mode == Mode::Delta)
    }

    fn recursion(&self) -> Option<&Recursion> {
        self.step.as_ref().map(|(recursion, _)| &**recursion)
    }

    /// Whether `plan` can give other rows in each stratum.
    fn changes(&self, plan: &LogicalPlan) -> bool {
        self.recursion().is_some_and(|recursion| recursion.changes(plan))
    }

    /// In a step, it is of all strata together.
    fn estimate(&self, plan: &LogicalPlan) -> Option<Estimate> {
        let mut estimator = Estimator::new(self);
        if self.changes(plan) {
            estimator.assume(self.recursion()?.forecast(self)?.clone());
        }
        estimator.estimate(plan)
    }

    fn compile(&self, expr: &Expr, input: &DFSchema) -> Result<Arc<dyn PhysicalExpr>> {
        let props = self.statement.state.execution_props();
        create_physical_expr(expr, input, props, &Default::default())
    }
}

type Rewrite = fn(&Optimizer, LogicalPlan) -> Result<Transformed<LogicalPlan>>;

struct Rule {
    name: &'static str,
    rewrite: Rewrite,
    optimizer: Optimizer,
}

impl fmt::Debug for Rule {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.name)
    }
}

impl OptimizerRule for Rule {
    fn name(&self) -> &str {
        self.name
    }

    fn rewrite(
        &self,
        plan: LogicalPlan,
        config: &dyn OptimizerConfig,
    ) -> Result<Transformed<LogicalPlan>> {
        let rewritten = (self.rewrite)(&self.optimizer, plan)?;
        if !rewritten.transformed {
            return Ok(rewritten);
        }
        let plan = MergeProjections::default().rewrite(rewritten.data, config)?.data;
        Ok(Transformed::yes(GroupedExtremes.rewrite(plan, config)?.data))
    }
}

/// Two or three digits of a count.
fn rounded(count: f64) -> String {
    match [(1e9, "G"), (1e6, "M"), (1e3, "k")].into_iter().find(|(unit, _)| count >= *unit) {
        _ if count >= 1e12 => format!("{count:.1e}"),
        Some((unit, letter)) if count < 10.0 * unit => format!("{:.1}{letter}", count / unit),
        Some((unit, letter)) => format!("{:.0}{letter}", count / unit),
        None => format!("{count:.0}"),
    }
}
