//! Rewrites PostgreSQL's expressions over one table in IoTDB's SQL, token by token.

use super::names::{DeviceTable, column_to_sql};
use super::unsupported;
use crate::dialect::identifier;
use crate::dialect::lexer::{Token, TokenKind};
use crate::error::{Error, Result, SqlState};

/// PostgreSQL's units of an interval, and IoTDB's.
const UNITS: &[(&str, &str)] = &[
    ("millisecond", "ms"),
    ("second", "s"),
    ("minute", "m"),
    ("hour", "h"),
    ("day", "d"),
    ("week", "w"),
    ("month", "mo"),
    ("year", "y"),
];

/// The last part of a dotted name.
pub(super) enum ColumnReference {
    Star,
    Column(String),
}

impl DeviceTable {
    pub(super) fn to_sql(&self, mut tokens: &[Token<'_>]) -> Result<String> {
        let mut text = String::new();
        let mut end = 0;
        while let [first, rest @ ..] = tokens {
            // Tokens that touch may be one number or date.
            if first.start != end && !text.is_empty() {
                text.push(' ');
            }
            let is_name = first.kind == TokenKind::DoubleQuoted
                || rest.first().is_some_and(|next| next.is("."));
            let (spelt, taken) = match rest {
                _ if is_name && let Some((reference, taken)) = self.reference(tokens)? => {
                    match reference {
                        ColumnReference::Star => ("*".into(), taken),
                        ColumnReference::Column(name) => {
                            (format!(" {} ", column_to_sql(&name)?), taken)
                        }
                    }
                }
                [next, ..] if first.is_any(&["min", "max"]) && next.is("(") => {
                    (format!("{}_value", first.text), 1)
                }
                [next, ..] if first.is("interval") && next.kind == TokenKind::String => {
                    (duration(next)?, 2)
                }
                _ if first.is("current_timestamp") => ("now()".into(), 1),
                // These are OR and AND to IoTDB.
                _ if first.is_any(&["||", "|", "&&", "&"]) => {
                    return Err(unsupported(&format!("it has no operator {}", first.text)));
                }
                _ => (first.text.into(), 1),
            };
            let (used, left) = tokens.split_at(taken);
            text += &spelt;
            tokens = left;
            end = used.last().map_or(0, Token::end);
        }
        Ok(text)
    }

    /// The column or star that `tokens` start with, possibly qualified by this table's name, and
    /// the number of tokens that it takes up.
    pub(super) fn reference(
        &self,
        tokens: &[Token<'_>],
    ) -> Result<Option<(ColumnReference, usize)>> {
        let mut qualifier = Vec::new();
        let mut rest = tokens;
        while let [name, dot, after @ ..] = rest
            && let Some(name) = identifier(*name).filter(|_| dot.is("."))
        {
            qualifier.push(name.into_owned());
            rest = after;
        }
        if !self.called.ends_with(&qualifier) {
            let message = format!(
                "missing FROM-clause entry for table \"{}\"",
                qualifier.join(".")
            );
            return Err(Error::new(SqlState::UnknownTable, message));
        }
        let reference = rest.first().and_then(|last| match identifier(*last) {
            Some(name) => Some(ColumnReference::Column(name.into())),
            None => last.is("*").then_some(ColumnReference::Star),
        });
        Ok(reference.map(|reference| (reference, 2 * qualifier.len() + 1)))
    }
}

/// `'1 hour 30 minutes'` as `1h30m`.
fn duration(interval: &Token<'_>) -> Result<String> {
    let text = interval.content().unwrap_or_default().to_ascii_lowercase();
    let words: Vec<_> = text.split_whitespace().collect();
    let parts = words.chunks(2).map(|part| {
        let [count, unit] = part else { return None };
        let (_, short) = UNITS
            .iter()
            .find(|(name, _)| *name == unit.trim_end_matches('s'))?;
        Some(format!("{}{short}", count.parse::<u32>().ok()?))
    });
    let duration = parts
        .collect::<Option<String>>()
        .filter(|duration| !duration.is_empty());
    duration.ok_or_else(|| unsupported("an interval is written like '1 hour 30 minutes'"))
}
