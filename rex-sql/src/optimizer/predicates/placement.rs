//! Puts a filter's costly conditions above the joins that drop more rows than they add.
//!
//! DataFusion has pushed them beneath all joins, and a join may be what keeps them from failing. So
//! outside a step, a row on which they fail goes on undecided, and they are tried again on top.

use std::sync::Arc;

use datafusion::common::tree_node::{Transformed, TreeNode};
use datafusion::common::{JoinType, Result, internal_datafusion_err};
use datafusion::logical_expr::utils::merge_schema;
use datafusion::logical_expr::{Expr, LogicalPlan, Projection, lit, when};

use super::filtered;
use super::ranking::{Costly, Ranking};
use crate::logical::new_name;
use crate::logical::walk::{columns_of, project};
use crate::optimizer::safety::{is_constant_per_row, is_safe};
use crate::optimizer::{Optimizer, rounded};

/// For each row that a join reads or gives.
const JOIN_SECONDS: f64 = 1e-8;

/// The conditions stay beneath unless it is this much cheaper higher up.
const WORTHWHILE: f64 = 1.25;

const LONGEST_PATH: usize = 32;

/// From a join down to a filter: each node, and which of its inputs comes next.
type Path<'a> = Vec<(&'a LogicalPlan, usize)>;

pub fn place_all(optimizer: &Optimizer, plan: LogicalPlan) -> Result<Transformed<LogicalPlan>> {
    plan.transform_down_with_subqueries(|node| {
        let mut path = Vec::new();
        let found = matches!(node, LogicalPlan::Join(_)).then(|| find(&node, &mut path)).flatten();
        // The joins are then beneath a projection, and are visited again for any other filter.
        match found {
            Some(costly) => place(optimizer, &path, &costly).map(Transformed::yes),
            None => Ok(Transformed::no(node)),
        }
    })
}

/// The inputs whose rows a node passes on, whether or not a filter has dropped some.
fn open_inputs(node: &LogicalPlan) -> &'static [usize] {
    use JoinType::*;
    let inputs: &[usize] = match node {
        LogicalPlan::Join(join) => match join.join_type {
            _ if join.null_aware => &[],
            Inner => &[0, 1],
            Left | LeftSemi | LeftAnti => &[0],
            Right | RightSemi | RightAnti => &[1],
            Full | LeftMark | RightMark => &[],
        },
        LogicalPlan::Projection(_) | LogicalPlan::Filter(_) | LogicalPlan::SubqueryAlias(_) => &[0],
        _ => return &[],
    };
    // The conditions may be the guard of anything that can fail.
    let schema = merge_schema(&node.inputs());
    if node.expressions().iter().all(|expr| is_safe(expr, &schema)) { inputs } else { &[] }
}

fn find<'a>(node: &'a LogicalPlan, path: &mut Path<'a>) -> Option<Costly> {
    if let Some(costly) = Costly::of(node) {
        return costly.conditions.iter().all(is_constant_per_row).then_some(costly);
    }
    (path.len() < LONGEST_PATH).then_some(())?;
    open_inputs(node).iter().find_map(|&input| {
        path.push((node, input));
        find(node.inputs()[input], path).or_else(|| path.pop().and(None))
    })
}

fn place(optimizer: &Optimizer, path: &Path, costly: &Costly) -> Result<LogicalPlan> {
    let joins = path
        .iter()
        .rev()
        .map(|(node, _)| *node)
        .filter(|node| matches!(node, LogicalPlan::Join(_)));
    let levels = Vec::from_iter([&costly.input].into_iter().chain(joins));
    let rows: Option<Vec<_>> =
        levels.iter().map(|node| Some(optimizer.estimate(node)?.rows)).collect();
    let rows = rows.filter(|rows| rows.iter().any(|&higher| higher * WORTHWHILE < rows[0]));
    let ranking = costly.ranking(optimizer, rows.is_some())?;

    let top = levels.len() - 1;
    let level = match &rows {
        _ if ranking.has_failed() => top,
        Some(rows) => cheapest(rows, &ranking),
        None => 0,
    };
    let place = match (level, &rows) {
        (0, _) => "stays beneath the joins".to_owned(),
        (_, Some(rows)) => {
            let (above, beneath) = (rounded(rows[level]), rounded(rows[0]));
            format!(
                "goes above {level} of {top} joins, where it has {above} rows and not {beneath}"
            )
        }
        _ => "goes above the joins".to_owned(),
    };
    optimizer.explain(format!("predicate place: {} {place}", ranking.text()));
    rebuild(optimizer, path, costly, &ranking, [level, top])
}

/// `rows` are those of the filter's input and of each join, were the conditions not there.
fn cheapest(rows: &[f64], ranking: &Ranking) -> usize {
    let forecast = ranking.forecast();
    let joining =
        |rows: &[f64]| rows.windows(2).map(|pair| pair[0] + pair[1]).sum::<f64>() * JOIN_SECONDS;
    let seconds = |level: usize| {
        let all = joining(&rows[..=level])
            + rows[level] * forecast.seconds
            + joining(&rows[level..]) * forecast.selectivity;
        if level == 0 { all } else { all * WORTHWHILE }
    };
    (0..rows.len()).min_by(|&a, &b| seconds(a).total_cmp(&seconds(b))).unwrap_or(0)
}

/// A plan, and the names of the columns that have been added to it.
struct Carrying {
    plan: LogicalPlan,
    names: Vec<String>,
}

impl Carrying {
    fn add(&mut self, exprs: &[Expr]) -> Result<()> {
        let mut columns = columns_of(&self.plan);
        for expr in exprs {
            let name = new_name("carried");
            columns.push(expr.clone().alias(&name));
            self.names.push(name);
        }
        self.plan = project(self.plan.clone(), columns)?;
        Ok(())
    }

    fn columns(&self) -> Result<Vec<Expr>> {
        let all = self.plan.schema().columns();
        let named = |name: &String| {
            let column = all.iter().find(|column| column.name == *name).cloned();
            column
                .map(Expr::Column)
                .ok_or_else(|| internal_datafusion_err!("a plan has lost {name}"))
        };
        self.names.iter().map(named).collect()
    }

    fn keep(&mut self, condition: Expr) -> Result<()> {
        self.plan = filtered(self.plan.clone(), [condition])?;
        Ok(())
    }

    fn pass_through(&mut self, node: &LogicalPlan, input: usize) -> Result<()> {
        self.plan = match node {
            LogicalPlan::Projection(select) => {
                let exprs = [select.expr.clone(), self.columns()?].concat();
                LogicalPlan::Projection(Projection::try_new(exprs, Arc::new(self.plan.clone()))?)
            }
            _ => {
                let mut places = 0..;
                let replaced = node.clone().map_children(|old| {
                    Ok(Transformed::yes(if places.next() == Some(input) {
                        self.plan.clone()
                    } else {
                        old
                    }))
                });
                replaced?.data.recompute_schema()?
            }
        };
        Ok(())
    }
}

/// Evaluates the conditions above `level` joins of the `top` that the path has.
fn rebuild(
    optimizer: &Optimizer,
    path: &Path,
    costly: &Costly,
    ranking: &Ranking,
    [level, top]: [usize; 2],
) -> Result<LogicalPlan> {
    // Which rows are undecided depends on their batch, so a step could not take them back.
    let defers = level < top && optimizer.step.is_none();
    let mut rows = Carrying { plan: costly.input.clone(), names: Vec::new() };
    rows.add(&ranking.arguments)?;
    let decide = |rows: &mut Carrying| {
        let verdict = ranking.call(optimizer, &rows.columns()?, defers)?;
        if !defers {
            return rows.keep(verdict);
        }
        rows.add(&[verdict])?;
        rows.keep(rows.columns()?.remove(ranking.arguments.len()).is_not_false())
    };
    let mut passed = 0;
    if level == 0 {
        decide(&mut rows)?;
    }
    for &(node, input) in path.iter().rev() {
        rows.pass_through(node, input)?;
        if matches!(node, LogicalPlan::Join(_)) {
            passed += 1;
            (passed == level).then(|| decide(&mut rows)).transpose()?;
        }
    }
    if defers {
        let mut arguments = rows.columns()?;
        let verdict = arguments.remove(ranking.arguments.len());
        let again = ranking.call(optimizer, &arguments, false)?;
        rows.keep(when(verdict.is_null(), again).otherwise(lit(true))?)?;
    }
    project(rows.plan, columns_of(path[0].0))
}
