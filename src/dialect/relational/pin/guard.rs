//! Has PostgreSQL itself check what a statement reaches, in the transaction that runs it. The
//! gateway's catalog cannot tell that for certain, since it is always a moment old.

use super::Positions;
use crate::dialect::keywords::literal;

/// The body of a `DO` block, in two halves. The statement runs between them.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(in crate::dialect) struct Guard {
    /// The statement's command tag, which the client is told instead of the block's.
    pub tag: &'static str,
    /// It ends with `EXECUTE`.
    pub before: String,
    pub after: String,
}

impl Guard {
    /// `pinned` is the text that is sent for the client's `source`.
    pub(super) fn wrap(&self, pinned: &str, source: &str) -> (String, Positions) {
        let body = format!("{} {}{}", self.before, literal(pinned), self.after);
        let text = format!("DO {};", literal(&body));
        let mut positions = Positions::default();
        positions.push(0..text.chars().count(), 0..source.chars().count());
        (text, positions)
    }
}
