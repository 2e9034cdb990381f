//! Keeps the outlook true: after a definition, a `SET search_path`, a rollback, or a change by someone else.

use super::Session;
use super::connect::{search_path, shown};
use crate::backend::postgres::catalog_cache::Snapshot;
use crate::backend::postgres::connection::{OWN_NAME, Own};
use crate::dialect::relational::{Analysis, Catalog, Flavor, Row};
use crate::error::{Error, Result};
use crate::frontend::relay::outlook::Outlook;
use crate::frontend::relay::replies::{Request, Sender};
use crate::frontend::relay::shortcut::{at_once, detour};

impl Session {
    /// Makes sure that there is a link, and an outlook against which the next statement may be judged.
    #[inline]
    pub(super) fn look(&mut self) -> impl Future<Output = Result<()>> {
        match self.good_outlook() {
            Some(_) => at_once(Ok(())),
            None => detour(self.look_afresh(!self.is_root())),
        }
    }

    /// The outlook, if a statement may be judged against it as it is.
    #[inline]
    pub(super) fn good_outlook(&self) -> Option<&Outlook> {
        self.outlook
            .as_ref()
            .filter(|outlook| !outlook.in_doubt && self.relay.catalogs.is_current(outlook.generation))
    }

    /// Root may run anything, so an outlook for root need not be `exact`, and never waits to become so.
    pub(super) async fn look_afresh(&mut self, exact: bool) -> Result<()> {
        if self.link.is_none() {
            self.reconnect().await?;
        }
        if self.outlook.is_none() {
            let snapshot = self.snapshot(exact).await?;
            let is_reconfigured = self.note_configuration(&snapshot);
            let outlook = self.outlook.insert(Outlook::new(snapshot, self.initial_path.clone()));
            if !is_reconfigured {
                return Ok(());
            }
            outlook.forget_path();
        }
        let outlook = self.outlook()?;
        if exact && (outlook.in_doubt || outlook.defined) {
            // Until the end of this look, whatever stops it.
            outlook.in_doubt = true;
            self.catch_up().await?;
        }
        let committed = self.replies.is_settled()
            && (self.flavor() == Flavor::QuestDb || (self.replies.status == b'I' && !self.unsynced));
        let resolving = self.outlook()?.in_doubt && (exact || committed);
        if resolving {
            self.resolve_path(committed).await?;
        }
        let snapshot = self.snapshot(exact).await;
        self.catalog_failure = snapshot.as_ref().err().cloned();
        let is_reconfigured = snapshot.as_ref().is_ok_and(|snapshot| self.note_configuration(snapshot));
        let outlook = self.outlook()?;
        match snapshot {
            // The client must still be able to end its transaction.
            Err(_) => (outlook.blind, outlook.in_doubt) = (true, true),
            Ok(snapshot) if !outlook.defined => {
                outlook.rebase(&snapshot);
                outlook.set_catalog(snapshot.numbered);
                outlook.blind = false;
            }
            Ok(snapshot) => {
                outlook.blind |= outlook.rebase(&snapshot);
                if exact && outlook.blind && self.replies.status != b'E' {
                    self.read_own_catalog().await?;
                }
            }
        }
        let outlook = self.outlook()?;
        if resolving {
            outlook.in_doubt = outlook.blind || outlook.view.path.is_unknown();
        }
        if is_reconfigured {
            outlook.forget_path();
            return Box::pin(self.look_afresh(exact)).await;
        }
        Ok(())
    }

    /// Says whether the server has reloaded its configuration since the session's search path was read.
    fn note_configuration(&mut self, snapshot: &Snapshot) -> bool {
        let configured_at = snapshot.numbered.catalog.configured_at();
        let is_new = self.configured_at != configured_at;
        if is_new {
            self.configured_at = configured_at.into();
        }
        is_new
    }

    /// Has the catalog read again, for a name that it does not know. A failure shows at the next look.
    pub(super) async fn renew_catalog(&mut self, exact: bool) {
        let catalogs = &self.relay.catalogs;
        let _ = if exact { catalogs.reload().await } else { catalogs.current().await };
    }

    /// Assumes that a statement which is about to be sent succeeds.
    #[inline]
    pub(super) fn advance(&mut self, analysis: &Analysis) {
        if let Some(outlook) = self.outlook.as_mut().filter(|outlook| outlook.is_moved_by(&analysis.effect)) {
            self.replies.news.failed &= outlook.path_unsettled || outlook.defined;
            outlook.advance(analysis);
        }
    }

    /// Takes back what was assumed of statements that will not be sent after all.
    pub(super) fn abandon(&mut self) {
        let unsent = self.replies.next_number();
        self.replies.held.statements.abandon(unsent);
        self.replies.held.portals.abandon(unsent);
        self.staged.clear();
        self.permits.clear();
        self.replies.news.failed = true;
        self.outlook.iter_mut().for_each(Outlook::end_batch);
    }

    pub(super) fn outlook(&mut self) -> Result<&mut Outlook> {
        self.outlook.as_mut().ok_or_else(no_outlook)
    }

    async fn snapshot(&mut self, exact: bool) -> Result<Snapshot> {
        match self.relay.catalogs.at_hand() {
            Some(snapshot) if !exact => Ok(snapshot),
            _ => self.relay.catalogs.current().await,
        }
    }

    /// Every reply is in. `committed` is whether no transaction is open, not even an implicit one.
    async fn resolve_path(&mut self, committed: bool) -> Result<()> {
        let (status, has_path) = (self.replies.status, self.flavor() == Flavor::Postgres);
        if std::mem::take(&mut self.replies.news.failed) {
            self.outlook()?.distrust();
        }
        let outlook = self.outlook()?;
        // While a transaction goes on without an error, what was assumed in it holds.
        let is_lost = status == b'I' || (status == b'T' && outlook.view.path.is_unknown());
        if outlook.path_unsettled && (is_lost || !has_path) {
            let path = match has_path {
                true => search_path(&self.ask("SHOW search_path").await?)?,
                false => self.initial_path.clone(),
            };
            self.outlook()?.set_path(path);
        }
        if committed && self.outlook()?.initial.is_unknown() {
            let query = "SELECT reset_val FROM pg_catalog.pg_settings WHERE name OPERATOR(pg_catalog.=) 'search_path'";
            self.outlook()?.initial = search_path(&self.ask(query).await?)?;
        }
        if committed {
            let outlook = self.outlook()?;
            (outlook.path_unsettled, outlook.defined) = (false, false);
        }
        Ok(())
    }

    /// Reads the catalog as this transaction sees it, with its own definitions.
    async fn read_own_catalog(&mut self) -> Result<()> {
        // At a stricter level the query would see an old catalog, while names resolve in the newest.
        if !shown(&self.ask("SHOW transaction_isolation").await?)?.starts_with("read ") {
            return Ok(());
        }
        let mut results = Vec::new();
        for query in Catalog::queries(self.flavor()) {
            results.push(self.ask(query).await?);
        }
        let catalog = Catalog::new(self.flavor(), &results)?;
        let outlook = self.outlook()?;
        outlook.set_catalog(catalog.into());
        outlook.blind = false;
        Ok(())
    }

    /// Runs one of the gateway's own statements on the client's link, unseen unless it fails. It has a name, so
    /// that the client's unnamed statement and portal survive it.
    async fn ask(&mut self, text: &'static str) -> Result<Vec<Row>> {
        let in_clients_batch = self.unsynced || self.may_await_sync();
        self.replies.answer.clear();
        self.close_own()?;
        self.batch_link()?.send(Own::Ask(text));
        [Request::Parse, Request::Bind, Request::Ask]
            .into_iter()
            .for_each(|request| self.replies.expect(request, Sender::Gateway));
        self.close_own()?;
        self.catch_up().await?;
        if !in_clients_batch {
            self.sync_unseen();
            self.catch_up().await?;
        }
        Ok(std::mem::take(&mut self.replies.answer))
    }

    pub(super) fn close_own(&mut self) -> Result<()> {
        self.send(Own::ClosePortal(OWN_NAME), Request::Close, Sender::Gateway)?;
        self.send(Own::CloseStatement(OWN_NAME), Request::Close, Sender::Gateway)
    }
}

pub(super) fn no_outlook() -> Error {
    Error::internal("a statement was judged without a catalog")
}
