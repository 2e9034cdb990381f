//! The entry point for fuzzing the readers of an import.

use jiff::Timestamp;
use jiff::tz::TimeZone;

use super::{FileLayout, Loader, RecordReader, Records};
use crate::dialect::copy::{CopyOptions, CopyTable, Format, HeaderLine};
use crate::error::Result;
use crate::limits::Limits;
use crate::path::Pattern;
use crate::protocol::types::TimeFormat;
use crate::value::{Clock, DataType, Precision};

/// The limit on a row's size. It is small, so that short inputs reach it.
const ROW_BYTES: usize = 200;

/// Imports `bytes`. The first byte chooses the options, and the second the size of the chunks.
///
/// # Panics
///
/// If the file reads differently in chunks than in one piece.
pub fn read_import(bytes: &[u8]) {
    let [choice, chunk, file @ ..] = bytes else {
        return;
    };
    let mut options = CopyOptions::new(match choice % 4 {
        0 => Format::Text,
        1 => Format::Binary,
        _ => Format::Csv,
    });
    if choice & 4 != 0 {
        options.encoding = encoding_rs::GBK;
    }
    if choice & 8 != 0 {
        options.escape = b'\\';
    }
    if choice & 32 != 0 {
        options.header = HeaderLine::Present;
    }
    let read = |chunk: usize| {
        let mut records = Records::default();
        let outcome = read_all(file.chunks(chunk), &options, &mut records);
        let rows = (0..records.len())
            .map(|row| (records.line(row), records.cells(row).collect::<Vec<_>>()));
        format!("{:?} {outcome:?}", rows.collect::<Vec<_>>())
    };
    assert_eq!(read(usize::from(*chunk) + 1), read(usize::MAX));
    let _ = load(
        file,
        &options,
        (choice & 16 != 0).then_some(DataType::Int32),
    );
}

pub(super) fn read_all<'a>(
    chunks: impl Iterator<Item = &'a [u8]>,
    options: &CopyOptions,
    records: &mut Records,
) -> Result<()> {
    let mut reader = RecordReader::new(options, ROW_BYTES);
    for chunk in chunks {
        reader.feed(chunk);
        while reader.next(records)? {}
    }
    reader.finish();
    while reader.next(records)? {}
    Ok(())
}

/// Types a file with a header, for a backend in which every series is of the type `existing`.
fn load(file: &[u8], options: &CopyOptions, existing: Option<DataType>) -> Result<()> {
    let mut reader = RecordReader::new(options, ROW_BYTES);
    let mut records = Records::default();
    reader.feed(file);
    reader.finish();
    reader.next(&mut records)?;
    let table = CopyTable {
        path: Pattern::all(),
        columns: Vec::new(),
    };
    let layout = FileLayout::with_header(table, &records, options, &Limits::default())?;
    records.clear();
    while reader.next(&mut records)? {
        layout.check_last(&records)?;
    }
    let parts = layout.parts(&records)?;
    let clock = Clock {
        zone: TimeZone::UTC,
        now: Timestamp::UNIX_EPOCH,
        precision: Precision::Milli,
    };
    let mut loader = Loader::new(layout, clock, TimeFormat::default());
    parts
        .iter()
        .try_for_each(|part| loader.learn(part, &mut std::iter::repeat(existing)))?;
    loader.load(&records, &parts).map(drop)
}
