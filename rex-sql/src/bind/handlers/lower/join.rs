//! A join handler, as the paper writes it: the only aggregate of a SELECT over an inner join.

use datafusion::arrow::datatypes::FieldRef;
use datafusion::common::tree_node::{Transformed, TransformedResult, TreeNode};
use datafusion::common::{DFSchema, DataFusionError, JoinType, Result, internal_err};
use datafusion::logical_expr::utils::{conjunction, split_conjunction};
use datafusion::logical_expr::{
    Aggregate, BinaryExpr, Expr, ExprSchemable, LogicalPlan, LogicalPlanBuilder, Operator,
};
use rex_core::handlers::{Kind, Side};

use super::builtins::handler_call;
use super::rows::{Rows, Source, check_is_closed};
use super::{Route, within_select};
use crate::bind::handlers::functions::{HandlerFunction, types_of};
use crate::bind::tree::fold;
use crate::error::mistake;
use crate::logical::walk::{any_node, columns_of};
use crate::logical::{LoopScan, Work, as_node, renamed};

/// One input of the join.
struct Table {
    plan: LogicalPlan,
    keys: Vec<Expr>,
    conditions: Vec<Expr>,
}

impl Table {
    fn new(plan: &LogicalPlan) -> Self {
        Self { plan: plan.clone(), keys: Vec::new(), conditions: Vec::new() }
    }

    fn has_all_of(&self, expr: &Expr) -> bool {
        expr.column_refs().iter().all(|column| self.plan.schema().has_column(column))
    }

    fn changes(&self) -> bool {
        any_node(&self.plan, |node| as_node::<LoopScan>(node).is_some())
    }

    fn key_of(&self, expr: &Expr) -> Option<usize> {
        self.keys.iter().position(|key| key == expr || uncast(key) == expr)
    }

    /// `expr` over this table, where a key of `other` can stand for its own.
    fn translate(&self, expr: &Expr, other: &Self) -> Option<Expr> {
        let swap = |expr: Expr| match other.key_of(&expr) {
            Some(at) => {
                let wanted = expr.get_type(other.plan.schema())?;
                self.keys[at].clone().cast_to(&wanted, self.plan.schema()).map(Transformed::yes)
            }
            None => Ok(Transformed::no(expr)),
        };
        expr.clone().transform_down(swap).data().ok().filter(|expr| self.has_all_of(expr))
    }

    /// Its rows that can join, as the key and then `columns`.
    fn lower(self, columns: Vec<Expr>) -> Result<LogicalPlan> {
        let present = self.keys.iter().map(|key| key.clone().is_not_null());
        let plan = match conjunction(self.conditions.into_iter().chain(present)) {
            Some(condition) => LogicalPlanBuilder::new(self.plan).filter(condition)?.build()?,
            None => self.plan,
        };
        let mut columns = renamed(self.keys.into_iter().chain(columns));
        let rows = within_select(plan, Route::Lasting)?.apply_all(&mut columns)?;
        Ok(rows.select(columns)?.plan)
    }
}

fn uncast(expr: &Expr) -> &Expr {
    match expr {
        Expr::Cast(cast) => &cast.expr,
        _ => expr,
    }
}

fn refuse(function: &HandlerFunction, problem: &str) -> DataFusionError {
    let name = function.handler.name();
    let help =
        format!("write SELECT {name}(...).{{...}} FROM a, b WHERE a.key = b.key GROUP BY key");
    mistake(function.span, format!("{name} is a join handler, so {problem}"), help)
}

pub fn lower(group_by: &Aggregate, route: Route) -> Result<Rows> {
    let mut calls = group_by.aggr_expr.iter().filter_map(handler_call);
    let Some((function, arguments)) =
        calls.find(|(f, _)| matches!(f.handler.kind(), Kind::Join(_)))
    else {
        return internal_err!("a GROUP BY has no join handler");
    };
    if group_by.aggr_expr.len() > 1 {
        return Err(refuse(function, "its SELECT can have no other aggregate or join handler"));
    }
    let (own, other, arguments) = orient(function, tables(function, &group_by.input)?, arguments)?;
    let bucket = bucket(function, &other)?;
    let (own_schema, other_schema) = (own.plan.schema(), other.plan.schema());
    let call = function
        .call_on(&[types_of(&arguments, own_schema)?, types_of(&bucket, other_schema)?].concat())?;
    let arguments = cast_all(arguments, call.signature.arguments(), own_schema)?;
    let bucket = cast_all(bucket, call.signature.bucket(), other_schema)?;

    let key_of = |expr: &Expr| {
        let expr = expr.clone().unalias();
        let key = own.key_of(&expr).or(other.key_of(&expr));
        key.ok_or_else(|| {
            refuse(function, &format!("it is grouped by its join's key, not by {expr}"))
        })
    };
    let shown = group_by.group_expr.iter().map(key_of).collect::<Result<Vec<_>>>()?;
    let (keys, width, is_loaded_first) =
        (own.keys.len(), shown.len() + 1, other.changes() && !own.changes());
    let mut sides = [Side::Bucket, Side::Arguments];
    let mut inputs = vec![other.lower(bucket)?, own.lower(arguments)?];
    if is_loaded_first {
        sides.reverse();
        inputs.reverse();
    }
    inputs.iter().try_for_each(|input| check_is_closed(function, input))?;

    let work = Work::Join { call, keys, sides, shown, expires: route == Route::Direct };
    let joined = Rows::handled(work, inputs, width, Source::Stateful)?;
    let columns = cast_all(joined.columns(), group_by.schema.fields(), joined.plan.schema())?;
    joined.select_as(columns, &group_by.schema)
}

fn cast_all(exprs: Vec<Expr>, fields: &[FieldRef], input: &DFSchema) -> Result<Vec<Expr>> {
    exprs
        .into_iter()
        .zip(fields)
        .map(|(expr, field)| expr.cast_to(field.data_type(), input))
        .collect()
}

/// The join's two inputs, each with its part of the conditions.
fn tables(function: &HandlerFunction, input: &LogicalPlan) -> Result<[Table; 2]> {
    let (input, filter) = match input {
        LogicalPlan::Filter(filter) => (&*filter.input, Some(&filter.predicate)),
        other => (other, None),
    };
    let join = match input {
        LogicalPlan::Join(join) if join.join_type == JoinType::Inner => join,
        _ => return Err(refuse(function, "its FROM must be an inner join of two tables")),
    };
    let (mut left, mut right) = (Table::new(&join.left), Table::new(&join.right));
    (left.keys, right.keys) = join.on.iter().cloned().unzip();
    for condition in filter.into_iter().chain(&join.filter).flat_map(split_conjunction) {
        let equated = match condition {
            Expr::BinaryExpr(BinaryExpr { left: a, op: Operator::Eq, right: b }) => {
                [(a, b), (b, a)]
                    .into_iter()
                    .find(|(a, b)| left.has_all_of(a) && right.has_all_of(b))
            }
            _ => None,
        };
        match equated {
            _ if left.has_all_of(condition) => left.conditions.push(condition.clone()),
            _ if right.has_all_of(condition) => right.conditions.push(condition.clone()),
            Some((a, b)) => {
                left.keys.push(Expr::clone(a));
                right.keys.push(Expr::clone(b));
            }
            _ => {
                let problem =
                    format!("its tables are joined by equalities alone, not by {condition}");
                return Err(refuse(function, &problem));
            }
        }
    }
    Ok([left, right])
}

/// The table that the arguments come from, the other one, and the arguments over the first.
fn orient(
    function: &HandlerFunction,
    [left, right]: [Table; 2],
    arguments: &[Expr],
) -> Result<(Table, Table, Vec<Expr>)> {
    // Arguments that are all keys could come from either.
    let claim = |table: &Table| (table.changes(), arguments.iter().all(|a| table.has_all_of(a)));
    let (first, second) = if claim(&left) >= claim(&right) { (left, right) } else { (right, left) };
    let over = |own: &Table, other| -> Option<Vec<_>> {
        arguments.iter().map(|argument| own.translate(argument, other)).collect()
    };
    match (over(&first, &second), over(&second, &first)) {
        (Some(arguments), _) => Ok((first, second, arguments)),
        (_, Some(arguments)) => Ok((second, first, arguments)),
        _ => Err(refuse(function, "its arguments must all come from one of the two tables")),
    }
}

/// The table's columns that have the declared names, or else all those outside its key.
fn bucket(function: &HandlerFunction, table: &Table) -> Result<Vec<Expr>> {
    let (declared, columns) = (function.handler.signature().bucket(), columns_of(&table.plan));
    let by_name = |field: &FieldRef| {
        let mut named =
            columns.iter().filter(|c| fold(&c.qualified_name().1) == fold(field.name()));
        named.next().filter(|_| named.next().is_none()).cloned()
    };
    if let Some(named) = declared.iter().map(by_name).collect() {
        return Ok(named);
    }
    let rest: Vec<_> =
        columns.into_iter().filter(|column| table.key_of(column).is_none()).collect();
    if rest.len() == declared.len() {
        return Ok(rest);
    }
    let wanted = declared.iter().map(|field| &**field.name()).collect::<Vec<_>>().join(", ");
    let given = rest.iter().map(Expr::to_string).collect::<Vec<_>>().join(", ");
    let message = format!(
        "the bucket of {} has the columns ({wanted}), but its table has ({given}) besides the key",
        function.handler.name()
    );
    Err(mistake(function.span, message, "give them those names, or select just as many"))
}
