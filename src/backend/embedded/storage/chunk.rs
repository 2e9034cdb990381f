//! The bytes of a chunk: some consecutive points of one series.
//!
//! A point is its distance from the point before it (for the first, 0) as LEB128, and then its
//! value. Numbers are little-endian, a BOOLEAN is one byte, and TEXT has its length before it as
//! LEB128.

use super::damaged;
use crate::error::{Error, Result};
use crate::value::{DataType, Value};

/// A time, and the stored form of its value without any length.
pub type Point<'a> = (i64, &'a [u8]);

/// The most bytes that a point's encoded time and length can take.
const LONGEST_HEAD: usize = 20;

/// The key of the chunk of `series` that starts at `time`. Keys sort by series, then by time.
pub fn key(series: u64, time: i64) -> u128 {
    u128::from(series) << 64 | u128::from((time ^ i64::MIN).cast_unsigned())
}

/// When the chunk at `key` starts.
pub fn start(key: u128) -> i64 {
    (key as u64).cast_signed() ^ i64::MIN
}

pub fn decode(data_type: DataType, key: u128, mut bytes: &[u8]) -> Result<Vec<Point<'_>>> {
    let width = width(data_type);
    let mut time = start(key);
    let mut points = Vec::with_capacity(bytes.len() / (1 + width.unwrap_or(8)));
    while !bytes.is_empty() {
        let point = read_number(&mut bytes).and_then(|distance| {
            time = time.checked_add_unsigned(distance)?;
            let length = width.or_else(|| read_number(&mut bytes)?.try_into().ok())?;
            Some((time, bytes.split_off(..length)?))
        });
        points.push(point.ok_or_else(|| damaged("a chunk of points"))?);
    }
    #[cfg(test)]
    super::meter::POINTS.with(|read| read.update(|count| count + points.len()));
    Ok(points)
}

/// Cuts `points`, whose times rise, into chunks of at most `size` bytes, each with the time that it
/// starts at. A point that is larger by itself has a chunk of its own.
pub fn encode(
    data_type: DataType,
    points: &[Point<'_>],
    size: usize,
) -> impl Iterator<Item = (i64, Vec<u8>)> {
    let mut points = points.iter().peekable();
    std::iter::from_fn(move || {
        let (start, _) = **points.peek()?;
        let mut before = start;
        let mut bytes = Vec::with_capacity(size);
        while let Some((time, value)) = points.next_if(|(_, value)| {
            bytes.is_empty() || bytes.len() + LONGEST_HEAD + value.len() <= size
        }) {
            write_number(&mut bytes, time.abs_diff(before));
            if width(data_type).is_none() {
                write_number(&mut bytes, value.len() as u64);
            }
            bytes.extend_from_slice(value);
            before = *time;
        }
        Some((start, bytes))
    })
}

pub fn write_value(data_type: DataType, value: &Value<'_>, bytes: &mut Vec<u8>) -> Result<()> {
    match (data_type, value) {
        (DataType::Boolean, Value::Boolean(value)) => bytes.push(u8::from(*value)),
        (DataType::Int32, Value::Int32(value)) => bytes.extend(value.to_le_bytes()),
        (DataType::Int64, Value::Int64(value)) => bytes.extend(value.to_le_bytes()),
        (DataType::Float, Value::Float(value)) => bytes.extend(value.to_le_bytes()),
        (DataType::Double, Value::Double(value)) => bytes.extend(value.to_le_bytes()),
        (DataType::Text, Value::Bytes(value)) => bytes.extend_from_slice(value),
        _ => {
            return Err(Error::internal(
                "a value does not have the type of its series",
            ));
        }
    }
    Ok(())
}

pub fn read_value(data_type: DataType, bytes: &[u8]) -> Result<Value<'static>> {
    let value = match data_type {
        DataType::Boolean => bytes
            .try_into()
            .map(|[byte]: [u8; 1]| Value::Boolean(byte != 0)),
        DataType::Int32 => bytes.try_into().map(i32::from_le_bytes).map(Value::Int32),
        DataType::Int64 => bytes.try_into().map(i64::from_le_bytes).map(Value::Int64),
        DataType::Float => bytes.try_into().map(f32::from_le_bytes).map(Value::Float),
        DataType::Double => bytes.try_into().map(f64::from_le_bytes).map(Value::Double),
        _ => Ok(Value::Bytes(bytes.to_vec().into())),
    };
    value.map_err(|_| damaged("a value"))
}

fn width(data_type: DataType) -> Option<usize> {
    match data_type {
        DataType::Boolean => Some(1),
        DataType::Int32 | DataType::Float => Some(4),
        DataType::Int64 | DataType::Double => Some(8),
        _ => None,
    }
}

fn write_number(bytes: &mut Vec<u8>, mut number: u64) {
    while number >= 0x80 {
        bytes.push(number as u8 | 0x80);
        number >>= 7;
    }
    bytes.push(number as u8);
}

fn read_number(bytes: &mut &[u8]) -> Option<u64> {
    let mut number = 0;
    let mut shift = 0;
    loop {
        let byte = *bytes.split_off_first()?;
        number |= u64::from(byte & 0x7f).checked_shl(shift)?;
        if byte < 0x80 {
            return Some(number);
        }
        shift += 7;
    }
}
