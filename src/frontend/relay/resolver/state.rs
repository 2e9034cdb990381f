//! What names will stand for when the next statement reaches the server. No I/O.
//!
//! Within one text or one batch, a statement runs only if those before it succeeded, so their
//! effects may be assumed. After its end they may not, and the state needs a refresh once the
//! server has answered.

use crate::backend::postgres::CatalogSnapshot;
use crate::dialect::relational::{Analysis, Catalog, Effect, Flavor, SearchPath, TransactionStep};
use crate::frontend::relay::namespace::Namespace;

pub(super) struct ResolverState {
    pub namespace: Namespace,
    /// The id of the shared catalog that the namespace has, or has added this transaction's DDL to.
    base: u64,
    /// The generation of the catalog cache in which that catalog is current.
    pub generation: u64,
    /// The search path that `RESET` gives.
    pub default_path: SearchPath,
    /// Whether the search path has been set in a transaction that is not known to have ended.
    pub path_uncommitted: bool,
    /// Whether DDL has run in a transaction that is not known to have ended.
    pub ddl_uncommitted: bool,
    /// Whether the namespace's catalog may be wrong: some of that DDL may have been undone, or
    /// reading it has failed.
    pub catalog_unknown: bool,
    /// The session's temporary tables outside a transaction with DDL, if it has any.
    pub temporary: Option<Catalog>,
    /// Whether they have to be read again when the transaction has ended.
    pub temporary_changed: bool,
    /// Whether the server has to answer before the next statement is analysed.
    pub needs_refresh: bool,
}

impl ResolverState {
    pub fn new(snapshot: CatalogSnapshot, path: SearchPath) -> Self {
        Self {
            base: snapshot.version.id,
            generation: snapshot.generation,
            namespace: Namespace::new(snapshot.version, path.clone()),
            default_path: path,
            path_uncommitted: false,
            ddl_uncommitted: false,
            catalog_unknown: false,
            temporary: None,
            temporary_changed: false,
            needs_refresh: false,
        }
    }

    /// Whether something has been assumed that a rollback could undo.
    #[inline]
    pub fn has_uncommitted(&self) -> bool {
        self.path_uncommitted || self.ddl_uncommitted
    }

    /// Whether a statement with this effect can change the state.
    #[inline]
    pub fn is_changed_by(&self, effect: &Effect) -> bool {
        match effect {
            Effect::SearchPath { .. } | Effect::DiscardAll | Effect::Ddl(_) | Effect::Unknown => {
                true
            }
            Effect::Transaction(_) => self.has_uncommitted(),
            _ => false,
        }
    }

    /// Assumes that a statement succeeds.
    pub fn assume(&mut self, analysis: &Analysis) {
        let path = self
            .namespace
            .path()
            .after(analysis, &self.default_path, self.path_uncommitted);
        let is_unknown = analysis.effect == Effect::Unknown;
        let is_rollback = matches!(
            analysis.effect,
            Effect::Transaction(TransactionStep::Rollback | TransactionStep::RollbackTo)
        );
        // QuestDB's DDL takes effect at once, and for good.
        let undoes_ddl = is_rollback
            && self.ddl_uncommitted
            && self.namespace.catalog().flavor() == Flavor::Postgres;
        self.path_uncommitted |= is_unknown || path != *self.namespace.path();
        self.catalog_unknown |= is_unknown || undoes_ddl;
        self.needs_refresh |= self.catalog_unknown || path.is_unknown();
        self.namespace.set_path(path);
        self.ddl_uncommitted |= is_unknown;
        if let Some(catalog) = self.namespace.catalog().after(analysis) {
            self.ddl_uncommitted = true;
            self.temporary_changed |= self.temporary.is_some() || catalog.has_temporary();
            self.namespace.set_catalog(catalog.into());
        }
    }

    /// What has been assumed may yet fail, and the statements of the next batch would run all the
    /// same.
    pub fn end_batch(&mut self) {
        self.needs_refresh |= self.has_uncommitted();
    }

    /// Something has failed, so nothing that was assumed in this transaction can be relied on.
    pub fn drop_assumptions(&mut self) {
        self.catalog_unknown |= self.ddl_uncommitted;
        if self.path_uncommitted {
            self.namespace.set_path(SearchPath::unknown());
        }
    }

    /// The server has reloaded its configuration, which may have changed the search path and its
    /// default.
    pub fn forget_path(&mut self) {
        self.namespace.set_path(SearchPath::unknown());
        self.default_path = SearchPath::unknown();
        self.path_uncommitted = true;
        self.needs_refresh = true;
    }

    /// Takes the newest shared catalog. If this transaction has DDL of its own, the two cannot be
    /// merged here.
    pub fn rebase(&mut self, snapshot: CatalogSnapshot) {
        self.generation = snapshot.generation;
        let has_changed =
            std::mem::replace(&mut self.base, snapshot.version.id) != snapshot.version.id;
        if self.ddl_uncommitted {
            self.catalog_unknown |= has_changed;
        } else {
            self.namespace.set_catalog(match &self.temporary {
                Some(own) => snapshot.version.catalog.with_temporary(own).into(),
                None => snapshot.version,
            });
            self.catalog_unknown = false;
        }
    }
}
