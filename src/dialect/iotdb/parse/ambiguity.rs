//! Words that can be a keyword or part of a path, where only the rest of the statement tells which.
//!
//! `*or` is a wildcard, but `**GROUP` in `root.**GROUP BY` is not; `case - 1` subtracts, but
//! `CASE -a WHEN` does not. As in IoTDB, an ambiguous word belongs to a path unless the statement
//! then fails to parse.

use crate::dialect::cursor::Cursor;
use crate::dialect::lexer::TokenKind;
use crate::dialect::pattern::AFTER_PATH;

/// How many words of one statement can be read again as keywords. Each costs one more parse.
const MOST_KEYWORDS: usize = 16;

/// The offset of the next word to try as a keyword: the last ambiguous word up to `failed_at`,
/// where the parse failed. `keywords` are the offsets already treated as keywords.
pub fn next_keyword(text: &str, keywords: &[usize], failed_at: usize) -> Option<usize> {
    if keywords.len() >= MOST_KEYWORDS {
        return None;
    }
    let mut cursor = Cursor::new(text);
    let mut after_star = false;
    let mut last = None;
    while cursor.token.kind != TokenKind::End && cursor.token.start <= failed_at {
        let ambiguous = after_star && cursor.is_attached() && cursor.token.is_any(AFTER_PATH)
            || cursor.is("CASE") && cursor.ahead().sees("*|**|+|-");
        if ambiguous && !keywords.contains(&cursor.token.start) {
            last = Some(cursor.token.start);
        }
        after_star = cursor.take().is_any(&["*", "**"]);
    }
    last
}
