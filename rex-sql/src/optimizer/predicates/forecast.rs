//! A condition's cost and selectivity: from its earlier runs, from hints, or from a trial.

use std::cell::OnceCell;
use std::fmt;
use std::sync::Arc;
use std::time::{Duration, Instant};

use datafusion::arrow::array::{
    AsArray, BooleanArray, RecordBatch, RecordBatchOptions, UInt32Array,
};
use datafusion::arrow::compute::{cast, filter_record_batch, sum, take_record_batch};
use datafusion::arrow::datatypes::{DataType, Float64Type};
use datafusion::common::{DFSchema, ScalarValue};
use datafusion::logical_expr::{ColumnarValue, Expr, ExprSchemable, LogicalPlan};
use rex_core::handlers::{Handler, Observed};
use rex_physical::functions::Forecast;
use rex_physical::handlers::Call;
use rex_physical::passing;

use crate::optimizer::Optimizer;
use crate::optimizer::safety::{calls_of, is_constant_per_row};

/// A trial goes on to the next number of rows while it has taken less than its time.
const TRIAL_ROWS: [usize; 4] = [8, 32, 128, 344];
const TRIAL_TIME: Duration = Duration::from_millis(2);
/// The first round may pay for warming up, so the second has longer to begin.
const WARMING_TIME: Duration = Duration::from_millis(50);
const SHAPE_ROWS: usize = 32;

const ENOUGH_OBSERVED: f64 = 64.0;

/// With nothing to go by.
const COMPILED_SECONDS: f64 = 1e-7;
const INTERPRETED_SECONDS: f64 = 2e-6;
const SELECTIVITY: f64 = 0.5;

pub struct Expected {
    pub forecast: Forecast,
    pub observed: Arc<Observed>,
    /// In the trial, so it needs a guard.
    pub has_failed: bool,
    source: &'static str,
}

impl Expected {
    pub fn rank(&self) -> f64 {
        if self.has_failed { f64::INFINITY } else { self.forecast.rank() }
    }
}

impl fmt::Display for Expected {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        if self.has_failed {
            return f.write_str("it fails on a sample");
        }
        let (micros, percent) = (self.forecast.seconds * 1e6, self.forecast.selectivity * 100.0);
        write!(f, "{micros:.2} µs a row, {percent:.0}% pass, {}", self.source)
    }
}

pub struct Forecaster<'a> {
    optimizer: &'a Optimizer,
    input: &'a LogicalPlan,
    may_try: bool,
    sample: OnceCell<Option<RecordBatch>>,
}

impl<'a> Forecaster<'a> {
    pub fn new(optimizer: &'a Optimizer, input: &'a LogicalPlan, may_try: bool) -> Self {
        Self { optimizer, input, may_try, sample: OnceCell::new() }
    }

    /// Nothing for a built-in condition.
    pub fn expect(&self, condition: &Expr) -> Option<Expected> {
        let calls = calls_of(condition);
        let hints = calls.first()?.0.handler.hints();
        let shapes = Vec::from_iter(
            calls.iter().map(|(f, call)| self.shape(&f.handler, &call.args).unwrap_or(1.0)),
        );
        let observed = hints.monitor(&condition.to_string(), shapes[0]);
        let handlers = || calls.iter().map(|(function, _)| &function.handler);
        let costs = handlers().zip(&shapes).map(|(handler, shape)| {
            let hints = handler.hints();
            let seen = hints.seconds_per_unit().filter(|_| hints.cost_shape.is_some());
            Some(seen.or(hints.cost.map(|cost| cost.as_secs_f64()))? * shape)
        });
        let (seconds, selectivity) = (costs.sum::<Option<f64>>(), hints.selectivity);

        let usual = |(handler, shape): (&Handler, &f64)| {
            shape * if handler.is_interpreted() { INTERPRETED_SECONDS } else { COMPILED_SECONDS }
        };
        let guess = Forecast {
            seconds: handlers().zip(&shapes).map(usual).sum(),
            selectivity: SELECTIVITY,
        };
        let [rows, passed, taken] = observed.totals();
        let expected =
            |forecast, source| Expected { forecast, observed, has_failed: false, source };
        if rows >= ENOUGH_OBSERVED {
            return Some(expected(
                Forecast { seconds: taken / rows, selectivity: passed / rows },
                "observed",
            ));
        }
        let trial =
            (seconds.is_none() || selectivity.is_none()).then(|| self.trial(condition)).flatten();
        let (known, source) = match trial {
            Some(None) => return Some(Expected { has_failed: true, ..expected(guess, "") }),
            Some(Some(tried)) => (tried, "calibrated"),
            None => (guess, "assumed"),
        };
        let forecast = Forecast {
            seconds: seconds.unwrap_or(known.seconds),
            selectivity: selectivity.unwrap_or(known.selectivity),
        };
        Some(expected(forecast, if seconds.or(selectivity).is_some() { "hinted" } else { source }))
    }

    /// Nothing if there can be no trial, and `Some(None)` if the condition fails in it.
    fn trial(&self, condition: &Expr) -> Option<Option<Forecast>> {
        let sample = self.sample().filter(|_| is_constant_per_row(condition))?;
        let condition = self.optimizer.compile(condition, self.input.schema()).ok()?;
        let (began, mut tried, mut passed, mut seconds) = (Instant::now(), 0, 0, f64::INFINITY);
        for wanted in TRIAL_ROWS {
            let rows = sample.slice(tried, wanted.min(sample.num_rows() - tried));
            let time = if tried <= TRIAL_ROWS[0] { WARMING_TIME } else { TRIAL_TIME };
            if rows.num_rows() == 0 || began.elapsed() > time {
                break;
            }
            let round = Instant::now();
            let Ok(passes) = passing(&condition, &rows) else { return Some(None) };
            seconds = seconds.min(round.elapsed().as_secs_f64() / rows.num_rows() as f64);
            (tried, passed) = (tried + rows.num_rows(), passed + passes.count_set_bits());
        }
        let selectivity = (passed as f64 + 0.5) / (tried as f64 + 1.0);
        (tried > 0).then_some(Some(Forecast { seconds, selectivity }))
    }

    /// The mean of a cost shape. Without a sample, it is given the constants, and else NULL.
    fn shape(&self, handler: &Handler, arguments: &[Expr]) -> Option<f64> {
        let (shape, schema) = (handler.hints().cost_shape.as_ref()?, self.input.schema());
        let sample = self.sample().map(|rows| rows.slice(0, SHAPE_ROWS.min(rows.num_rows())));
        let value = |argument: &Expr| match (argument.as_literal(), &sample) {
            (Some(constant), _) => Some(ColumnarValue::Scalar(constant.clone())),
            (_, Some(rows)) => self.optimizer.compile(argument, schema).ok()?.evaluate(rows).ok(),
            _ => ScalarValue::try_new_null(&argument.get_type(schema).ok()?)
                .ok()
                .map(ColumnarValue::Scalar),
        };
        let values = arguments.iter().map(value).collect::<Option<Vec<_>>>()?;
        let fields = arguments.iter().map(|argument| Some(argument.to_field(schema).ok()?.1));
        let signature = shape.signature_on(&fields.collect::<Option<_>>()?).ok()?;
        let (call, rows) = (
            Call { handler: shape.clone(), signature, shows_op: false },
            sample.map_or(1, |s| s.num_rows()),
        );
        let units =
            cast(&call.scalar(values, rows, None).ok()?.into_array(rows).ok()?, &DataType::Float64)
                .ok()?;
        Some(sum(units.as_primitive::<Float64Type>())? / rows as f64)
            .filter(|mean| mean.is_finite() && *mean > 0.0)
    }

    /// Rows that the input really has, in a scattered order.
    fn sample(&self) -> Option<&RecordBatch> {
        let scattered = || {
            let rows = self.rows_of(self.input).filter(|rows| rows.num_rows() > 0)?;
            let mut order = Vec::from_iter(0..rows.num_rows() as u32);
            order.sort_by_key(|row| row.wrapping_mul(0x9e37_79b9));
            order.truncate(TRIAL_ROWS.iter().sum());
            take_record_batch(&rows, &UInt32Array::from(order)).ok()
        };
        self.sample.get_or_init(|| self.may_try.then(scattered).flatten()).as_ref()
    }

    fn rows_of(&self, mut plan: &LogicalPlan) -> Option<RecordBatch> {
        let mut above = Vec::new();
        while let LogicalPlan::Projection(_)
        | LogicalPlan::Filter(_)
        | LogicalPlan::SubqueryAlias(_) = plan
        {
            above.push(plan);
            plan = plan.inputs()[0];
        }
        let LogicalPlan::TableScan(scan) = plan else { return None };
        let compile = |expr: &Expr, input: &DFSchema| {
            (is_constant_per_row(expr) && calls_of(expr).is_empty()).then_some(())?;
            self.optimizer.compile(expr, input).ok()
        };
        let keep = |rows: RecordBatch, condition: &Expr, input: &DFSchema| {
            let passes = passing(&compile(condition, input)?, &rows).ok()?;
            filter_record_batch(&rows, &BooleanArray::new(passes, None)).ok()
        };
        let statement = &self.optimizer.statement;
        let mut rows = statement.samples.of(&statement.state, scan)?.rows.clone();
        for condition in &scan.filters {
            rows = keep(rows, condition, plan.schema())?;
        }
        above.into_iter().try_rfold(rows, |rows, node| match node {
            LogicalPlan::Filter(filter) => keep(rows, &filter.predicate, node.schema()),
            LogicalPlan::Projection(select) => {
                let column = |expr| {
                    compile(expr, select.input.schema())?
                        .evaluate(&rows)
                        .ok()?
                        .into_array(rows.num_rows())
                        .ok()
                };
                let columns = select.expr.iter().map(column).collect::<Option<_>>()?;
                let options = RecordBatchOptions::new().with_row_count(Some(rows.num_rows()));
                RecordBatch::try_new_with_options(
                    Arc::clone(select.schema.inner()),
                    columns,
                    &options,
                )
                .ok()
            }
            _ => Some(rows),
        })
    }
}
