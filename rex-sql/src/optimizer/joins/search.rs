//! Finds the cheapest shape of some joins, from the top down, by branch and bound.

use std::collections::HashSet;

use datafusion::common::Column;
use datafusion::logical_expr::Expr;

use super::graph::{Graph, Shape, Tables};
use crate::optimizer::Optimizer;
use crate::optimizer::estimate::OTHER;

/// What a row costs: to look up, to index once, to keep in a join of two changing sides, and to give.
const PROBE: f64 = 1.0;
const INDEX: f64 = 2.0;
const KEEP: f64 = 8.0;
const GIVE: f64 = 1.0;

/// A join that is fused with its consumer builds no rows.
const GIVE_FUSED: f64 = 0.2;

#[derive(Clone, Copy)]
enum Known {
    AtLeast(f64),
    /// The cost, and the tables on the left.
    Best(f64, Tables),
}

pub struct Search {
    /// These three have an entry for each set of tables.
    rows: Vec<f64>,
    is_connected: Vec<bool>,
    known: Vec<Known>,
    changing: Tables,
    /// Those that the consumer's key comes from.
    target: Option<Tables>,
}

impl Search {
    pub fn new(
        optimizer: &Optimizer,
        graph: &Graph,
        target: Option<&HashSet<Column>>,
    ) -> Option<Self> {
        let tables = graph.tables.iter().map(|table| optimizer.estimate(table));
        let tables = tables.collect::<Option<Vec<_>>>()?;
        let domain = |&(table, key): &(usize, &Expr)| {
            let count = tables[table].distinct(optimizer, [key]).unwrap_or(tables[table].rows);
            (table, count.max(1.0))
        };
        let classes = graph.classes.iter().map(|class| Vec::from_iter(class.iter().map(domain)));
        let classes = Vec::from_iter(classes);
        let rows = |set: Tables| {
            let has = |table: usize| set >> table & 1 == 1;
            let mut rows =
                (0..tables.len()).filter(|&at| has(at)).map(|at| tables[at].rows).product();
            if set.count_ones() > 1 {
                // The smallest domain of equal keys is taken to lie within the others.
                for class in &classes {
                    let counts =
                        class.iter().filter(|(table, _)| has(*table)).map(|(_, count)| *count);
                    rows *=
                        counts.clone().reduce(f64::min).unwrap_or(1.0) / counts.product::<f64>();
                }
                rows *= OTHER
                    .powi(graph.filters.iter().filter(|(read, _)| read & !set == 0).count() as i32);
            }
            rows
        };
        let links =
            classes.iter().map(|class| class.iter().fold(0, |set, (table, _)| set | 1 << table));
        let links = Vec::from_iter(links);
        let is_connected = |set: Tables| {
            let spread = |reached, link: &Tables| {
                if reached & link == 0 { reached } else { reached | link & set }
            };
            set == links
                .iter()
                .fold(set & set.wrapping_neg(), |reached, _| links.iter().fold(reached, spread))
        };
        let changing = (0..tables.len()).filter(|&at| optimizer.changes(graph.tables[at]));
        let source = |set, column: &Column| set | graph.tables_of(&column.clone().into());
        let sets = 0..1 << tables.len();
        Some(Self {
            rows: sets.clone().map(rows).collect(),
            is_connected: sets.clone().map(is_connected).collect(),
            known: vec![Known::AtLeast(0.0); sets.len()],
            changing: changing.map(|at| 1 << at).sum(),
            target: target.map(|columns| columns.iter().fold(0, source)),
        })
    }

    fn all(&self) -> Tables {
        self.rows.len() - 1
    }

    fn changes(&self, set: Tables) -> bool {
        set & self.changing != 0
    }

    /// Of the one join, without its inputs.
    fn own_cost(&self, left: Tables, right: Tables) -> f64 {
        let (ours, theirs, given) = (self.rows[left], self.rows[right], self.rows[left | right]);
        match (self.changes(left), self.changes(right)) {
            (true, true) => KEEP * (ours + theirs) + GIVE * given,
            (false, false) => INDEX * ours.min(theirs) + PROBE * ours.max(theirs) + GIVE * given,
            (false, true) => self.own_cost(right, left),
            (true, false) => {
                let fuses =
                    left | right == self.all() && self.target.is_some_and(|set| set & left == 0);
                PROBE * ours + INDEX * theirs + if fuses { GIVE_FUSED } else { GIVE } * given
            }
        }
    }

    pub fn cost_of(&self, shape: &Shape) -> f64 {
        let Shape::Join(left, right) = shape else { return 0.0 };
        self.own_cost(left.tables(), right.tables()) + self.cost_of(left) + self.cost_of(right)
    }

    pub fn cheaper_than(&mut self, bound: f64) -> Option<(f64, Shape)> {
        Some((self.least(self.all(), bound)?, self.shape(self.all())))
    }

    fn least(&mut self, set: Tables, mut bound: f64) -> Option<f64> {
        match self.known[set] {
            _ if set.is_power_of_two() => return Some(0.0).filter(|_| bound > 0.0),
            Known::Best(cost, _) => return Some(cost).filter(|_| cost < bound),
            Known::AtLeast(cost) if cost >= bound => return None,
            Known::AtLeast(_) => self.known[set] = Known::AtLeast(bound),
        }
        let (mut left, mut found) = (set, None);
        while left > 0 {
            left = (left - 1) & set;
            let right = set ^ left;
            let is_product =
                self.is_connected[set] && !(self.is_connected[left] && self.is_connected[right]);
            if left == 0 || left > right || is_product {
                continue;
            }
            let own = self.own_cost(left, right);
            if let Some(ours) = self.least(left, bound - own)
                && let Some(theirs) = self.least(right, bound - own - ours)
            {
                bound = own + ours + theirs;
                (self.known[set], found) = (Known::Best(bound, left), Some(bound));
            }
        }
        found
    }

    fn shape(&self, set: Tables) -> Shape {
        let Known::Best(_, left) = self.known[set] else {
            return Shape::Table(set.trailing_zeros() as usize);
        };
        let left = if self.changes(set ^ left) && !self.changes(left) { set ^ left } else { left };
        Shape::Join(Box::new(self.shape(left)), Box::new(self.shape(set ^ left)))
    }

    pub fn indexed_once<'a>(&self, shape: &'a Shape) -> Vec<&'a Shape> {
        match shape {
            _ if !self.changes(shape.tables()) => vec![shape],
            Shape::Table(_) => Vec::new(),
            Shape::Join(left, right) => {
                [self.indexed_once(left), self.indexed_once(right)].concat()
            }
        }
    }
}
