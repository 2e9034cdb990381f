//! PostgreSQL's text forms of numbers, dates and times.

use std::fmt::{LowerExp, Write};

use bytes::{BufMut, BytesMut};
use jiff::Timestamp;
use jiff::tz::TimeZone;

use crate::value::DAY_MICROS;

/// Added to [`eight_digits`], these make text of them.
const ZEROS: u64 = u64::from_le_bytes(*b"00000000");
const POINT_AND_ZEROS: u64 = u64::from_le_bytes(*b".0000000");

/// The room that [`short_double`] takes.
pub const SHORT_DOUBLE: usize = 17;

/// The shortest digits that read back as `value`, with an exponent below 1e-4 and from
/// `plain_below` up.
#[inline]
pub fn float<F: zmij::Float + Into<f64> + LowerExp>(
    out: &mut BytesMut,
    value: F,
    plain_below: f64,
) {
    let wide: f64 = value.into();
    if wide == 0.0 || (1e-4..plain_below).contains(&wide.abs()) {
        let mut buffer = zmij::Buffer::new();
        let digits = buffer.format_finite(value);
        out.put_slice(digits.strip_suffix(".0").unwrap_or(digits).as_bytes());
    } else if wide.is_nan() {
        out.put_slice(b"NaN");
    } else if wide.is_infinite() {
        out.put_slice(if wide > 0.0 {
            b"Infinity"
        } else {
            b"-Infinity"
        });
    } else {
        let digits = format!("{value:e}");
        let (mantissa, exponent) = digits.split_once('e').unwrap_or((&digits, "0"));
        let _ = write!(
            out,
            "{mantissa}e{:+03}",
            exponent.parse::<i32>().unwrap_or_default()
        );
    }
}

/// Writes what [`float`] would, in half the time, if that has at most seven digits on each side of
/// its point. Gives its length.
///
/// No two decimals of 15 digits are the same double, so one that reads back as `value` is the
/// shortest.
#[inline]
pub fn short_double(out: &mut [u8; SHORT_DOUBLE], value: f64) -> Option<usize> {
    const SCALE: u64 = 10_000_000;
    /// Adding it rounds a number to an integer, which is then in the sum's lowest bits.
    const ROUNDER: f64 = (1_u64 << 52) as f64;
    let size = value.abs();
    let sum = size * SCALE as f64 + ROUNDER;
    if !(1e-4..1e7).contains(&size) || (sum - ROUNDER) / SCALE as f64 != size {
        return None;
    }
    let scaled = sum.to_bits() - ROUNDER.to_bits();
    let whole = eight_digits((scaled / SCALE) as u32);
    let fraction = eight_digits((scaled % SCALE) as u32);
    let sign = usize::from(value < 0.0);
    let zeros = (whole | 1 << 56).trailing_zeros() as usize / 8;
    let point = sign + 8 - zeros;
    *out.first_mut()? = b'-';
    *out.get_mut(sign..)?.first_chunk_mut()? = ((whole + ZEROS) >> (8 * zeros)).to_le_bytes();
    *out.get_mut(point..)?.first_chunk_mut()? = (fraction + POINT_AND_ZEROS).to_le_bytes();
    Some(point + 8 - fraction.leading_zeros() as usize / 8)
}

/// The decimal digits of a number below 10^8, one to a byte, the first in the lowest.
#[inline]
fn eight_digits(number: u32) -> u64 {
    #[expect(clippy::indexing_slicing, reason = "it runs while compiling")]
    static FOUR_DIGITS: [u32; 10_000] = {
        let mut table = [0; 10_000];
        let mut n = 0;
        while n < 10_000 {
            table[n as usize] =
                (n / 1000) | (n / 100 % 10) << 8 | (n / 10 % 10) << 16 | (n % 10) << 24;
            n += 1;
        }
        table
    };
    let four = |number: u32| {
        FOUR_DIGITS
            .get(number as usize)
            .map_or(0, |digits| u64::from(*digits))
    };
    four(number / 10_000) | four(number % 10_000) << 32
}

/// An instant, in microseconds since 1970, in `zone`: `2017-10-31 16:00:00.5+08`. Without a
/// zone it is a `timestamp`, which has no offset.
pub fn timestamp(out: &mut BytesMut, micros: i128, zone: Option<&TimeZone>) {
    // jiff stops at the year 9999; later times keep the offset that the zone has then.
    let second = (micros.clamp(i64::MIN.into(), i64::MAX.into()) as i64)
        .div_euclid(1_000_000)
        .clamp(Timestamp::MIN.as_second(), Timestamp::MAX.as_second());
    let offset = (Timestamp::from_second(second).ok().zip(zone))
        .map_or(0, |(instant, zone)| zone.to_offset(instant).seconds());
    let local = micros + i128::from(offset) * 1_000_000;
    let (days, in_day) = match i64::try_from(local) {
        Ok(local) => (local.div_euclid(DAY_MICROS), local.rem_euclid(DAY_MICROS)),
        Err(_) => (
            local.div_euclid(DAY_MICROS.into()) as i64,
            local.rem_euclid(DAY_MICROS.into()) as i64,
        ),
    };
    let (year, month, day) = civil(days);
    date(out, if year > 0 { year } else { 1 - year }, month, day);
    let seconds = in_day / 1_000_000;
    let clock = [
        pair(b' ', seconds / 3600),
        pair(b':', seconds / 60 % 60),
        pair(b':', seconds % 60),
    ];
    out.extend_from_slice(clock.as_flattened());
    let fraction = eight_digits((in_day % 1_000_000 * 10) as u32);
    out.extend_from_slice(&(fraction + POINT_AND_ZEROS).to_le_bytes());
    out.truncate(out.len() - fraction.leading_zeros() as usize / 8);
    let away = i64::from(offset.abs());
    if zone.is_some() {
        out.extend_from_slice(&pair(if offset < 0 { b'-' } else { b'+' }, away / 3600));
    }
    if away % 3600 != 0 {
        out.extend_from_slice(&pair(b':', away / 60 % 60));
    }
    if away % 60 != 0 {
        out.extend_from_slice(&pair(b':', away % 60));
    }
    if year <= 0 {
        out.put_slice(b" BC");
    }
}

pub fn date(out: &mut BytesMut, year: i64, month: i64, day: i64) {
    if (0..10_000).contains(&year) {
        out.extend_from_slice(&(((eight_digits(year as u32) + ZEROS) >> 32) as u32).to_le_bytes());
    } else {
        let _ = write!(out, "{year}");
    }
    out.extend_from_slice([pair(b'-', month), pair(b'-', day)].as_flattened());
}

/// A separator and two digits.
#[inline]
fn pair(separator: u8, number: i64) -> [u8; 3] {
    [
        separator,
        b'0' + (number / 10 % 10) as u8,
        b'0' + (number % 10) as u8,
    ]
}

/// The year, month and day that lie `days` after 1970-01-01. The calendar repeats every 400 years,
/// which brings any day within jiff's range.
fn civil(days: i64) -> (i64, i64, i64) {
    const CYCLE_DAYS: i64 = 146_097;
    let instant = Timestamp::from_second(days.rem_euclid(CYCLE_DAYS) * 86_400).unwrap_or_default();
    let date = jiff::tz::Offset::UTC.to_datetime(instant).date();
    (
        i64::from(date.year()) + 400 * days.div_euclid(CYCLE_DAYS),
        date.month().into(),
        date.day().into(),
    )
}
