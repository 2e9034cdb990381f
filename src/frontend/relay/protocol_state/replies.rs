//! Reads the server's replies, and decides which of them the client gets.
//!
//! Rows are skipped over by their lengths and never held whole. A reply that fits no request ends
//! the connection.

use bytes::BytesMut;

use super::pending::PendingRequest;
use super::{Origin, ProtocolState, RequestKind, ServerMode};
use crate::authority::Principal;
use crate::backend::postgres::{check_lexical_setting, text_row};
use crate::dialect::relational::Flavor;
use crate::error::{Error, Result, SqlState};
use crate::frontend::relay::check::CommandKind;
use crate::limits::statement_timeout;
use crate::protocol::error_response::ServerError;
use crate::protocol::fields::FieldReader;
use crate::protocol::tag::server;
use crate::protocol::{FrameHeader, TransactionStatus, body, reply};
use crate::value;

/// The most that is held of one reply. An error can quote a value of any size, and is cut here.
pub(super) const HELD_BYTES: usize = 1 << 20;
pub const TIMEOUT_SETTING: &str = "limits.statement_timeout_ms";

impl ProtocolState {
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
                    false
                } else if let Some(own) = self.pending.front().and_then(PendingRequest::guarded_tag)
                {
                    reply::complete(out, own, None);
                    false
                } else {
                    true
                }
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
                let value = fields.text().unwrap_or_default();
                check_lexical_setting(name, value)?;
                self.note_parameter(name, value);
                return Ok(!is_about_account(name));
            }
            _ => {
                let [status] = fields.array()?;
                return self.handle_ready(status.try_into().map_err(|_| unexpected(tag))?);
            }
        }
        Ok(false)
    }

    /// Takes note of a setting that the server has reported.
    pub fn note_parameter(&mut self, name: &str, value: &str) {
        if name == "TimeZone" {
            self.zone = value::zone(value).map(|(_, zone)| zone);
        }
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
