//! Gives constants the types that casts, and comparisons with `time`, ask for.

use super::Expr;
use crate::error::{Error, Result, SqlState};
use crate::value::{DataType, Literal, TimeBase, TimeLiteral};

/// `literal::data_type`. Null and parameters stay as they are.
pub fn convert(literal: Literal, data_type: DataType) -> Result<Literal> {
    let open = match literal {
        Literal::Null | Literal::Parameter(_) => return Ok(literal),
        Literal::Text(text) => Literal::Untyped(text),
        other => other,
    };
    let converted = match (data_type, &open) {
        (DataType::Boolean, _) => open.boolean().map(Literal::Boolean),
        (DataType::Int32, _) => open
            .integer()
            .filter(|value| i32::try_from(*value).is_ok())
            .map(Literal::Integer),
        (DataType::Int64, _) => open.integer().map(Literal::Integer),
        (DataType::Float | DataType::Double, Literal::Untyped(text)) => {
            open.double().map(|value| match value {
                f64::INFINITY => Literal::Number("Infinity".into()),
                f64::NEG_INFINITY => Literal::Number("-Infinity".into()),
                _ if value.is_nan() => Literal::Number("NaN".into()),
                _ => Literal::Number(text.trim_ascii().into()),
            })
        }
        (DataType::Float | DataType::Double, _) => open.double().map(|_| open.clone()),
        (DataType::Text | DataType::String, _) => Some(Literal::Text(open.to_string().into())),
        (DataType::Timestamp, _) => time(&open),
        (DataType::Date, Literal::Date(_)) | (DataType::Blob, Literal::Bytes(_)) => {
            Some(open.clone())
        }
        // A time or an offset after the date is dropped, as in PostgreSQL.
        (DataType::Date, _) => {
            match open
                .to_string()
                .trim_ascii()
                .split([' ', 'T'])
                .next()
                .and_then(TimeBase::parse)
            {
                Some(TimeBase::Local(local)) => Some(Literal::Date(local.date())),
                _ => None,
            }
        }
        (DataType::Blob, Literal::Untyped(text)) => match text.strip_prefix("\\x") {
            Some(digits) => hex::decode(digits)
                .ok()
                .map(|bytes| Literal::Bytes(bytes.into())),
            None => (!text.contains('\\')).then(|| Literal::Bytes(text.as_bytes().into())),
        },
        (DataType::Blob, _) => None,
    };
    converted.ok_or_else(|| misfit(&open, data_type.name()))
}

/// Converts text or a date to a time, for a place where a time is expected.
#[inline]
pub fn read_as_time(literal: &mut Literal) -> Result<()> {
    if matches!(
        literal,
        Literal::Text(_) | Literal::Untyped(_) | Literal::Date(_)
    ) {
        *literal = time(literal).ok_or_else(|| {
            misfit(literal, "time").with_hint(
                "Write an integer since the epoch, or an ISO time such as 2024-03-04T05:06:07+01:00.",
            )
        })?;
    }
    Ok(())
}

/// Applies [`read_as_time`] to each constant in `expr` that is compared with `time`.
pub fn read_as_times(expr: &mut Expr) -> Result<()> {
    let mut pending = vec![expr];
    while let Some(expr) = pending.pop() {
        if let Expr::In {
            operand, values, ..
        } = expr
            && **operand == Expr::Time
        {
            values.iter_mut().try_for_each(read_as_time)?;
        }
        let compares = matches!(expr, Expr::Compare(..) | Expr::Between { .. });
        let operands = expr.operands_mut();
        let with_time = compares && operands.iter().any(|operand| **operand == Expr::Time);
        for operand in operands {
            match operand {
                Expr::Literal(literal) if with_time => read_as_time(literal)?,
                _ => pending.push(operand),
            }
        }
    }
    Ok(())
}

fn time(literal: &Literal) -> Option<Literal> {
    let time = match literal {
        Literal::Time(_) => return Some(literal.clone()),
        Literal::Date(date) => TimeBase::Local((*date).into()).into(),
        Literal::Text(text) | Literal::Untyped(text) => match text.trim_ascii().parse() {
            Ok(ticks) => return Some(Literal::Integer(ticks)),
            Err(_) => TimeLiteral::parse(text)?,
        },
        _ => return literal.integer().map(Literal::Integer),
    };
    Some(Literal::Time(Box::new(time)))
}

fn misfit(literal: &Literal, wanted: &str) -> Error {
    let shown: String = literal.to_string().chars().take(60).collect();
    Error::new(
        SqlState::InvalidValue,
        format!("'{shown}' is not a valid {wanted} value"),
    )
}
