//! A value as a statement, a parameter or an imported file gives it, before a series gives it a
//! type.
//!
//! Every write, on every backend, is typed here, so what is stored does not depend on how it
//! travelled.

use std::borrow::Cow;
use std::fmt;

use compact_str::CompactString;
use jiff::civil::Date;

use super::{Clock, DataType, TimeBase, TimeLiteral, Value};
use crate::error::{Error, Result, SqlState};

/// A constant.
#[derive(Clone, Debug, PartialEq)]
pub enum Literal {
    Null,
    Boolean(bool),
    /// A decimal number as it was written, sign included; or `NaN`, `Infinity`, `-Infinity`.
    Number(CompactString),
    /// A number that came as a binary parameter.
    Integer(i64),
    Float(f32),
    Double(f64),
    Text(CompactString),
    /// Text whose type the client left open: an untyped parameter, or a cell of an imported file.
    Untyped(CompactString),
    Time(Box<TimeLiteral>),
    Date(Date),
    Bytes(Box<[u8]>),
    /// `$1` is 1. None is left in a statement that reaches a backend.
    Parameter(u16),
}

impl Literal {
    /// About how much memory it takes.
    #[inline]
    pub fn size(&self) -> usize {
        size_of::<Self>()
            + match self {
                Self::Number(text) | Self::Text(text) | Self::Untyped(text)
                    if text.is_heap_allocated() =>
                {
                    text.len()
                }
                Self::Bytes(bytes) => bytes.len(),
                Self::Time(time) => size_of::<TimeLiteral>() + size_of_val(&*time.shifts),
                _ => 0,
            }
    }

    /// The type for a new series that is to hold `values`; `None` if all are null.
    ///
    /// Numbers make DOUBLE, unless that would lose digits of an integer and INT64 holds them all.
    pub fn new_series_type<'a>(
        values: impl IntoIterator<Item = &'a Self>,
    ) -> Result<Option<DataType>> {
        let mut chosen = None;
        let mut fraction = false;
        let mut lossy = None;
        for value in values {
            let Some(natural) = value.natural_type() else {
                continue;
            };
            match (chosen, natural) {
                (None, _) => chosen = Some(natural),
                // In a file, one cell that is not a number makes the whole column text.
                (Some(_), DataType::Text) if matches!(value, Self::Untyped(_)) => {
                    chosen = Some(DataType::Text)
                }
                _ => {}
            }
            if natural == DataType::Double {
                match value.integer() {
                    Some(integer) if integer as f64 as i128 != i128::from(integer) => {
                        lossy = Some(integer)
                    }
                    Some(_) => {}
                    None => fraction = true,
                }
            }
        }
        match (chosen, lossy) {
            (Some(DataType::Double), Some(integer)) if fraction => {
                let message = format!(
                    "no type holds all these numbers: DOUBLE would change {integer}, and others are not INT64"
                );
                Err(Error::new(SqlState::InvalidValue, message)
                    .with_hint("Create the series first, with the type that you want."))
            }
            (Some(DataType::Double), Some(_)) => Ok(Some(DataType::Int64)),
            _ => Ok(chosen),
        }
    }

    /// The value that a series of `data_type` stores for this, or 22P02.
    ///
    /// As in IoTDB's SQL, `1` fits all six types of IoTDB 1.2, anything fits TEXT, `1.5` fits no
    /// integer, and `'1'` fits text only.
    #[inline]
    pub fn to_value(&self, data_type: DataType, clock: &Clock) -> Result<Value<'_>> {
        let value = match (data_type, self) {
            (_, Self::Null) => Some(Value::Null),
            (_, Self::Parameter(number)) => {
                return Err(Error::new(
                    SqlState::UnknownParameter,
                    format!("there is no parameter ${number}"),
                ));
            }
            (DataType::Boolean, _) => self.boolean().map(Value::Boolean),
            (DataType::Int64, Self::Time(time)) => Some(Value::Int64(clock.ticks(time)?)),
            (DataType::Int32, _) => self
                .integer()
                .and_then(|integer| integer.try_into().ok())
                .map(Value::Int32),
            (DataType::Int64, _) => self.integer().map(Value::Int64),
            (DataType::Float, _) => self.float().map(Value::Float),
            (DataType::Double, _) => self.double().map(Value::Double),
            (DataType::Timestamp, _) => self.to_time(clock).ok().map(Value::Int64),
            (DataType::Date, _) => self.date().map(|date| {
                Value::Int32(
                    i32::from(date.year()) * 10_000
                        + i32::from(date.month()) * 100
                        + i32::from(date.day()),
                )
            }),
            (DataType::Blob, _) => self.bytes().map(Value::Bytes),
            (DataType::Text | DataType::String, Self::Bytes(_)) => None,
            (
                DataType::Text | DataType::String,
                Self::Number(text) | Self::Text(text) | Self::Untyped(text),
            ) => Some(Value::text(text)),
            (DataType::Text | DataType::String, Self::Time(time))
                if let Some(spelling) = &time.spelling =>
            {
                Some(Value::text(spelling))
            }
            (DataType::Text | DataType::String, _) => Some(self.to_string().into()),
        };
        value.ok_or_else(|| self.misfit(data_type.name()))
    }

    /// Converts this to a row's time. It may be an integer in the backend's unit, a time, or text
    /// that parses as one.
    #[inline]
    pub fn to_time(&self, clock: &Clock) -> Result<i64> {
        let time = match self {
            Self::Time(time) => return clock.ticks(time),
            _ if let Some(ticks) = self.integer() => return Ok(ticks),
            Self::Date(date) => Some(TimeBase::Local((*date).into()).into()),
            Self::Text(text) | Self::Untyped(text) => TimeLiteral::parse(text),
            _ => None,
        };
        let hint =
            "Write an integer since the epoch, or an ISO time such as 2024-03-04T05:06:07+01:00.";
        clock.ticks(&time.ok_or_else(|| self.misfit("time").with_hint(hint))?)
    }

    /// The value if it is an integer that INT64 holds. `1.0` in a statement is not; a binary 1.0
    /// is.
    #[inline]
    pub fn integer(&self) -> Option<i64> {
        let whole = |value: f64| {
            (value.fract() == 0.0 && value.abs() <= (1_u64 << 53) as f64).then_some(value as i64)
        };
        match self {
            Self::Integer(integer) => Some(*integer),
            Self::Number(text) | Self::Untyped(text) => text.trim_ascii().parse().ok(),
            Self::Float(value) => whole((*value).into()),
            Self::Double(value) => whole(*value),
            _ => None,
        }
    }

    /// The value if it is a number within DOUBLE's range.
    #[inline]
    pub fn double(&self) -> Option<f64> {
        match self {
            Self::Double(value) => Some(*value),
            Self::Integer(integer) => Some(*integer as f64),
            // Converts through decimal text, so that 0.1 is the same number whether it came as text
            // or in binary.
            Self::Float(value) => value.to_string().parse().ok(),
            Self::Number(text) | Self::Untyped(text) => text
                .trim_ascii()
                .parse()
                .ok()
                .filter(|value: &f64| value.is_finite() || !has_digit(text)),
            _ => None,
        }
    }

    /// Whether this is untyped text that could also be a number or a boolean.
    pub fn is_ambiguous(&self) -> bool {
        matches!(self, Self::Untyped(_)) && self.natural_type() != Some(DataType::Text)
    }

    /// Whether the value depends on when the statement runs.
    pub fn is_now(&self) -> bool {
        matches!(self, Self::Time(time) if time.base == TimeBase::Now)
    }

    pub fn boolean(&self) -> Option<bool> {
        let among = |text: &str, words: [&str; 2]| {
            words
                .iter()
                .any(|word| word.eq_ignore_ascii_case(text.trim_ascii()))
        };
        match self {
            Self::Boolean(value) => Some(*value),
            Self::Untyped(text) if among(text, ["true", "t"]) => Some(true),
            Self::Untyped(text) if among(text, ["false", "f"]) => Some(false),
            _ => self
                .integer()
                .filter(|integer| matches!(integer, 0 | 1))
                .map(|integer| integer == 1),
        }
    }

    fn float(&self) -> Option<f32> {
        match self {
            Self::Float(value) => Some(*value),
            Self::Number(text) | Self::Untyped(text) => text
                .trim_ascii()
                .parse()
                .ok()
                .filter(|value: &f32| value.is_finite() || !has_digit(text)),
            _ => self
                .double()
                .filter(|value| (*value as f32).is_finite() || !value.is_finite())
                .map(|value| value as f32),
        }
    }

    fn date(&self) -> Option<Date> {
        let base = match self {
            Self::Date(date) => return Some(*date),
            Self::Time(time) if time.shifts.is_empty() && time.cycles == 0 => time.base,
            // pgjdbc writes a date with its zone's offset after it.
            Self::Text(text) | Self::Untyped(text) => TimeBase::parse(
                text.split_once(" +")
                    .or(text.split_once(" -"))
                    .map_or(text, |(date, _)| date),
            )?,
            _ => return None,
        };
        match base {
            TimeBase::Local(local) if local.time() == jiff::civil::Time::midnight() => {
                Some(local.date())
            }
            _ => None,
        }
    }

    fn bytes(&self) -> Option<Cow<'_, [u8]>> {
        match self {
            Self::Bytes(bytes) => Some(Cow::Borrowed(bytes)),
            Self::Untyped(text) => {
                hex::decode(text.strip_prefix("\\x").or(text.strip_prefix("0x"))?)
                    .ok()
                    .map(Cow::Owned)
            }
            _ => None,
        }
    }

    /// The type of a new series for this value alone, with DOUBLE for any number.
    fn natural_type(&self) -> Option<DataType> {
        Some(match self {
            Self::Null | Self::Parameter(_) => return None,
            Self::Boolean(_) => DataType::Boolean,
            Self::Number(_) | Self::Integer(_) | Self::Float(_) | Self::Double(_) => {
                DataType::Double
            }
            Self::Untyped(_) if self.double().is_some() => DataType::Double,
            Self::Untyped(_) if self.boolean().is_some() => DataType::Boolean,
            Self::Text(_) | Self::Untyped(_) => DataType::Text,
            Self::Time(_) => DataType::Int64,
            Self::Date(_) => DataType::Date,
            Self::Bytes(_) => DataType::Blob,
        })
    }

    fn misfit(&self, wanted: &str) -> Error {
        let mut shown = self.to_string();
        if let Some((end, _)) = shown.char_indices().nth(60) {
            shown.replace_range(end.., "…");
        }
        let quote = if matches!(self, Self::Text(_) | Self::Untyped(_)) {
            "'"
        } else {
            ""
        };
        Error::new(
            SqlState::InvalidValue,
            format!("{quote}{shown}{quote} is not a valid {wanted} value"),
        )
    }
}

/// Tells a number that overflowed from a literal `Infinity` or `NaN`.
fn has_digit(text: &str) -> bool {
    text.bytes().any(|byte| byte.is_ascii_digit())
}

/// The bare value, for messages and TEXT series. This is not SQL: nothing is quoted.
impl fmt::Display for Literal {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Null => f.write_str("null"),
            Self::Boolean(value) => value.fmt(f),
            Self::Number(text) | Self::Text(text) | Self::Untyped(text) => text.fmt(f),
            Self::Integer(value) => value.fmt(f),
            Self::Float(value) => write!(f, "{value:?}"),
            Self::Double(value) => write!(f, "{value:?}"),
            Self::Time(time) => time.fmt(f),
            Self::Date(date) => date.fmt(f),
            Self::Bytes(bytes) => write!(f, "\\x{}", hex::encode(bytes)),
            Self::Parameter(number) => write!(f, "${number}"),
        }
    }
}
