//! The client's socket: every place where a series session waits, and what may cut the wait short.

use crate::budget;
use std::future::poll_fn;
use std::task::{Context, Poll, ready};
use std::time::{Duration, Instant};

use bytes::BytesMut;
use tokio::time::{sleep, sleep_until};

use crate::error::{Error, Result, SqlState};
use crate::frontend::login::Client;
use crate::gateway::{Access, Deadline, Signal};
use crate::limits::Limits;
use crate::limits::statement_timeout;
use crate::protocol::{Frame, SHRINK_AFTER, Wire};
use crate::timer::Timer;

/// Output is sent once this much has gathered, or when the client has to be waited for.
pub const FLUSH_AT: usize = 64 << 10;
/// While a statement runs, the socket is read only to see whether the client is still there.
const READ_AHEAD: usize = 64 << 10;

pub struct ClientIo {
    client: Client,
    /// A copy of the one in the session's handle.
    deadline: Option<Deadline>,
    /// For giving back large buffers.
    quiet: Timer,
    /// For `limits.idle_timeout_ms`.
    idle: Timer,
}

impl ClientIo {
    pub fn new(client: Client) -> Self {
        Self {
            client,
            deadline: None,
            quiet: Timer::default(),
            idle: Timer::default(),
        }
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
    pub fn limits(&self) -> &Limits {
        self.client.access.limits()
    }

    /// The process id that the client was told.
    pub fn process_id(&self) -> u32 {
        self.client.guard.id
    }

    /// Nothing that is written here is sent before one of the flushes.
    #[inline]
    pub fn output(&mut self) -> &mut BytesMut {
        &mut self.client.wire.output
    }

    #[inline]
    pub fn is_output_full(&self) -> bool {
        self.client.wire.output.len() >= FLUSH_AT
    }

    /// The next message, if all of it has arrived.
    #[inline]
    pub fn next_frame(&mut self) -> Result<Option<Frame>> {
        self.client.refresh_limits();
        self.client.wire.next_frame()
    }

    /// Fails if the connection is to end. A shutdown waits until the session `is_ready` for a new
    /// statement.
    #[inline]
    pub fn check_signals(&self, is_ready: bool) -> Result<()> {
        self.client
            .guard
            .raised(ending_signals(is_ready))
            .map_or(Ok(()), |signal| Err(signal.error()))
    }

    /// Waits for more bytes from the client, while no statement is running.
    pub async fn wait_for_input(&mut self, is_ready: bool) -> Result<()> {
        let idle = Duration::from_millis(self.limits().idle_timeout_ms);
        budget::relax();
        self.quiet.reset();
        self.idle.reset();
        poll_fn(|cx| {
            loop {
                if let Poll::Ready(filled) = self.client.wire.poll_fill(cx) {
                    return Poll::Ready(filled);
                }
                if let Poll::Ready(signal) =
                    self.client.guard.poll_signal(cx, ending_signals(is_ready))
                {
                    return Poll::Ready(Err(signal.error()));
                }
                if !idle.is_zero() && self.idle.poll_expired(cx, 0, idle) {
                    return Poll::Ready(Err(self.limits().idle_error()));
                }
                if !(self.client.wire.has_grown() && self.quiet.poll_expired(cx, 0, SHRINK_AFTER)) {
                    return Poll::Pending;
                }
                self.client.wire.shrink();
            }
        })
        .await?;
        if is_ready {
            self.forget_cancel();
        }
        Ok(())
    }

    /// A cancel that has had its effect, or came too late for its statement, must not hit the next.
    pub fn forget_cancel(&self) {
        self.client.guard.raised(&[Signal::Cancel]);
    }

    /// Waits for more bytes of an import.
    pub async fn wait_for_copy_data(&mut self) -> Result<()> {
        let idle_ms = self.limits().idle_timeout_ms;
        tokio::select! {
            biased;
            signal = self.client.guard.signal(Signal::INTERRUPTING) => Err(signal.error()),
            error = expiry(self.deadline) => Err(error),
            filled = self.client.wire.fill() => filled,
            () = async { sleep(Duration::from_millis(idle_ms)).await }, if idle_ms > 0 => {
                let message = format!(
                    "terminating connection after {idle_ms} ms idle in COPY \
                     (setting limits.idle_timeout_ms)"
                );
                Err(Error::new(SqlState::IdleTimeout, message).with_limit("limits.idle_timeout_ms"))
            }
        }
    }

    /// Sends the output while no statement is running. A client that does not read counts as idle.
    pub async fn flush_idle(&mut self) -> Result<()> {
        let idle = Duration::from_millis(self.limits().idle_timeout_ms);
        tokio::select! {
            biased;
            flushed = self.client.wire.flush() => flushed,
            signal = self.client.guard.signal(Signal::ENDING) => Err(signal.error()),
            () = async { sleep(idle).await }, if !idle.is_zero() => {
                Err(Error::new(SqlState::ClientLost, "the client stopped reading"))
            }
        }
    }

    /// Sends the output in the middle of a statement.
    pub async fn flush_running(&mut self) -> Result<()> {
        tokio::select! {
            biased;
            signal = self.client.guard.signal(Signal::INTERRUPTING) => Err(signal.error()),
            error = expiry(self.deadline) => Err(error),
            flushed = self.client.wire.flush() => flushed,
        }
    }

    /// Starts the timeout of the message that was just taken, from its first byte.
    #[inline]
    pub fn start_message_timeout(&mut self, session_timeout_ms: u64) {
        self.set_timeout(session_timeout_ms, |wire| wire.framer.arrival());
    }

    /// Starts the timeout afresh, for a later statement of the same message.
    pub fn restart_timeout(&mut self, session_timeout_ms: u64) {
        self.set_timeout(session_timeout_ms, |_| Instant::now());
    }

    #[inline]
    pub fn stop_timeout(&mut self) {
        if self.deadline.take().is_some() {
            self.client.guard.set_deadline(None);
        }
    }

    /// The timeout is the gateway's, or the session's own `statement_timeout` if that is shorter.
    #[inline]
    fn set_timeout(&mut self, session_timeout_ms: u64, start: impl FnOnce(&Wire) -> Instant) {
        let timeouts = [
            (
                self.limits().statement_timeout_ms,
                "limits.statement_timeout_ms",
            ),
            (session_timeout_ms, "statement_timeout"),
        ];
        let shortest = timeouts.into_iter().filter(|(millis, _)| *millis > 0).min();
        let Some((millis, setting)) = shortest else {
            return self.stop_timeout();
        };
        let end = start(&self.client.wire).checked_add(Duration::from_millis(millis));
        self.deadline = end.map(|end| (end, setting));
        self.client.guard.set_deadline(self.deadline);
    }

    /// Fails if the statement's time was up before it could start.
    #[inline]
    pub fn check_deadline(&self) -> Result<()> {
        match self.deadline {
            Some((end, setting)) if end <= Instant::now() => Err(statement_timeout(setting)),
            _ => Ok(()),
        }
    }

    /// Waits for `work`, and drops it if the statement is cancelled, runs out of time or loses its
    /// client.
    pub async fn interruptible<T>(&mut self, work: impl Future<Output = Result<T>>) -> Result<T> {
        let wire = &mut self.client.wire;
        tokio::select! {
            biased;
            signal = self.client.guard.signal(Signal::INTERRUPTING) => Err(signal.error()),
            error = expiry(self.deadline) => Err(error),
            outcome = work => outcome,
            error = poll_fn(|cx| poll_lost(wire, cx)) => Err(error),
        }
    }

    /// Fails if the statement has been cancelled, or has run out of time.
    pub async fn check_interrupted(&mut self) -> Result<()> {
        self.interruptible(async { Ok(()) }).await
    }

    /// Ends the connection with a fatal error.
    pub async fn close(&mut self, error: &Error) {
        self.client.close(error).await;
    }
}

fn ending_signals(is_ready: bool) -> &'static [Signal] {
    if is_ready {
        Signal::ENDING_IDLE
    } else {
        Signal::ENDING
    }
}

/// Ready once the client is gone. One that has only closed its own half still gets its replies.
fn poll_lost(wire: &mut Wire, cx: &mut Context<'_>) -> Poll<Error> {
    while !wire.has_ended() && wire.input.len() < READ_AHEAD {
        _ = ready!(wire.poll_fill(cx));
    }
    wire.poll_gone(cx)
}

async fn expiry(deadline: Option<Deadline>) -> Error {
    let Some((deadline, setting)) = deadline else {
        return std::future::pending().await;
    };
    sleep_until(deadline.into()).await;
    statement_timeout(setting)
}
