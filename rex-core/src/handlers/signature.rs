//! The types that a handler takes and gives.

use std::fmt;

use datafusion::arrow::datatypes::{DataType, Field, Fields};
use datafusion::common::ScalarValue;

use crate::OP_COLUMN;

/// In a [`Signature`], the common type of the arguments that are declared so, in each call.
pub const ANY: DataType = DataType::Null;

/// A handler's columns. Arguments are checked when a query is planned, and cast to these types.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Signature {
    arguments: Fields,
    defaults: Vec<(String, ScalarValue)>,
    bucket: Fields,
    outputs: Fields,
    sets_op: bool,
    is_deterministic: bool,
}

fn fields(columns: &[(&str, DataType)]) -> Fields {
    columns.iter().map(|(name, data_type)| Field::new(*name, data_type.clone(), true)).collect()
}

impl Signature {
    /// A last output named `_op`, of any text type, says that the handler annotates its rows.
    pub fn new(arguments: &[(&str, DataType)], outputs: &[(&str, DataType)]) -> Self {
        let sets_op = outputs.last().is_some_and(|(name, _)| *name == OP_COLUMN);
        Self {
            arguments: fields(arguments),
            defaults: Vec::new(),
            bucket: Fields::empty(),
            outputs: fields(&outputs[..outputs.len() - usize::from(sets_op)]),
            sets_op,
            is_deterministic: false,
        }
    }

    /// The columns that a join handler gets from the table that its arguments do not come from.
    pub fn with_bucket(self, columns: &[(&str, DataType)]) -> Self {
        Self { bucket: fields(columns), ..self }
    }

    /// Lets a call leave the argument `name` out.
    pub fn with_default(mut self, name: &str, value: impl Into<ScalarValue>) -> Self {
        self.defaults.push((name.to_owned(), value.into()));
        self
    }

    /// Promises that a scalar or table function gives the same rows for the same arguments, so
    /// that a step calls it only on rows that changed.
    pub fn deterministic(self) -> Self {
        Self { is_deterministic: true, ..self }
    }

    pub fn arguments(&self) -> &Fields {
        &self.arguments
    }

    pub fn bucket(&self) -> &Fields {
        &self.bucket
    }

    /// The output columns, without `_op`.
    pub fn outputs(&self) -> &Fields {
        &self.outputs
    }

    pub fn sets_op(&self) -> bool {
        self.sets_op
    }

    #[doc(hidden)]
    pub fn is_deterministic(&self) -> bool {
        self.is_deterministic
    }

    #[doc(hidden)]
    pub fn defaults(&self) -> &[(String, ScalarValue)] {
        &self.defaults
    }

    /// The type that [`ANY`] has in a call with these arguments and bucket.
    pub(super) fn actual_type(&self, inputs: &Fields) -> DataType {
        let mut pairs = self.arguments.iter().chain(&self.bucket).zip(inputs);
        let found = pairs.find(|(declared, _)| *declared.data_type() == ANY);
        found.map_or(ANY, |(_, actual)| actual.data_type().clone())
    }

    /// The signature of one call, in which [`ANY`] is `actual`.
    #[doc(hidden)]
    pub fn resolved(&self, actual: &DataType) -> Self {
        let filled = |fields: &Fields| {
            let fill = |field: &Field| match *field.data_type() == ANY {
                true => field.clone().with_data_type(actual.clone()),
                false => field.clone(),
            };
            fields.iter().map(|field| fill(field)).collect()
        };
        Self {
            arguments: filled(&self.arguments),
            bucket: filled(&self.bucket),
            outputs: filled(&self.outputs),
            ..self.clone()
        }
    }
}

impl fmt::Display for Signature {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let list = |fields: &Fields| {
            let columns = fields.iter().map(|field| match *field.data_type() == ANY {
                true => field.name().clone(),
                false => format!("{} {}", field.name(), field.data_type()),
            });
            columns.collect::<Vec<_>>().join(", ")
        };
        write!(f, "({}).{{{}}}", list(&self.arguments), list(&self.outputs))
    }
}
