//! Times and durations as statements write them, and their values on a backend's clock.

use std::fmt;

use jiff::civil::{Date, DateTime, Time};
use jiff::tz::{Offset, TimeZone};
use jiff::{Span, Timestamp};

use crate::error::{Error, Result, SqlState};

/// The unit in which a backend counts time from the Unix epoch.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Precision {
    #[default]
    Milli,
    Micro,
    Nano,
}

/// All that is needed to turn a [`TimeLiteral`] into a backend's integer.
#[derive(Clone, Debug)]
pub struct Clock {
    /// The connection's zone, for times that name no offset.
    pub zone: TimeZone,
    /// The value of `now()`, fixed for one statement.
    pub now: Timestamp,
    pub precision: Precision,
}

/// A point in time, with durations added to it. Its value depends on a [`Clock`].
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct TimeLiteral {
    pub base: TimeBase,
    /// How many times 400 years lie between `base` and the time that is meant. The calendar repeats
    /// after that long, and `base` cannot go past the year 9999.
    pub cycles: u32,
    /// Each duration, and whether it is subtracted.
    pub shifts: Vec<(bool, Duration)>,
    /// How it was written, if it stands bare among the values of an `INSERT`.
    pub spelling: Option<Box<str>>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum TimeBase {
    Now,
    /// A date and time with an offset.
    Instant(Timestamp),
    /// A date and time in the connection's zone.
    Local(DateTime),
}

/// A length of time such as `1d2h`. Months are kept apart, since their length varies, and so are
/// years, since IoTDB's versions do not agree on theirs.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Duration {
    pub years: u32,
    pub months: u32,
    pub nanos: i128,
}

const DAY: i128 = 86_400_000_000_000;
/// The period of the Gregorian calendar, weekdays included.
const CYCLE_YEARS: u32 = 400;
const CYCLE: i128 = 146_097 * DAY;
/// A year past 9999 is mapped into the cycle that starts in this year, which leaves room on both
/// sides.
const CYCLE_START: u32 = 8000;
/// IoTDB's units other than `y` and `mo`, longest first.
const UNITS: [(&str, i128); 8] = [
    ("w", 7 * DAY),
    ("d", DAY),
    ("h", DAY / 24),
    ("m", 60_000_000_000),
    ("s", 1_000_000_000),
    ("ms", 1_000_000),
    ("us", 1_000),
    ("ns", 1),
];

impl Precision {
    pub fn nanos_per_tick(self) -> i64 {
        match self {
            Self::Milli => 1_000_000,
            Self::Micro => 1_000,
            Self::Nano => 1,
        }
    }

    /// Whole ticks in `nanos`, rounded down.
    pub fn ticks(self, nanos: i128) -> Result<i64> {
        nanos
            .div_euclid(self.nanos_per_tick().into())
            .try_into()
            .map_err(|_| out_of_range())
    }

    pub fn nanos(self, ticks: i64) -> i128 {
        i128::from(ticks) * i128::from(self.nanos_per_tick())
    }
}

impl Clock {
    /// The backend's integer for `time`. Digits beyond its precision are dropped, as IoTDB drops
    /// them.
    pub fn ticks(&self, time: &TimeLiteral) -> Result<i64> {
        let (base, cycles) = match time.base {
            // The last days of 9999 are valid dates, but outside the range of instants.
            TimeBase::Local(local) if local.year() == 9999 => {
                let earlier = local
                    .checked_sub(Span::new().years(CYCLE_YEARS))
                    .map_err(|_| out_of_range())?;
                (TimeBase::Local(earlier), time.cycles + 1)
            }
            base => (base, time.cycles),
        };
        let mut instant = self.instant(base)?;
        for (subtract, duration) in &time.shifts {
            let sign: i8 = if *subtract { -1 } else { 1 };
            if duration.months > 0 {
                let months = Span::new().try_months(i64::from(sign) * i64::from(duration.months));
                let shifted = months.and_then(|months| {
                    instant
                        .to_zoned_datetime(self.zone.clone())
                        .checked_add(months)
                });
                instant = shifted.map_err(|_| out_of_range())?.timestamp();
            }
            let nanos = instant.as_nanosecond() + i128::from(sign) * duration.fixed_nanos();
            instant = Timestamp::from_nanosecond(nanos).map_err(|_| out_of_range())?;
        }
        self.precision
            .ticks(instant.as_nanosecond() + i128::from(cycles) * CYCLE)
    }

    pub fn instant(&self, base: TimeBase) -> Result<Timestamp> {
        match base {
            TimeBase::Now => Ok(self.now),
            TimeBase::Instant(instant) => Ok(instant),
            TimeBase::Local(local) => self.zone.to_timestamp(local).map_err(|_| out_of_range()),
        }
    }
}

impl TimeLiteral {
    /// As [`TimeBase::parse`], but the year may have more than four digits.
    pub fn parse(text: &str) -> Option<Self> {
        if let Some(base) = TimeBase::parse(text) {
            return Some(base.into());
        }
        let text = text.trim_ascii();
        let (year, rest) = text.split_at(text.find(|c: char| !c.is_ascii_digit())?);
        let years = year.parse::<u32>().ok()?.checked_sub(CYCLE_START)?;
        let base = TimeBase::parse(&format!("{}{rest}", CYCLE_START + years % CYCLE_YEARS))?;
        Some(Self {
            cycles: years / CYCLE_YEARS,
            ..base.into()
        })
    }
}

impl From<TimeBase> for TimeLiteral {
    fn from(base: TimeBase) -> Self {
        Self {
            base,
            cycles: 0,
            shifts: Vec::new(),
            spelling: None,
        }
    }
}

impl TimeBase {
    /// Reads a date that starts with its four-digit year (`-`, `/` or `.` between the parts), then
    /// optionally `T` or a space and a time, then optionally `Z`, `UTC` or an offset.
    pub fn parse(text: &str) -> Option<Self> {
        let mut rest = TimeScanner(text.trim_ascii());
        let year = rest.number(4, 4)?;
        let separator = ["-", "/", "."]
            .into_iter()
            .find(|separator| rest.eat(separator))?;
        let month = rest.number(1, 2)?;
        let day = rest.eat(separator).then(|| rest.number(1, 2))??;
        let date = Date::new(year as i16, month as i8, day as i8).ok()?;
        let timed = rest.0.starts_with(['T', 't', ' '])
            && rest.0.as_bytes().get(1).is_some_and(u8::is_ascii_digit);
        let local = date.to_datetime(if timed {
            rest.time()?
        } else {
            Time::midnight()
        });
        rest.0 = rest.0.trim_ascii_start();
        if rest.0.is_empty() {
            return Some(Self::Local(local));
        }
        rest.offset()?.to_timestamp(local).ok().map(Self::Instant)
    }
}

/// The form that [`TimeBase::parse`] and IoTDB both read.
impl fmt::Display for TimeBase {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Now => f.write_str("now()"),
            Self::Instant(instant) => write!(f, "{}+00:00", Offset::UTC.to_datetime(*instant)),
            Self::Local(local) => local.fmt(f),
        }
    }
}

impl fmt::Display for TimeLiteral {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let base = self.base.to_string();
        match base
            .split_once('-')
            .and_then(|(year, rest)| Some((year.parse::<u32>().ok()?, rest)))
        {
            Some((year, rest)) if self.cycles > 0 => write!(
                f,
                "{}-{rest}",
                u64::from(year) + u64::from(self.cycles) * u64::from(CYCLE_YEARS)
            )?,
            _ => f.write_str(&base)?,
        }
        self.shifts
            .iter()
            .try_for_each(|(subtract, by)| write!(f, " {} {by}", if *subtract { '-' } else { '+' }))
    }
}

impl Duration {
    /// The duration without its months, counting a year as 365 days. IoTDB 1.2 always counts a year
    /// so, and 2.0 does when the duration follows a date.
    pub fn fixed_nanos(&self) -> i128 {
        i128::from(self.years) * 365 * DAY + self.nanos
    }

    /// Reads numbers with units, in any case: `y`, `mo`, `w`, `d`, `h`, `m`, `s`, `ms`, `us`, `ns`.
    pub fn parse(text: &str) -> Option<Self> {
        let mut total = Self::default();
        let mut rest = text;
        loop {
            let (digits, after) = rest.split_at(rest.find(|c: char| !c.is_ascii_digit())?);
            let (unit, after) = after.split_at(
                after
                    .find(|c: char| c.is_ascii_digit())
                    .unwrap_or(after.len()),
            );
            let count: i64 = digits.parse().ok()?;
            if unit.eq_ignore_ascii_case("y") {
                total.years = total.years.checked_add(count.try_into().ok()?)?;
            } else if unit.eq_ignore_ascii_case("mo") {
                total.months = total.months.checked_add(count.try_into().ok()?)?;
            } else {
                let (_, nanos) = UNITS
                    .iter()
                    .find(|(name, _)| name.eq_ignore_ascii_case(unit))?;
                // The bound keeps every later sum with an instant far from overflow.
                total.nanos =
                    Some(total.nanos + i128::from(count) * nanos).filter(|sum| *sum < 1 << 100)?;
            }
            if after.is_empty() {
                return Some(total);
            }
            rest = after;
        }
    }
}

impl fmt::Display for Duration {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        if *self == Self::default() {
            return f.write_str("0ms");
        }
        for (count, unit) in [(self.years, "y"), (self.months, "mo")] {
            if count > 0 {
                write!(f, "{count}{unit}")?;
            }
        }
        let mut left = self.nanos;
        for (unit, nanos) in UNITS.into_iter().skip(1) {
            if left >= nanos {
                write!(f, "{}{unit}", left / nanos)?;
                left %= nanos;
            }
        }
        Ok(())
    }
}

struct TimeScanner<'a>(&'a str);

impl TimeScanner<'_> {
    fn eat(&mut self, prefix: &str) -> bool {
        self.0
            .strip_prefix(prefix)
            .map(|rest| self.0 = rest)
            .is_some()
    }

    fn number(&mut self, fewest: usize, most: usize) -> Option<i32> {
        let length = self
            .0
            .bytes()
            .take(most)
            .take_while(u8::is_ascii_digit)
            .count();
        let (digits, rest) = self.0.split_at(length);
        self.0 = rest;
        digits.parse().ok().filter(|_| length >= fewest)
    }

    /// The separator and the time after it.
    fn time(&mut self) -> Option<Time> {
        self.0 = self.0.get(1..)?;
        let hour = self.number(1, 2)?;
        let minute = self.eat(":").then(|| self.number(1, 2))??;
        let second = if self.eat(":") { self.number(1, 2)? } else { 0 };
        let mut nanos = 0;
        if self.eat(".") {
            let before = self.0.len();
            nanos = self.number(1, 9)? * 10_i32.pow(9 - (before - self.0.len()) as u32);
            self.0 = self.0.trim_start_matches(|c: char| c.is_ascii_digit());
        }
        Time::new(hour as i8, minute as i8, second as i8, nanos).ok()
    }

    /// An offset that ends the text.
    fn offset(&mut self) -> Option<Offset> {
        if self.0.eq_ignore_ascii_case("Z") || self.0.eq_ignore_ascii_case("UTC") {
            return Some(Offset::UTC);
        }
        let sign = if self.eat("-") {
            -1
        } else {
            self.eat("+").then_some(1)?
        };
        let mut seconds = self.number(1, 2)? * 3600;
        for unit in [60, 1] {
            if self.eat(":") || !self.0.is_empty() {
                seconds += self.number(2, 2).filter(|count| *count < 60)? * unit;
            }
        }
        Offset::from_seconds(sign * seconds)
            .ok()
            .filter(|_| self.0.is_empty())
    }
}

fn out_of_range() -> Error {
    Error::new(SqlState::InvalidArgument, "a time is out of range")
}
