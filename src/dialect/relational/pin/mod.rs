//! The pinned text of a statement: the client's text, edited so that the backend either reads it as
//! the analysis did or reports an error.
//!
//! An analysis records [`Edits`] to the tokens of the one text that it read. A [`PinTemplate`]
//! stores them by token number, and so fits every text with that fingerprint.

mod guard;
mod positions;
mod template;

use std::collections::BTreeMap;
use std::sync::Arc;

pub(in crate::dialect) use self::guard::Guard;
pub use self::positions::Positions;
use self::template::PinTemplate;
use super::{Flavor, ScannedStatement};
use crate::authority::{HasNeeds, Needs};
use crate::dialect::keywords::quoted;
use crate::error::Result;
use crate::limits::Limits;

/// In a replacement, stands for a text that depends on the user. No name or statement holds a NUL.
pub(in crate::dialect) const SLOT: &str = "\0";

/// The text that the backend is given for one statement, and what it needs.
#[derive(Debug)]
pub struct Pinned {
    text: String,
    needs: Needs,
    positions: Positions,
    pinning: Pinning,
}

/// How a statement is pinned. Equal pinnings give equal texts for the same statement. The default
/// leaves the statement unchanged.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Pinning(Option<Arc<PinTemplate>>);

/// Changes to a statement's tokens, each under the offset of its token.
#[derive(Clone, Debug, Default)]
pub(in crate::dialect) struct Edits(BTreeMap<usize, TokenEdit>);

#[derive(Clone, Debug, Default, PartialEq, Eq)]
struct TokenEdit {
    before: String,
    replacement: Option<String>,
    after: String,
}

impl Pinned {
    pub fn text(&self) -> &str {
        &self.text
    }

    /// Roughly the memory that it takes.
    #[inline]
    pub fn bytes(&self) -> usize {
        self.text.len() + self.positions.bytes()
    }

    pub fn pinning(&self) -> &Pinning {
        &self.pinning
    }

    pub fn into_positions(self) -> Positions {
        self.positions
    }

    /// Adds `more` to the needs.
    #[must_use]
    pub fn needing(mut self, more: &Needs) -> Self {
        if !self.needs.is_same(more) {
            self.needs = self.needs.iter().chain(more.iter()).cloned().collect();
        }
        self
    }
}

impl HasNeeds for Pinned {
    fn needs(&self) -> Needs {
        self.needs.clone()
    }
}

impl Pinning {
    /// Builds a pinning from `edits` to `text`, which is one statement.
    pub(in crate::dialect) fn new(
        flavor: Flavor,
        text: &str,
        edits: Edits,
        guard: Option<Guard>,
        limits: &Limits,
    ) -> Result<Self> {
        if edits.0.is_empty() && guard.is_none() {
            return Ok(Self(None));
        }
        PinTemplate::new(flavor, text, edits.0, guard, limits)
            .map(|template| Self(Some(template.into())))
    }

    /// This pinning with `text` in each [`SLOT`].
    pub(in crate::dialect) fn filled(&self, text: &str) -> Self {
        Self(
            self.0
                .as_ref()
                .map(|template| template.with_slots(text).into()),
        )
    }

    /// Pins `statement`, which must have the fingerprint that this pinning was made for. `needs`
    /// are that fingerprint's needs.
    pub(in crate::dialect) fn apply(
        &self,
        statement: &ScannedStatement,
        needs: &Needs,
    ) -> Result<Pinned> {
        let (text, positions) = match &self.0 {
            Some(template) => template.fill(statement)?,
            None => (statement.extent().into(), Positions::default()),
        };
        Ok(Pinned {
            text,
            needs: needs.clone(),
            positions,
            pinning: self.clone(),
        })
    }

    /// Roughly the memory that it takes.
    pub(in crate::dialect) fn bytes(&self) -> usize {
        self.0.as_ref().map_or(0, |template| template.bytes)
    }
}

impl Edits {
    /// Puts `text` before a token, and before what has been put there so far.
    pub fn before(&mut self, offset: usize, text: &str) {
        self.0.entry(offset).or_default().before.insert_str(0, text);
    }

    /// Puts `text` after a token, and after what has been put there so far.
    pub fn after(&mut self, offset: usize, text: &str) {
        self.0.entry(offset).or_default().after.push_str(text);
    }

    pub fn replace(&mut self, offset: usize, text: impl Into<String>) {
        self.0.entry(offset).or_default().replacement = Some(text.into());
    }

    /// Discards the edits to a token.
    pub fn keep(&mut self, offset: usize) {
        self.0.remove(&offset);
    }

    /// Puts `name` and a dot before a token.
    pub fn qualify(&mut self, offset: usize, name: &str) {
        self.before(offset, &format!("{}.", quoted(name)));
    }
}
