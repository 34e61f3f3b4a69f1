//! How an operator's rows are spread over the shards.

use datafusion::arrow::datatypes::Schema;
use datafusion::physical_expr::expressions::CastExpr;

use crate::exprs::{Expr, as_column};

#[derive(Clone, Debug, PartialEq)]
pub enum Spread {
    /// By the hash of some keys. For each key, the columns that hold it.
    Hashed(Vec<Vec<usize>>),
    /// All in the first shard.
    First,
    Any,
    /// The rows are delivered from elsewhere, by a route that their consumer may still choose.
    Open,
}

/// The column that `expr` is, as far as the hash can tell.
pub fn hashed_column(expr: &Expr, schema: &Schema) -> Option<usize> {
    let Some(cast) = expr.downcast_ref::<CastExpr>() else { return as_column(expr) };
    let (from, to) = (cast.expr().data_type(schema).ok()?, cast.cast_type());
    let keeps_hash =
        from.is_string() && to.is_string() || from.is_signed_integer() && to.is_signed_integer();
    hashed_column(cast.expr(), schema).filter(|_| keeps_hash)
}

impl Spread {
    pub fn by_columns(columns: &[usize]) -> Self {
        Self::Hashed(columns.iter().map(|&at| vec![at]).collect())
    }

    pub fn by_keys(keys: &[Expr], schema: &Schema) -> Self {
        Self::Hashed(keys.iter().map(|key| Vec::from_iter(hashed_column(key, schema))).collect())
    }

    /// The spread of an output whose columns are these of the input, where they are any.
    pub fn through(&self, sources: &[Option<usize>]) -> Self {
        let follow = |columns: &Vec<usize>| {
            let holds_key = |at: &usize| sources[*at].is_some_and(|from| columns.contains(&from));
            (0..sources.len()).filter(holds_key).collect()
        };
        match self {
            Self::Hashed(keys) => Self::Hashed(keys.iter().map(follow).collect()),
            Self::First => Self::First,
            Self::Any | Self::Open => Self::Any,
        }
    }

    /// If rows that agree on `keys` are together, which of those keys were hashed.
    pub fn hashed_among(&self, keys: &[Expr], schema: &Schema) -> Option<Vec<usize>> {
        let Self::Hashed(hashed) = self else { return None };
        let position = |columns: &Vec<usize>| {
            keys.iter()
                .position(|key| hashed_column(key, schema).is_some_and(|at| columns.contains(&at)))
        };
        hashed.iter().map(position).collect()
    }

    /// Whether the rows are where a hash of `keys` would send them.
    pub fn is_by(&self, keys: &[Expr], schema: &Schema) -> bool {
        let holds = |(columns, key): (&Vec<usize>, &Expr)| {
            hashed_column(key, schema).is_some_and(|at| columns.contains(&at))
        };
        matches!(self, Self::Hashed(hashed) if hashed.len() == keys.len() && hashed.iter().zip(keys).all(holds))
    }
}
