//! Writes the rows of an export, in a form that an import reads back unchanged.

use std::ops::Range;

use bytes::{BufMut, BytesMut};
use encoding_rs::UTF_8;
use jiff::tz::TimeZone;

use super::binary;
use super::infer::Looks;
use crate::dialect::copy::{CopyOptions, Format, HeaderLine};
use crate::error::{Error, Result, SqlState};
use crate::protocol::types::{PgType, RowEncoder, TimeFormat};
use crate::value::{Block, Header, Precision, Value};

/// From the year 1000 to the year 9000, in nanoseconds. A time outside this range is written as the
/// backend's integer, since an import reads four-digit years only.
const CALENDAR: Range<i128> = -30_610_224_000_000_000_000..221_845_392_000_000_000_000;

pub struct RecordWriter {
    options: CopyOptions,
    header: Header,
    /// For each column of the file, its place in the blocks.
    places: Vec<usize>,
    types: Vec<PgType>,
    encoder: RowEncoder,
    /// The header of a binary file, until it is sent. Drivers expect it in the same message as the
    /// first row.
    opening: &'static [u8],
    cell: BytesMut,
}

impl RecordWriter {
    /// `header` describes the file, whose columns are at `places` in the blocks.
    pub fn new(
        options: CopyOptions,
        header: Header,
        places: Vec<usize>,
        zone: TimeZone,
        time_format: TimeFormat,
    ) -> Result<Self> {
        let is_binary = options.format == Format::Binary;
        Ok(Self {
            encoder: RowEncoder::new(&header, &[is_binary], zone, time_format)?,
            types: header
                .fields
                .iter()
                .map(|field| PgType::of_field(field, time_format))
                .collect(),
            opening: if is_binary { binary::HEADER } else { &[] },
            options,
            header,
            places,
            cell: BytesMut::new(),
        })
    }

    /// Writes the header line, if the file has one.
    pub fn start(&mut self, out: &mut BytesMut) -> Result<()> {
        if self.options.header == HeaderLine::Absent {
            return Ok(());
        }
        let start = out.len();
        for (number, field) in self.header.fields.iter().enumerate() {
            let typed = self.options.types && !matches!(field.name.as_str(), "time" | "Device");
            let label = if typed {
                format!("{}({})", field.name, field.data_type)
            } else {
                field.name.clone()
            };
            if number > 0 {
                out.put_u8(self.options.delimiter);
            }
            put_cell(out, label.as_bytes(), false, &self.options);
        }
        self.end_line(out, start)
    }

    /// Puts the columns of a block that has just arrived in the file's order.
    pub fn arrange(&self, block: &Block) -> Block {
        let columns = self
            .places
            .iter()
            .filter_map(|place| block.columns.get(*place).cloned());
        Block {
            rows: block.rows,
            columns: columns.collect(),
        }
    }

    /// One row of an arranged block.
    pub fn row(&mut self, out: &mut BytesMut, block: &Block, row: usize) -> Result<()> {
        if self.options.format == Format::Binary {
            self.check_micros(block, row)?;
            out.put_slice(std::mem::take(&mut self.opening));
            return self.encoder.tuple(out, block, row);
        }
        let start = out.len();
        for (number, (value, pg_type)) in block.row(row).zip(&self.types).enumerate() {
            if number > 0 {
                out.put_u8(self.options.delimiter);
            }
            self.cell.clear();
            match (&value, pg_type) {
                (Value::Null, _) => {
                    out.put_slice(self.options.null.as_bytes());
                    continue;
                }
                (Value::Int64(ticks), PgType::Timestamptz) => {
                    time(&mut self.cell, *ticks, self.header.precision, &self.encoder)?;
                }
                _ => self.encoder.text(&mut self.cell, *pg_type, &value)?,
            }
            // The quotes tell an import that text which looks like something else is text.
            let mistakable = *pg_type == PgType::Text
                && std::str::from_utf8(&self.cell).is_ok_and(|text| {
                    text.trim().is_empty() || Looks::of_text(text.trim()) != Looks::Word
                });
            put_cell(
                out,
                &self.cell,
                mistakable || self.options.quote_all,
                &self.options,
            );
        }
        self.end_line(out, start)
    }

    /// What follows the last row, if anything.
    pub fn finish(&mut self, out: &mut BytesMut) {
        if self.options.format == Format::Binary {
            out.put_slice(std::mem::take(&mut self.opening));
            out.put_slice(binary::TRAILER);
        }
    }

    fn check_micros(&self, block: &Block, row: usize) -> Result<()> {
        let finer = |(value, pg_type): (Value<'_>, &PgType)| matches!((value, pg_type), (Value::Int64(ticks), PgType::Timestamptz) if ticks % 1000 != 0);
        if self.header.precision == Precision::Nano && block.row(row).zip(&self.types).any(finer) {
            return Err(Error::new(
                SqlState::TimeOverflow,
                "a binary timestamptz cannot hold nanoseconds",
            )
            .with_hint("Export text or CSV, or SET pathgate.time_format = 'epoch'."));
        }
        Ok(())
    }

    /// Ends the line that began at `start`, and gives it the file's encoding.
    fn end_line(&self, out: &mut BytesMut, start: usize) -> Result<()> {
        out.put_u8(b'\n');
        let line = out.get(start..).unwrap_or_default();
        let encoding = self.options.encoding;
        if encoding == UTF_8 || line.is_ascii() {
            return Ok(());
        }
        let text = String::from_utf8_lossy(line).into_owned();
        let (encoded, _, lossy) = encoding.encode(&text);
        if lossy {
            let message = format!("a row has a character that {} cannot hold", encoding.name());
            return Err(Error::new(SqlState::InvalidEncoding, message)
                .with_hint("Leave ENCODING out, for UTF-8."));
        }
        out.truncate(start);
        out.put_slice(&encoded);
        Ok(())
    }
}

/// A timestamptz as PostgreSQL writes it, but with the nanoseconds of a backend that has them.
fn time(out: &mut BytesMut, ticks: i64, precision: Precision, encoder: &RowEncoder) -> Result<()> {
    let nanos = precision.nanos(ticks);
    let pg_type = if CALENDAR.contains(&nanos) {
        PgType::Timestamptz
    } else {
        PgType::Int8
    };
    encoder.text(out, pg_type, &Value::Int64(ticks))?;
    if precision == Precision::Nano && ticks % 1000 != 0 {
        let offset = out.split_off(
            out.iter()
                .rposition(|byte| matches!(byte, b'+' | b'-'))
                .unwrap_or(out.len()),
        );
        out.truncate("2000-01-01 00:00:00".len());
        out.put_slice(format!(".{:09}", nanos.rem_euclid(1_000_000_000)).as_bytes());
        out.put_slice(&offset);
    }
    Ok(())
}

fn put_cell(out: &mut BytesMut, cell: &[u8], quoted: bool, options: &CopyOptions) {
    let CopyOptions {
        delimiter,
        quote,
        escape,
        ..
    } = *options;
    let like_null = cell == options.null.as_bytes();
    if options.format == Format::Text {
        for (at, &byte) in cell.iter().enumerate() {
            match byte {
                b'\n' => out.put_slice(b"\\n"),
                b'\r' => out.put_slice(b"\\r"),
                b'\t' => out.put_slice(b"\\t"),
                _ if byte == b'\\' || byte == delimiter => out.put_slice(&[b'\\', byte]),
                _ if like_null && at == 0 && byte.is_ascii() => {
                    out.put_slice(format!("\\{byte:03o}").as_bytes())
                }
                _ => out.put_u8(byte),
            }
        }
    } else if quoted
        || like_null
        || cell == b"\\."
        || cell
            .iter()
            .any(|byte| [delimiter, quote, b'\n', b'\r'].contains(byte))
    {
        out.put_u8(quote);
        for &byte in cell {
            if byte == quote || byte == escape {
                out.put_u8(escape);
            }
            out.put_u8(byte);
        }
        out.put_u8(quote);
    } else {
        out.put_slice(cell);
    }
}
