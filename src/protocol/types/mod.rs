//! PostgreSQL's types: how results are written in them and parameters are read from them.

mod decode;
mod encode;
#[cfg(test)]
mod tests;
pub mod text;

pub use self::decode::decode;
pub use self::encode::RowEncoder;
use crate::value::{DataType, Field, FieldForm};

/// Microseconds from the Unix epoch to PostgreSQL's, 2000-01-01.
const EPOCH_MICROS: i64 = 946_684_800_000_000;

macro_rules! pg_types {
    ($($variant:ident $oid:literal $size:literal $name:literal,)*) => {
        /// The types that the gateway reads or writes.
        #[derive(Clone, Copy, Debug, PartialEq, Eq)]
        pub enum PgType { $($variant,)* }

        impl PgType {
            pub const ALL: &[Self] = &[$(Self::$variant,)*];

            pub fn from_oid(oid: u32) -> Option<Self> {
                match oid { $($oid => Some(Self::$variant),)* _ => None }
            }

            pub fn oid(self) -> u32 {
                match self { $(Self::$variant => $oid,)* }
            }

            /// Bytes in the binary form, or -1 where that varies.
            pub fn size(self) -> i16 {
                match self { $(Self::$variant => $size,)* }
            }

            pub fn name(self) -> &'static str {
                match self { $(Self::$variant => $name,)* }
            }
        }
    };
}

pg_types! {
    Bool 16 1 "bool",
    Bytea 17 -1 "bytea",
    Name 19 64 "name",
    Int8 20 8 "int8",
    Int2 21 2 "int2",
    Int4 23 4 "int4",
    Text 25 -1 "text",
    Oid 26 4 "oid",
    Float4 700 4 "float4",
    Float8 701 8 "float8",
    Unknown 705 -2 "unknown",
    Bpchar 1042 -1 "bpchar",
    Varchar 1043 -1 "varchar",
    Date 1082 4 "date",
    Time 1083 8 "time",
    Timestamp 1114 8 "timestamp",
    Timestamptz 1184 8 "timestamptz",
    Interval 1186 16 "interval",
    Numeric 1700 -1 "numeric",
}

/// The setting `pathgate.time_format`.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum TimeFormat {
    #[default]
    Timestamptz,
    /// The backend's own integer.
    Epoch,
}

impl PgType {
    /// The type in which a client sees a column of a result.
    pub fn of_field(field: &Field, time_format: TimeFormat) -> Self {
        match field.form {
            FieldForm::Plain => Self::of(field.data_type, time_format),
            FieldForm::LocalTimestamp => Self::Timestamp,
            FieldForm::TimeOfDay => Self::Time,
            FieldForm::Interval => Self::Interval,
        }
    }

    /// The type in which a client sees values of `data_type`.
    pub fn of(data_type: DataType, time_format: TimeFormat) -> Self {
        match data_type {
            DataType::Boolean => Self::Bool,
            DataType::Int32 => Self::Int4,
            DataType::Int64 => Self::Int8,
            DataType::Float => Self::Float4,
            DataType::Double => Self::Float8,
            DataType::Text | DataType::String => Self::Text,
            DataType::Timestamp if time_format == TimeFormat::Epoch => Self::Int8,
            DataType::Timestamp => Self::Timestamptz,
            DataType::Date => Self::Date,
            DataType::Blob => Self::Bytea,
        }
    }
}
