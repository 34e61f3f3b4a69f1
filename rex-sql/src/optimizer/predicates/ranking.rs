//! Turns the costly conditions of a filter into one call of a [`Ranked`] function.

use std::sync::Arc;

use datafusion::arrow::datatypes::{Field, Schema};
use datafusion::common::tree_node::{Transformed, TransformedResult, TreeNode, TreeNodeRecursion};
use datafusion::common::{Column, DFSchema, Result};
use datafusion::logical_expr::utils::split_conjunction;
use datafusion::logical_expr::{Expr, ExprSchemable, LogicalPlan, ScalarUDF};
use rex_physical::functions::{Condition, Forecast, Ranked, ScalarSlot};

use super::forecast::{Expected, Forecaster};
use super::{filtered, has_effects};
use crate::logical::walk::{any_own_expr, as_call};
use crate::optimizer::Optimizer;
use crate::optimizer::safety::{calls_of, is_safe};

/// A filter that calls deterministic functions.
pub struct Costly {
    /// Its input, less the rows that its safe conditions drop.
    pub input: LogicalPlan,
    /// The others, as they were written.
    pub conditions: Vec<Expr>,
    has_safe_conditions: bool,
}

impl Costly {
    pub fn of(node: &LogicalPlan) -> Option<Self> {
        let LogicalPlan::Filter(filter) = node else { return None };
        let is_correlated = |expr: &Expr| match expr {
            Expr::ScalarSubquery(query) => !query.outer_ref_columns.is_empty(),
            other => matches!(
                other,
                Expr::Exists(_) | Expr::InSubquery(_) | Expr::OuterReferenceColumn(..)
            ),
        };
        if calls_of(&filter.predicate).is_empty()
            || has_effects(node)
            || any_own_expr(node, is_correlated)
        {
            return None;
        }
        let all = split_conjunction(&filter.predicate).into_iter().cloned();
        let (safe, conditions): (Vec<_>, Vec<_>) = all.partition(|one| is_safe(one, node.schema()));
        conditions.iter().find(|one| one.any_column_refs())?;
        let mut input = LogicalPlan::clone(&filter.input);
        if let LogicalPlan::TableScan(scan) = &mut input {
            // A scan can be set to evaluate its copies of them.
            scan.filters.retain(|one| !conditions.contains(one) || calls_of(one).is_empty());
        }
        let has_safe_conditions = !safe.is_empty();
        Some(Self { input: filtered(input, safe).ok()?, conditions, has_safe_conditions })
    }

    pub fn has_order(&self) -> bool {
        self.has_safe_conditions || self.conditions.len() > 1
    }

    /// Functions are tried on a sample only where there is a choice: among them, or of their place.
    pub fn ranking(&self, optimizer: &Optimizer, has_places: bool) -> Result<Ranking> {
        let calling = self.conditions.iter().filter(|one| !calls_of(one).is_empty()).count();
        let forecaster = Forecaster::new(optimizer, &self.input, has_places || calling > 1);
        let (mut arguments, mut fields, mut conditions) = (Vec::new(), Vec::new(), Vec::new());
        for written in &self.conditions {
            let over_arguments = written.clone().transform_down(|expr| {
                let is_argument = matches!(expr, Expr::Column(_) | Expr::ScalarSubquery(_))
                    || as_call::<ScalarSlot>(&expr).is_some();
                if !is_argument {
                    return Ok(Transformed::no(expr));
                }
                let at =
                    arguments.iter().position(|known| *known == expr).unwrap_or(arguments.len());
                if at == arguments.len() {
                    fields.push(Field::new(
                        at.to_string(),
                        expr.get_type(self.input.schema())?,
                        true,
                    ));
                    arguments.push(expr);
                }
                Ok(Transformed::new(
                    Column::from_name(at.to_string()).into(),
                    true,
                    TreeNodeRecursion::Jump,
                ))
            });
            let text = written.human_display().to_string();
            conditions.push((text, over_arguments.data()?, forecaster.expect(written)));
        }
        let rank = |expected: &Option<Expected>| expected.as_ref().map_or(0.0, Expected::rank);
        conditions.sort_by(|a, b| rank(&a.2).total_cmp(&rank(&b.2)));
        let described = conditions.iter().map(|(text, _, expected)| match expected {
            Some(expected) => format!("{text} ({expected})"),
            None => text.clone(),
        });
        let first = self.has_safe_conditions.then(|| "the built-in conditions".to_owned());
        let order = Vec::from_iter(first.into_iter().chain(described)).join(", then ");
        optimizer.explain(format!("predicate order: {order}"));
        Ok(Ranking { arguments, schema: Schema::new(fields).try_into()?, conditions })
    }
}

pub struct Ranking {
    /// What the conditions read, over the filter's input.
    pub arguments: Vec<Expr>,
    schema: DFSchema,
    /// In ascending rank: each as text, and over `schema`.
    conditions: Vec<(String, Expr, Option<Expected>)>,
}

impl Ranking {
    fn expected(&self) -> impl Iterator<Item = &Expected> {
        self.conditions.iter().filter_map(|(_, _, expected)| expected.as_ref())
    }

    /// Of all the conditions together.
    pub fn forecast(&self) -> Forecast {
        self.expected().fold(Forecast { seconds: 0.0, selectivity: 1.0 }, |all, next| Forecast {
            seconds: all.seconds + all.selectivity * next.forecast.seconds,
            selectivity: all.selectivity * next.forecast.selectivity,
        })
    }

    pub fn has_failed(&self) -> bool {
        self.expected().any(|expected| expected.has_failed)
    }

    pub fn text(&self) -> String {
        Vec::from_iter(self.conditions.iter().map(|(text, ..)| &**text)).join(", ")
    }

    pub fn call(
        &self,
        optimizer: &Optimizer,
        arguments: &[Expr],
        defers_errors: bool,
    ) -> Result<Expr> {
        let conditions = self.conditions.iter().map(|(_, expr, expected)| {
            let expr = optimizer.compile(expr, &self.schema)?;
            Ok(expected.as_ref().map_or_else(
                || Condition::built_in(Arc::clone(&expr)),
                |own| {
                    Condition::calling(
                        Arc::clone(&expr),
                        own.forecast,
                        Arc::clone(&own.observed),
                        own.has_failed,
                    )
                },
            ))
        });
        let (name, schema) = (format!("ranked[{}]", self.text()), Arc::clone(self.schema.inner()));
        let ranked = Ranked::new(name, conditions.collect::<Result<_>>()?, schema, defers_errors);
        Ok(ScalarUDF::from(ranked).call(arguments.to_vec()))
    }
}
