//! Groups one side of a join, or both, by the columns that are needed above it.
//!
//! A row of a grouped side stands for several, so the other side's sums are multiplied by its count.
//! This is the eager aggregation of Yan and Larson (1995).

use std::sync::Arc;

use datafusion::common::{Column, ExprSchema, Result};
use datafusion::logical_expr::{Expr, Join, LogicalPlan};

use super::group_by::{GroupBy, Measure};
use super::parts::{Split, has_parts, partial_rows};
use super::{pushed, rewrite};
use crate::optimizer::joins::table_name;
use crate::optimizer::{Optimizer, rounded};

const WORTHWHILE: f64 = 1.5;

/// What it costs to begin a group and to give it, where a row costs a join 1.
const GROUP: f64 = 3.0;

/// In a step, joined rows cost less, since a join and its group-by may be fused.
const FUSED: f64 = 0.3;

struct Choice {
    split: Split,
    results: Vec<Expr>,
    /// What each side is grouped by, if it is.
    keys: [Option<Vec<Column>>; 2],
    /// The rows of each side, and those that then reach the join.
    rows: [(f64, f64); 2],
    cost: f64,
}

/// `joined` is the rows of `join`.
pub fn push(
    optimizer: &Optimizer,
    group_by: &GroupBy,
    join: &Join,
    joined: f64,
    names: &[Column],
) -> Result<Option<LogicalPlan>> {
    let [written, choices @ ..] = [[false, false], [true, false], [false, true], [true, true]]
        .map(|grouped| choice(optimizer, group_by, join, joined, grouped));
    let best = choices.into_iter().flatten().min_by(|a, b| a.cost.total_cmp(&b.cost));
    let (Some(written), Some(best)) = (written, best) else { return Ok(None) };
    let (sides, costs) = ([&*join.left, &*join.right], [best.cost, written.cost].map(rounded));
    let grouped = (0..2).filter(|&at| best.keys[at].is_some()).map(|at| {
        let (rows, groups) = best.rows[at];
        format!("{} ({} rows in {} groups)", table_name(sides[at]), rounded(rows), rounded(groups))
    });
    let grouped = Vec::from_iter(grouped).join(" and ");
    if best.cost * WORTHWHILE > written.cost {
        optimizer.explain(format!(
            "pre-aggregation: {group_by} stays above the join, at a cost of {}, against {} on {grouped}",
            costs[1], costs[0]
        ));
        return Ok(None);
    }
    optimizer.explain(format!(
        "pre-aggregation: {group_by} begins beneath the join, on {grouped}, at a cost of {}, against {}",
        costs[0], costs[1]
    ));
    let [left, right] = [0, 1].map(|at| match &best.keys[at] {
        Some(keys) => {
            let exprs = keys.iter().cloned().map(Expr::Column).collect();
            let (partial, columns) = best.split.partial(at, sides[at].clone(), exprs, keys);
            pushed(optimizer, partial, &columns, true)
        }
        None => Ok(rewrite(optimizer, sides[at].clone())?.data),
    });
    let join = Join { left: Arc::new(left?), right: Arc::new(right?), ..join.clone() };
    let input = LogicalPlan::Join(join).recompute_schema()?;
    best.split.finish(input, group_by.keys.clone(), best.results, names).map(Some)
}

fn choice(
    optimizer: &Optimizer,
    group_by: &GroupBy,
    join: &Join,
    joined: f64,
    grouped: [bool; 2],
) -> Option<Choice> {
    let sides = [&*join.left, &*join.right];
    let keys = join.on.iter().flat_map(|(left, right)| [left, right]);
    let mut above = Vec::from_iter(keys.chain(&join.filter).chain(&group_by.keys));
    let (mut split, mut results, mut begun) =
        (Split::default(), Vec::new(), [Vec::new(), Vec::new()]);
    for measure in group_by.measures.iter().filter(|_| grouped != [false; 2]) {
        let own = (0..2)
            .find(|&at| grouped[at] && has_parts(measure) && measure.is_over(sides[at].schema()));
        match own {
            Some(side) => begun[side].push(measure),
            None => above.extend(measure.operands()),
        }
        let weighted = [0, 1].map(|at| grouped[at] && own != Some(at));
        results.push(split.add(measure, &join.schema, own, weighted)?);
    }
    split.is_sound().then_some(())?;

    let dearest = |measures: &[&Measure]| measures.iter().map(|one| one.cost()).fold(1.0, f64::max);
    let (mut keys, mut rows, mut cost, mut joined) = ([None, None], [(0.0, 0.0); 2], 0.0, joined);
    for at in 0..2 {
        let (input, schema) = (optimizer.estimate(sides[at])?, sides[at].schema());
        rows[at] = (input.rows, input.rows);
        if grouped[at] {
            let mut needed = schema.columns();
            needed.retain(|column| above.iter().any(|expr| expr.column_refs().contains(column)));
            // Equal floats can differ in sign.
            let is_plain = |column| {
                schema.data_type(column).is_ok_and(|own| !own.is_floating() && !own.is_nested())
            };
            (!needed.is_empty() && needed.iter().all(is_plain)).then_some(())?;
            let mut groups = input
                .groups(optimizer, &Vec::from_iter(needed.iter().cloned().map(Expr::Column)))?;
            if begun[at].iter().any(|measure| matches!(measure, Measure::Handler(..))) {
                groups = partial_rows(&input, groups);
            }
            cost += dearest(&begun[at]) * (input.rows + GROUP * groups);
            joined *= groups / input.rows.max(1.0);
            (keys[at], rows[at].1) = (Some(needed), groups);
        }
        cost += rows[at].1;
    }
    let is_fusable =
        grouped == [false; 2] && !group_by.has_handlers() && optimizer.changes(&group_by.input);
    cost += joined
        * if is_fusable { FUSED } else { 1.0 + dearest(&Vec::from_iter(&group_by.measures)) };
    Some(Choice { split, results, keys, rows, cost })
}
