//! A statement's edits stored by token number, and how they are applied to a text.

use std::collections::BTreeMap;
use std::ops::{ControlFlow, Range};

use foldhash::HashMap;

use super::{Guard, Positions, SLOT, TokenEdit};
use crate::dialect::relational::scan::StatementPart;
use crate::dialect::relational::{Flavor, ScannedStatement, scan};
use crate::error::{Error, Result};
use crate::limits::Limits;

/// A pinned text may be this many times as long as `limits.statement_bytes`.
const GROWTH: usize = 8;

/// Edits in the order of their tokens, each with its token's number.
type NumberedEdits = Vec<(usize, TokenEdit)>;

#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) struct PinTemplate {
    flavor: Flavor,
    /// The edits to tokens outside the rows of an `INSERT`. All texts with one fingerprint have the
    /// same number of these tokens.
    edits: NumberedEdits,
    /// The edits for each kind of row that has any, by the `key` of [`StatementPart::Row`].
    rows: HashMap<Box<[u8]>, NumberedEdits>,
    guard: Option<Guard>,
    statement_bytes: usize,
    /// Roughly the memory that it takes.
    pub bytes: usize,
}

/// A pinned text in the making.
struct PinnedWriter<'a> {
    source: &'a str,
    /// How much of the source has been dealt with.
    done: usize,
    out: String,
    /// In bytes, until `finish` converts them to characters.
    positions: Positions,
}

impl PinTemplate {
    pub fn new(
        flavor: Flavor,
        text: &str,
        mut edits: BTreeMap<usize, TokenEdit>,
        guard: Option<Guard>,
        limits: &Limits,
    ) -> Result<Self> {
        let size = |edit: &TokenEdit| {
            size_of::<TokenEdit>()
                + edit.before.len()
                + edit.replacement.as_ref().map_or(0, String::len)
                + edit.after.len()
        };
        let mut template = Self {
            flavor,
            edits: Vec::new(),
            rows: HashMap::default(),
            statement_bytes: limits.statement_bytes,
            bytes: edits.values().map(size).sum::<usize>()
                + guard
                    .as_ref()
                    .map_or(0, |guard| guard.before.len() + guard.after.len()),
            guard,
        };
        scan::places(flavor, text, |place| {
            let mut take =
                |(number, span): (usize, &Range<usize>)| Some((number, edits.remove(&span.start)?));
            match place {
                StatementPart::Token { number, span } => {
                    template.edits.extend(take((number, &span)))
                }
                StatementPart::Row { key, spans } => {
                    // The analysis has read only the first row of each kind.
                    let own: NumberedEdits = spans.iter().enumerate().filter_map(take).collect();
                    if !own.is_empty() {
                        template.bytes += key.len();
                        template.rows.insert(key.into(), own);
                    }
                }
            }
            ControlFlow::Continue(())
        })?;
        if edits.is_empty() {
            Ok(template)
        } else {
            Err(Error::internal("an edit belongs to no token"))
        }
    }

    pub fn with_slots(&self, text: &str) -> Self {
        let mut filled = self.clone();
        let edits = filled
            .edits
            .iter_mut()
            .chain(filled.rows.values_mut().flatten());
        for replacement in edits.filter_map(|(_, edit)| edit.replacement.as_mut()) {
            *replacement = replacement.replace(SLOT, text);
        }
        filled
    }

    /// The pinned text of a statement, with its comments and its semicolon.
    pub fn fill(&self, statement: &ScannedStatement) -> Result<(String, Positions)> {
        let source = statement.extent();
        let lead = statement.lead();
        let out = String::with_capacity(source.len() + self.bytes.min(1024));
        let mut writer = PinnedWriter {
            source,
            done: 0,
            out,
            positions: Positions::with_capacity(self.edits.len()),
        };
        let mut edits = self.edits.iter().peekable();
        let most = self.statement_bytes.saturating_mul(GROWTH);
        scan::places(self.flavor, statement.text(), |place| {
            match place {
                StatementPart::Token { number, span } => {
                    if let Some((_, edit)) = edits.next_if(|(own, _)| *own == number) {
                        writer.edit(lead + span.start..lead + span.end, edit);
                    }
                }
                StatementPart::Row { key, spans } => {
                    for (number, edit) in self.rows.get(key).into_iter().flatten() {
                        spans
                            .get(*number)
                            .into_iter()
                            .for_each(|span| writer.edit(lead + span.start..lead + span.end, edit));
                    }
                }
            }
            let is_done = edits.peek().is_none() && self.rows.is_empty();
            if is_done || writer.out.len() > most {
                ControlFlow::Break(())
            } else {
                ControlFlow::Continue(())
            }
        })?;
        if writer.out.len() > most {
            let what = format!(
                "with its names spelt out, the statement is over {GROWTH} times as long as allowed"
            );
            return Err(Error::limit(
                what,
                "limits.statement_bytes",
                self.statement_bytes,
            ));
        }
        let pinned = writer.finish();
        Ok(match &self.guard {
            Some(guard) => guard.wrap(&pinned.0, source),
            None => pinned,
        })
    }
}

impl PinnedWriter<'_> {
    fn edit(&mut self, span: Range<usize>, edit: &TokenEdit) {
        self.out
            .push_str(self.source.get(self.done..span.start).unwrap_or_default());
        // What is written must not join the token on either side, as `"a"` and `"b"` would.
        let parts = |byte: Option<&u8>| byte.is_none_or(|byte| b" \n\t(),.;".contains(byte));
        if !parts(self.out.as_bytes().last()) {
            self.out.push(' ');
        }
        let start = self.out.len();
        self.out.push_str(&edit.before);
        self.out.push_str(
            edit.replacement
                .as_deref()
                .or(self.source.get(span.clone()))
                .unwrap_or_default(),
        );
        self.out.push_str(&edit.after);
        if !parts(self.source.as_bytes().get(span.end)) {
            self.out.push(' ');
        }
        self.done = span.end;
        self.positions.push(start..self.out.len(), span);
    }

    fn finish(mut self) -> (String, Positions) {
        self.out
            .push_str(self.source.get(self.done..).unwrap_or_default());
        self.positions.count_characters(&self.out, self.source);
        (self.out, self.positions)
    }
}
