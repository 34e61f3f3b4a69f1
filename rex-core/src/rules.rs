//! What the clauses of `UNION UNTIL FIXPOINT` say about one relation.

use std::fmt;

use datafusion::arrow::datatypes::SchemaRef;
use serde::{Deserialize, Serialize};

/// Which end of an ordering wins.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub enum Extreme {
    Min,
    Max,
}

impl Extreme {
    pub fn name(self) -> &'static str {
        match self {
            Self::Min => "min",
            Self::Max => "max",
        }
    }

    /// Whether `challenger` is strictly better than `holder`.
    pub fn beats<T: Ord>(self, challenger: T, holder: T) -> bool {
        match self {
            Self::Min => challenger < holder,
            Self::Max => challenger > holder,
        }
    }
}

/// How a candidate meets the stored row of its key.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub enum Merge {
    /// The candidate replaces it. Where the key is the whole row, this is set union.
    Replace,
    /// The row with the best value in this column stays.
    Keep(Extreme, usize),
}

/// How far a float may move before its row is passed on.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub enum Tolerance {
    Absolute(f64),
    /// A fraction of the value last passed on.
    Relative(f64),
}

impl Tolerance {
    /// The threshold when the query names none. A replaced value may be a recomputed sum, whose
    /// rounding noise must not keep the loop alive; a kept value only ever improves.
    pub fn default_for(merge: Merge) -> Self {
        match merge {
            Merge::Replace => Self::Relative(1e-12),
            Merge::Keep(..) => Self::Absolute(0.0),
        }
    }

    #[inline]
    pub fn is_exceeded(self, passed: f64, newest: f64) -> bool {
        if !(passed.is_finite() && newest.is_finite()) {
            return passed != newest && !(passed.is_nan() && newest.is_nan());
        }
        let threshold = match self {
            Self::Absolute(amount) => amount,
            Self::Relative(fraction) => fraction * passed.abs(),
        };
        (newest - passed).abs() > threshold
    }
}

/// The ways a step can read a fixpoint relation.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub enum View {
    /// `name`
    Current,
    /// `previous(name)`
    Previous,
    /// `delta(name)`
    Delta,
}

impl View {
    /// The view of the relation `name`, as a query spells it.
    pub fn spell(self, name: &str) -> String {
        match self {
            Self::Current => name.to_owned(),
            Self::Previous => format!("previous({name})"),
            Self::Delta => format!("delta({name})"),
        }
    }
}

/// One fixpoint relation, with its parameters evaluated.
#[derive(Clone, Debug)]
pub struct Rules {
    pub name: String,
    pub schema: SchemaRef,
    /// The `BY` columns, or every column.
    pub key: Vec<usize>,
    pub merge: Merge,
    pub tolerance: Tolerance,
    /// `OR AFTER n ITERATIONS`
    pub limit: Option<u64>,
    /// Whether the step ends with an `_op` column.
    pub annotated: bool,
}

impl Rules {
    /// Whether two different candidates for one key are an error.
    fn can_conflict(&self) -> bool {
        self.merge == Merge::Replace && self.key.len() < self.schema.fields().len()
    }

    /// Whether the merge must see all of a key's candidates together, and not just the new ones.
    pub fn needs_all_candidates(&self) -> bool {
        self.annotated || self.can_conflict()
    }
}

impl fmt::Display for Rules {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let column = |index: &usize| self.schema.field(*index).name().as_str();
        let key: Vec<_> = self.key.iter().map(column).collect();
        write!(f, "{} by=[{}]", self.name, key.join(", "))?;
        if let Merge::Keep(extreme, kept) = &self.merge {
            write!(f, " keep={}({})", extreme.name(), column(kept))?;
        }
        match self.tolerance {
            tolerance if tolerance == Tolerance::default_for(self.merge) => {}
            Tolerance::Absolute(amount) => write!(f, " tolerance={amount}")?,
            Tolerance::Relative(fraction) => {
                write!(f, " tolerance={}%", (fraction * 100.0) as f32)?
            }
        }
        self.limit.map_or(Ok(()), |limit| write!(f, " limit={limit}"))
    }
}
