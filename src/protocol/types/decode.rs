//! Reads a parameter into a value. Whatever it holds, it stays one value.

use std::fmt::Write;

use jiff::tz::Offset;
use jiff::{SignedDuration, Timestamp};

use super::{EPOCH_MICROS, PgType};
use crate::error::{Error, Result, SqlState};
use crate::protocol::fields::{FieldReader, utf8};
use crate::value::{Interval, Literal, TimeBase, TimeLiteral, clock_text};

/// Reads a value that is not null. `oid` is 0 where the client left the type open.
#[inline]
pub fn decode(bytes: &[u8], oid: u32, binary: bool) -> Result<Literal> {
    let pg_type = PgType::from_oid(oid).filter(|pg_type| *pg_type != PgType::Unknown);
    match (pg_type, binary) {
        (Some(PgType::Text | PgType::Varchar | PgType::Bpchar | PgType::Name), _) => {
            Ok(Literal::Text(text(bytes)?.into()))
        }
        (Some(pg_type), true) => from_binary(bytes, pg_type).ok_or_else(|| {
            Error::new(
                SqlState::InvalidBinary,
                format!(
                    "{} bytes are not a valid binary {}",
                    bytes.len(),
                    pg_type.name()
                ),
            )
        }),
        (Some(pg_type), false) => {
            let text = text(bytes)?;
            from_text(text, pg_type).ok_or_else(|| {
                Error::new(
                    SqlState::InvalidValue,
                    format!(
                        "invalid input syntax for type {}: \"{text}\"",
                        pg_type.name()
                    ),
                )
            })
        }
        (None, false) => Ok(Literal::Untyped(text(bytes)?.into())),
        (None, true) if oid == 0 => Ok(Literal::Bytes(bytes.into())),
        (None, true) => Err(Error::unsupported(format!(
            "binary values of the type with OID {oid} are not supported"
        ))),
    }
}

fn text(bytes: &[u8]) -> Result<&str> {
    if bytes.contains(&0) {
        return Err(Error::new(
            SqlState::InvalidEncoding,
            "invalid byte sequence for encoding \"UTF8\": 0x00",
        ));
    }
    utf8(bytes)
}

fn from_text(text: &str, pg_type: PgType) -> Option<Literal> {
    let untyped = Literal::Untyped(text.into());
    Some(match pg_type {
        PgType::Bool => Literal::Boolean(untyped.boolean()?),
        PgType::Int2 | PgType::Int4 | PgType::Int8 | PgType::Oid => {
            Literal::Integer(untyped.integer()?)
        }
        PgType::Float4 => Literal::Float(untyped.double().and(text.trim_ascii().parse().ok())?),
        PgType::Float8 => Literal::Double(untyped.double()?),
        PgType::Numeric => match untyped.double()? {
            finite if finite.is_finite() => Literal::Number(text.trim_ascii().into()),
            special => Literal::Double(special),
        },
        PgType::Bytea => Literal::Bytes(hex::decode(text.strip_prefix("\\x")?).ok()?.into()),
        PgType::Date => Literal::Date(text.trim_ascii().get(..10)?.parse().ok()?),
        PgType::Timestamp | PgType::Timestamptz => {
            Literal::Time(Box::new(TimeLiteral::parse(text)?))
        }
        PgType::Time | PgType::Interval => untyped,
        PgType::Text | PgType::Varchar | PgType::Bpchar | PgType::Name | PgType::Unknown => untyped,
    })
}

#[inline]
fn from_binary(bytes: &[u8], pg_type: PgType) -> Option<Literal> {
    let instant = || {
        Timestamp::from_microsecond(
            i64::from_be_bytes(bytes.try_into().ok()?).checked_add(EPOCH_MICROS)?,
        )
        .ok()
    };
    Some(match pg_type {
        PgType::Bool => Literal::Boolean(u8::from_be_bytes(bytes.try_into().ok()?) != 0),
        PgType::Int2 => Literal::Integer(i16::from_be_bytes(bytes.try_into().ok()?).into()),
        PgType::Int4 => Literal::Integer(i32::from_be_bytes(bytes.try_into().ok()?).into()),
        PgType::Oid => Literal::Integer(u32::from_be_bytes(bytes.try_into().ok()?).into()),
        PgType::Int8 => Literal::Integer(i64::from_be_bytes(bytes.try_into().ok()?)),
        PgType::Float4 => Literal::Float(f32::from_be_bytes(bytes.try_into().ok()?)),
        PgType::Float8 => Literal::Double(f64::from_be_bytes(bytes.try_into().ok()?)),
        PgType::Numeric => numeric(FieldReader(bytes))?,
        PgType::Date => {
            let days = SignedDuration::from_secs(
                i64::from(i32::from_be_bytes(bytes.try_into().ok()?)) * 86_400,
            );
            Literal::Date(jiff::civil::date(2000, 1, 1).checked_add(days).ok()?)
        }
        PgType::Timestamp => time(TimeBase::Local(Offset::UTC.to_datetime(instant()?))),
        PgType::Timestamptz => time(TimeBase::Instant(instant()?)),
        PgType::Time => {
            Literal::Untyped(clock_text(u64::from_be_bytes(bytes.try_into().ok()?)).into())
        }
        PgType::Interval => Literal::Untyped(Interval::from_bytes(bytes)?.to_string().into()),
        PgType::Bytea
        | PgType::Text
        | PgType::Varchar
        | PgType::Bpchar
        | PgType::Name
        | PgType::Unknown => Literal::Bytes(bytes.into()),
    })
}

fn time(base: TimeBase) -> Literal {
    Literal::Time(Box::new(base.into()))
}

/// A count of base-10000 digits, the weight of the first, a sign, the decimal places, and the
/// digits.
fn numeric(mut fields: FieldReader<'_>) -> Option<Literal> {
    let count = fields.count().ok()?;
    let weight = i16::from_be_bytes(fields.array().ok()?);
    let sign = fields.count().ok()?;
    let scale = fields.count().ok()?;
    let digits: Vec<usize> = (0..count)
        .map(|_| fields.count().ok().filter(|digit| *digit < 10_000))
        .collect::<Option<_>>()?;
    let sign = match fields.end(sign).ok()? {
        0x0000 => "",
        0x4000 => "-",
        0xC000 => return Some(Literal::Double(f64::NAN)),
        0xD000 => return Some(Literal::Double(f64::INFINITY)),
        0xF000 => return Some(Literal::Double(f64::NEG_INFINITY)),
        _ => return None,
    };
    // No DOUBLE needs more places than these, and eight bytes must not turn into a hundred
    // kilobytes.
    if weight > 100 || scale > 400 {
        return None;
    }
    let spell = |powers: &mut dyn Iterator<Item = i32>| {
        powers.fold(String::new(), |mut text, power| {
            let digit = usize::try_from(i32::from(weight) - power)
                .ok()
                .and_then(|at| digits.get(at));
            let _ = write!(text, "{:04}", digit.unwrap_or(&0));
            text
        })
    };
    let whole = spell(&mut (0..=i32::from(weight)).rev());
    let whole = Some(whole.trim_start_matches('0'))
        .filter(|whole| !whole.is_empty())
        .unwrap_or("0");
    let fraction = spell(&mut (1..=scale.div_ceil(4) as i32).map(|place| -place));
    let point = if scale == 0 { "" } else { "." };
    Some(Literal::Number(
        format!("{sign}{whole}{point}{}", fraction.get(..scale)?).into(),
    ))
}
