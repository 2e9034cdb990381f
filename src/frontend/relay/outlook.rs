//! What names will stand for when the next statement reaches the backend.
//!
//! Within one text or one batch, a statement runs only if those before it succeeded, so their effects may be
//! assumed. At its end they may not, and the outlook is in doubt until the backend has answered.

use crate::backend::postgres::catalog_cache::{Numbered, Snapshot, fresh_id};
use crate::dialect::relational::{Analysis, Effect, Flavor, SearchPath, Transaction};

/// All that an analysis depends on beside the statement's shape.
#[derive(Clone, Debug)]
pub struct View {
    /// Changes with either of the others.
    pub id: u64,
    pub numbered: Numbered,
    pub path: SearchPath,
}

#[derive(Clone)]
pub struct Outlook {
    pub view: View,
    /// The shared catalog that the view is, or is built on.
    base: u64,
    pub generation: u64,
    /// The search path that `RESET` gives.
    pub initial: SearchPath,
    /// Whether the path has been set in a transaction that is not known to have ended.
    pub path_unsettled: bool,
    /// Likewise for definitions.
    pub defined: bool,
    /// Whether some of those definitions may have been undone, so that the view's catalog is no guide.
    pub blind: bool,
    /// Whether the backend has to answer before the next statement is judged.
    pub in_doubt: bool,
}

impl Outlook {
    pub fn new(snapshot: Snapshot, path: SearchPath) -> Self {
        Self {
            base: snapshot.numbered.id,
            generation: snapshot.generation,
            view: View { id: fresh_id(), numbered: snapshot.numbered, path: path.clone() },
            initial: path,
            path_unsettled: false,
            defined: false,
            blind: false,
            in_doubt: false,
        }
    }

    /// Whether a statement with this effect can change the outlook.
    #[inline]
    pub fn is_moved_by(&self, effect: &Effect) -> bool {
        match effect {
            Effect::SearchPath { .. } | Effect::DiscardAll | Effect::Define(_) | Effect::Unknown => true,
            Effect::Transaction(_) => self.path_unsettled || self.defined,
            _ => false,
        }
    }

    /// Assumes that a statement succeeds.
    pub fn advance(&mut self, analysis: &Analysis) {
        let path = self.view.path.after(analysis, &self.initial, self.path_unsettled);
        let unknown = analysis.effect == Effect::Unknown;
        let undoes =
            matches!(analysis.effect, Effect::Transaction(Transaction::Rollback | Transaction::RollbackTo));
        // QuestDB's definitions take effect at once, and for good.
        let undoes = undoes && self.view.numbered.catalog.flavor() == Flavor::Postgres;
        self.path_unsettled |= unknown || path != self.view.path;
        self.blind |= unknown || (undoes && self.defined);
        self.defined |= analysis.changes_catalog();
        self.in_doubt |= self.blind || path.is_unknown();
        self.set_path(path);
        if let Some(catalog) = self.view.numbered.catalog.after(analysis) {
            self.set_catalog(catalog.into());
        }
    }

    /// What has been assumed may yet fail, and the statements that follow would run all the same.
    #[inline]
    pub fn end_batch(&mut self) {
        self.in_doubt |= self.path_unsettled || self.defined;
    }

    /// Something failed, so nothing that was assumed in this transaction can be relied on.
    pub fn distrust(&mut self) {
        self.blind |= self.defined;
        if self.path_unsettled {
            self.set_path(SearchPath::unknown());
        }
    }

    /// The server has reloaded its configuration, which may have changed the search path and its default.
    pub fn forget_path(&mut self) {
        self.set_path(SearchPath::unknown());
        self.initial = SearchPath::unknown();
        self.path_unsettled = true;
        self.in_doubt = true;
    }

    /// Whether a statement with this effect can be judged while the outlook is blind.
    pub fn needs_no_catalog(effect: &Effect) -> bool {
        use Effect::{Close, Deallocate, DiscardAll, SearchPath, Transaction};
        matches!(effect, Transaction(_) | SearchPath { .. } | DiscardAll | Deallocate(_) | Close(_))
    }

    pub fn set_path(&mut self, path: SearchPath) {
        if path != self.view.path {
            (self.view.id, self.view.path) = (fresh_id(), path);
        }
    }

    pub fn set_catalog(&mut self, numbered: Numbered) {
        if numbered.id != self.view.numbered.id {
            (self.view.id, self.view.numbered) = (fresh_id(), numbered);
        }
    }

    /// Notes which shared catalog is the present one, and says whether it is another than before.
    pub fn rebase(&mut self, snapshot: &Snapshot) -> bool {
        self.generation = snapshot.generation;
        std::mem::replace(&mut self.base, snapshot.numbered.id) != snapshot.numbered.id
    }
}
