//! The files of `COPY`: from bytes to records, from records to typed inserts, and from rows to
//! bytes. No I/O.

mod binary;
mod cell;
mod decode;
mod delimited;
#[cfg(any(test, feature = "internals"))]
pub mod fuzzing;
mod infer;
mod layout;
mod load;
mod records;
#[cfg(test)]
mod tests;
mod writer;

pub use self::layout::{DeviceRows, FileLayout};
pub use self::load::Loader;
pub use self::records::{Cell, Records};
pub use self::writer::RecordWriter;
use crate::dialect::copy::{CopyOptions, Format};
use crate::error::{Error, Result, SqlState};

/// Cuts a file into records, wherever its chunks end.
pub enum RecordReader {
    Delimited(Box<delimited::DelimitedReader>),
    Binary(binary::BinaryReader),
}

impl RecordReader {
    /// No record may be longer than `limit` bytes.
    pub fn new(options: &CopyOptions, limit: usize) -> Self {
        match options.format {
            Format::Binary => Self::Binary(binary::BinaryReader::new(limit)),
            Format::Text | Format::Csv => {
                Self::Delimited(Box::new(delimited::DelimitedReader::new(options, limit)))
            }
        }
    }

    /// Takes the file's next bytes. Call [`RecordReader::next`] until it gives `false` before
    /// feeding more.
    pub fn feed(&mut self, bytes: &[u8]) {
        match self {
            Self::Delimited(reader) => reader.feed(bytes, false),
            Self::Binary(reader) => reader.feed(bytes, false),
        }
    }

    /// Says that the file has ended.
    pub fn finish(&mut self) {
        match self {
            Self::Delimited(reader) => reader.feed(&[], true),
            Self::Binary(reader) => reader.feed(&[], true),
        }
    }

    /// Adds the next record to `records`, if all of it has arrived. Blank lines are skipped.
    #[inline]
    pub fn next(&mut self, records: &mut Records) -> Result<bool> {
        match self {
            Self::Delimited(reader) => reader.next(records),
            Self::Binary(reader) => reader.next(records),
        }
    }
}

fn malformed(message: impl Into<String>) -> Error {
    Error::new(SqlState::BadCopyFormat, message)
}

fn too_long(limit: usize) -> Error {
    Error::limit("a row has too many bytes", "limits.statement_bytes", limit)
}

fn at_line(line: u64, mut error: Error) -> Error {
    error.message = format!("line {line}: {}", error.message);
    error
}
