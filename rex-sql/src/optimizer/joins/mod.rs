//! Orders the inner joins of a step, which also decides what is joined and indexed only once.

mod edges_last;
mod graph;
mod search;

use std::collections::HashSet;

use datafusion::common::tree_node::{Transformed, TreeNodeRecursion};
use datafusion::common::{Column, DFSchema, Result};
use datafusion::logical_expr::{Expr, Join, LogicalPlan};
use rex_physical::row_bytes;
use rex_physical::shard::JoinSizes;

pub use self::edges_last::edges_last;
pub use self::graph::table_name;
use self::graph::{Graph, Shape};
use self::search::Search;
use super::{Optimizer, rounded};
use crate::logical::walk::any_node;
use crate::logical::{Handled, as_node};

/// Estimates are rough, so the written order stays unless another is this much cheaper.
const WORTHWHILE: f64 = 1.2;

pub fn rewrite(optimizer: &Optimizer, plan: LogicalPlan) -> Result<Transformed<LogicalPlan>> {
    // In another order, a handler could be given a delete and an insert in the place of a replace.
    let has_handler = any_node(&plan, |node| as_node(node).is_some_and(Handled::keeps_state));
    let Some((recursion, member)) = optimizer.step.as_ref().filter(|_| !has_handler) else {
        return Ok(Transformed::no(plan));
    };
    let (columns, key) = (plan.schema().columns(), &recursion.relations[*member].rules.key);
    let key = key.iter().map(|&at| columns[at].clone()).collect();
    order_all(optimizer, plan, Some(key))
}

/// `target` has the columns by which the rows of `plan` are next grouped or merged.
fn order_all(
    optimizer: &Optimizer,
    plan: LogicalPlan,
    mut target: Option<HashSet<Column>>,
) -> Result<Transformed<LogicalPlan>> {
    plan.transform_down_with_subqueries(|node| {
        let read =
            |exprs: Vec<&Expr>| exprs.into_iter().flat_map(Expr::column_refs).cloned().collect();
        target = match (&node, target.take()) {
            (LogicalPlan::Aggregate(group_by), _) => {
                Some(read(group_by.group_expr.iter().collect()))
            }
            (LogicalPlan::Projection(select), Some(target)) => {
                let places =
                    target.iter().filter_map(|one| select.schema.maybe_index_of_column(one));
                Some(read(places.map(|at| &select.expr[at]).collect()))
            }
            (LogicalPlan::Join(join), target) if optimizer.changes(&node) => {
                let Some(graph) = Graph::of(join) else { return Ok(Transformed::no(node)) };
                let ordered = order(optimizer, &graph, target.as_ref(), node.schema())?;
                let is_new = ordered.is_some();
                return Ok(Transformed::new(
                    ordered.unwrap_or(node),
                    is_new,
                    TreeNodeRecursion::Jump,
                ));
            }
            _ => None,
        };
        Ok(Transformed::no(node))
    })
}

fn order(
    optimizer: &Optimizer,
    graph: &Graph,
    target: Option<&HashSet<Column>>,
    output: &DFSchema,
) -> Result<Option<LogicalPlan>> {
    let better = has_choice(optimizer, graph).then(|| better(optimizer, graph, target)).flatten();
    let tables = graph.tables.iter().map(|&table| order_all(optimizer, table.clone(), None));
    let tables = tables.collect::<Result<Vec<_>>>()?;
    if better.is_none() && tables.iter().all(|table| !table.transformed) {
        return Ok(None);
    }
    let tables = Vec::from_iter(tables.into_iter().map(|table| table.data));
    let joined = graph.build(better.as_ref().unwrap_or(&graph.written), &tables)?;
    edges_last::select(joined, output.columns()).map(Some)
}

/// There is none between two tables, nor where a relation looks up one row by its key, and then
/// goes on by that key.
fn has_choice(optimizer: &Optimizer, graph: &Graph) -> bool {
    let is_lookups = match (&graph.written, &graph.classes[..]) {
        (Shape::Join(first, _), [keys]) if graph.tables.len() == 3 && first.tables() == 0b11 => {
            let mut first = keys.iter().filter(|(table, _)| *table < 2);
            first.all(|(table, key)| optimizer.is_unique_on(graph.tables[*table], [*key]))
                && graph.tables[..2].iter().any(|table| optimizer.changes(table))
        }
        _ => false,
    };
    graph.tables.len() > 2 && !is_lookups
}

fn better(optimizer: &Optimizer, graph: &Graph, target: Option<&HashSet<Column>>) -> Option<Shape> {
    let mut search = Search::new(optimizer, graph, target)?;
    let (written, cost) = (graph.describe(&graph.written), search.cost_of(&graph.written));
    let Some((least, shape)) = search.cheaper_than(cost / WORTHWHILE) else {
        optimizer.explain(format!("join order: {written} stays, at a cost of {}", rounded(cost)));
        return None;
    };
    let once = search.indexed_once(&shape).into_iter().map(|part| graph.describe(part));
    let once = Vec::from_iter(once).join(", ");
    optimizer.explain(format!(
        "join order: {} costs {}, against {} for {written}; indexed once: {}",
        graph.describe(&shape),
        rounded(least),
        rounded(cost),
        if once.is_empty() { "nothing" } else { &once },
    ));
    Some(shape)
}

/// Nothing unless one side is unchanging, and the other may have to move to meet it.
pub fn sizes(optimizer: &Optimizer, join: &Join) -> Option<JoinSizes> {
    let sides = [&*join.left, &*join.right];
    let moving = match sides.map(|side| optimizer.changes(side)) {
        [true, false] => 0,
        [false, true] => 1,
        _ => return None,
    };
    (!join.on.is_empty() && !optimizer.is_lookup(join, moving)).then_some(())?;
    let (changing, unchanging) =
        (optimizer.estimate(sides[moving])?, optimizer.estimate(sides[1 - moving])?);
    let width = |schema: &DFSchema| row_bytes(schema.as_arrow()) as f64;
    Some(JoinSizes {
        changing_rows: changing.rows,
        changing_bytes: changing.rows * width(&changing.schema),
        unchanging_rows: unchanging.rows,
        unchanging_bytes: unchanging.rows * width(&unchanging.schema),
        strata: changing.strata,
    })
}
