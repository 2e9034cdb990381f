//! Text. Positions count characters, from 1.

use md5::{Digest, Md5};

use super::{Operands, ScalarFunction, function};
use crate::error::{Error, Result, SqlState};
use crate::query::scalar::SqlType::{self, Bool, Int4, Int8, Text};
use crate::query::scalar::SqlValue;

/// Nested calls could otherwise make a text of any length.
const MAX_BYTES: usize = 1 << 20;
const TEXTS: &[SqlType] = &[Text, Text];

#[rustfmt::skip]
pub static FUNCTIONS: &[ScalarFunction] = &[
    function("||", TEXTS, Text, |[a, b, ..], _| {
        room(a.bytes().len() + b.bytes().len())?;
        Ok(SqlValue::Bytes([a.bytes(), b.bytes()].concat().into()))
    }),
    function("lower", &[Text], Text, |[a, ..], _| Ok(a.str().to_lowercase().into())),
    function("upper", &[Text], Text, |[a, ..], _| Ok(a.str().to_uppercase().into())),
    function("initcap", &[Text], Text, |[a, ..], _| {
        let text = a.str().to_lowercase();
        let capitalised = |word: &str| {
            let mut rest = word.chars();
            rest.next().into_iter().flat_map(char::to_uppercase).chain(rest).collect::<String>()
        };
        Ok(text.split_inclusive(|c: char| !c.is_alphanumeric()).map(capitalised).collect::<String>().into())
    }),
    function("length", &[Text], Int4, |[a, ..], _| Ok(length(&a.str()).into())),
    function("btrim", &[Text], Text, |all, _| trimmed(all, true, true)),
    function("btrim", TEXTS, Text, |all, _| trimmed(all, true, true)),
    function("ltrim", &[Text], Text, |all, _| trimmed(all, true, false)),
    function("ltrim", TEXTS, Text, |all, _| trimmed(all, true, false)),
    function("rtrim", &[Text], Text, |all, _| trimmed(all, false, true)),
    function("rtrim", TEXTS, Text, |all, _| trimmed(all, false, true)),
    function("substr", &[Text, Int8], Text, |[a, from, ..], _| Ok(slice(a, from.int().saturating_sub(1), i64::MAX))),
    function("substr", &[Text, Int8, Int8], Text, |[a, from, count, ..], _| {
        if count.int() < 0 {
            return Err(Error::invalid("negative substring length not allowed"));
        }
        let start = from.int().saturating_sub(1);
        Ok(slice(a, start, start.saturating_add(count.int())))
    }),
    function("left", &[Text, Int8], Text, |[a, n, ..], _| {
        Ok(slice(a, 0, if n.int() < 0 { length(&a.str()) + n.int() } else { n.int() }))
    }),
    function("right", &[Text, Int8], Text, |[a, n, ..], _| {
        let all = if n.int() < 0 { 0 } else { length(&a.str()) };
        Ok(slice(a, all.saturating_sub(n.int()), i64::MAX))
    }),
    function("strpos", TEXTS, Int4, |[a, part, ..], _| {
        Ok(a.str().split_once(&*part.str()).map_or(0, |(before, _)| length(before) + 1).into())
    }),
    function("starts_with", TEXTS, Bool, |[a, start, ..], _| Ok(a.bytes().starts_with(start.bytes()).into())),
    function("replace", &[Text, Text, Text], Text, |[a, from, to, ..], _| {
        let (text, from, to) = (a.str(), from.str(), to.str());
        if from.is_empty() {
            return Ok(a.clone());
        }
        room(text.matches(&*from).count().saturating_mul(to.len()))?;
        Ok(text.replace(&*from, &to).into())
    }),
    function("split_part", &[Text, Text, Int8], Text, |[a, separator, n, ..], _| {
        let (text, separator) = (a.str(), separator.str());
        let parts = || text.splitn(if separator.is_empty() { 1 } else { usize::MAX }, &*separator);
        let place = match n.int() {
            0 => return Err(Error::invalid("field position must not be zero")),
            n @ 1.. => n - 1,
            n => parts().count() as i64 + n,
        };
        Ok(SqlValue::text(place.try_into().ok().and_then(|place| parts().nth(place)).unwrap_or_default()))
    }),
    function("reverse", &[Text], Text, |[a, ..], _| Ok(String::from_iter(a.str().chars().rev()).into())),
    function("repeat", &[Text, Int8], Text, |[a, count, ..], _| {
        let count = usize::try_from(count.int()).unwrap_or(0);
        room(a.bytes().len().saturating_mul(count))?;
        Ok(a.str().repeat(count).into())
    }),
    function("md5", &[Text], Text, |[a, ..], _| Ok(hex::encode(Md5::digest(a.bytes())).into())),
    function("lpad", &[Text, Int8], Text, |all, _| padded(all, true)),
    function("lpad", &[Text, Int8, Text], Text, |all, _| padded(all, true)),
    function("rpad", &[Text, Int8], Text, |all, _| padded(all, false)),
    function("rpad", &[Text, Int8, Text], Text, |all, _| padded(all, false)),
];

fn room(bytes: usize) -> Result<()> {
    if bytes <= MAX_BYTES {
        return Ok(());
    }
    let message = format!("a computed text is too long: the limit is {MAX_BYTES} bytes");
    Err(Error::new(SqlState::LimitExceeded, message))
}

fn length(text: &str) -> i64 {
    text.chars().count() as i64
}

/// The characters from `start` up to `end`, counted from 0.
fn slice(text: &SqlValue, start: i64, end: i64) -> SqlValue {
    let [start, end] = [start, end].map(|place| usize::try_from(place).unwrap_or(0));
    String::from_iter(text.str().chars().take(end).skip(start)).into()
}

/// An optional argument whose default is a space.
fn or_space(text: &SqlValue) -> std::borrow::Cow<'_, str> {
    if text.is_null() {
        " ".into()
    } else {
        text.str()
    }
}

fn trimmed([text, characters, ..]: Operands<'_>, start: bool, end: bool) -> Result<SqlValue> {
    let characters: std::collections::BTreeSet<_> = or_space(characters).chars().collect();
    let text = text.str();
    let text = text.trim_start_matches(|c| start && characters.contains(&c));
    let text = text.trim_end_matches(|c| end && characters.contains(&c));
    Ok(SqlValue::text(text))
}

fn padded([text, width, filler, ..]: Operands<'_>, is_left: bool) -> Result<SqlValue> {
    let missing = usize::try_from(width.int().saturating_sub(length(&text.str()))).unwrap_or(0);
    room(missing)?;
    let padding = String::from_iter(or_space(filler).chars().cycle().take(missing));
    let kept = slice(text, 0, width.int());
    Ok(match is_left {
        true => padding + &kept.str(),
        false => kept.str().into_owned() + &padding,
    }
    .into())
}
