//! A batch of records as the file has them, held flat so that a cell costs no allocation.

use std::ops::Range;

use super::malformed;
use crate::error::Result;

/// The most rows in a batch. IoTDB ingests this size fastest.
const BATCH_ROWS: usize = 10_000;
/// The most cells in a batch. Each takes about 100 bytes until it is stored.
const BATCH_CELLS: usize = 160_000;
/// The most bytes of the file in a batch.
const BATCH_BYTES: usize = 2 << 20;
/// The protocol counts columns in a signed 16-bit integer.
const MAX_COLUMNS: usize = i16::MAX as usize;

#[derive(Debug, Default)]
pub struct Records {
    pub(super) text: String,
    pub(super) bytes: Vec<u8>,
    cells: Vec<(Form, Range<usize>)>,
    /// Each record's line, and its cells.
    rows: Vec<(u64, Range<usize>)>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Cell<'a> {
    Null,
    Plain(&'a str),
    /// A quoted cell in a row that also has unquoted cells. If all are quoted, they count as plain.
    Quoted(&'a str),
    Binary(&'a [u8]),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Form {
    Null,
    Plain,
    Quoted,
    Binary,
}

impl Records {
    pub fn len(&self) -> usize {
        self.rows.len()
    }

    pub fn is_empty(&self) -> bool {
        self.rows.is_empty()
    }

    pub fn is_full(&self) -> bool {
        self.rows.len() >= BATCH_ROWS
            || self.cells.len() >= BATCH_CELLS
            || self.text.len() + self.bytes.len() >= BATCH_BYTES
    }

    /// About how much memory they take.
    pub fn bytes(&self) -> usize {
        self.text.len() + self.bytes.len() + size_of_val(&*self.cells) + size_of_val(&*self.rows)
    }

    pub fn clear(&mut self) {
        self.text.clear();
        self.bytes.clear();
        self.cells.clear();
        self.rows.clear();
    }

    /// The line of the file on which a record starts, counted from 1.
    pub fn line(&self, row: usize) -> u64 {
        self.rows.get(row).map_or(0, |(line, _)| *line)
    }

    pub fn width(&self, row: usize) -> usize {
        self.rows.get(row).map_or(0, |(_, cells)| cells.len())
    }

    /// Null past the end of the record.
    #[inline]
    pub fn cell(&self, row: usize, column: usize) -> Cell<'_> {
        self.record(row)(column)
    }

    /// A record's cells by their columns, for reading many of them.
    #[inline]
    pub fn record<'a>(&'a self, row: usize) -> impl Fn(usize) -> Cell<'a> {
        let cells = self
            .rows
            .get(row)
            .and_then(|(_, cells)| self.cells.get(cells.clone()))
            .unwrap_or_default();
        #[inline(always)]
        move |column| cells.get(column).map_or(Cell::Null, |cell| self.view(cell))
    }

    pub fn cells(&self, row: usize) -> impl Iterator<Item = Cell<'_>> {
        (0..self.width(row)).map(move |column| self.cell(row, column))
    }

    /// Adds a cell to the open record. `span` is its place in `text`, or for a binary one in
    /// `bytes`.
    #[inline]
    pub(super) fn push(&mut self, form: Form, span: Range<usize>) -> Result<()> {
        if self.cells.len() - self.open() >= MAX_COLUMNS {
            return Err(malformed(format!(
                "a row has more than {MAX_COLUMNS} columns"
            )));
        }
        self.cells.push((form, span));
        Ok(())
    }

    /// Forgets the open record, whose text started at `start`.
    pub(super) fn abandon(&mut self, start: usize) {
        self.cells.truncate(self.open());
        self.text.truncate(start);
    }

    /// Whether the open record is a blank line, or a spreadsheet's empty row.
    #[inline]
    pub(super) fn is_blank(&self) -> bool {
        self.cells
            .iter()
            .skip(self.open())
            .all(|cell| self.view(cell).is_blank())
    }

    /// If the open record has no unquoted cell, marks its quoted cells as plain.
    pub(super) fn level_quotes(&mut self) {
        let open = self.open();
        let cells = self.cells.get_mut(open..).unwrap_or_default();
        if cells.iter().all(|(form, _)| *form != Form::Plain) {
            cells
                .iter_mut()
                .filter(|(form, _)| *form == Form::Quoted)
                .for_each(|(form, _)| *form = Form::Plain);
        }
    }

    #[inline]
    pub(super) fn close(&mut self, line: u64) {
        self.rows.push((line, self.open()..self.cells.len()));
    }

    #[inline]
    fn open(&self) -> usize {
        self.rows.last().map_or(0, |(_, cells)| cells.end)
    }

    #[inline(always)]
    fn view(&self, (form, span): &(Form, Range<usize>)) -> Cell<'_> {
        let text = || self.text.get(span.clone()).unwrap_or_default();
        match form {
            Form::Null => Cell::Null,
            Form::Plain => Cell::Plain(text()),
            Form::Quoted => Cell::Quoted(text()),
            Form::Binary => Cell::Binary(self.bytes.get(span.clone()).unwrap_or_default()),
        }
    }
}

impl<'a> Cell<'a> {
    /// Without white space around it. Empty for a null, and for binary that is not text.
    #[inline]
    pub fn trimmed(self) -> &'a str {
        match self {
            Self::Null => "",
            Self::Plain(text) | Self::Quoted(text) => text.trim(),
            Self::Binary(bytes) => std::str::from_utf8(bytes).unwrap_or_default().trim(),
        }
    }

    #[inline]
    pub fn is_blank(self) -> bool {
        !matches!(self, Self::Binary(_)) && self.trimmed().is_empty()
    }
}
