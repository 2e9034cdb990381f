//! The tokens of IoTDB's SQL and of the authority statements. Nothing here allocates or fails.
//!
//! Numbers and dates are not tokens: `1.5` is a number in an expression and part of a path in
//! `root.*1.5s`, so the parser reads them from the text where it expects a constant.

use std::borrow::Cow;

use memchr::{memchr, memchr2};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum TokenKind {
    /// Letters, digits, `_` and anything beyond ASCII.
    Word,
    /// A word with `${i}` in it.
    Template,
    BackQuoted,
    /// `'…'`
    String,
    /// `"…"`, which IoTDB reads as a string and PostgreSQL as a name.
    DoubleQuoted,
    /// `E'…'`
    Escaped,
    /// `X'…'`
    Binary,
    /// `$1`
    Parameter,
    /// An operator, punctuation, or any other character.
    Symbol,
    /// A quote or comment that is never closed, and all that follows it.
    Unterminated,
    End,
}

#[derive(Clone, Copy, Debug)]
pub struct Token<'a> {
    pub kind: TokenKind,
    /// As written, with any quotes.
    pub text: &'a str,
    /// The byte offset in the statement.
    pub start: usize,
}

impl<'a> Token<'a> {
    /// The first token of `text` at or after byte `from`.
    #[inline]
    pub fn read(text: &'a str, from: usize) -> Self {
        let bytes = text.as_bytes();
        let start = skip_blank(bytes, from);
        let quoted = |kind, end: Option<usize>| {
            end.map_or((TokenKind::Unterminated, bytes.len()), |end| (kind, end))
        };
        let (kind, end) = match bytes.get(start..).unwrap_or_default() {
            [] => (TokenKind::End, start),
            [b',' | b'(' | b')' | b'.', ..] => (TokenKind::Symbol, start + 1),
            [b'\'', ..] => quoted(TokenKind::String, quote_end(bytes, start)),
            [b'"', ..] => quoted(TokenKind::DoubleQuoted, quote_end(bytes, start)),
            [b'`', ..] => quoted(TokenKind::BackQuoted, quote_end(bytes, start)),
            [b'e' | b'E', b'\'', ..] => quoted(TokenKind::Escaped, escaped_end(bytes, start + 1)),
            [b'x' | b'X', b'\'', ..] => quoted(TokenKind::Binary, quote_end(bytes, start + 1)),
            [b'/', b'*', ..] => (TokenKind::Unterminated, bytes.len()),
            [b'$', b'0'..=b'9', ..] => (TokenKind::Parameter, digits_end(bytes, start + 1)),
            [first, ..] if is_word_byte(*first) || placeholder_end(bytes, start).is_some() => {
                word(bytes, start)
            }
            [b'*', b'*', ..]
            | [b':', b':', ..]
            | [b'&', b'&', ..]
            | [b'|', b'|', ..]
            | [b'<', b'>', ..]
            | [b'=' | b'!' | b'<' | b'>', b'=', ..] => (TokenKind::Symbol, start + 2),
            _ => (TokenKind::Symbol, start + 1),
        };
        Self {
            kind,
            text: text.get(start..end).unwrap_or_default(),
            start,
        }
    }

    pub fn end(&self) -> usize {
        self.start + self.text.len()
    }

    /// Whether this token is the given keyword, in any case, or the given symbol.
    #[inline]
    pub fn is(&self, spelling: &str) -> bool {
        self.text.eq_ignore_ascii_case(spelling)
    }

    pub fn is_any(&self, spellings: &[&str]) -> bool {
        spellings.iter().any(|spelling| self.is(spelling))
    }

    pub fn is_digits(&self) -> bool {
        self.kind == TokenKind::Word && self.text.bytes().all(|byte| byte.is_ascii_digit())
    }

    /// Whether IoTDB or PostgreSQL would take this as a string.
    pub fn is_string(&self) -> bool {
        matches!(
            self.kind,
            TokenKind::String | TokenKind::DoubleQuoted | TokenKind::Escaped
        )
    }

    /// The text without its quotes and escapes. `None` if the escapes give no valid text.
    pub fn content(&self) -> Option<Cow<'a, str>> {
        let inside = |prefix| self.text.get(prefix..self.text.len().saturating_sub(1));
        let (quote, doubled) = match self.kind {
            TokenKind::String => ("'", "''"),
            TokenKind::DoubleQuoted => ("\"", "\"\""),
            TokenKind::BackQuoted => ("`", "``"),
            TokenKind::Escaped => return unescape(inside(2)?).map(Cow::Owned),
            TokenKind::Binary => return inside(2).map(Cow::Borrowed),
            _ => return Some(self.text.into()),
        };
        let inside = inside(1)?;
        Some(if inside.contains(quote) {
            inside.replace(doubled, quote).into()
        } else {
            inside.into()
        })
    }
}

pub fn is_word_byte(byte: u8) -> bool {
    byte.is_ascii_alphanumeric() || byte == b'_' || !byte.is_ascii()
}

pub fn digits_end(bytes: &[u8], mut at: usize) -> usize {
    while bytes.get(at).is_some_and(u8::is_ascii_digit) {
        at += 1;
    }
    at
}

/// The offset after any white space and comments. Stops at a comment that is never closed.
#[inline]
pub(super) fn skip_blank(bytes: &[u8], mut at: usize) -> usize {
    loop {
        at = match bytes.get(at..).unwrap_or_default() {
            [b' ' | b'\t'..=b'\r', ..] => at + 1,
            rest @ [b'-', b'-', ..] => at + memchr2(b'\n', b'\r', rest).unwrap_or(rest.len()),
            [b'/', b'*', ..] if let Some(end) = comment_end(bytes, at) => end,
            _ => return at,
        };
    }
}

/// The offset after the quote that closes the one at `open`. A doubled quote closes nothing.
pub(super) fn quote_end(bytes: &[u8], open: usize) -> Option<usize> {
    let quote = *bytes.get(open)?;
    let mut at = open;
    while bytes.get(at) == Some(&quote) {
        at += memchr(quote, bytes.get(at + 1..)?)? + 2;
    }
    Some(at)
}

/// As [`quote_end`], but a backslash also escapes the next character.
pub(super) fn escaped_end(bytes: &[u8], open: usize) -> Option<usize> {
    let mut at = open + 1;
    loop {
        at += memchr2(b'\'', b'\\', bytes.get(at..)?)?;
        match bytes.get(at..)? {
            [b'\\', ..] | [_, b'\'', ..] => at += 2,
            _ => return Some(at + 1),
        }
    }
}

/// Block comments nest, as they do for PostgreSQL's clients.
fn comment_end(bytes: &[u8], open: usize) -> Option<usize> {
    let mut at = open + 2;
    let mut depth = 1_usize;
    while depth > 0 {
        at += memchr2(b'*', b'/', bytes.get(at..)?)?;
        (at, depth) = match bytes.get(at..)? {
            [b'*', b'/', ..] => (at + 2, depth - 1),
            [b'/', b'*', ..] => (at + 2, depth + 1),
            _ => (at + 1, depth),
        };
    }
    Some(at)
}

#[inline]
fn word(bytes: &[u8], mut at: usize) -> (TokenKind, usize) {
    let mut kind = TokenKind::Word;
    loop {
        match bytes.get(at) {
            Some(byte) if is_word_byte(*byte) => at += 1,
            Some(b'$') if let Some(end) = placeholder_end(bytes, at) => {
                kind = TokenKind::Template;
                at = end;
            }
            _ => return (kind, at),
        }
    }
}

/// The offset after the `${i}` at `at`, if there is one.
fn placeholder_end(bytes: &[u8], at: usize) -> Option<usize> {
    let [b'$', b'{', b'0'..=b'9', ..] = bytes.get(at..)? else {
        return None;
    };
    let end = digits_end(bytes, at + 2);
    (bytes.get(end) == Some(&b'}')).then_some(end + 1)
}

/// Decodes PostgreSQL's backslash escapes.
fn unescape(mut rest: &str) -> Option<String> {
    let mut bytes = Vec::with_capacity(rest.len());
    while let Some(at) = rest.find(['\\', '\'']) {
        bytes.extend(rest.get(..at)?.as_bytes());
        rest = rest.get(at + 1..)?;
        let mut after = rest.chars();
        let escape = after.next()?;
        let mut after = after.as_str();
        let mut push = |c: char| bytes.extend(c.encode_utf8(&mut [0; 4]).as_bytes());
        match escape {
            'b' => push('\x08'),
            'f' => push('\x0c'),
            'n' => push('\n'),
            'r' => push('\r'),
            't' => push('\t'),
            'u' | 'U' => push(unicode(&mut after, if escape == 'u' { 4 } else { 8 })?),
            'x' if let Some(byte) = code(&mut after, 16, 1, 2) => bytes.push(byte.try_into().ok()?),
            '0'..='7' => {
                after = rest;
                bytes.push(code(&mut after, 8, 1, 3)?.try_into().ok()?);
            }
            other => push(other),
        }
        rest = after;
    }
    bytes.extend(rest.as_bytes());
    String::from_utf8(bytes)
        .ok()
        .filter(|text| !text.contains('\0'))
}

/// A code point of `digits` digits, or a surrogate pair written as two escapes.
fn unicode(rest: &mut &str, digits: usize) -> Option<char> {
    let first = code(rest, 16, digits, digits)?;
    char::from_u32(first).or_else(|| {
        *rest = rest.strip_prefix("\\u")?;
        let pair = [
            first.try_into().ok()?,
            code(rest, 16, 4, 4)?.try_into().ok()?,
        ];
        char::decode_utf16(pair).next()?.ok()
    })
}

fn code(rest: &mut &str, radix: u32, fewest: usize, most: usize) -> Option<u32> {
    let length = rest
        .chars()
        .take(most)
        .take_while(|c| c.is_digit(radix))
        .count();
    let (digits, after) = rest.split_at(length);
    *rest = after;
    u32::from_str_radix(digits, radix)
        .ok()
        .filter(|_| length >= fewest)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn tokens(text: &str) -> Vec<&str> {
        std::iter::successors(Some(Token::read(text, 0)), |token| {
            Some(Token::read(text, token.end()))
        })
        .take_while(|token| token.kind != TokenKind::End)
        .map(|token| token.text)
        .collect()
    }

    #[test]
    fn comments_and_white_space_are_no_tokens() {
        assert_eq!(
            tokens("a--x\n/* b /* c */ d */ . **\x0b<>'--'"),
            ["a", ".", "**", "<>", "'--'"]
        );
        assert_eq!(tokens("a /* open"), ["a", "/* open"]);
    }

    #[test]
    fn a_parameter_is_not_a_placeholder() {
        assert_eq!(
            tokens("$1::text ${1}_x a$2"),
            ["$1", "::", "text", "${1}_x", "a", "$2"]
        );
    }

    #[test]
    fn quotes_are_doubled_and_only_e_strings_have_escapes() {
        let content = |text| Token::read(text, 0).content().map(Cow::into_owned);
        assert_eq!(content(r"'a''\' b").unwrap(), r"a'\");
        assert_eq!(content("`a``b`").unwrap(), "a`b");
        assert_eq!(
            content(r"E'\'''\\\n\x41\101\u00e9\ud83d\ude00\q\xZ'").unwrap(),
            "''\\\nAAé😀qxZ"
        );
        for bad in [r"E'\xff'", r"E'\0'", r"E'\u12'", r"E'\ud83d'"] {
            assert_eq!(content(bad), None, "{bad}");
        }
    }
}
