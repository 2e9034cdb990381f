//! The operators of catalog queries, and the functions that stand for pieces of syntax.

use super::datum::DatumType::{
    Bool, Int8, Open, RegClass, RegNamespace, RegType, RegTypes, Text, Texts,
};
use super::datum::{Datum, DatumType, overflow};
use super::evaluate::Evaluator;
use super::functions::{Arguments, BuiltinFunction, function};
use super::names::{name_of, oid_of};
use super::snapshot::EvalResult;
use crate::error::{Error, SqlState};

/// The two operands of an operator have been brought to one type.
const PAIR: &[DatumType] = &[Open, Open];
const TEXTS: &[DatumType] = &[Text, Text];

pub static OPERATORS: &[BuiltinFunction] = &[
    function("=", PAIR, Bool, |_, [a, b, _]| Ok((a == b).into())),
    function("<>", PAIR, Bool, |_, [a, b, _]| Ok((a != b).into())),
    function("<", PAIR, Bool, |_, [a, b, _]| Ok((a < b).into())),
    function("<=", PAIR, Bool, |_, [a, b, _]| Ok((a <= b).into())),
    function(">", PAIR, Bool, |_, [a, b, _]| Ok((a > b).into())),
    function(">=", PAIR, Bool, |_, [a, b, _]| Ok((a >= b).into())),
    function("IS", PAIR, Bool, |_, [a, b, _]| Ok((a == b).into())).taking_nulls(),
    function("NOT", &[Bool], Bool, |_, [a, ..]| Ok((!a.is_true()).into())),
    function("+", PAIR, Open, |_, operands| {
        arithmetic(operands, i64::checked_add)
    }),
    function("-", PAIR, Open, |_, operands| {
        arithmetic(operands, i64::checked_sub)
    }),
    function("*", PAIR, Open, |_, operands| {
        arithmetic(operands, i64::checked_mul)
    }),
    function("/", PAIR, Open, |_, operands| {
        arithmetic(operands, i64::checked_div)
    }),
    function("%", PAIR, Open, |_, operands| {
        arithmetic(operands, i64::checked_rem)
    }),
    function("&", PAIR, Open, |_, operands| {
        arithmetic(operands, |a, b| Some(a & b))
    }),
    function("||", TEXTS, Text, |_, [a, b, _]| {
        Ok(format!("{a}{b}").into())
    }),
    function("~", TEXTS, Bool, |e, [text, pattern, _]| {
        e.matches(text, format!("(?s){pattern}"))
    }),
    function("~*", TEXTS, Bool, |e, [text, pattern, _]| {
        e.matches(text, format!("(?si){pattern}"))
    }),
    function("LIKE", &[Text, Text, Text], Bool, |e, operands| {
        like(e, operands, "s")
    }),
    function("ILIKE", &[Text, Text, Text], Bool, |e, operands| {
        like(e, operands, "si")
    }),
    function("nullif", PAIR, Open, |_, [a, b, _]| {
        Ok(if a == b { Datum::Null } else { a.clone() })
    })
    .taking_nulls(),
    function("coalesce", PAIR, Open, |_, [a, b, _]| {
        Ok(if *a == Datum::Null { b } else { a }.clone())
    })
    .taking_nulls(),
    function("ARRAY||", PAIR, Open, |_, [a, b, _]| match (a, b) {
        (Datum::Null, Datum::Null) => Ok(Datum::Null),
        _ => Ok(a.elements().iter().chain(b.elements()).cloned().collect()),
    })
    .taking_nulls(),
    function("ARRAY[]", &[Open, Int8], Open, |_, [array, index, _]| {
        let index = usize::try_from(index.int())
            .ok()
            .and_then(|index| index.checked_sub(1));
        Ok(index
            .and_then(|index| array.elements().get(index))
            .cloned()
            .into())
    }),
    function("EXISTS", &[Open], Bool, |_, [rows, ..]| {
        Ok((!rows.elements().is_empty()).into())
    }),
    function("SINGLE", &[Open], Open, |_, [rows, ..]| {
        match rows.elements() {
            [] => Ok(Datum::Null),
            [only] => Ok(only.clone()),
            _ => Err(Error::invalid(
                "more than one row returned by a subquery used as an expression",
            )
            .into()),
        }
    }),
    function("::RegClass", &[Text], RegClass, |e, [name, ..]| {
        to_oid(e, RegClass, name, SqlState::UnknownTable)
    }),
    function("::RegType", &[Text], RegType, |e, [name, ..]| {
        to_oid(e, RegType, name, SqlState::NotFound)
    }),
    function("::RegNamespace", &[Text], RegNamespace, |e, [name, ..]| {
        to_oid(e, RegNamespace, name, SqlState::UnknownSchema)
    }),
    function("::RegTypes", &[Texts], RegTypes, |e, [names, ..]| {
        each(names, |name| to_oid(e, RegType, name, SqlState::NotFound))
    }),
    function("RegTypes::", &[Open], Texts, |e, [oids, ..]| {
        each(oids, |oid| to_name(e, RegType, oid))
    }),
    function("RegClass::", &[Open], Text, |e, [oid, ..]| {
        to_name(e, RegClass, oid)
    }),
    function("RegType::", &[Open], Text, |e, [oid, ..]| {
        to_name(e, RegType, oid)
    }),
    function("RegNamespace::", &[Open], Text, |e, [oid, ..]| {
        to_name(e, RegNamespace, oid)
    }),
];

fn arithmetic(operands: Arguments<'_>, apply: fn(i64, i64) -> Option<i64>) -> EvalResult<Datum> {
    match operands {
        [Datum::Int(a), Datum::Int(b), _] => Ok(apply(*a, *b).ok_or_else(overflow)?.into()),
        _ => Err(super::unrecognised("arithmetic on anything but integers").into()),
    }
}

fn like(
    evaluator: &mut Evaluator<'_>,
    [text, pattern, escape]: Arguments<'_>,
    flags: &str,
) -> EvalResult<Datum> {
    let mut characters = pattern.text().chars();
    let mut expression = format!("(?{flags})^");
    while let Some(character) = characters.next() {
        let literal = |character: char| regex::escape(character.encode_utf8(&mut [0; 4]));
        expression += &match character {
            _ if escape.text().starts_with(character) => {
                literal(characters.next().ok_or_else(|| {
                    Error::invalid("a LIKE pattern ends with its escape character")
                })?)
            }
            '%' => ".*".into(),
            '_' => ".".into(),
            _ => literal(character),
        };
    }
    evaluator.matches(text, expression + "$")
}

/// Converts each element of an array that is not null.
fn each(array: &Datum, convert: impl Fn(&Datum) -> EvalResult<Datum>) -> EvalResult<Datum> {
    let elements = array.elements().iter().map(|element| match element {
        Datum::Null => Ok(Datum::Null),
        _ => convert(element),
    });
    elements.collect()
}

pub fn to_oid(
    evaluator: &Evaluator<'_>,
    kind: DatumType,
    name: &Datum,
    missing: SqlState,
) -> EvalResult<Datum> {
    match name
        .cast(Int8)
        .or_else(|_| oid_of(kind, name.text(), evaluator.snapshot))?
    {
        Datum::Null => Err(Error::new(missing, format!("{name} does not exist")).into()),
        oid => Ok(oid),
    }
}

fn to_name(evaluator: &Evaluator<'_>, kind: DatumType, oid: &Datum) -> EvalResult<Datum> {
    Ok(name_of(kind, oid.int(), evaluator.snapshot)?
        .unwrap_or_else(|| oid.to_string())
        .into())
}
