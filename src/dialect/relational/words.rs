//! A statement's tokens, and a cursor over them for the parts that are read by hand.

use crate::budget::charge;
use foldhash::HashSet;

use super::footprint;
use super::scan::{SqlToken, SqlTokenKind};
use super::{Flavor, scan};
use crate::error::{Error, Result, SqlState};
use crate::limits::Limits;

/// A statement may have up to `limits.statement_bytes` / this many tokens.
const BYTES_PER_TOKEN: usize = 32;

/// How many levels a parser may recurse for each pair of brackets.
pub(in crate::dialect) const LEVELS_PER_NESTING: usize = 4;

/// The tokens that are left of a statement, or of a part of one.
#[derive(Clone, Copy, Debug)]
pub(in crate::dialect) struct SqlTokens<'a> {
    /// The whole statement, for the position of an error.
    pub text: &'a str,
    pub tokens: &'a [SqlToken<'a>],
    /// Where the part ends in `text`.
    end: usize,
}

/// The tokens of one statement. A row of an `INSERT` that repeats an earlier one is left out.
pub(in crate::dialect) fn read<'a>(
    flavor: Flavor,
    text: &'a str,
    limits: &Limits,
) -> Result<Vec<SqlToken<'a>>> {
    let mut tokens: Vec<SqlToken> = Vec::new();
    // Where each bracket that is still open stands.
    let mut open = Vec::new();
    let mut rows = HashSet::default();
    let mut charged = 0;
    scan::tokens(flavor, text, |token, edge_of_row| {
        let unexpected = || syntax_error(text, Some(&token), token.offset);
        match (token.kind, token.text) {
            (SqlTokenKind::Other | SqlTokenKind::Semicolon, _) => return Err(unexpected()),
            (_, "(" | "[") if open.len() >= limits.nesting => return Err(limits.too_deep()),
            (_, "(" | "[") => open.push(tokens.len()),
            (_, ")" | "]") => {
                let matches = |start: &usize| {
                    tokens
                        .get(*start)
                        .is_some_and(|own| own.is("(") == token.is(")"))
                };
                let start = open.pop().filter(matches).ok_or_else(unexpected)?;
                let row = tokens
                    .iter()
                    .skip(start + 1)
                    .map(|token| (token.kind as u8, token.text, token.spaced));
                let repeats = edge_of_row && !rows.insert(row.collect::<Vec<_>>());
                if repeats
                    && tokens
                        .get(start - 1)
                        .is_some_and(|before| before.kind == SqlTokenKind::Comma)
                {
                    tokens.truncate(start - 1);
                    return Ok(());
                }
            }
            _ => {}
        }
        // The tokens of a repeated row make room for those of the next.
        if tokens.len() >= charged {
            charged += 1;
            charge(footprint::bytes(&token, &tokens, open.last().copied()))?;
        }
        tokens.push(token);
        let most = limits.statement_bytes / BYTES_PER_TOKEN;
        if tokens.len() > most {
            let what = format!(
                "the statement has more than {most} tokens, one for each {BYTES_PER_TOKEN} bytes allowed"
            );
            return Err(Error::limit(
                what,
                "limits.statement_bytes",
                limits.statement_bytes,
            ));
        }
        Ok(())
    })?;
    if open.is_empty() {
        Ok(tokens)
    } else {
        Err(syntax_error(text, None, text.len()))
    }
}

impl<'a> SqlTokens<'a> {
    /// The brackets in `tokens` must be balanced.
    pub fn new(text: &'a str, tokens: &'a [SqlToken<'a>]) -> Self {
        Self {
            text,
            tokens,
            end: text.len(),
        }
    }

    pub fn is_empty(&self) -> bool {
        self.tokens.is_empty()
    }

    pub fn peek(&self) -> Option<&'a SqlToken<'a>> {
        self.tokens.first()
    }

    pub fn kind(&self) -> Option<SqlTokenKind> {
        self.peek().map(|token| token.kind)
    }

    /// Whether the words of `phrase` come next.
    pub fn at(&self, phrase: &str) -> bool {
        let mut tokens = self.tokens.iter();
        let start = |text: &str| text.bytes().next().map(|byte| byte.to_ascii_lowercase());
        self.peek()
            .is_some_and(|first| start(first.text) == start(phrase))
            && phrase
                .split(' ')
                .all(|word| tokens.next().is_some_and(|token| token.is(word)))
    }

    pub fn at_any(&self, phrases: &[&str]) -> bool {
        phrases.iter().any(|phrase| self.at(phrase))
    }

    pub fn next(&mut self) -> Option<&'a SqlToken<'a>> {
        self.tokens.split_off_first()
    }

    /// Takes the words of `phrase` if they come next.
    pub fn eat(&mut self, phrase: &str) -> bool {
        let found = self.at(phrase);
        if found {
            self.take(phrase.split(' ').count());
        }
        found
    }

    pub fn eat_any(&mut self, phrases: &[&str]) -> bool {
        phrases.iter().any(|phrase| self.eat(phrase))
    }

    pub fn eat_kind(&mut self, kind: SqlTokenKind) -> bool {
        self.kind() == Some(kind) && self.next().is_some()
    }

    /// Takes the next token, and gives its value if it is a string in plain quotes and in one
    /// piece.
    pub fn plain_string(&mut self) -> Option<String> {
        let token = self
            .next()
            .filter(|token| token.kind == SqlTokenKind::String && token.text.starts_with('\''))?;
        let is_one_piece = token
            .text
            .get(1..token.text.len() - 1)?
            .split("''")
            .all(|piece| !piece.contains('\''));
        is_one_piece.then(|| unquote(token.text))
    }

    pub fn expect(&mut self, phrase: &str) -> Result<()> {
        if self.eat(phrase) {
            Ok(())
        } else {
            Err(self.unexpected())
        }
    }

    pub fn finish(&self) -> Result<()> {
        if self.is_empty() {
            Ok(())
        } else {
            Err(self.unexpected())
        }
    }

    /// Takes a group in parentheses if one comes next, and returns what is inside.
    pub fn group(&mut self) -> Option<Self> {
        self.eat_kind(SqlTokenKind::Open).then(|| {
            let inside = self.until(|rest| rest.kind() == Some(SqlTokenKind::Close));
            self.next();
            inside
        })
    }

    pub fn expect_group(&mut self) -> Result<Self> {
        self.group().ok_or_else(|| self.unexpected())
    }

    /// Takes and returns the tokens up to the first position outside brackets at which `stop`
    /// holds.
    pub fn until(&mut self, stop: impl Fn(&Self) -> bool) -> Self {
        let mut rest = *self;
        let mut depth = 0_usize;
        while !(depth == 0 && stop(&rest))
            && let Some(token) = rest.next()
        {
            match token.text {
                "(" | "[" => depth += 1,
                ")" | "]" => depth = depth.saturating_sub(1),
                _ => {}
            }
        }
        self.take(self.tokens.len() - rest.tokens.len())
    }

    /// The tokens from here up to `later`, which is the same cursor further on.
    pub fn before(mut self, later: &Self) -> Self {
        self.take(self.tokens.len().saturating_sub(later.tokens.len()))
    }

    /// Takes and returns all remaining tokens.
    pub fn rest(&mut self) -> Self {
        self.take(self.tokens.len())
    }

    /// Splits at the commas outside brackets. Without tokens, the list is empty.
    pub fn list(mut self) -> Vec<Self> {
        let mut parts = Vec::new();
        let mut more = !self.is_empty();
        while more {
            parts.push(self.until(|rest| rest.kind() == Some(SqlTokenKind::Comma)));
            more = self.next().is_some();
        }
        parts
    }

    /// The token before the one that starts at `offset`.
    pub fn token_before(&self, offset: usize) -> Option<&'a SqlToken<'a>> {
        self.tokens.get(
            self.tokens
                .partition_point(|token| token.offset < offset)
                .checked_sub(1)?,
        )
    }

    /// The tokens from the one that starts at `offset` on.
    pub fn from(mut self, offset: usize) -> Self {
        self.take(self.tokens.partition_point(|token| token.offset < offset));
        self
    }

    /// Where the next token starts in the statement.
    pub fn offset(&self) -> usize {
        self.peek().map_or(self.end, |token| token.offset)
    }

    /// A syntax error (42601) at the next token.
    pub fn unexpected(&self) -> Error {
        syntax_error(self.text, self.peek(), self.offset())
    }

    fn take(&mut self, count: usize) -> Self {
        let tokens = self.tokens.split_off(..count).unwrap_or_default();
        Self {
            text: self.text,
            tokens,
            end: self.offset(),
        }
    }
}

/// A syntax error (42601) at `token`. It never quotes a string, which may be a password in a
/// mistyped statement.
pub(in crate::dialect) fn syntax_error(
    text: &str,
    token: Option<&SqlToken>,
    offset: usize,
) -> Error {
    let message = match token {
        Some(token)
            if !token.text.is_empty()
                && !token.text.contains(['\'', '"'])
                && token.kind != SqlTokenKind::String =>
        {
            format!("syntax error at or near \"{}\"", token.text)
        }
        None if offset >= text.len() => "syntax error at end of input".into(),
        _ => "syntax error".into(),
    };
    Error::new(SqlState::Syntax, message)
        .with_hint("pathgate forwards only the SQL that it understands.")
        .at(text, offset)
}

/// What stands between the quotes of `text`, where a doubled quote is one.
pub(in crate::dialect) fn unquote(text: &str) -> String {
    let quote = text.get(..1).unwrap_or_default();
    text.get(1..text.len().saturating_sub(1))
        .unwrap_or_default()
        .replace(&quote.repeat(2), quote)
}
