//! Moves bytes on both sockets. This is the one place where a relay session waits for either.
//!
//! Neither direction ever waits for the other: a socket is read while there is room for what it
//! gives, and written while there is something to write.

use crate::budget;
use crate::protocol::client_lost;
use std::future::poll_fn;
use std::io::ErrorKind;
use std::task::{Context, Poll};
use std::time::{Duration, Instant};

use super::Transport;
use crate::backend::postgres::{InternalMessage, ServerConnection};
use crate::error::{Error, Result, SqlState};
use crate::frontend::errors::unexpected_during_copy;
use crate::frontend::relay::fast_path::{fast_path, slow_path};
use crate::frontend::relay::protocol_state::{Origin, TIMEOUT_SETTING};
use crate::gateway::Signal;
use crate::limits::statement_timeout;
use crate::protocol::tag::client;
use crate::protocol::{Frame, FrameHeader, SHRINK_AFTER, request};
use crate::timer::Timer;

/// One side is not read while this much waits to be written to the other.
const HIGH_WATER_BYTES: usize = 64 << 10;
/// Enough to see the end of the stream behind a Terminate.
const READ_AHEAD_BYTES: usize = 16;

enum TransportEvent {
    /// Bytes have come from the client, or there is room for more again.
    Progress,
    Replies,
    ServerLost,
    Signal(Signal),
    /// The connection has been quiet for long enough to give back its large buffers.
    Quiet,
    IdleTimeout,
    StatementTimeout,
}

/// No timer exists until a limit or a large buffer calls for it.
#[derive(Default)]
pub(super) struct Timers {
    /// How many messages the client has sent. Each restarts the first two timers.
    messages: u64,
    quiet: Timer,
    idle: Timer,
    statement: Timer,
    /// When the first byte came of a statement that the server has yet to be timed on.
    arrival: Option<Instant>,
}

impl Transport {
    /// The client's next message, if it has arrived and there is room for what it will bring about.
    /// CopyData that is left of a failed import is dropped.
    #[inline]
    pub fn next_message(&mut self) -> Result<Option<Frame>> {
        if !self.has_room() {
            return Ok(None);
        }
        self.client.refresh_limits();
        let wire = &mut self.client.wire;
        wire.framer
            .next_frame_streaming_copy(&mut wire.input, |_| ())
    }

    /// After [`Transport::next_message`] has given nothing: whether no message will ever come.
    #[inline]
    pub fn has_input_ended(&self) -> bool {
        self.client.wire.has_ended() && self.has_room()
    }

    /// Lets the server finish all that it was sent, as PostgreSQL does for a client that has
    /// terminated or closed its half of the socket. The client gets the replies if it still reads.
    pub async fn finish(&mut self) -> Result<()> {
        self.is_finishing = true;
        self.drain().await?;
        while !self.client.wire.output.is_empty() && !self.is_client_gone {
            self.client.wire.input.clear();
            self.step(false).await?;
        }
        Ok(())
    }

    /// Starts `limits.statement_timeout_ms` at the first byte of the message that was just taken.
    pub(super) fn start_timeout(&mut self) {
        let arrival = self.client.wire.framer.arrival();
        let end = arrival.checked_add(Duration::from_millis(self.limits().statement_timeout_ms));
        (self.client.guard).set_deadline(end.map(|end| (end, TIMEOUT_SETTING)));
        self.timers.arrival = Some(arrival);
        self.timers.statement.reset();
    }

    /// Moves bytes until something has happened that may bring the next message. An error ends the
    /// connection.
    #[inline]
    pub fn wait(&mut self) -> impl Future<Output = Result<()>> {
        budget::relax();
        self.step(self.has_room())
    }

    /// Waits until the server has answered all that it was sent, carrying out an import if one
    /// begins.
    pub fn drain(&mut self) -> impl Future<Output = Result<()>> {
        if self.is_drained() {
            fast_path(Ok(()))
        } else {
            slow_path(self.await_replies())
        }
    }

    /// As [`Transport::drain`], and fails if an earlier message of the batch has failed, so that
    /// the present one is to be skipped. The client has had its error, and is not told this one.
    pub async fn drain_unless_skipping(&mut self) -> Result<()> {
        self.drain().await?;
        if self.protocol.is_skipping() {
            return Err(Error::new(
                SqlState::FailedTransaction,
                "an earlier message failed",
            ));
        }
        Ok(())
    }

    #[inline]
    fn has_room(&self) -> bool {
        self.room() == (true, true) && self.cancelling.is_none()
    }

    /// Whether more may be queued for the server, and whether more may be queued for the client.
    #[inline]
    fn room(&self) -> (bool, bool) {
        let unsent = self.server.connection().map_or(0, ServerConnection::unsent);
        (
            unsent < HIGH_WATER_BYTES,
            self.client.wire.output.len() < HIGH_WATER_BYTES,
        )
    }

    fn is_drained(&self) -> bool {
        self.protocol.is_drained() && self.cancelling.is_none()
    }

    /// Waits for one event and acts on it. `wants_input` is whether more is wanted from the client.
    async fn step(&mut self, wants_input: bool) -> Result<()> {
        let outcome = match poll_fn(|cx| self.poll_event(cx, wants_input)).await {
            Ok(event) => self.handle_event(event).await,
            Err(error) => Err(error),
        };
        self.is_broken |= outcome.is_err();
        outcome
    }

    async fn await_replies(&mut self) -> Result<()> {
        if self.protocol.may_go_unanswered() {
            self.send_sync(Origin::Gateway);
        }
        self.flush();
        loop {
            let wants_input = self
                .pass_copy_data()
                .await
                .inspect_err(|_| self.is_broken = true)?;
            if self.is_drained() {
                return Ok(());
            }
            self.step(wants_input).await?;
        }
    }

    /// Passes on what has come of a `COPY … FROM STDIN`, and says whether more is wanted.
    async fn pass_copy_data(&mut self) -> Result<bool> {
        while self.protocol.is_copying_in() && self.room().0 {
            self.watch_policy().await?;
            let Some(connection) = self.server.connection_mut() else {
                break;
            };
            let revoked = self.protocol.revoked_statement();
            if revoked.is_some() || self.protocol.has_timed_out() {
                if let Some(check) = revoked {
                    // This writes the refusal to the audit log.
                    let _ = check.require(&mut self.client.access, None).await;
                }
                connection.send(InternalMessage::CopyFail("pathgate stopped it"));
            } else {
                let wire = &mut self.client.wire;
                let send = |data: &[u8]| connection.send(InternalMessage::CopyData(data));
                let Some(frame) = wire
                    .framer
                    .next_frame_streaming_copy(&mut wire.input, send)?
                else {
                    if wire.has_ended() {
                        return Err(client_lost(ErrorKind::UnexpectedEof.into()));
                    }
                    return Ok(self.room().0);
                };
                match frame.tag {
                    // The server would ignore them, and a Sync that is ignored gets no
                    // ReadyForQuery.
                    client::FLUSH | client::SYNC => continue,
                    client::COPY_DONE => connection.send(InternalMessage::CopyDone),
                    client::COPY_FAIL => {
                        let body = frame.into_body()?;
                        connection.send(InternalMessage::CopyFail(
                            request::query(&body).unwrap_or_default(),
                        ));
                    }
                    tag => return Err(unexpected_during_copy(tag)),
                }
            }
            self.protocol.end_copy_in();
            self.flush();
        }
        Ok(false)
    }

    /// Checks the unanswered statements again if the policy has changed. Those that are refused
    /// give no more rows.
    #[inline]
    fn watch_policy(&mut self) -> impl Future<Output = Result<()>> {
        if self
            .access()
            .gateway()
            .live
            .is_current(self.checked_version)
        {
            fast_path(Ok(()))
        } else {
            slow_path(self.recheck())
        }
    }

    async fn recheck(&mut self) -> Result<()> {
        let user = self.client.access.refresh().await;
        match &user {
            Ok(user) => self.checked_version = user.version(),
            Err(error) if error.is_fatal() => return Err(error.clone()),
            Err(_) => {}
        }
        self.protocol
            .recheck(|check| Ok(user.clone()?.check(check.analysis.needs())?))
    }

    fn poll_event(
        &mut self,
        cx: &mut Context<'_>,
        wants_input: bool,
    ) -> Poll<Result<TransportEvent>> {
        let room_before = self.room();
        if let Some(connection) = self.server.connection_mut() {
            connection.poll_send(cx);
        }
        let had_output = !self.client.wire.output.is_empty();
        self.poll_client_output(cx)?;
        let is_answered = !self.batch.is_open && self.protocol.is_drained();
        if is_answered {
            self.client.access.note_idle(self.protocol.status());
        }
        let is_flushed = self.client.wire.output.is_empty();
        let signals = match is_answered && is_flushed {
            true => Signal::ALL,
            false => Signal::INTERRUPTING,
        };
        if let Poll::Ready(signal) = self.client.guard.poll_signal(cx, signals) {
            return Poll::Ready(Ok(TransportEvent::Signal(signal)));
        }
        let has_cancelled = self
            .cancelling
            .take_if(|cancel| cancel.as_mut().poll(cx).is_ready())
            .is_some();
        let is_last_sent = had_output && is_flushed && self.is_finishing;
        if has_cancelled || is_last_sent || self.room() != room_before {
            return Poll::Ready(Ok(TransportEvent::Progress));
        }
        if let Poll::Ready(event) = self.poll_timers(cx) {
            return Poll::Ready(Ok(event));
        }
        // A worker of QuestDB keeps to one result for as long as that is read, and so would not get
        // to the cancel.
        let wants_replies = self.room().1 && self.cancelling.is_none();
        if wants_replies
            && let Some(connection) = self.server.connection_mut()
            && let Poll::Ready(filled) = connection.poll_fill(cx)
        {
            return Poll::Ready(Ok(if filled.is_ok() {
                TransportEvent::Replies
            } else {
                TransportEvent::ServerLost
            }));
        }
        // While little is buffered the socket is read anyway, to see whether the client is still
        // there.
        let wire = &mut self.client.wire;
        if !wire.has_ended() && (wants_input || wire.input.len() < READ_AHEAD_BYTES) {
            // The end of its input is acted on once the messages before it have been.
            return wire.poll_fill(cx).map(|_| Ok(TransportEvent::Progress));
        }
        Poll::Pending
    }

    /// Writes to the client. Once that is gone, this fails unless the client has sent a statement
    /// that may write: stopping that would lose the write, where PostgreSQL keeps it.
    fn poll_client_output(&mut self, cx: &mut Context<'_>) -> Result<()> {
        let wire = &mut self.client.wire;
        if !self.is_client_gone {
            let may_probe = wire.has_ended() && !self.protocol.is_mid_message();
            self.is_client_gone = matches!(wire.poll_flush(cx), Poll::Ready(Err(_)))
                || may_probe && wire.poll_gone(cx).is_ready();
        }
        if !self.is_client_gone {
            return Ok(());
        }
        wire.output.clear();
        let has_more = FrameHeader::read(&wire.input)?
            .is_some_and(|next| next.tag != client::TERMINATE && next.size <= wire.input.len());
        if self.protocol.is_only_reading() && !has_more {
            return Err(client_lost(ErrorKind::BrokenPipe.into()));
        }
        Ok(())
    }

    fn poll_timers(&mut self, cx: &mut Context<'_>) -> Poll<TransportEvent> {
        let idle_ms = self.limits().idle_timeout_ms;
        let statement_ms = self.limits().statement_timeout_ms;
        let has_grown = self.client.wire.has_grown()
            || self
                .server
                .connection()
                .is_some_and(ServerConnection::has_grown);
        if !has_grown && idle_ms == 0 && statement_ms == 0 {
            return Poll::Pending;
        }
        let timers = &mut self.timers;
        let answered = self.protocol.answered();
        if self.protocol.is_running() {
            // After the timeout, the cancel request has a time of its own to take effect.
            let allowed = if self.protocol.has_timed_out() {
                self.relay.backend.timeout
            } else {
                let spent = timers.arrival.take().map(|arrival| arrival.elapsed());
                Duration::from_millis(statement_ms).saturating_sub(spent.unwrap_or_default())
            };
            if statement_ms > 0 && timers.statement.poll_expired(cx, answered, allowed) {
                return Poll::Ready(TransportEvent::StatementTimeout);
            }
            return Poll::Pending;
        }
        timers.statement.reset();
        let activity = timers.messages + answered;
        if has_grown && timers.quiet.poll_expired(cx, activity, SHRINK_AFTER) {
            Poll::Ready(TransportEvent::Quiet)
        } else if idle_ms > 0
            && timers
                .idle
                .poll_expired(cx, activity, Duration::from_millis(idle_ms))
        {
            Poll::Ready(TransportEvent::IdleTimeout)
        } else {
            Poll::Pending
        }
    }

    async fn handle_event(&mut self, event: TransportEvent) -> Result<()> {
        match event {
            TransportEvent::Progress => {}
            TransportEvent::Replies => self.pass_replies().await?,
            TransportEvent::ServerLost => self.lose_server(Error::new(
                SqlState::Unreachable,
                "the connection to the backend was lost",
            ))?,
            TransportEvent::Signal(Signal::Cancel) => self.cancel(),
            TransportEvent::Signal(signal) => return Err(signal.error()),
            TransportEvent::Quiet => self.shrink(),
            TransportEvent::IdleTimeout => return Err(self.limits().idle_error()),
            TransportEvent::StatementTimeout if self.protocol.has_timed_out() => {
                return Err(statement_timeout(TIMEOUT_SETTING)
                    .with_detail("The statement did not stop, so the connection is closed."));
            }
            TransportEvent::StatementTimeout => {
                let error = statement_timeout(TIMEOUT_SETTING);
                self.access().gateway().metrics.note_error(&error);
                self.protocol.note_timeout();
                self.cancel();
            }
        }
        Ok(())
    }

    async fn pass_replies(&mut self) -> Result<()> {
        self.watch_policy().await?;
        let Some(connection) = self.server.connection_mut() else {
            return Ok(());
        };
        let client = &mut self.client;
        let outcome = self.protocol.feed(
            connection.input(),
            &mut client.wire.output,
            client.access.principal(),
        );
        // This comes before the client hears of the commit, and could tell another client.
        if std::mem::take(&mut self.protocol.events.catalog_changed) {
            self.relay.catalogs.invalidate();
        }
        if let Some(revoked) = self.protocol.events.revoked.take() {
            // This writes the refusal to the audit log.
            let _ = revoked.require(&mut self.client.access, None).await;
            self.cancel();
        }
        match outcome {
            Err(error) if error.state == SqlState::Unreachable => self.lose_server(error),
            outcome => outcome,
        }
    }

    pub(super) fn cancel(&mut self) {
        if self.cancelling.is_none()
            && self.protocol.pending_count() > 0
            && let Some(connection) = self.server.connection()
        {
            let backend = self.relay.backend.clone();
            let key = connection.key.clone();
            self.cancelling = Some(Box::pin(async move { backend.cancel(key).await }));
        }
    }

    fn shrink(&mut self) {
        self.client.wire.shrink();
        if let Some(connection) = self.server.connection_mut() {
            connection.shrink();
        }
        self.protocol.shrink();
    }
}

impl Timers {
    #[inline]
    pub(super) fn note_message(&mut self) {
        self.messages += 1;
    }
}
