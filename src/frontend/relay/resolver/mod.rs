//! Follows the catalog and the search path of one session, through DDL, `SET`, rollbacks and
//! changes by others.

mod state;

use std::sync::Arc;

use self::state::ResolverState;
use super::fast_path::{fast_path, slow_path};
use super::namespace::Namespace;
use super::transport::{Transport, shown_value};
use crate::backend::postgres::{CatalogCache, CatalogSnapshot};
use crate::dialect::relational::{Analysis, Catalog, Flavor, SearchPath};
use crate::error::{Error, Result};
use crate::protocol::TransactionStatus;

pub struct Resolver {
    catalogs: Arc<CatalogCache>,
    /// There is none before the first statement on a connection to the server.
    state: Option<ResolverState>,
    /// The batch in which the state was last used.
    batch: u64,
    /// When the server last loaded its configuration, as far as was known before the search path
    /// was read.
    configured_at: String,
    /// Why the catalog could not be read, when it was last needed.
    catalog_failure: Option<Error>,
}

/// How sure a refresh has to be.
#[derive(Clone, Copy, PartialEq)]
pub enum RefreshMode {
    Exact,
    /// For root, who may run anything. It never waits for the server or for a reading of the
    /// catalog.
    BestEffort,
}

impl RefreshMode {
    pub fn for_user(transport: &Transport) -> Self {
        if transport.is_root() {
            Self::BestEffort
        } else {
            Self::Exact
        }
    }
}

impl Resolver {
    pub fn new(catalogs: Arc<CatalogCache>) -> Self {
        Self {
            catalogs,
            state: None,
            batch: 0,
            configured_at: String::new(),
            catalog_failure: None,
        }
    }

    /// Makes sure that there is a connection to the server, and a namespace in which to analyse the
    /// next statement.
    #[inline]
    pub fn ensure_current(
        &mut self,
        transport: &mut Transport,
    ) -> impl Future<Output = Result<()>> {
        match self.current_state(transport) {
            Some(_) => fast_path(Ok(())),
            None => slow_path(self.refresh(transport, RefreshMode::for_user(transport))),
        }
    }

    /// Whether an analysis that was made in the namespace with this id holds now, without a
    /// refresh.
    #[inline]
    pub fn is_current(&self, namespace: Option<u64>, transport: &Transport) -> bool {
        self.current_state(transport).is_some() && self.still_holds(namespace)
    }

    /// As [`Resolver::is_current`], after a refresh. `None` stands for names that the server has
    /// resolved for good.
    #[inline]
    pub fn still_holds(&self, namespace: Option<u64>) -> bool {
        let holds = |state: &ResolverState| {
            Some(state.namespace.id()) == namespace && !state.catalog_unknown
        };
        namespace.is_none() || self.state.as_ref().is_some_and(holds)
    }

    #[inline]
    pub fn namespace(&self) -> Result<&Namespace> {
        self.state
            .as_ref()
            .map(|state| &state.namespace)
            .ok_or_else(no_catalog)
    }

    /// Whether the namespace's catalog may be wrong, so that a statement which names anything
    /// cannot be checked.
    #[inline]
    pub fn is_catalog_unknown(&self) -> bool {
        self.state
            .as_ref()
            .is_none_or(|state| state.catalog_unknown)
    }

    /// Whether the catalog rests on what the gateway has assumed of this transaction's DDL.
    pub fn has_uncommitted_ddl(&self) -> bool {
        self.state
            .as_ref()
            .is_some_and(|state| state.ddl_uncommitted)
    }

    pub fn catalog_failure(&self) -> Option<&Error> {
        self.catalog_failure.as_ref()
    }

    /// Assumes that a statement which is about to be sent succeeds.
    #[inline]
    pub fn assume(&mut self, analysis: &Analysis, transport: &mut Transport) {
        if self
            .state
            .as_ref()
            .is_some_and(|state| state.is_changed_by(&analysis.effect))
            && let Ok(state) = self.state(transport)
        {
            if !state.has_uncommitted() {
                // An earlier failure cannot undo what is assumed from here on.
                transport.take_failure();
            }
            state.assume(analysis);
        }
    }

    /// Notes that statements whose success was assumed will not be sent after all.
    pub fn abandon(&mut self) {
        self.state.iter_mut().for_each(ResolverState::end_batch);
    }

    /// Has the catalog read again, for a name that it does not know. A failure shows at the next
    /// refresh.
    pub async fn reload_catalog(&self, mode: RefreshMode) {
        let _ = match mode {
            RefreshMode::Exact => self.catalogs.reload().await,
            RefreshMode::BestEffort => self.catalogs.current().await,
        };
    }

    pub async fn refresh(&mut self, transport: &mut Transport, mode: RefreshMode) -> Result<()> {
        let is_exact = mode == RefreshMode::Exact;
        if !transport.is_connected() {
            self.state = None;
            transport.reconnect().await?;
        }
        if self.state.is_none() {
            let snapshot = self.snapshot(mode).await?;
            let login = transport.login_state();
            self.configured_at.clone_from(&login.configured_at);
            let is_reconfigured = self.note_configuration(&snapshot);
            let state = self
                .state
                .insert(ResolverState::new(snapshot, login.search_path.clone()));
            if !is_reconfigured {
                return Ok(());
            }
            state.forget_path();
        }
        let state = self.state(transport)?;
        if is_exact && (state.needs_refresh || state.ddl_uncommitted) {
            // It stays set if this refresh fails or is dropped.
            state.needs_refresh = true;
            transport.drain_unless_skipping().await?;
        }
        let is_committed = transport.is_outside_transaction();
        let resolves_path = self.state(transport)?.needs_refresh && (is_exact || is_committed);
        if resolves_path {
            self.resolve_path(transport, is_committed).await?;
        }
        let state = self.state(transport)?;
        if is_exact && state.temporary_changed && !state.ddl_uncommitted {
            let rows = transport.query_internally(Catalog::TEMPORARY_QUERY).await?;
            let state = self.state(transport)?;
            state.temporary =
                Some(Catalog::new(Flavor::Postgres, &[rows])?).filter(Catalog::has_temporary);
            state.temporary_changed = false;
        }
        let snapshot = self.snapshot(mode).await;
        self.catalog_failure = snapshot.as_ref().err().cloned();
        let is_reconfigured = snapshot
            .as_ref()
            .is_ok_and(|snapshot| self.note_configuration(snapshot));
        let state = self.state(transport)?;
        if let Ok(snapshot) = snapshot {
            state.rebase(snapshot);
            if is_exact && state.catalog_unknown && transport.status() != TransactionStatus::Error {
                self.read_own_catalog(transport).await?;
            }
        } else {
            // This is no error yet, since the client must still be able to end its transaction.
            state.catalog_unknown = true;
            state.needs_refresh = true;
        }
        let state = self.state(transport)?;
        if resolves_path {
            state.needs_refresh = state.catalog_unknown || state.namespace.path().is_unknown();
        }
        if is_reconfigured {
            state.forget_path();
            return Box::pin(self.refresh(transport, mode)).await;
        }
        Ok(())
    }

    #[inline]
    fn current_state(&self, transport: &Transport) -> Option<&ResolverState> {
        let state = self.state.as_ref().filter(|_| transport.is_connected())?;
        let is_stale = state.needs_refresh
            || (state.has_uncommitted() && self.batch != transport.batch_start());
        (!is_stale && self.catalogs.is_current(state.generation)).then_some(state)
    }

    /// The state, after telling it if a batch has ended since it was last used.
    fn state(&mut self, transport: &Transport) -> Result<&mut ResolverState> {
        let state = self.state.as_mut().ok_or_else(no_catalog)?;
        if std::mem::replace(&mut self.batch, transport.batch_start()) != transport.batch_start() {
            state.end_batch();
        }
        Ok(state)
    }

    /// Says whether the server has reloaded its configuration since the session's search path was
    /// read.
    fn note_configuration(&mut self, snapshot: &CatalogSnapshot) -> bool {
        let configured_at = snapshot.version.catalog.configured_at();
        let is_new = self.configured_at != configured_at;
        if is_new {
            self.configured_at = configured_at.into();
        }
        is_new
    }

    async fn snapshot(&self, mode: RefreshMode) -> Result<CatalogSnapshot> {
        match self.catalogs.cached() {
            Some(snapshot) if mode == RefreshMode::BestEffort => Ok(snapshot),
            _ => self.catalogs.current().await,
        }
    }

    /// Asks the server for the search path if the assumed one may be wrong. Every reply has come.
    async fn resolve_path(&mut self, transport: &mut Transport, is_committed: bool) -> Result<()> {
        let has_path = transport.flavor() == Flavor::Postgres;
        let state = self.state(transport)?;
        if transport.take_failure() {
            state.drop_assumptions();
        }
        let is_lost = match transport.status() {
            TransactionStatus::Idle => true,
            // While a transaction goes on without an error, what was assumed in it holds.
            TransactionStatus::Transaction => state.namespace.path().is_unknown(),
            TransactionStatus::Error => false,
        };
        if state.path_uncommitted && (is_lost || !has_path) {
            let path = if has_path {
                ask_path(transport, "SHOW search_path").await?
            } else {
                SearchPath::default()
            };
            state.namespace.set_path(path);
        }
        if is_committed && state.default_path.is_unknown() {
            let query = "SELECT reset_val FROM pg_catalog.pg_settings WHERE name OPERATOR(pg_catalog.=) 'search_path'";
            state.default_path = ask_path(transport, query).await?;
        }
        if is_committed {
            state.path_uncommitted = false;
            state.ddl_uncommitted = false;
        }
        Ok(())
    }

    /// Reads the catalog as this transaction sees it, with its own DDL.
    async fn read_own_catalog(&mut self, transport: &mut Transport) -> Result<()> {
        // At a stricter level the query would see an old catalog, while names resolve in the
        // newest.
        let isolation = transport
            .query_internally("SHOW transaction_isolation")
            .await?;
        if !shown_value(&isolation)?.starts_with("read ") {
            return Ok(());
        }
        let mut results = Vec::new();
        for query in Catalog::queries(transport.flavor()) {
            results.push(transport.query_internally(query).await?);
        }
        let catalog = Catalog::new(transport.flavor(), &results)?;
        let state = self.state(transport)?;
        state.namespace.set_catalog(catalog.into());
        state.catalog_unknown = false;
        Ok(())
    }
}

async fn ask_path(transport: &mut Transport, query: &'static str) -> Result<SearchPath> {
    SearchPath::parse(shown_value(&transport.query_internally(query).await?)?)
}

fn no_catalog() -> Error {
    Error::internal("a statement was analysed without a catalog")
}
