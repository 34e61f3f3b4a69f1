//! Makes an array of a column's cells.

use std::sync::Arc;

use datafusion::arrow::array::{
    ArrayRef, BooleanBuilder, Date32Builder, Float64Builder, Int64Builder, StringViewBuilder,
};
use datafusion::arrow::compute::cast;
use datafusion::arrow::datatypes::{Date32Type, TimeUnit};
use datafusion::common::Result;

use super::columns::Notation;
use super::dates;
use super::values::{Type, boolean, plain_number};

pub struct Builder {
    notation: Notation,
    values: Values,
}

enum Values {
    Text(StringViewBuilder),
    /// Or timestamps.
    Integer(Int64Builder),
    Float(Float64Builder),
    Boolean(BooleanBuilder),
    Date(Date32Builder),
}

impl Builder {
    pub fn new(notation: Notation) -> Self {
        let values = match notation.kind {
            Type::Text => Values::Text(StringViewBuilder::new()),
            Type::Integer | Type::Timestamp => Values::Integer(Int64Builder::new()),
            Type::Float => Values::Float(Float64Builder::new()),
            Type::Boolean => Values::Boolean(BooleanBuilder::new()),
            Type::Date => Values::Date(Date32Builder::new()),
        };
        Self { notation, values }
    }

    /// Gives nothing if the cell does not fit the type.
    #[inline]
    pub fn push(&mut self, cell: Option<&str>) -> Option<()> {
        fn read<T>(cell: Option<&str>, parse: impl Fn(&str) -> Option<T>) -> Option<Option<T>> {
            cell.map_or(Some(None), |cell| parse(cell).map(Some))
        }
        let Notation { kind, decimal, order, unit, .. } = self.notation;
        let integer = |cell: &str| match kind {
            Type::Timestamp => {
                let time = dates::parse(cell, order)?.and_utc();
                match unit {
                    TimeUnit::Second => Some(time.timestamp()),
                    TimeUnit::Millisecond => Some(time.timestamp_millis()),
                    TimeUnit::Microsecond => Some(time.timestamp_micros()),
                    TimeUnit::Nanosecond => time.timestamp_nanos_opt(),
                }
            }
            _ => cell.parse().ok().or_else(|| plain_number(cell, decimal).parse().ok()),
        };
        let float = |cell: &str| plain_number(cell, decimal).parse().ok();
        let date =
            |cell: &str| Some(Date32Type::from_naive_date(dates::parse(cell, order)?.date()));
        match &mut self.values {
            Values::Text(values) => values.append_option(cell),
            Values::Integer(values) => values.append_option(read(cell, integer)?),
            Values::Float(values) => values.append_option(read(cell, float)?),
            Values::Boolean(values) => values.append_option(read(cell, boolean)?),
            Values::Date(values) => values.append_option(read(cell, date)?),
        }
        Some(())
    }

    pub fn finish(mut self) -> Result<ArrayRef> {
        Ok(match &mut self.values {
            Values::Text(values) => Arc::new(values.finish()),
            Values::Integer(values) => cast(&values.finish(), &self.notation.data_type())?,
            Values::Float(values) => Arc::new(values.finish()),
            Values::Boolean(values) => Arc::new(values.finish()),
            Values::Date(values) => Arc::new(values.finish()),
        })
    }
}
