//! The patterns of `LIKE` and of `~`.

use std::sync::Arc;

use super::unsupported;
use crate::budget::charge;
use crate::error::{Error, Result, SqlState};
use crate::text_pattern::TextPattern;

/// The most that a compiled pattern may take.
const COMPILED_BYTES: usize = 1 << 20;
/// The regex parser allocates some hundred bytes for each byte of the source.
const SOURCE_BYTES: usize = 32 << 10;

/// Matches a whole text. `%` is any characters and `_` is one, unless `escape` comes before them.
pub fn like_pattern(
    pattern: &str,
    escape: Option<char>,
    ignores_case: bool,
) -> Result<Arc<TextPattern>> {
    let mut source = String::from(r"\A");
    let mut characters = pattern.chars().take(SOURCE_BYTES + 1);
    while let Some(character) = characters.next() {
        let plain = match character {
            _ if Some(character) == escape => characters
                .next()
                .ok_or_else(|| Error::invalid("LIKE pattern must not end with escape character"))?,
            '%' | '_' => {
                source.push_str(if character == '%' { ".*" } else { "." });
                continue;
            }
            _ => character,
        };
        source.push_str(&regex::escape(plain.encode_utf8(&mut [0; 4])));
    }
    compile(&(source + r"\z"), ignores_case)
}

/// Matches anywhere in a text. The syntax is what PostgreSQL and the `regex` crate have in common.
pub fn regex_pattern(pattern: &str, ignores_case: bool) -> Result<Arc<TextPattern>> {
    let mut characters = pattern.chars();
    while characters.any(|character| character == '\\') {
        if let Some(escaped @ ('b' | 'B' | '<' | '>')) = characters.next() {
            return Err(unsupported(format!("\\{escaped} in a regular expression")));
        }
    }
    compile(pattern, ignores_case)
}

fn compile(source: &str, ignores_case: bool) -> Result<Arc<TextPattern>> {
    let too_big = || Error::new(SqlState::LimitExceeded, "a pattern is too long or complex");
    if source.len() > SOURCE_BYTES {
        return Err(too_big());
    }
    // With its caches.
    charge(3 * COMPILED_BYTES)?;
    let flags = if ignores_case { "(?si)" } else { "(?s)" };
    match TextPattern::new(&format!("{flags}{source}"), COMPILED_BYTES) {
        Ok(pattern) => Ok(pattern.into()),
        Err(regex::Error::CompiledTooBig(_)) => Err(too_big()),
        Err(error) => Err(unsupported("this regular expression").with_detail(error.to_string())),
    }
}
