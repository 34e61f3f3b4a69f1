//! Dates and times, as people and spreadsheets spell them.

use chrono::{Month, NaiveDate, NaiveDateTime, NaiveTime, Utc};
use datafusion::arrow::compute::kernels::cast_utils::string_to_datetime;

use super::values::Readings;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum DateOrder {
    DayFirst,
    MonthFirst,
}

/// `precision` is raised to the number of digits in its fraction of a second, if it has a time.
pub fn readings(cell: &str, precision: &mut Option<usize>) -> Readings {
    let mut found = Readings::empty();
    if iso(cell).is_some() {
        found = Readings::MOMENT;
    } else {
        let [day_first, month_first] =
            [DateOrder::DayFirst, DateOrder::MonthFirst].map(|order| spelled(cell, order));
        found.set(Readings::DAY_FIRST, day_first.is_some());
        found.set(Readings::MONTH_FIRST, month_first.is_some());
        found.set(Readings::EITHER_ORDER, day_first.is_some() && day_first == month_first);
    }
    if let Some((_, time)) = cell.split_once(':').filter(|_| !found.is_empty()) {
        let fraction = time.split_once('.').map_or("", |(_, fraction)| fraction);
        *precision =
            (*precision).max(Some(fraction.bytes().take_while(u8::is_ascii_digit).count()));
    }
    found
}

/// A time with an offset is given in UTC.
pub fn parse(cell: &str, order: DateOrder) -> Option<NaiveDateTime> {
    iso(cell).or_else(|| spelled(cell, order))
}

fn iso(cell: &str) -> Option<NaiveDateTime> {
    let bytes = cell.as_bytes();
    let has_seconds = matches!(bytes.get(10..17), Some([b'T' | b' ', _, _, b':', _, _, b':']));
    let is_iso =
        matches!(bytes.get(4..8), Some([b'-', _, _, b'-'])) && (bytes.len() == 10 || has_seconds);
    is_iso.then(|| string_to_datetime(&Utc, cell).ok()).flatten().map(|time| time.naive_utc())
}

fn spelled(cell: &str, order: DateOrder) -> Option<NaiveDateTime> {
    let Some(colon) = cell.find(':') else { return Some(date(cell, order)?.into()) };
    let (day, clock) = cell.split_at(cell[..colon].rfind([' ', 'T'])?);
    let formats = ["%H:%M:%S%.f", "%H:%M", "%I:%M:%S%.f %p", "%I:%M %p"];
    let time =
        formats.iter().find_map(|format| NaiveTime::parse_from_str(&clock[1..], format).ok());
    Some(date(day.trim_end_matches(','), order)?.and_time(time?))
}

/// The year has four digits, since `1.2.10` is as likely a version.
fn date(text: &str, order: DateOrder) -> Option<NaiveDate> {
    let mut parts = text.split(['-', '/', '.', ' ', ',']).filter(|part| !part.is_empty());
    let ([first, second, third], None) =
        ([parts.next()?, parts.next()?, parts.next()?], parts.next())
    else {
        return None;
    };
    let number = |part: &str, digits: std::ops::RangeInclusive<usize>| {
        let is_number = digits.contains(&part.len()) && part.bytes().all(|b| b.is_ascii_digit());
        part.parse::<u32>().ok().filter(|_| is_number)
    };
    let name = |part: &str| part.parse::<Month>().ok().map(|month| month.number_from_month());
    let (short, year) = (|part| number(part, 1..=2), |part| number(part, 4..=4));
    let has_name = name(first).or(name(second)).is_some();
    let marks = text.bytes().filter(|byte| !byte.is_ascii_digit());
    let mark = match marks.take(3).collect::<Vec<_>>()[..] {
        _ if has_name => b' ',
        [mark @ (b'-' | b'/' | b'.'), again] if mark == again => mark,
        _ => return None,
    };
    let (year, month, day) = match (year(first), name(first), name(second)) {
        // `2024.1.5` is a version too.
        (Some(_), ..) if mark == b'.' && text.len() < 10 => return None,
        (Some(year), _, month) => (year, month.or(short(second))?, short(third)?),
        (_, Some(month), _) => (year(third)?, month, short(second)?),
        (_, _, Some(month)) => (year(third)?, month, short(first)?),
        _ if mark == b'.' || order == DateOrder::DayFirst => {
            (year(third)?, short(second)?, short(first)?)
        }
        _ => (year(third)?, short(first)?, short(second)?),
    };
    NaiveDate::from_ymd_opt(year as i32, month, day).filter(|_| year >= 1000)
}
