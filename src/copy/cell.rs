//! Gives a cell the type of its series. The value is typed here, where its line is known, so that
//! the backend has nothing left to refuse or to parse.

use super::infer::Looks;
use super::records::Cell;
use crate::error::{Error, Result, SqlState};
use crate::protocol::types;
use crate::protocol::types::{PgType, TimeFormat};
use crate::value::{Clock, DataType, Literal, TimeBase, TimeLiteral, Value};

/// What reading a cell takes from the connection.
pub struct CellContext {
    /// Only the clock's zone is used: times go to the backend as instants.
    pub clock: Clock,
    pub time_format: TimeFormat,
}

impl CellContext {
    /// A row's time.
    #[inline]
    pub fn time(&self, cell: Cell<'_>) -> Result<Literal> {
        if let Cell::Binary(bytes) = cell {
            return self.binary(bytes, DataType::Timestamp);
        }
        let text = cell.trimmed();
        if let Ok(ticks) = text.parse() {
            return Ok(Literal::Integer(ticks));
        }
        let time = TimeLiteral::parse(text).ok_or_else(|| not_a_time(text))?;
        if let TimeBase::Local(local) = time.base
            && self.clock.zone.to_ambiguous_timestamp(local).is_ambiguous()
        {
            let message = format!(
                "'{text}' comes twice or never in the connection's time zone, since its clocks change"
            );
            return Err(Error::new(SqlState::InvalidValue, message).with_hint(
                "Write times with their offset, or SET TIME ZONE to a fixed one such as 'UTC'.",
            ));
        }
        // The last days of 9999 are outside the range of instants, so they stay local times.
        let base = self
            .clock
            .instant(time.base)
            .map_or(time.base, TimeBase::Instant);
        Ok(Literal::Time(Box::new(TimeLiteral { base, ..time })))
    }

    /// A value for a series of `data_type`. An empty cell is null, unless the series holds text.
    #[inline]
    pub fn value(&self, cell: Cell<'_>, data_type: DataType) -> Result<Literal> {
        let text = match (cell, data_type) {
            (Cell::Null, _) => return Ok(Literal::Null),
            (Cell::Binary(bytes), _) => return self.binary(bytes, data_type),
            (Cell::Plain(text) | Cell::Quoted(text), DataType::Text | DataType::String) => {
                return Ok(Literal::Text(text.into()));
            }
            _ => cell.trimmed(),
        };
        let untyped = Literal::Untyped(match data_type {
            _ if text.is_empty() => return Ok(Literal::Null),
            DataType::Timestamp => return self.time(cell),
            DataType::Int32 | DataType::Int64 => without_zero_fraction(text).into(),
            _ => text.into(),
        });
        Ok(
            match untyped
                .to_value(data_type, &self.clock)
                .map_err(|error| advised(error, text))?
            {
                Value::Boolean(value) => Literal::Boolean(value),
                Value::Int32(value) if data_type == DataType::Int32 => {
                    Literal::Integer(value.into())
                }
                Value::Int64(value) => Literal::Integer(value),
                Value::Float(value) => Literal::Float(value),
                Value::Double(value) => Literal::Double(value),
                Value::Null | Value::Int32(_) | Value::Bytes(_) => untyped.clone(),
            },
        )
    }

    fn binary(&self, bytes: &[u8], data_type: DataType) -> Result<Literal> {
        types::decode(bytes, PgType::of(data_type, self.time_format).oid(), true)
    }
}

/// The value of a number such as `-20.5` with at most 15 digits, and `None` for any other text.
///
/// Its digits and its power of ten are both exact as doubles, so their quotient is correctly
/// rounded.
#[inline]
pub fn short_decimal(text: &str) -> Option<f64> {
    const TENS: [f64; 16] = [
        1e0, 1e1, 1e2, 1e3, 1e4, 1e5, 1e6, 1e7, 1e8, 1e9, 1e10, 1e11, 1e12, 1e13, 1e14, 1e15,
    ];
    let (sign, unsigned) = text
        .strip_prefix('-')
        .map_or((1.0, text), |unsigned| (-1.0, unsigned));
    if unsigned.len() > 15 || !unsigned.as_bytes().first()?.is_ascii_digit() {
        return None;
    }
    let mut digits = 0_i64;
    let mut places = None;
    for (at, byte) in unsigned.bytes().enumerate() {
        match byte {
            b'0'..=b'9' => digits = digits * 10 + i64::from(byte - b'0'),
            b'.' if places.is_none() => places = Some(unsigned.len() - at - 1),
            _ => return None,
        }
    }
    Some(sign * digits as f64 / TENS.get(places.unwrap_or(0))?)
}

/// Strips a fraction of zeros: pandas writes the integers of a column with gaps as `1.0`.
fn without_zero_fraction(text: &str) -> &str {
    text.split_once('.')
        .filter(|(_, zeros)| zeros.bytes().all(|byte| byte == b'0'))
        .map_or(text, |(whole, _)| whole)
}

#[cold]
fn advised(error: Error, text: &str) -> Error {
    match Looks::of_text(text) {
        looks @ Looks::Doubtful(_) => error.with_hint(looks.remedy(text)),
        _ => error,
    }
}

#[cold]
fn not_a_time(text: &str) -> Error {
    let forms =
        "Write an integer since the epoch, or an ISO time such as 2024-03-04T05:06:07+01:00.";
    let date = text.split([' ', 'T']).next().unwrap_or_default();
    let parts: Vec<&str> = date.split(['/', '.', '-']).collect();
    let year_last = matches!(parts[..], [first, _, _] if first.len() <= 2)
        && parts.iter().all(|part| part.parse::<u16>().is_ok());
    let (message, hint) = if text.is_empty() {
        ("the row has no time".into(), forms)
    } else if ["time", "timestamp"]
        .iter()
        .any(|word| word.eq_ignore_ascii_case(text))
    {
        (
            format!("'{text}' is not a time: this line is a header"),
            "With the option HEADER, the first line is the header.",
        )
    } else if year_last {
        (
            format!("'{text:.60}' is ambiguous: the order of day, month and year is not known"),
            forms,
        )
    } else {
        (format!("'{text:.60}' is not a valid time"), forms)
    };
    Error::new(SqlState::InvalidValue, message).with_hint(hint)
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::short_decimal;

    proptest! {
        #![proptest_config(crate::seeded::cases(5000))]

        #[test]
        fn a_short_decimal_is_what_the_standard_parser_gives(
            short in "-?[0-9]{1,7}([.][0-9]{0,7})?",
            any in "[-+ ]?[0-9]{0,17}[.,e]?[0-9.]{0,17}",
        ) {
            let standard = |text: &str| text.parse().ok().map(f64::to_bits);
            prop_assert_eq!(short_decimal(&short).map(f64::to_bits), standard(&short));
            prop_assert!(short_decimal(&any).is_none_or(|value| Some(value.to_bits()) == standard(&any)));
        }
    }
}
