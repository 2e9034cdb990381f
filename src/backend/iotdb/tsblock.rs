//! Decodes IoTDB's blocks of rows into the gateway's. No I/O.
//!
//! A block is big-endian: the number of value columns and the type of each, the number of rows, the
//! encoding of the time column and of each value column, and then those columns.

use foldhash::HashMap;

use super::rpc::ResultColumns;
use super::thrift::{ThriftReader, malformed};
use crate::budget::charge;
use crate::error::{Error, Result};
use crate::value::{Block, Column, DataType, Field, Header, Precision, Value, Values};

const BITS: u8 = 0;
const FOUR_BYTES: u8 = 1;
const EIGHT_BYTES: u8 = 2;
const SIZED: u8 = 3;
/// One value that stands for every row.
const REPEATED: u8 = 4;

/// What a decoded value is reckoned to take, beside the bytes of a text.
const VALUE_BYTES: usize = 9;

/// A result's header, and where its fields are in a block.
#[derive(Debug)]
pub struct BlockLayout {
    pub header: Header,
    /// For each field: the index of its column in a block (time is 0), and whether a later field
    /// uses the same column.
    sources: Vec<(usize, bool)>,
    limit: usize,
}

/// How many more bytes decoding one block may allocate. A few bytes on the wire can stand for any
/// number of rows.
struct BlockBudget {
    left: usize,
    limit: usize,
}

/// IoTDB's number for a type.
pub fn type_code(data_type: DataType) -> u8 {
    match data_type {
        DataType::Boolean => 0,
        DataType::Int32 => 1,
        DataType::Int64 => 2,
        DataType::Float => 3,
        DataType::Double => 4,
        DataType::Text => 5,
        DataType::Timestamp => 8,
        DataType::Date => 9,
        DataType::Blob => 10,
        DataType::String => 11,
    }
}

impl BlockLayout {
    /// `limit` bounds the size of a decoded block.
    pub fn new(columns: ResultColumns, precision: Precision, limit: usize) -> Result<Self> {
        let ResultColumns {
            names,
            types,
            places,
            timed,
        } = columns;
        if names.len() != types.len() {
            return Err(malformed("it does not give one type for each column"));
        }
        let places: HashMap<String, i32> = places.into_iter().collect();
        let mut fields = Vec::with_capacity(names.len() + 1);
        let mut sources = Vec::new();
        if timed {
            fields.push(Field::time());
            sources.push((0, false));
        }
        for (position, (name, type_name)) in names.into_iter().zip(types).enumerate() {
            let place = if places.is_empty() {
                Some(position)
            } else {
                places
                    .get(&name)
                    .and_then(|place| usize::try_from(*place).ok())
            };
            let place =
                place.ok_or_else(|| malformed(format_args!("the column {name} is in no block")))?;
            let data_type = DataType::from_name(&type_name).ok_or_else(|| {
                Error::unsupported(format!(
                    "the column {name} has the unknown type {type_name}"
                ))
            })?;
            fields.push(Field::new(name, data_type));
            sources.push((place + 1, false));
        }
        let mut later = foldhash::HashSet::default();
        sources
            .iter_mut()
            .rev()
            .for_each(|(place, shared)| *shared = !later.insert(*place));
        Ok(Self {
            header: Header {
                fields,
                timed,
                precision,
            },
            sources,
            limit,
        })
    }

    pub fn decode(&self, bytes: &[u8]) -> Result<Block> {
        let mut reader = ThriftReader::new(bytes);
        let mut budget = BlockBudget {
            left: self.limit,
            limit: self.limit,
        };
        let types = reader.binary()?;
        let rows = row_count(&mut reader)?;
        let encodings = reader.take(types.len() + 1)?;
        let mut decoded = Vec::new();
        for (code, encoding) in [type_code(DataType::Int64)]
            .iter()
            .chain(types)
            .zip(encodings)
        {
            budget.spend(1, size_of::<Column>())?;
            decoded.push(Some(column(
                &mut reader,
                *code,
                *encoding,
                rows,
                &mut budget,
            )?));
        }
        if !reader.is_empty() {
            return Err(malformed("a block has bytes after its last column"));
        }
        let columns =
            self.sources
                .iter()
                .zip(&self.header.fields)
                .map(|((place, shared), field)| {
                    let column = match decoded.get_mut(*place) {
                        Some(Some(column)) if *shared => {
                            let text = if let Values::Bytes { data, .. } = &column.values {
                                data.len()
                            } else {
                                0
                            };
                            budget.spend(1, text + rows * VALUE_BYTES)?;
                            Some(column.clone())
                        }
                        Some(slot) => slot.take(),
                        None => None,
                    };
                    conform(
                        column.ok_or_else(|| malformed("a block lacks a column of its header"))?,
                        field,
                        rows,
                    )
                });
        Ok(Block {
            rows,
            columns: columns.collect::<Result<_>>()?,
        })
    }
}

/// The rows in an encoded block.
pub fn rows(bytes: &[u8]) -> Result<usize> {
    let mut reader = ThriftReader::new(bytes);
    reader.binary()?;
    row_count(&mut reader)
}

impl BlockBudget {
    fn spend(&mut self, count: usize, each: usize) -> Result<()> {
        let left = count
            .checked_mul(each)
            .and_then(|bytes| self.left.checked_sub(bytes));
        let too_large = || {
            Error::limit(
                "a block of rows is too large",
                "iotdb.frame_bytes",
                self.limit,
            )
        };
        self.left = left.ok_or_else(too_large)?;
        charge(count * each)
    }
}

fn row_count(reader: &mut ThriftReader<'_>) -> Result<usize> {
    reader
        .i32()?
        .try_into()
        .map_err(|_| malformed("a block has a negative number of rows"))
}

fn column(
    reader: &mut ThriftReader<'_>,
    code: u8,
    encoding: u8,
    rows: usize,
    budget: &mut BlockBudget,
) -> Result<Column> {
    budget.spend(rows, VALUE_BYTES)?;
    if encoding != REPEATED {
        return plain(reader, code, encoding, rows);
    }
    let inner = reader.byte()?;
    let Column { values, nulls } = plain(reader, code, inner, 1)?;
    let values = match values {
        Values::Boolean(one) => Values::Boolean(one.repeat(rows)),
        Values::Int32(one) => Values::Int32(one.repeat(rows)),
        Values::Int64(one) => Values::Int64(one.repeat(rows)),
        Values::Float(one) => Values::Float(one.repeat(rows)),
        Values::Double(one) => Values::Double(one.repeat(rows)),
        Values::Bytes { data, .. } => {
            budget.spend(rows, data.len())?;
            Values::Bytes {
                ends: (1..=rows).map(|row| row * data.len()).collect(),
                data: data.repeat(rows),
            }
        }
    };
    Ok(Column {
        values,
        nulls: nulls.repeat(rows),
    })
}

fn plain(reader: &mut ThriftReader<'_>, code: u8, encoding: u8, rows: usize) -> Result<Column> {
    let nulls = if reader.bool()? {
        bits(reader, rows)?
    } else {
        Vec::new()
    };
    let values = match (encoding, code) {
        (BITS, 0) => Values::Boolean(bits(reader, rows)?),
        (FOUR_BYTES, 1 | 9) => Values::Int32(numbers(reader, &nulls, rows, i32::from_be_bytes)?),
        (FOUR_BYTES, 3) => Values::Float(numbers(reader, &nulls, rows, f32::from_be_bytes)?),
        (EIGHT_BYTES, 2 | 8) => Values::Int64(numbers(reader, &nulls, rows, i64::from_be_bytes)?),
        (EIGHT_BYTES, 4) => Values::Double(numbers(reader, &nulls, rows, f64::from_be_bytes)?),
        (SIZED, 5 | 10 | 11) => {
            let mut data = Vec::new();
            let mut ends = Vec::with_capacity(rows);
            for row in 0..rows {
                if nulls.get(row) != Some(&true) {
                    data.extend_from_slice(reader.binary()?);
                }
                ends.push(data.len());
            }
            Values::Bytes { data, ends }
        }
        _ => {
            return Err(malformed(format_args!(
                "a column of type {code} has the encoding {encoding}"
            )));
        }
    };
    Ok(Column { values, nulls })
}

/// One bit a row, the highest first.
fn bits(reader: &mut ThriftReader<'_>, rows: usize) -> Result<Vec<bool>> {
    let bytes = reader.take(rows.div_ceil(8))?;
    let mut bits = Vec::with_capacity(bytes.len() * 8);
    bytes
        .iter()
        .for_each(|byte| bits.extend((0..8).map(|bit| byte & (0x80 >> bit) != 0)));
    bits.truncate(rows);
    Ok(bits)
}

/// Only the rows that are not null are on the wire.
fn numbers<T: Default, const N: usize>(
    reader: &mut ThriftReader<'_>,
    nulls: &[bool],
    rows: usize,
    read: impl Fn([u8; N]) -> T,
) -> Result<Vec<T>> {
    let present = rows - nulls.iter().filter(|null| **null).count();
    let mut values = reader
        .take(present * N)?
        .as_chunks()
        .0
        .iter()
        .map(|bytes| read(*bytes));
    if present == rows {
        return Ok(values.collect());
    }
    Ok(nulls
        .iter()
        .map(|null| {
            if *null {
                T::default()
            } else {
                values.next().unwrap_or_default()
            }
        })
        .collect())
}

/// Converts a column to the type that the header declares, if the conversion is lossless.
fn conform(column: Column, field: &Field, rows: usize) -> Result<Column> {
    let mut wanted = Column::new(field.data_type);
    if std::mem::discriminant(&wanted.values) == std::mem::discriminant(&column.values) {
        return Ok(column);
    }
    for row in 0..rows {
        wanted.push(&match (column.get(row), field.data_type) {
            (Value::Null, _) => Value::Null,
            (Value::Int32(value), DataType::Int64) => Value::Int64(value.into()),
            (Value::Int32(value), DataType::Double) => Value::Double(value.into()),
            (Value::Float(value), DataType::Double) => Value::Double(value.into()),
            (Value::Int64(value), DataType::Int32) if let Ok(value) = value.try_into() => {
                Value::Int32(value)
            }
            _ => {
                let Field {
                    name, data_type, ..
                } = field;
                return Err(malformed(format_args!(
                    "the column {name} holds values that are not {data_type}"
                )));
            }
        })?;
    }
    Ok(wanted)
}
