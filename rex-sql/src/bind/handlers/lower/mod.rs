//! Puts an operator in the place of each stand-in, and takes its rows' annotations to where they are
//! read: the merge, another handler, or an operator that needs a relation.

mod apply;
mod builtins;
mod group_by;
mod join;
mod rows;

use std::sync::Arc;

use datafusion::common::config::ConfigOptions;
use datafusion::common::tree_node::{Transformed, TransformedResult};
use datafusion::common::{Result, ScalarValue};
use datafusion::logical_expr::{Expr, LogicalPlan, LogicalPlanBuilder, lit, when};
use datafusion::optimizer::AnalyzerRule;
use datafusion::optimizer::analyzer::type_coercion::TypeCoercion;
use rex_core::{Annotation, OP_COLUMN};
use rex_physical::handlers::mark;

use self::rows::Rows;
use super::functions::HandlerFunction;
use crate::logical::walk::{any_node, any_own_expr, columns_of};
use crate::logical::{Fixpoint, Member, as_node, extension};

pub fn has_stand_ins(plan: &LogicalPlan) -> bool {
    any_node(plan, |node| any_own_expr(node, |expr| HandlerFunction::stand_in(expr).is_some()))
}

pub fn lower(plan: LogicalPlan, options: &ConfigOptions) -> Result<LogicalPlan> {
    match has_stand_ins(&plan) {
        true => relation(TypeCoercion::new().analyze(plan, options)?),
        false => Ok(plan),
    }
}

/// Whether the rows go to the merge with no stateful operator on the way. The merge then gets what
/// a handler gave in this iteration; any other reader gets all that it has ever given.
#[derive(Clone, Copy, PartialEq)]
enum Route {
    Direct,
    Lasting,
}

/// For a reader that knows no annotations.
fn relation(plan: LogicalPlan) -> Result<LogicalPlan> {
    Ok(rows(plan, Route::Lasting)?.unmarked()?.plan)
}

fn rows(plan: LogicalPlan, route: Route) -> Result<Rows> {
    within_select(plan, route)?.without_calls()
}

/// As [`rows`], but with the columns of table functions' results, for the rest of their SELECT.
fn within_select(plan: LogicalPlan, route: Route) -> Result<Rows> {
    if !has_stand_ins(&plan) {
        return Ok(Rows::plain(plan));
    }
    if let Some(fixpoint) = as_node::<Fixpoint>(&plan) {
        let mut definition = (*fixpoint.definition).clone();
        definition.members = definition.members.into_iter().map(member).collect::<Result<_>>()?;
        return Ok(Rows::plain(extension(Fixpoint::new(Arc::new(definition), fixpoint.member)?)));
    }
    let plan = plan.map_subqueries(|query| relation(query).map(Transformed::yes)).data()?;
    builtins::lower(plan, route)
}

fn member(mut member: Member) -> Result<Member> {
    member.base = relation(member.base)?;
    member.condition = member.condition.map(relation).transpose()?;
    let is_annotated = member.is_annotated();
    let step = rows(member.step, Route::Direct)?;
    member.step = if is_annotated { step.unmarked()?.plan } else { with_op_column(step)? };
    Ok(member)
}

/// The merge needs no old row, since it knows its own.
fn with_op_column(step: Rows) -> Result<LogicalPlan> {
    let Some(marks) = step.mark_column() else { return Ok(step.plan) };
    let is = |kind: u64| (marks.clone() & lit(mark::KIND)).eq(lit(ScalarValue::UInt64(Some(kind))));
    let op = when(is(mark::DELETE), lit(Annotation::Delete.as_str()))
        .when(is(mark::ADJUST), lit(Annotation::Adjust.as_str()))
        .when(is(mark::REPLACING), lit(Annotation::Replace.as_str()))
        .otherwise(lit(Annotation::Insert.as_str()))?;
    let columns = columns_of(&step.plan).into_iter().filter(|column| *column != marks);
    let exprs: Vec<Expr> = columns.chain([op.alias(OP_COLUMN)]).collect();
    LogicalPlanBuilder::new(step.plan).filter(!is(mark::REPLACED))?.project(exprs)?.build()
}
