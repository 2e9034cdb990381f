//! The types and values of expressions.

use std::cmp::Ordering;
use std::fmt;
use std::hash::{Hash, Hasher};
use std::sync::Arc;

use rust_decimal::Decimal;

use super::calendar::{civil, nanos_of};
use super::{cast, overflow};
use crate::error::Result;
use crate::value::{DataType, Field, FieldForm, Interval, Precision, Value};

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum SqlType {
    /// A null, a string or a parameter whose use has yet to give it a type.
    Unknown,
    Bool,
    Int4,
    Int8,
    Numeric,
    Float4,
    Float8,
    Text,
    Bytea,
    Date,
    Timestamp,
    Timestamptz,
    TimeOfDay,
    Interval,
}

/// A value. Its [`SqlType`] says how to read it. Values of one type compare as in PostgreSQL with
/// the collation C, and null comes last.
#[derive(Clone, Debug, Default)]
pub enum SqlValue {
    #[default]
    Null,
    Bool(bool),
    Int(i64),
    Numeric(Decimal),
    Float(f64),
    /// Text from a backend need not be valid UTF-8.
    Bytes(Arc<[u8]>),
    /// Nanoseconds since 1970: in UTC for a `timestamptz`, and on the wall clock for a `timestamp`
    /// and for the start of a `date`. A time of day counts from midnight.
    Time(i128),
    Interval(Interval),
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub struct SortOrder {
    pub descending: bool,
    pub nulls_first: bool,
}

impl SqlType {
    pub fn of(data_type: DataType) -> Self {
        match data_type {
            DataType::Boolean => Self::Bool,
            DataType::Int32 => Self::Int4,
            DataType::Int64 => Self::Int8,
            DataType::Float => Self::Float4,
            DataType::Double => Self::Float8,
            DataType::Text | DataType::String => Self::Text,
            DataType::Timestamp => Self::Timestamptz,
            DataType::Date => Self::Date,
            DataType::Blob => Self::Bytea,
        }
    }

    /// A result's column of this type. A `numeric` is sent as a `float8`.
    pub fn field(self, name: &str) -> Field {
        let (data_type, form) = match self {
            Self::Bool => (DataType::Boolean, FieldForm::Plain),
            Self::Int4 => (DataType::Int32, FieldForm::Plain),
            Self::Int8 => (DataType::Int64, FieldForm::Plain),
            Self::Float4 => (DataType::Float, FieldForm::Plain),
            Self::Float8 | Self::Numeric => (DataType::Double, FieldForm::Plain),
            Self::Text | Self::Unknown => (DataType::Text, FieldForm::Plain),
            Self::Bytea => (DataType::Blob, FieldForm::Plain),
            Self::Date => (DataType::Date, FieldForm::Plain),
            Self::Timestamptz => (DataType::Timestamp, FieldForm::Plain),
            Self::Timestamp => (DataType::Int64, FieldForm::LocalTimestamp),
            Self::TimeOfDay => (DataType::Int64, FieldForm::TimeOfDay),
            Self::Interval => (DataType::Blob, FieldForm::Interval),
        };
        Field {
            form,
            ..Field::new(name, data_type)
        }
    }

    pub fn is_number(self) -> bool {
        self.is_exact() || matches!(self, Self::Float4 | Self::Float8)
    }

    /// Whether it is a number that no arithmetic but division rounds.
    pub fn is_exact(self) -> bool {
        matches!(self, Self::Int4 | Self::Int8 | Self::Numeric)
    }

    /// Its name in `pg_type`.
    pub fn name(self) -> &'static str {
        match self {
            Self::Unknown => "unknown",
            Self::Bool => "bool",
            Self::Int4 => "int4",
            Self::Int8 => "int8",
            Self::Numeric => "numeric",
            Self::Float4 => "float4",
            Self::Float8 => "float8",
            Self::Text => "text",
            Self::Bytea => "bytea",
            Self::Date => "date",
            Self::Timestamp => "timestamp",
            Self::Timestamptz => "timestamptz",
            Self::TimeOfDay => "time",
            Self::Interval => "interval",
        }
    }
}

impl fmt::Display for SqlType {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.name())
    }
}

impl SqlValue {
    pub fn text(text: &str) -> Self {
        Self::Bytes(text.as_bytes().into())
    }

    /// A value of a backend's result.
    #[inline]
    pub fn read(value: Value<'_>, of: SqlType, precision: Precision) -> Result<Self> {
        Ok(match value {
            Value::Null => Self::Null,
            Value::Boolean(value) => Self::Bool(value),
            Value::Int32(date) if of == SqlType::Date => {
                let (year, month, day) = (date / 10_000, date / 100 % 100, date % 100);
                let date = jiff::civil::Date::new(year as i16, month as i8, day as i8);
                Self::Time(nanos_of(date.map_err(|_| overflow(of))?.into()))
            }
            Value::Int32(value) => Self::Int(value.into()),
            Value::Int64(ticks) if of == SqlType::Timestamptz => Self::Time(precision.nanos(ticks)),
            Value::Int64(value) => Self::Int(value),
            Value::Float(value) => Self::Float(value.into()),
            // A backend's sum of integers.
            Value::Double(sum) if of == SqlType::Numeric => Self::Numeric(
                Decimal::try_from_i128_with_scale(sum as i128, 0).map_err(|_| overflow(of))?,
            ),
            Value::Double(value) => Self::Float(value),
            Value::Bytes(bytes) => Self::Bytes(bytes.into()),
        })
    }

    /// This value for the column that [`SqlType::field`] gives.
    #[inline]
    pub fn cell(&self, of: SqlType, precision: Precision) -> Result<Value<'_>> {
        Ok(match (self, of) {
            (Self::Null, _) => Value::Null,
            (Self::Bool(value), _) => Value::Boolean(*value),
            (Self::Int(value), SqlType::Int4) => Value::Int32(*value as i32),
            (Self::Int(value), _) => Value::Int64(*value),
            (Self::Numeric(value), _) => Value::Double(cast::float_of(*value)),
            (Self::Float(value), SqlType::Float4) => Value::Float(*value as f32),
            (Self::Float(value), _) => Value::Double(*value),
            (Self::Bytes(bytes), _) => Value::Bytes((**bytes).into()),
            (Self::Time(nanos), SqlType::Date) => {
                let date = civil(*nanos)?;
                let (month, day) = (i32::from(date.month()), i32::from(date.day()));
                Value::Int32(i32::from(date.year()) * 10_000 + month * 100 + day)
            }
            (Self::Time(nanos), SqlType::Timestamptz) => Value::Int64(precision.ticks(*nanos)?),
            (Self::Time(nanos), _) => Value::Int64(Precision::Micro.ticks(*nanos)?),
            (Self::Interval(value), _) => Value::Bytes(value.to_bytes().to_vec().into()),
        })
    }

    /// About how much memory it takes.
    #[inline]
    pub fn size(&self) -> usize {
        match self {
            Self::Bytes(bytes) => size_of::<Self>() + 32 + bytes.len(),
            _ => size_of::<Self>(),
        }
    }

    #[inline]
    pub fn is_null(&self) -> bool {
        matches!(self, Self::Null)
    }

    #[inline]
    pub fn is_true(&self) -> bool {
        matches!(self, Self::Bool(true))
    }
}

/// Defines the readers of a value whose type is known. Any other value gives the default.
macro_rules! readers {
    ($($name:ident $variant:ident $type:ty,)*) => {
        $(impl SqlValue {
            #[inline]
            pub fn $name(&self) -> $type {
                match self { Self::$variant(value) => *value, _ => <$type>::default() }
            }
        }

        impl From<$type> for SqlValue {
            fn from(value: $type) -> Self { Self::$variant(value) }
        })*
    };
}

readers! {
    int Int i64,
    numeric Numeric Decimal,
    float Float f64,
    time Time i128,
    interval Interval Interval,
}

impl SqlValue {
    /// One float for all that are equal: minus zero is zero, and every NaN is the one above
    /// infinity.
    #[inline]
    pub fn canonical_float(&self) -> f64 {
        match self.float() {
            value if value.is_nan() => f64::NAN.abs(),
            value => value + 0.0,
        }
    }

    pub fn bytes(&self) -> &[u8] {
        match self {
            Self::Bytes(bytes) => bytes,
            _ => &[],
        }
    }

    pub fn str(&self) -> std::borrow::Cow<'_, str> {
        String::from_utf8_lossy(self.bytes())
    }
}

impl From<bool> for SqlValue {
    fn from(value: bool) -> Self {
        Self::Bool(value)
    }
}

impl From<String> for SqlValue {
    fn from(text: String) -> Self {
        Self::text(&text)
    }
}

impl<T: Into<SqlValue>> From<Option<T>> for SqlValue {
    fn from(value: Option<T>) -> Self {
        value.map_or(Self::Null, Into::into)
    }
}

impl Ord for SqlValue {
    #[inline]
    fn cmp(&self, other: &Self) -> Ordering {
        match (self, other) {
            (Self::Bool(a), Self::Bool(b)) => a.cmp(b),
            (Self::Int(a), Self::Int(b)) => a.cmp(b),
            (Self::Numeric(a), Self::Numeric(b)) => a.cmp(b),
            (Self::Float(_), Self::Float(_)) => {
                self.canonical_float().total_cmp(&other.canonical_float())
            }
            (Self::Bytes(a), Self::Bytes(b)) => a.cmp(b),
            (Self::Time(a), Self::Time(b)) => a.cmp(b),
            (Self::Interval(a), Self::Interval(b)) => a.span().cmp(&b.span()),
            _ => self.is_null().cmp(&other.is_null()),
        }
    }
}

impl PartialOrd for SqlValue {
    fn partial_cmp(&self, other: &Self) -> Option<Ordering> {
        Some(self.cmp(other))
    }
}

impl PartialEq for SqlValue {
    fn eq(&self, other: &Self) -> bool {
        self.cmp(other).is_eq()
    }
}

impl Eq for SqlValue {}

impl Hash for SqlValue {
    fn hash<H: Hasher>(&self, state: &mut H) {
        match self {
            Self::Null => 0.hash(state),
            Self::Bool(value) => value.hash(state),
            Self::Int(value) => value.hash(state),
            Self::Numeric(value) => value.hash(state),
            Self::Float(_) => self.canonical_float().to_bits().hash(state),
            Self::Bytes(value) => value.hash(state),
            Self::Time(value) => value.hash(state),
            Self::Interval(value) => value.span().hash(state),
        }
    }
}

/// Compares two rows by `keys`, each of which is a place in the rows.
pub fn compare_rows(
    keys: impl IntoIterator<Item = (usize, SortOrder)>,
    left: &[SqlValue],
    right: &[SqlValue],
) -> Ordering {
    let compare = |(place, order): (usize, SortOrder)| {
        let (a, b) = (left.get(place)?, right.get(place)?);
        let is_reversed = match a.is_null() || b.is_null() {
            true => order.nulls_first,
            false => order.descending,
        };
        Some(if is_reversed { b.cmp(a) } else { a.cmp(b) }).filter(|order| order.is_ne())
    };
    (keys.into_iter().find_map(compare)).unwrap_or(Ordering::Equal)
}
