//! Rows of a result, column by column.

use super::{DataType, Precision, Value};
use crate::error::{Error, Result};

/// The columns of a result.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Header {
    pub fields: Vec<Field>,
    /// Whether the first field is the rows' own time: [`Field::time`].
    pub timed: bool,
    /// The unit of every TIMESTAMP value in the result.
    pub precision: Precision,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Field {
    pub name: String,
    pub data_type: DataType,
    pub form: FieldForm,
}

/// What a field's values stand for. A query of a table can give types that no series has.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum FieldForm {
    /// Values of its [`DataType`].
    Plain,
    /// An INT64 of microseconds since 1970, without a zone.
    LocalTimestamp,
    /// An INT64 of microseconds since midnight.
    TimeOfDay,
    /// A BLOB that [`Interval::from_bytes`](super::Interval::from_bytes) reads.
    Interval,
}

/// Some rows of a result: one column for each field of its header, each `rows` long.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Block {
    pub rows: usize,
    pub columns: Vec<Column>,
}

#[derive(Clone, Debug, PartialEq)]
pub struct Column {
    /// One for every row. The entry of a null row is meaningless.
    pub values: Values,
    /// Which rows are null. Rows past its end are not, so it may be empty.
    pub nulls: Vec<bool>,
}

/// The values of a column, in the forms of [`Value`].
#[derive(Clone, Debug, PartialEq)]
pub enum Values {
    Boolean(Vec<bool>),
    Int32(Vec<i32>),
    Int64(Vec<i64>),
    Float(Vec<f32>),
    Double(Vec<f64>),
    /// The rows' bytes end to end, and where each row ends.
    Bytes {
        data: Vec<u8>,
        ends: Vec<usize>,
    },
}

impl Header {
    /// A result without a time column.
    pub fn untimed<'a>(fields: impl IntoIterator<Item = (&'a str, DataType)>) -> Self {
        Self {
            fields: fields
                .into_iter()
                .map(|(name, data_type)| Field::new(name, data_type))
                .collect(),
            ..Self::default()
        }
    }

    /// About how much memory it takes.
    pub fn bytes(&self) -> usize {
        let field = |field: &Field| 2 * size_of::<Field>() + field.name.len();
        self.fields.iter().map(field).sum()
    }
}

impl Field {
    pub fn new(name: impl Into<String>, data_type: DataType) -> Self {
        Self {
            name: name.into(),
            data_type,
            form: FieldForm::Plain,
        }
    }

    /// The column `time`.
    pub fn time() -> Self {
        Self::new("time", DataType::Timestamp)
    }
}

impl Block {
    /// An empty block with the columns of `header`.
    pub fn new(header: &Header) -> Self {
        Self {
            rows: 0,
            columns: header
                .fields
                .iter()
                .map(|field| Column::new(field.data_type))
                .collect(),
        }
    }

    /// Adds a row, which has one value of the right form for each column.
    pub fn push<'a>(&mut self, row: impl IntoIterator<Item = Value<'a>>) -> Result<()> {
        let mut row = row.into_iter();
        for column in &mut self.columns {
            column.push(
                &row.next()
                    .ok_or_else(|| Error::internal("a row is shorter than its header"))?,
            )?;
        }
        self.rows += 1;
        Ok(())
    }

    /// About how much memory it takes.
    pub fn bytes(&self) -> usize {
        self.columns.iter().map(|own| own.bytes(self.rows)).sum()
    }

    /// The values of one row.
    pub fn row(&self, row: usize) -> impl Iterator<Item = Value<'_>> {
        self.columns.iter().map(move |column| column.get(row))
    }
}

impl Column {
    pub fn new(data_type: DataType) -> Self {
        let values = match data_type {
            DataType::Boolean => Values::Boolean(Vec::new()),
            DataType::Int32 | DataType::Date => Values::Int32(Vec::new()),
            DataType::Int64 | DataType::Timestamp => Values::Int64(Vec::new()),
            DataType::Float => Values::Float(Vec::new()),
            DataType::Double => Values::Double(Vec::new()),
            DataType::Text | DataType::String | DataType::Blob => Values::Bytes {
                data: Vec::new(),
                ends: Vec::new(),
            },
        };
        Self {
            values,
            nulls: Vec::new(),
        }
    }

    /// About how much memory it takes, with this many rows.
    pub fn bytes(&self, rows: usize) -> usize {
        let text = match &self.values {
            Values::Bytes { data, .. } => data.len(),
            _ => 0,
        };
        size_of::<Self>() + rows * size_of::<i64>() + self.nulls.len() + text
    }

    pub fn push(&mut self, value: &Value<'_>) -> Result<()> {
        fn pad<T: Default>(values: &mut Vec<T>) -> usize {
            values.push(T::default());
            values.len()
        }
        match (&mut self.values, value) {
            (Values::Boolean(values), Value::Boolean(value)) => values.push(*value),
            (Values::Int32(values), Value::Int32(value)) => values.push(*value),
            (Values::Int64(values), Value::Int64(value)) => values.push(*value),
            (Values::Float(values), Value::Float(value)) => values.push(*value),
            (Values::Double(values), Value::Double(value)) => values.push(*value),
            (Values::Bytes { data, ends }, Value::Bytes(bytes)) => {
                data.extend_from_slice(bytes);
                ends.push(data.len());
            }
            (values, Value::Null) => {
                let rows = match values {
                    Values::Boolean(values) => pad(values),
                    Values::Int32(values) => pad(values),
                    Values::Int64(values) => pad(values),
                    Values::Float(values) => pad(values),
                    Values::Double(values) => pad(values),
                    Values::Bytes { data, ends } => {
                        ends.push(data.len());
                        ends.len()
                    }
                };
                self.nulls.resize(rows - 1, false);
                self.nulls.push(true);
            }
            _ => {
                return Err(Error::internal(
                    "a value does not have the type of its column",
                ));
            }
        }
        Ok(())
    }

    /// The value of a row; null past the end.
    #[inline]
    pub fn get(&self, row: usize) -> Value<'_> {
        if self.nulls.get(row) == Some(&true) {
            return Value::Null;
        }
        let value = match &self.values {
            Values::Boolean(values) => values.get(row).copied().map(Value::Boolean),
            Values::Int32(values) => values.get(row).copied().map(Value::Int32),
            Values::Int64(values) => values.get(row).copied().map(Value::Int64),
            Values::Float(values) => values.get(row).copied().map(Value::Float),
            Values::Double(values) => values.get(row).copied().map(Value::Double),
            Values::Bytes { data, ends } => {
                let start = row
                    .checked_sub(1)
                    .and_then(|before| ends.get(before))
                    .copied()
                    .unwrap_or(0);
                ends.get(row)
                    .and_then(|end| data.get(start..*end))
                    .map(|bytes| Value::Bytes(bytes.into()))
            }
        };
        value.unwrap_or(Value::Null)
    }
}
