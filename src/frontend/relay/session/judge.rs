//! From a statement's text to all that it needs, and to what it will do to the session.

use std::sync::Arc;

use super::look::no_outlook;
use super::{Attempt, Session};
use crate::dialect;
use crate::dialect::admin::is_authority;
use crate::dialect::relational::{Effect, Pinning, Scanner, Statement};
use crate::error::{Error, Result, SqlState};
use crate::frontend::relay::analyses::Judged;
use crate::frontend::relay::held::{Portal, Prepared, Stored, moved};
use crate::frontend::relay::names::Change;
use crate::frontend::relay::outlook::Outlook;
use crate::frontend::relay::sent::Sent;
use crate::frontend::relay::shortcut::{at_once, detour};

/// The next statement of a text.
pub(super) enum Piece<'a> {
    Relayed(Statement<'a>),
    /// An authority statement starts at this byte. Those have lexical rules of their own.
    Authority(usize),
    End,
}

impl Session {
    /// `scanner` goes through `text`, and has come as far as byte `from`.
    #[inline]
    pub(super) fn scan<'a>(
        &self,
        scanner: &mut Scanner<'a>,
        text: &'a str,
        from: usize,
    ) -> Result<Piece<'a>> {
        let rest = |at| text.get(at..).unwrap_or_default();
        match scanner.next() {
            Ok(None) => Ok(Piece::End),
            Ok(Some(piece)) if self.analyses.knows(piece.shape()) || !is_authority(piece.text()) => {
                Ok(Piece::Relayed(piece))
            }
            Ok(Some(piece)) => Ok(Piece::Authority(piece.offset())),
            Err(error) => match crate::dialect::split(rest(from)).next().map(|range| from + range.start) {
                Some(start) if is_authority(rest(start)) => Ok(Piece::Authority(start)),
                _ => Err(error),
            },
        }
    }

    /// The analysis of a statement, as the outlook stands. It records nothing.
    #[inline]
    pub(super) fn understand(&mut self, statement: &Statement) -> Result<Arc<Judged>> {
        let (view, shape) = (&self.outlook.as_ref().ok_or_else(no_outlook)?.view, statement.shape());
        if let Some(known) = self.analyses.get(view, shape) {
            return Ok(known.clone());
        }
        let config = &self.client.access.gateway().config;
        let analyze =
            || dialect::analyze(statement, &view.numbered.catalog, &view.path, &config.allow, &config.limits);
        let judged = Arc::new(Judged::new(self.relay.analyses.get(view, shape, analyze)?, statement.text()));
        self.analyses.insert(view, shape, &judged);
        Ok(judged)
    }

    /// As [`Session::understand`], for a statement that is to be sent. Root's need not be understood.
    #[inline]
    pub(super) fn analyse(&mut self, statement: &Statement) -> Result<Arc<Judged>> {
        let (outcome, text) = (self.understand(statement), statement.text());
        let is_root = self.is_root();
        let outlook = self.outlook()?;
        let (blind, defined) = (outlook.blind && !is_root, outlook.defined);
        let error = match outcome {
            Ok(judged) if judged.analysis.guesses && !is_root && self.attempt == Attempt::First => {
                return Err(self.want_catalog());
            }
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
            return Err(self.want_catalog());
        }
        self.opaque(text, error)
    }

    /// Has the message in hand handled once more, with a newer catalog. The client is not told this error.
    pub(super) fn want_catalog(&mut self) -> Error {
        self.attempt = Attempt::WantsCatalog;
        Error::internal("a statement was judged by an old catalog")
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
        pinning: &Pinning,
        request: u64,
    ) -> impl Future<Output = Result<Arc<Judged>>> {
        let analysis = &judged.analysis;
        let is_plain = matches!(analysis.effect, Effect::None)
            && !analysis.reads_last_value
            && analysis.serial_columns.iter().all(|need| self.serial_columns.contains(need));
        match is_plain && judged.has_passed(&self.client.access) {
            true => at_once(Ok(judged)),
            false => detour(self.plan_effect(judged, text, pinning, request)),
        }
    }

    async fn plan_effect(
        &mut self,
        judged: Arc<Judged>,
        text: &str,
        pinning: &Pinning,
        request: u64,
    ) -> Result<Arc<Judged>> {
        judged.require(&mut self.client.access, Some(text)).await?;
        let judged = match judged.analysis.effect {
            Effect::None | Effect::Transaction(_) => judged,
            _ => Box::pin(self.plan_names(judged, text, pinning, request)).await?,
        };
        self.serial_columns.extend(judged.analysis.serial_columns.iter().cloned());
        if judged.analysis.reads_last_value {
            self.client.access.require(&self.serial_columns.iter().cloned().collect(), text).await?;
        }
        self.advance(&judged.analysis);
        Ok(judged)
    }

    async fn plan_names(
        &mut self,
        judged: Arc<Judged>,
        text: &str,
        pinning: &Pinning,
        request: u64,
    ) -> Result<Arc<Judged>> {
        let inner = |view| Stored {
            is_inner: true,
            ..Stored::new(Sent::declared(text, pinning).into(), judged.inner().into(), view)
        };
        match &judged.analysis.effect {
            Effect::Execute(_) | Effect::Fetch(_) => {
                let (judged, is_outdated) = self.with_target(&judged, text).await?;
                return if is_outdated { Err(moved()) } else { Ok(judged) };
            }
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
}

/// Whether a newer catalog might know the name that `error` is about.
pub(super) fn is_unknown_name(error: &Error) -> bool {
    matches!(error.state, SqlState::UnknownTable | SqlState::UnknownColumn | SqlState::UnknownSchema)
}

fn blindness() -> Error {
    Error::unsupported("the gateway cannot tell which of this transaction's definitions are in force")
        .with_hint("Send what follows a ROLLBACK as a text of its own, and use READ COMMITTED for a transaction that defines tables.")
}
