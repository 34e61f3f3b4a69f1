//! One form for DataFusion's group-by and for the one that has handlers.

use std::fmt;
use std::sync::Arc;

use datafusion::common::tree_node::TreeNode;
use datafusion::common::{Column, DFSchema, Result};
use datafusion::logical_expr::expr::AggregateFunction;
use datafusion::logical_expr::{Aggregate, Expr, Join, LogicalPlan};
use rex_physical::handlers::Call;

use crate::logical::walk::{columns_of, inline, project};
use crate::logical::{self, Handled, Work, as_node, extension, new_name, renamed};
use crate::optimizer::safety::{calls_of, is_constant_per_row, is_safe};

/// Each projection that is inlined can multiply an expression's size.
const MOST_PARTS: usize = 500;

#[derive(Clone)]
pub enum Measure {
    Builtin(AggregateFunction),
    Handler(Call, Vec<Expr>),
}

impl Measure {
    pub fn operands(&self) -> Vec<&Expr> {
        match self {
            Self::Builtin(AggregateFunction { params, .. }) => {
                let order = params.order_by.iter().map(|sort| &sort.expr);
                params.args.iter().chain(params.filter.as_deref()).chain(order).collect()
            }
            Self::Handler(_, arguments) => arguments.iter().collect(),
        }
    }

    fn operands_mut(&mut self) -> Vec<&mut Expr> {
        match self {
            Self::Builtin(AggregateFunction { params, .. }) => {
                let order = params.order_by.iter_mut().map(|sort| &mut sort.expr);
                params.args.iter_mut().chain(params.filter.as_deref_mut()).chain(order).collect()
            }
            Self::Handler(_, arguments) => arguments.iter_mut().collect(),
        }
    }

    /// Whether it can be computed on all rows of `side`, even those that a join would drop.
    pub fn is_over(&self, side: &DFSchema) -> bool {
        self.operands()
            .into_iter()
            .all(|operand| reads_only(operand, side) && is_safe(operand, side))
    }

    /// What a row costs it, where one costs a join 1.
    pub fn cost(&self) -> f64 {
        match self {
            Self::Builtin(_) => 1.0,
            Self::Handler(call, _) if call.handler.is_interpreted() => 20.0,
            Self::Handler(..) => 2.0,
        }
    }
}

pub fn reads_only(expr: &Expr, side: &DFSchema) -> bool {
    expr.column_refs().into_iter().all(|column| side.has_column(column))
}

fn has_more_parts(expr: &Expr, most: usize) -> bool {
    let mut parts = 0;
    let count = |_: &Expr| {
        parts += 1;
        Ok(parts > most)
    };
    expr.exists(count).unwrap_or(true)
}

/// It gives the keys, and then the measures.
#[derive(Clone)]
pub struct GroupBy {
    pub keys: Vec<Expr>,
    pub measures: Vec<Measure>,
    pub input: LogicalPlan,
}

impl GroupBy {
    pub fn of(node: &LogicalPlan) -> Option<Self> {
        let builtin = |expr: &Expr| match expr.clone().unalias_nested().data {
            Expr::AggregateFunction(call) => Some(Measure::Builtin(call)),
            _ => None,
        };
        let (keys, measures): (Vec<_>, Option<_>) = match node {
            LogicalPlan::Aggregate(group_by) => (
                group_by.group_expr.iter().map(|key| key.clone().unalias()).collect(),
                group_by.aggr_expr.iter().map(builtin).collect(),
            ),
            _ => {
                let Work::GroupBy { keys, measures, has_mark: false, is_partial: false, .. } =
                    &as_node::<Handled>(node)?.work
                else {
                    return None;
                };
                let columns = columns_of(node.inputs()[0]);
                let measure = |measure: &logical::Measure| match measure {
                    logical::Measure::Builtin(expr) => builtin(expr),
                    logical::Measure::Handler(call, first) => {
                        let arguments = &columns[*first..][..call.signature.arguments().len()];
                        (!call.signature.sets_op())
                            .then(|| Measure::Handler(call.clone(), arguments.to_vec()))
                    }
                };
                (columns[..*keys].to_vec(), measures.iter().map(measure).collect())
            }
        };
        let group_by = Self { keys, measures: measures?, input: node.inputs()[0].clone() };
        let is_plain = group_by.exprs().all(is_constant_per_row);
        is_plain.then_some(group_by)
    }

    fn exprs(&self) -> impl Iterator<Item = &Expr> {
        self.keys.iter().chain(self.measures.iter().flat_map(Measure::operands))
    }

    pub fn has_handlers(&self) -> bool {
        self.measures.iter().any(|measure| matches!(measure, Measure::Handler(..)))
    }

    /// The same, straight on the join that its rows come from, if they do.
    pub fn over_join(&self) -> Result<Option<(Self, Join)>> {
        let (mut plan, mut between) = (&self.input, Vec::new());
        let join = loop {
            // A call that was computed once could come to be computed for each use.
            let can_move = |expr: &Expr| is_constant_per_row(expr) && calls_of(expr).is_empty();
            between.push((
                plan.schema(),
                match plan {
                    LogicalPlan::Join(join) => break join,
                    LogicalPlan::Projection(select) if select.expr.iter().all(can_move) => {
                        select.expr.clone()
                    }
                    LogicalPlan::SubqueryAlias(alias) => columns_of(&alias.input),
                    _ => return Ok(None),
                },
            ));
            plan = plan.inputs()[0];
        };
        let mut lower = Self { input: plan.clone(), ..self.clone() };
        for expr in
            lower.keys.iter_mut().chain(lower.measures.iter_mut().flat_map(Measure::operands_mut))
        {
            for (schema, exprs) in &between {
                *expr = inline(std::mem::take(expr), schema, exprs)?;
                if has_more_parts(expr, MOST_PARTS) {
                    return Ok(None);
                }
            }
        }
        Ok(Some((lower, join.clone())))
    }

    pub fn build(self, names: &[Column], is_partial: bool) -> Result<LogicalPlan> {
        let (keys, has_handlers) = (self.keys.len(), self.has_handlers());
        let (mut columns, mut measures, mut builtins) =
            (renamed(self.keys), Vec::new(), Vec::new());
        for measure in self.measures {
            match measure {
                Measure::Builtin(call) if !has_handlers => {
                    builtins.push(Expr::AggregateFunction(call))
                }
                Measure::Builtin(call) => {
                    measures.push(logical::Measure::builtin(call, &mut columns))
                }
                Measure::Handler(call, arguments) => {
                    measures.push(logical::Measure::Handler(call, columns.len()));
                    columns.extend(renamed(arguments));
                }
            }
        }
        let plan = if has_handlers {
            let work =
                Work::GroupBy { keys, measures, has_mark: false, expires: false, is_partial };
            extension(Handled::new(work, vec![project(self.input, columns)?], new_name("handled"))?)
        } else {
            LogicalPlan::Aggregate(Aggregate::try_new(
                Arc::new(self.input),
                columns,
                renamed(builtins),
            )?)
        };
        let columns = columns_of(&plan);
        select_as(plan, columns, names)
    }
}

pub fn select_as(plan: LogicalPlan, exprs: Vec<Expr>, names: &[Column]) -> Result<LogicalPlan> {
    let named =
        |(expr, name): (Expr, &Column)| expr.alias_qualified(name.relation.clone(), &name.name);
    project(plan, exprs.into_iter().zip(names).map(named).collect())
}

impl fmt::Display for GroupBy {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let names = self.measures.iter().map(|measure| match measure {
            Measure::Builtin(call) => call.func.name(),
            Measure::Handler(call, _) => call.handler.name(),
        });
        let names = Vec::from_iter(names).join(", ");
        f.write_str(if names.is_empty() { "DISTINCT" } else { &names })
    }
}
