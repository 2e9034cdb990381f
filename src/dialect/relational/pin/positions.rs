//! From a place in a pinned text to the place in the client's text, for the backend's errors.

use std::ops::Range;

/// What each edit wrote and the token that it was written for, in characters and in order.
#[derive(Debug, Default)]
pub struct Positions(Vec<(Range<usize>, Range<usize>)>);

impl Positions {
    /// How many characters of the client's text come before the place that `pinned` characters do.
    pub fn original(&self, pinned: usize) -> usize {
        let earlier = self
            .0
            .partition_point(|(written, _)| written.start <= pinned);
        match earlier.checked_sub(1).and_then(|last| self.0.get(last)) {
            Some((written, token)) if pinned < written.end => token.start,
            Some((written, token)) => token.end + (pinned - written.end),
            None => pinned,
        }
    }

    /// Adds those of a text that follows this one, which is `length` characters long as pinned.
    pub fn append(&mut self, length: usize, later: Self) {
        let moved = |range: Range<usize>, by| range.start + by..range.end + by;
        let original = self.original(length);
        self.0.extend(
            later
                .0
                .into_iter()
                .map(|(written, token)| (moved(written, length), moved(token, original))),
        );
    }

    pub(super) fn with_capacity(edits: usize) -> Self {
        Self(Vec::with_capacity(edits))
    }

    pub(super) fn push(&mut self, written: Range<usize>, token: Range<usize>) {
        self.0.push((written, token));
    }

    /// Turns places in bytes into places in characters.
    pub(super) fn count_characters(&mut self, pinned: &str, original: &str) {
        if pinned.is_ascii() && original.is_ascii() {
            return;
        }
        let recount = |text: &str, ranges: &mut dyn Iterator<Item = &mut Range<usize>>| {
            let mut bytes = 0;
            let mut characters = 0;
            for place in ranges.flat_map(|range| [&mut range.start, &mut range.end]) {
                characters += text.get(bytes..*place).unwrap_or_default().chars().count();
                bytes = std::mem::replace(place, characters);
            }
        };
        recount(pinned, &mut self.0.iter_mut().map(|(written, _)| written));
        recount(original, &mut self.0.iter_mut().map(|(_, token)| token));
    }
}
