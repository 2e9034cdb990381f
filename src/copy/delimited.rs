//! Reads CSV and PostgreSQL's text format. A line ends with LF, CRLF or CR.

use csv_core::ReadFieldResult;
use memchr::{memchr2, memchr3};

use super::decode::Decoder;
use super::records::{Cell, Form, Records};
use super::{at_line, malformed, too_long};
use crate::dialect::copy::{CopyOptions, Format, HeaderLine};
use crate::error::{Error, Result};
use crate::protocol::fields::utf8;

const END_MARKER: &str = "\\.";

pub struct DelimitedReader {
    decoder: Decoder,
    splitter: Splitter,
    limit: usize,
    text: String,
    /// Where in `text` the next record starts, and on which line.
    start: usize,
    line: u64,
    /// An unfinished record is parsed again only once this many bytes are buffered. The threshold
    /// doubles, so that a long record in small chunks costs linear time.
    wanted: usize,
    /// The error that stopped the decoder. It is reported after the records that precede it.
    fault: Option<Error>,
    finished: bool,
    past_marker: bool,
}

/// Cuts one record into cells.
struct Splitter {
    options: CopyOptions,
    csv: csv_core::Reader,
    unescaped: Vec<u8>,
    /// Whether a space belongs to each separator, as in `time, a, b`. `None` until the header has
    /// shown it.
    spaced: Option<bool>,
}

impl DelimitedReader {
    pub fn new(options: &CopyOptions, limit: usize) -> Self {
        let csv = csv_core::ReaderBuilder::new()
            .delimiter(options.delimiter)
            .quote(options.quote)
            .escape(Some(options.escape).filter(|escape| *escape != options.quote))
            .build();
        let spaced = (options.header == HeaderLine::Absent || options.format != Format::Csv)
            .then_some(false);
        Self {
            decoder: Decoder::new(options.encoding),
            splitter: Splitter {
                options: options.clone(),
                csv,
                unescaped: Vec::new(),
                spaced,
            },
            limit,
            text: String::new(),
            start: 0,
            line: 1,
            wanted: 0,
            fault: None,
            finished: false,
            past_marker: false,
        }
    }

    pub fn feed(&mut self, bytes: &[u8], last: bool) {
        if self.fault.is_some() || self.finished {
            return;
        }
        self.text.drain(..std::mem::take(&mut self.start));
        self.fault = self.decoder.decode(bytes, last, &mut self.text).err();
        self.finished = last;
        if last && self.fault.is_none() {
            self.text.push('\n');
        }
    }

    pub fn next(&mut self, records: &mut Records) -> Result<bool> {
        self.record(records)
            .map_err(|error| at_line(self.line, error))
    }

    fn record(&mut self, records: &mut Records) -> Result<bool> {
        loop {
            let rest = self.text.get(self.start..).unwrap_or_default();
            let more_to_come = !self.finished && self.fault.is_none();
            if more_to_come && rest.len() < self.wanted {
                return Ok(false);
            }
            // A CR at the very end may be the first half of a CRLF.
            let rest = rest
                .strip_suffix('\r')
                .filter(|_| more_to_come)
                .unwrap_or(rest);
            // Only this much is looked at, so that the outcome does not depend on where chunks end.
            let window = rest
                .get(..rest.floor_char_boundary(self.limit + 1))
                .unwrap_or_default();
            let kept = records.text.len();
            let Some((length, breaks)) = self.splitter.split(window, records)? else {
                records.abandon(kept);
                self.wanted = (2 * rest.len()).min(self.limit + 2);
                return self.unfinished(rest);
            };
            let (record, after) = rest.split_at_checked(length).unwrap_or_default();
            let line = self.line;
            let marker = record == END_MARKER;
            let empty = marker || records.is_blank();
            if !empty && self.past_marker {
                return Err(malformed("there are rows after the end-of-data marker \\."));
            }
            self.start += length + if after.starts_with("\r\n") { 2 } else { 1 };
            self.line = line + 1 + breaks;
            self.wanted = 0;
            self.past_marker |= marker;
            if !empty {
                records.close(line);
                self.splitter.spaced.get_or_insert_with(|| {
                    let mut names = records.cells(records.len() - 1).skip(1);
                    names.all(|name| matches!(name, Cell::Plain(name) if name.starts_with(' ')))
                });
                return Ok(true);
            }
            records.abandon(kept);
        }
    }

    fn unfinished(&self, rest: &str) -> Result<bool> {
        if rest.len() > self.limit {
            return Err(too_long(self.limit).with_hint("A quote may have been left open."));
        }
        match &self.fault {
            Some(fault) => Err(fault.clone()),
            None if !self.finished || rest.is_empty() => Ok(false),
            None if self.splitter.options.format == Format::Csv => {
                Err(malformed("a quote is never closed"))
            }
            None => Err(malformed("the file ends in a backslash")),
        }
    }
}

impl Splitter {
    /// Opens a record with the cells at the start of `text`. Returns its length without the line
    /// ending, and the number of line breaks within it; or `None` if the record is incomplete.
    #[inline]
    fn split(&mut self, text: &str, records: &mut Records) -> Result<Option<(usize, u64)>> {
        let csv = self.options.format == Format::Csv;
        let special = if csv { self.options.quote } else { b'\\' };
        let Some(at) = memchr3(b'\n', b'\r', special, text.as_bytes()) else {
            return Ok(None);
        };
        if text.as_bytes().get(at) != Some(&special) {
            return self
                .plain(text.get(..at).unwrap_or_default(), records)
                .map(|()| Some((at, 0)));
        }
        let length = if csv {
            self.quoted(text, records)
        } else {
            self.escaped(text.as_bytes(), records)
        }?;
        Ok(length.map(|length| (length, line_breaks(text.get(..length).unwrap_or_default()))))
    }

    /// A line without quotes or escapes, as nearly all are.
    #[inline]
    fn plain(&self, line: &str, records: &mut Records) -> Result<()> {
        let base = records.text.len();
        let mut start = 0;
        records.text.push_str(line);
        while let Some(rest) = line.as_bytes().get(start..) {
            let end = start + cell_length(rest, self.options.delimiter);
            let null = line.as_bytes().get(start..end) == Some(self.options.null.as_bytes());
            records.push(
                if null { Form::Null } else { Form::Plain },
                base + start..base + end,
            )?;
            start = self.cell_start(line, end + 1);
        }
        Ok(())
    }

    /// Where the cell starts whose separator ends at `at`.
    #[inline]
    fn cell_start(&self, text: &str, at: usize) -> usize {
        at + usize::from(
            self.spaced == Some(true)
                && self.options.delimiter != b' '
                && text.as_bytes().get(at) == Some(&b' '),
        )
    }

    fn quoted(&mut self, text: &str, records: &mut Records) -> Result<Option<usize>> {
        let CopyOptions {
            quote,
            escape,
            ref null,
            quoted_null,
            ..
        } = self.options;
        self.csv.reset();
        // csv-core would drop a byte-order mark from the first bytes that it is given.
        self.csv.read_field(b"\n", &mut [0]);
        self.unescaped
            .resize(self.unescaped.len().max(text.len()), 0);
        let mut at = 0;
        while let Some(rest @ [first, ..]) = text.as_bytes().get(at..) {
            let (result, read, written) = self.csv.read_field(rest, &mut self.unescaped);
            let ReadFieldResult::Field { record_end } = result else {
                break;
            };
            let quoted = *first == quote;
            if quoted
                && !closes_at_its_end(rest.get(1..read - 1).unwrap_or_default(), quote, escape)
            {
                return Err(malformed("a quoted cell goes on after its closing quote").with_hint(
                    "A quote inside a cell is doubled. If the file has another separator, name it with DELIMITER.",
                ));
            }
            let start = records.text.len();
            let cell = utf8(self.unescaped.get(..written).unwrap_or_default())?;
            let form = match quoted {
                _ if cell == null && (!quoted || quoted_null) => Form::Null,
                true => Form::Quoted,
                false => Form::Plain,
            };
            records.text.push_str(cell);
            records.push(form, start..records.text.len())?;
            at += read;
            if record_end {
                records.level_quotes();
                return Ok(Some(at - 1));
            }
            at = self.cell_start(text, at);
        }
        Ok(None)
    }

    fn escaped(&mut self, text: &[u8], records: &mut Records) -> Result<Option<usize>> {
        let mut start = 0;
        let mut rest = text;
        self.unescaped.clear();
        while let Some((&byte, after)) = rest.split_first() {
            let at = text.len() - rest.len();
            rest = after;
            if byte == b'\\' {
                let Some(byte) = unescape(&mut rest) else {
                    break;
                };
                self.unescaped.push(byte);
            } else if byte == self.options.delimiter || matches!(byte, b'\n' | b'\r') {
                let null = text.get(start..at) == Some(self.options.null.as_bytes());
                if self.unescaped.contains(&0) {
                    return Err(malformed("text cannot hold a zero byte"));
                }
                let base = records.text.len();
                records.text.push_str(utf8(&self.unescaped)?);
                records.push(
                    if null { Form::Null } else { Form::Plain },
                    base..records.text.len(),
                )?;
                if byte != self.options.delimiter {
                    return Ok(Some(at));
                }
                self.unescaped.clear();
                start = at + 1;
            } else {
                self.unescaped.push(byte);
            }
        }
        Ok(None)
    }
}

/// How many bytes come before the first `delimiter`, or all of them. Cells are too short for
/// `memchr` to pay, so this looks at eight bytes in a register.
#[inline]
fn cell_length(bytes: &[u8], delimiter: u8) -> usize {
    const ONES: u64 = u64::from_le_bytes([1; 8]);
    let (words, tail) = bytes.as_chunks();
    for (number, word) in words.iter().enumerate() {
        let differences = u64::from_le_bytes(*word) ^ (ONES * u64::from(delimiter));
        // The lowest bit that is set is in the first byte that was zero.
        let zeros = differences.wrapping_sub(ONES) & !differences & (ONES << 7);
        if zeros != 0 {
            return 8 * number + zeros.trailing_zeros() as usize / 8;
        }
    }
    8 * words.len()
        + tail
            .iter()
            .position(|byte| *byte == delimiter)
            .unwrap_or(tail.len())
}

/// Whether the quote that closes a cell is the last byte of `rest`, which is the cell after its
/// opening quote. csv-core lets a cell continue after its closing quote, so one stray quote would
/// swallow all rows up to the next quote.
fn closes_at_its_end(mut rest: &[u8], quote: u8, escape: u8) -> bool {
    while let Some(at) = memchr2(quote, escape, rest) {
        rest = match rest.get(at..).unwrap_or_default() {
            [first, second, after @ ..] if *first != quote || *second == quote => after,
            last => return last == [quote],
        };
    }
    false
}

/// Takes what follows a backslash, and gives the byte that it stands for.
fn unescape(rest: &mut &[u8]) -> Option<u8> {
    let number = |rest: &mut &[u8], radix: u32, most: usize| {
        let digits = rest
            .iter()
            .take(most)
            .map_while(|byte| char::from(*byte).to_digit(radix));
        let (count, value) = digits.fold((0, 0), |(count, value), digit| {
            (count + 1, value * radix + digit)
        });
        *rest = rest.get(count..)?;
        (count > 0).then_some(value as u8)
    };
    number(rest, 8, 3).or_else(|| {
        Some(match *rest.split_off_first()? {
            b'b' => 8,
            b't' => b'\t',
            b'n' => b'\n',
            b'v' => 11,
            b'f' => 12,
            b'r' => b'\r',
            b'x' => number(rest, 16, 2).unwrap_or(b'x'),
            other => other,
        })
    })
}

fn line_breaks(text: &str) -> u64 {
    if memchr2(b'\n', b'\r', text.as_bytes()).is_none() {
        return 0;
    }
    (text.matches(['\n', '\r']).count() - text.matches("\r\n").count()) as u64
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    proptest! {
        #![proptest_config(crate::seeded::cases(2000))]

        #[test]
        fn a_cell_ends_at_the_first_delimiter(bytes in prop::collection::vec(prop_oneof![43_u8..46, any::<u8>()], 0..30)) {
            let first = bytes.iter().position(|byte| *byte == b',');
            prop_assert_eq!(super::cell_length(&bytes, b','), first.unwrap_or(bytes.len()));
        }
    }
}
