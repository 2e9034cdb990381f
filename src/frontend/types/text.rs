//! PostgreSQL's text forms of numbers, dates and times.

use std::fmt::{LowerExp, Write};

use bytes::{BufMut, BytesMut};
use jiff::Timestamp;
use jiff::tz::TimeZone;

const DAY_MICROS: i64 = 86_400_000_000;

/// The shortest digits that read back as `value`, with an exponent below 1e-4 and from `plain_below` up.
#[inline]
pub fn float<F: zmij::Float + Into<f64> + LowerExp>(out: &mut BytesMut, value: F, plain_below: f64) {
    let wide: f64 = value.into();
    if wide == 0.0 || (1e-4..plain_below).contains(&wide.abs()) {
        let mut buffer = zmij::Buffer::new();
        let digits = buffer.format_finite(value);
        out.put_slice(digits.strip_suffix(".0").unwrap_or(digits).as_bytes());
    } else if wide.is_nan() {
        out.put_slice(b"NaN");
    } else if wide.is_infinite() {
        out.put_slice(if wide > 0.0 { b"Infinity" } else { b"-Infinity" });
    } else {
        let digits = format!("{value:e}");
        let (mantissa, exponent) = digits.split_once('e').unwrap_or((&digits, "0"));
        let _ = write!(out, "{mantissa}e{:+03}", exponent.parse::<i32>().unwrap_or_default());
    }
}

/// An instant, in microseconds since 1970, in `zone`: `2017-10-31 16:00:00.5+08`.
pub fn timestamptz(out: &mut BytesMut, micros: i128, zone: &TimeZone) {
    // jiff stops at the year 9999; later times keep the offset that the zone has then.
    let second = micros
        .div_euclid(1_000_000)
        .clamp(Timestamp::MIN.as_second().into(), Timestamp::MAX.as_second().into());
    let offset = Timestamp::from_second(second as i64).map_or(0, |instant| zone.to_offset(instant).seconds());
    let local = micros + i128::from(offset) * 1_000_000;
    let (days, in_day) = match i64::try_from(local) {
        Ok(local) => (local.div_euclid(DAY_MICROS), local.rem_euclid(DAY_MICROS)),
        Err(_) => (local.div_euclid(DAY_MICROS.into()) as i64, local.rem_euclid(DAY_MICROS.into()) as i64),
    };
    let (year, month, day) = civil(days);
    date(out, if year > 0 { year } else { 1 - year }, month, day);
    let seconds = in_day / 1_000_000;
    pair(out, b' ', seconds / 3600);
    pair(out, b':', seconds / 60 % 60);
    pair(out, b':', seconds % 60);
    if in_day % 1_000_000 != 0 {
        let mut buffer = itoa::Buffer::new();
        let digits = buffer.format(1_000_000 + in_day % 1_000_000).trim_end_matches('0');
        out.put_u8(b'.');
        out.put_slice(digits.as_bytes().get(1..).unwrap_or_default());
    }
    let away = i64::from(offset.abs());
    pair(out, if offset < 0 { b'-' } else { b'+' }, away / 3600);
    if away % 3600 != 0 {
        pair(out, b':', away / 60 % 60);
    }
    if away % 60 != 0 {
        pair(out, b':', away % 60);
    }
    if year <= 0 {
        out.put_slice(b" BC");
    }
}

pub fn date(out: &mut BytesMut, year: i64, month: i64, day: i64) {
    let mut buffer = itoa::Buffer::new();
    let year = buffer.format(year);
    out.put_bytes(b'0', 4_usize.saturating_sub(year.len()));
    out.put_slice(year.as_bytes());
    pair(out, b'-', month);
    pair(out, b'-', day);
}

/// A separator and two digits.
#[inline]
fn pair(out: &mut BytesMut, separator: u8, number: i64) {
    out.put_slice(&[separator, b'0' + (number / 10 % 10) as u8, b'0' + (number % 10) as u8]);
}

/// The year, month and day that lie `days` after 1970-01-01. The calendar repeats every 400 years, which
/// brings any day within jiff's range.
fn civil(days: i64) -> (i64, i64, i64) {
    const CYCLE_DAYS: i64 = 146_097;
    let instant = Timestamp::from_second(days.rem_euclid(CYCLE_DAYS) * 86_400).unwrap_or_default();
    let date = jiff::tz::Offset::UTC.to_datetime(instant).date();
    (i64::from(date.year()) + 400 * days.div_euclid(CYCLE_DAYS), date.month().into(), date.day().into())
}
