//! How many distinct values a table has, judged by a sample of it.

use datafusion::arrow::array::ArrayRef;
use datafusion::common::Result;
use foldhash::HashMap;

use crate::shard::hash_rows;

/// `columns` are a sample of `total` rows: a random one, or else the first rows.
pub fn estimate_distinct(columns: &[ArrayRef], total: f64, is_random: bool) -> Result<f64> {
    let rows = columns.first().map_or(0, |column| column.len());
    if rows == 0 || columns.iter().any(|column| column.data_type().is_nested()) {
        return Ok(total);
    }
    let (hashes, mut counts) = (hash_rows(columns, rows)?, HashMap::<u64, usize>::default());
    hashes.iter().for_each(|&hash| *counts.entry(hash).or_default() += 1);
    let (seen, scale) = (counts.len() as f64, (total / rows as f64).max(1.0));
    let runs = hashes.chunk_by(|a, b| a == b).count() as f64;
    // The values come in clusters, as a sorted column's do, so the rest of the table has others.
    if !is_random && runs <= 2.0 * seen && seen > 1.0 {
        return Ok(seen * scale);
    }
    let with_count = |count| counts.values().filter(|&&other| other == count).count() as f64;
    let (once, twice) = (with_count(1), with_count(2));
    // Chao's estimator (1984), in its form for sampling without replacement.
    let unseen = once * once / (2.0 * twice + once / (scale - 1.0).max(1e-9)).max(1e-9);
    Ok((seen + unseen).min(total).max(1.0))
}
