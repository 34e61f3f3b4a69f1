//! The sizes of a loop's relations, by simulation (section 5.3 of the paper).

use std::sync::OnceLock;

use datafusion::logical_expr::LogicalPlan;
use rex_core::{Merge, Rules};

use super::domains::Domain;
use super::estimate::{Estimate, Estimator};
use super::{Optimizer, rounded};
use crate::logical::walk::{any_node, any_own_expr, as_call};
use crate::logical::{LoopId, LoopScan, as_node};
use crate::planner::dependence::{applies_random, is_random};
use rex_physical::functions::ScalarSlot;

const MOST_ROUNDS: u64 = 100;

/// The most that a round can be of the one before. Rows that are added or only improve soon settle,
/// and values that are replaced converge slowly.
const SETTLING: f64 = 0.5;
const CONVERGING: f64 = 0.9;

/// For each relation, the rows that a step reads of it.
pub type Forecast = Vec<Estimate>;

pub struct Relation {
    pub rules: Rules,
    pub base: LogicalPlan,
    pub step: LogicalPlan,
}

pub struct Recursion {
    id: LoopId,
    iteration: ScalarSlot,
    pub relations: Vec<Relation>,
    forecast: OnceLock<Option<Forecast>>,
}

impl Recursion {
    pub fn new(id: LoopId, iteration: ScalarSlot, relations: Vec<Relation>) -> Self {
        Self { id, iteration, relations, forecast: OnceLock::new() }
    }

    pub(super) fn relation(&self, scan: &LoopScan) -> Option<&Relation> {
        self.relations.get(scan.member).filter(|_| scan.owner == self.id)
    }

    pub(super) fn changes(&self, plan: &LogicalPlan) -> bool {
        any_node(plan, |node| {
            as_node(node).is_some_and(|scan| self.relation(scan).is_some())
                || applies_random(node)
                || any_own_expr(node, |e| is_random(e) || as_call(e) == Some(&self.iteration))
        })
    }

    /// Of all strata together.
    pub(super) fn forecast(&self, optimizer: &Optimizer) -> Option<&Forecast> {
        self.forecast.get_or_init(|| self.simulate(optimizer)).as_ref()
    }

    fn simulate<'a>(&'a self, optimizer: &'a Optimizer) -> Option<Forecast> {
        let mut estimator = Estimator::new(optimizer);
        let bases = self.relations.iter().map(|relation| estimator.estimate(&relation.base));
        let mut round = bases.collect::<Option<Forecast>>()?;
        let bases = Vec::from_iter(round.iter().map(|base| base.rows));
        for base in &mut round {
            let count = |column: &Domain| Domain::Count(column.count().unwrap_or(base.rows));
            base.columns = base.columns.iter().map(count).collect();
        }
        let step = |estimator: &mut Estimator<'a>, round: &Forecast| {
            estimator.assume(round.clone());
            self.relations
                .iter()
                .map(|one| estimator.estimate(&one.step))
                .collect::<Option<Forecast>>()
        };

        // The step brings values that the base does not have. If it also gives more rows than it
        // reads, as a search does, the first round is taken to be the widest that the data allow.
        for _ in 0..=self.relations.len() {
            let given = step(&mut estimator, &round)?;
            for ((own, given), relation) in round.iter_mut().zip(given).zip(&self.relations) {
                for (column, new) in own.columns.iter_mut().zip(&given.columns) {
                    *column = column.union(&Domain::Count(new.count().unwrap_or(given.rows)));
                }
                if given.rows > own.rows {
                    own.rows = own.rows.max(relation.keys(own).min(estimator.largest_input()));
                }
            }
        }

        let limits = self.relations.iter().filter_map(|relation| relation.rules.limit);
        let (mut totals, mut strata) = (round.clone(), 1.0);
        for _ in 1..limits.fold(MOST_ROUNDS, u64::min) {
            let given = step(&mut estimator, &round)?;
            let largest = round.iter().map(|own| own.rows).fold(0.0, f64::max);
            for ((own, given), relation) in round.iter_mut().zip(given).zip(&self.relations) {
                own.rows = given.rows.min(largest * relation.decay()).min(relation.keys(own));
            }
            if round.iter().all(|own| own.rows < 1.0) {
                break;
            }
            totals.iter_mut().zip(&round).for_each(|(total, own)| total.rows += own.rows);
            strata += 1.0;
        }
        for ((total, base), relation) in totals.iter_mut().zip(bases).zip(&self.relations) {
            total.strata = strata;
            let (name, base, rows) = (&relation.rules.name, rounded(base), rounded(total.rows));
            optimizer.explain(format!(
                "recursion: {name} has about {base} base rows, and {rows} changes in {strata} iterations"
            ));
        }
        Some(totals)
    }
}

impl Relation {
    fn keys(&self, estimate: &Estimate) -> f64 {
        self.rules.key.iter().filter_map(|&at| estimate.columns.get(at)?.count()).product()
    }

    fn decay(&self) -> f64 {
        let Rules { merge, key, schema, .. } = &self.rules;
        if *merge == Merge::Replace && key.len() < schema.fields().len() {
            CONVERGING
        } else {
            SETTLING
        }
    }
}
