//! From a syntax tree to a logical plan, with DataFusion's own SQL planner.
//!
//! Which column a name means, and which type a parameter has, show only once the statement is
//! planned. Rather than a second implementation of SQL's scopes and typing, it is planned again
//! with what the last attempt showed. Most statements need one attempt.

mod algorithms;
mod columns;
mod constant;
mod ctes;
mod declared;
mod guards;
mod handlers;
mod loops;
mod names;
mod params;
mod relation;
mod tree;
mod types;
mod using;

use std::collections::HashMap;
use std::sync::Arc;

use datafusion::arrow::datatypes::DataType;
use datafusion::common::{DataFusionError, Result};
use datafusion::execution::{FunctionRegistry, SessionState};
use datafusion::logical_expr::{DdlStatement, Expr, LogicalPlan, LogicalPlanBuilder};
use datafusion::optimizer::AnalyzerRule;
use datafusion::optimizer::analyzer::type_coercion::TypeCoercion;

use self::algorithms::Calls;
use self::declared::Tables;
pub use self::declared::position;
pub use self::handlers::{HandlerFunction, Registry};
use self::loops::LoopBinder;
use self::names::{Names, misses};
use self::params::{Bindings, Usage};
pub use self::params::{Params, Probe};
use crate::cluster::stored;
use crate::error::mistake;
use crate::logical::IterationCall;
use crate::logical::walk::{any_node, any_own_expr, as_call};
use crate::mend;
use crate::syntax::{Parsed, Statement};

pub async fn plan(
    state: SessionState,
    statement: &Statement,
    params: &Params,
) -> Result<LogicalPlan> {
    if statement.is_declaration() {
        statement.declaration()?;
        return LogicalPlanBuilder::empty(false).build();
    }
    let tables = declared::find_tables(&state, &statement.declarations()?).await?;
    plan_declared(state, statement, &tables, params).await
}

/// `tables` are what there is for the tables that the statement's script declares.
async fn plan_declared(
    mut state: SessionState,
    statement: &Statement,
    tables: &Tables,
    params: &Params,
) -> Result<LogicalPlan> {
    state.config_mut().options_mut().sql_parser.collect_spans = true;
    let declarations = statement.declarations()?;
    declared::show_tables(&mut state, &declarations, tables)?;
    let params = declared::complete(&state, &declarations, params)?;
    let mut parsed = statement.parse(state.config_options())?;
    for clause in &parsed.clauses {
        state.register_udf(Arc::new(IterationCall::unbound(&clause.iteration).into()))?;
    }
    columns::imply_wildcards(&mut parsed.tree)?;
    Calls::take(&mut state, &mut parsed.tree, &params)?;
    handlers::expand(&mut state, &mut parsed)?;
    let mut binder = Binder { names: Names::gather(&state, &parsed.tree).await?, state, parsed };

    let used = params.used_by(&binder.parsed.tree)?;
    let usages = binder.infer_usages(&used).await?;
    let (plan, _) = binder.plan(&used.bind(&usages, |_| true)?).await?;
    let mut plan =
        handlers::lower(guards::keep(mend::joins(plan)?)?, binder.state.config_options())?;
    if statement.is_query() {
        plan = declared::choose_columns(plan, &declarations, &params)?;
    }

    let is_stray = |expr: &Expr| {
        as_call::<IterationCall>(expr)
            .is_some_and(|call| call.owner.is_none() && call.name == IterationCall::NAME)
    };
    if any_node(&plan, |node| any_own_expr(node, is_stray)) {
        return Err(mistake(
            tree::first_call(&binder.parsed.tree, IterationCall::NAME),
            "iteration() has a value only in the step or the OR WHEN of a fixpoint",
            "in a base, write 0; to see it in the result, give the step a column for it",
        ));
    }
    if let LogicalPlan::Ddl(DdlStatement::CreateView(view)) = &mut plan {
        view.definition = Some(statement.text().to_owned());
    }
    stored::with_key(plan, &binder.parsed.partition_key, &binder.state)
}

struct Binder {
    state: SessionState,
    parsed: Parsed,
    names: Names,
}

/// A plan, and the column types that its bases' bare parameters stand in.
type Planned = (LogicalPlan, HashMap<String, DataType>);

impl Binder {
    /// Finds how parameters are used, by planning the statement with them left open.
    async fn infer_usages(&mut self, used: &Params) -> Result<HashMap<String, Usage>> {
        let mut usages = HashMap::new();
        if used.is_empty() || self.note_usages(&Bindings::default(), &mut usages).await {
            return Ok(usages);
        }
        // Some place needs a value at once, as a table function's argument does.
        for name in used.names() {
            let others = used.bind(&usages, |other| other != name)?;
            self.note_usages(&others, &mut usages).await;
        }
        Ok(usages)
    }

    async fn note_usages(&mut self, bound: &Bindings, usages: &mut HashMap<String, Usage>) -> bool {
        let Ok((plan, base_types)) = self.plan(bound).await else { return false };
        let coerced = TypeCoercion::new().analyze(plan.clone(), self.state.config_options());
        params::note_usages(&coerced.unwrap_or(plan), base_types, usages);
        true
    }

    /// Plans the statement, respelling each name that is not found as it stands.
    async fn plan(&mut self, bound: &Bindings) -> Result<Planned> {
        loop {
            let error = match self.attempt(bound, &self.names).await {
                Ok(planned) => return Ok(planned),
                Err(error) => error,
            };
            self.names = self.respell(bound, error).await?;
        }
    }

    /// Settles the uses of the name that `error` misses. DataFusion does not always say which use
    /// it means, so each is first given a name of its own that cannot be found.
    async fn respell(&self, bound: &Bindings, error: DataFusionError) -> Result<Names> {
        let (mut names, mut open) = (self.names.clone(), self.names.suspects(&error));
        let suspects = open.len();
        open.iter().for_each(|name| names.choose(name, &name.decoy()));
        while let Err(missed) = self.attempt(bound, &names).await
            && let Some(at) = open.iter().position(|name| misses(&missed, &name.decoy()))
        {
            let name = open.swap_remove(at);
            let mut found = Vec::new();
            for spelling in [&name.preferred].into_iter().chain(&name.others) {
                names.choose(name, spelling);
                if !self.attempt(bound, &names).await.is_err_and(|error| misses(&error, spelling)) {
                    found.push(spelling);
                }
                if found.first() == Some(&&name.preferred) {
                    break;
                }
            }
            if let [first, second, ..] = found[..] {
                return Err(names::ambiguous(&name.written, first, second));
            }
            names.settle(name, found.pop().unwrap_or(&name.preferred));
        }
        open.iter().for_each(|name| names.choose(name, &name.preferred));
        if open.len() < suspects { Ok(names) } else { Err(error) }
    }

    async fn attempt(&self, bound: &Bindings, names: &Names) -> Result<Planned> {
        let (mut state, mut tree) = (self.state.clone(), self.parsed.tree.clone());
        names.apply(&mut tree)?;
        using::merge_keys(&mut tree)?;
        for function in bound.apply(&mut tree)? {
            state.register_udf(function)?;
        }
        let normalize = state.config_options().sql_parser.enable_ident_normalization;
        let shows_annotations = columns::hide_annotations(&mut tree);
        let groups = ctes::group_loops(&mut tree, &self.parsed.clauses, normalize)?;
        let loops = Arc::new(LoopBinder::new(groups, shows_annotations));
        state.register_relation_planner(Arc::clone(&loops) as _)?;
        Ok((state.statement_to_plan(tree).await?, loops.parameter_types()))
    }
}
