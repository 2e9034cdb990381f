//! PostgreSQL's `interval`, and its text and binary forms.

use std::fmt;

pub const SECOND_MICROS: i64 = 1_000_000;
pub const DAY_MICROS: i64 = 86_400 * SECOND_MICROS;

/// Months and days are kept apart from the rest, since their lengths vary.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Interval {
    pub months: i32,
    pub days: i32,
    pub micros: i64,
}

/// Each unit's spellings, and its length. Plurals are left out.
const UNITS: &[(&str, Interval)] = &[
    ("microsecond usecond usec us", Interval::of_micros(1)),
    ("millisecond msecond msec ms", Interval::of_micros(1000)),
    ("second sec s", Interval::of_micros(SECOND_MICROS)),
    ("minute min m", Interval::of_micros(60 * SECOND_MICROS)),
    ("hour hr h", Interval::of_micros(3600 * SECOND_MICROS)),
    ("day d", Interval::new(0, 1, 0)),
    ("week w", Interval::new(0, 7, 0)),
    ("month mon", Interval::new(1, 0, 0)),
    ("year yr y", Interval::new(12, 0, 0)),
    ("decade dec", Interval::new(120, 0, 0)),
    ("century centuries cent c", Interval::new(1200, 0, 0)),
    ("millennium millennia mil", Interval::new(12_000, 0, 0)),
];

impl Interval {
    pub const fn new(months: i32, days: i32, micros: i64) -> Self {
        Self {
            months,
            days,
            micros,
        }
    }

    pub const fn of_micros(micros: i64) -> Self {
        Self::new(0, 0, micros)
    }

    /// One of the unit with this name, which is in lower case.
    pub fn unit(name: &str) -> Option<Self> {
        let named = |name| {
            let mut units = UNITS.iter();
            units.find(|(names, _)| names.split(' ').any(|own| own == name))
        };
        let found = named(name).or_else(|| named(name.strip_suffix('s')?));
        found.map(|(_, unit)| *unit)
    }

    /// The length by which intervals are compared: a month is 30 days, and a day 24 hours.
    pub fn span(self) -> i128 {
        let days = i128::from(self.months) * 30 + i128::from(self.days);
        days * i128::from(DAY_MICROS) + i128::from(self.micros)
    }

    pub fn checked_add(self, other: Self) -> Option<Self> {
        Some(Self::new(
            self.months.checked_add(other.months)?,
            self.days.checked_add(other.days)?,
            self.micros.checked_add(other.micros)?,
        ))
    }

    pub fn checked_neg(self) -> Option<Self> {
        Some(Self::new(
            self.months.checked_neg()?,
            self.days.checked_neg()?,
            self.micros.checked_neg()?,
        ))
    }

    /// Multiplies or divides each part with `scale`. A fraction of a month becomes days, and one of
    /// a day becomes hours.
    pub fn scaled(self, scale: impl Fn(f64) -> f64) -> Option<Self> {
        let to_micros = |value: f64| (value * 1e6).round_ties_even() / 1e6;
        let (months, days) = (scale(self.months.into()), scale(self.days.into()));
        let month_days = to_micros(months.fract() * 30.0);
        let seconds = to_micros((days.fract() + month_days.fract()) * 86_400.0);
        let more_days = (seconds / 86_400.0).trunc();
        let micros = scale(self.micros as f64) + (seconds - more_days * 86_400.0) * 1e6;
        let whole = |value: f64| (value.abs() < 9.2e18).then_some(value as i64);
        Some(Self::new(
            whole(months)?.try_into().ok()?,
            (whole(days.trunc() + month_days.trunc() + more_days)?.try_into()).ok()?,
            whole(micros.round_ties_even())?,
        ))
    }

    /// Reads forms such as `1 day 02:30`, `1.5 hours`, `5m`, `3 days ago` and `P1DT2H`.
    pub fn parse(text: &str) -> Option<Self> {
        let text = text.trim_ascii().to_ascii_lowercase();
        let (text, is_ago) = (text.strip_suffix("ago")).map_or((&*text, false), |own| (own, true));
        let is_iso = text.starts_with('p');
        let mut rest = text.trim_start_matches(['p', '@', ' ']);
        let mut total = None;
        let mut in_time = false;
        while !rest.is_empty() {
            if is_iso && let Some(after) = rest.strip_prefix('t') {
                (rest, in_time) = (after, true);
            }
            let is_negative = rest.starts_with('-');
            rest = rest.strip_prefix(['-', '+']).unwrap_or(rest).trim_start();
            let number = take(&mut rest, |c| c.is_ascii_digit() || c == '.' || c == ':');
            let unit = take(&mut rest, |c| {
                c.is_ascii_alphabetic() && !(is_iso && c == 't')
            });
            let part = match unit {
                "" if number.contains(':') => Self::of_micros(clock_micros(number)?),
                "" if rest.is_empty() => Self::unit("second")?.times(number)?,
                "" if rest.contains(':') => Self::unit("day")?.times(number)?,
                "m" if is_iso && !in_time => Self::unit("month")?.times(number)?,
                _ => Self::unit(unit)?.times(number)?,
            };
            let part = match is_negative != is_ago {
                true => part.checked_neg()?,
                false => part,
            };
            total = Some(part.checked_add(total.unwrap_or_default())?);
            rest = rest.trim_start_matches([',', ' ']);
        }
        total
    }

    pub fn to_bytes(self) -> [u8; 16] {
        let high = u128::from(self.micros as u64) << 64;
        (high | u128::from(self.days as u32) << 32 | u128::from(self.months as u32)).to_be_bytes()
    }

    pub fn from_bytes(bytes: &[u8]) -> Option<Self> {
        let bits = u128::from_be_bytes(bytes.try_into().ok()?);
        let (days, micros) = ((bits >> 32) as i32, (bits >> 64) as i64);
        Some(Self::new(bits as i32, days, micros))
    }

    /// This unit times a decimal number. A fraction of a year becomes whole months.
    fn times(self, number: &str) -> Option<Self> {
        let count: f64 = number.parse().ok()?;
        if self.months >= 12 {
            let months = (count * f64::from(self.months)).round_ties_even();
            return Self::new(1, 0, 0).scaled(|one| one * months);
        }
        let days = (f64::from(self.months) * count.fract() * 30.0) + f64::from(self.days) * count;
        let micros = days.fract() * DAY_MICROS as f64 + self.micros as f64 * count.fract();
        let whole = (count < 9.2e18).then_some(count as i64)?;
        Some(Self::new(
            (i64::from(self.months).checked_mul(whole)?.try_into()).ok()?,
            (days as i64).try_into().ok()?,
            (self.micros.checked_mul(whole)?).checked_add(micros.round_ties_even() as i64)?,
        ))
    }
}

/// The start of `rest` that is `wanted`. Spaces after it are dropped.
fn take<'a>(rest: &mut &'a str, wanted: impl Fn(char) -> bool) -> &'a str {
    let (taken, after) = rest.split_at(rest.find(|c| !wanted(c)).unwrap_or(rest.len()));
    *rest = after.trim_start();
    taken
}

/// Reads `hours:minutes[:seconds]`.
pub fn clock_micros(text: &str) -> Option<i64> {
    let mut parts = text.splitn(3, ':');
    let hours: u32 = parts.next()?.parse().ok()?;
    let minutes = parts.next()?.parse::<u8>().ok().filter(|own| *own < 60)?;
    let seconds = parts.next().unwrap_or("0").parse::<f64>().ok();
    let seconds = seconds.filter(|own| (0.0..=60.0).contains(own))?;
    let minutes = i64::from(hours) * 60 + i64::from(minutes);
    (minutes.checked_mul(60 * SECOND_MICROS)?).checked_add((seconds * 1e6).round() as i64)
}

/// Microseconds as `04:05:06.5`.
pub fn clock_text(micros: u64) -> String {
    let (seconds, fraction) = (micros / 1_000_000, micros % 1_000_000);
    let (hours, minutes, seconds) = (seconds / 3600, seconds / 60 % 60, seconds % 60);
    let text = format!("{hours:02}:{minutes:02}:{seconds:02}.{fraction:06}");
    text.trim_end_matches('0').trim_end_matches('.').into()
}

/// The `IntervalStyle` that PostgreSQL calls `postgres`: `1 year 2 mons -3 days +04:05:06`.
impl fmt::Display for Interval {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let parts = [
            (self.months / 12, "year"),
            (self.months % 12, "mon"),
            (self.days, "day"),
        ];
        let (mut gap, mut plus) = ("", "");
        for (count, unit) in parts.into_iter().filter(|(count, _)| *count != 0) {
            let sign = if count > 0 { plus } else { "" };
            let plural = if count == 1 { "" } else { "s" };
            write!(f, "{gap}{sign}{count} {unit}{plural}")?;
            (gap, plus) = (" ", if count < 0 { "+" } else { "" });
        }
        if self.micros == 0 && !gap.is_empty() {
            return Ok(());
        }
        let sign = if self.micros < 0 { "-" } else { plus };
        write!(f, "{gap}{sign}{}", clock_text(self.micros.unsigned_abs()))
    }
}
