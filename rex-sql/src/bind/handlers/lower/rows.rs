//! A lowered plan, and what its hidden columns hold.

use datafusion::common::{Column, DFSchema, Result};
use datafusion::logical_expr::{Expr, LogicalPlan};

use crate::bind::handlers::functions::HandlerFunction;
use crate::error::mistake;
use crate::logical::walk::{columns_of, enclosing_recursion, outer_reference, project};
use crate::logical::{Handled, Work, barrier, extension, new_name};

pub struct Rows {
    pub plan: LogicalPlan,
    pub mark: Option<Mark>,
    /// Each call of a table function that has been applied, and the column of its result.
    pub calls: Vec<(Expr, Expr)>,
}

#[derive(Clone)]
pub struct Mark {
    pub name: String,
    pub source: Source,
}

/// What a mark can be, and for how long it holds.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Source {
    /// Deletes have taken their rows back, and only inserts and adjusts are left.
    Settled,
    /// A table function's, which holds for as long as the row that it came from.
    Stateless,
    /// A join or aggregate handler's, which is an event.
    Stateful,
}

impl Rows {
    pub fn plain(plan: LogicalPlan) -> Self {
        Self { plan, mark: None, calls: Vec::new() }
    }

    /// The rows of an operator. They have a mark if it has more than `width` columns.
    pub fn handled(
        work: Work,
        inputs: Vec<LogicalPlan>,
        width: usize,
        source: Source,
    ) -> Result<Self> {
        let plan = barrier::above(extension(Handled::new(work, inputs, new_name("handled"))?))?;
        let mark =
            plan.schema().fields().get(width).map(|f| Mark { name: f.name().clone(), source });
        Ok(Self { plan, mark, calls: Vec::new() })
    }

    pub fn mark_column(&self) -> Option<Expr> {
        let name = &self.mark.as_ref()?.name;
        let mut columns = self.plan.schema().columns().into_iter();
        columns.find(|column| column.name == *name).map(Expr::Column)
    }

    /// All but the mark.
    pub fn columns(&self) -> Vec<Expr> {
        let mark = self.mark_column();
        columns_of(&self.plan).into_iter().filter(|column| Some(column) != mark.as_ref()).collect()
    }

    /// Projects `exprs`, and then the mark.
    pub fn select(self, mut exprs: Vec<Expr>) -> Result<Self> {
        exprs.extend(self.mark_column());
        Ok(Self { plan: project(self.plan, exprs)?, mark: self.mark, calls: Vec::new() })
    }

    /// Projects `exprs` under the names of `schema`.
    pub fn select_as(self, exprs: Vec<Expr>, schema: &DFSchema) -> Result<Self> {
        let named =
            |(expr, column): (Expr, Column)| expr.alias_qualified(column.relation, column.name);
        self.select(exprs.into_iter().zip(schema.columns()).map(named).collect())
    }

    pub fn without_calls(self) -> Result<Self> {
        if self.calls.is_empty() {
            return Ok(self);
        }
        let mut columns = self.columns();
        columns.retain(|column| self.calls.iter().all(|(_, result)| result != column));
        self.select(columns)
    }

    /// Lets deletes take their rows back. Adjusts stay marked.
    pub fn settled(self) -> Result<Self> {
        let width = self.columns().len();
        let Some(mark) = self.mark.clone().filter(|mark| mark.source != Source::Settled) else {
            return Ok(self);
        };
        let forgets = mark.source == Source::Stateful;
        let work = Work::Settle { mark: mark.name, forgets };
        let settled = Self::handled(work, vec![self.plan], width, Source::Settled)?;
        Ok(Self { calls: self.calls, ..settled })
    }

    /// As [`Self::settled`], but an adjust is a row like any other.
    pub fn unmarked(self) -> Result<Self> {
        if self.mark.is_none() {
            return Ok(self);
        }
        let settled = self.settled()?;
        let (columns, calls) = (settled.columns(), settled.calls);
        Ok(Self { plan: project(settled.plan, columns)?, mark: None, calls })
    }
}

/// A handler's operator runs once for its whole input, which can therefore read no query around it.
pub fn check_is_closed(function: &HandlerFunction, input: &LogicalPlan) -> Result<()> {
    let name = function.handler.name();
    let (outer, help) = match (outer_reference(input), enclosing_recursion(input)) {
        (Some(column), _) => (
            format!("{column}, a column of the query around it"),
            format!(
                "call it in the SELECT list of that query, as in SELECT t.*, {name}(...).{{...}} FROM t"
            ),
        ),
        (_, Some(query)) => (
            format!("{query}, the standard recursive query around it"),
            format!("write {query} with UNION UNTIL FIXPOINT"),
        ),
        _ => return Ok(()),
    };
    Err(mistake(function.span, format!("the input of {name} reads {outer}"), help))
}
