//! QuestDB's lexical rules. It cuts the text into tokens first, and only then looks for comments
//! among them, so quotes count inside a block comment.

use std::ops::Range;

use super::{
    Fault, InsertPosition, SqlTokenKind, find, line_end, negative_item_end, number_end, part, peek,
    quoted_end, skip,
};

/// Symbols of more than one byte, the longer before the shorter.
const SIGNS: &[&[u8]] = &[
    b"<<=", b">>=", b"<<", b">>", b"<=", b">=", b"<>", b"!=", b"!~", b"||", b"::", b":=", b"*/",
];

#[derive(Default)]
pub(super) struct QuestDbRules {
    previous: Option<SqlTokenKind>,
    insert: InsertPosition,
    /// Whether a string at this point can only be a value. Elsewhere a string may name a table or a
    /// column.
    value: bool,
}

impl super::LexicalRules for QuestDbRules {
    #[inline]
    fn next(
        &mut self,
        bytes: &[u8],
        at: usize,
    ) -> Result<Option<(SqlTokenKind, Range<usize>)>, Fault> {
        let start = skip_blank(bytes, at)?;
        if start >= bytes.len() {
            return Ok(None);
        }
        let (kind, end) = self.token(bytes, start)?;
        let text = part(bytes, start..end);
        let is = |word: &str| text.eq_ignore_ascii_case(word.as_bytes());
        self.value = match kind {
            SqlTokenKind::Word => {
                is("in") || is("between") || is("and") || is("like") || is("ilike")
            }
            SqlTokenKind::Operator => text != b"*",
            _ => false,
        };
        self.insert.step(kind, text);
        self.previous = Some(kind);
        Ok(Some((kind, start..end)))
    }

    fn insert(&self) -> InsertPosition {
        self.insert
    }
}

impl QuestDbRules {
    #[inline]
    fn token(&self, bytes: &[u8], start: usize) -> Result<(SqlTokenKind, usize), Fault> {
        let quote = |open| quote_end(bytes, open).ok_or(Fault("unterminated quotes", open));
        let first = peek(bytes, start);
        match first {
            b'(' => return Ok((SqlTokenKind::Open, start + 1)),
            b')' => return Ok((SqlTokenKind::Close, start + 1)),
            b',' => return Ok((SqlTokenKind::Comma, start + 1)),
            b';' => return Ok((SqlTokenKind::Semicolon, start + 1)),
            b'\'' if self.value || self.insert.in_row() => {
                return Ok((SqlTokenKind::HiddenString, quote(start)?));
            }
            b'\'' => return Ok((SqlTokenKind::String, quote(start)?)),
            b'"' | b'`' => return Ok((SqlTokenKind::Quoted, quote(start)?)),
            b'-' if let Some(end) = negative_item_end(bytes, start, self.previous) => {
                return Ok((SqlTokenKind::HiddenNumber, end));
            }
            // After a dot, digits may be part of a name.
            b'0'..=b'9' if start == 0 || peek(bytes, start - 1) != b'.' => {
                let end = number_end(bytes, start);
                if word_end(bytes, end) == end && !is_quote(peek(bytes, end)) {
                    return Ok((SqlTokenKind::HiddenNumber, end));
                }
            }
            _ => {}
        }
        let end = word_end(bytes, start);
        if end == start {
            let end = sign_end(bytes, start);
            let kind = match part(bytes, start..end) {
                // QuestDB joins a colon to the next token, even to the start of a comment.
                b":" if matches!(peek(bytes, end), b'-' | b'/' | b';') => SqlTokenKind::Other,
                b"." | b":" | b"::" | b":=" | b"[" | b"]" => SqlTokenKind::Mark,
                b"*/" => SqlTokenKind::Other,
                _ => SqlTokenKind::Operator,
            };
            return Ok((kind, end));
        }
        // Quotes right after a word are one token with it.
        Ok(match (part(bytes, start..end), peek(bytes, end)) {
            (b"e" | b"E", b'\'') => (SqlTokenKind::HiddenString, quote(end)?),
            (_, next) if is_quote(next) => (SqlTokenKind::Other, quote(end)?),
            ([b'$', digits @ ..], _)
                if !digits.is_empty() && digits.iter().all(u8::is_ascii_digit) =>
            {
                (SqlTokenKind::Parameter, end)
            }
            _ => (SqlTokenKind::Word, end),
        })
    }
}

#[inline]
fn skip_blank(bytes: &[u8], mut at: usize) -> Result<usize, Fault> {
    loop {
        at = match peek(bytes, at) {
            b' ' | b'\t' | b'\n' | b'\r' => at + 1,
            b'-' if peek(bytes, at + 1) == b'-' => line_end(bytes, at),
            b'/' if peek(bytes, at + 1) == b'*' => comment_end(bytes, at)?,
            _ => return Ok(at),
        };
    }
}

fn comment_end(bytes: &[u8], start: usize) -> Result<usize, Fault> {
    // After SELECT, QuestDB reads a hint (`/*+`) by other rules, which agree with the rules for
    // comments only on plain words.
    let hint = peek(bytes, start + 2) == b'+';
    let mut at = start + 2;
    let mut depth = 1_usize;
    while depth > 0 {
        let pair = bytes
            .get(at..at + 2)
            .ok_or(Fault("unterminated /* comment", start))?;
        let quote = is_quote(peek(bytes, at));
        if hint && (quote || matches!(pair, b"/*" | b"--")) {
            return Err(Fault("a hint cannot hold quotes or comments", at));
        }
        match pair {
            b"/*" => {
                at += 2;
                depth += 1;
            }
            b"*/" => {
                at += 2;
                depth -= 1;
            }
            b"--" => at = line_end(bytes, at),
            // A quote that nothing closes is a plain character.
            _ if quote => at = quote_end(bytes, at).unwrap_or(at + 1),
            _ => at += 1,
        }
    }
    Ok(at)
}

fn quote_end(bytes: &[u8], open: usize) -> Option<usize> {
    match peek(bytes, open) {
        b'`' => find(bytes, open + 1, b'`').map(|close| close + 1),
        _ => quoted_end(bytes, open),
    }
}

/// Everything that is not white space, a quote or a symbol belongs to a word.
fn word_end(bytes: &[u8], mut at: usize) -> usize {
    const STOPS: [bool; 256] = super::table(b" \t\n\r'\"`();,[].:*/%+-<>=~|&^!", false);
    loop {
        at = skip(bytes, at, |byte| {
            STOPS.get(usize::from(byte)) == Some(&false)
        });
        if peek(bytes, at) != b'!' || matches!(peek(bytes, at + 1), b'=' | b'~') {
            return at;
        }
        at += 1;
    }
}

fn sign_end(bytes: &[u8], start: usize) -> usize {
    let rest = part(bytes, start..bytes.len());
    start
        + SIGNS
            .iter()
            .find(|sign| rest.starts_with(sign))
            .map_or(1, |sign| sign.len())
}

fn is_quote(byte: u8) -> bool {
    matches!(byte, b'\'' | b'"' | b'`')
}
