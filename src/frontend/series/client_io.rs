//! The client's socket: every place where a series session waits, and what may cut the wait short.

use std::future::poll_fn;
use std::task::Poll;
use std::time::Duration;

use bytes::BytesMut;
use tokio::time::{Instant, sleep, sleep_until};

use crate::error::{Error, Result, SqlState};
use crate::frontend::errors::statement_timeout;
use crate::frontend::login::Client;
use crate::gateway::{Access, Signal};
use crate::limits::Limits;
use crate::protocol::{Frame, SHRINK_AFTER};
use crate::timer::Timer;

/// Output is sent once this much has gathered, or when the client has to be waited for.
pub const FLUSH_AT: usize = 64 << 10;
/// While a statement runs, the socket is read only to see whether the client is still there.
const READ_AHEAD: usize = 64 << 10;
const INTERRUPTS: &[Signal] = &[Signal::Dropped, Signal::Cancel];

pub struct ClientIo {
    client: Client,
    /// When the running statement's time is up, and the setting that says so.
    deadline: Option<(Instant, &'static str)>,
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
        &self.client.access.gateway().config.limits
    }

    /// The process id that the client was told.
    pub fn process_id(&self) -> u32 {
        self.client.guard.key().0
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
            // A cancel that came too late for its statement must not hit the next one.
            self.client.guard.raised(&[Signal::Cancel]);
        }
        Ok(())
    }

    /// Waits for more bytes of an import.
    pub async fn wait_for_copy_data(&mut self) -> Result<()> {
        let idle_ms = self.limits().idle_timeout_ms;
        tokio::select! {
            biased;
            signal = self.client.guard.signal(INTERRUPTS) => Err(signal.error()),
            error = expiry(self.deadline) => Err(error),
            filled = self.client.wire.fill() => filled,
            () = async { sleep(Duration::from_millis(idle_ms)).await }, if idle_ms > 0 => {
                let message = format!(
                    "terminating connection after {idle_ms} ms idle in COPY \
                     (setting limits.idle_timeout_ms)"
                );
                Err(Error::new(SqlState::IdleTimeout, message))
            }
        }
    }

    /// Sends the output while no statement is running. A client that does not read counts as idle.
    pub async fn flush_idle(&mut self) -> Result<()> {
        let idle = Duration::from_millis(self.limits().idle_timeout_ms);
        tokio::select! {
            biased;
            flushed = self.client.wire.flush() => flushed,
            signal = self.client.guard.signal(&[Signal::Dropped]) => Err(signal.error()),
            () = async { sleep(idle).await }, if !idle.is_zero() => {
                Err(Error::new(SqlState::ClientLost, "the client stopped reading"))
            }
        }
    }

    /// Sends the output in the middle of a statement.
    pub async fn flush_running(&mut self) -> Result<()> {
        tokio::select! {
            biased;
            signal = self.client.guard.signal(INTERRUPTS) => Err(signal.error()),
            error = expiry(self.deadline) => Err(error),
            flushed = self.client.wire.flush() => flushed,
        }
    }

    /// Starts a statement's timeout: the gateway's, or the session's own `statement_timeout` if
    /// that is shorter.
    pub fn start_timeout(&mut self, session_timeout_ms: u64) {
        let timeouts = [
            (
                self.limits().statement_timeout_ms,
                "limits.statement_timeout_ms",
            ),
            (session_timeout_ms, "statement_timeout"),
        ];
        let shortest = timeouts.into_iter().filter(|(millis, _)| *millis > 0).min();
        self.deadline = shortest.and_then(|(millis, setting)| {
            Some((
                Instant::now().checked_add(Duration::from_millis(millis))?,
                setting,
            ))
        });
    }

    /// Waits for `work`, and drops it if the statement is cancelled, runs out of time or loses its
    /// client.
    pub async fn interruptible<T>(&mut self, work: impl Future<Output = Result<T>>) -> Result<T> {
        let mut work = std::pin::pin!(work);
        loop {
            let reads_ahead = self.client.wire.input.len() < READ_AHEAD;
            tokio::select! {
                biased;
                signal = self.client.guard.signal(INTERRUPTS) => return Err(signal.error()),
                error = expiry(self.deadline) => return Err(error),
                outcome = &mut work => return outcome,
                filled = self.client.wire.fill(), if reads_ahead => filled?,
            }
        }
    }

    /// Fails if the statement has been cancelled, or has run out of time.
    pub async fn check_interrupted(&mut self) -> Result<()> {
        self.interruptible(async { Ok(()) }).await
    }

    /// Ends the connection with a fatal error.
    pub async fn close(&mut self, error: &Error) {
        self.client.wire.close(error).await;
    }
}

fn ending_signals(is_ready: bool) -> &'static [Signal] {
    if is_ready {
        &[Signal::Dropped, Signal::Shutdown]
    } else {
        &[Signal::Dropped]
    }
}

async fn expiry(deadline: Option<(Instant, &'static str)>) -> Error {
    let Some((deadline, setting)) = deadline else {
        return std::future::pending().await;
    };
    sleep_until(deadline).await;
    statement_timeout(setting)
}
