//! The values of time series: their types, how statements write them, and blocks of rows. No I/O.

mod block;
mod interval;
mod literal;
#[cfg(test)]
mod tests;
mod time;
mod zone;

use std::fmt;

pub use self::block::{Block, Column, Field, FieldForm, Header, Values};
pub use self::interval::{DAY_MICROS, Interval, SECOND_MICROS, clock_micros, clock_text};
pub use self::literal::Literal;
pub use self::time::{Clock, Duration, Precision, TimeBase, TimeLiteral};
pub use self::zone::zone;

/// The type of a series or of a result column. The last four are IoTDB's since 1.3.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum DataType {
    Boolean,
    Int32,
    Int64,
    Float,
    Double,
    Text,
    Timestamp,
    Date,
    Blob,
    String,
}

impl DataType {
    const ALL: [Self; 10] = [
        Self::Boolean,
        Self::Int32,
        Self::Int64,
        Self::Float,
        Self::Double,
        Self::Text,
        Self::Timestamp,
        Self::Date,
        Self::Blob,
        Self::String,
    ];

    /// Reads IoTDB's name for a type, in any case.
    pub fn from_name(name: &str) -> Option<Self> {
        Self::ALL
            .into_iter()
            .find(|data_type| data_type.name().eq_ignore_ascii_case(name))
    }

    pub fn name(self) -> &'static str {
        match self {
            Self::Boolean => "BOOLEAN",
            Self::Int32 => "INT32",
            Self::Int64 => "INT64",
            Self::Float => "FLOAT",
            Self::Double => "DOUBLE",
            Self::Text => "TEXT",
            Self::Timestamp => "TIMESTAMP",
            Self::Date => "DATE",
            Self::Blob => "BLOB",
            Self::String => "STRING",
        }
    }

    pub fn is_numeric(self) -> bool {
        matches!(self, Self::Int32 | Self::Int64 | Self::Float | Self::Double)
    }
}

impl fmt::Display for DataType {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.name())
    }
}

/// One value in the form that it is stored in. Its [`DataType`] says how to read it.
#[derive(Clone, Debug, PartialEq)]
pub enum Value<'a> {
    Null,
    Boolean(bool),
    /// INT32, or a DATE as IoTDB keeps it: year * 10000 + month * 100 + day.
    Int32(i32),
    /// INT64, or a TIMESTAMP in the backend's [`Precision`].
    Int64(i64),
    Float(f32),
    Double(f64),
    /// TEXT, STRING or BLOB. Text from a backend need not be valid UTF-8.
    Bytes(std::borrow::Cow<'a, [u8]>),
}

impl<'a> Value<'a> {
    pub fn text(text: &'a str) -> Self {
        Self::Bytes(text.as_bytes().into())
    }

    /// The length of its text or bytes, if it has any.
    #[inline]
    pub fn text_len(&self) -> usize {
        match self {
            Self::Bytes(bytes) => bytes.len(),
            _ => 0,
        }
    }

    pub fn into_owned(self) -> Value<'static> {
        match self {
            Self::Null => Value::Null,
            Self::Boolean(value) => Value::Boolean(value),
            Self::Int32(value) => Value::Int32(value),
            Self::Int64(value) => Value::Int64(value),
            Self::Float(value) => Value::Float(value),
            Self::Double(value) => Value::Double(value),
            Self::Bytes(bytes) => Value::Bytes(bytes.into_owned().into()),
        }
    }
}

impl From<String> for Value<'_> {
    fn from(text: String) -> Self {
        Self::Bytes(text.into_bytes().into())
    }
}

impl<'a, T: Into<Value<'a>>> From<Option<T>> for Value<'a> {
    fn from(value: Option<T>) -> Self {
        value.map_or(Self::Null, Into::into)
    }
}
