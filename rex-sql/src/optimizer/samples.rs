//! Some rows of each table, read once for a statement.

use std::sync::{Arc, OnceLock};

use datafusion::arrow::array::RecordBatch;
use datafusion::arrow::compute::{concat_batches, interleave_record_batch};
use datafusion::catalog::{MemTable, TableProvider};
use datafusion::common::{Result, Statistics};
use datafusion::datasource::listing::ListingTable;
use datafusion::datasource::physical_plan::FileScanConfig;
use datafusion::datasource::source::DataSourceExec;
use datafusion::datasource::source_as_provider;
use datafusion::execution::SessionState;
use datafusion::functions_table::generate_series::GenerateSeriesTable;
use datafusion::logical_expr::TableScan;
use datafusion::physical_plan::ExecutionPlanProperties;
use datafusion::physical_plan::statistics::{StatisticsArgs, StatisticsContext};
use futures::TryStreamExt;
use parking_lot::Mutex;
use rex_physical::plan::Plan;
use tokio::runtime::Handle;

use crate::tables::Partitioned;

const SAMPLE_ROWS: usize = 1 << 15;

/// A series has no statistics, and is counted only this far.
const SERIES_ROWS: usize = 1 << 21;

/// Nor has a text file, whose rows are guessed from its size.
const BYTES_PER_CELL: f64 = 7.0;
const COMPRESSION: f64 = 3.0;

pub struct Sample {
    pub rows: RecordBatch,
    /// The rows of the whole table.
    pub total: f64,
    /// Otherwise they are the first rows.
    pub is_random: bool,
    pub scan: Plan,
    /// Each column's distinct values, once they have been estimated.
    pub distinct: Vec<Arc<OnceLock<f64>>>,
}

type Key = (Arc<dyn TableProvider>, Option<Vec<usize>>);

#[derive(Default)]
pub struct Samples(Mutex<Vec<(Key, Option<Arc<Sample>>)>>);

impl Samples {
    /// It blocks. A table that cannot be read has no sample, and fails when the query runs.
    pub fn of(&self, state: &SessionState, scan: &TableScan) -> Option<Arc<Sample>> {
        let (table, mut known) = (source_as_provider(&scan.source).ok()?, self.0.lock());
        let is_same =
            |(other, columns): &Key| Arc::ptr_eq(other, &table) && *columns == scan.projection;
        if let Some((_, sample)) = known.iter().find(|(key, _)| is_same(key)) {
            return sample.clone();
        }
        let sample = Handle::current().block_on(read(state, &*table, scan.projection.as_ref()));
        let sample = sample.ok().flatten().map(Arc::new);
        known.push(((table, scan.projection.clone()), sample.clone()));
        sample
    }
}

pub fn statistics(plan: &Plan) -> Option<Arc<Statistics>> {
    StatisticsContext::new().compute(&**plan, &StatisticsArgs::new()).ok()
}

async fn read(
    state: &SessionState,
    table: &dyn TableProvider,
    columns: Option<&Vec<usize>>,
) -> Result<Option<Sample>> {
    // Any other table might give its rows only once.
    let wanted = match table {
        _ if table.is::<MemTable>() => usize::MAX,
        _ if table.is::<GenerateSeriesTable>() => SERIES_ROWS,
        _ if table.is::<ListingTable>() || table.is::<Partitioned>() => SAMPLE_ROWS,
        _ => return Ok(None),
    };
    let scan = table.scan(state, columns, &[], None).await?;
    let (mut batches, mut count) = (Vec::new(), 0);
    for partition in 0..scan.output_partitioning().partition_count() {
        if count < wanted {
            let mut stream = scan.execute(partition, state.task_ctx())?;
            while count < wanted
                && let Some(batch) = stream.try_next().await?
            {
                count += batch.num_rows();
                batches.push(batch);
            }
        }
    }
    let is_whole = count < wanted;
    let total = match statistics(&scan).and_then(|known| known.num_rows.get_value().copied()) {
        _ if is_whole => count as f64,
        Some(rows) => rows as f64,
        None => match text_rows(&scan, table.schema().fields().len()) {
            Some(rows) => rows.max(count as f64),
            None => return Ok(None),
        },
    };
    let rows = match count > 2 * SAMPLE_ROWS && !scan.schema().fields().is_empty() {
        true => at_random(&batches, count)?,
        false => concat_batches(&scan.schema(), &batches)?,
    };
    let distinct = rows.columns().iter().map(|_| Arc::default()).collect();
    Ok(Some(Sample { rows, total, is_random: is_whole, scan, distinct }))
}

fn text_rows(scan: &Plan, columns: usize) -> Option<f64> {
    let files: &FileScanConfig =
        scan.downcast_ref::<DataSourceExec>()?.data_source().downcast_ref()?;
    let all = files.file_groups.iter().flat_map(|group| group.iter());
    let bytes = all.map(|file| file.object_meta.size).sum::<u64>() as f64;
    let ratio = if files.file_compression_type.is_compressed() { COMPRESSION } else { 1.0 };
    Some(bytes * ratio / (BYTES_PER_CELL * columns.max(1) as f64))
}

/// The same rows each time, so that a query's plan is too.
fn at_random(batches: &[RecordBatch], count: usize) -> Result<RecordBatch> {
    let mut seed = 1_u64;
    let mut picked = Vec::from_iter((0..SAMPLE_ROWS).map(|_| {
        // Knuth's MMIX generator.
        seed = seed.wrapping_mul(6_364_136_223_846_793_005).wrapping_add(1_442_695_040_888_963_407);
        ((u128::from(seed) * count as u128) >> 64) as usize
    }));
    picked.sort_unstable();
    picked.dedup();
    let (mut batch, mut start) = (0, 0);
    let places = Vec::from_iter(picked.into_iter().map(|row| {
        while row >= start + batches[batch].num_rows() {
            (start, batch) = (start + batches[batch].num_rows(), batch + 1);
        }
        (batch, row - start)
    }));
    Ok(interleave_record_batch(&Vec::from_iter(batches), &places)?)
}
