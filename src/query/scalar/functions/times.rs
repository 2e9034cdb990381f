//! Dates, times and intervals. A `timestamp` is worked on as a `timestamptz` in UTC.

use jiff::civil::DateTime;
use jiff::tz::TimeZone;

use super::{Operands, ScalarFunction, divisor, function};
use crate::error::{Error, Result};
use crate::query::scalar::SqlType::{
    Date, Float8, Int4, Int8, Interval, Numeric, Text, TimeOfDay, Timestamp, Timestamptz,
};
use crate::query::scalar::calendar::{
    add, age, bin, bucket, checked, difference, extract, extract_from_interval, floor_to, nanos_of,
    to_instant, to_local, truncate,
};
use crate::query::scalar::format::{read_time, write_time};
use crate::query::scalar::{DAY_NANOS, SqlValue, TimeField, named_zone, offset_at, overflow};
use crate::value;

static UTC: TimeZone = TimeZone::UTC;

#[rustfmt::skip]
pub static FUNCTIONS: &[ScalarFunction] = &[
    function("+", &[Timestamp, Interval], Timestamp, |[t, by, ..], _| plus(t, by, &UTC)),
    function("+", &[Interval, Timestamp], Timestamp, |[by, t, ..], _| plus(t, by, &UTC)),
    function("-", &[Timestamp, Interval], Timestamp, |[t, by, ..], _| plus(t, &negated(by)?, &UTC)),
    function("+", &[Timestamptz, Interval], Timestamptz, |[t, by, ..], c| plus(t, by, &c.zone)),
    function("+", &[Interval, Timestamptz], Timestamptz, |[by, t, ..], c| plus(t, by, &c.zone)),
    function("-", &[Timestamptz, Interval], Timestamptz, |[t, by, ..], c| plus(t, &negated(by)?, &c.zone)),
    function("-", &[Timestamp, Timestamp], Interval, |[a, b, ..], _| Ok(difference(a.time(), b.time())?.into())),
    function("-", &[Timestamptz, Timestamptz], Interval, |[a, b, ..], _| Ok(difference(a.time(), b.time())?.into())),
    function("+", &[Date, Int8], Date, |[d, n, ..], _| Ok(checked(d.time() + days(n))?.into())),
    function("+", &[Int8, Date], Date, |[n, d, ..], _| Ok(checked(d.time() + days(n))?.into())),
    function("-", &[Date, Int8], Date, |[d, n, ..], _| Ok(checked(d.time() - days(n))?.into())),
    function("-", &[Date, Date], Int4, |[a, b, ..], _| Ok(i64::from(difference(a.time(), b.time())?.days).into())),
    function("+", &[Date, TimeOfDay], Timestamp, |[d, t, ..], _| Ok((d.time() + t.time()).into())),
    function("+", &[Interval, Interval], Interval, |[a, b, ..], _| interval(a.interval().checked_add(b.interval()))),
    function("-", &[Interval, Interval], Interval, |[a, b, ..], _| {
        interval(a.interval().checked_add(negated(b)?.interval()))
    }),
    function("-", &[Interval], Interval, |[a, ..], _| negated(a)),
    function("*", &[Interval, Float8], Interval, |[a, n, ..], _| interval(a.interval().scaled(|x| x * n.float()))),
    function("*", &[Float8, Interval], Interval, |[n, a, ..], _| interval(a.interval().scaled(|x| x * n.float()))),
    function("/", &[Interval, Float8], Interval, |[a, n, ..], _| {
        let n = divisor(n.float())?;
        interval(a.interval().scaled(|x| x / n))
    }),
    function("now", &[], Timestamptz, |_, c| Ok(c.now.as_nanosecond().into())),
    function("date_trunc", &[Text, Timestamptz], Timestamptz, |[f, t, ..], c| truncated(f, t, &c.zone)),
    function("date_trunc", &[Text, Timestamp], Timestamp, |[f, t, ..], _| truncated(f, t, &UTC)),
    function("date_trunc", &[Text, Timestamptz, Text], Timestamptz, |[f, t, z, ..], _| truncated(f, t, &zone(z)?)),
    function("date_bin", &[Interval, Timestamptz, Timestamptz], Timestamptz, |all, _| binned(all)),
    function("date_bin", &[Interval, Timestamp, Timestamp], Timestamp, |all, _| binned(all)),
    function("time_bucket", &[Interval, Timestamp], Timestamp, |all, _| bucketed(all)),
    function("time_bucket", &[Interval, Timestamptz], Timestamptz, |all, _| bucketed(all)),
    function("time_bucket", &[Interval, Timestamptz, Text], Timestamptz, |[width, t, z, ..], _| {
        let zone = zone(z)?;
        Ok(to_instant(bucket(width.interval(), to_local(t.time(), &zone), None)?, &zone).into())
    }),
    function("time_bucket", &[Interval, Timestamptz, Timestamptz], Timestamptz, |all, _| bucketed(all)),
    function("time_bucket", &[Interval, Timestamptz, Interval], Timestamptz, |[width, t, by, ..], _| {
        let start = bucket(width.interval(), plus(t, &negated(by)?, &UTC)?.time(), None)?;
        plus(&start.into(), by, &UTC)
    }),
    function("extract", &[Text, Timestamp], Numeric, |[f, t, ..], _| extracted(f, t, &UTC)),
    function("extract", &[Text, Timestamptz], Numeric, |[f, t, ..], c| extracted(f, t, &c.zone)),
    function("extract", &[Text, TimeOfDay], Numeric, |[f, t, ..], _| match TimeField::named(&f.str())? {
        TimeField::Clock(_) | TimeField::Epoch => extracted(f, t, &UTC),
        _ => Err(Error::invalid(format!("a time of day has no {}", f.str()))),
    }),
    function("age", &[Timestamptz, Timestamptz], Interval, |[a, b, ..], c| {
        Ok(age(to_local(a.time(), &c.zone), to_local(b.time(), &c.zone))?.into())
    }),
    function("age", &[Timestamp, Timestamp], Interval, |[a, b, ..], _| Ok(age(a.time(), b.time())?.into())),
    // A cast to a timestamp with fewer places.
    function("timestamp of", &[Timestamptz, Int8], Timestamptz, |all, _| Ok(rounded(all))),
    function("timestamp of", &[Timestamp, Int8], Timestamp, |all, _| Ok(rounded(all))),
    function("extract", &[Text, Interval], Numeric, |[f, i, ..], _| {
        Ok(extract_from_interval(TimeField::named(&f.str())?, i.interval())?.into())
    }),
    function("timezone", &[Text, Timestamptz], Timestamp, |[z, t, ..], _| Ok(to_local(t.time(), &zone(z)?).into())),
    function("timezone", &[Text, Timestamp], Timestamptz, |[z, t, ..], _| Ok(to_instant(t.time(), &zone(z)?).into())),
    function("to_timestamp", &[Float8], Timestamptz, |[seconds, ..], _| {
        // PostgreSQL rounds the microseconds since 2000.
        let micros = ((seconds.float() - 946_684_800.0) * 1e6).round_ties_even();
        let micros = Some(micros).filter(|own| own.abs() < 9e18).ok_or_else(|| overflow(Timestamp))?;
        Ok(((micros as i128 + 946_684_800_000_000) * 1000).into())
    }),
    function("to_timestamp", &[Text, Text], Timestamptz, |[text, template, ..], c| {
        Ok(to_instant(read_time(&text.str(), &template.str())?, &c.zone).into())
    }),
    function("to_date", &[Text, Text], Date, |[text, template, ..], _| {
        Ok(floor_to(read_time(&text.str(), &template.str())?, DAY_NANOS, 0).into())
    }),
    function("to_char", &[Timestamptz, Text], Text, |[t, template, ..], c| {
        let offset = offset_at(t.time(), &c.zone);
        Ok(write_time(t.time() + offset, offset, &template.str())?.into())
    }),
    function("to_char", &[Timestamp, Text], Text, |[t, template, ..], _| {
        Ok(write_time(t.time(), 0, &template.str())?.into())
    }),
    function("make_date", &[Int8, Int8, Int8], Date, |all, _| Ok(made(all)?.into())),
    function("make_timestamp", &[Int8, Int8, Int8, Int8, Int8, Float8], Timestamp, |all, _| Ok(made(all)?.into())),
    function("make_timestamptz", &[Int8, Int8, Int8, Int8, Int8, Float8], Timestamptz, |all, c| {
        Ok(to_instant(made(all)?, &c.zone).into())
    }),
];

fn interval(value: Option<value::Interval>) -> Result<SqlValue> {
    value.map(Into::into).ok_or_else(|| overflow(Interval))
}

fn negated(value: &SqlValue) -> Result<SqlValue> {
    interval(value.interval().checked_neg())
}

fn days(count: &SqlValue) -> i128 {
    i128::from(count.int()) * DAY_NANOS
}

fn zone(name: &SqlValue) -> Result<TimeZone> {
    named_zone(&name.str())
}

fn plus(time: &SqlValue, by: &SqlValue, zone: &TimeZone) -> Result<SqlValue> {
    add(time.time(), by.interval(), zone).map(Into::into)
}

fn truncated(field: &SqlValue, time: &SqlValue, zone: &TimeZone) -> Result<SqlValue> {
    truncate(TimeField::named(&field.str())?, time.time(), zone).map(Into::into)
}

fn extracted(field: &SqlValue, time: &SqlValue, zone: &TimeZone) -> Result<SqlValue> {
    extract(TimeField::named(&field.str())?, time.time(), zone).map(Into::into)
}

/// PostgreSQL rounds a half away from the start of 2000.
fn rounded([time, places, ..]: Operands<'_>) -> SqlValue {
    const YEAR_2000: i128 = 10_957 * DAY_NANOS;
    let (since, unit) = (
        time.time() - YEAR_2000,
        10_i128.pow(9 - places.int() as u32),
    );
    (YEAR_2000 + (since + since.signum() * unit / 2) / unit * unit).into()
}

fn binned([stride, time, origin, ..]: Operands<'_>) -> Result<SqlValue> {
    bin(stride.interval(), time.time(), origin.time()).map(Into::into)
}

fn bucketed([width, time, origin, ..]: Operands<'_>) -> Result<SqlValue> {
    let origin = (!origin.is_null()).then(|| origin.time());
    bucket(width.interval(), time.time(), origin).map(Into::into)
}

fn made([year, month, day, hour, minute, seconds, _]: Operands<'_>) -> Result<i128> {
    let small = |value: &SqlValue| i8::try_from(value.int()).unwrap_or(-1);
    let year = i16::try_from(year.int()).ok().filter(|year| *year > 0);
    let start = year
        .filter(|_| (0.0..=60.0).contains(&seconds.float()))
        .and_then(|year| {
            DateTime::new(
                year,
                small(month),
                small(day),
                small(hour),
                small(minute),
                0,
                0,
            )
            .ok()
        });
    let micros = (seconds.float() * 1e6).round_ties_even() as i128;
    Ok(nanos_of(start.ok_or_else(|| overflow(Timestamp))?) + micros * 1000)
}
