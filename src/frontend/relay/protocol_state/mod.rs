//! Follows the state of the server's side of a session, by matching its replies to the requests
//! that it was sent. It has no socket.

mod pending;
mod questdb;
mod replies;
#[cfg(test)]
mod tests;

use std::collections::VecDeque;
use std::sync::Arc;

use jiff::tz::TimeZone;

use self::pending::PendingRequest;
pub use self::pending::{Origin, RequestKind};
pub use self::replies::{TIMEOUT_SETTING, is_about_account};
use super::check::{CachedCheck, CommandKind};
use super::prepared::PreparedStatements;
use super::sent::SentText;
use crate::dialect::relational::{Effect, Flavor, TextRow, TransactionStep};
use crate::error::{Error, Result};
use crate::protocol::{Framer, TransactionStatus};

pub struct ProtocolState {
    flavor: Flavor,
    framer: Framer,
    /// It changes as the requests that create and close its entries succeed or fail.
    pub prepared: PreparedStatements,
    pub events: ServerEvents,
    /// The session's time zone as the server last reported it, unless that cannot be read.
    pub zone: Option<TimeZone>,
    pending: VecDeque<PendingRequest>,
    /// How many requests have been answered or skipped, which is the number of the first pending
    /// one.
    answered: u64,
    status: TransactionStatus,
    mode: ServerMode,
    /// Whether the gateway has cancelled the running statement because its time was up.
    timed_out: bool,
    /// Whether the running statement has given rows that the client did not get.
    withholds_rows: bool,
    /// Whether the present transaction may have changed the catalog.
    has_run_ddl: bool,
    /// Whether a statement has finished since the last ReadyForQuery.
    has_run_statement: bool,
    internal_rows: Vec<TextRow>,
    /// QuestDB's statements that were written off after an error, and may yet answer before the
    /// next ReadyForQuery.
    written_off: Option<Vec<Arc<CachedCheck>>>,
}

/// What the server does with the next message that it gets.
#[derive(Clone, Copy, PartialEq)]
enum ServerMode {
    Normal,
    /// After an error, everything up to the client's next Sync is ignored.
    Skipping,
    /// It waits for CopyData.
    CopyIn,
}

/// What the replies have shown, for the session to act on. The session resets each.
#[derive(Default)]
pub struct ServerEvents {
    pub failed: bool,
    pub catalog_changed: bool,
    /// A running statement that the user may no longer run. Its rows are withheld, and it should be
    /// cancelled.
    pub revoked: Option<Arc<CachedCheck>>,
    /// The client has changed a setting, or listens to a channel.
    pub settings_changed: bool,
}

impl ProtocolState {
    pub fn new(flavor: Flavor) -> Self {
        Self {
            flavor,
            framer: Framer::default(),
            zone: Some(TimeZone::UTC),
            prepared: PreparedStatements::default(),
            events: ServerEvents::default(),
            pending: VecDeque::new(),
            answered: 0,
            status: TransactionStatus::Idle,
            mode: ServerMode::Normal,
            timed_out: false,
            withholds_rows: false,
            has_run_ddl: false,
            has_run_statement: false,
            internal_rows: Vec::new(),
            written_off: None,
        }
    }

    /// As of the last reply.
    pub fn status(&self) -> TransactionStatus {
        self.status
    }

    pub fn answered(&self) -> u64 {
        self.answered
    }

    pub fn pending_count(&self) -> usize {
        self.pending.len()
    }

    /// The number that the next request will have.
    #[inline]
    pub fn next_request(&self) -> u64 {
        self.answered + self.pending.len() as u64
    }

    #[inline]
    pub fn expect(&mut self, kind: RequestKind, origin: Origin, sent: Option<Arc<SentText>>) {
        self.pending.push_back(PendingRequest {
            kind,
            origin,
            refusal: None,
            sent,
        });
    }

    /// Notes a request that is sure to fail. The client gets `refusal` in place of the server's
    /// error.
    pub fn expect_refusal(&mut self, refusal: Error) {
        self.pending.push_back(PendingRequest {
            kind: RequestKind::Failing,
            origin: Origin::Gateway,
            refusal: Some(refusal),
            sent: None,
        });
    }

    /// Whether every reply has been passed on whole, so that the gateway may write one of its own.
    #[inline]
    pub fn is_drained(&self) -> bool {
        self.pending.is_empty() && !self.framer.is_streaming()
    }

    /// Whether the client has been sent part of a message.
    pub fn is_mid_message(&self) -> bool {
        self.framer.is_passing()
    }

    /// Whether the server has work that it will answer without being sent more.
    pub fn is_running(&self) -> bool {
        self.pending.iter().any(|request| {
            matches!(
                request.kind,
                RequestKind::Run(_) | RequestKind::InternalQuery | RequestKind::Sync
            )
        })
    }

    /// Whether statements are running, and stopping them would lose nothing but their rows.
    pub fn is_only_reading(&self) -> bool {
        // An implicit transaction would commit what its earlier statements wrote.
        let may_commit = self.status == TransactionStatus::Idle && self.has_run_statement;
        let mut statements = self.statements().peekable();
        statements.peek().is_some() && !may_commit && statements.all(|check| check.only_reads())
    }

    pub fn is_skipping(&self) -> bool {
        self.mode == ServerMode::Skipping
    }

    /// Has the rest of the client's batch ignored, after an error that the server had no part in.
    pub fn skip_batch(&mut self) {
        self.mode = ServerMode::Skipping;
    }

    pub fn stop_skipping(&mut self) {
        if self.is_skipping() {
            self.mode = ServerMode::Normal;
        }
    }

    pub fn is_copying_in(&self) -> bool {
        self.mode == ServerMode::CopyIn
    }

    pub fn end_copy_in(&mut self) {
        self.mode = ServerMode::Normal;
    }

    pub fn has_timed_out(&self) -> bool {
        self.timed_out
    }

    /// Notes that the running statement is being cancelled because its time is up.
    pub fn note_timeout(&mut self) {
        self.timed_out = true;
    }

    /// The running statement, if the user may no longer run it.
    pub fn revoked_statement(&self) -> Option<&Arc<CachedCheck>> {
        self.pending
            .front()
            .filter(|request| request.refusal.is_some())?
            .statement()
    }

    /// The rows that the gateway's own queries have given since this was last called.
    pub fn take_internal_rows(&mut self) -> Vec<TextRow> {
        std::mem::take(&mut self.internal_rows)
    }

    /// Whether the catalog may change without this session seeing it happen, if the session ends
    /// now.
    pub fn may_have_run_ddl(&self) -> bool {
        self.has_run_ddl
            || self
                .statements()
                .any(|check| check.analysis.changes_catalog())
    }

    pub fn shrink(&mut self) {
        self.pending.shrink_to_fit();
    }

    /// Checks the unanswered statements again. One that is refused gives no more rows.
    pub fn recheck(&mut self, verdict: impl Fn(&CachedCheck) -> Result<()>) -> Result<()> {
        self.written_off
            .iter()
            .flatten()
            .try_for_each(|check| verdict(check))?;
        // QuestDB can leave a statement unanswered, so the rows that come may be those of any.
        let any_refusal = self
            .statements()
            .filter(|_| self.flavor == Flavor::QuestDb)
            .find_map(|check| verdict(check).err());
        for request in self
            .pending
            .iter_mut()
            .filter(|request| request.refusal.is_none())
        {
            if let RequestKind::Run(check) = &request.kind {
                request.refusal = any_refusal.clone().or_else(|| verdict(check).err());
            }
        }
        Ok(())
    }

    fn statements(&self) -> impl Iterator<Item = &Arc<CachedCheck>> {
        self.pending.iter().filter_map(PendingRequest::statement)
    }

    fn first(&self) -> Option<&RequestKind> {
        self.pending.front().map(|request| &request.kind)
    }

    fn first_origin(&self) -> Origin {
        self.pending
            .front()
            .map_or(Origin::Client, |request| request.origin)
    }

    /// Takes the first request off the queue, and applies what it did.
    fn complete_request(&mut self, succeeded: bool) {
        let is_questdb = self.flavor == Flavor::QuestDb;
        // QuestDB answers a Parse, its Bind and its Execute with one error, whichever of them
        // failed.
        self.prepared.complete(self.answered, succeeded, is_questdb);
        self.answered += 1;
        self.withholds_rows = false;
        let kind = self.pending.pop_front().map(|request| request.kind);
        self.timed_out &= !matches!(kind, Some(RequestKind::Run(_) | RequestKind::Sync));
        let Some(RequestKind::Run(check)) = kind else {
            return;
        };
        let analysis = &check.analysis;
        self.has_run_statement = true;
        self.has_run_ddl |= analysis.changes_catalog();
        self.events.settings_changed |=
            succeeded && (check.kind == CommandKind::Set || analysis.leaves_state);
        // QuestDB's DDL needs no commit.
        if is_questdb
            || matches!(
                analysis.effect,
                Effect::Transaction(TransactionStep::Commit)
            )
        {
            self.events.catalog_changed |= std::mem::take(&mut self.has_run_ddl);
        }
        match analysis.effect {
            Effect::Transaction(TransactionStep::Commit | TransactionStep::Rollback)
                if succeeded =>
            {
                self.status = if analysis.chains {
                    TransactionStatus::Transaction
                } else {
                    TransactionStatus::Idle
                };
                self.prepared.end_transaction();
            }
            Effect::Transaction(_) if succeeded => self.status = TransactionStatus::Transaction,
            _ => {}
        }
    }
}
