//! The entry point of the Rust API.

use std::path::PathBuf;
use std::sync::Arc;

use datafusion::arrow::datatypes::SchemaRef;
use datafusion::common::TableReference;
use datafusion::common::config::ExtensionOptions;
use datafusion::execution::runtime_env::{RuntimeEnv, RuntimeEnvBuilder};
use datafusion::logical_expr::{
    self, AggregateUDF, DdlStatement, LogicalPlan, LogicalPlanBuilder, ScalarUDF, SetVariable,
};
use datafusion::object_store::ObjectStore;
use datafusion::object_store::path::Path;
use datafusion::prelude::{DataFrame, SessionConfig, SessionContext};
use rex_core::handlers::Handler;
use rex_core::{Extreme, Settings};
use rex_physical::functions::{ExtremeAggregate, RaiseError};
use rex_physical::plan::RevealLoops;

use crate::bind::Registry;
use crate::describe::{Description, describe};
use crate::logical::IterationCall;
use crate::planner::{GroupedExtremes, LoopPlanner};
use crate::{Error, Params, Statement, bind, changes, cluster, mend, tables};

/// Runs RQL: tables, settings, and a DataFusion context that can plan fixpoints.
///
/// Results are DataFusion [`DataFrame`]s. A loop starts when its result is read, and stops when
/// the future or stream that reads it is dropped. Clones share everything.
#[derive(Clone)]
pub struct Session {
    context: SessionContext,
}

impl Default for Session {
    fn default() -> Self {
        Self::new()
    }
}

impl Session {
    pub fn new() -> Self {
        let config = SessionConfig::new().with_information_schema(true);
        let object_store_registry = Arc::new(tables::Stores::default());
        let runtime = RuntimeEnv { object_store_registry, ..RuntimeEnv::default() };
        Self::from_context(SessionContext::new_with_config_rt(config, Arc::new(runtime)))
    }

    /// Adds RQL to a context of your own, whose tables, functions, rules and planner stay in use.
    ///
    /// The context is changed in place, so it can itself query a view that holds a fixpoint. Add any
    /// physical optimizer rules of your own first. Unless it has a [`Self::runtime`], write Azure's
    /// URLs as `az://CONTAINER`, since DataFusion takes each `CONTAINER@ACCOUNT` for the same store.
    pub fn from_context(context: SessionContext) -> Self {
        let state = context.state();
        if !state.physical_optimizers().iter().any(|rule| rule.name() == RevealLoops::NAME) {
            let (id, inner) = (state.session_id().to_owned(), Arc::clone(state.query_planner()));
            let mut state = mend::with_rules(state)
                .with_session_id(id)
                .with_query_planner(Arc::new(LoopPlanner::new(inner)))
                .with_optimizer_rule(Arc::new(GroupedExtremes))
                .with_physical_optimizer_rule(Arc::new(RevealLoops))
                .build();
            let pool = Arc::clone(&state.runtime_env().memory_pool);
            let options = state.config_mut().options_mut();
            rex_physical::memory::fit_sorts(options, &*pool);
            options.extensions.insert(Settings::default());
            mend::turn_off_faulty_rules(options);
            state.config_mut().set_extension(Arc::new(Registry::bundled()));
            for format in tables::copy_formats() {
                // It fails only if the context has its own format of that name, which stays.
                let _ = state.register_file_format(format, false);
            }
            *context.state_ref().write() = state;
            context.register_udf(ScalarUDF::from(IterationCall::unbound(IterationCall::NAME)));
            context.register_udf(ScalarUDF::from(RaiseError::default()));
            for extreme in [Extreme::Min, Extreme::Max] {
                context.register_udaf(AggregateUDF::from(ExtremeAggregate::argument(extreme)));
            }
        }
        Self { context }
    }

    /// The DataFusion context, for registering batches, table providers and functions.
    pub fn context(&self) -> &SessionContext {
        &self.context
    }

    /// Changes a setting, as `SET` does.
    pub fn set(&self, key: &str, value: &str) -> Result<(), Error> {
        let plan = set_plan(key.to_lowercase(), value.to_owned());
        // A SET never waits.
        futures::executor::block_on(self.context.execute_logical_plan(plan))?;
        Ok(())
    }

    /// Makes a file, folder, glob or object-store URL the table `name`. `columns` rename its leading columns.
    pub async fn register(&self, name: &str, path: &str, columns: &[&str]) -> Result<(), Error> {
        self.register_with(name, path, columns, &[]).await.map(drop)
    }

    /// As [`Self::register`], with `options` such as `("delimiter", ";")` in the place of guesses.
    /// It gives a note on each guess that could be wrong.
    pub async fn register_with(
        &self,
        name: &str,
        path: &str,
        columns: &[&str],
        options: &[(&str, &str)],
    ) -> Result<Vec<String>, Error> {
        let (table, notes) = tables::open(&self.context.state(), path, columns, options).await?;
        self.context.deregister_table(TableReference::bare(name))?;
        self.context.register_table(TableReference::bare(name), table)?;
        Ok(notes)
    }

    /// Lets queries call `handler`. It takes the place of any function of the same name.
    pub fn register_handler(&self, handler: Handler) -> Result<(), Error> {
        let state = self.context.state_ref();
        let mut state = state.write();
        let known = state.config().get_extension::<Registry>().unwrap_or_default();
        let mut registry = Registry::clone(&known);
        registry.add(handler)?;
        state.config_mut().set_extension(Arc::new(registry));
        Ok(())
    }

    /// Runs the statements of `text` in order, and gives the last one's result, still unread.
    pub async fn sql(&self, text: &str) -> Result<DataFrame, Error> {
        self.sql_with(text, &Params::new()).await
    }

    /// As [`Self::sql`], with values for `$name`, `$1` and `?`.
    pub async fn sql_with(&self, text: &str, params: &Params) -> Result<DataFrame, Error> {
        let mut statements = self.split(text)?;
        let Some(last) = statements.pop() else {
            return Ok(self.context.read_empty()?.limit(0, Some(0))?);
        };
        for statement in statements {
            self.execute(&statement, params).await?.collect().await?;
        }
        self.execute(&last, params).await
    }

    /// Cuts a script at its semicolons, for a caller that wants every result.
    pub fn split(&self, text: &str) -> Result<Vec<Statement>, Error> {
        Statement::split(text, self.context.state_ref().read().config_options())
    }

    /// Plans one statement. DDL, `SET`, `UPDATE` and `DELETE` take effect now; anything else when
    /// its result is read.
    pub async fn execute(
        &self,
        statement: &Statement,
        params: &Params,
    ) -> Result<DataFrame, Error> {
        self.apply(self.plan(statement, params).await?).await
    }
}

/// For the server, which checks a statement between its planning and its effect, and for Python.
#[doc(hidden)]
impl Session {
    pub async fn plan(&self, statement: &Statement, params: &Params) -> Result<LogicalPlan, Error> {
        self.find_stored_tables().await?;
        let plan = bind::plan(self.context.state(), statement, params).await;
        plan.map_err(|error| statement.locate(error))
    }

    pub async fn apply(&self, plan: LogicalPlan) -> Result<DataFrame, Error> {
        if cluster::stored::execute(&self.context, &plan).await? {
            return Ok(DataFrame::new(
                self.context.state(),
                LogicalPlanBuilder::empty(false).build()?,
            ));
        }
        let locations = match &plan {
            LogicalPlan::Copy(copy) => std::slice::from_ref(&copy.output_url),
            LogicalPlan::Ddl(DdlStatement::CreateExternalTable(table)) => &table.locations[..],
            _ => &[],
        };
        for location in locations {
            tables::register_store(&self.context.state(), location)?;
        }
        Ok(changes::execute(&self.context, rex_reset_as_set(plan)).await?)
    }

    pub async fn describe(&self, statement: &Statement) -> Result<Description, Error> {
        self.find_stored_tables().await?;
        describe(&self.context.state(), statement).await
    }

    pub async fn find_stored_tables(&self) -> Result<(), Error> {
        let cluster = cluster::of(self.context.state_ref().read().config());
        if let Some(cluster) = cluster {
            cluster.refresh(&self.context).await?;
        }
        Ok(())
    }

    /// A plan's own schema shows a `UNION` or `CASE` with the type of its first branch.
    pub fn result_schema(&self, plan: LogicalPlan) -> Result<SchemaRef, Error> {
        let state = self.context.state();
        let typed = state.analyzer().execute_and_check(plan, state.config_options(), |_, _| {})?;
        Ok(Arc::clone(typed.schema().inner()))
    }

    /// With no `limit`, queries may grow until the process has most of the machine's memory.
    pub fn runtime(limit: Option<usize>) -> Result<Arc<RuntimeEnv>, Error> {
        Ok(RuntimeEnvBuilder::new()
            .with_memory_pool(rex_physical::memory::pool(limit))
            .with_object_store_registry(Arc::new(tables::Stores::default()))
            .build_arc()?)
    }

    /// The local files that [`Self::register`] reads for `path`.
    pub fn files(path: &str) -> Result<Vec<PathBuf>, Error> {
        Ok(if tables::is_url(path) { Vec::new() } else { tables::list(path)? })
    }

    /// The store that a folder or URL is in, and its place there.
    pub fn object_store(location: &str) -> Result<(Arc<dyn ObjectStore>, Path), Error> {
        Ok(tables::object_store(location)?)
    }
}

fn set_plan(variable: String, value: String) -> LogicalPlan {
    LogicalPlan::Statement(logical_expr::Statement::SetVariable(SetVariable { variable, value }))
}

/// DataFusion can reset only its own settings.
fn rex_reset_as_set(plan: LogicalPlan) -> LogicalPlan {
    let LogicalPlan::Statement(logical_expr::Statement::ResetVariable(reset)) = &plan else {
        return plan;
    };
    let default =
        Settings::default().entries().into_iter().find(|entry| entry.key == reset.variable);
    default.and_then(|entry| Some(set_plan(entry.key, entry.value?))).unwrap_or(plan)
}
