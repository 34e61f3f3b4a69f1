//! The values that a column can have, before any filter or join has dropped rows.

use std::collections::BTreeMap;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::sync::{Arc, OnceLock};

use datafusion::arrow::array::ArrayRef;
use rex_physical::estimate_distinct;

use super::samples::Sample;

#[derive(Clone)]
pub enum Domain {
    Unknown,
    Count(f64),
    Sampled(Sampled),
}

#[derive(Clone)]
pub struct Sampled {
    /// The values of columns with the same source are of the same rows.
    pub source: usize,
    pub values: ArrayRef,
    total: f64,
    is_random: bool,
    distinct: Arc<OnceLock<f64>>,
}

impl Sampled {
    pub fn with_values(&self, values: ArrayRef) -> Domain {
        Domain::Sampled(Self { values, distinct: Arc::default(), ..self.clone() })
    }

    fn estimate(&self, columns: &[ArrayRef]) -> f64 {
        estimate_distinct(columns, self.total, self.is_random).unwrap_or(self.total)
    }
}

impl Domain {
    /// Those of one scan's columns.
    pub fn all_of(sample: &Sample) -> Vec<Self> {
        static SOURCES: AtomicUsize = AtomicUsize::new(0);
        let (source, &Sample { total, is_random, .. }) = (SOURCES.fetch_add(1, Relaxed), sample);
        let columns = sample.rows.columns().iter().cloned().zip(sample.distinct.iter().cloned());
        let domain = |(values, distinct)| {
            Self::Sampled(Sampled { source, values, total, is_random, distinct })
        };
        columns.map(domain).collect()
    }

    pub fn count(&self) -> Option<f64> {
        match self {
            Self::Unknown => None,
            Self::Count(count) => Some(*count),
            Self::Sampled(own) => {
                Some(*own.distinct.get_or_init(|| own.estimate(std::slice::from_ref(&own.values))))
            }
        }
    }

    /// The combinations of values. Columns of different sources count as independent.
    pub fn combinations(domains: &[Self]) -> Option<f64> {
        let (mut product, mut sources) = (1.0, BTreeMap::<_, Vec<_>>::new());
        for domain in domains {
            match domain {
                Self::Sampled(own) => sources.entry(own.source).or_default().push((domain, own)),
                other => product *= other.count()?,
            }
        }
        for columns in sources.values() {
            let apart =
                columns.iter().map(|(domain, _)| domain.count()).product::<Option<f64>>()?;
            let values = Vec::from_iter(columns.iter().map(|(_, own)| Arc::clone(&own.values)));
            product *=
                if values.len() == 1 { apart } else { columns[0].1.estimate(&values).min(apart) };
        }
        Some(product)
    }

    /// Of a column that has the values of both, which mostly overlap.
    pub fn union(&self, other: &Self) -> Self {
        self.count().zip(other.count()).map_or(Self::Unknown, |(a, b)| Self::Count(a.max(b)))
    }
}
