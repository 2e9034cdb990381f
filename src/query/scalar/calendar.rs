//! Calendar arithmetic, on nanoseconds since 1970. A *local* time is one on a zone's wall clock.

use jiff::civil::{Date, DateTime, date};
use jiff::tz::{AmbiguousOffset, Offset, TimeZone};
use jiff::{Span, Timestamp};
use rust_decimal::Decimal;

use super::{SqlType, overflow, unsupported};
use crate::error::{Error, Result};
use crate::value::{DAY_MICROS, Interval, SECOND_MICROS};

pub const SECOND_NANOS: i128 = 1_000_000_000;
pub const DAY_NANOS: i128 = 86_400 * SECOND_NANOS;
/// Monday, 3 January 2000.
pub const BUCKET_ORIGIN: i128 = 10_959 * DAY_NANOS;
/// Stands for `infinity`. No backend has a time this late.
pub const INFINITE_NANOS: i128 = 1 << 90;

/// A unit of `date_trunc`, or a field of `extract`.
#[derive(Clone, Copy, PartialEq)]
pub enum TimeField {
    /// A unit below a day, with its length in nanoseconds.
    Clock(i128),
    Day,
    Week,
    /// A unit of this many months.
    Months(i32),
    DayOfWeek,
    IsoDayOfWeek,
    DayOfYear,
    IsoYear,
    Epoch,
}

impl TimeField {
    pub fn named(name: &str) -> Result<Self> {
        let name = name.to_ascii_lowercase();
        Ok(match (&*name, Interval::unit(&name)) {
            ("quarter", _) => Self::Months(3),
            ("dow", _) => Self::DayOfWeek,
            ("isodow", _) => Self::IsoDayOfWeek,
            ("doy", _) => Self::DayOfYear,
            ("isoyear", _) => Self::IsoYear,
            ("epoch", _) => Self::Epoch,
            (_, Some(Interval { days: 1, .. })) => Self::Day,
            (_, Some(Interval { days: 7, .. })) => Self::Week,
            (_, Some(unit)) if unit.micros > 0 => Self::Clock(i128::from(unit.micros) * 1000),
            (_, Some(unit)) if unit.months <= 120 => Self::Months(unit.months),
            _ => return Err(unsupported(format!("the unit \"{name}\""))),
        })
    }
}

/// The zone of `AT TIME ZONE`. PostgreSQL reads a name such as `CET` as an abbreviation with a fixed
/// offset, from a list that the server's owner may change.
pub fn named_zone(name: &str) -> Result<TimeZone> {
    if ["utc", "gmt", "z"].contains(&&*name.to_ascii_lowercase()) {
        return Ok(TimeZone::UTC);
    }
    if name.len() <= 4 && name.bytes().all(|byte| byte.is_ascii_alphabetic()) {
        let message = format!("the time zone abbreviation \"{name}\" is not supported");
        return Err(Error::unsupported(message).with_hint("Write a name such as Europe/Berlin."));
    }
    // Unlike in the setting, a number counts hours west of UTC.
    let posix = name.parse::<i8>().map(|hours| format!("UTC{hours:+}"));
    let found = crate::value::zone(posix.as_deref().unwrap_or(name));
    let found = found.filter(|_| posix.is_ok() || name.parse::<f64>().is_err());
    (found.map(|(_, zone)| zone))
        .ok_or_else(|| Error::invalid(format!("time zone \"{name}\" not recognized")))
}

pub fn civil(local: i128) -> Result<DateTime> {
    let instant = Timestamp::from_nanosecond(local).map_err(|_| out_of_range())?;
    Ok(Offset::UTC.to_datetime(instant))
}

pub fn nanos_of(local: DateTime) -> i128 {
    local.duration_since(date(1970, 1, 1).into()).as_nanos()
}

/// Times beyond the years that jiff knows keep the offset that the zone has at that end.
fn nearest(nanos: i128) -> Timestamp {
    let (first, last) = (Timestamp::MIN.as_second(), Timestamp::MAX.as_second());
    let second = (nanos.div_euclid(SECOND_NANOS)).clamp(first.into(), last.into());
    Timestamp::from_second(second as i64).unwrap_or_default()
}

/// How far the zone's clock is ahead of UTC at an instant.
pub fn offset_at(instant: i128, zone: &TimeZone) -> i128 {
    i128::from(zone.to_offset(nearest(instant)).seconds()) * SECOND_NANOS
}

pub fn to_local(instant: i128, zone: &TimeZone) -> i128 {
    instant + offset_at(instant, zone)
}

/// At a clock change, PostgreSQL takes the later of the two instants that may be meant.
pub fn to_instant(local: i128, zone: &TimeZone) -> i128 {
    let civil = Offset::UTC.to_datetime(nearest(local));
    let offset = match zone.to_ambiguous_timestamp(civil).offset() {
        AmbiguousOffset::Unambiguous { offset }
        | AmbiguousOffset::Gap { before: offset, .. }
        | AmbiguousOffset::Fold { after: offset, .. } => offset,
    };
    local - i128::from(offset.seconds()) * SECOND_NANOS
}

/// The last multiple of `width` after `origin` that is not after `time`.
pub fn floor_to(time: i128, width: i128, origin: i128) -> i128 {
    time - (time - origin).rem_euclid(width)
}

fn add_months(local: i128, months: i32) -> Result<i128> {
    let later = Span::new().try_months(months).map_err(|_| out_of_range())?;
    let later = civil(local)?.checked_add(later);
    Ok(nanos_of(later.map_err(|_| out_of_range())?))
}

/// Adds the months and then the days on the zone's wall clock, and then the rest.
pub fn add(mut time: i128, interval: Interval, zone: &TimeZone) -> Result<i128> {
    if interval.months != 0 {
        time = to_instant(add_months(to_local(time, zone), interval.months)?, zone);
    }
    if interval.days != 0 {
        let days = i128::from(interval.days) * DAY_NANOS;
        time = to_instant(to_local(time, zone) + days, zone);
    }
    checked(time + i128::from(interval.micros) * 1000)
}

pub fn checked(time: i128) -> Result<i128> {
    (Some(time).filter(|time| time.abs() < INFINITE_NANOS / 2)).ok_or_else(out_of_range)
}

/// In whole days of 24 hours, and the rest.
pub fn difference(later: i128, earlier: i128) -> Result<Interval> {
    let micros =
        i64::try_from((later - earlier) / 1000).map_err(|_| overflow(SqlType::Interval))?;
    Ok(Interval::new(
        0,
        (micros / DAY_MICROS) as i32,
        micros % DAY_MICROS,
    ))
}

/// `age`, of local times. A month that is borrowed has the days of the earlier time's month.
pub fn age(later: i128, earlier: i128) -> Result<Interval> {
    if later < earlier {
        return age(earlier, later)?.checked_neg().ok_or_else(out_of_range);
    }
    let (end, start) = (civil(later)?, civil(earlier)?);
    let nanos = later.rem_euclid(DAY_NANOS) - earlier.rem_euclid(DAY_NANOS);
    let days = i32::from(end.day() - start.day()) - i32::from(nanos < 0);
    let months = (month_number(later)? - month_number(earlier)?) as i32 - i32::from(days < 0);
    let days = days
        + if days < 0 {
            start.days_in_month().into()
        } else {
            0
        };
    Ok(Interval::new(
        months,
        days,
        (nanos.rem_euclid(DAY_NANOS) / 1000) as i64,
    ))
}

/// `date_trunc`. A unit below a day keeps the instant's own offset.
pub fn truncate(field: TimeField, time: i128, zone: &TimeZone) -> Result<i128> {
    let local = to_local(time, zone);
    let start = match field {
        TimeField::Clock(width) => return Ok(time - local.rem_euclid(width)),
        TimeField::Day => floor_to(local, DAY_NANOS, 0),
        // 5 January 1970 was a Monday.
        TimeField::Week => floor_to(local, 7 * DAY_NANOS, 4 * DAY_NANOS),
        TimeField::Months(months) => month_bucket(local, months, 0)?,
        _ => return Err(unsupported("this unit in date_trunc")),
    };
    Ok(to_instant(start, zone))
}

/// The first day of the period of `width` months that holds `local`. `origin` is a period's first
/// month, counted from the year 0.
fn month_bucket(local: i128, width: i32, origin: i128) -> Result<i128> {
    let month = floor_to(month_number(local)?, width.into(), origin);
    let (year, month) = (month.div_euclid(12), month.rem_euclid(12) + 1);
    let start = (year.try_into().ok()).and_then(|year| Date::new(year, month as i8, 1).ok());
    Ok(nanos_of(start.ok_or_else(out_of_range)?.into()))
}

fn month_number(local: i128) -> Result<i128> {
    let civil = civil(local)?;
    Ok(i128::from(civil.year()) * 12 + i128::from(civil.month()) - 1)
}

/// `date_bin`
pub fn bin(stride: Interval, time: i128, origin: i128) -> Result<i128> {
    if stride.months != 0 {
        let message = "timestamps cannot be binned into intervals containing months or years";
        return Err(Error::unsupported(message).with_hint("Use date_trunc or time_bucket."));
    }
    if stride.span() <= 0 {
        return Err(Error::invalid("stride must be greater than zero"));
    }
    Ok(floor_to(time, stride.span() * 1000, origin))
}

/// TimescaleDB's `time_bucket`. By default, months count from January 2000, and other widths from
/// Monday, 3 January 2000.
pub fn bucket(width: Interval, time: i128, origin: Option<i128>) -> Result<i128> {
    let origin = origin.unwrap_or(BUCKET_ORIGIN);
    match width {
        Interval { months: 0, .. } => bin(width, time, origin),
        Interval {
            months: months @ 1..,
            days: 0,
            micros: 0,
        } => month_bucket(time, months, month_number(origin)?),
        _ => Err(Error::invalid(
            "a bucket of months must be above zero, and cannot have days or a time",
        )),
    }
}

/// `extract` from a time.
pub fn extract(field: TimeField, time: i128, zone: &TimeZone) -> Result<Decimal> {
    let local = to_local(time, zone);
    let date = || civil(local).map(DateTime::date);
    Ok(match field {
        TimeField::Epoch => decimal(checked(time)?.div_euclid(1000), 6)?,
        TimeField::Clock(unit) => clock_field(unit, local.rem_euclid(DAY_NANOS) / 1000)?,
        TimeField::Day => date()?.day().into(),
        TimeField::Week => date()?.iso_week_date().week().into(),
        TimeField::Months(1) => date()?.month().into(),
        TimeField::Months(3) => ((date()?.month() + 2) / 3).into(),
        TimeField::Months(months) => (i32::from(date()?.year()) / (months / 12)).into(),
        TimeField::DayOfWeek => date()?.weekday().to_sunday_zero_offset().into(),
        TimeField::IsoDayOfWeek => date()?.weekday().to_monday_one_offset().into(),
        TimeField::DayOfYear => date()?.day_of_year().into(),
        TimeField::IsoYear => date()?.iso_week_date().year().into(),
    })
}

/// `extract` from an interval.
pub fn extract_from_interval(field: TimeField, interval: Interval) -> Result<Decimal> {
    let years = interval.months / 12;
    Ok(match field {
        // A year counts as 365.25 days.
        TimeField::Epoch => {
            let beyond_twelve_months = i128::from(years) * i128::from(DAY_MICROS) * 21 / 4;
            decimal(interval.span() + beyond_twelve_months, 6)?
        }
        TimeField::Clock(unit) => clock_field(unit, interval.micros.into())?,
        TimeField::Day => interval.days.into(),
        TimeField::Months(1) => (interval.months % 12).into(),
        TimeField::Months(12) => years.into(),
        _ => return Err(unsupported("this field of an interval")),
    })
}

/// The hours or the minutes of a length of time, or its seconds in the unit given.
fn clock_field(unit: i128, micros: i128) -> Result<Decimal> {
    let minute = 60 * i128::from(SECOND_MICROS);
    match unit / 1000 {
        unit if unit > minute => decimal(micros / unit, 0),
        unit if unit == minute => decimal(micros / minute % 60, 0),
        unit => decimal(micros % minute, unit.ilog10()),
    }
}

fn decimal(digits: i128, scale: u32) -> Result<Decimal> {
    Decimal::try_from_i128_with_scale(digits, scale).map_err(|_| out_of_range())
}

fn out_of_range() -> Error {
    overflow(SqlType::Timestamp)
}
