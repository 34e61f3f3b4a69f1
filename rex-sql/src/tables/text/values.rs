//! What a cell could be, and the number in it.

use std::borrow::Cow;

use bitflags::bitflags;

use super::dates;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Type {
    Text,
    Integer,
    Float,
    Boolean,
    Date,
    Timestamp,
}

bitflags! {
    /// The ways in which a cell can be read. A column's are those that all its cells have.
    #[derive(Clone, Copy, Debug, PartialEq)]
    pub struct Readings: u16 {
        const INTEGER = 1;
        /// A number as programs write it.
        const FLOAT = 1 << 1;
        /// `1,234.5`, and such a number without a fraction.
        const POINT = 1 << 2;
        const POINT_WHOLE = 1 << 3;
        /// `1.234,5`, and likewise.
        const COMMA = 1 << 4;
        const COMMA_WHOLE = 1 << 5;
        const BOOLEAN = 1 << 6;
        /// A date, perhaps with a time, as ISO 8601 has it.
        const ISO = 1 << 7;
        /// One in any known spelling, if the day comes before the month or after it.
        const DAY_FIRST = 1 << 8;
        const MONTH_FIRST = 1 << 9;
        /// One for which that makes no difference.
        const EITHER_ORDER = 1 << 10;

        const NUMBER = (1 << 6) - 1;
        const MOMENT = Self::ISO.bits() | Self::DAY_FIRST.bits() | Self::MONTH_FIRST.bits()
            | Self::EITHER_ORDER.bits();
    }
}

/// These often stand for NULL, but as often for Namibia or a surname.
pub fn is_missing_word(cell: &str) -> bool {
    matches!(cell, "NA" | "N/A" | "n/a" | "#N/A" | "NULL" | "null" | "None" | "\\N" | "-" | "?")
}

pub fn is_total_word(cell: &str) -> bool {
    let word = cell.trim_end_matches(':');
    ["total", "totals", "grand total", "sum"].iter().any(|known| known.eq_ignore_ascii_case(word))
}

pub fn boolean(cell: &str) -> Option<bool> {
    [true, false]
        .into_iter()
        .zip(["true", "false"])
        .find_map(|(value, word)| word.eq_ignore_ascii_case(cell).then_some(value))
}

/// Whether it is made of digits, though it may be an id such as `007`.
pub fn is_number(cell: &str) -> bool {
    cell.bytes().all(|byte| byte.is_ascii_digit()) || !number_readings(cell).is_empty()
}

/// Those of `open` that fit `cell`. `precision` is raised to that of its time, if it has one.
#[inline]
pub fn readings(cell: &str, open: Readings, precision: &mut Option<usize>) -> Readings {
    let mut found = Readings::empty();
    if open.intersects(Readings::NUMBER) {
        found = number_readings(cell);
    }
    if found.is_empty() && open.intersects(Readings::MOMENT) {
        found = dates::readings(cell, precision);
    }
    if found.is_empty() && boolean(cell).is_some() {
        found = Readings::BOOLEAN;
    }
    found & open
}

#[inline]
fn number_readings(cell: &str) -> Readings {
    let digits = cell.strip_prefix('-').unwrap_or(cell).as_bytes();
    let is_whole = !digits.is_empty() && digits.iter().all(u8::is_ascii_digit);
    match digits {
        // An id such as 007 is not the number 7.
        [b'0', b'0'..=b'9', ..] => Readings::empty(),
        _ if is_whole && digits.len() < 16 => Readings::NUMBER,
        _ if is_whole => match cell.parse::<i64>() {
            Ok(value) if value as f64 as i128 == i128::from(value) => Readings::NUMBER,
            // A float would make it another number.
            Ok(_) => Readings::INTEGER,
            Err(_) => Readings::empty(),
        },
        b"NaN" | b"nan" | b"inf" | b"Inf" | b"Infinity" => {
            Readings::FLOAT | Readings::POINT | Readings::COMMA
        }
        _ => {
            let mut found = Readings::empty();
            if let Some(shape) = Shape::of(digits, b'.') {
                found |= Readings::POINT;
                found.set(Readings::POINT_WHOLE, shape.is_whole);
                found.set(Readings::FLOAT, !shape.is_grouped);
            }
            if let Some(shape) = Shape::of(digits, b',') {
                found |= Readings::COMMA;
                found.set(Readings::COMMA_WHOLE, shape.is_whole);
            }
            found
        }
    }
}

struct Shape {
    is_grouped: bool,
    is_whole: bool,
}

impl Shape {
    /// Of a number without its sign, whose fraction follows `decimal`.
    fn of(mut rest: &[u8], decimal: u8) -> Option<Self> {
        let first = *rest.first()?;
        let mut whole = take_digits(&mut rest);
        let (may_group, mut is_grouped) = ((1..=3).contains(&whole) && first != b'0', false);
        while let Some(group) = after_separator(rest, decimal).filter(|_| may_group) {
            (rest, is_grouped, whole) = (group, true, whole + 3);
            (take_digits(&mut rest) == 3).then_some(())?;
        }
        let (is_whole, mut fraction) = (rest.is_empty(), 0);
        if let Some(after) = rest.strip_prefix(&[decimal]) {
            rest = after;
            fraction = take_digits(&mut rest);
            // `1,` and `,5` are more likely pieces of a list.
            (decimal == b'.' || whole > 0 && fraction > 0).then_some(())?;
        }
        if let [b'e' | b'E', b'-' | b'+', exponent @ ..] | [b'e' | b'E', exponent @ ..] = rest {
            rest = exponent;
            (take_digits(&mut rest) > 0).then_some(())?;
        }
        let is_exact = !is_grouped || whole < 16;
        (rest.is_empty() && whole + fraction > 0 && is_exact)
            .then_some(Self { is_grouped, is_whole })
    }
}

fn take_digits(rest: &mut &[u8]) -> usize {
    let count = rest.iter().take_while(|byte| byte.is_ascii_digit()).count();
    *rest = &rest[count..];
    count
}

/// Thousands are set apart by the mark that is not `decimal`, or beside a comma by a space.
fn after_separator(rest: &[u8], decimal: u8) -> Option<&[u8]> {
    let marks = if decimal == b'.' { &[","][..] } else { &[".", " ", "\u{a0}", "\u{202f}"] };
    marks.iter().find_map(|mark| rest.strip_prefix(mark.as_bytes()))
}

/// The number as programs write it, or else text that is no number either.
pub fn plain_number(cell: &str, decimal: u8) -> Cow<'_, str> {
    let digits = cell.trim_start_matches(['-', '+']).as_bytes();
    match Shape::of(digits, decimal) {
        Some(shape) if shape.is_grouped || decimal == b',' && !shape.is_whole => {
            let kept = cell.bytes().filter_map(|byte| match byte {
                _ if byte == decimal => Some('.'),
                b'0'..=b'9' | b'-' | b'+' | b'e' | b'E' => Some(byte.into()),
                _ => None,
            });
            Cow::Owned(kept.collect())
        }
        None if decimal == b',' && cell.contains('.') => Cow::Borrowed(""),
        _ => Cow::Borrowed(cell),
    }
}
