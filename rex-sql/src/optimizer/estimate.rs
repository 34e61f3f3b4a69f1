//! How many rows a logical plan gives.

use std::collections::HashMap;
use std::marker::PhantomData;
use std::sync::Arc;

use datafusion::arrow::array::{ArrayRef, AsArray, RecordBatch};
use datafusion::arrow::compute::{cast, max, min};
use datafusion::arrow::datatypes::{DataType, Float64Type};
use datafusion::common::{Column, DFSchema, DFSchemaRef, ExprSchema, JoinType, ScalarValue};
use datafusion::datasource::source_as_provider;
use datafusion::logical_expr::utils::split_conjunction;
use datafusion::logical_expr::{Expr, FetchType, Filter, Join, LogicalPlan, Operator, TableScan};
use datafusion::physical_plan::filter::FilterExec;
use rex_physical::plan::Plan;

use super::Optimizer;
use super::domains::{Domain, Sampled};
use super::recursion::Forecast;
use super::safety::{calls_of, is_constant_per_row, is_small};
use super::samples::{Sample, statistics};
use crate::logical::{Handled, LoopScan, Work, as_node};

/// A deeper plan has no estimate.
const DEEPEST: usize = 100;

/// The shares of rows that pass conditions which no sample can be asked about.
const EQUAL: f64 = 0.1;
pub const OTHER: f64 = 1.0 / 3.0;

#[derive(Clone)]
pub struct Estimate {
    pub rows: f64,
    pub columns: Vec<Domain>,
    pub schema: DFSchemaRef,
    /// How often each key of a group-by over these rows can come: once, or in each stratum.
    pub strata: f64,
}

impl Estimate {
    fn column(&self, column: &Column) -> Option<&Domain> {
        self.columns.get(self.schema.maybe_index_of_column(column)?)
    }

    pub fn domain(&self, optimizer: &Optimizer, expr: &Expr) -> Domain {
        match expr {
            Expr::Column(column) => self.column(column).cloned().unwrap_or(Domain::Unknown),
            Expr::Alias(alias) => self.domain(optimizer, &alias.expr),
            _ => match self.evaluate(optimizer, expr) {
                Some((source, values)) => source.with_values(values),
                None => {
                    let read = expr.column_refs().into_iter();
                    let most =
                        read.map(|column| self.column(column)?.count()).product::<Option<_>>();
                    most.filter(|_| !expr.is_volatile()).map_or(Domain::Unknown, Domain::Count)
                }
            },
        }
    }

    /// The values that `exprs` can have together.
    pub fn distinct<'a>(
        &self,
        optimizer: &Optimizer,
        exprs: impl IntoIterator<Item = &'a Expr>,
    ) -> Option<f64> {
        let domains = exprs.into_iter().map(|expr| self.domain(optimizer, expr));
        Domain::combinations(&Vec::from_iter(domains))
    }

    /// The rows of a group-by.
    pub fn groups(&self, optimizer: &Optimizer, keys: &[Expr]) -> Option<f64> {
        Some((self.distinct(optimizer, keys)? * self.strata).min(self.rows))
    }

    /// On a sample, if all the columns that it reads come from one. It calls no user's function.
    fn evaluate(&self, optimizer: &Optimizer, expr: &Expr) -> Option<(&Sampled, ArrayRef)> {
        if !is_constant_per_row(expr) || !calls_of(expr).is_empty() || !is_small(expr, &self.schema)
        {
            return None;
        }
        let (mut fields, mut columns) = (Vec::new(), Vec::<&Sampled>::new());
        for column in expr.column_refs() {
            let Domain::Sampled(own) = self.column(column)? else { return None };
            columns.push(own);
            (own.source == columns[0].source).then_some(())?;
            let field = Arc::clone(self.schema.field_from_column(column).ok()?);
            fields.push((column.relation.clone(), field));
        }
        let schema = DFSchema::new_with_metadata(fields, Default::default()).ok()?;
        let values = columns.iter().map(|own| Arc::clone(&own.values)).collect();
        let rows = RecordBatch::try_new(Arc::clone(schema.inner()), values).ok()?;
        let result = optimizer.compile(expr, &schema).ok()?.evaluate(&rows).ok()?;
        Some((columns[0], result.into_array(rows.num_rows()).ok()?))
    }

    /// Conditions that call users' functions count as true, since they are placed last.
    fn selectivity(&self, optimizer: &Optimizer, predicate: &Expr) -> f64 {
        let share = |condition: &Expr| {
            let verdicts = self.evaluate(optimizer, condition);
            match (verdicts.as_ref().and_then(|(_, all)| all.as_boolean_opt()), condition) {
                (Some(all), _) => {
                    (all.true_count() as f64 + 0.5) / (all.values().len() as f64 + 0.5)
                }
                _ if !calls_of(condition).is_empty() => 1.0,
                (_, Expr::BinaryExpr(binary)) if binary.op == Operator::Eq => EQUAL,
                _ => OTHER,
            }
        };
        split_conjunction(predicate).into_iter().map(share).product()
    }
}

/// Estimates parts of plans that outlive it.
pub struct Estimator<'a> {
    optimizer: &'a Optimizer,
    relations: Option<Forecast>,
    unchanging: HashMap<*const LogicalPlan, Option<Estimate>>,
    depth: usize,
    plans: PhantomData<&'a LogicalPlan>,
}

impl<'a> Estimator<'a> {
    pub fn new(optimizer: &'a Optimizer) -> Self {
        Self {
            optimizer,
            relations: None,
            unchanging: HashMap::new(),
            depth: 0,
            plans: PhantomData,
        }
    }

    /// Sets what the loop's relations give.
    pub fn assume(&mut self, relations: Forecast) {
        self.relations = Some(relations);
    }

    /// The rows of the largest unchanging plan that it has seen.
    pub fn largest_input(&self) -> f64 {
        self.unchanging.values().flatten().map(|input| input.rows).fold(0.0, f64::max)
    }

    pub fn estimate(&mut self, plan: &'a LogicalPlan) -> Option<Estimate> {
        if let Some(known) = self.unchanging.get(&std::ptr::from_ref(plan)) {
            return known.clone();
        }
        self.depth += 1;
        let estimate = (self.depth <= DEEPEST).then(|| self.node(plan)).flatten();
        self.depth -= 1;
        if !self.optimizer.changes(plan) {
            self.unchanging.insert(plan, estimate.clone());
        }
        estimate
    }

    fn node(&mut self, plan: &'a LogicalPlan) -> Option<Estimate> {
        let (optimizer, schema) = (self.optimizer, Arc::clone(plan.schema()));
        if let Some(scan) = as_node::<LoopScan>(plan) {
            optimizer.recursion()?.relation(scan)?;
            return Some(Estimate { schema, ..self.relations.as_ref()?[scan.member].clone() });
        }
        let inputs = plan.inputs().into_iter().map(|input| self.estimate(input));
        let inputs = inputs.collect::<Option<Vec<_>>>()?;
        let grouped = |keys: &[Expr]| {
            let rows = inputs[0].groups(optimizer, keys).unwrap_or(inputs[0].rows);
            (rows, Some(Vec::from_iter(keys.iter().map(|key| inputs[0].domain(optimizer, key)))))
        };
        // Without domains, a column has that of the input column of its name.
        let (rows, domains) = match plan {
            LogicalPlan::TableScan(scan) => self.table(scan)?,
            LogicalPlan::Values(values) => (values.values.len() as f64, None),
            LogicalPlan::EmptyRelation(empty) => (f64::from(empty.produce_one_row), None),
            LogicalPlan::Projection(select) => {
                let domains = select.expr.iter().map(|expr| inputs[0].domain(optimizer, expr));
                (inputs[0].rows, Some(domains.collect()))
            }
            LogicalPlan::SubqueryAlias(_) => (inputs[0].rows, Some(inputs[0].columns.clone())),
            LogicalPlan::Filter(filter) => {
                let sampled =
                    || inputs[0].rows * inputs[0].selectivity(optimizer, &filter.predicate);
                (self.by_ranges(filter).unwrap_or_else(sampled), None)
            }
            LogicalPlan::Sort(_) | LogicalPlan::Window(_) => (inputs[0].rows, None),
            LogicalPlan::Limit(limit) => match limit.get_fetch_type().ok()? {
                FetchType::Literal(Some(most)) => (inputs[0].rows.min(most as f64), None),
                _ => (inputs[0].rows, None),
            },
            LogicalPlan::Aggregate(group_by) => grouped(&group_by.group_expr),
            LogicalPlan::Join(join) => (self.join(join, &inputs[0], &inputs[1]), None),
            LogicalPlan::Union(_) => {
                let domains = inputs
                    .iter()
                    .map(|input| input.columns.clone())
                    .reduce(|a, b| a.iter().zip(&b).map(|(a, b)| a.union(b)).collect());
                (inputs.iter().map(|input| input.rows).sum(), domains)
            }
            _ => match as_node::<Handled>(plan)?.work {
                Work::GroupBy { keys, .. } => {
                    let columns = inputs[0].schema.columns().into_iter();
                    grouped(&Vec::from_iter(columns.take(keys).map(Expr::Column)))
                }
                _ => (inputs.iter().map(|input| input.rows).fold(0.0, f64::max), None),
            },
        };
        let mut columns = domains.unwrap_or_else(|| {
            let named =
                |column: Column| inputs.iter().find_map(|input| input.column(&column).cloned());
            schema
                .columns()
                .into_iter()
                .map(|column| named(column).unwrap_or(Domain::Unknown))
                .collect()
        });
        columns.resize(schema.fields().len(), Domain::Unknown);
        let strata = inputs.iter().map(|input| input.strata).fold(1.0, f64::max);
        Some(Estimate { rows, columns, schema, strata })
    }

    fn sample(&self, scan: &TableScan) -> Option<Arc<Sample>> {
        let statement = &self.optimizer.statement;
        statement.samples.of(&statement.state, scan)
    }

    fn table(&self, scan: &TableScan) -> Option<(f64, Option<Vec<Domain>>)> {
        if let Some(sample) = self.sample(scan) {
            return Some((sample.total, Some(Domain::all_of(&sample))));
        }
        let known = source_as_provider(&scan.source).ok()?.statistics()?;
        Some((*known.num_rows.get_value()? as f64, None))
    }

    /// DataFusion's estimate from least and greatest values, for a filter on a column by which a
    /// file is sorted. Its first rows then say nothing of the rest.
    fn by_ranges(&self, filter: &Filter) -> Option<f64> {
        let LogicalPlan::TableScan(scan) = &*filter.input else { return None };
        let sample = self.sample(scan).filter(|sample| !sample.is_random)?;
        let (known, schema) = (statistics(&sample.scan)?, filter.input.schema());
        let number =
            |value: &ScalarValue| f64::try_from(value.cast_to(&DataType::Float64).ok()?).ok();
        let is_biased = |column: &Column| {
            let at = schema.maybe_index_of_column(column)?;
            let (range, values) = (known.column_statistics.get(at)?, sample.rows.column(at));
            let whole =
                number(range.max_value.get_value()?)? - number(range.min_value.get_value()?)?;
            let values = cast(values, &DataType::Float64).ok()?;
            let values = values.as_primitive::<Float64Type>();
            Some(2.0 * (max(values)? - min(values)?) < whole)
        };
        filter
            .predicate
            .column_refs()
            .into_iter()
            .find(|column| is_biased(column) == Some(true))?;
        calls_of(&filter.predicate).is_empty().then_some(())?;
        let predicate = self.optimizer.compile(&filter.predicate, schema).ok()?;
        let filtered: Plan =
            Arc::new(FilterExec::try_new(predicate, Arc::clone(&sample.scan)).ok()?);
        statistics(&filtered)?.num_rows.get_value().map(|&rows| rows as f64)
    }

    fn join(&self, join: &Join, left: &Estimate, right: &Estimate) -> f64 {
        let domains = [
            left.distinct(self.optimizer, join.on.iter().map(|pair| &pair.0)).unwrap_or(left.rows),
            right
                .distinct(self.optimizer, join.on.iter().map(|pair| &pair.1))
                .unwrap_or(right.rows),
        ];
        let share = if join.filter.is_some() { OTHER } else { 1.0 };
        let pairs = left.rows * right.rows * share / domains.into_iter().fold(1.0, f64::max);
        let unmatched = |side: &Estimate| (side.rows - pairs).max(side.rows * EQUAL);
        match join.join_type {
            JoinType::Inner => pairs,
            JoinType::Left => pairs.max(left.rows),
            JoinType::Right => pairs.max(right.rows),
            JoinType::Full => pairs.max(left.rows).max(right.rows),
            JoinType::LeftSemi => pairs.min(left.rows),
            JoinType::RightSemi => pairs.min(right.rows),
            JoinType::LeftAnti => unmatched(left),
            JoinType::RightAnti => unmatched(right),
            JoinType::LeftMark => left.rows,
            JoinType::RightMark => right.rows,
        }
    }
}
