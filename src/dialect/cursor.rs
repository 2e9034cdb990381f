//! A position in a statement, with the small steps that every parser takes. Copy it to look ahead.

use std::borrow::Cow;
use std::str::FromStr;

use super::lexer::{Token, TokenKind};
use crate::error::{Error, Result, SqlState};

#[derive(Clone, Copy)]
pub struct Cursor<'a> {
    pub text: &'a str,
    /// The next token to be taken.
    pub token: Token<'a>,
    /// Where the previous token ended.
    previous_end: usize,
    /// Whether the text may hold a password, so that no error may quote it.
    secret: bool,
    /// The offsets of words that are keywords, although they could be part of a path.
    keywords: &'a [usize],
}

impl<'a> Cursor<'a> {
    /// A cursor at the first token of a statement. It skips IoTDB's `DEBUG` prefix, which only
    /// turns on the server's logging.
    pub fn new(text: &'a str) -> Self {
        let mut cursor = Self {
            text,
            token: Token::read(text, 0),
            previous_end: 0,
            secret: false,
            keywords: &[],
        };
        cursor.eat("DEBUG");
        cursor
    }

    /// Keeps errors from quoting the text, which may hold a password.
    #[must_use]
    pub fn secret(self) -> Self {
        Self {
            secret: true,
            ..self
        }
    }

    /// Treats the words at these offsets as keywords.
    #[must_use]
    pub fn with_keywords(self, keywords: &'a [usize]) -> Self {
        Self { keywords, ..self }
    }

    /// Whether the next word is at an offset given to [`Cursor::with_keywords`].
    pub fn is_known_keyword(&self) -> bool {
        self.keywords.contains(&self.token.start)
    }

    /// Moves to the first token at or after byte `offset`.
    #[inline]
    pub fn seek(&mut self, offset: usize) {
        self.previous_end = offset;
        self.token = Token::read(self.text, offset);
    }

    #[inline]
    pub fn take(&mut self) -> Token<'a> {
        let token = self.token;
        self.seek(token.end());
        token
    }

    /// A copy of this cursor, one token further on.
    #[must_use]
    pub fn ahead(mut self) -> Self {
        self.take();
        self
    }

    /// The text from the next token on.
    pub fn rest(&self) -> &'a str {
        self.text.get(self.token.start..).unwrap_or_default()
    }

    /// The text from byte `start` to the end of the last token taken.
    pub fn taken_since(&self, start: usize) -> &'a str {
        self.text.get(start..self.previous_end).unwrap_or_default()
    }

    /// Whether no white space or comment stands before the next token.
    pub fn is_attached(&self) -> bool {
        self.previous_end == self.token.start
    }

    #[inline]
    pub fn is(&self, spelling: &str) -> bool {
        self.token.is(spelling)
    }

    /// Takes the next token if it is this keyword or symbol.
    #[inline]
    pub fn eat(&mut self, spelling: &str) -> bool {
        let found = self.is(spelling);
        if found {
            self.take();
        }
        found
    }

    pub fn eat_any(&mut self, spellings: &[&str]) -> bool {
        spellings.iter().any(|spelling| self.eat(spelling))
    }

    /// Takes all of `phrase` or nothing. Spaces separate its tokens, and `|` separates the
    /// alternatives for one token.
    pub fn eat_phrase(&mut self, phrase: &str) -> bool {
        let mut ahead = *self;
        let found = phrase
            .split(' ')
            .all(|choices| choices.split('|').any(|spelling| ahead.eat(spelling)));
        if found {
            *self = ahead;
        }
        found
    }

    /// Whether `phrase` is next, in the notation of [`Cursor::eat_phrase`]. Takes nothing.
    pub fn sees(mut self, phrase: &str) -> bool {
        self.eat_phrase(phrase)
    }

    #[inline]
    pub fn expect(&mut self, spelling: &str) -> Result<()> {
        if self.eat(spelling) {
            Ok(())
        } else {
            Err(self.expected(spelling))
        }
    }

    pub fn expect_phrase(&mut self, phrase: &str) -> Result<()> {
        phrase.split(' ').try_for_each(|choices| {
            if self.eat_phrase(choices) {
                Ok(())
            } else {
                Err(self.expected(&choices.replace('|', " or ")))
            }
        })
    }

    /// Whether only a `;`, or nothing, is left.
    pub fn is_finished(mut self) -> bool {
        self.eat(";");
        self.token.kind == TokenKind::End
    }

    pub fn finish(&self) -> Result<()> {
        if self.is_finished() {
            Ok(())
        } else {
            Err(self.expected("the end of the statement"))
        }
    }

    /// Takes a token and gives it without quotes and escapes.
    pub fn content(&mut self) -> Result<Cow<'a, str>> {
        let content = self.token.content().ok_or_else(|| {
            self.locate(Error::new(
                SqlState::InvalidEncoding,
                "the escapes of this string are not valid text",
            ))
        })?;
        self.take();
        Ok(content)
    }

    pub fn string(&mut self) -> Result<String> {
        if self.token.is_string() {
            Ok(self.content()?.into())
        } else {
            Err(self.expected("a string"))
        }
    }

    /// Takes an integer without a sign.
    pub fn integer<T: FromStr>(&mut self) -> Result<T> {
        if !self.token.is_digits() {
            return Err(self.expected("an integer"));
        }
        let value = self
            .token
            .text
            .parse()
            .map_err(|_| self.invalid("this integer is too large"))?;
        self.take();
        Ok(value)
    }

    /// Takes the `$n` that is next, and returns `n`.
    pub fn parameter(&mut self) -> Result<u16> {
        let number = self
            .token
            .text
            .get(1..)
            .and_then(|digits| digits.parse().ok())
            .filter(|number| *number > 0);
        let number = number.ok_or_else(|| {
            self.locate(Error::new(
                SqlState::UnknownParameter,
                "parameters are numbered from $1 to $65535",
            ))
        })?;
        self.take();
        Ok(number)
    }

    /// A syntax error (42601) at the next token, which says that `what` was expected.
    #[cold]
    pub fn expected(&self, what: &str) -> Error {
        let place = match self.token.kind {
            TokenKind::End => " at the end of the statement".into(),
            TokenKind::Unterminated => {
                return self.syntax("syntax error: a quote or comment is never closed");
            }
            // A string may be a password even here, after a mistyped CREATE USER.
            _ if self.secret || self.token.is_string() => String::new(),
            _ => format!(
                " at \"{}\"",
                self.token.text.chars().take(40).collect::<String>()
            ),
        };
        self.syntax(format!("syntax error{place}: expected {what}"))
    }

    /// A syntax error (42601) at the next token.
    pub fn syntax(&self, message: impl Into<String>) -> Error {
        self.locate(Error::new(SqlState::Syntax, message))
    }

    /// An invalid-value error (22023) at the next token.
    pub fn invalid(&self, message: impl Into<String>) -> Error {
        self.locate(Error::invalid(message))
    }

    /// Points `error` at the next token.
    pub fn locate(&self, error: impl Into<Error>) -> Error {
        error.into().at(self.text, self.token.start)
    }
}

/// The error (42P02) for a `$n` that has no value.
pub fn missing_parameter(number: u16) -> Error {
    Error::new(
        SqlState::UnknownParameter,
        format!("there is no parameter ${number}"),
    )
}
