//! `CREATE TABLE ... PARTITIONED BY`, and `DROP TABLE` of such a table.

use std::sync::Arc;

use datafusion::arrow::array::{RecordBatch, new_null_array};
use datafusion::arrow::datatypes::{DataType, Field};
use datafusion::common::{Result, TableReference, plan_err};
use datafusion::execution::SessionState;
use datafusion::logical_expr::{
    CreateMemoryTable, DdlStatement, Expr, LogicalPlan, Partitioning, Repartition, SubqueryAlias,
};
use datafusion::parquet::arrow::ArrowWriter;
use datafusion::prelude::{DataFrame, SessionContext};
use datafusion::sql::sqlparser::ast::Ident;
use rex_physical::shard::is_stably_hashed;

use super::Destination;
use crate::bind::position;
use crate::error::mistake;

/// The alias by which a query is known to be for a stored table.
const MARK: &str = "#stored";

/// Notes the key in a `CREATE TABLE AS`.
pub fn with_key(plan: LogicalPlan, key: &[Ident], state: &SessionState) -> Result<LogicalPlan> {
    let Some(first) = key.first() else { return Ok(plan) };
    let LogicalPlan::Ddl(DdlStatement::CreateMemoryTable(create)) = plan else {
        return plan_err!("PARTITIONED BY belongs to CREATE TABLE ... AS");
    };
    if super::of(state.config()).is_none() {
        let message = "a partitioned table is stored on workers, and there are none";
        return Err(mistake(first.span, message, "give --workers, or leave PARTITIONED BY out"));
    }
    let defaults = &state.config_options().catalog;
    let is_default = |part: Option<&str>, default: &str| part.is_none_or(|part| part == default);
    if !is_default(create.name.schema(), &defaults.default_schema)
        || !is_default(create.name.catalog(), &defaults.default_catalog)
    {
        return plan_err!(
            "a partitioned table belongs to no schema; write {}",
            create.name.table()
        );
    }
    let (schema, mut columns) = (create.input.schema(), Vec::new());
    for name in key {
        let Some(at) = position(name, schema.fields().iter().map(|field| field.name()))? else {
            return Err(mistake(
                name.span,
                format!("the table has no column {name}"),
                "name a column of the query",
            ));
        };
        columns.push(Expr::from(schema.qualified_field(at)));
    }
    let partitioning_scheme = Partitioning::DistributeBy(columns);
    let keyed = LogicalPlan::Repartition(Repartition { input: create.input, partitioning_scheme });
    let input =
        Arc::new(LogicalPlan::SubqueryAlias(SubqueryAlias::try_new(Arc::new(keyed), MARK)?));
    Ok(LogicalPlan::Ddl(DdlStatement::CreateMemoryTable(CreateMemoryTable { input, ..create })))
}

/// The query and the key, if [`with_key`] has noted one.
fn keyed(create: &CreateMemoryTable) -> Option<(&LogicalPlan, Vec<usize>)> {
    let LogicalPlan::SubqueryAlias(SubqueryAlias { input, alias, .. }) = &*create.input else {
        return None;
    };
    let LogicalPlan::Repartition(Repartition {
        input,
        partitioning_scheme: Partitioning::DistributeBy(key),
    }) = &**input
    else {
        return None;
    };
    let key =
        key.iter().filter_map(|column| input.schema().maybe_index_of_column(column.try_as_col()?));
    (alias.table() == MARK).then(|| (&**input, key.collect()))
}

/// Carries `plan` out if it is about a stored table, and tells whether it was.
pub async fn execute(context: &SessionContext, plan: &LogicalPlan) -> Result<bool> {
    if !matches!(plan, LogicalPlan::Ddl(_) | LogicalPlan::Dml(_)) {
        return Ok(false);
    }
    let Some(cluster) = super::of(&context.copied_config()) else { return Ok(false) };
    let is_stored = async |name: &TableReference| {
        context.table_provider(name.clone()).await.is_ok_and(|table| cluster.stores(&*table))
    };
    match plan {
        LogicalPlan::Dml(edit) if is_stored(&edit.table_name).await => {
            let name = &edit.table_name;
            return plan_err!(
                "{name} is stored on the workers, and can only be replaced or dropped"
            );
        }
        LogicalPlan::Ddl(DdlStatement::DropTable(drop)) if is_stored(&drop.name).await => {
            cluster.drop_table(drop.name.table(), &context.state()).await?;
        }
        LogicalPlan::Ddl(DdlStatement::CreateMemoryTable(create)) => {
            let name = &create.name;
            let Some((query, key)) = keyed(create) else {
                if create.or_replace && is_stored(name).await {
                    return plan_err!(
                        "{name} is stored on the workers; add PARTITIONED BY, or drop it first"
                    );
                }
                return Ok(false);
            };
            match context.table_exist(name.clone())? {
                true if create.if_not_exists => return Ok(true),
                true if !create.or_replace => return plan_err!("Table '{name}' already exists"),
                _ => store(context.state(), name.table(), query, key).await?,
            }
            context.deregister_table(name.clone())?;
        }
        _ => return Ok(false),
    }
    cluster.refresh(context).await.map(|()| true)
}

async fn store(
    mut state: SessionState,
    name: &str,
    query: &LogicalPlan,
    key: Vec<usize>,
) -> Result<()> {
    let typed =
        state.analyzer().execute_and_check(query.clone(), state.config_options(), |_, _| {})?;
    let mut fields = key.iter().map(|&at| typed.schema().field(at));
    if let Some(field) = fields.find(|field| !is_stably_hashed(field.data_type())) {
        return plan_err!(
            "{name} cannot be partitioned by {}, which is of type {}; use integers, dates, times or text",
            field.name(),
            field.data_type()
        );
    }
    if let Some(field) = typed.schema().fields().iter().find(|field| !fits_parquet(field)) {
        let (column, data_type) = (field.name(), field.data_type());
        return plan_err!("{name} cannot store {column}, since Parquet has no type {data_type}");
    }
    typed.schema().as_ref().clone().strip_qualifiers().check_names()?;
    state.config_mut().set_extension(Arc::new(Destination { name: name.to_owned(), key }));
    DataFrame::new(state, query.clone()).collect().await.map(drop)
}

/// Finds out by writing one NULL, except for a union, at which the writer panics.
fn fits_parquet(field: &Field) -> bool {
    let write = || -> Result<bool> {
        let batch = RecordBatch::try_from_iter([("null", new_null_array(field.data_type(), 1))])?;
        let is_union = |field: &&Field| matches!(field.data_type(), DataType::Union(..));
        if batch.schema().flattened_fields().iter().any(is_union) {
            return Ok(false);
        }
        ArrowWriter::try_new(std::io::sink(), batch.schema(), None)?.write(&batch)?;
        Ok(true)
    };
    write().unwrap_or(false)
}
