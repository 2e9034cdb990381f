//! PostgreSQL's lexical rules, with `standard_conforming_strings` on and the text in UTF-8.

use std::ops::Range;

use super::{
    Fault, InsertPosition, SqlTokenKind, find, line_end, negative_item_end, number_end, part, peek,
    quoted_end, skip,
};

use crate::dialect::relational::allow::WATCHED_SETTINGS;

/// PostgreSQL refuses an operator of more than 63 bytes. Looking further would only cost time.
const LONGEST_OPERATOR: usize = 64;

#[derive(Default)]
pub(super) struct PostgresRules {
    previous: Option<SqlTokenKind>,
    mode: Mode,
    insert: InsertPosition,
    shown: Shown,
}

/// Why the next string is not hidden, if it comes before any other operand.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
enum Shown {
    #[default]
    No,
    /// It names a setting, a sequence, a table or an escape character, or it is the value of a
    /// watched setting.
    Name,
    /// It is the first argument of `set_config`.
    Setting,
}

/// What the first words have shown of the statement.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
enum Mode {
    #[default]
    Start,
    /// The second word tells whether this is an authority statement.
    Undecided,
    /// Back quotes are quotes.
    Authority,
    /// In a `SET`, and after `set_config(name`, no string is hidden.
    Set,
    Plain,
}

impl super::LexicalRules for PostgresRules {
    #[inline]
    fn next(
        &mut self,
        bytes: &[u8],
        at: usize,
    ) -> Result<Option<(SqlTokenKind, Range<usize>)>, Fault> {
        let start = skip_blank(bytes, at)?;
        let Some(&first) = bytes.get(start) else {
            return Ok(None);
        };
        let (mut kind, end) = self.token(bytes, start, first)?;
        match kind {
            SqlTokenKind::Word => self.word(part(bytes, start..end)),
            SqlTokenKind::Open | SqlTokenKind::Comma => {}
            SqlTokenKind::HiddenString if self.shown != Shown::No || self.mode == Mode::Set => {
                kind = SqlTokenKind::String;
                let name = part(bytes, start + 1..end - 1);
                let is_watched = self.shown == Shown::Setting
                    && WATCHED_SETTINGS
                        .iter()
                        .any(|own| name.eq_ignore_ascii_case(own.as_bytes()));
                self.shown = if is_watched { Shown::Name } else { Shown::No };
            }
            _ => self.shown = Shown::No,
        }
        if kind != SqlTokenKind::Word && matches!(self.mode, Mode::Start | Mode::Undecided) {
            self.mode = Mode::Plain;
        }
        self.insert.step(kind, part(bytes, start..end));
        self.previous = Some(kind);
        Ok(Some((kind, start..end)))
    }

    fn insert(&self) -> InsertPosition {
        self.insert
    }
}

impl PostgresRules {
    #[inline]
    fn token(&self, bytes: &[u8], start: usize, first: u8) -> Result<(SqlTokenKind, usize), Fault> {
        let second = peek(bytes, start + 1);
        let name =
            |open| quoted_end(bytes, open).ok_or(Fault("unterminated quoted identifier", start));
        Ok(match (first, second) {
            (b'\'', _) => (SqlTokenKind::HiddenString, string_end(bytes, start, false)?),
            (b'e' | b'E', b'\'') => (
                SqlTokenKind::HiddenString,
                string_end(bytes, start + 1, true)?,
            ),
            (b'b' | b'B' | b'x' | b'X', b'\'') => (
                SqlTokenKind::HiddenString,
                string_end(bytes, start + 1, false)?,
            ),
            (b'u' | b'U', b'&') if peek(bytes, start + 2) == b'\'' => (
                SqlTokenKind::HiddenString,
                string_end(bytes, start + 2, false)?,
            ),
            (b'u' | b'U', b'&') if peek(bytes, start + 2) == b'"' => {
                (SqlTokenKind::UnicodeQuoted, name(start + 2)?)
            }
            (b'a'..=b'z' | b'A'..=b'Z' | b'_' | 0x80.., _) => {
                (SqlTokenKind::Word, skip(bytes, start + 1, continues_word))
            }
            (b'0'..=b'9', _) | (b'.', b'0'..=b'9') => {
                whole(SqlTokenKind::HiddenNumber, bytes, number_end(bytes, start))
            }
            (b'(', _) => (SqlTokenKind::Open, start + 1),
            (b')', _) => (SqlTokenKind::Close, start + 1),
            (b',', _) => (SqlTokenKind::Comma, start + 1),
            (b';', _) => (SqlTokenKind::Semicolon, start + 1),
            (b'"', _) => (SqlTokenKind::Quoted, name(start)?),
            (b'`', _) if self.mode == Mode::Authority => (SqlTokenKind::Quoted, name(start)?),
            (b':', b':' | b'=') => (SqlTokenKind::Mark, start + 2),
            (b'.' | b':' | b'[' | b']', _) => (SqlTokenKind::Mark, start + 1),
            (b'$', b'0'..=b'9') => whole(
                SqlTokenKind::Parameter,
                bytes,
                skip(bytes, start + 1, |b| b.is_ascii_digit()),
            ),
            (b'$', _) => dollar_quoted(bytes, start)?,
            (b'-', _) if let Some(end) = negative_item_end(bytes, start, self.previous) => {
                (SqlTokenKind::HiddenNumber, end)
            }
            _ if is_operator(first) => (SqlTokenKind::Operator, self.operator_end(bytes, start)?),
            _ => (SqlTokenKind::Other, start + 1),
        })
    }

    #[inline]
    fn word(&mut self, word: &[u8]) {
        let is = |name: &str| word.eq_ignore_ascii_case(name.as_bytes());
        let follows_set_config = self.shown == Shown::Setting;
        self.shown = match word.len() {
            6 | 7 if is("nextval") || is("currval") || is("setval") || is("uescape") => Shown::Name,
            10 if is("set_config") => Shown::Setting,
            15.. if is("current_setting") || is("pg_get_serial_sequence") => Shown::Name,
            _ => Shown::No,
        };
        self.mode = match self.mode {
            Mode::Plain if follows_set_config && is("name") => Mode::Set,
            Mode::Start if is("set") => Mode::Set,
            Mode::Start if is("grant") || is("revoke") || is("list") => Mode::Authority,
            Mode::Start if is("create") || is("drop") || is("alter") || is("explain") => {
                Mode::Undecided
            }
            Mode::Undecided if is("user") || is("role") || is("access") => Mode::Authority,
            Mode::Start | Mode::Undecided => Mode::Plain,
            mode => mode,
        };
    }

    fn operator_end(&self, bytes: &[u8], start: usize) -> Result<usize, Fault> {
        let mut end = start + 1;
        loop {
            match (peek(bytes, end), peek(bytes, end + 1)) {
                (b'-', b'-') | (b'/', b'*') => break,
                (b'`', _) if self.mode == Mode::Authority => break,
                (byte, _) if !is_operator(byte) => break,
                _ if end - start == LONGEST_OPERATOR => {
                    return Err(Fault("operator too long", start));
                }
                _ => end += 1,
            }
        }
        // `a<-1` is `a < -1`, but `a@-1` uses the operator `@-`.
        if end > start + 1
            && !part(bytes, start..end)
                .iter()
                .any(|byte| b"~!@#^&|`?%".contains(byte))
        {
            while end > start + 1 && matches!(peek(bytes, end - 1), b'+' | b'-') {
                end -= 1;
            }
        }
        Ok(end)
    }
}

#[inline]
fn skip_blank(bytes: &[u8], mut at: usize) -> Result<usize, Fault> {
    loop {
        at = match peek(bytes, at) {
            b' ' | b'\t' | b'\n' | b'\r' | 0x0C => at + 1,
            b'-' if peek(bytes, at + 1) == b'-' => line_end(bytes, at),
            b'/' if peek(bytes, at + 1) == b'*' => comment_end(bytes, at)?,
            _ => return Ok(at),
        };
    }
}

fn comment_end(bytes: &[u8], start: usize) -> Result<usize, Fault> {
    let mut at = start + 2;
    let mut depth = 1_usize;
    while depth > 0 {
        match bytes
            .get(at..at + 2)
            .ok_or(Fault("unterminated /* comment", start))?
        {
            b"/*" => {
                at += 2;
                depth += 1;
            }
            b"*/" => {
                at += 2;
                depth -= 1;
            }
            _ => at += 1,
        }
    }
    Ok(at)
}

/// The end of the string that starts at `open`. If another string follows on a later line, it
/// continues this one, under the same rule for backslashes.
fn string_end(bytes: &[u8], open: usize, escapes: bool) -> Result<usize, Fault> {
    let mut at = open + 1;
    loop {
        let rest = part(bytes, at..bytes.len());
        let found = if escapes {
            memchr::memchr2(b'\'', b'\\', rest)
        } else {
            memchr::memchr(b'\'', rest)
        };
        at += found.ok_or(Fault("unterminated quoted string", open))?;
        if peek(bytes, at) == b'\\' || peek(bytes, at + 1) == b'\'' {
            at += 2;
        } else if let Some(next) = continuation(bytes, at + 1) {
            at = next + 1;
        } else {
            return Ok(at + 1);
        }
    }
}

fn continuation(bytes: &[u8], mut at: usize) -> Option<usize> {
    let mut later_line = false;
    loop {
        match peek(bytes, at) {
            b' ' | b'\t' | 0x0C => at += 1,
            b'\n' | b'\r' => {
                at += 1;
                later_line = true;
            }
            b'-' if peek(bytes, at + 1) == b'-' => at = line_end(bytes, at),
            b'\'' if later_line => return Some(at),
            _ => return None,
        }
    }
}

fn dollar_quoted(bytes: &[u8], start: usize) -> Result<(SqlTokenKind, usize), Fault> {
    let tag_end = skip(bytes, start + 1, |byte| {
        byte != b'$' && continues_word(byte)
    });
    if peek(bytes, tag_end) != b'$' {
        return Ok((SqlTokenKind::Other, start + 1));
    }
    let tag = part(bytes, start..tag_end + 1);
    let mut at = tag_end;
    loop {
        at = find(bytes, at + 1, b'$').ok_or(Fault("unterminated dollar-quoted string", start))?;
        if bytes.get(at..at + tag.len()) == Some(tag) {
            return Ok((SqlTokenKind::HiddenString, at + tag.len()));
        }
    }
}

/// The token `kind`, or `Other` if a letter follows its digits. Versions of PostgreSQL disagree on
/// that letter: it is an alias, an error, or part of the number.
fn whole(kind: SqlTokenKind, bytes: &[u8], end: usize) -> (SqlTokenKind, usize) {
    (
        if continues_word(peek(bytes, end)) {
            SqlTokenKind::Other
        } else {
            kind
        },
        end,
    )
}

fn continues_word(byte: u8) -> bool {
    const TABLE: [bool; 256] = super::table(b"_$", true);
    TABLE.get(usize::from(byte)) == Some(&true)
}

fn is_operator(byte: u8) -> bool {
    const TABLE: [bool; 256] = super::table(b"~!@#^&|`?+-*/%<>=", false);
    TABLE.get(usize::from(byte)) == Some(&true)
}
