//! From a statement's text to all that it needs, and to what it will do to the session.

use std::sync::Arc;

use super::super::analyses::Judged;
use super::super::held::{Portal, Prepared, Stored, unknown_portal, unknown_statement};
use super::super::names::Change;
use super::super::outlook::Outlook;
use super::super::shortcut::{at_once, detour};
use super::look::no_outlook;
use super::{Attempt, Session};
use crate::dialect::admin::is_authority;
use crate::dialect::table::{self, Analysis, Effect, Scanner, Statement};
use crate::error::{Error, Result, SqlState};

/// The next statement of a text.
pub(super) enum Piece<'a> {
    /// Its shape is the session's.
    Relayed(Statement<'a>),
    /// An authority statement starts at this byte. Those have lexical rules of their own.
    Authority(usize),
    End,
}

impl Session {
    /// `scanner` goes through `text`, and has come as far as byte `from`.
    #[inline]
    pub(super) fn scan<'a>(
        &mut self,
        scanner: &mut Scanner<'a>,
        text: &'a str,
        from: usize,
    ) -> Result<Piece<'a>> {
        let rest = |at| text.get(at..).unwrap_or_default();
        match scanner.next(&mut self.shape) {
            Ok(None) => Ok(Piece::End),
            Ok(Some(piece)) if self.analyses.knows(&self.shape) || !is_authority(piece.text) => {
                Ok(Piece::Relayed(piece))
            }
            Ok(Some(piece)) => Ok(Piece::Authority(piece.offset)),
            Err(error) => match crate::dialect::split(rest(from)).next().map(|range| from + range.start) {
                Some(start) if is_authority(rest(start)) => Ok(Piece::Authority(start)),
                _ => Err(error),
            },
        }
    }

    /// The analysis of the statement whose shape is in hand, as the outlook stands. It records nothing.
    #[inline]
    pub(super) fn understand(&mut self, text: &str) -> Result<Arc<Judged>> {
        let view = &self.outlook.as_ref().ok_or_else(no_outlook)?.view;
        if let Some(known) = self.analyses.get(view, &self.shape) {
            return Ok(known.clone());
        }
        let config = &self.client.access.gateway().config;
        let analyze =
            || table::analyze(text, &view.numbered.catalog, &view.path, &config.allow, &config.limits);
        let judged = Arc::new(Judged::new(self.relay.analyses.get(view, &self.shape, analyze)?, text));
        self.analyses.insert(view, &self.shape, &judged);
        Ok(judged)
    }

    /// As [`Session::understand`], for a statement that is to be sent. Root's need not be understood.
    #[inline]
    pub(super) fn analyse(&mut self, text: &str) -> Result<Arc<Judged>> {
        let outcome = self.understand(text);
        let is_root = self.is_root();
        let outlook = self.outlook()?;
        let (blind, defined) = (outlook.blind && !is_root, outlook.defined);
        let error = match outcome {
            Ok(judged) if !blind || Outlook::needs_no_catalog(&judged.analysis.effect) => return Ok(judged),
            Err(error) if !blind => error,
            _ => {
                return Err(self
                    .client
                    .access
                    .reject(text, self.catalog_failure.clone().unwrap_or_else(blindness)));
            }
        };
        if self.attempt == Attempt::First && (is_unknown_name(&error) || defined) {
            self.attempt = Attempt::WantsCatalog;
            return Err(error);
        }
        self.opaque(text, error)
    }

    /// Lets root send a text that was not understood, and refuses it to anyone else.
    pub(super) fn opaque(&self, text: &str, error: Error) -> Result<Arc<Judged>> {
        if self.is_root() {
            Ok(Judged::opaque(text).into())
        } else {
            Err(self.client.access.reject(text, error))
        }
    }

    /// Checks a statement that is about to run as request number `request`, and assumes that it succeeds.
    /// Gives it with the needs of whatever it runs by name.
    #[inline]
    pub(super) fn plan(
        &mut self,
        judged: Arc<Judged>,
        text: &str,
        request: u64,
    ) -> impl Future<Output = Result<Arc<Judged>>> {
        let analysis = &judged.analysis;
        let is_plain = matches!(analysis.effect, Effect::None)
            && !analysis.reads_last_value
            && analysis.serial_columns.iter().all(|need| self.serial_columns.contains(need));
        match is_plain && judged.has_passed(&self.client.access) {
            true => at_once(Ok(judged)),
            false => detour(self.plan_effect(judged, text, request)),
        }
    }

    async fn plan_effect(&mut self, judged: Arc<Judged>, text: &str, request: u64) -> Result<Arc<Judged>> {
        judged.check(&mut self.client.access, Some(text)).await?;
        let judged = match judged.analysis.effect {
            Effect::None | Effect::Transaction(_) => judged,
            _ => Box::pin(self.plan_names(judged, text, request)).await?,
        };
        self.serial_columns.extend(judged.analysis.serial_columns.iter().cloned());
        if judged.analysis.reads_last_value {
            self.client.access.require(&self.serial_columns.iter().cloned().collect(), text).await?;
        }
        self.advance(&judged.analysis);
        Ok(judged)
    }

    async fn plan_names(&mut self, judged: Arc<Judged>, text: &str, request: u64) -> Result<Arc<Judged>> {
        let inner = |view| Stored { text: text.into(), judged: judged.inner().into(), view, is_inner: true };
        match &judged.analysis.effect {
            Effect::Execute(_) | Effect::Fetch(_) => return self.with_target(&judged, text).await,
            Effect::Prepare(name) => {
                self.make_room(true, text.len()).await?;
                let statement = Prepared::Relayed(inner(Some(self.outlook()?.view.id)));
                self.replies.held.statements.expect(request, Change::put(name, statement, text.len()));
            }
            Effect::Declare { name, hold } => {
                self.make_room(false, text.len()).await?;
                let cursor = Portal::Relayed { stored: inner(None), outlives_transaction: *hold };
                self.replies.held.portals.expect(request, Change::put(name, cursor, text.len()));
            }
            Effect::Deallocate(name) => {
                self.replies.held.statements.expect(request, Change::remove(name.as_deref()))
            }
            Effect::Close(name) => self.replies.held.portals.expect(request, Change::remove(name.as_deref())),
            Effect::DiscardAll => {
                self.replies.held.statements.expect(request, Change::RemoveAll);
                self.replies.held.portals.expect(request, Change::RemoveAll);
            }
            _ => {}
        }
        Ok(judged)
    }

    /// Adds to an `EXECUTE` or a `FETCH` the needs of what it names.
    pub(super) async fn with_target(&mut self, judged: &Arc<Judged>, text: &str) -> Result<Arc<Judged>> {
        let (target, missing) = match &judged.analysis.effect {
            Effect::Execute(name) => {
                (self.relayed_statement(name, Some(text)).await?, unknown_statement(name))
            }
            Effect::Fetch(name) => {
                (self.relayed_portal(name, Some(text)).await?, unknown_portal("cursor", name))
            }
            _ => return Ok(judged.clone()),
        };
        match target {
            Some(target) if self.is_root() || may_be_named(&target.judged.analysis) => {
                Ok(judged.and(&target.judged).into())
            }
            Some(_) => {
                let error = Error::unsupported("EXECUTE and FETCH can name only a query or a write")
                    .with_hint("Run a statement of another kind with Bind and Execute.");
                Err(self.client.access.reject(text, error))
            }
            None if self.is_root() => Ok(judged.clone()),
            None => Err(missing),
        }
    }

    /// The backend's statement of this name, if using it takes no wait and no new analysis.
    #[inline]
    pub(super) fn statement_at_hand(&self, name: &str) -> Option<Stored> {
        let Prepared::Relayed(stored) = self.replies.held.statements.certain(name, self.batch)? else {
            return None;
        };
        stored.is_analysed_under(self.good_outlook()?).then(|| stored.clone())
    }

    #[inline]
    pub(super) fn portal_at_hand(&self, name: &str) -> Option<Stored> {
        let Portal::Relayed { stored, .. } = self.replies.held.portals.certain(name, self.batch)? else {
            return None;
        };
        stored.is_analysed_under(self.good_outlook()?).then(|| stored.clone())
    }

    /// Waits until it is sure which statement has this name.
    pub(super) async fn statement(&mut self, name: &str) -> Result<Option<&mut Prepared>> {
        if self.replies.held.statements.is_uncertain(name, self.batch) {
            self.catch_up().await?;
        }
        Ok(self.replies.held.statements.get(name))
    }

    pub(super) async fn portal(&mut self, name: &str) -> Result<Option<&mut Portal>> {
        if self.replies.held.portals.is_uncertain(name, self.batch) {
            self.catch_up().await?;
        }
        Ok(self.replies.held.portals.get(name))
    }

    /// The backend's statement of this name, checked under the present outlook. A refusal is recorded as one of
    /// the statement `using` it, if there is one.
    pub(super) async fn relayed_statement(
        &mut self,
        name: &str,
        using: Option<&str>,
    ) -> Result<Option<Stored>> {
        let Some(Prepared::Relayed(stored)) = self.statement(name).await? else { return Ok(None) };
        let mut stored = stored.clone();
        if self.renew(&mut stored, using).await?
            && let Some(Prepared::Relayed(kept)) = self.replies.held.statements.get(name)
        {
            *kept = stored.clone();
        }
        Ok(Some(stored))
    }

    pub(super) async fn relayed_portal(&mut self, name: &str, using: Option<&str>) -> Result<Option<Stored>> {
        let Some(Portal::Relayed { stored, .. }) = self.portal(name).await? else { return Ok(None) };
        let mut stored = stored.clone();
        if self.renew(&mut stored, using).await?
            && let Some(Portal::Relayed { stored: kept, .. }) = self.replies.held.portals.get(name)
        {
            *kept = stored.clone();
        }
        Ok(Some(stored))
    }

    /// Fails if one more named statement, or else portal, would pass a limit.
    pub(super) async fn make_room(&mut self, is_statement: bool, bytes: usize) -> Result<()> {
        if self.replies.held.check_room(is_statement, bytes, self.limits()).is_err() {
            // What is being closed or replaced still counts.
            self.catch_up().await?;
        }
        self.replies.held.check_room(is_statement, bytes, self.limits())
    }

    /// Analyses `stored` again if its names may stand for something else by now, and says whether it did.
    async fn renew(&mut self, stored: &mut Stored, using: Option<&str>) -> Result<bool> {
        let outlook = self.outlook()?;
        let view = outlook.view.id;
        if stored.is_analysed_under(outlook) {
            return Ok(false);
        }
        Scanner::new(self.flavor(), &stored.text).next(&mut self.shape)?;
        let latest = self.analyse(&stored.text).map_err(|mut error| {
            error.position = None;
            error
        })?;
        let latest = if stored.is_inner { latest.inner().into() } else { latest };
        stored.judged = latest.and(&stored.judged).into();
        stored.view = Some(view);
        // Needs that were refused are not kept: the backend never comes to resolve the names that way.
        stored.judged.check(&mut self.client.access, using.or(Some(&stored.text))).await.map(|_| true)
    }
}

/// Whether all that a statement does shows in its needs, so that it can run under another's name.
fn may_be_named(analysis: &Analysis) -> bool {
    analysis.effect == Effect::None && analysis.shown_parameters.is_empty()
}

/// Whether a newer catalog might know the name that `error` is about.
pub(super) fn is_unknown_name(error: &Error) -> bool {
    matches!(error.state, SqlState::UnknownTable | SqlState::UnknownColumn | SqlState::UnknownSchema)
}

fn blindness() -> Error {
    Error::unsupported("the gateway cannot tell which of this transaction's definitions are in force")
        .with_hint("Send what follows a ROLLBACK as a text of its own, and use READ COMMITTED for a transaction that defines tables.")
}
