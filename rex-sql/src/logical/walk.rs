//! Walks that reach everywhere: into subqueries, and into loops, which DataFusion's own do not.

use std::sync::Arc;

use datafusion::catalog::TableProvider;
use datafusion::catalog::cte_worktable::CteWorkTable;
use datafusion::common::tree_node::{Transformed, TransformedResult, TreeNode, TreeNodeRecursion};
use datafusion::common::{Column, DFSchema, Result};
use datafusion::datasource::source_as_provider;
use datafusion::logical_expr::expr_rewriter::NamePreserver;
use datafusion::logical_expr::utils::merge_schema;
use datafusion::logical_expr::{Expr, LogicalPlan, Projection, ScalarUDFImpl};

use super::{Fixpoint, as_node, extension};

pub fn for_each_node(plan: &LogicalPlan, visit: &mut dyn FnMut(&LogicalPlan)) {
    // The closure never fails, so neither does the walk.
    let _ = plan.apply_with_subqueries(|node| {
        visit(node);
        if let Some(fixpoint) = as_node::<Fixpoint>(node) {
            fixpoint.definition.plans().for_each(|plan| for_each_node(plan, visit));
        }
        Ok(TreeNodeRecursion::Continue)
    });
}

/// Visits every expression and subexpression of this node alone.
pub fn for_each_own_expr(node: &LogicalPlan, visit: &mut dyn FnMut(&Expr)) {
    let _ = node.apply_expressions(|expr| {
        expr.apply(|expr| {
            visit(expr);
            Ok(TreeNodeRecursion::Continue)
        })
    });
}

pub fn for_each_expr(plan: &LogicalPlan, visit: &mut dyn FnMut(&Expr)) {
    for_each_node(plan, &mut |node| for_each_own_expr(node, visit));
}

pub fn any_node(plan: &LogicalPlan, test: impl Fn(&LogicalPlan) -> bool) -> bool {
    let mut found = false;
    for_each_node(plan, &mut |node| found = found || test(node));
    found
}

pub fn any_own_expr(node: &LogicalPlan, test: impl Fn(&Expr) -> bool) -> bool {
    let mut found = false;
    for_each_own_expr(node, &mut |expr| found = found || test(expr));
    found
}

/// Rewrites every node, from the leaves up.
pub fn rewrite_nodes(
    plan: LogicalPlan,
    rewrite: &mut dyn FnMut(LogicalPlan) -> Result<Transformed<LogicalPlan>>,
) -> Result<LogicalPlan> {
    plan.transform_up_with_subqueries(|node| match as_node::<Fixpoint>(&node) {
        Some(fixpoint) => {
            let definition = fixpoint.definition.map_plans(|plan| rewrite_nodes(plan, rewrite))?;
            Ok(Transformed::yes(extension(Fixpoint::new(Arc::new(definition), fixpoint.member)?)))
        }
        None => rewrite(node),
    })
    .data()
}

/// Rewrites the subexpressions of one node, from the leaves up, and keeps its column names.
/// `rewrite` is also given the columns that the expression can read.
pub fn rewrite_own_exprs(
    node: LogicalPlan,
    mut rewrite: impl FnMut(Expr, &DFSchema) -> Result<Transformed<Expr>>,
) -> Result<Transformed<LogicalPlan>> {
    let (names, schema) = (NamePreserver::new(&node), merge_schema(&node.inputs()));
    let mut keeping_name = |expr: Expr| {
        let name = names.save(&expr);
        Ok(expr.transform_up(|expr| rewrite(expr, &schema))?.update_data(|expr| name.restore(expr)))
    };
    node.map_expressions(|expr| match expr {
        Expr::GroupingSet(_) => expr.map_children(&mut keeping_name),
        _ => keeping_name(expr),
    })
}

type ExprRewrite<'a> = dyn Fn(Expr, &DFSchema) -> Result<Transformed<Expr>> + 'a;

pub fn rewrite_exprs(plan: LogicalPlan, rewrite: &ExprRewrite) -> Result<LogicalPlan> {
    rewrite_nodes(plan, &mut |node| rewrite_own_exprs(node, rewrite))
}

pub fn is_scan_of<T: TableProvider>(node: &LogicalPlan) -> bool {
    matches!(node, LogicalPlan::TableScan(scan) if source_as_provider(&scan.source).is_ok_and(|table| table.is::<T>()))
}

/// A column that `plan` reads from the query around it.
pub fn outer_reference(plan: &LogicalPlan) -> Option<Column> {
    // A LATERAL join's references count as outer too, but are to a table of the query itself.
    plan.all_out_ref_exprs().into_iter().find_map(|outer| match outer {
        Expr::OuterReferenceColumn(_, column) => {
            (!any_node(plan, |node| node.schema().has_column(&column))).then_some(column)
        }
        _ => None,
    })
}

/// The name of a standard recursive query that `plan` reads from inside, but does not contain.
pub fn enclosing_recursion(plan: &LogicalPlan) -> Option<String> {
    let (mut defined, mut read) = (Vec::new(), Vec::new());
    for_each_node(plan, &mut |node| match node {
        LogicalPlan::RecursiveQuery(query) => defined.push(query.name.clone()),
        LogicalPlan::TableScan(scan) if is_scan_of::<CteWorkTable>(node) => {
            read.push(scan.table_name.table().to_owned());
        }
        _ => {}
    });
    read.into_iter().find(|name| !defined.contains(name))
}

/// The function that `expr` calls, if it is a `T`.
pub fn as_call<T: ScalarUDFImpl>(expr: &Expr) -> Option<&T> {
    match expr {
        Expr::ScalarFunction(call) => call.func.inner().downcast_ref(),
        _ => None,
    }
}

pub fn columns_of(plan: &LogicalPlan) -> Vec<Expr> {
    plan.schema().columns().into_iter().map(Expr::Column).collect()
}

pub fn project(plan: LogicalPlan, exprs: Vec<Expr>) -> Result<LogicalPlan> {
    Projection::try_new(exprs, Arc::new(plan)).map(LogicalPlan::Projection)
}

/// Puts `exprs` in the place of the columns of `schema`.
pub fn inline(expr: Expr, schema: &DFSchema, exprs: &[Expr]) -> Result<Expr> {
    let source = |part: &Expr| exprs.get(schema.maybe_index_of_column(part.try_as_col()?)?);
    expr.transform_up(|part| {
        Ok(source(&part)
            .map_or(Transformed::no(part), |own| Transformed::yes(own.clone().unalias())))
    })
    .data()
}
