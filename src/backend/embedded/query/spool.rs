//! Rows that wait to be written: in memory while they are few, and otherwise in a nameless file.

use std::io::{self, BufRead, BufReader, BufWriter, Read, Seek, Write};
use std::path::{Path, PathBuf};

use tempfile::SpooledTempFile;

use super::run::ResultRow;
use crate::budget::Reservation;
use crate::disk;
use crate::error::{Error, Result, SqlState};
use crate::value::Value;

/// The most that is kept in memory, and how often the disk's room is checked.
const MEMORY_BYTES: usize = 1 << 20;

pub struct SpoolWriter {
    file: BufWriter<SpooledTempFile>,
    folder: PathBuf,
    unchecked_bytes: usize,
}

pub struct SpoolReader {
    file: BufReader<SpooledTempFile>,
    _memory: Reservation,
}

impl SpoolWriter {
    pub fn new(folder: &Path) -> Self {
        Self {
            file: BufWriter::new(tempfile::spooled_tempfile_in(MEMORY_BYTES, folder)),
            folder: folder.into(),
            unchecked_bytes: 0,
        }
    }

    /// Adds a row without its nulls.
    pub fn push(&mut self, row: &ResultRow) -> Result<()> {
        let cells = || row.cells.iter().filter(|(_, value)| *value != Value::Null);
        self.put(&(row.part as u32).to_le_bytes())?;
        self.put(&row.time.to_le_bytes())?;
        self.put(&(cells().count() as u32).to_le_bytes())?;
        for (column, value) in cells() {
            let (tag, bits, text): (u8, u64, &[u8]) = match value {
                Value::Null => continue,
                Value::Boolean(value) => (0, (*value).into(), &[]),
                Value::Int32(value) => (1, *value as u64, &[]),
                Value::Int64(value) => (2, *value as u64, &[]),
                Value::Float(value) => (3, value.to_bits().into(), &[]),
                Value::Double(value) => (4, value.to_bits(), &[]),
                Value::Bytes(text) => (5, text.len() as u64, text),
            };
            for part in [
                &(*column as u32).to_le_bytes()[..],
                &[tag],
                &bits.to_le_bytes(),
                text,
            ] {
                self.put(part)?;
            }
        }
        Ok(())
    }

    pub fn finish(self) -> Result<SpoolReader> {
        let mut file = (self.file.into_inner()).map_err(|error| failed(error.into_error()))?;
        let length = file.stream_position().map_err(failed)?;
        file.rewind().map_err(failed)?;
        Ok(SpoolReader {
            file: BufReader::new(file),
            _memory: Reservation::new(MEMORY_BYTES.min(length as usize))?,
        })
    }

    fn put(&mut self, bytes: &[u8]) -> Result<()> {
        self.unchecked_bytes += bytes.len();
        if self.unchecked_bytes > MEMORY_BYTES {
            self.unchecked_bytes = 0;
            disk::check_room_for_series(&self.folder)?;
        }
        self.file.write_all(bytes).map_err(failed)
    }
}

impl SpoolReader {
    pub fn is_finished(&mut self) -> Result<bool> {
        Ok(self.file.fill_buf().map_err(failed)?.is_empty())
    }

    /// There must be another row.
    pub fn next(&mut self) -> Result<ResultRow> {
        let part = u32::from_le_bytes(self.take()?) as usize;
        let time = i64::from_le_bytes(self.take()?);
        let mut memory = Reservation::default();
        let mut cells = Vec::new();
        for _ in 0..u32::from_le_bytes(self.take()?) {
            let column = u32::from_le_bytes(self.take()?) as usize;
            let [tag] = self.take()?;
            let bits = u64::from_le_bytes(self.take()?);
            let value = match tag {
                0 => Value::Boolean(bits != 0),
                1 => Value::Int32(bits as i32),
                2 => Value::Int64(bits as i64),
                3 => Value::Float(f32::from_bits(bits as u32)),
                4 => Value::Double(f64::from_bits(bits)),
                _ => {
                    memory.grow(bits as usize)?;
                    let mut text = vec![0; bits as usize];
                    self.file.read_exact(&mut text).map_err(failed)?;
                    Value::Bytes(text.into())
                }
            };
            cells.push((column, value));
        }
        Ok(ResultRow {
            part,
            time,
            cells,
            _memory: memory,
        })
    }

    fn take<const N: usize>(&mut self) -> Result<[u8; N]> {
        let mut bytes = [0; N];
        self.file.read_exact(&mut bytes).map_err(failed)?;
        Ok(bytes)
    }
}

fn failed(error: io::Error) -> Error {
    let message = format!("cannot keep the rows of SELECT INTO in the data folder: {error}");
    Error::new(SqlState::Io, message)
}
