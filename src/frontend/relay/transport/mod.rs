//! A session's two sockets. It sends requests to the server, keeps track of batches, and passes the
//! replies on.
//!
//! As a rule a request is sent without waiting for the replies to those before it. Whatever has to
//! know the server's state, or writes a reply of its own, first waits for them with
//! [`Transport::drain`].

mod connect;
mod events;

use std::pin::Pin;
use std::sync::Arc;

use bytes::BytesMut;
use jiff::tz::TimeZone;

pub use self::connect::shown_value;
use self::connect::{LoginState, ServerState};
use self::events::Timers;
use super::prepared::PreparedStatements;
use super::protocol_state::{Origin, ProtocolState, RequestKind};
use super::sent::SentText;
use super::shared::Relay;
use crate::authority::Permit;
use crate::backend::postgres::{INTERNAL_NAME, InternalMessage, ServerConnection, StatementUse};
use crate::dialect::relational::{Flavor, TextRow};
use crate::error::{Error, Result, SqlState};
use crate::frontend::login::Client;
use crate::gateway::{Access, Signal};
use crate::limits::Limits;
use crate::protocol::{TransactionStatus, reply};
use crate::value;

/// How many requests may be unanswered. Each takes about 100 bytes.
const MAX_PENDING: usize = 4096;

pub struct Transport {
    relay: Arc<Relay>,
    client: Client,
    /// The client's start-up parameters, which each connection to the server is given.
    startup_settings: Vec<(String, String)>,
    server: ServerState,
    login: LoginState,
    protocol: ProtocolState,
    batch: Batch,
    /// The version of the policy against which the running statements were last checked.
    checked_version: u64,
    /// A cancel request on its way. Nothing is sent meanwhile, or the cancel might hit that
    /// instead.
    cancelling: Option<Pin<Box<dyn Future<Output = ()> + Send + Sync>>>,
    timers: Timers,
    /// Whether moving bytes has failed, so that the next error ends the connection whatever its
    /// SQLSTATE.
    is_broken: bool,
    /// Whether the client can no longer be written to. Its output is then thrown away.
    is_client_gone: bool,
    /// Whether the client's last message has been handled.
    is_finishing: bool,
}

/// The messages between two ReadyForQuery. The server may have no part in a client's batch.
#[derive(Default)]
struct Batch {
    /// Whether the client has begun one, and is owed a ReadyForQuery.
    is_open: bool,
    /// Whether the server has been sent anything since its last Sync.
    needs_sync: bool,
    /// The number of the first request after the server's last Sync.
    first_request: u64,
}

/// The client's message that asks for a ReadyForQuery.
#[derive(Clone, Copy, PartialEq)]
pub enum BatchEnd {
    Sync,
    /// A Query or a FunctionCall.
    Query,
}

impl Transport {
    pub fn new(relay: Arc<Relay>, client: Client, startup_settings: Vec<(String, String)>) -> Self {
        Self {
            protocol: ProtocolState::new(relay.backend.flavor),
            checked_version: client.access.principal().version(),
            relay,
            client,
            startup_settings,
            server: ServerState::Disconnected(None),
            login: LoginState::default(),
            batch: Batch::default(),
            cancelling: None,
            timers: Timers::default(),
            is_broken: false,
            is_client_gone: false,
            is_finishing: false,
        }
    }

    pub fn relay(&self) -> &Relay {
        &self.relay
    }

    #[inline]
    pub fn flavor(&self) -> Flavor {
        self.relay.backend.flavor
    }

    #[inline]
    pub fn access(&self) -> &Access {
        &self.client.access
    }

    #[inline]
    pub fn access_mut(&mut self) -> &mut Access {
        &mut self.client.access
    }

    #[inline]
    pub fn is_root(&self) -> bool {
        self.client.access.principal().is_root()
    }

    #[inline]
    pub fn limits(&self) -> &Limits {
        self.client.access.limits()
    }

    /// For a reply of the gateway's own. The server's replies must have been drained.
    pub fn client_output(&mut self) -> &mut BytesMut {
        &mut self.client.wire.output
    }

    #[inline]
    pub fn prepared(&self) -> &PreparedStatements {
        &self.protocol.prepared
    }

    #[inline]
    pub fn prepared_mut(&mut self) -> &mut PreparedStatements {
        &mut self.protocol.prepared
    }

    pub fn prepared_and_output(&mut self) -> (&mut PreparedStatements, &mut BytesMut) {
        (&mut self.protocol.prepared, &mut self.client.wire.output)
    }

    /// The session's time zone as the server last reported it, if that is known.
    pub fn zone(&self) -> Option<TimeZone> {
        self.protocol.zone.clone()
    }

    /// The session's time zone now, if that can be known. PostgreSQL reports a new one only at the
    /// end of a batch.
    pub async fn ask_zone(&mut self) -> Result<Option<TimeZone>> {
        if self.batch.needs_sync && self.flavor() == Flavor::Postgres {
            let rows = self.query_internally("SHOW TimeZone").await?;
            return Ok(value::zone(shown_value(&rows)?).map(|(_, zone)| zone));
        }
        Ok(self.zone().filter(|_| self.is_connected()))
    }

    /// As of the last reply.
    pub fn status(&self) -> TransactionStatus {
        self.protocol.status()
    }

    /// Whether every reply has come and no transaction is open, not even the implicit one of a
    /// batch.
    pub fn is_outside_transaction(&self) -> bool {
        let is_idle = self.status() == TransactionStatus::Idle && !self.batch.needs_sync;
        self.protocol.is_drained() && (is_idle || self.flavor() == Flavor::QuestDb)
    }

    /// The number that the next request will have.
    #[inline]
    pub fn next_request(&self) -> u64 {
        self.protocol.next_request()
    }

    /// The number of the first request of the server's present batch. A request before it may fail
    /// without stopping what is sent now.
    #[inline]
    pub fn batch_start(&self) -> u64 {
        self.batch.first_request
    }

    /// Whether a request has failed, or has been abandoned, since this was last asked.
    pub fn take_failure(&mut self) -> bool {
        std::mem::take(&mut self.protocol.events.failed)
    }

    /// Takes back what was noted of requests that will not be sent after all.
    pub fn abandon(&mut self) {
        let unsent = self.next_request();
        self.protocol.prepared.abandon(unsent);
        self.protocol.events.failed = true;
    }

    /// Gets ready for a client's message. Gives `false` if it is to be ignored, after an error
    /// earlier in its batch.
    #[inline]
    pub async fn begin_message(
        &mut self,
        end: Option<BatchEnd>,
        opens_batch: bool,
    ) -> Result<bool> {
        let is_stopping =
            !self.batch.is_open && self.client.guard.raised(&[Signal::Shutdown]).is_some();
        // Whether the server skips a Query depends on the messages of the batch before it.
        let may_be_skipped = end == Some(BatchEnd::Query) && self.batch.needs_sync;
        if is_stopping || may_be_skipped || self.protocol.pending_count() >= MAX_PENDING {
            self.drain().await?;
        }
        if is_stopping {
            return Err(Signal::Shutdown.error());
        }
        if self.protocol.is_skipping() && end != Some(BatchEnd::Sync) {
            return Ok(false);
        }
        self.timers.note_message();
        self.batch.is_open |= opens_batch;
        self.client.access.note_active();
        if self.limits().statement_timeout_ms > 0 && !self.protocol.is_running() {
            self.start_timeout();
        }
        Ok(true)
    }

    /// Ends the gateway's own work on a message. From here on, the server is timed.
    #[inline]
    pub fn end_message(&mut self) {
        if self.limits().statement_timeout_ms > 0 {
            self.client.guard.set_deadline(None);
        }
    }

    /// Fails the client's message as the server would: in its turn, aborting the transaction and
    /// the batch. An error from here ends the connection.
    pub async fn refuse(&mut self, error: Error, end: Option<BatchEnd>) -> Result<()> {
        if self.is_broken || error.is_fatal() {
            return Err(error);
        }
        if error.state == SqlState::Cancelled
            && self.client.guard.raised(&[Signal::Cancel]).is_some()
        {
            // The cancel stopped the analysis, and is meant for any earlier statement too.
            self.cancel();
        }
        self.drain().await?;
        if self.protocol.is_skipping() {
            return Ok(());
        }
        self.access().gateway().metrics.note_error(&error);
        if !self.batch.needs_sync && self.status() == TransactionStatus::Idle {
            reply::error(self.client_output(), &error);
            self.protocol.skip_batch();
            return Ok(());
        }
        // The server has something to abort, so it is sent a statement that is sure to fail. On
        // QuestDB only a Query's error fails the transaction.
        let flavor = self.flavor();
        let as_query = end == Some(BatchEnd::Query) && flavor == Flavor::QuestDb;
        let failing = if as_query {
            InternalMessage::FailingQuery(flavor)
        } else {
            InternalMessage::FailingParse(flavor)
        };
        self.connection()?.send(failing);
        self.protocol.expect_refusal(error);
        if as_query {
            self.expect_ready(Origin::Gateway);
        }
        self.drain().await
    }

    /// Whether the client is owed a ReadyForQuery that the server has not been asked for.
    #[inline]
    pub fn is_batch_open(&self) -> bool {
        self.batch.is_open
    }

    /// Ends the client's batch with ReadyForQuery: the server's, if that had a part in the batch.
    pub async fn end_batch(&mut self, end: BatchEnd) -> Result<()> {
        if !self.batch.needs_sync {
            self.drain().await?;
            if end == BatchEnd::Sync && self.may_await_sync() {
                // Straight after a Query, a Sync would report the transaction as ended and leave it
                // open.
                self.send(
                    InternalMessage::Placeholder(INTERNAL_NAME),
                    RequestKind::Parse,
                    Origin::Gateway,
                )?;
                self.close_internal()?;
            }
        }
        if self.batch.needs_sync {
            self.send_sync(Origin::Client);
        } else {
            let status = self.status();
            if status == TransactionStatus::Idle {
                self.protocol.prepared.end_transaction();
            }
            reply::ready(self.client_output(), status);
        }
        self.batch.is_open = false;
        self.protocol.stop_skipping();
        Ok(())
    }

    /// Notes that the client's Query has been sent whole, so that the server's ReadyForQuery ends
    /// the batch.
    #[inline]
    pub fn end_query(&mut self) {
        self.expect_ready(Origin::Client);
        self.batch.is_open = false;
    }

    /// The connection, for a message that a Sync has to follow. The caller then says what replies
    /// to expect.
    #[inline]
    pub fn connection(&mut self) -> Result<&mut ServerConnection> {
        let connection = self
            .server
            .connection_mut()
            .ok_or_else(|| Error::internal("a message was sent without a backend"))?;
        self.batch.needs_sync = true;
        Ok(connection)
    }

    /// Notes a request that has been sent. `sent` is the client's text that it is about, for the
    /// position in an error.
    #[inline]
    pub fn expect(&mut self, kind: RequestKind, origin: Origin, sent: Option<&Arc<SentText>>) {
        self.protocol.expect(kind, origin, sent.cloned());
    }

    /// Passes on a client's Bind, Describe or Execute of the statement that was `sent`.
    #[inline]
    pub fn forward(
        &mut self,
        message: Permit<StatementUse>,
        kind: RequestKind,
        sent: &Arc<SentText>,
    ) -> Result<()> {
        self.connection()?.pass(message);
        self.expect(kind, Origin::Client, Some(sent));
        Ok(())
    }

    pub fn send(
        &mut self,
        message: InternalMessage,
        kind: RequestKind,
        origin: Origin,
    ) -> Result<()> {
        self.connection()?.send(message);
        self.expect(kind, origin, None);
        Ok(())
    }

    /// Has the server send the replies that it keeps back until a Sync.
    pub fn flush(&mut self) {
        if self.batch.needs_sync
            && self.protocol.pending_count() > 0
            && let Some(connection) = self.server.connection_mut()
        {
            connection.send(InternalMessage::Flush);
        }
    }

    /// Runs one of the gateway's own queries on the client's connection, unseen unless it fails. It
    /// has a name, so that the client's unnamed statement and portal survive it.
    pub async fn query_internally(&mut self, text: &'static str) -> Result<Vec<TextRow>> {
        let is_in_clients_batch = self.batch.needs_sync || self.may_await_sync();
        self.protocol.take_internal_rows();
        self.close_internal()?;
        self.connection()?.send(InternalMessage::Query(text));
        for kind in [
            RequestKind::Parse,
            RequestKind::Bind,
            RequestKind::InternalQuery,
        ] {
            self.expect(kind, Origin::Gateway, None);
        }
        self.close_internal()?;
        self.drain_unless_skipping().await?;
        if !is_in_clients_batch {
            self.send_sync(Origin::Gateway);
            self.drain_unless_skipping().await?;
        }
        Ok(self.protocol.take_internal_rows())
    }

    /// Closes the gateway's own statement and portal.
    pub fn close_internal(&mut self) -> Result<()> {
        self.send(
            InternalMessage::ClosePortal(INTERNAL_NAME),
            RequestKind::Close,
            Origin::Gateway,
        )?;
        self.send(
            InternalMessage::CloseStatement(INTERNAL_NAME),
            RequestKind::Close,
            Origin::Gateway,
        )
    }

    /// Whether a Sync may commit the open transaction. From PostgreSQL 18 on, a batch's implicit
    /// one outlasts a Query.
    fn may_await_sync(&self) -> bool {
        self.status() == TransactionStatus::Transaction && self.flavor() == Flavor::Postgres
    }

    /// Ends the server's batch. The client sees the ReadyForQuery only if it is the `origin`.
    #[inline]
    fn send_sync(&mut self, origin: Origin) {
        if let Some(connection) = self.server.connection_mut() {
            connection.send(InternalMessage::Sync);
        }
        self.expect_ready(origin);
    }

    #[inline]
    fn expect_ready(&mut self, origin: Origin) {
        self.expect(RequestKind::Sync, origin, None);
        self.batch.needs_sync = false;
        self.batch.first_request = self.next_request();
    }
}
