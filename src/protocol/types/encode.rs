//! Writes rows straight from a block's columns into the output buffer.

use std::ops::RangeInclusive;

use bytes::{BufMut, BytesMut};
use jiff::civil::Date;
use jiff::tz::TimeZone;

use super::{EPOCH_MICROS, PgType, TimeFormat, text};
use crate::error::{Error, Result, SqlState};
use crate::protocol::tag::server;
use crate::protocol::{framed, reply};
use crate::value::{Block, Column, Header, Interval, Precision, Value, Values, clock_text};

/// The protocol counts columns in a signed 16-bit integer.
const MAX_COLUMNS: usize = i16::MAX as usize;
/// PostgreSQL's timestamps, 4714 BC to 294276 AD, in microseconds from its own epoch.
const TIMESTAMP_RANGE: RangeInclusive<i128> = -211_813_488_000_000_000..=9_223_371_331_199_999_999;
/// Room for a length and a short double.
const SHORT_CELL: usize = 4 + text::SHORT_DOUBLE;

/// How each column of one result is sent.
pub struct RowEncoder {
    /// Each column's type, and whether it goes in binary.
    columns: Vec<(PgType, bool)>,
    zone: TimeZone,
    precision: Precision,
}

impl RowEncoder {
    /// `binary` has no entry for all text, one for all columns, or one for each.
    pub fn new(
        header: &Header,
        binary: &[bool],
        zone: TimeZone,
        time_format: TimeFormat,
    ) -> Result<Self> {
        let count = header.fields.len();
        if count > MAX_COLUMNS {
            let message = format!(
                "the result has {count} columns: the PostgreSQL protocol's limit is {MAX_COLUMNS}"
            );
            return Err(Error::new(SqlState::LimitExceeded, message)
                .with_hint("Select fewer series, or use ALIGN BY DEVICE."));
        }
        if binary.len() > 1 && binary.len() != count {
            return Err(Error::protocol(format!(
                "Bind has {} result formats but the query has {count} columns",
                binary.len()
            )));
        }
        let formats = binary
            .iter()
            .copied()
            .cycle()
            .chain(std::iter::repeat(false));
        let columns = header
            .fields
            .iter()
            .map(|field| PgType::of_field(field, time_format))
            .zip(formats)
            .collect();
        Ok(Self {
            columns,
            zone,
            precision: header.precision,
        })
    }

    /// Writes the RowDescription of the header that this was made for.
    pub fn describe(&self, out: &mut BytesMut, header: &Header) {
        let columns = header.fields.iter().zip(&self.columns);
        reply::row_description(
            out,
            columns.map(|(field, (pg_type, binary))| (field.name.as_str(), *pg_type, *binary)),
        );
    }

    /// Writes one DataRow, or on an error nothing.
    #[inline]
    pub fn row(&self, out: &mut BytesMut, block: &Block, row: usize) -> Result<()> {
        let start = out.len();
        framed(out, server::DATA_ROW, |out| self.tuple(out, block, row))
            .inspect_err(|_| out.truncate(start))
    }

    /// Writes the number of columns, then each value after its length.
    #[inline]
    pub fn tuple(&self, out: &mut BytesMut, block: &Block, row: usize) -> Result<()> {
        out.put_u16(self.columns.len() as u16);
        // Short cells gather here, where writing one takes neither a call nor a check for room to
        // grow.
        let mut run = [0; 256];
        let mut end = 0;
        for (&(pg_type, binary), column) in self.columns.iter().zip(&block.columns) {
            let place = run.get_mut(end..).and_then(<[u8]>::first_chunk_mut);
            let length = place.and_then(|place| short_cell(place, column, row, binary));
            end += length.unwrap_or(0);
            if length.is_none() || end + SHORT_CELL > run.len() {
                out.extend_from_slice(run.get(..std::mem::take(&mut end)).unwrap_or_default());
            }
            if length.is_none() {
                self.cell(out, pg_type, binary, &column.get(row))?;
            }
        }
        out.extend_from_slice(run.get(..end).unwrap_or_default());
        Ok(())
    }

    fn cell(
        &self,
        out: &mut BytesMut,
        pg_type: PgType,
        binary: bool,
        value: &Value<'_>,
    ) -> Result<()> {
        out.extend_from_slice(&(-1_i32).to_be_bytes());
        if matches!(value, Value::Null) {
            return Ok(());
        }
        let start = out.len();
        if binary {
            self.binary(out, pg_type, value)
        } else {
            self.text(out, pg_type, value)
        }?;
        let length = (out.len() - start) as u32;
        if let Some(field) = out.get_mut(start - 4..start) {
            field.copy_from_slice(&length.to_be_bytes());
        }
        Ok(())
    }

    /// Writes the text form of a value.
    #[inline]
    pub fn text(&self, out: &mut BytesMut, pg_type: PgType, value: &Value<'_>) -> Result<()> {
        match (value, pg_type) {
            (Value::Null, _) => {}
            (Value::Boolean(value), _) => out.put_u8(if *value { b't' } else { b'f' }),
            (&Value::Int32(date), PgType::Date) => {
                text::date(
                    out,
                    (date / 10_000).into(),
                    (date / 100 % 100).into(),
                    (date % 100).into(),
                );
            }
            (Value::Int32(value), _) => {
                out.put_slice(itoa::Buffer::new().format(*value).as_bytes())
            }
            (Value::Int64(ticks), PgType::Timestamptz) => {
                text::timestamp(
                    out,
                    i128::from(self.micros(*ticks)?) + i128::from(EPOCH_MICROS),
                    Some(&self.zone),
                );
            }
            (&Value::Int64(micros), PgType::Timestamp) => text::timestamp(out, micros.into(), None),
            (&Value::Int64(micros), PgType::Time) => {
                out.put_slice(clock_text(micros.unsigned_abs()).as_bytes())
            }
            (Value::Bytes(bytes), PgType::Interval) => {
                let interval = Interval::from_bytes(bytes).unwrap_or_default();
                out.put_slice(interval.to_string().as_bytes())
            }
            (Value::Int64(value), _) => {
                out.put_slice(itoa::Buffer::new().format(*value).as_bytes())
            }
            (Value::Float(value), _) => text::float(out, *value, 1e6),
            (Value::Double(value), _) => text::float(out, *value, 1e15),
            (Value::Bytes(bytes), _)
                if pg_type != PgType::Bytea && std::str::from_utf8(bytes).is_ok() =>
            {
                out.put_slice(bytes);
            }
            // Text that is not UTF-8 would break the client's decoder; in this form no byte of it
            // is lost.
            (Value::Bytes(bytes), _) => {
                out.put_slice(format!("\\x{}", hex::encode(bytes)).as_bytes())
            }
        }
        Ok(())
    }

    #[inline]
    fn binary(&self, out: &mut BytesMut, pg_type: PgType, value: &Value<'_>) -> Result<()> {
        match (value, pg_type) {
            (Value::Boolean(value), _) => out.put_u8((*value).into()),
            (Value::Int32(date), PgType::Date) => out.put_i32(days(*date)?),
            (Value::Int32(value), _) => out.put_i32(*value),
            (Value::Int64(ticks), PgType::Timestamptz) => out.put_i64(self.micros(*ticks)?),
            (Value::Int64(micros), PgType::Timestamp) => {
                out.put_i64(micros.saturating_sub(EPOCH_MICROS))
            }
            (Value::Int64(value), _) => out.put_i64(*value),
            (Value::Float(value), _) => out.put_f32(*value),
            (Value::Double(value), _) => out.put_f64(*value),
            (Value::Bytes(bytes), PgType::Bytea | PgType::Interval) => out.put_slice(bytes),
            (Value::Bytes(_) | Value::Null, _) => self.text(out, pg_type, value)?,
        }
        Ok(())
    }

    /// Microseconds from PostgreSQL's epoch. Nanoseconds are dropped: the type cannot hold them.
    #[inline]
    fn micros(&self, ticks: i64) -> Result<i64> {
        let since_1970 = match self.precision {
            Precision::Milli => i128::from(ticks) * 1000,
            Precision::Micro => ticks.into(),
            Precision::Nano => ticks.div_euclid(1000).into(),
        };
        let micros = since_1970 - i128::from(EPOCH_MICROS);
        if TIMESTAMP_RANGE.contains(&micros) {
            return Ok(micros as i64);
        }
        Err(Error::new(
            SqlState::TimeOverflow,
            format!("the time {ticks} is outside the range of timestamptz"),
        )
        .with_hint("SET pathgate.time_format = 'epoch' shows times as the backend's integers."))
    }
}

/// Writes a cell after its length, if it is a double whose form is quickly found, as most of sensor
/// data is. Gives the bytes that both take.
#[inline]
fn short_cell(
    place: &mut [u8; SHORT_CELL],
    column: &Column,
    row: usize,
    binary: bool,
) -> Option<usize> {
    let Values::Double(values) = &column.values else {
        return None;
    };
    let value = *values
        .get(row)
        .filter(|_| column.nulls.get(row) != Some(&true))?;
    let (field, body) = place.split_first_chunk_mut()?;
    let length = if binary {
        *body.first_chunk_mut()? = value.to_be_bytes();
        8
    } else {
        text::short_double(body.first_chunk_mut()?, value)?
    };
    *field = (length as u32).to_be_bytes();
    Some(field.len() + length)
}

/// Days from PostgreSQL's epoch to a date in IoTDB's form.
fn days(date: i32) -> Result<i32> {
    let year = i16::try_from(date / 10_000).ok();
    let civil =
        year.and_then(|year| Date::new(year, (date / 100 % 100) as i8, (date % 100) as i8).ok());
    let civil = civil.ok_or_else(|| {
        Error::new(
            SqlState::TimeOverflow,
            format!("the stored DATE {date} is no date"),
        )
    })?;
    Ok((civil
        .duration_since(jiff::civil::date(2000, 1, 1))
        .as_secs()
        / 86_400) as i32)
}
