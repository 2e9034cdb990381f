//! Arithmetic. On integers it is that of `numeric`, so that `/` keeps the fraction.

use rust_decimal::prelude::ToPrimitive;
use rust_decimal::{Decimal, RoundingStrategy};

use super::{Operands, ScalarFunction, divisor, function};
use crate::error::{Error, Result};
use crate::query::scalar::SqlType::{self, Float4, Float8, Int4, Int8, Numeric};
use crate::query::scalar::{SqlValue, overflow};

const NUMERICS: &[SqlType] = &[Numeric, Numeric];
const FLOATS: &[SqlType] = &[Float8, Float8];

/// A function of one `float8`, which fails outside its domain.
macro_rules! of_float {
    ($name:literal, $function:expr) => {
        function($name, &[Float8], Float8, |operands @ [a, ..], _| {
            finite($function(a.float()), operands)
        })
    };
}

#[rustfmt::skip]
pub static FUNCTIONS: &[ScalarFunction] = &[
    function("+", NUMERICS, Numeric, |[a, b, ..], _| exact(a.numeric().checked_add(b.numeric()))),
    function("-", NUMERICS, Numeric, |[a, b, ..], _| exact(a.numeric().checked_sub(b.numeric()))),
    function("*", NUMERICS, Numeric, |[a, b, ..], _| exact(a.numeric().checked_mul(b.numeric()))),
    function("/", NUMERICS, Numeric, |[a, b, ..], _| exact(a.numeric().checked_div(divisor(b.numeric())?))),
    function("%", NUMERICS, Numeric, |[a, b, ..], _| exact(a.numeric().checked_rem(divisor(b.numeric())?))),
    function("+", FLOATS, Float8, |all @ [a, b, ..], _| finite(a.float() + b.float(), all)),
    function("-", FLOATS, Float8, |all @ [a, b, ..], _| finite(a.float() - b.float(), all)),
    function("*", FLOATS, Float8, |all @ [a, b, ..], _| finite(a.float() * b.float(), all)),
    function("/", FLOATS, Float8, |all @ [a, b, ..], _| finite(a.float() / divisor(b.float())?, all)),
    function("%", FLOATS, Float8, |all @ [a, b, ..], _| finite(a.float() % divisor(b.float())?, all)),
    function("^", FLOATS, Float8, |all @ [a, b, ..], _| finite(a.float().powf(b.float()), all)),
    function("&", &[Int8, Int8], Int8, |[a, b, ..], _| Ok((a.int() & b.int()).into())),
    function("|", &[Int8, Int8], Int8, |[a, b, ..], _| Ok((a.int() | b.int()).into())),
    function("-", &[Int4], Int4, |[a, ..], _| int4(-a.int())),
    function("-", &[Int8], Int8, |[a, ..], _| int8(a.int().checked_neg())),
    function("-", &[Numeric], Numeric, |[a, ..], _| exact(Some(-a.numeric()))),
    function("-", &[Float8], Float8, |[a, ..], _| Ok((-a.float()).into())),
    function("-", &[Float4], Float4, |[a, ..], _| Ok((-a.float()).into())),
    function("abs", &[Float8], Float8, |[a, ..], _| Ok(a.float().abs().into())),
    function("abs", &[Float4], Float4, |[a, ..], _| Ok(a.float().abs().into())),
    function("abs", &[Int4], Int4, |[a, ..], _| int4(a.int().abs())),
    function("abs", &[Int8], Int8, |[a, ..], _| int8(a.int().checked_abs())),
    function("abs", &[Numeric], Numeric, |[a, ..], _| Ok(a.numeric().abs().into())),
    function("div", NUMERICS, Numeric, |[a, b, ..], _| {
        exact(a.numeric().checked_div(divisor(b.numeric())?).map(|own| own.trunc()))
    }),
    function("floor", &[Numeric], Numeric, |[a, ..], _| exact(Some(a.numeric().floor()))),
    function("ceil", &[Numeric], Numeric, |[a, ..], _| exact(Some(a.numeric().ceil()))),
    function("trunc", &[Numeric], Numeric, |all, _| rounded(all, RoundingStrategy::ToZero)),
    function("trunc", &[Numeric, Int8], Numeric, |all, _| rounded(all, RoundingStrategy::ToZero)),
    function("round", &[Numeric], Numeric, |all, _| rounded(all, RoundingStrategy::MidpointAwayFromZero)),
    function("round", &[Numeric, Int8], Numeric, |all, _| rounded(all, RoundingStrategy::MidpointAwayFromZero)),
    // PostgreSQL has no such function. This is IoTDB's.
    function("round", &[Float8, Int8], Float8, |all @ [a, places, ..], _| {
        let scale = 10_f64.powf(places.int() as f64);
        finite((a.float() * scale).round_ties_even() / scale, all)
    }),
    of_float!("floor", f64::floor),
    of_float!("ceil", f64::ceil),
    of_float!("trunc", f64::trunc),
    of_float!("round", f64::round_ties_even),
    of_float!("sign", |x: f64| f64::from(i8::from(x > 0.0) - i8::from(x < 0.0))),
    of_float!("sqrt", f64::sqrt),
    of_float!("cbrt", f64::cbrt),
    of_float!("exp", f64::exp),
    of_float!("ln", f64::ln),
    of_float!("log", f64::log10),
    of_float!("degrees", f64::to_degrees),
    of_float!("radians", f64::to_radians),
    of_float!("sin", f64::sin),
    of_float!("cos", f64::cos),
    of_float!("tan", f64::tan),
    of_float!("asin", f64::asin),
    of_float!("acos", f64::acos),
    of_float!("atan", f64::atan),
    of_float!("sinh", f64::sinh),
    of_float!("cosh", f64::cosh),
    of_float!("tanh", f64::tanh),
    function("log", FLOATS, Float8, |all @ [base, a, ..], _| finite(a.float().log(base.float()), all)),
    function("atan2", FLOATS, Float8, |[a, b, ..], _| Ok(a.float().atan2(b.float()).into())),
    function("pi", &[], Float8, |_, _| Ok(std::f64::consts::PI.into())),
    function("width_bucket", &[Float8, Float8, Float8, Int8], Int4, |all, _| width_bucket(all)),
    // Stands before an argument that must be an integer, and is the result of arithmetic.
    function("integer of", &[Numeric], Int8, |[a, ..], _| match a.numeric() {
        value if value.is_integer() => int8(value.to_i64()),
        value => Err(Error::invalid(format!("{value} is not an integer"))),
    }),
    // A cast to `numeric(precision, scale)`. The scale comes first.
    function("numeric of", &[Numeric, Int8, Int8], Numeric, |all @ [_, _, precision, ..], _| {
        let value = rounded(all, RoundingStrategy::MidpointAwayFromZero)?;
        let digits = value.numeric().mantissa().unsigned_abs().checked_ilog10();
        exact(Some(value.numeric()).filter(|_| digits.is_none_or(|own| i64::from(own) < precision.int())))
    }),
];

/// A `numeric` has no minus zero.
fn exact(value: Option<Decimal>) -> Result<SqlValue> {
    let value = value.ok_or_else(|| overflow(Numeric))?;
    Ok(if value.is_zero() { value.abs() } else { value }.into())
}

fn int4(value: i64) -> Result<SqlValue> {
    (i32::try_from(value).map(|_| value.into())).map_err(|_| overflow(Int4))
}

fn int8(value: Option<i64>) -> Result<SqlValue> {
    value.map(SqlValue::Int).ok_or_else(|| overflow(Int8))
}

/// As in PostgreSQL, finite operands never give an infinity or a NaN.
fn finite(value: f64, operands: Operands<'_>) -> Result<SqlValue> {
    if value.is_finite() || operands.iter().any(|own| !own.float().is_finite()) {
        Ok(value.into())
    } else if value.is_nan() {
        Err(Error::invalid(
            "an argument is outside its function's domain",
        ))
    } else {
        Err(overflow(Float8))
    }
}

fn rounded([value, places, ..]: Operands<'_>, strategy: RoundingStrategy) -> Result<SqlValue> {
    let places = places.int().clamp(-28, 28);
    if let Ok(places) = u32::try_from(places) {
        let mut rounded = value.numeric().round_dp_with_strategy(places, strategy);
        rounded.rescale(places);
        return exact(Some(rounded));
    }
    let unit = Decimal::from_i128_with_scale(10_i128.pow(places.unsigned_abs() as u32), 0);
    let units = value.numeric().checked_div(unit);
    exact(units.and_then(|own| own.round_dp_with_strategy(0, strategy).checked_mul(unit)))
}

fn width_bucket([value, first, last, count, ..]: Operands<'_>) -> Result<SqlValue> {
    let (value, first, last) = (value.float(), first.float(), last.float());
    let share = (value - first) / (last - first);
    if count.int() <= 0 || first == last || share.is_nan() {
        return Err(Error::invalid(
            "the bounds or the count of width_bucket are not valid",
        ));
    }
    int4(match share {
        ..0.0 => 0,
        1.0.. => count.int().saturating_add(1),
        _ => (count.int() as f64 * (value - first) / (last - first)) as i64 + 1,
    })
}
