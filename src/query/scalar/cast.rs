//! Which types convert to which, and the conversions.

use bytes::BytesMut;
use rust_decimal::prelude::ToPrimitive;
use rust_decimal::{Decimal, RoundingStrategy};

use super::SqlType::{
    self, Bool, Bytea, Date, Float4, Float8, Int4, Int8, Numeric, Text, TimeOfDay, Timestamp,
    Timestamptz, Unknown,
};
use super::calendar::{INFINITE_NANOS, civil, floor_to, nanos_of, to_instant, to_local};
use super::{DAY_NANOS, SqlValue, named_zone, overflow};
use crate::error::{Error, Result, SqlState};
use crate::protocol::types::text;
use crate::value::{
    Clock, DAY_MICROS, Interval, Literal, TimeBase, TimeLiteral, clock_micros, clock_text,
};

/// A type converts by itself to those after it in its list.
const WIDENINGS: [&[SqlType]; 2] = [
    &[Int4, Int8, Numeric, Float4, Float8],
    &[Date, Timestamp, Timestamptz],
];

/// How unwillingly a value of one type is taken for the other without a cast; `None` if it is not.
pub fn coercion_cost(from: SqlType, to: SqlType) -> Option<usize> {
    let steps = |list: &&[SqlType]| {
        let place = |of| list.iter().position(|own| *own == of);
        place(to)?.checked_sub(place(from)?)
    };
    match from {
        _ if from == to => Some(0),
        Unknown => Some(1),
        _ => WIDENINGS.iter().find_map(steps).map(|_| 1),
    }
}

/// The type of a `CASE` or `UNION` of the two.
pub fn common_type(left: SqlType, right: SqlType) -> Option<SqlType> {
    let fits = |from, to| coercion_cost(from, to).map(|_| to);
    fits(left, right).or_else(|| fits(right, left))
}

pub fn can_cast(from: SqlType, to: SqlType) -> bool {
    let is_related = |list: &&[SqlType]| list.contains(&from) && list.contains(&to);
    from == to
        || WIDENINGS.iter().any(is_related)
        || matches!(
            (from, to),
            (Unknown | Text, _)
                | (_, Text)
                | (Bool, Int4 | Int8 | Float4 | Float8)
                | (Int4 | Int8 | Numeric | Float4 | Float8, Bool)
                | (Timestamp | Timestamptz, TimeOfDay)
                | (Timestamptz, Int8)
                | (Int4 | Int8 | Numeric | Float8, Timestamptz)
        )
}

/// Converts a value that is not null, between types that [`can_cast`] allows. A number and a
/// `timestamptz` convert as the backend's own integer.
pub(super) fn cast(
    value: &SqlValue,
    from: SqlType,
    to: SqlType,
    clock: &Clock,
) -> Result<SqlValue> {
    let zone = &clock.zone;
    let integer = |value: Option<i64>| {
        let fits = |value: &i64| to != Int4 || i32::try_from(*value).is_ok();
        (value.filter(fits).map(SqlValue::Int)).ok_or_else(|| overflow(to))
    };
    Ok(match (value, to) {
        (_, Text) => text_of(value, from, clock)?.into(),
        (SqlValue::Bytes(_), _) => parse(&value.str(), to, clock)?,
        (SqlValue::Bool(value), Float4 | Float8) => f64::from(*value).into(),
        (SqlValue::Bool(value), _) => SqlValue::Int((*value).into()),
        (SqlValue::Float(value), Bool) => (*value != 0.0).into(),
        (SqlValue::Time(nanos), Int8) => clock.precision.ticks(*nanos)?.into(),
        (SqlValue::Time(nanos), Timestamptz) => to_instant(*nanos, zone).into(),
        (SqlValue::Time(nanos), _) => {
            let local = match from {
                Timestamptz => to_local(*nanos, zone),
                _ => *nanos,
            };
            local_as(local, to).into()
        }
        (_, Timestamptz) => {
            let ticks = match from {
                Numeric => value.numeric(),
                _ => cast(value, from, Numeric, clock)?.numeric(),
            };
            let nanos = ticks.checked_mul(clock.precision.nanos_per_tick().into());
            (nanos
                .and_then(|nanos| nanos.to_i128())
                .ok_or_else(|| overflow(to))?)
            .into()
        }
        (SqlValue::Int(value), Bool) => (*value != 0).into(),
        (SqlValue::Int(value), Numeric) => Decimal::from(*value).into(),
        (SqlValue::Int(value), Float4) => f64::from(*value as f32).into(),
        (SqlValue::Int(value), Float8) => (*value as f64).into(),
        (SqlValue::Int(value), _) => integer(Some(*value))?,
        (SqlValue::Numeric(value), Bool) => (!value.is_zero()).into(),
        (SqlValue::Numeric(value), Float4) => parse(&value.to_string(), to, clock)?,
        (SqlValue::Numeric(value), Float8) => float_of(*value).into(),
        (SqlValue::Numeric(value), _) => integer(round(*value, 0).to_i64())?,
        // PostgreSQL keeps only the digits that every value of the type has right.
        (SqlValue::Float(value), Numeric) => {
            let digits = if from == Float4 { 5 } else { 14 };
            let number = numeric_of(&format!("{value:.digits$e}")).or_else(|| {
                let is_tiny = value.abs() < 1.0;
                is_tiny.then(|| format!("{value:.28}").parse().ok())?
            });
            number.ok_or_else(|| overflow(to))?.normalize().into()
        }
        (SqlValue::Float(value), Float4) => {
            let narrow = f64::from(*value as f32);
            if narrow.is_infinite() != value.is_infinite() || (narrow == 0.0) != (*value == 0.0) {
                return Err(overflow(to));
            }
            narrow.into()
        }
        (SqlValue::Float(value), Int4 | Int8) => integer(value.round_ties_even().to_i64())?,
        _ => value.clone(),
    })
}

/// Rounds half away from zero.
pub(super) fn round(value: Decimal, places: u32) -> Decimal {
    value.round_dp_with_strategy(places, RoundingStrategy::MidpointAwayFromZero)
}

/// The nearest float.
pub(super) fn float_of(value: Decimal) -> f64 {
    let digits = value.mantissa();
    // Both operands are exact, so the quotient is rounded once.
    if digits.abs() < 1 << 53 && value.scale() <= 18 {
        return digits as f64 / 10_i64.pow(value.scale()) as f64;
    }
    value.to_string().parse().unwrap_or(f64::NAN)
}

/// The number that `text` spells, if a `numeric` holds it without rounding.
pub fn numeric_of(text: &str) -> Option<Decimal> {
    let (digits, exponent) = text.split_once(['e', 'E']).unwrap_or((text, "0"));
    let number = Decimal::from_str_exact(digits).ok()?;
    let scale = i64::from(number.scale()) - i64::from(exponent.parse::<i32>().ok()?);
    let widened = 10_i128.checked_pow((-scale).max(0).try_into().ok()?)?;
    let digits = number.mantissa().checked_mul(widened)?;
    Decimal::try_from_i128_with_scale(digits, scale.max(0).try_into().ok()?).ok()
}

fn local_as(local: i128, to: SqlType) -> i128 {
    match to {
        Date => floor_to(local, DAY_NANOS, 0),
        TimeOfDay => local.rem_euclid(DAY_NANOS),
        _ => local,
    }
}

fn text_of(value: &SqlValue, of: SqlType, clock: &Clock) -> Result<String> {
    let mut out = BytesMut::new();
    match (value, of) {
        (SqlValue::Float(value), Float4) => text::float(&mut out, *value as f32, 1e6),
        (SqlValue::Float(value), _) => text::float(&mut out, *value, 1e15),
        (SqlValue::Time(nanos), Timestamp | Timestamptz) => {
            let zone = Some(&clock.zone).filter(|_| of == Timestamptz);
            text::timestamp(&mut out, nanos.div_euclid(1000), zone);
        }
        (SqlValue::Time(nanos), Date) => return Ok(civil(*nanos)?.date().to_string()),
        (SqlValue::Time(nanos), _) => return Ok(clock_text((nanos / 1000) as u64)),
        (SqlValue::Bool(value), _) => return Ok(value.to_string()),
        (SqlValue::Int(value), _) => return Ok(value.to_string()),
        (SqlValue::Numeric(value), _) => return Ok(value.to_string()),
        (SqlValue::Interval(value), _) => return Ok(value.to_string()),
        (SqlValue::Bytes(bytes), Bytea) => return Ok(format!("\\x{}", hex::encode(bytes))),
        (SqlValue::Bytes(_) | SqlValue::Null, _) => return Ok(value.str().into()),
    }
    Ok(String::from_utf8_lossy(&out).into())
}

fn parse(whole: &str, to: SqlType, clock: &Clock) -> Result<SqlValue> {
    let text = whole.trim_ascii();
    let is_any = |words: &str| words.split(' ').any(|own| own.eq_ignore_ascii_case(text));
    let float = |value: f64| {
        let has_digit = text.bytes().any(|byte| byte.is_ascii_digit());
        (value.is_finite() || !has_digit).then_some(SqlValue::Float(value))
    };
    let value = match to {
        Bool if is_any("t true y yes on 1") => Some(true.into()),
        Bool => is_any("f false n no off 0").then_some(false.into()),
        Int4 => text.parse::<i32>().ok().map(|own| i64::from(own).into()),
        Int8 => text.parse::<i64>().ok().map(SqlValue::Int),
        Numeric => numeric_of(text).map(SqlValue::Numeric),
        Float4 => text.parse::<f32>().ok().and_then(|own| float(own.into())),
        Float8 => text.parse().ok().and_then(float),
        Bytea => match whole.strip_prefix("\\x") {
            Some(digits) => (hex::decode(digits).ok()).map(|own| SqlValue::Bytes(own.into())),
            None => (!whole.contains('\\')).then(|| SqlValue::text(whole)),
        },
        Text | Unknown => Some(SqlValue::text(whole)),
        SqlType::Interval => Interval::parse(text).map(SqlValue::Interval),
        TimeOfDay => (clock_micros(text).filter(|micros| *micros <= DAY_MICROS))
            .map(|micros| SqlValue::Time(i128::from(micros) * 1000)),
        Date | Timestamp | Timestamptz => parse_time(text, to, clock).map(SqlValue::Time),
    };
    value.ok_or_else(|| {
        let message = format!("invalid input syntax for type {to}: \"{whole:.200}\"");
        Error::new(SqlState::InvalidValue, message)
    })
}

/// A `date` or `timestamp` ignores any zone that the text names.
fn parse_time(text: &str, to: SqlType, clock: &Clock) -> Option<i128> {
    let now = to_local(clock.now.as_nanosecond(), &clock.zone);
    let today = floor_to(now, DAY_NANOS, 0);
    let (local, offset) = match &*text.to_ascii_lowercase() {
        "infinity" => return Some(INFINITE_NANOS),
        "-infinity" => return Some(-INFINITE_NANOS),
        "epoch" => (0, Some(0)),
        "now" => (now, Some(now - clock.now.as_nanosecond())),
        "today" => (today, None),
        "tomorrow" => (today + DAY_NANOS, None),
        "yesterday" => (today - DAY_NANOS, None),
        _ => written_time(text)?,
    };
    Some(match (to, offset) {
        (Timestamptz, Some(offset)) => local - offset,
        (Timestamptz, None) => to_instant(local, &clock.zone),
        _ => local_as(local, to),
    })
}

/// The local time that `text` spells, and its offset if it names a zone.
fn written_time(text: &str) -> Option<(i128, Option<i128>)> {
    if let (Ok(date), 8) = (text.parse::<jiff::civil::Date>(), text.len()) {
        return Some((nanos_of(date.into()), None));
    }
    let nanos = |text: &str| {
        let time = TimeLiteral::parse(text)?;
        Some((nanos_of_literal(&time)?, time.base))
    };
    match nanos(text) {
        Some((local, TimeBase::Local(_))) => Some((local, None)),
        Some((instant, _)) => {
            let zone = text.rfind(['+', '-', 'Z', 'z', 'U', 'u'])?;
            let (local, _) = nanos(text.get(..zone)?)?;
            Some((local, Some(local - instant)))
        }
        None => {
            let (time, zone) = text.rsplit_once(' ')?;
            let (local, TimeBase::Local(_)) = nanos(time)? else {
                return None;
            };
            let zone = named_zone(zone)
                .ok()
                .filter(|_| zone.contains('/') || zone == "GMT")?;
            Some((local, Some(local - to_instant(local, &zone))))
        }
    }
}

fn nanos_of_literal(time: &TimeLiteral) -> Option<i128> {
    let base = match time.base {
        TimeBase::Instant(instant) => instant.as_nanosecond(),
        TimeBase::Local(local) => nanos_of(local),
        TimeBase::Now => return None,
    };
    Some(base + i128::from(time.cycles) * 146_097 * DAY_NANOS)
}

impl SqlValue {
    /// A parameter's value, in the type that it came in. Text has no type yet.
    pub fn of_parameter(literal: &Literal) -> (Self, SqlType) {
        match literal {
            Literal::Null | Literal::Parameter(_) => (Self::Null, Unknown),
            Literal::Boolean(value) => ((*value).into(), Bool),
            Literal::Integer(value) => ((*value).into(), Int8),
            Literal::Float(value) => (f64::from(*value).into(), Float4),
            Literal::Double(value) => ((*value).into(), Float8),
            Literal::Number(text) => match numeric_of(text) {
                Some(number) => (number.into(), Numeric),
                None => (literal.double().into(), Float8),
            },
            Literal::Text(text) | Literal::Untyped(text) => (Self::text(text), Unknown),
            Literal::Date(date) => (nanos_of((*date).into()).into(), Date),
            Literal::Time(time) => match time.base {
                TimeBase::Local(_) => (nanos_of_literal(time).into(), Timestamp),
                _ => (nanos_of_literal(time).into(), Timestamptz),
            },
            Literal::Bytes(bytes) => (Self::Bytes((**bytes).into()), Bytea),
        }
    }
}
