//! Conditions that are evaluated one after another, each on the rows that the others have left.
//!
//! Built-in conditions come first, and then those that call users' functions, by rank. Any of them
//! may be the guard that keeps another from failing. So one that fails waits until the others have
//! dropped their rows, and its error counts only if it then fails again.

use std::fmt;
use std::hash::{Hash, Hasher};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Instant;

use datafusion::arrow::array::{BooleanArray, BooleanBufferBuilder, RecordBatch};
use datafusion::arrow::buffer::NullBuffer;
use datafusion::arrow::compute::filter_record_batch;
use datafusion::arrow::datatypes::{DataType, SchemaRef};
use datafusion::common::{DataFusionError, Result};
use datafusion::logical_expr::{
    ColumnarValue, ScalarFunctionArgs, ScalarUDFImpl, Signature, Volatility,
};
use rex_core::handlers::Observed;
use serde::{Deserialize, Serialize};

use crate::batches::make_batch;
use crate::exprs::{Expr, passing};
use crate::shard::Wire;
use crate::state::persist::{Packed, from_bytes, to_bytes};

/// A forecast counts as much as this many observed rows.
const FORECAST_ROWS: f64 = 32.0;

/// What a condition is expected to take for a row, and the share of rows that it passes.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct Forecast {
    pub seconds: f64,
    pub selectivity: f64,
}

impl Forecast {
    /// The seconds for each row dropped. Ascending rank is the cheapest order (Hellerstein, 1998).
    pub fn rank(self) -> f64 {
        self.seconds / (1.0 - self.selectivity).max(1e-6)
    }

    pub fn revised(self, observed: &Observed) -> Self {
        let [rows, passed, seconds] = observed.totals();
        let blend =
            |expected: f64, seen| (expected * FORECAST_ROWS + seen) / (FORECAST_ROWS + rows);
        Self { seconds: blend(self.seconds, seconds), selectivity: blend(self.selectivity, passed) }
    }
}

#[derive(Debug)]
pub struct Condition {
    /// Over the arguments of [`Ranked`].
    expr: Expr,
    /// Nothing for a built-in one.
    forecast: Option<Forecast>,
    observed: Arc<Observed>,
    has_failed: AtomicBool,
}

impl Condition {
    pub fn built_in(expr: Expr) -> Self {
        Self { expr, forecast: None, observed: Arc::default(), has_failed: AtomicBool::new(false) }
    }

    pub fn calling(
        expr: Expr,
        forecast: Forecast,
        observed: Arc<Observed>,
        has_failed: bool,
    ) -> Self {
        Self { expr, forecast: Some(forecast), observed, has_failed: has_failed.into() }
    }

    fn rank(&self) -> f64 {
        match self.has_failed.load(Relaxed) {
            true => f64::INFINITY,
            false => self.forecast.map_or(0.0, |forecast| forecast.revised(&self.observed).rank()),
        }
    }
}

/// A function that is true where all its conditions are, and else false.
#[derive(Clone)]
pub struct Ranked(Arc<Inner>);

struct Inner {
    name: String,
    conditions: Vec<Condition>,
    arguments: SchemaRef,
    /// Whether it gives NULL in the place of an error, for rows that a join may yet drop.
    defers_errors: bool,
    signature: Signature,
}

type Print = (Vec<(Vec<u8>, Option<Forecast>)>, Packed, bool);

impl Ranked {
    pub fn new(
        name: String,
        conditions: Vec<Condition>,
        arguments: SchemaRef,
        defers_errors: bool,
    ) -> Self {
        // Otherwise DataFusion would join it by AND to the filter beneath, which may be its guard.
        let signature = Signature::variadic_any(Volatility::Volatile);
        Self(Arc::new(Inner { name, conditions, arguments, defers_errors, signature }))
    }

    pub fn to_bytes(&self, wire: &dyn Wire) -> Result<Vec<u8>> {
        let written = |one: &Condition| Ok((wire.write_expr(&one.expr)?, one.forecast));
        let conditions = self.0.conditions.iter().map(written).collect::<Result<_>>()?;
        let print: Print = (conditions, Packed::schema(&self.0.arguments)?, self.0.defers_errors);
        to_bytes(&print)
    }

    pub fn from_bytes(name: &str, bytes: &[u8], wire: &dyn Wire) -> Result<Self> {
        let (conditions, arguments, defers_errors): Print = from_bytes(bytes)?;
        let arguments = arguments.unpack_schema()?;
        let read = |(expr, forecast): (Vec<u8>, _)| {
            Ok(Condition { forecast, ..Condition::built_in(wire.read_expr(&expr, &arguments)?) })
        };
        let conditions = conditions.into_iter().map(read).collect::<Result<_>>()?;
        Ok(Self::new(name.to_owned(), conditions, arguments, defers_errors))
    }

    /// The rows that no condition drops, and the error of one that cannot be evaluated on them.
    fn survivors(&self, mut rows: RecordBatch) -> Result<(Vec<usize>, Option<DataFusionError>)> {
        let mut waiting = Vec::from_iter(self.0.conditions.iter().map(|one| (one.rank(), one)));
        waiting.sort_by(|a, b| a.0.total_cmp(&b.0));
        let mut left = Vec::from_iter(0..rows.num_rows());
        loop {
            let (mut failed, mut failure) = (Vec::new(), None);
            for (rank, condition) in waiting {
                if left.is_empty() {
                    return Ok((left, None));
                }
                let began = Instant::now();
                match passing(&condition.expr, &rows) {
                    Ok(passes) => {
                        let before = left.len();
                        left = passes.set_indices().map(|row| left[row]).collect();
                        condition.observed.add(before, left.len(), began.elapsed());
                        rows = filter_record_batch(&rows, &BooleanArray::new(passes, None))?;
                    }
                    Err(error) => {
                        condition.has_failed.store(true, Relaxed);
                        failed.push((rank, condition));
                        failure.get_or_insert((left.len(), error));
                    }
                }
            }
            match failure {
                Some((before, _)) if left.len() < before => waiting = failed,
                failure => return Ok((left, failure.map(|(_, error)| error))),
            }
        }
    }
}

impl ScalarUDFImpl for Ranked {
    fn name(&self) -> &str {
        &self.0.name
    }

    fn signature(&self) -> &Signature {
        &self.0.signature
    }

    fn return_type(&self, _: &[DataType]) -> Result<DataType> {
        Ok(DataType::Boolean)
    }

    fn invoke_with_args(&self, call: ScalarFunctionArgs) -> Result<ColumnarValue> {
        let rows = call.number_rows;
        let columns = call.args.into_iter().map(|argument| argument.into_array(rows));
        let arguments = make_batch(&self.0.arguments, columns.collect::<Result<_>>()?, rows)?;
        let (left, failure) = self.survivors(arguments)?;
        let mut passes = BooleanBufferBuilder::new(rows);
        passes.append_n(rows, false);
        left.into_iter().for_each(|row| passes.set_bit(row, true));
        let passes = passes.finish();
        let undecided = match failure {
            Some(error) if !self.0.defers_errors => return Err(error),
            failure => failure.map(|_| NullBuffer::new(!&passes)),
        };
        Ok(ColumnarValue::Array(Arc::new(BooleanArray::new(passes, undecided))))
    }
}

impl PartialEq for Ranked {
    fn eq(&self, other: &Self) -> bool {
        Arc::ptr_eq(&self.0, &other.0)
    }
}

impl Eq for Ranked {}

impl Hash for Ranked {
    fn hash<H: Hasher>(&self, state: &mut H) {
        Arc::as_ptr(&self.0).hash(state);
    }
}

impl fmt::Debug for Ranked {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.name())
    }
}
