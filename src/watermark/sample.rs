//! Takes the times and numbers out of a leaked file, in bounded memory.
//!
//! Nothing here knows a key, so no choice in reading the file can bias the odds.

use std::collections::BTreeMap;
use std::io::Read;

use foldhash::HashMap;
use jiff::tz::TimeZone;

use super::{Carrier, WatermarkSettings, micros};
use crate::copy::{Cell, RecordReader, Records};
use crate::dialect::copy::{CopyOptions, Format};
use crate::error::{Error, Result, SqlState};
use crate::value::{DataType, Precision, TimeBase};

const CHUNK_BYTES: usize = 256 << 10;
const MAX_ROW_BYTES: usize = 64 << 20;
/// The most numbers kept. With the trials made from them, they take about 50 MB.
const MAX_NUMBERS: usize = 300_000;

/// Numbers keyed by their time in microseconds, then by the bits that marking keeps. Each is one
/// independent trial.
pub(super) type Trials = BTreeMap<i64, BTreeMap<Carrier, Carrier>>;

/// The rows of a file. Of a large file, only the rows whose times hash lowest are kept, so the
/// sample does not depend on the rows' order.
pub struct Sample {
    rows: BTreeMap<(u64, Time), Vec<Number>>,
    numbers: usize,
    most_numbers: usize,
    /// What is known of each column's type. The values of `SELECT LAST` are a column for each type.
    columns: HashMap<ColumnId, Guess>,
    time_column: Option<usize>,
    zone: TimeZone,
}

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
enum Time {
    Micros(i64),
    /// In a unit that the file does not name.
    Epoch(i64),
}

type ColumnId = (usize, Option<DataType>);

#[derive(Clone, Copy)]
struct Number {
    column: ColumnId,
    integer: Option<i64>,
    /// If the text is a FLOAT's, or that of a DOUBLE made from one.
    float: Option<f32>,
    double: f64,
}

/// Whether all numbers so far could be of a kind.
#[derive(Clone, Copy)]
struct Guess {
    integer: bool,
    float: bool,
}

impl Sample {
    /// Reads CSV with or without a header, in any order. `zone` is for times without an offset. The
    /// more `users` there are to try, the less is kept.
    pub fn read(mut file: impl Read, zone: TimeZone, users: usize) -> Result<Self> {
        let most_numbers = (100_000_000 / users.max(1)).clamp(1000, MAX_NUMBERS);
        let (rows, columns) = Default::default();
        let mut sample = Self {
            rows,
            numbers: 0,
            most_numbers,
            columns,
            time_column: None,
            zone,
        };
        let mut reader = None;
        let mut records = Records::default();
        let mut chunk = Vec::new();
        loop {
            chunk.clear();
            let read = file
                .by_ref()
                .take(CHUNK_BYTES as u64)
                .read_to_end(&mut chunk);
            let ended = read.map_err(|error| Error::new(SqlState::Io, error.to_string()))? == 0;
            let reader =
                reader.get_or_insert_with(|| RecordReader::new(&options(&chunk), MAX_ROW_BYTES));
            if ended {
                reader.finish()
            } else {
                reader.feed(&chunk)
            }
            while reader.next(&mut records)? {
                sample.add(&records.cells(0).map(Cell::trimmed).collect::<Vec<_>>());
                records.clear();
            }
            if ended {
                return Ok(sample);
            }
        }
    }

    pub fn is_empty(&self) -> bool {
        self.numbers == 0
    }

    /// The trials, once for each unit that the file's times may have.
    pub(super) fn readings(&self, settings: WatermarkSettings) -> impl Iterator<Item = Trials> {
        let epoch = self
            .rows
            .keys()
            .any(|(_, time)| matches!(time, Time::Epoch(_)));
        let units = [Precision::Milli, Precision::Micro, Precision::Nano]
            .into_iter()
            .take(if epoch { 3 } else { 1 });
        units.map(move |unit| {
            let mut trials = Trials::new();
            for ((_, time), numbers) in &self.rows {
                let time = match time {
                    Time::Micros(micros) => *micros,
                    Time::Epoch(ticks) => micros(unit.nanos(*ticks)),
                };
                for number in numbers
                    .iter()
                    .filter_map(|number| self.carrier(number, settings))
                {
                    let kept = Carrier {
                        bits: number.bits & !settings.mask(),
                        ..number
                    };
                    trials
                        .entry(time)
                        .or_default()
                        .entry(kept)
                        .or_insert(number);
                }
            }
            trials
        })
    }

    fn add(&mut self, cells: &[&str]) {
        self.time_column = self.time_column.or_else(|| time_column(cells));
        let place = self.time_column.unwrap_or(0);
        let Some(time) = cells.get(place).and_then(|text| self.time(text)) else {
            return;
        };
        let key = (
            std::hash::BuildHasher::hash_one(&foldhash::quality::FixedState::default(), time),
            time,
        );
        if self.numbers >= self.most_numbers
            && self
                .rows
                .last_key_value()
                .is_some_and(|(last, _)| *last <= key)
        {
            return;
        }
        let named_type = cells.last().and_then(|name| DataType::from_name(name));
        for (column, text) in cells
            .iter()
            .enumerate()
            .filter(|(column, _)| *column != place)
        {
            let Some(number) = Number::parse((column, named_type), text) else {
                continue;
            };
            let guess = self.columns.entry(number.column).or_insert(Guess {
                integer: true,
                float: true,
            });
            guess.integer &= number.integer.is_some();
            guess.float &= number.float.is_some();
            self.rows.entry(key).or_default().push(number);
            self.numbers += 1;
        }
        while self.numbers > self.most_numbers
            && let Some(mut last) = self.rows.last_entry()
        {
            last.get_mut().pop();
            self.numbers -= 1;
            if last.get().is_empty() {
                last.remove();
            }
        }
    }

    fn time(&self, text: &str) -> Option<Time> {
        let instant = match TimeBase::parse(text) {
            Some(TimeBase::Instant(instant)) => instant,
            Some(TimeBase::Local(local)) => self.zone.to_timestamp(local).ok()?,
            Some(TimeBase::Now) | None => return text.parse().ok().map(Time::Epoch),
        };
        Some(Time::Micros(micros(instant.as_nanosecond())))
    }

    /// `number` in its column's guessed type. A marked DOUBLE prints with 16 or 17 digits, so a
    /// column without such numbers is taken for integers or FLOATs.
    fn carrier(&self, number: &Number, settings: WatermarkSettings) -> Option<Carrier> {
        match self.columns.get(&number.column)? {
            Guess { integer: true, .. } => Carrier::integer(number.integer?, settings),
            Guess { float: true, .. } => Carrier::float(number.float?),
            _ => Carrier::double(number.double),
        }
    }
}

impl Number {
    fn parse(column: ColumnId, text: &str) -> Option<Self> {
        let double = text.parse().ok().filter(|value: &f64| value.is_finite())?;
        // pandas writes the integers of a column with gaps as `17.0`.
        let integer = text
            .strip_suffix(".0")
            .filter(|_| double.abs() < 1e6)
            .unwrap_or(text)
            .parse()
            .ok();
        let is_own = |float: &f32| {
            f64::from(*float) == double || zmij::Buffer::new().format(*float).parse() == Ok(double)
        };
        Some(Self {
            column,
            integer,
            float: text.parse().ok().filter(is_own),
            double,
        })
    }
}

/// Guesses the CSV options. The separator is the first one in the file. Only digits matter, so the
/// encoding is one that accepts any byte.
fn options(start: &[u8]) -> CopyOptions {
    let delimiter = start
        .iter()
        .copied()
        .find(|byte| b",;\t|".contains(byte))
        .unwrap_or(b',');
    CopyOptions {
        delimiter,
        encoding: encoding_rs::WINDOWS_1252,
        ..CopyOptions::new(Format::Csv)
    }
}

/// The index of the time column, if this header or row shows it. The caller defaults to the first.
fn time_column(cells: &[&str]) -> Option<usize> {
    let named = cells.iter().position(|cell| {
        cell.eq_ignore_ascii_case("time") || cell.eq_ignore_ascii_case("timestamp")
    });
    let dated = || {
        cells
            .iter()
            .position(|cell| cell.contains(':') && TimeBase::parse(cell).is_some())
    };
    named
        .or_else(dated)
        .or_else(|| cells.first()?.parse::<i64>().ok().map(|_| 0))
}
