//! How DataFusion's own nodes carry annotations.

use std::collections::HashSet;
use std::sync::Arc;

use datafusion::common::tree_node::{Transformed, TreeNode};
use datafusion::common::{JoinType, Result};
use datafusion::functions::core::expr_fn::coalesce;
use datafusion::logical_expr::{
    Aggregate, Distinct, Expr, Filter, Join, LogicalPlan, LogicalPlanBuilder, Union, Window, lit,
};
use rex_core::handlers::Kind;
use rex_physical::handlers::mark;

use super::rows::{Mark, Rows, Source};
use super::{Route, group_by, join, relation, rows, within_select};
use crate::bind::handlers::functions::HandlerFunction;
use crate::error::mistake;
use crate::logical::new_name;
use crate::logical::walk::{columns_of, for_each_own_expr, project};

pub fn lower(plan: LogicalPlan, route: Route) -> Result<Rows> {
    let input = |input: Arc<LogicalPlan>, route| within_select(Arc::unwrap_or_clone(input), route);
    match plan {
        LogicalPlan::Projection(mut select) => {
            input(select.input, route)?.apply_all(&mut select.expr)?.select(select.expr)
        }
        LogicalPlan::Filter(mut filter) => {
            let rows = input(filter.input, route)?.apply_all([&mut filter.predicate])?;
            let filter = Filter::try_new(filter.predicate.unalias(), Arc::new(rows.plan))?;
            Ok(Rows { plan: LogicalPlan::Filter(filter), ..rows })
        }
        LogicalPlan::Window(mut window) => {
            let rows = input(window.input, Route::Lasting)?;
            let rows = rows.apply_all(&mut window.window_expr)?.settled()?;
            let window = Window::try_new(window.window_expr, Arc::new(rows.plan))?;
            Ok(Rows { plan: LogicalPlan::Window(window), ..rows })
        }
        LogicalPlan::Aggregate(group_by) => aggregate(group_by, route),
        LogicalPlan::Union(union) => self::union(union, route),
        other => {
            check_makes_no_call(&other)?;
            match other {
                LogicalPlan::Join(join) => self::join(join),
                LogicalPlan::SubqueryAlias(_) | LogicalPlan::Unnest(_) => {
                    carrying(other, |input| rows(input, route))
                }
                LogicalPlan::Sort(_)
                | LogicalPlan::Limit(_)
                | LogicalPlan::Distinct(Distinct::All(_)) => {
                    carrying(other, |input| rows(input, Route::Lasting)?.settled())
                }
                _ => carrying(other, |input| relation(input).map(Rows::plain)),
            }
        }
    }
}

fn check_makes_no_call(node: &LogicalPlan) -> Result<()> {
    let mut found = None;
    for_each_own_expr(node, &mut |expr| {
        found = found.take().or(HandlerFunction::stand_in(expr).map(|(f, _)| f.clone()));
    });
    found.map_or(Ok(()), |function| {
        let name = function.handler.name();
        let message = format!("{name} can be called only in SELECT, WHERE, GROUP BY and HAVING");
        Err(mistake(function.span, message, "select its columns first, and use them by name"))
    })
}

/// For a node that gives all the columns of its input.
fn carrying(node: LogicalPlan, lower: impl Fn(LogicalPlan) -> Result<Rows>) -> Result<Rows> {
    let mut mark = None;
    let node = node.map_children(|input| {
        let rows = lower(input)?;
        mark = rows.mark;
        Ok(Transformed::yes(rows.plan))
    })?;
    Ok(Rows { plan: node.data.recompute_schema()?, mark, calls: Vec::new() })
}

fn aggregate(mut group_by: Aggregate, route: Route) -> Result<Rows> {
    let kinds =
        || group_by.aggr_expr.iter().filter_map(handler_call).map(|(f, _)| f.handler.kind());
    if kinds().any(|kind| matches!(kind, Kind::Join(_))) {
        return join::lower(&group_by, route);
    }
    let has_handlers = kinds().next().is_some();
    let input = within_select(LogicalPlan::clone(&group_by.input), Route::Lasting)?;
    let exprs = group_by.group_expr.iter_mut().flat_map(|key| match key {
        Expr::GroupingSet(_) => None,
        key => Some(key),
    });
    let input = input.apply_all(exprs.chain(&mut group_by.aggr_expr))?;
    if has_handlers {
        return group_by::lower(&group_by, input, route);
    }
    // A delete takes back a row that is equal in the columns that are read.
    let exprs = group_by.group_expr.iter().chain(&group_by.aggr_expr);
    let read: HashSet<_> = exprs.flat_map(Expr::column_refs).collect();
    let mut columns = input.columns();
    columns.retain(|column| column.try_as_col().is_some_and(|column| read.contains(column)));
    let input = if input.mark.is_some() { input.select(columns)?.unmarked()? } else { input };
    let lowered =
        Aggregate::try_new(Arc::new(input.plan), group_by.group_expr, group_by.aggr_expr)?;
    let lowered = LogicalPlan::Aggregate(lowered);
    check_makes_no_call(&lowered).map(|()| Rows::plain(lowered))
}

pub fn handler_call(expr: &Expr) -> Option<(&HandlerFunction, &[Expr])> {
    match expr {
        Expr::Alias(alias) => handler_call(&alias.expr),
        _ => HandlerFunction::stand_in(expr),
    }
}

fn union(union: Union, route: Route) -> Result<Rows> {
    let inputs = union.inputs.into_iter().map(|input| rows(Arc::unwrap_or_clone(input), route));
    let inputs = inputs.collect::<Result<Vec<_>>>()?;
    let source = inputs.iter().filter_map(|input| Some(input.mark.as_ref()?.source)).max();
    let mark = source.map(|source| Mark { name: new_name("mark"), source });
    let aligned = inputs.into_iter().map(|input| {
        let own = input.mark_column().unwrap_or(lit(mark::INSERT));
        let exprs = input.columns().into_iter().chain(mark.as_ref().map(|m| own.alias(&m.name)));
        project(input.plan.clone(), exprs.collect()).map(Arc::new)
    });
    let united = Union::try_new_with_loose_types(aligned.collect::<Result<_>>()?)?;
    let united = Rows { plan: LogicalPlan::Union(united), mark, calls: Vec::new() };
    let columns = united.columns();
    united.select_as(columns, &union.schema)
}

fn join(join: Join) -> Result<Rows> {
    let side = |input: &LogicalPlan| rows(input.clone(), Route::Lasting);
    let (mut left, mut right) = (side(&join.left)?, side(&join.right)?);
    let source = |side: &Rows| side.mark.as_ref().map(|mark| mark.source);
    // A table function's delete, joined with a plain row, is still a delete.
    let is_carried = join.join_type == JoinType::Inner
        && matches!(
            (source(&left), source(&right)),
            (Some(Source::Stateless), None) | (None, Some(Source::Stateless))
        );
    if !is_carried {
        (left, right) = (left.settled()?, right.settled()?);
    }
    let marks: Vec<_> = left.mark_column().into_iter().chain(right.mark_column()).collect();
    let sides = Join { left: Arc::new(left.plan), right: Arc::new(right.plan), ..join };
    let joined = LogicalPlan::Join(sides).recompute_schema()?;

    let (marks, columns): (Vec<_>, Vec<_>) =
        columns_of(&joined).into_iter().partition(|column| marks.contains(column));
    let marks = marks.into_iter().map(|mark| coalesce(vec![mark, lit(mark::INSERT)]));
    let Some(either) = marks.reduce(|left, right| left | right) else {
        return Ok(Rows::plain(joined));
    };
    let source = if is_carried { Source::Stateless } else { Source::Settled };
    let mark = Mark { name: new_name("mark"), source };
    let exprs = columns.into_iter().chain([either.alias(&mark.name)]);
    let plan = LogicalPlanBuilder::new(joined).project(exprs)?.build()?;
    Ok(Rows { plan, mark: Some(mark), calls: Vec::new() })
}
