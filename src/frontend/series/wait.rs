//! Every place where a session waits, and what may cut the wait short.

use std::future::poll_fn;
use std::task::Poll;
use std::time::Duration;

use tokio::time::{Instant, sleep, sleep_until};

use super::{Phase, Session};
use crate::error::{Error, Result, SqlState};
use crate::gateway::Signal;
use crate::protocol::SHRINK_AFTER;

/// While a statement runs, the socket is read only to see whether the client is still there.
const READ_AHEAD: usize = 64 << 10;
const INTERRUPTS: &[Signal] = &[Signal::Dropped, Signal::Cancel];

impl Session {
    /// Sends what the client is owed, and waits for more bytes from it.
    pub(super) async fn wait_for_input(&mut self) -> Result<()> {
        // The replies to queued writes are not true yet. The client's Sync or Flush will make them so.
        if self.writes.is_empty() {
            self.flush_idle().await?;
        }
        let ready = self.phase == Phase::Ready;
        let watched: &[Signal] =
            if ready { &[Signal::Dropped, Signal::Shutdown] } else { &[Signal::Dropped] };
        let idle = Duration::from_millis(self.limits().idle_timeout_ms);
        self.quiet.silence();
        self.idle.silence();
        poll_fn(|cx| {
            loop {
                if let Poll::Ready(filled) = self.client.wire.poll_fill(cx) {
                    return Poll::Ready(filled);
                }
                if let Poll::Ready(signal) = self.client.ticket.poll_signal(cx, watched) {
                    return Poll::Ready(Err(signal.error()));
                }
                if !idle.is_zero() && self.idle.has_rung(cx, 0, idle) {
                    return Poll::Ready(Err(self.limits().idle_error()));
                }
                if !(self.client.wire.has_grown() && self.quiet.has_rung(cx, 0, SHRINK_AFTER)) {
                    return Poll::Pending;
                }
                self.client.wire.shrink();
            }
        })
        .await?;
        if ready {
            // A cancel that came too late for its statement must not hit the next one.
            self.client.ticket.raised(&[Signal::Cancel]);
        }
        Ok(())
    }

    /// Sends the output while no statement is running. A client that does not read counts as idle.
    pub(super) async fn flush_idle(&mut self) -> Result<()> {
        let idle = Duration::from_millis(self.limits().idle_timeout_ms);
        tokio::select! {
            biased;
            flushed = self.client.wire.flush() => flushed,
            signal = self.client.ticket.signal(&[Signal::Dropped]) => Err(signal.error()),
            () = async { sleep(idle).await }, if !idle.is_zero() => Err(Error::new(SqlState::ClientLost, "the client stopped reading")),
        }
    }

    /// Starts the time limit of a statement: the gateway's, or the connection's own if that is shorter.
    pub(super) fn start_clock(&mut self) {
        let limits = [
            (self.limits().statement_timeout_ms, "limits.statement_timeout_ms"),
            (self.settings.timeout_ms(), "statement_timeout"),
        ];
        let shortest = limits.into_iter().filter(|(millis, _)| *millis > 0).min();
        self.deadline = shortest.and_then(|(millis, setting)| {
            Some((Instant::now().checked_add(Duration::from_millis(millis))?, setting))
        });
    }

    /// Sends the output in the middle of a statement.
    pub(super) async fn flush_running(&mut self) -> Result<()> {
        tokio::select! {
            biased;
            signal = self.client.ticket.signal(INTERRUPTS) => Err(signal.error()),
            error = expiry(self.deadline) => Err(error),
            flushed = self.client.wire.flush() => flushed,
        }
    }

    /// Waits for `work`, and drops it if the statement is cancelled, runs out of time or loses its client.
    pub(super) async fn interruptible<T>(&mut self, work: impl Future<Output = Result<T>>) -> Result<T> {
        let mut work = std::pin::pin!(work);
        loop {
            let listening = self.client.wire.input.buffer.len() < READ_AHEAD;
            tokio::select! {
                biased;
                signal = self.client.ticket.signal(INTERRUPTS) => return Err(signal.error()),
                error = expiry(self.deadline) => return Err(error),
                outcome = &mut work => return outcome,
                filled = self.client.wire.fill(), if listening => filled?,
            }
        }
    }
}

async fn expiry(deadline: Option<(Instant, &'static str)>) -> Error {
    let Some((deadline, setting)) = deadline else { return std::future::pending().await };
    sleep_until(deadline).await;
    Error::new(
        SqlState::Cancelled,
        format!("canceling statement due to statement timeout (setting {setting})"),
    )
}
