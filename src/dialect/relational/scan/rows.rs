//! Finds the rows of `INSERT … VALUES`, so that a batch of any size has the fingerprint of one row.

use std::ops::{ControlFlow, Range};

use super::{Flavor, GAP, LexicalRules, SqlTokenKind, part, postgres, questdb};
use crate::error::Result;

/// How far into an `INSERT` the tokens are.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(super) enum InsertPosition {
    #[default]
    Start,
    /// Before `VALUES`. If `name_due`, a name comes next, so the word `values` would be that name.
    Head {
        depth: usize,
        name_due: bool,
    },
    /// After `VALUES`, and nothing but brackets and commas have followed it.
    Rows {
        depth: usize,
    },
    No,
}

impl InsertPosition {
    #[inline]
    pub fn step(&mut self, kind: SqlTokenKind, text: &[u8]) {
        let is = |word: &str| text.eq_ignore_ascii_case(word.as_bytes());
        *self = match (*self, kind) {
            (Self::No, _) => return,
            (Self::Rows { depth }, SqlTokenKind::Open) => Self::Rows { depth: depth + 1 },
            (Self::Rows { depth: 0 }, SqlTokenKind::Comma) => return,
            (Self::Rows { depth: 0 }, _) => Self::No,
            (Self::Rows { depth }, SqlTokenKind::Close) => Self::Rows { depth: depth - 1 },
            (Self::Rows { .. }, _) => return,
            (Self::Start, _) if is("insert") => Self::Head {
                depth: 0,
                name_due: false,
            },
            (Self::Start, _) => Self::No,
            (Self::Head { depth, .. }, SqlTokenKind::Open) => Self::Head {
                depth: depth + 1,
                name_due: false,
            },
            (Self::Head { depth, .. }, SqlTokenKind::Close) => Self::Head {
                depth: depth.saturating_sub(1),
                name_due: false,
            },
            (
                Self::Head {
                    depth: 0,
                    name_due: false,
                },
                _,
            ) if is("values") => Self::Rows { depth: 0 },
            (Self::Head { .. }, _) if is("select") || is("with") || is("table") => Self::No,
            (Self::Head { depth, .. }, _) => Self::Head {
                depth,
                name_due: is("into") || is(".") || is("as"),
            },
        };
    }

    pub fn in_row(self) -> bool {
        matches!(self, Self::Rows { depth: 1.. })
    }

    /// Whether the last token, which was of this kind, started or ended a row.
    pub fn at_edge_of_row(self, kind: SqlTokenKind) -> bool {
        matches!(
            (self, kind),
            (Self::Rows { depth: 1 }, SqlTokenKind::Open)
                | (Self::Rows { depth: 0 }, SqlTokenKind::Close)
        )
    }
}

/// Leaves out of a fingerprint each row that repeats the one before.
#[derive(Default)]
pub(super) struct Repeats {
    start: usize,
    last: Range<usize>,
}

impl Repeats {
    /// Call this when `fingerprint` ends with a parenthesis that starts or ends a row.
    pub fn bracket(&mut self, kind: SqlTokenKind, fingerprint: &mut Vec<u8>) {
        if kind == SqlTokenKind::Open {
            self.start = fingerprint.len() - 1;
            return;
        }
        let row = self.start..fingerprint.len();
        let mut between = part(fingerprint, self.last.end..row.start)
            .iter()
            .filter(|b| !b.is_ascii_whitespace() && **b != GAP);
        let follows = between.next() == Some(&b',') && between.next().is_none();
        if follows && part(fingerprint, self.last.clone()) == part(fingerprint, row.clone()) {
            fingerprint.truncate(self.last.end);
        } else {
            self.last = row;
        }
    }
}

/// A part of a statement, described so that the number of its rows makes no difference.
pub enum StatementPart<'a> {
    /// A token outside the rows. `number` counts the tokens outside the rows before it.
    Token { number: usize, span: Range<usize> },
    /// A row with its brackets. Rows with one key differ only in their values and spaces.
    Row {
        key: &'a [u8],
        spans: &'a [Range<usize>],
    },
}

/// Calls `each` with the parts of one statement, until `each` breaks. The commas between rows are
/// left out.
pub fn places(
    flavor: Flavor,
    text: &str,
    each: impl FnMut(StatementPart) -> ControlFlow<()>,
) -> Result<()> {
    match flavor {
        Flavor::Postgres => places_by::<postgres::PostgresRules>(text, each),
        Flavor::QuestDb => places_by::<questdb::QuestDbRules>(text, each),
    }
}

fn places_by<R: LexicalRules>(
    text: &str,
    mut each: impl FnMut(StatementPart) -> ControlFlow<()>,
) -> Result<()> {
    let bytes = text.as_bytes();
    let mut rules = R::default();
    let mut at = 0;
    let mut number = 0;
    let mut key = Vec::new();
    let mut spans = Vec::new();
    while let Some((kind, span)) = rules.next(bytes, at).map_err(|fault| fault.error(text))? {
        at = span.end;
        let insert = rules.insert();
        let flow = if insert.in_row() || insert.at_edge_of_row(kind) {
            key.extend([GAP, kind as u8]);
            if !matches!(
                kind,
                SqlTokenKind::HiddenNumber | SqlTokenKind::HiddenString
            ) {
                key.extend_from_slice(part(bytes, span.clone()));
            }
            spans.push(span);
            if insert.in_row() {
                continue;
            }
            let flow = each(StatementPart::Row {
                key: &key,
                spans: &spans,
            });
            key.clear();
            spans.clear();
            flow
        } else if kind == SqlTokenKind::Comma && matches!(insert, InsertPosition::Rows { .. }) {
            continue;
        } else {
            number += 1;
            each(StatementPart::Token {
                number: number - 1,
                span,
            })
        };
        if flow.is_break() {
            break;
        }
    }
    Ok(())
}
