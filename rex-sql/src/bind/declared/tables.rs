//! Gives a table the columns that a script declares for it.

use std::sync::Arc;

use datafusion::arrow::datatypes::{DataType, Field, Schema};
use datafusion::common::{Result, ScalarValue};
use datafusion::execution::SessionState;
use datafusion::functions_nested::expr_fn::make_array;
use datafusion::logical_expr::{
    EmptyRelation, Expr, ExprSchemable, LogicalPlan, LogicalPlanBuilder, ScalarUDF, lit,
};
use rex_physical::functions::NotNull;

use super::{data_type, default_value, position};
use crate::bind::handlers::fits;
use crate::error::mistake;
use crate::syntax::{Fallback, Slot, TableDeclaration};

pub fn conformed(
    state: &SessionState,
    table: &TableDeclaration,
    given: Option<&LogicalPlan>,
) -> Result<LogicalPlan> {
    let Some(given) = given else { return absent(state, table) };
    if table.columns.is_empty() {
        return Ok(given.clone());
    }
    let (schema, name) = (given.schema(), &table.name);
    let names = || schema.fields().iter().map(|field| field.name());
    let found = table.columns.iter().map(|column| position(&column.name, names()));
    let found = found.collect::<Result<Vec<_>>>()?;
    let at = |at: usize| Expr::from(schema.qualified_field(at));

    let typed = |column: &Slot, value: Expr, wanted: Option<&DataType>| {
        let given = value.get_type(schema)?;
        match wanted {
            Some(wanted) if fits(&given, wanted) => value.cast_to(wanted, schema),
            Some(wanted) => Err(mistake(
                column.name.span,
                format!(
                    "column {} of {name} must be {wanted}, but it is {given}",
                    value.qualified_name().1
                ),
                "cast it, or leave it out, in a view or subquery",
            )),
            None => Ok(value),
        }
    };
    let mut exprs = Vec::new();
    for (column, own) in table.columns.iter().zip(&found) {
        let wanted = data_type(state, column)?;
        let others: Vec<_> = (0..names().len()).filter(|at| !found.contains(&Some(*at))).collect();
        let value = match (own, default_value(state, column)?, &column.default) {
            (Some(own), ..) => at(*own),
            (_, Some(default), _) => lit(default),
            (_, _, Some(Fallback::OtherColumns)) if !others.is_empty() => {
                let item = match &wanted {
                    Some(DataType::List(item)) => Some(item.data_type()),
                    _ => None,
                };
                let items = others.into_iter().map(|other| typed(column, at(other), item));
                make_array(items.collect::<Result<_>>()?)
            }
            _ => {
                let has = names().cloned().collect::<Vec<_>>().join(", ");
                let message = format!("{name} needs a column {}, but has only {has}", column.name);
                let help = format!(
                    "rename it; on the command line, -t '{name}({})=PATH' names the leading columns",
                    required(table)
                );
                return Err(mistake(column.name.span, message, help));
            }
        };
        let mut value = typed(column, value, wanted.as_ref())?;
        if column.refuses_null && value.nullable(schema)? {
            value = ScalarUDF::from(NotNull::default())
                .call(vec![value, lit(format!("{name}.{}", column.name))]);
        }
        exprs.push(value.alias(&column.name.value));
    }
    LogicalPlanBuilder::new(given.clone()).project(exprs)?.build()
}

fn required(table: &TableDeclaration) -> String {
    let required = table.columns.iter().filter(|column| column.default.is_none());
    required.map(|column| &*column.name.value).collect::<Vec<_>>().join(",")
}

fn absent(state: &SessionState, table: &TableDeclaration) -> Result<LogicalPlan> {
    let name = &table.name;
    if !table.is_optional {
        let help =
            format!("give it: -t {name}=PATH on the command line, {name} => a_table in a call");
        return Err(mistake(name.span, format!("the table {name} is missing"), help));
    }
    let field = |column: &Slot| {
        let of_default = default_value(state, column)?.as_ref().map(ScalarValue::data_type);
        let data_type = data_type(state, column)?.or(of_default).unwrap_or(DataType::Null);
        Ok(Field::new(&column.name.value, data_type, true))
    };
    let schema = Schema::new(table.columns.iter().map(field).collect::<Result<Vec<_>>>()?);
    let schema = Arc::new(schema.try_into()?);
    Ok(LogicalPlan::EmptyRelation(EmptyRelation { produce_one_row: false, schema }))
}
