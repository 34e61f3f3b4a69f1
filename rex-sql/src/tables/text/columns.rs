//! Chooses each column's type, from what all its cells can be.

use datafusion::arrow::datatypes::{DataType, TimeUnit};

use super::dates::DateOrder;
use super::survey::{Example, Seen};
use super::values::{Readings, Type, is_total_word};
use crate::tables::options::Options;

/// How a column's cells are read.
#[derive(Clone, Copy, Debug)]
pub struct Notation {
    pub kind: Type,
    pub decimal: u8,
    pub order: DateOrder,
    pub unit: TimeUnit,
    /// Whether DataFusion's reader would give the same values.
    pub is_standard: bool,
}

/// What a table's columns say about how it writes numbers and dates.
pub struct Conventions {
    decimal: Option<u8>,
    order: Option<DateOrder>,
    is_decimal_given: bool,
    is_order_given: bool,
    has_semicolons: bool,
}

/// The one of two readings for which some columns speak, if none speaks for the other.
fn evidence<T>(columns: &[Seen], choices: [(Readings, Readings, T); 2]) -> Option<T> {
    let both = choices[0].0 | choices[1].0;
    let mut shown = choices.into_iter().filter(|(reading, weak, _)| {
        let shows =
            |seen: &&Seen| seen.readings & both == *reading && !seen.readings.intersects(*weak);
        columns.iter().filter(|seen| seen.has_values).any(|seen| shows(&seen))
    });
    let first = shown.next();
    first.filter(|_| shown.next().is_none()).map(|(.., choice)| choice)
}

impl Conventions {
    pub fn new(columns: &[Seen], options: &Options, has_semicolons: bool) -> Self {
        use Readings as R;
        // Grouped digits alone could be an IP address, or a list.
        let decimals = [(R::POINT, R::POINT_WHOLE, b'.'), (R::COMMA, R::COMMA_WHOLE, b',')];
        let orders = [
            (R::DAY_FIRST, R::empty(), DateOrder::DayFirst),
            (R::MONTH_FIRST, R::empty(), DateOrder::MonthFirst),
        ];
        Self {
            decimal: options.decimal.or_else(|| evidence(columns, decimals)),
            order: options.dates.or_else(|| evidence(columns, orders)),
            is_decimal_given: options.decimal.is_some(),
            is_order_given: options.dates.is_some(),
            has_semicolons,
        }
    }

    /// A guess that could be wrong, or that could not be made, leaves a note.
    pub fn notation(
        &self,
        name: &str,
        seen: &Seen,
        given: Option<Type>,
        notes: &mut Vec<String>,
    ) -> Notation {
        let mut note = |example: &Option<Example>, text: &str| {
            let Some(Example { file, line, cell }) = example.as_ref().filter(|_| given.is_none())
            else {
                return;
            };
            notes.push(format!("{file}: line {line} has '{cell}' in column {name}, {text}"));
        };
        let unit = match seen.precision {
            None | Some(0) => TimeUnit::Second,
            Some(1..=3) => TimeUnit::Millisecond,
            Some(4..=6) => TimeUnit::Microsecond,
            Some(_) => TimeUnit::Nanosecond,
        };
        let (readings, mut decimal, mut order) = (seen.readings, self.decimal, self.order);
        let kind = if !seen.has_values || readings.is_empty() {
            note(&seen.odd, "which is therefore text");
            Type::Text
        } else if let Some(word) = &seen.word {
            if !is_total_word(&word.cell) {
                let advice = format!(
                    "which is therefore text; for NULL, give the option null={}",
                    word.cell
                );
                note(&seen.word, &advice);
            }
            Type::Text
        } else if readings.contains(Readings::BOOLEAN) {
            Type::Boolean
        } else if readings.contains(Readings::INTEGER) {
            Type::Integer
        } else if readings.intersects(Readings::NUMBER) {
            let (kind, doubt);
            (kind, decimal, doubt) = self.number(readings);
            doubt.inspect(|doubt| note(&seen.ambiguous, doubt));
            kind
        } else {
            order = self.order(readings);
            let could_be_both = readings.contains(Readings::DAY_FIRST | Readings::MONTH_FIRST);
            match (order, seen.precision) {
                (None, _) if could_be_both => {
                    note(
                        &seen.ambiguous,
                        "which stays text; give the option dates=dmy or dates=mdy",
                    );
                    Type::Text
                }
                (None, _) => Type::Text,
                (_, None) => Type::Date,
                (_, Some(_)) => Type::Timestamp,
            }
        };
        let (decimal, order) = (decimal.unwrap_or(b'.'), order.unwrap_or(DateOrder::DayFirst));
        let is_standard = match given.unwrap_or(kind) {
            Type::Text => true,
            given if given != kind => false,
            Type::Integer => readings.contains(Readings::INTEGER),
            Type::Float => readings.contains(Readings::FLOAT) && decimal == b'.',
            Type::Boolean => true,
            Type::Date | Type::Timestamp => readings.contains(Readings::ISO),
        };
        Notation { kind: given.unwrap_or(kind), decimal, order, unit, is_standard }
    }

    /// The type, the decimal mark, and any doubt.
    fn number(&self, readings: Readings) -> (Type, Option<u8>, Option<&'static str>) {
        let (by_point, by_comma) =
            (readings.contains(Readings::POINT), readings.contains(Readings::COMMA));
        let is_standard = readings.contains(Readings::FLOAT);
        let decimal = match self.decimal {
            given if self.is_decimal_given => given,
            known if by_point && by_comma => known.or(is_standard.then_some(b'.')),
            _ if by_point && !readings.contains(Readings::POINT_WHOLE) => Some(b'.'),
            _ if by_comma && !readings.contains(Readings::COMMA_WHOLE) => Some(b','),
            known => known,
        };
        let (fits, is_whole) = match decimal {
            Some(b'.') => (by_point, readings.contains(Readings::POINT_WHOLE)),
            Some(_) => (by_comma, readings.contains(Readings::COMMA_WHOLE)),
            None => (false, false),
        };
        let doubt = match decimal {
            _ if self.is_decimal_given => None,
            None => Some(
                "which stays text; for numbers, give the option decimal=point or decimal=comma",
            ),
            Some(b',') if fits && !self.has_semicolons => {
                Some("which is read with decimal commas; the option decimal says otherwise")
            }
            Some(b'.') if by_comma && self.has_semicolons && self.decimal.is_none() => {
                Some("which is read with decimal points; the option decimal says otherwise")
            }
            _ => None,
        };
        match (fits, is_whole) {
            (false, _) => (Type::Text, self.decimal, doubt),
            (true, true) => (Type::Integer, decimal, doubt),
            (true, false) => (Type::Float, decimal, doubt),
        }
    }

    fn order(&self, readings: Readings) -> Option<DateOrder> {
        let fits = |order: &DateOrder| match order {
            DateOrder::DayFirst => readings.contains(Readings::DAY_FIRST),
            DateOrder::MonthFirst => readings.contains(Readings::MONTH_FIRST),
        };
        match Vec::from_iter([DateOrder::DayFirst, DateOrder::MonthFirst].into_iter().filter(fits))
            [..]
        {
            [only] if !self.is_order_given => Some(only),
            [first, _] if readings.contains(Readings::EITHER_ORDER) => self.order.or(Some(first)),
            _ => self.order.filter(fits),
        }
    }
}

impl Notation {
    pub fn data_type(self) -> DataType {
        match self.kind {
            Type::Text => DataType::Utf8View,
            Type::Integer => DataType::Int64,
            Type::Float => DataType::Float64,
            Type::Boolean => DataType::Boolean,
            Type::Date => DataType::Date32,
            Type::Timestamp => DataType::Timestamp(self.unit, None),
        }
    }
}
