//! What a script's `DECLARE` statements do to those that follow them.

mod catalog;
mod tables;

use std::collections::HashMap;

use datafusion::arrow::datatypes::DataType;
use datafusion::common::{Result, ScalarValue};
use datafusion::execution::SessionState;
use datafusion::logical_expr::{Expr, LogicalPlan, LogicalPlanBuilder};
use datafusion::sql::sqlparser::ast::{self, CastKind, Spanned, Value};

pub use self::catalog::find_tables;
use super::constant::evaluate;
use super::params::Params;
use super::tree::{fold, matches};
use crate::error::mistake;
use crate::syntax::{Declaration, Fallback, Slot};

/// What there is for the declared tables, by their declared names.
pub type Tables = HashMap<String, LogicalPlan>;

/// Has `state` show each declared table as it is declared.
pub fn show_tables(
    state: &mut SessionState,
    declared: &[Declaration],
    given: &Tables,
) -> Result<()> {
    let mut views = Vec::new();
    for declaration in declared {
        if let Declaration::Table(table) = declaration {
            let plan = tables::conformed(state, table, given.get(&table.name.value))?;
            views.push((table.name.value.clone(), plan));
        }
    }
    catalog::overlay(state, views)
}

/// `given`, with the declared defaults and types.
pub fn complete(state: &SessionState, declared: &[Declaration], given: &Params) -> Result<Params> {
    let mut params = given.clone();
    for declaration in declared {
        let Declaration::Parameter(slot) = declaration else { continue };
        let name = &slot.name.value;
        let default = default_value(state, slot)?;
        if params.is_null(name) && !default.as_ref().is_some_and(ScalarValue::is_null) {
            let help = "give it a value; only a parameter whose default is NULL can be NULL";
            return Err(mistake(slot.name.span, format!("the parameter ${name} is NULL"), help));
        }
        if let Some(value) = default.filter(|_| !params.has(name)) {
            params = params.with_value(name, value);
        } else if !params.has(name) {
            let help = format!(
                "give it one: -p {name}=VALUE on the command line, {name} => value in a call"
            );
            return Err(mistake(
                slot.name.span,
                format!("the parameter ${name} has no value"),
                help,
            ));
        }
        if let Some((written, data_type)) = slot.data_type.as_ref().zip(data_type(state, slot)?) {
            let value = params.typed(name, &data_type).map_err(|value| {
                let message = format!("${name} must be {written}, but it is {value}");
                mistake(slot.name.span, message, "give it a value of that type")
            })?;
            params = params.with_value(name, value);
        }
    }
    Ok(params)
}

/// Drops the result's optional columns that were not asked for.
pub fn choose_columns(
    plan: LogicalPlan,
    declared: &[Declaration],
    params: &Params,
) -> Result<LogicalPlan> {
    let mut columns = plan.schema().columns();
    for declaration in declared {
        let Declaration::Column { name, parameter } = declaration else { continue };
        let wanted = params.typed(&parameter.value, &DataType::Boolean).map_err(|value| {
            let message = format!("${parameter} must be true or false, but it is {value}");
            mistake(
                parameter.span,
                message,
                format!("write DECLARE ${parameter} BOOLEAN DEFAULT false"),
            )
        })?;
        columns.retain(|column| wanted == true.into() || !matches(name, &column.name));
    }
    match columns.len() < plan.schema().fields().len() {
        true => {
            LogicalPlanBuilder::new(plan).project(columns.into_iter().map(Expr::Column))?.build()
        }
        false => Ok(plan),
    }
}

fn data_type(state: &SessionState, slot: &Slot) -> Result<Option<DataType>> {
    let Some(written) = &slot.data_type else { return Ok(None) };
    let null = ast::Expr::Cast {
        kind: CastKind::Cast,
        expr: Box::new(ast::Expr::value(Value::Null)),
        data_type: written.clone(),
        array: false,
        format: None,
    };
    let message = || format!("there is no type {written}");
    let help = "write one such as BIGINT, DOUBLE, VARCHAR, BOOLEAN or DOUBLE[]";
    let null = evaluate(state, &null).ok_or_else(|| mistake(slot.name.span, message(), help))?;
    Ok(Some(null.data_type()))
}

fn default_value(state: &SessionState, slot: &Slot) -> Result<Option<ScalarValue>> {
    let Some(Fallback::Value(expr)) = &slot.default else { return Ok(None) };
    let message = || format!("the default of {} is not a constant", slot.name);
    let help = "write a number, a text in single quotes, true, false or NULL";
    evaluate(state, expr).map(Some).ok_or_else(|| mistake(expr.span(), message(), help))
}

/// The one of `names` that a declared name means. An exact match wins.
pub fn position<'a>(
    name: &ast::Ident,
    names: impl Iterator<Item = &'a String> + Clone,
) -> Result<Option<usize>> {
    let mut inexact =
        names.clone().enumerate().filter(|(_, other)| fold(other) == fold(&name.value));
    match (names.clone().position(|other| *other == name.value), inexact.next(), inexact.next()) {
        (Some(at), ..) => Ok(Some(at)),
        _ if name.quote_style.is_some() => Ok(None),
        (_, Some((_, first)), Some((_, second))) => {
            Err(super::names::ambiguous(name, first, second))
        }
        (_, found, _) => Ok(found.map(|(at, _)| at)),
    }
}
