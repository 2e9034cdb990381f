//! `format`, `concat` and `quote_literal`.

use std::iter::Peekable;
use std::str::Chars;

use super::datum::Datum;
use super::functions::{check_length, joined};
use super::snapshot::EvalResult;
use crate::dialect::keywords::quote_ident;
use crate::error::Error;

/// Replaces each `%[position$][-][width]` and `s`, `I` or `L` of `template` with one of `values`.
pub fn format(template: &str, values: &[Datum]) -> EvalResult<Datum> {
    let mut characters = template.chars().peekable();
    let mut text = String::new();
    let mut next = 0;
    while let Some(character) = characters.next() {
        if character != '%' || characters.next_if_eq(&'%').is_some() {
            text.push(character);
            continue;
        }
        let mut width = number(&mut characters);
        if let Some(position) = width
            && characters.next_if_eq(&'$').is_some()
        {
            let first = || Error::invalid("the arguments of format() are numbered from 1");
            next = position.checked_sub(1).ok_or_else(first)?;
            width = None;
        }
        let pads_right = width.is_none() && characters.next_if_eq(&'-').is_some();
        let width = width.or_else(|| number(&mut characters)).unwrap_or(0);
        let value = values.get(next);
        next = next.saturating_add(1);
        let piece = match (characters.next(), value.map(output)) {
            (Some('*'), _) => return Err(super::unrecognised("* as a width in format()").into()),
            (Some('s'), Some(value)) => value.unwrap_or_default(),
            (Some('I'), Some(Some(name))) => quote_ident(&name),
            (Some('L'), Some(value)) => value.map_or("NULL".into(), |text| quote_literal(&text)),
            (Some('I'), Some(None)) => return invalid("null cannot be formatted as an identifier"),
            (Some('s' | 'I' | 'L'), None) => return invalid("too few arguments for format()"),
            _ => return invalid("format() knows only the specifiers %s, %I, %L and %%"),
        };
        check_length((text.len() + piece.len()).saturating_add(width))?;
        let padding = " ".repeat(width.saturating_sub(piece.chars().count()));
        text.extend(if pads_right {
            [piece, padding]
        } else {
            [padding, piece]
        });
    }
    Ok(text.into())
}

pub fn concat(separator: &str, values: &[Datum]) -> EvalResult<Datum> {
    let texts: Vec<Datum> = values.iter().map(|value| output(value).into()).collect();
    joined(&texts, separator)
}

pub fn quote_literal(text: &str) -> String {
    let prefix = if text.contains('\\') { "E" } else { "" };
    let inside = text.replace('\'', "''").replace('\\', r"\\");
    format!("{prefix}'{inside}'")
}

/// A value as a client would see it, which for a boolean is not what a cast gives.
fn output(value: &Datum) -> Option<String> {
    match value {
        Datum::Null => None,
        Datum::Bool(is_true) => Some(if *is_true { "t" } else { "f" }.into()),
        _ => Some(value.to_string()),
    }
}

fn number(characters: &mut Peekable<Chars<'_>>) -> Option<usize> {
    let digits = std::iter::from_fn(|| characters.next_if(char::is_ascii_digit)?.to_digit(10));
    let digits = digits.map(|digit| digit as usize);
    digits.reduce(|number, digit| number.saturating_mul(10).saturating_add(digit))
}

fn invalid(message: &str) -> EvalResult<Datum> {
    Err(Error::invalid(message).into())
}
