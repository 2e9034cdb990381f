//! Parses the names, patterns, numbers and times in authority statements. Each may be a string or
//! a parameter.

use std::borrow::Cow;

use super::parse::AuthorityParser;
use crate::authority::{End, RoleName, UserName};
use crate::budget::charge;
use crate::dialect::cursor::{Cursor, missing_parameter};
use crate::dialect::lexer::TokenKind;
use crate::dialect::pattern::check_paths;
use crate::error::{Error, Result};
use crate::limits::Limits;
use crate::path::{Node, Pattern};
use crate::value::{Literal, TimeLiteral};

/// The cursor after the name, string or parameter that is next, with its brackets and its cast.
pub fn after_value(mut cursor: Cursor<'_>) -> Cursor<'_> {
    let wrapped = cursor.eat("(");
    cursor.take();
    skip_cast(&mut cursor);
    _ = wrapped && cursor.eat(")");
    cursor
}

/// Reads a pattern. A `TO` or `VALID` after its last star is a keyword, and no part of a wildcard.
pub(super) fn bare_pattern(cursor: &mut Cursor<'_>, limits: &Limits) -> Result<Pattern> {
    let mut end = *cursor;
    while !(end.token.kind == TokenKind::End
        || end.is(",")
        || end.sees("TO|VALID") && !end.is_attached())
    {
        end.take();
    }
    let keywords = [end.token.start];
    let mut inner = cursor.with_keywords(&keywords);
    let pattern = inner.pattern(limits)?;
    cursor.seek(inner.taken_since(0).len());
    Ok(pattern)
}

/// Skips the cast that a driver writes after a parameter's value.
fn skip_cast(cursor: &mut Cursor<'_>) {
    cursor.eat_phrase(":: text|varchar|name|timestamptz|timestamp|date|int2|int4|int8");
}

impl<'a> AuthorityParser<'a> {
    /// Reads a pattern, bare or as a string. Drivers write a parameter into the text as a string.
    pub(super) fn pattern(&mut self) -> Result<Pattern> {
        let limits = self.limits;
        if self.cursor.is_root() {
            return bare_pattern(&mut self.cursor, limits);
        }
        self.value(&[], "a path that starts with root", "root.**", |text| {
            let mut inner = Cursor::new(text).secret();
            inner
                .pattern(limits)
                .and_then(|pattern| inner.finish().map(|()| pattern))
        })
    }

    pub(super) fn user(&mut self) -> Result<UserName> {
        self.value(
            &[TokenKind::Word, TokenKind::BackQuoted],
            "a user's name",
            "name",
            UserName::new,
        )
    }

    pub(super) fn role(&mut self) -> Result<RoleName> {
        self.value(
            &[TokenKind::Word, TokenKind::BackQuoted],
            "a role's name",
            "name",
            RoleName::new,
        )
    }

    /// Reads an integer, which may be bound as a number or as text. `make` gets `None` for anything
    /// else.
    pub(super) fn integer<T>(
        &mut self,
        what: &str,
        make: impl FnOnce(Option<i64>) -> Result<T>,
    ) -> Result<T> {
        let start = self.cursor;
        if self.cursor.token.kind == TokenKind::Parameter {
            let index = usize::from(self.cursor.parameter()?) - 1;
            let value = self.parameters.and_then(|values| values.get(index));
            match value.and_then(Literal::integer) {
                Some(number) => return make(Some(number)).map_err(|error| start.locate(error)),
                None => self.cursor = start,
            }
        }
        let sign = if self.cursor.eat("-") { -1 } else { 1 };
        self.value(&[TokenKind::Word], what, "0", |text| {
            make((text.parse::<i64>().ok()).and_then(|number| number.checked_mul(sign)))
        })
    }

    /// Reads `VALID UNTIL` and its time, if that is next. Unless the time is `infinity`, it is kept
    /// in `self.until`, and the result stands in for it.
    pub(super) fn valid_until(&mut self) -> Result<Option<End>> {
        if !self.cursor.eat("VALID") {
            return Ok(None);
        }
        self.cursor.expect("UNTIL")?;
        self.until = self.value(&[], "a time in quotes", "infinity", |text| {
            if text.trim_ascii().eq_ignore_ascii_case("infinity") {
                return Ok(None);
            }
            TimeLiteral::parse(text).map(Some).ok_or_else(|| {
                Error::invalid("VALID UNTIL is not followed by a valid time")
                    .with_hint("Write it as '2030-12-31 18:00:00+01', or 'infinity' for no end.")
            })
        })?;
        Ok(Some(match self.until {
            Some(_) => End::EARLIEST,
            None => End::NEVER,
        }))
    }

    /// Reads a string, a parameter or a token of the `bare` kinds, and converts it with `make`.
    /// `stand_in` is used in place of a parameter whose value is not known yet.
    pub(super) fn value<T>(
        &mut self,
        bare: &[TokenKind],
        what: &str,
        stand_in: &'static str,
        make: impl FnOnce(&str) -> Result<T>,
    ) -> Result<T> {
        let start = self.cursor;
        let wrapped = self.cursor.eat("(");
        let token = self.cursor.token;
        let text = if token.kind == TokenKind::Parameter {
            self.parameter(stand_in)
                .map_err(|error| start.locate(error))?
        } else if token.is_string() || !wrapped && bare.contains(&token.kind) {
            self.cursor.content()?
        } else {
            return Err(start.expected(what));
        };
        skip_cast(&mut self.cursor);
        if wrapped {
            self.cursor.expect(")")?;
        }
        make(&text).map_err(|error| start.locate(error))
    }

    fn parameter(&mut self, stand_in: &'static str) -> Result<Cow<'a, str>> {
        let number = self.cursor.parameter()?;
        let Some(parameters) = self.parameters else {
            return Ok(stand_in.into());
        };
        match parameters.get(usize::from(number) - 1) {
            // It may be read as a pattern, and be repeated any number of times.
            Some(Literal::Text(text) | Literal::Untyped(text)) => {
                charge(size_of::<Node>() * text.len()).map(|()| text.as_str().into())
            }
            Some(Literal::Time(time)) => Ok(time.to_string().into()),
            Some(Literal::Date(date)) => Ok(date.to_string().into()),
            Some(_) => Err(Error::invalid(format!(
                "parameter ${number} must be text, and not null"
            ))),
            None => Err(missing_parameter(number)),
        }
    }

    pub(super) fn list_of<T>(
        &mut self,
        mut item: impl FnMut(&mut Self) -> Result<T>,
    ) -> Result<Vec<T>> {
        let mut items = vec![item(self)?];
        while self.cursor.eat(",") {
            check_paths(items.len() + 1, self.limits)?;
            items.push(item(self)?);
        }
        Ok(items)
    }
}
