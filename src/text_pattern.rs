//! Regular expressions whose matching can be cancelled, however long the text is.

use std::sync::OnceLock;

use regex::bytes::{Regex, RegexBuilder};
use regex_automata::hybrid::dfa::DFA;
use regex_automata::nfa::thompson;
use regex_automata::util::syntax;
use regex_automata::{Input, hybrid};

use crate::budget::{Reservation, checkpoint, fail_measured};
use crate::error::{Error, Result, SqlState};

/// A byte of text costs at most a step for each state of the pattern. A match of up to this many
/// steps ends soon enough by itself.
const UNINTERRUPTED_STEPS: usize = 10_000_000;
/// Texts this short are matched without finding out how many states the pattern has.
const SHORT_TEXT_BYTES: usize = 128;

#[derive(Debug)]
pub struct TextPattern {
    regex: Regex,
    /// The same, to be run a byte at a time.
    stepwise: OnceLock<Option<DFA>>,
}

impl TextPattern {
    /// The compiled pattern may take `size_limit` bytes, and its caches a few times as much.
    pub fn new(source: &str, size_limit: usize) -> Result<Self, regex::Error> {
        let regex = RegexBuilder::new(source)
            .size_limit(size_limit)
            .dfa_size_limit(size_limit)
            .nest_limit(50)
            .build()?;
        Ok(Self {
            regex,
            stepwise: OnceLock::new(),
        })
    }

    pub fn source(&self) -> &str {
        self.regex.as_str()
    }

    /// Whether it matches anywhere in `text`. If that is not found out, the enclosing
    /// [`measure`](crate::budget::measure) fails.
    pub fn is_match(&self, text: &[u8]) -> bool {
        self.try_match(text).map_err(fail_measured).unwrap_or(false)
    }

    pub fn try_match(&self, text: &[u8]) -> Result<bool> {
        checkpoint()?;
        if text.len() <= SHORT_TEXT_BYTES {
            return Ok(self.regex.is_match(text));
        }
        let dfa = self.stepwise.get_or_init(|| stepwise(self.regex.as_str()));
        let dfa = dfa.as_ref().ok_or_else(too_slow)?;
        if text.len().saturating_mul(dfa.get_nfa().states().len()) <= UNINTERRUPTED_STEPS {
            return Ok(self.regex.is_match(text));
        }
        let _cache = Reservation::new(dfa.get_config().get_cache_capacity())?;
        match_stepwise(dfa, text)
    }
}

fn stepwise(source: &str) -> Option<DFA> {
    let config = hybrid::dfa::Config::new()
        .unicode_word_boundary(true)
        .skip_cache_capacity_check(true);
    let mut builder = DFA::builder();
    builder
        .configure(config)
        .syntax(syntax::Config::new().utf8(false))
        .thompson(thompson::Config::new().utf8(false));
    builder.build(source).ok()
}

fn match_stepwise(dfa: &DFA, text: &[u8]) -> Result<bool> {
    let cache = &mut dfa.create_cache();
    let mut state = (dfa.start_state_forward(cache, &Input::new(text))).map_err(|_| too_slow())?;
    for piece in text.chunks(64) {
        checkpoint()?;
        for byte in piece {
            state = (dfa.next_state(cache, state, *byte)).map_err(|_| too_slow())?;
            if state.is_match() || state.is_dead() {
                return Ok(state.is_match());
            }
            if state.is_quit() {
                return Err(too_slow().with_hint(
                    r"In such a long text, \b works only beside ASCII. Write (?-u:\b) instead.",
                ));
            }
        }
    }
    let last = dfa.next_eoi_state(cache, state).map_err(|_| too_slow())?;
    Ok(last.is_match())
}

fn too_slow() -> Error {
    let message = "the pattern is too complex for a text of this length";
    Error::new(SqlState::LimitExceeded, message)
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    proptest! {
        #![proptest_config(crate::seeded::cases(256))]

        #[test]
        fn a_byte_at_a_time_gives_the_same_answer(
            source in r"(\(\?s\)|\(\?i\)|\^)?([abé.|]|\[ab\]|\(a\|é\)|a\*|\.\+|b\?|\\w){0,6}\$?",
            text in "[abAéÉ \n]{0,8}",
        ) {
            let expected = Regex::new(&source).unwrap().is_match(text.as_bytes());
            let dfa = stepwise(&source).unwrap();
            prop_assert_eq!(match_stepwise(&dfa, text.as_bytes()), Ok(expected));
        }
    }
}
