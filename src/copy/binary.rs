//! Reads PostgreSQL's binary format. Its rows count as lines.

use super::records::{Form, Records};
use super::{at_line, malformed, too_long};
use crate::error::Result;
use crate::protocol::fields::FieldReader;

/// The signature, no flags, and no extension.
pub const HEADER: &[u8] = b"PGCOPY\n\xff\r\n\0\0\0\0\0\0\0\0\0";
pub const TRAILER: &[u8] = b"\xff\xff";
const SIGNATURE_BYTES: usize = 11;

pub struct BinaryReader {
    limit: usize,
    bytes: Vec<u8>,
    start: usize,
    line: u64,
    /// An unfinished row is parsed again only once this many bytes are buffered.
    wanted: usize,
    stage: Stage,
    finished: bool,
}

#[derive(Clone, Copy, PartialEq)]
enum Stage {
    Header,
    Rows,
    PastTrailer,
}

impl BinaryReader {
    pub fn new(limit: usize) -> Self {
        Self {
            limit,
            bytes: Vec::new(),
            start: 0,
            line: 1,
            wanted: 0,
            stage: Stage::Header,
            finished: false,
        }
    }

    pub fn feed(&mut self, bytes: &[u8], last: bool) {
        self.bytes.drain(..std::mem::take(&mut self.start));
        self.bytes.extend_from_slice(bytes);
        self.finished = last;
    }

    pub fn next(&mut self, records: &mut Records) -> Result<bool> {
        self.record(records)
            .map_err(|error| at_line(self.line, error))
    }

    fn record(&mut self, records: &mut Records) -> Result<bool> {
        loop {
            let rest = self.bytes.get(self.start..).unwrap_or_default();
            // As in PostgreSQL, the trailer may be left out.
            if rest.is_empty() || rest.len() < self.wanted && !self.finished {
                return Ok(false);
            }
            let window = rest.get(..self.limit).unwrap_or(rest);
            let (length, stage) = match self.stage {
                Stage::Header => (header(window)?, Stage::Rows),
                Stage::Rows if rest.starts_with(TRAILER) => {
                    (Some(TRAILER.len()), Stage::PastTrailer)
                }
                Stage::Rows => (row(window, records)?, Stage::Rows),
                Stage::PastTrailer => {
                    return Err(malformed("there is data after the end-of-data marker"));
                }
            };
            let Some(length) = length else {
                records.abandon(0);
                self.wanted = (2 * rest.len()).min(self.limit + 1);
                return match self.finished {
                    _ if rest.len() > self.limit => Err(too_long(self.limit)),
                    true => Err(malformed("the data ends in the middle of a row")),
                    false => Ok(false),
                };
            };
            self.start += length;
            self.wanted = 0;
            if (std::mem::replace(&mut self.stage, stage), stage) == (Stage::Rows, Stage::Rows) {
                records.close(self.line);
                self.line += 1;
                return Ok(true);
            }
        }
    }
}

/// The header's length, if all of it is there.
fn header(bytes: &[u8]) -> Result<Option<usize>> {
    if bytes
        .iter()
        .zip(HEADER)
        .take(SIGNATURE_BYTES)
        .any(|(given, wanted)| given != wanted)
    {
        return Err(malformed(
            "the data is not in PostgreSQL's binary COPY format",
        ));
    }
    let mut fields = FieldReader(bytes.get(SIGNATURE_BYTES..).unwrap_or_default());
    let (Ok(flags), Ok(extension)) = (fields.int32(), fields.int32()) else {
        return Ok(None);
    };
    match usize::try_from(extension) {
        Ok(extension) if flags >> 16 == 0 => Ok(fields
            .bytes(extension)
            .ok()
            .map(|_| HEADER.len() + extension)),
        _ => Err(malformed(
            "the binary header has flags or an extension that are not understood",
        )),
    }
}

/// Opens a record with the row at the start of `bytes`, and gives its length if all of it is there.
fn row(bytes: &[u8], records: &mut Records) -> Result<Option<usize>> {
    let mut fields = FieldReader(bytes);
    let base = records.bytes.len();
    let Ok(count) = fields.count() else {
        return Ok(None);
    };
    for _ in 0..count {
        let (form, length) = match fields.int32() {
            Err(_) => return Ok(None),
            Ok(-1) => (Form::Null, 0),
            Ok(length) => (
                Form::Binary,
                length
                    .try_into()
                    .map_err(|_| malformed("a cell has a negative length"))?,
            ),
        };
        let start = base + bytes.len() - fields.0.len();
        if fields.bytes(length).is_err() {
            return Ok(None);
        }
        records.push(form, start..start + length)?;
    }
    let length = bytes.len() - fields.0.len();
    records
        .bytes
        .extend_from_slice(bytes.get(..length).unwrap_or_default());
    Ok(Some(length))
}
