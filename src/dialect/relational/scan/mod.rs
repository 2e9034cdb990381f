//! Splits a text into statements, and gives each one's fingerprint: the text without its values.
//!
//! The analysis reads the same tokens as the fingerprint is made of, and a value that the
//! fingerprint leaves out is hidden from the analysis too. That is why two texts with the same
//! fingerprint have the same analysis.

mod postgres;
mod questdb;
mod rows;
#[cfg(test)]
mod tests;

use std::ops::Range;

use self::rows::{InsertPosition, Repeats};
pub(in crate::dialect) use self::rows::{StatementPart, places};
use super::Flavor;
use crate::error::{Error, Result, SqlState};

// Markers in a fingerprint. UTF-8 never uses these bytes, so no text can pose as one of them.
const GAP: u8 = 0xFD;
const NUMBER: u8 = 0xFE;
const STRING: u8 = 0xFF;

const USUAL_FINGERPRINT_BYTES: usize = 256;

/// Goes through the statements of one text by the backend's own lexical rules.
#[derive(Clone, Debug)]
pub struct Scanner<'a> {
    flavor: Flavor,
    text: &'a str,
    at: usize,
}

/// One statement of a text. The default stands for a text without any statement.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct ScannedStatement<'a> {
    text: &'a str,
    offset: usize,
    extent: &'a str,
    lead: usize,
    fingerprint: Vec<u8>,
}

/// A run of bytes that the backend reads as one thing.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(in crate::dialect) struct SqlToken<'a> {
    pub kind: SqlTokenKind,
    /// As written. Empty for a hidden value.
    pub text: &'a str,
    pub offset: usize,
    /// Whether white space or a comment stands before it.
    pub spaced: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(in crate::dialect) enum SqlTokenKind {
    Word,
    /// A name in double quotes, or in QuestDB's back quotes.
    Quoted,
    /// PostgreSQL's `U&"…"`.
    UnicodeQuoted,
    /// A string that may name something.
    String,
    HiddenString,
    HiddenNumber,
    Parameter,
    Operator,
    Open,
    Close,
    Comma,
    Semicolon,
    /// `.`, `:`, `::`, `:=` or a square bracket.
    Mark,
    /// Something that is never part of a checked statement.
    Other,
}

impl<'a> ScannedStatement<'a> {
    /// A text that could not be split. Its fingerprint equals that of no scanned statement.
    pub fn unscanned(text: &'a str) -> Self {
        Self {
            text,
            offset: 0,
            extent: text,
            lead: 0,
            fingerprint: vec![GAP],
        }
    }

    /// From its first token to its last: no comment around it, and no semicolon.
    pub fn text(&self) -> &'a str {
        self.text
    }

    /// Where [`ScannedStatement::text`] starts in the whole text, in bytes.
    pub fn offset(&self) -> usize {
        self.offset
    }

    /// The statement with the comments around it: from the end of the previous statement through
    /// its own semicolon.
    pub fn extent(&self) -> &'a str {
        self.extent
    }

    /// How many bytes of the extent come before the first token.
    pub fn lead(&self) -> usize {
        self.lead
    }

    /// The statement without its values. An authority statement's fingerprint may still hold a
    /// password.
    pub fn fingerprint(&self) -> &[u8] {
        &self.fingerprint
    }
}

impl<'a> Scanner<'a> {
    pub fn new(flavor: Flavor, text: &'a str) -> Self {
        Self {
            flavor,
            text,
            at: 0,
        }
    }

    /// The next statement that is not empty.
    ///
    /// Every semicolon outside quotes and comments ends a statement. The few statements that hold
    /// semicolons of their own (`CREATE RULE`, `BEGIN ATOMIC`) are root only, and so are their
    /// pieces. The error is 42601, placed in the whole text.
    pub fn next(&mut self) -> Result<Option<ScannedStatement<'a>>> {
        match self.flavor {
            _ if self.at == self.text.len() => Ok(None),
            Flavor::Postgres => self.statement::<postgres::PostgresRules>(),
            Flavor::QuestDb => self.statement::<questdb::QuestDbRules>(),
        }
    }

    fn statement<R: LexicalRules>(&mut self) -> Result<Option<ScannedStatement<'a>>> {
        let bytes = self.text.as_bytes();
        let mut fingerprint = Vec::with_capacity(
            bytes
                .len()
                .saturating_sub(self.at)
                .min(USUAL_FINGERPRINT_BYTES),
        );
        let mut extent = self.at..bytes.len();
        let mut rules = R::default();
        let mut repeats = Repeats::default();
        let mut start = None;
        // The text from `copied` to `end` belongs in the fingerprint and is not there yet.
        let mut copied = 0;
        let mut end = 0;
        while let Some((kind, span)) = rules
            .next(bytes, self.at)
            .map_err(|fault| fault.error(self.text))?
        {
            self.at = span.end;
            match (kind, start) {
                (SqlTokenKind::Semicolon, None) => {
                    rules = R::default();
                    continue;
                }
                (SqlTokenKind::Semicolon, Some(_)) => {
                    extent.end = span.end;
                    break;
                }
                (_, None) => {
                    start = Some(span.start);
                    copied = span.start;
                    end = span.start;
                }
                (_, Some(_)) => {}
            }
            if span.start > end + 1 {
                fingerprint.extend_from_slice(part(bytes, copied..end));
                fingerprint.push(GAP);
                copied = span.start;
            }
            end = span.end;
            match kind {
                SqlTokenKind::HiddenNumber | SqlTokenKind::HiddenString => {
                    fingerprint.extend_from_slice(part(bytes, copied..span.start));
                    fingerprint.push(if kind == SqlTokenKind::HiddenNumber {
                        NUMBER
                    } else {
                        STRING
                    });
                    copied = end;
                }
                SqlTokenKind::Open | SqlTokenKind::Close if rules.insert().at_edge_of_row(kind) => {
                    fingerprint.extend_from_slice(part(bytes, copied..end));
                    copied = end;
                    repeats.bracket(kind, &mut fingerprint);
                }
                _ => {}
            }
        }
        fingerprint.extend_from_slice(part(bytes, copied..end));
        self.at = extent.end;
        let part = |range| self.text.get(range).unwrap_or_default();
        Ok(start.map(|offset| ScannedStatement {
            text: part(offset..end),
            offset,
            lead: offset - extent.start,
            extent: part(extent),
            fingerprint,
        }))
    }
}

/// Calls `each` with every token of `text`, and with whether it starts or ends a row of an
/// `INSERT`.
pub(in crate::dialect) fn tokens<'a>(
    flavor: Flavor,
    text: &'a str,
    each: impl FnMut(SqlToken<'a>, bool) -> Result<()>,
) -> Result<()> {
    fn by<'a, R: LexicalRules>(
        text: &'a str,
        mut each: impl FnMut(SqlToken<'a>, bool) -> Result<()>,
    ) -> Result<()> {
        let mut rules = R::default();
        let mut at = 0;
        while let Some((kind, span)) = rules
            .next(text.as_bytes(), at)
            .map_err(|fault| fault.error(text))?
        {
            let hidden = matches!(
                kind,
                SqlTokenKind::HiddenNumber | SqlTokenKind::HiddenString
            );
            let written = if hidden {
                ""
            } else {
                text.get(span.clone()).unwrap_or_default()
            };
            each(
                SqlToken {
                    kind,
                    text: written,
                    offset: span.start,
                    spaced: span.start > at,
                },
                rules.insert().at_edge_of_row(kind),
            )?;
            at = span.end;
        }
        Ok(())
    }
    match flavor {
        Flavor::Postgres => by::<postgres::PostgresRules>(text, each),
        Flavor::QuestDb => by::<questdb::QuestDbRules>(text, each),
    }
}

/// The kind and place of each token of `text`. If its end cannot be split, that counts as a string.
pub(in crate::dialect) fn spans(
    flavor: Flavor,
    text: &str,
) -> Box<dyn Iterator<Item = (SqlTokenKind, Range<usize>)> + '_> {
    fn by<R: LexicalRules>(bytes: &[u8]) -> impl Iterator<Item = (SqlTokenKind, Range<usize>)> {
        let mut rules = R::default();
        let mut at = 0;
        std::iter::from_fn(move || {
            let rest = |Fault(_, start)| Some((SqlTokenKind::String, start.max(at)..bytes.len()));
            let (kind, span) = rules.next(bytes, at).unwrap_or_else(rest)?;
            at = span.end;
            Some((kind, span))
        })
    }
    match flavor {
        Flavor::Postgres => Box::new(by::<postgres::PostgresRules>(text.as_bytes())),
        Flavor::QuestDb => Box::new(by::<questdb::QuestDbRules>(text.as_bytes())),
    }
}

impl SqlToken<'_> {
    /// Whether this is the unquoted keyword `word`, in any case, or the symbol `word`.
    pub fn is(&self, word: &str) -> bool {
        self.text.eq_ignore_ascii_case(word)
    }
}

/// One backend's lexical rules, with what they remember within a statement.
trait LexicalRules: Default {
    /// The first token at or after `at`.
    fn next(
        &mut self,
        bytes: &[u8],
        at: usize,
    ) -> Result<Option<(SqlTokenKind, Range<usize>)>, Fault>;

    /// How far into an `INSERT` the last token was.
    fn insert(&self) -> InsertPosition;
}

/// Why a text cannot be split, and where.
struct Fault(&'static str, usize);

impl Fault {
    #[cold]
    fn error(self, text: &str) -> Error {
        Error::new(SqlState::Syntax, self.0).at(text, self.1)
    }
}

fn part(bytes: &[u8], range: Range<usize>) -> &[u8] {
    bytes.get(range).unwrap_or_default()
}

/// The byte at `at`; 0 past the end.
fn peek(bytes: &[u8], at: usize) -> u8 {
    bytes.get(at).copied().unwrap_or(0)
}

/// Where the run of bytes that pass `test` ends.
fn skip(bytes: &[u8], mut at: usize, test: impl Fn(u8) -> bool) -> usize {
    while bytes.get(at).is_some_and(|byte| test(*byte)) {
        at += 1;
    }
    at
}

fn find(bytes: &[u8], from: usize, byte: u8) -> Option<usize> {
    memchr::memchr(byte, bytes.get(from..)?).map(|found| from + found)
}

fn line_end(bytes: &[u8], from: usize) -> usize {
    memchr::memchr2(b'\n', b'\r', part(bytes, from..bytes.len()))
        .map_or(bytes.len(), |found| from + found)
}

/// The end of the quoted text that starts at `open`. A doubled quote does not end it.
fn quoted_end(bytes: &[u8], open: usize) -> Option<usize> {
    let quote = peek(bytes, open);
    let mut at = open;
    loop {
        at = find(bytes, at + 1, quote)? + 1;
        if peek(bytes, at) != quote {
            return Some(at);
        }
    }
}

/// The end of digits with an optional fraction and exponent.
fn number_end(bytes: &[u8], start: usize) -> usize {
    let digits = |at| skip(bytes, at, |byte| byte.is_ascii_digit());
    let mut at = digits(start);
    if peek(bytes, at) == b'.' && peek(bytes, at + 1) != b'.' {
        at = digits(at + 1);
    }
    if matches!(peek(bytes, at), b'e' | b'E') {
        let exponent = at + 1 + usize::from(matches!(peek(bytes, at + 1), b'+' | b'-'));
        if peek(bytes, exponent).is_ascii_digit() {
            at = digits(exponent);
        }
    }
    at
}

/// The end of a negative number that is a whole item of a list. Its sign is then part of the value,
/// and not of the fingerprint.
fn negative_item_end(bytes: &[u8], minus: usize, previous: Option<SqlTokenKind>) -> Option<usize> {
    let starts = matches!(previous, Some(SqlTokenKind::Open | SqlTokenKind::Comma))
        && peek(bytes, minus + 1).is_ascii_digit();
    starts
        .then(|| number_end(bytes, minus + 1))
        .filter(|end| matches!(peek(bytes, *end), b',' | b')'))
}

/// A lookup table that is true for `bytes` and, with `letters`, for letters, digits and everything
/// beyond ASCII.
#[expect(clippy::indexing_slicing, reason = "it runs while compiling")]
const fn table(mut bytes: &[u8], letters: bool) -> [bool; 256] {
    let mut table = [false; 256];
    let mut byte = 0;
    while letters && byte < 256 {
        table[byte] = byte >= 0x80 || (byte as u8).is_ascii_alphanumeric();
        byte += 1;
    }
    while let [first, rest @ ..] = bytes {
        table[*first as usize] = true;
        bytes = rest;
    }
    table
}
