//! Matches the server's replies to the requests that it was sent, and passes them to the client. It
//! has no socket.
//!
//! Rows are skipped over by their lengths and never held whole. A reply that fits no request ends
//! the connection.

mod pending;
mod questdb;
#[cfg(test)]
mod tests;

use std::collections::VecDeque;
use std::sync::Arc;

use bytes::BytesMut;

use self::pending::PendingRequest;
pub use self::pending::{Origin, RequestKind};
use super::check::{CachedCheck, CommandKind};
use super::prepared::PreparedStatements;
use super::sent::SentText;
use crate::authority::Principal;
use crate::backend::postgres::{check_lexical_setting, text_row};
use crate::dialect::relational::{Effect, Flavor, TextRow, TransactionStep};
use crate::error::{Error, Result, SqlState};
use crate::frontend::errors::statement_timeout;
use crate::protocol::error_response::ServerError;
use crate::protocol::fields::FieldReader;
use crate::protocol::tag::server;
use crate::protocol::{FrameHeader, Framer, TransactionStatus, body, reply};

/// The most that is held of one reply. An error can quote a value of any size, and is cut here.
const HELD_BYTES: usize = 1 << 20;
pub const TIMEOUT_SETTING: &str = "limits.statement_timeout_ms";

pub struct ProtocolState {
    flavor: Flavor,
    framer: Framer,
    /// It changes as the requests that create and close its entries succeed or fail.
    pub prepared: PreparedStatements,
    pub events: ServerEvents,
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

    /// Takes what it can of the server's `input`, and writes what the client gets to `out`. After
    /// an error the connection to the server is of no further use.
    pub fn feed(
        &mut self,
        input: &mut BytesMut,
        out: &mut BytesMut,
        user: &Principal,
    ) -> Result<()> {
        while let Some(FrameHeader { tag, mut size }) = self
            .framer
            .next_header(input, |bytes| out.extend_from_slice(bytes))?
        {
            if self.flavor == Flavor::QuestDb
                && let Some(is_passed) = self.realign(tag)
            {
                self.framer.stream(size, is_passed);
                continue;
            }
            let held = input.get(..size.min(HELD_BYTES)).map(body);
            if let Some(description) = self
                .pending
                .front()
                .and_then(|request| request.awaited_description(tag))
            {
                let Some(body) = held else { break };
                description.get_or_init(|| body.into());
            }
            let is_internal_row =
                tag == server::DATA_ROW && matches!(self.first(), Some(RequestKind::InternalQuery));
            let is_passed = match tag {
                server::DATA_ROW | server::COPY_DATA if !is_internal_row => {
                    // All the rows that have come are passed on in one piece.
                    while let Some(next) = FrameHeader::read(input.get(size..).unwrap_or_default())?
                        && matches!(next.tag, server::DATA_ROW | server::COPY_DATA)
                    {
                        size += next.size;
                    }
                    self.handle_rows()?
                }
                server::DATA_ROW
                | server::ERROR_RESPONSE
                | server::NOTICE_RESPONSE
                | server::PARAMETER_STATUS
                | server::READY_FOR_QUERY => {
                    let Some(body) = held else { break };
                    self.handle_body(tag, body, out, user)?
                }
                _ => self.handle_tag(tag, out)?,
            };
            self.framer.stream(size, is_passed);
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

    /// Says whether rows that come now go to the client.
    fn handle_rows(&mut self) -> Result<bool> {
        match self.pending.front() {
            Some(PendingRequest {
                kind: RequestKind::Run(_),
                refusal: None,
                ..
            }) => Ok(true),
            Some(PendingRequest {
                kind: RequestKind::Run(check),
                ..
            }) => {
                if !std::mem::replace(&mut self.withholds_rows, true) {
                    self.events.revoked = Some(check.clone());
                }
                Ok(false)
            }
            _ => Err(unexpected(server::DATA_ROW)),
        }
    }

    /// Acts on a message whose body does not matter, and says whether it goes to the client.
    fn handle_tag(&mut self, tag: u8, out: &mut BytesMut) -> Result<bool> {
        let origin = self.first_origin();
        let is_passed = match (tag, self.first()) {
            (server::NOTIFICATION_RESPONSE, _)
            | (server::ROW_DESCRIPTION | server::COPY_OUT_RESPONSE, Some(RequestKind::Run(_))) => {
                return Ok(true);
            }
            (server::PARAMETER_DESCRIPTION, Some(RequestKind::Describe)) => {
                return Ok(origin != Origin::Gateway);
            }
            (server::COPY_DONE, Some(RequestKind::Run(_))) => return Ok(!self.withholds_rows),
            (server::COPY_IN_RESPONSE, Some(RequestKind::Run(check)))
                if check.kind == CommandKind::Copy =>
            {
                self.mode = ServerMode::CopyIn;
                return Ok(true);
            }
            // Each of the rest is the last reply to its request.
            (server::PARSE_COMPLETE, Some(RequestKind::Parse))
            | (server::BIND_COMPLETE, Some(RequestKind::Bind))
            | (server::CLOSE_COMPLETE, Some(RequestKind::Close))
            | (server::NO_DATA, Some(RequestKind::Describe))
            | (server::COMMAND_COMPLETE, Some(RequestKind::InternalQuery)) => {
                origin == Origin::Client
            }
            (server::ROW_DESCRIPTION, Some(RequestKind::Describe)) => origin != Origin::Gateway,
            (
                server::COMMAND_COMPLETE | server::EMPTY_QUERY_RESPONSE | server::PORTAL_SUSPENDED,
                Some(RequestKind::Run(_)),
            ) => {
                if self.withholds_rows {
                    reply::error(out, &self.refusal_after_completion()?);
                }
                !self.withholds_rows
            }
            _ => return Err(unexpected(tag)),
        };
        self.complete_request(true);
        Ok(is_passed)
    }

    /// The error for a statement whose rows were withheld, and that has finished before the cancel
    /// reached it.
    ///
    /// An error says that the statement and its transaction were undone. That is true only of a
    /// read that stands alone, so for any other statement this fails, which ends the connection.
    fn refusal_after_completion(&self) -> Result<Error> {
        let refusal = self
            .pending
            .front()
            .and_then(|request| request.refusal.clone());
        let refusal = refusal.ok_or_else(|| unexpected(server::COMMAND_COMPLETE))?;
        let only_reads =
            matches!(self.first(), Some(RequestKind::Run(check)) if check.only_reads());
        let is_last = matches!(
            self.pending.get(1),
            Some(PendingRequest {
                kind: RequestKind::Sync,
                ..
            })
        );
        if only_reads
            && is_last
            && self.status == TransactionStatus::Idle
            && !self.has_run_statement
        {
            return Ok(refusal);
        }
        Err(refusal.with_detail(
            "The privilege was revoked while the statement ran. It may have taken effect.",
        ))
    }

    /// Acts on a message that is held whole, and says whether it goes to the client as it is.
    fn handle_body(
        &mut self,
        tag: u8,
        body: &[u8],
        out: &mut BytesMut,
        user: &Principal,
    ) -> Result<bool> {
        let mut fields = FieldReader(body);
        match tag {
            server::DATA_ROW => self.internal_rows.push(text_row(body)?),
            server::ERROR_RESPONSE => self.handle_error(ServerError::read(body), out, user)?,
            server::NOTICE_RESPONSE => {
                let mut notice = ServerError::read(body);
                if let Some(request) = self.pending.front() {
                    request.map_position(&mut notice);
                }
                notice.write(tag, out);
            }
            server::PARAMETER_STATUS => {
                let name = fields.text()?;
                check_lexical_setting(name, fields.text().unwrap_or_default())?;
                return Ok(!is_about_account(name));
            }
            _ => {
                let [status] = fields.array()?;
                return self.handle_ready(status.try_into().map_err(|_| unexpected(tag))?);
            }
        }
        Ok(false)
    }

    fn handle_ready(&mut self, status: TransactionStatus) -> Result<bool> {
        // Root's text may hold fewer statements than semicolons.
        self.skip_to_sync();
        let origin = self
            .pending
            .front()
            .ok_or_else(|| unexpected(server::READY_FOR_QUERY))?
            .origin;
        self.complete_request(true);
        self.status = status;
        self.has_run_statement = false;
        self.written_off = None;
        if status == TransactionStatus::Idle && origin == Origin::Client {
            self.events.catalog_changed |= std::mem::take(&mut self.has_run_ddl);
            self.prepared.end_transaction();
        }
        Ok(origin == Origin::Client)
    }

    fn handle_error(
        &mut self,
        mut error: ServerError,
        out: &mut BytesMut,
        user: &Principal,
    ) -> Result<()> {
        let Some(request) = self.pending.front().filter(|_| !error.is_fatal()) else {
            let message = format!(
                "the backend ended the connection: {} ({})",
                error.message(),
                error.state()
            );
            return Err(Error::new(SqlState::Unreachable, message));
        };
        match &request.refusal {
            // In a failed transaction the server would not have come as far as the privileges.
            Some(refusal) if error.state() != SqlState::FailedTransaction.code() => {
                reply::error(out, refusal)
            }
            None if self.timed_out && error.state() == SqlState::Cancelled.code() => {
                reply::error(out, &statement_timeout(TIMEOUT_SETTING))
            }
            _ => {
                error.withhold_rows(
                    user,
                    request
                        .statement()
                        .map_or(&[], |check| &check.analysis.written),
                );
                request.map_position(&mut error);
                error.write(server::ERROR_RESPONSE, out);
            }
        }
        self.events.failed = true;
        if self.flavor == Flavor::QuestDb {
            self.write_off_batch();
        }
        self.skip_to_sync();
        let awaits_clients_sync = self
            .pending
            .front()
            .is_none_or(|sync| sync.origin == Origin::Gateway);
        self.mode = if awaits_clients_sync {
            ServerMode::Skipping
        } else {
            ServerMode::Normal
        };
        Ok(())
    }

    fn skip_to_sync(&mut self) {
        while self
            .first()
            .is_some_and(|kind| !matches!(kind, RequestKind::Sync))
        {
            self.complete_request(false);
        }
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
        self.events.settings_changed |= succeeded && check.kind == CommandKind::Set;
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

/// Whether a parameter describes the service account. The client is told about its own user
/// instead.
pub fn is_about_account(parameter: &str) -> bool {
    matches!(parameter, "session_authorization" | "is_superuser")
}

fn unexpected(tag: u8) -> Error {
    Error::protocol(format!(
        "the backend sent a message of type {} that answers no request",
        tag.escape_ascii()
    ))
}
