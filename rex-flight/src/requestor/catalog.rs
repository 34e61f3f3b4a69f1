//! The tables that a cluster adds to a session: those that are stored, and `workers()`.

use std::sync::Arc;

use async_trait::async_trait;
use datafusion::arrow::array::{ArrayRef, BooleanArray, RecordBatch, StringArray, UInt64Array};
use datafusion::arrow::datatypes::SchemaRef;
use datafusion::catalog::{Session, TableFunctionArgs, TableFunctionImpl, TableProvider};
use datafusion::common::Statistics;
use datafusion::common::stats::Precision;
use datafusion::common::{Result, TableReference, plan_err};
use datafusion::datasource::MemTable;
use datafusion::logical_expr::{Expr, TableType};
use datafusion::physical_expr::PhysicalExpr;
use datafusion::physical_expr::expressions::Column;
use datafusion::physical_plan::projection::ProjectionExec;
use datafusion::prelude::SessionContext;
use futures::future::try_join_all;
use rex_core::Settings;
use rex_physical::plan::{Plan, bare_properties};

use super::Cluster;
use super::survey::Survey;
use crate::wire::exec::Exec;
use crate::wire::manifest::{FORMAT_VERSION, Manifest};
use crate::wire::messages::{Call, Profile};
use crate::wire::resident::{Origin, Resident};

#[derive(Debug, PartialEq)]
pub struct StoredTable {
    name: String,
    generation: u64,
    schema: SchemaRef,
    key: Vec<usize>,
    holders: Vec<Vec<usize>>,
    bytes: u64,
}

#[async_trait]
impl TableProvider for StoredTable {
    fn schema(&self) -> SchemaRef {
        Arc::clone(&self.schema)
    }

    fn table_type(&self) -> TableType {
        TableType::Base
    }

    fn statistics(&self) -> Option<Statistics> {
        let rows = self.bytes as usize / rex_physical::row_bytes(&self.schema).max(1);
        Some(Statistics::new_unknown(&self.schema).with_num_rows(Precision::Inexact(rows)))
    }

    async fn scan(
        &self,
        state: &dyn Session,
        projection: Option<&Vec<usize>>,
        _: &[Expr],
        _: Option<usize>,
    ) -> Result<Plan> {
        let wanted =
            projection.cloned().unwrap_or_else(|| (0..self.schema.fields().len()).collect());
        let mut columns = wanted.clone();
        columns.sort_unstable();
        columns.dedup();
        let place = |at: &usize| columns.binary_search(at).ok();
        let properties = bare_properties(
            Arc::new(self.schema.project(&columns)?),
            state.config().target_partitions(),
        );
        let resident = Resident {
            origin: Origin::Table {
                name: self.name.clone(),
                generation: self.generation,
                columns: columns.clone(),
            },
            pieces: self.holders.len(),
            key: self.key.iter().map(place).collect(),
            holders: self.holders.clone(),
        };
        let scan = Exec::plan(resident, Vec::new(), properties);
        if wanted == columns {
            return Ok(scan);
        }
        let picked = wanted.iter().filter_map(|at| {
            let name = self.schema.field(*at).name();
            Some((Arc::new(Column::new(name, place(at)?)) as Arc<dyn PhysicalExpr>, name.clone()))
        });
        Ok(Arc::new(ProjectionExec::try_new(picked, scan)?))
    }
}

/// A session's own table hides a stored one of the same name.
pub async fn show_tables(context: &SessionContext, survey: &Survey) -> Result<()> {
    let manifests = survey.manifests();
    if manifests.is_empty() {
        return Ok(());
    }
    let Ok(schema) = context.state().schema_for_ref(TableReference::bare("")) else {
        return Ok(());
    };
    for (name, manifest) in manifests {
        let shown = schema.table(name).await?;
        let known = shown.as_ref().map(|table| table.downcast_ref::<StoredTable>());
        let table = manifest.contents.as_ref().map(|contents| -> Result<_> {
            let (generation, key, holders) =
                (manifest.generation, contents.key.clone(), survey.holders(manifest));
            Ok(StoredTable {
                name: name.to_owned(),
                generation,
                schema: contents.schema()?,
                key,
                holders,
                bytes: contents.sizes.iter().sum(),
            })
        });
        let table = table.transpose()?;
        let is_kept = |known: Option<&StoredTable>| {
            known.is_none_or(|known| {
                Some(known) == table.as_ref() || known.generation > manifest.generation
            })
        };
        if known.is_some_and(is_kept) {
            continue;
        }
        schema.deregister_table(name)?;
        if let Some(table) = table {
            // It fails only if a statement of another client has just done the same.
            let _ = schema.register_table(name.to_owned(), Arc::new(table));
        }
    }
    Ok(())
}

pub async fn drop_table(cluster: &Cluster, name: &str, settings: &Settings) -> Result<()> {
    let survey = cluster.recent_survey(settings).await?;
    let generation = survey.next_generation(name);
    let call = Call::Commit(Manifest {
        version: FORMAT_VERSION,
        name: name.to_owned(),
        generation,
        contents: None,
    });
    let has_folder =
        |&worker: &usize| survey.workers[worker].as_ref().is_ok_and(|own| own.tables.is_some());
    let workers: Vec<_> = (0..survey.workers.len()).filter(has_folder).collect();
    if workers.is_empty() {
        return Err(survey.nobody());
    }
    let commits =
        workers.into_iter().map(|worker| cluster.ask_patiently::<()>(worker, &call, settings));
    try_join_all(commits.collect::<Vec<_>>()).await.map(drop)
}

/// `workers()`, from the survey that was made for the statement.
#[derive(Debug)]
pub struct WorkerList(pub Cluster);

impl TableFunctionImpl for WorkerList {
    fn call_with_args(&self, arguments: TableFunctionArgs) -> Result<Arc<dyn TableProvider>> {
        let (Some(survey), []) = (self.0.latest(), arguments.exprs()) else {
            return plan_err!("workers() takes no arguments");
        };
        let number = |of: fn(&Profile) -> usize| -> ArrayRef {
            Arc::new(UInt64Array::from_iter(
                survey.workers.iter().map(|own| own.as_ref().ok().map(|own| of(own) as u64)),
            ))
        };
        let addresses =
            StringArray::from_iter_values(self.0.0.links.iter().map(|link| &link.address));
        let batch = RecordBatch::try_from_iter_with_nullable([
            ("address", Arc::new(addresses) as ArrayRef, false),
            (
                "up",
                Arc::new(BooleanArray::from_iter(survey.workers.iter().map(Result::is_ok))),
                false,
            ),
            ("threads", number(|own| own.threads), true),
            ("queries", number(|own| own.queries), true),
            ("memory", number(|own| own.memory), true),
        ])?;
        Ok(Arc::new(MemTable::try_new(batch.schema(), vec![vec![batch]])?))
    }
}
