//! Values in Arrow's arrays.
//!
//! DataFusion compares the values' bits. Where two equal values can differ in those, as `1.5` and
//! `1.50` do, it is given keys to compare instead.

use std::sync::Arc;

use datafusion::arrow::array::{
    Array, ArrayRef, AsArray, BinaryViewArray, BooleanArray, Decimal128Array, Decimal256Array,
    Float64Array, Int64Array,
};
use datafusion::arrow::datatypes::{
    DataType, Decimal128Type, Decimal256Type, Float64Type, Int64Type, i256,
};
use datafusion::common::ScalarValue;
use rust_decimal::Decimal;

use crate::error::{Error, Result};
use crate::query::scalar::{SqlType, SqlValue};
use crate::value::{DAY_MICROS, Interval};

/// The most places that a `numeric` has. It is held as its digits with this many places, followed by
/// two digits for the places that it shows.
const PLACES: u32 = Decimal::MAX_SCALE;

pub fn arrow_type(of: SqlType) -> DataType {
    use SqlType::*;
    match of {
        Bool => DataType::Boolean,
        Int4 | Int8 => DataType::Int64,
        Float4 | Float8 => DataType::Float64,
        Text | Bytea | Unknown => DataType::BinaryView,
        Date | Timestamp | Timestamptz | TimeOfDay => DataType::Decimal128(38, 0),
        Numeric | Interval => DataType::Decimal256(76, 0),
    }
}

pub fn needs_key(of: SqlType) -> bool {
    matches!(
        of,
        SqlType::Float4 | SqlType::Float8 | SqlType::Numeric | SqlType::Interval
    )
}

/// With `as_keys`, equal values have the same bits, and the array is only good for comparing.
pub fn array_of<'a>(
    values: impl Iterator<Item = &'a SqlValue>,
    of: SqlType,
    as_keys: bool,
) -> ArrayRef {
    let values = values.map(|own| Some(own).filter(|own| !own.is_null()));
    let to = arrow_type(of);
    match to {
        DataType::Boolean => Arc::new(BooleanArray::from_iter(
            values.map(|own| own.map(SqlValue::is_true)),
        )),
        DataType::Int64 => Arc::new(Int64Array::from_iter(
            values.map(|own| own.map(SqlValue::int)),
        )),
        DataType::Float64 => {
            let float = |own: &SqlValue| {
                if as_keys {
                    own.canonical_float()
                } else {
                    own.float()
                }
            };
            Arc::new(Float64Array::from_iter(values.map(|own| own.map(float))))
        }
        DataType::Decimal128(..) => Arc::new(
            Decimal128Array::from_iter(values.map(|own| own.map(SqlValue::time)))
                .with_data_type(to),
        ),
        DataType::Decimal256(..) => {
            let wide = values.map(|own| own.map(|own| wide(own, as_keys)));
            Arc::new(Decimal256Array::from_iter(wide).with_data_type(to))
        }
        _ => Arc::new(BinaryViewArray::from_iter(
            values.map(|own| own.map(SqlValue::bytes)),
        )),
    }
}

pub fn scalar_of(value: &SqlValue, of: SqlType, as_key: bool) -> Result<ScalarValue> {
    Ok(ScalarValue::try_from_array(
        &array_of([value].into_iter(), of, as_key),
        0,
    )?)
}

pub fn value_at(array: &ArrayRef, row: usize, of: SqlType) -> Result<SqlValue> {
    let value = match array.data_type() {
        _ if row >= array.len() => None,
        DataType::Null => Some(SqlValue::Null),
        _ if array.is_null(row) => Some(SqlValue::Null),
        own if *own != arrow_type(of) => None,
        DataType::Boolean => Some(array.as_boolean().value(row).into()),
        DataType::Int64 => Some(array.as_primitive::<Int64Type>().value(row).into()),
        DataType::Float64 => Some(array.as_primitive::<Float64Type>().value(row).into()),
        DataType::Decimal128(..) => Some(array.as_primitive::<Decimal128Type>().value(row).into()),
        DataType::Decimal256(..) => narrow(array.as_primitive::<Decimal256Type>().value(row), of),
        _ => Some(SqlValue::Bytes(array.as_binary_view().value(row).into())),
    };
    value.ok_or_else(|| Error::internal(format!("DataFusion gave {} for {of}", array.data_type())))
}

/// An interval is its length, followed by its months and days.
fn wide(value: &SqlValue, as_key: bool) -> i256 {
    match value {
        SqlValue::Interval(interval) => {
            let parts = u128::from(interval.months as u32) << 32 | u128::from(interval.days as u32);
            i256::from_parts(if as_key { 0 } else { parts }, interval.span())
        }
        _ => {
            let number = value.numeric();
            let shown = if as_key { 0 } else { number.scale().into() };
            i256::from_i128(number.mantissa()) * unit(number.scale()) + i256::from_i128(shown)
        }
    }
}

fn narrow(wide: i256, of: SqlType) -> Option<SqlValue> {
    if of == SqlType::Interval {
        let (parts, span) = wide.to_parts();
        let (months, days) = ((parts >> 32) as i32, parts as i32);
        let micros = span - (i128::from(months) * 30 + i128::from(days)) * i128::from(DAY_MICROS);
        return Some(Interval::new(months, days, micros.try_into().ok()?).into());
    }
    let shown = (wide % i256::from_i128(100)).to_i128()?.rem_euclid(100);
    let scale = u32::try_from(shown).ok().filter(|own| *own <= PLACES)?;
    let digits = ((wide - i256::from_i128(shown)) / unit(scale)).to_i128()?;
    Decimal::try_from_i128_with_scale(digits, scale)
        .ok()
        .map(Into::into)
}

/// The value of the last digit of a number with `scale` places.
fn unit(scale: u32) -> i256 {
    i256::from_i128(10_i128.pow(PLACES - scale + 2))
}
