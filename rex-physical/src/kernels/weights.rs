//! Edge weights, stored in as few bytes as their values allow: the kernels are bound by memory.

use datafusion::arrow::array::{AsArray, RecordBatch};
use datafusion::arrow::datatypes::{Float64Type, Int64Type};
use datafusion::common::{Result, exec_err};

use crate::exprs::{Expr, evaluate};
use crate::state::vec_size;

/// The weights of one batch. A kernel knows whether it reads them as BIGINT or as DOUBLE.
pub enum Weights {
    /// There are none, or all are 1.
    None,
    /// Whole numbers that fit an `i32`, as its bits.
    Narrow(Vec<u32>),
    /// The halves of each [`Wide`].
    Wide([Vec<u32>; 2]),
}

/// The bits of an `i64` or `f64`, aligned so that an edge has no padding.
#[derive(Clone, Copy, Default)]
pub struct Wide(pub [u32; 2]);

impl Wide {
    #[inline]
    fn bits(self) -> u64 {
        u64::from(self.0[0]) | u64::from(self.0[1]) << 32
    }
}

impl Weights {
    /// Evaluates `expr`, and gives the weights with their size. Fails on a weight that is NULL or
    /// not finite, which the kernels leave to the ordinary operators.
    pub fn evaluate(expr: Option<&Expr>, batch: &RecordBatch) -> Result<(Self, usize)> {
        let Some(expr) = expr else { return Ok((Self::None, 0)) };
        let array = evaluate(expr, batch)?;
        let weights = match (
            array.as_primitive_opt::<Int64Type>(),
            array.as_primitive_opt::<Float64Type>(),
        ) {
            _ if array.null_count() > 0 => return exec_err!("a weight is NULL"),
            (Some(ints), _) => Self::pack(ints.values(), |v| v as i32, |v| v as u64, i64::from),
            (_, Some(floats))
                if floats.values().iter().fold(true, |all, value| all & value.is_finite()) =>
            {
                Self::pack(floats.values(), |v| v as i32, f64::to_bits, f64::from)
            }
            _ => return exec_err!("a weight is not a finite number"),
        };
        let size = match &weights {
            Self::None => 0,
            Self::Narrow(weights) => vec_size(weights),
            Self::Wide(halves) => halves.iter().map(vec_size).sum(),
        };
        Ok((weights, size))
    }

    /// How many words each takes.
    pub fn parts(&self) -> usize {
        match self {
            Self::None => 0,
            Self::Narrow(_) => 1,
            Self::Wide(_) => 2,
        }
    }

    /// The same `len` weights, in at least `parts` words each.
    pub fn widened(self, parts: usize, len: usize, floats: bool) -> Self {
        let widen = |bits: u32| {
            if floats { (bits as i32).float().to_bits() } else { (bits as i32).int() as u64 }
        };
        match self {
            Self::None if parts > 0 => Self::Narrow(vec![1; len]).widened(parts, len, floats),
            Self::Narrow(weights) if parts > 1 => {
                Self::Wide(halves(weights.into_iter().map(widen)))
            }
            weights => weights,
        }
    }

    pub fn into_columns(self) -> Vec<Vec<u32>> {
        match self {
            Self::None => Vec::new(),
            Self::Narrow(weights) => vec![weights],
            Self::Wide(halves) => halves.into(),
        }
    }

    pub fn from_columns(mut columns: impl Iterator<Item = Vec<u32>>) -> Self {
        match (columns.next(), columns.next()) {
            (None, _) => Self::None,
            (Some(weights), None) => Self::Narrow(weights),
            (Some(low), Some(high)) => Self::Wide([low, high]),
        }
    }

    fn pack<T: Copy>(
        values: &[T],
        narrow: impl Fn(T) -> i32,
        bits: impl Fn(T) -> u64,
        widen: impl Fn(i32) -> T,
    ) -> Self {
        if values.iter().all(|&value| bits(value) == bits(widen(1))) {
            Self::None
        } else if values.iter().fold(true, |all, &v| all & (bits(widen(narrow(v))) == bits(v))) {
            Self::Narrow(values.iter().map(|&value| narrow(value) as u32).collect())
        } else {
            Self::Wide(halves(values.iter().map(|&value| bits(value))))
        }
    }
}

fn halves(bits: impl Iterator<Item = u64> + Clone) -> [Vec<u32>; 2] {
    [0, 32].map(|shift| bits.clone().map(|bits| (bits >> shift) as u32).collect())
}

pub trait Weight: Copy + Default + Send + Sync + 'static {
    /// From the columns that hold its parts.
    fn read(parts: &[&[u32]], row: usize) -> Self;
    fn int(self) -> i64;
    fn float(self) -> f64;
}

impl Weight for () {
    #[inline]
    fn read(_: &[&[u32]], _: usize) -> Self {}

    #[inline]
    fn int(self) -> i64 {
        1
    }

    #[inline]
    fn float(self) -> f64 {
        1.0
    }
}

impl Weight for i32 {
    #[inline]
    fn read(parts: &[&[u32]], row: usize) -> Self {
        parts[0][row] as Self
    }

    #[inline]
    fn int(self) -> i64 {
        self.into()
    }

    #[inline]
    fn float(self) -> f64 {
        self.into()
    }
}

impl Weight for Wide {
    #[inline]
    fn read(parts: &[&[u32]], row: usize) -> Self {
        Self([parts[0][row], parts[1][row]])
    }

    #[inline]
    fn int(self) -> i64 {
        self.bits() as i64
    }

    #[inline]
    fn float(self) -> f64 {
        f64::from_bits(self.bits())
    }
}

/// An entry in the list of one end of an edge.
#[derive(Clone, Copy, Default)]
pub struct Edge<W> {
    pub other_end: u32,
    pub weight: W,
}
