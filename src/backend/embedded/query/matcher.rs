//! The patterns of `LIKE` and `REGEXP`. Matching takes time in proportion to the text, whatever the
//! pattern.

use crate::budget::charge;
use crate::text_pattern::TextPattern;
use std::sync::Arc;

use foldhash::HashMap;

use crate::backend::embedded::limits::{TEXT_PATTERN_BYTES, TEXT_PATTERNS};
use crate::error::{Error, Result};

/// The patterns of one statement, each compiled once.
#[derive(Default)]
pub struct Matchers(HashMap<String, Arc<TextPattern>>);

impl Matchers {
    /// Matches a whole text. `%` is any characters and `_` is one, unless `escape` comes before
    /// them.
    pub fn like(&mut self, pattern: &str, escape: char) -> Result<Arc<TextPattern>> {
        let mut source = String::from(r"(?s)\A");
        let mut characters = pattern.chars().peekable();
        while let Some(character) = characters.next() {
            let escaped =
                characters.next_if(|next| character == escape && ['%', '_', escape].contains(next));
            match (escaped, character) {
                (None, '%') => source.push_str(".*"),
                (None, '_') => source.push('.'),
                _ => source.push_str(&regex::escape(
                    escaped.unwrap_or(character).encode_utf8(&mut [0; 4]),
                )),
            }
        }
        self.regexp(&(source + r"\z"))
    }

    /// Matches anywhere in a text.
    pub fn regexp(&mut self, source: &str) -> Result<Arc<TextPattern>> {
        if let Some(regex) = self.0.get(source) {
            return Ok(regex.clone());
        }
        TEXT_PATTERNS.check(
            self.0.len() + 1,
            "Join patterns with | in one REGEXP, or use IN.",
        )?;
        let most = TEXT_PATTERN_BYTES.most;
        let hint = "Use a shorter pattern, or smaller counts of repetition.";
        // The regex parser allocates some hundred bytes for each byte of the source, before the
        // crate's own limits apply.
        TEXT_PATTERN_BYTES.check(source.len().saturating_mul(32), hint)?;
        // With its caches.
        charge(3 * most)?;
        let regex = match TextPattern::new(source, most) {
            Ok(regex) => Arc::new(regex),
            Err(regex::Error::CompiledTooBig(_)) => return Err(TEXT_PATTERN_BYTES.exceeded(hint)),
            Err(error) => {
                return Err(Error::invalid("a regular expression is not valid")
                    .with_detail(error.to_string()));
            }
        };
        self.0.insert(source.into(), regex.clone());
        Ok(regex)
    }
}
