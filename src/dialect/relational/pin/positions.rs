//! Maps a position in a pinned text back to the client's text, for the backend's errors.

use std::ops::Range;

/// For each edit, in order: its range in the pinned text, and its token's range in the client's
/// text. Both count characters.
#[derive(Debug, Default)]
pub struct Positions(Vec<(Range<usize>, Range<usize>)>);

impl Positions {
    /// The character offset in the client's text that corresponds to offset `pinned` in the pinned
    /// text.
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

    /// Appends the positions of a text that follows this one. `length` is the length of this pinned
    /// text, in characters.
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

    pub(super) fn bytes(&self) -> usize {
        size_of_val(&*self.0)
    }

    pub(super) fn with_capacity(edits: usize) -> Self {
        Self(Vec::with_capacity(edits))
    }

    pub(super) fn push(&mut self, written: Range<usize>, token: Range<usize>) {
        self.0.push((written, token));
    }

    /// Converts the offsets from bytes to characters.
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
