//! Splits a text in IoTDB's SQL into statements.

use std::ops::Range;

use super::lexer::{escaped_end, is_word_byte, quote_end, skip_blank};

/// The bytes of each statement, from its first token up to its `;`. Empty statements are left out.
///
/// Parentheses are not counted, since `(1, 5]` is a range. An open quote or comment runs to the
/// end.
pub fn split(text: &str) -> impl Iterator<Item = Range<usize>> {
    let bytes = text.as_bytes();
    let mut at = 0;
    std::iter::from_fn(move || {
        loop {
            let start = skip_blank(bytes, at);
            if start >= bytes.len() {
                return None;
            }
            let end = statement_end(bytes, start).unwrap_or(bytes.len());
            at = end + 1;
            if end > start {
                return Some(start..end);
            }
        }
    })
}

fn statement_end(bytes: &[u8], mut at: usize) -> Option<usize> {
    // With no `;` before its last byte a text is one statement, which spares a bulk INSERT the loop
    // below.
    let semicolon = at + memchr::memchr(b';', bytes.get(at..)?)?;
    if semicolon + 1 == bytes.len() && is_plain(bytes.get(at..semicolon)?) {
        return Some(semicolon);
    }
    loop {
        at += bytes
            .get(at..)?
            .iter()
            .position(|byte| matches!(byte, b';' | b'\'' | b'"' | b'`' | b'-' | b'/'))?;
        at = match bytes.split_at_checked(at)? {
            (_, [b';', ..]) => return Some(at),
            ([before @ .., b'e' | b'E'], [b'\'', ..])
                if !before.last().copied().is_some_and(is_word_byte) =>
            {
                escaped_end(bytes, at)?
            }
            (_, [b'\'' | b'"' | b'`', ..]) => quote_end(bytes, at)?,
            (_, [b'-', b'-', ..] | [b'/', b'*', ..]) => {
                Some(skip_blank(bytes, at)).filter(|end| *end > at)?
            }
            _ => at + 1,
        };
    }
}

/// Whether nothing here opens a quote or a comment.
fn is_plain(bytes: &[u8]) -> bool {
    memchr::memchr3(b'\'', b'"', b'`', bytes).is_none()
        && memchr::memchr(b'/', bytes).is_none()
        && memchr::memmem::find(bytes, b"--").is_none()
}

#[cfg(test)]
mod tests {
    fn split(text: &str) -> Vec<&str> {
        super::split(text).map(|range| &text[range]).collect()
    }

    #[test]
    fn empty_statements_and_leading_comments_are_dropped() {
        assert_eq!(
            split(" ;; -- a;\n a ; /* ; */ b - 1; /* c */ ; -- d"),
            ["a ", "b - 1"]
        );
        assert_eq!(split("a (1, 2]; b;"), ["a (1, 2]", "b"]);
        assert!(split("").is_empty());
    }

    #[test]
    fn quotes_and_comments_hide_a_semicolon() {
        for text in [
            "a ';'';'",
            "a \";\"",
            "a `;``;`",
            r"a E'\';'",
            "a /* /* ; */ ; */ b",
            "a -- ;\n b",
        ] {
            assert_eq!(split(&format!("{text};z")), [text, "z"]);
        }
        assert_eq!(split(r"a like'\';z"), [r"a like'\'", "z"]);
    }

    #[test]
    fn what_is_never_closed_runs_to_the_end() {
        for text in ["a '; b;", "/* ; b;", "a -- b;", r"E'\"] {
            assert_eq!(split(text), [text]);
        }
    }
}
