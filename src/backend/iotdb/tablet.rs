//! Lays the points of one device out as tablets: a column of times, and a column for each series.
//! No I/O.

use std::borrow::Cow;

use bytes::BufMut;

use super::points::Points;
use super::rpc;
use super::tsblock::type_code;
use crate::error::{Error, Result};
use crate::path::{Name, Pattern};
use crate::value::{Value, Values};

/// The approximate maximum size of a tablet, unless one row is larger. IoTDB holds several copies
/// of a whole call in memory.
const TABLET_BYTES: usize = 4 << 20;

/// Series share a tablet only if it has at most this many cells for each value, since nulls are
/// sent too.
const MOST_CELLS_PER_VALUE: usize = 4;

/// Rows in ascending and distinct times, each with at least one value.
#[derive(Debug)]
pub struct Tablet<'a> {
    times: Cow<'a, [i64]>,
    series: &'a [Points],
}

impl<'a> Tablet<'a> {
    /// Tablets that hold each point of `series` exactly once.
    pub fn all(series: &'a [Points]) -> Vec<Self> {
        let Some((first, others)) = series.split_first() else {
            return Vec::new();
        };
        let mut times = Cow::Borrowed(first.times.as_slice());
        if others.iter().any(|points| points.times != first.times) {
            let merged = times.to_mut();
            others
                .iter()
                .for_each(|points| merged.extend(&points.times));
            merged.sort();
            merged.dedup();
        }
        let values: usize = series.iter().map(|points| points.times.len()).sum();
        if times.len() * series.len() > values * MOST_CELLS_PER_VALUE {
            let (left, right) = series.split_at(series.len() / 2);
            return [left, right].into_iter().flat_map(Self::all).collect();
        }
        let texts = series.iter().map(|points| match &points.values.values {
            Values::Bytes { data, .. } => data.len(),
            _ => 0,
        });
        let bytes = times.len() * (series.len() + 1) * 8 + texts.sum::<usize>();
        if bytes <= TABLET_BYTES {
            return vec![Self { times, series }];
        }
        let rows = times.len().div_ceil(bytes.div_ceil(TABLET_BYTES));
        times
            .chunks(rows)
            .map(|times| Self {
                times: times.to_vec().into(),
                series,
            })
            .collect()
    }

    /// Appends the call that stores this tablet.
    pub fn write(&self, out: &mut Vec<u8>, session: i64, device: &str, aligned: bool) {
        // IoTDB is not sent a column that is all null.
        let columns: Vec<_> = self
            .series
            .iter()
            .filter_map(|points| self.column(points))
            .collect();
        out.reserve(self.times.len() * (columns.len() + 1) * 8);
        rpc::request(out, rpc::INSERT_TABLET, |fields| {
            fields
                .i64(1, session)
                .text(2, device)
                .texts(
                    3,
                    columns.iter().map(|(points, ..)| name_to_sql(&points.name)),
                )
                .binary(4, |out| {
                    let nulls: Vec<_> = columns
                        .iter()
                        .map(|column| self.put_values(out, *column))
                        .collect();
                    for bitmap in nulls {
                        out.put_u8((!bitmap.is_empty()).into());
                        out.put_slice(&bitmap);
                    }
                })
                .binary(5, |out| put_all(out, Some(&self.times), i64::to_be_bytes))
                .i32s(
                    6,
                    columns
                        .iter()
                        .map(|(points, ..)| type_code(points.data_type).into()),
                )
                .i32(7, self.times.len() as i32)
                .bool(8, aligned);
        });
    }

    /// `points` with the start and end index of those within this tablet's times, if there are any.
    fn column(&self, points: &'a Points) -> Option<(&'a Points, usize, usize)> {
        let first = self.times.first()?;
        let last = self.times.last()?;
        let start = points.times.partition_point(|time| time < first);
        let end = points.times.partition_point(|time| time <= last);
        (start < end).then_some((points, start, end))
    }

    /// Appends a value for every row. Returns the bitmap of nulls, lowest bit first. It is empty if
    /// there are no nulls.
    fn put_values(
        &self,
        out: &mut Vec<u8>,
        (points, start, end): (&Points, usize, usize),
    ) -> Vec<u8> {
        if end - start == self.times.len() {
            match &points.values.values {
                Values::Int32(values) => put_all(out, values.get(start..end), i32::to_be_bytes),
                Values::Int64(values) => put_all(out, values.get(start..end), i64::to_be_bytes),
                Values::Float(values) => put_all(out, values.get(start..end), f32::to_be_bytes),
                Values::Double(values) => put_all(out, values.get(start..end), f64::to_be_bytes),
                _ => (start..end).for_each(|number| put(out, &points.values.get(number))),
            }
            return Vec::new();
        }
        let filler = match points.values.get(start) {
            Value::Bytes(_) => Value::text(""),
            any => any,
        };
        let mut nulls = vec![0_u8; self.times.len() / 8 + 1];
        let mut next = start;
        for (times, byte) in self.times.chunks(8).zip(&mut nulls) {
            for (bit, time) in times.iter().enumerate() {
                if points.times.get(next) == Some(time) {
                    put(out, &points.values.get(next));
                    next += 1;
                } else {
                    put(out, &filler);
                    *byte |= 1 << bit;
                }
            }
        }
        nulls
    }
}

/// Appends `values`. The buffer is resized first, so that the loop is vectorised.
fn put_all<T: Copy, const N: usize>(
    out: &mut Vec<u8>,
    values: Option<&[T]>,
    bytes: impl Fn(T) -> [u8; N],
) {
    let start = out.len();
    let values = values.unwrap_or_default();
    out.resize(start + N * values.len(), 0);
    let (places, _) = out.get_mut(start..).unwrap_or_default().as_chunks_mut();
    places
        .iter_mut()
        .zip(values)
        .for_each(|(place, value)| *place = bytes(*value));
}

/// Writes a path as SQL. [`Tablet::write`] takes its device in the same form.
pub fn path_to_sql(path: &Pattern) -> Result<String> {
    let names = path
        .names()
        .ok_or_else(|| Error::invalid("the device of an insert cannot hold a wildcard"))?;
    Ok(names
        .into_iter()
        .fold("root".into(), |path, name| path + "." + &name_to_sql(name)))
}

/// IoTDB's reserved words depend on its version, so any name that could be one is quoted. IoTDB
/// drops the quotes.
fn name_to_sql(name: &Name) -> Cow<'_, str> {
    match name.as_str() {
        word if word
            .bytes()
            .all(|byte| byte.is_ascii_alphabetic() || byte == b'_') =>
        {
            format!("`{word}`").into()
        }
        other => other.into(),
    }
}

#[inline]
fn put(out: &mut Vec<u8>, value: &Value<'_>) {
    match value {
        Value::Null => {}
        Value::Boolean(value) => out.push((*value).into()),
        Value::Int32(value) => out.extend(value.to_be_bytes()),
        Value::Int64(value) => out.extend(value.to_be_bytes()),
        Value::Float(value) => out.extend(value.to_be_bytes()),
        Value::Double(value) => out.extend(value.to_be_bytes()),
        Value::Bytes(bytes) => {
            out.put_u32(bytes.len() as u32);
            out.put_slice(bytes);
        }
    }
}
