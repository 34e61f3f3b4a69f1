//! A tree of inner joins, taken apart into tables and conditions, and put together in any shape.

use std::collections::HashSet;
use std::sync::Arc;

use datafusion::common::{DFSchema, JoinConstraint, JoinType, NullEquality, Result};
use datafusion::logical_expr::utils::{conjunction, split_conjunction};
use datafusion::logical_expr::{Expr, ExprSchemable, Filter, Join, LogicalPlan};

use crate::logical::{LoopScan, as_node};
use crate::optimizer::safety::is_safe;

/// The search looks at up to three to the power of this many splits.
const MOST_TABLES: usize = 10;

/// A bit for each table.
pub type Tables = usize;

#[derive(Clone)]
pub enum Shape {
    Table(usize),
    Join(Box<Shape>, Box<Shape>),
}

impl Shape {
    pub fn tables(&self) -> Tables {
        match self {
            Self::Table(table) => 1 << table,
            Self::Join(left, right) => left.tables() | right.tables(),
        }
    }
}

/// Only conditions that cannot fail move, since another order gives them other rows.
pub struct Graph<'a> {
    pub tables: Vec<&'a LogicalPlan>,
    /// Keys that are all equal, each with its table.
    pub classes: Vec<Vec<(usize, &'a Expr)>>,
    pub filters: Vec<(Tables, &'a Expr)>,
    pub written: Shape,
    /// The topmost join's other conditions, which stay on top.
    last: Vec<&'a Expr>,
}

fn conditions(join: &Join) -> Vec<&Expr> {
    join.filter.iter().flat_map(split_conjunction).collect()
}

fn has_safe_keys(join: &Join) -> bool {
    // DataFusion's joins tell NaNs apart by their bits, and a step's do not.
    let is_float = |key: &Expr| key.get_type(&join.schema).is_ok_and(|own| own.is_floating());
    let mut keys = join.on.iter().flat_map(|(left, right)| [left, right]);
    join.join_type == JoinType::Inner
        && join.null_equality == NullEquality::NullEqualsNothing
        && keys.all(|key| is_safe(key, &join.schema) && !is_float(key))
}

/// The join that `plan` is, perhaps with some columns dropped, if all of it can move.
fn movable(plan: &LogicalPlan) -> Option<&Join> {
    match plan {
        LogicalPlan::Projection(select) if select.expr.iter().all(|e| e.try_as_col().is_some()) => {
            movable(&select.input)
        }
        LogicalPlan::Join(join) if has_safe_keys(join) => {
            conditions(join).into_iter().all(|one| is_safe(one, &join.schema)).then_some(join)
        }
        _ => None,
    }
}

impl<'a> Graph<'a> {
    pub fn of(top: &'a Join) -> Option<Self> {
        has_safe_keys(top).then_some(())?;
        let (tables, classes, filters, last) = Default::default();
        let mut graph = Self { tables, classes, filters, written: Shape::Table(0), last };
        let mut joins = Vec::new();
        graph.written = graph.flatten(top, &mut joins)?;

        // A column that a projection had dropped must not be taken for another.
        let fields = graph.tables.iter().flat_map(|table| table.schema().iter());
        let fields = fields.map(|(table, field)| (table.cloned(), Arc::clone(field)));
        DFSchema::new_with_metadata(fields.collect(), Default::default())
            .ok()?
            .check_names()
            .ok()?;

        for join in joins {
            for (left, right) in &join.on {
                graph.equate([left, right])?;
            }
            for condition in conditions(join) {
                match graph.tables_of(condition) {
                    tables if tables != 0 && is_safe(condition, &join.schema) => {
                        graph.filters.push((tables, condition));
                    }
                    _ => graph.last.push(condition),
                }
            }
        }
        Some(graph)
    }

    fn flatten(&mut self, join: &'a Join, joins: &mut Vec<&'a Join>) -> Option<Shape> {
        joins.push(join);
        (joins.len() < MOST_TABLES).then_some(())?;
        let [left, right] = [&*join.left, &*join.right].map(|side| match movable(side) {
            Some(join) => self.flatten(join, joins),
            None => {
                self.tables.push(side);
                Some(Shape::Table(self.tables.len() - 1))
            }
        });
        Some(Shape::Join(Box::new(left?), Box::new(right?)))
    }

    pub fn tables_of(&self, expr: &Expr) -> Tables {
        let columns = expr.column_refs();
        let is_read =
            |table: &LogicalPlan| columns.iter().any(|one| table.schema().has_column(one));
        (0..self.tables.len()).filter(|&at| is_read(self.tables[at])).map(|at| 1 << at).sum()
    }

    fn equate(&mut self, keys: [&'a Expr; 2]) -> Option<()> {
        let mut merged = Vec::new();
        for key in keys {
            let tables = Some(self.tables_of(key)).filter(|tables| tables.is_power_of_two())?;
            let member = (tables.trailing_zeros() as usize, key);
            match self.classes.iter().position(|class| class.contains(&member)) {
                Some(at) => merged.extend(self.classes.remove(at)),
                None => merged.extend((!merged.contains(&member)).then_some(member)),
            }
        }
        self.classes.push(merged);
        Some(())
    }

    pub fn build(&self, shape: &Shape, tables: &[LogicalPlan]) -> Result<LogicalPlan> {
        let joined = self.joined(shape, tables)?;
        match conjunction(self.last.iter().copied().cloned()) {
            Some(last) => Filter::try_new(last, Arc::new(joined)).map(LogicalPlan::Filter),
            None => Ok(joined),
        }
    }

    fn joined(&self, shape: &Shape, tables: &[LogicalPlan]) -> Result<LogicalPlan> {
        let (left, right) = match shape {
            Shape::Table(table) => return Ok(tables[*table].clone()),
            Shape::Join(left, right) => (left, right),
        };
        let (sides, mut on) = ([left.tables(), right.tables()], Vec::new());
        for class in &self.classes {
            let [ours, theirs] = sides.map(|side| {
                let mut keys =
                    Vec::from_iter(class.iter().filter(|(table, _)| side >> table & 1 == 1));
                // Once two of its tables have been joined, all its keys are equal.
                if keys.iter().map(|(table, _)| table).collect::<HashSet<_>>().len() > 1 {
                    keys.truncate(1);
                }
                Vec::from_iter(keys.into_iter().map(|(_, key)| Expr::clone(key)))
            });
            if let (Some(our), Some(their)) = (ours.first(), theirs.first()) {
                on.extend(theirs.iter().map(|their| (our.clone(), their.clone())));
                on.extend(ours[1..].iter().map(|our| (our.clone(), their.clone())));
            }
        }
        let is_due = |read: Tables| {
            let is_within = |tables: Tables| read & !tables == 0;
            is_within(shape.tables())
                && !sides.iter().any(|&side| side.count_ones() > 1 && is_within(side))
        };
        let due = self.filters.iter().filter(|(read, _)| is_due(*read));
        Ok(LogicalPlan::Join(Join::try_new(
            Arc::new(self.joined(left, tables)?),
            Arc::new(self.joined(right, tables)?),
            on,
            conjunction(due.map(|(_, condition)| Expr::clone(condition))),
            JoinType::Inner,
            JoinConstraint::On,
            NullEquality::NullEqualsNothing,
            false,
        )?))
    }

    pub fn describe(&self, shape: &Shape) -> String {
        match shape {
            Shape::Table(at) => table_name(self.tables[*at]),
            Shape::Join(left, right) => {
                format!("({} ⋈ {})", self.describe(left), self.describe(right))
            }
        }
    }
}

/// What the query calls it.
pub fn table_name(plan: &LogicalPlan) -> String {
    let mut names = Vec::new();
    for name in plan.schema().iter().filter_map(|(table, _)| Some(table?.table())) {
        names.extend((!names.contains(&name)).then_some(name));
    }
    names.extend(as_node::<LoopScan>(plan).map(|scan| &*scan.name).filter(|_| names.is_empty()));
    if names.is_empty() { "a subquery".to_owned() } else { names.join("+") }
}
