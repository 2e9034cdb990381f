//! Moves bytes on both sockets, and is the one place where a session waits for either.
//!
//! Neither direction ever waits for the other: a socket is read while there is room for what it gives, and
//! written while there is something to write.

use std::future::poll_fn;
use std::task::{Context, Poll};
use std::time::Duration;

use super::Session;
use crate::backend::postgres::connection::{Link, Own};
use crate::error::{Error, Result, SqlState};
use crate::frontend::relay::inbox::{Message, body};
use crate::frontend::relay::replies::{Request, timeout};
use crate::frontend::relay::shortcut::{at_once, detour};
use crate::gateway::Signal;
use crate::protocol::{SHRINK_AFTER, request};
use crate::timer::Alarm;

/// A side is not read while this much waits to be written to the other.
const FULL: usize = 64 << 10;

enum Event {
    /// Bytes have come from the client, or there is room again.
    Progress,
    Replies,
    BackendLost,
    Signal(Signal),
    Quiet,
    Idle,
    Overdue,
}

/// No timer exists until a limit or a large buffer calls for it.
#[derive(Default)]
pub(super) struct Alarms {
    messages: u64,
    quiet: Alarm,
    idle: Alarm,
    overdue: Alarm,
}

impl Session {
    /// Whether another message may be taken from the client.
    #[inline]
    pub(super) fn has_room(&self) -> bool {
        self.unsent() < FULL && self.client.wire.output.len() < FULL && self.cancelling.is_none()
    }

    /// Waits until the backend has answered all that it was sent, carrying out an import if one begins.
    pub(super) fn settle(&mut self) -> impl Future<Output = Result<()>> {
        if self.is_settled() { at_once(Ok(())) } else { detour(self.await_replies()) }
    }

    /// As [`Session::settle`], and fails if the backend is now skipping the message in hand. The client has
    /// had its error, and is not told this one.
    pub(super) async fn catch_up(&mut self) -> Result<()> {
        self.settle().await?;
        match self.replies.skipping {
            true => Err(Error::new(SqlState::FailedTransaction, "an earlier message failed")),
            false => Ok(()),
        }
    }

    /// Waits for one event and acts on it. `listening` is whether more is wanted from the client.
    /// An error ends the connection.
    pub(super) async fn step(&mut self, listening: bool) -> Result<()> {
        let outcome = match poll_fn(|cx| self.poll_event(cx, listening)).await {
            Ok(event) => self.act(event).await,
            Err(error) => Err(error),
        };
        self.broken |= outcome.is_err();
        outcome
    }

    fn is_settled(&self) -> bool {
        self.replies.is_settled() && self.cancelling.is_none()
    }

    async fn await_replies(&mut self) -> Result<()> {
        if self.replies.may_go_unanswered() {
            self.sync_unseen();
        }
        self.flush();
        loop {
            let listening = self.import().await.inspect_err(|_| self.broken = true)?;
            if self.is_settled() {
                return Ok(());
            }
            self.step(listening).await?;
        }
    }

    /// Passes on what has come of an import, and says whether more is wanted.
    async fn import(&mut self) -> Result<bool> {
        let limit = self.limits().statement_bytes;
        while self.replies.importing && self.unsent() < FULL {
            self.watch_policy().await?;
            let Some(link) = &mut self.link else { break };
            let refused = self.replies.awaited.front().filter(|running| running.refusal.is_some());
            if refused.is_some() || self.replies.timed_out {
                if let Some(Request::Run(run)) = refused.map(|running| &running.request) {
                    // For the audit log.
                    let _ = run.require(&mut self.client.access, None).await;
                }
                link.send(Own::CopyFail("pathgate stopped it"));
            } else {
                let input = &mut self.client.wire.input.buffer;
                match self.inbox.next(input, limit, |data| link.send(Own::CopyData(data)))? {
                    None => return Ok(link.unsent() < FULL),
                    // The backend would ignore them, and a Sync that is ignored gets no ReadyForQuery.
                    Some(Message { tag: b'H' | b'S', .. }) => continue,
                    Some(Message { tag: b'c', .. }) => link.send(Own::CopyDone),
                    Some(Message { tag: b'f', bytes }) => {
                        link.send(Own::CopyFail(request::query(body(&bytes?)).unwrap_or_default()))
                    }
                    Some(Message { tag, .. }) => {
                        let tag = tag.escape_ascii();
                        return Err(Error::protocol(format!(
                            "unexpected message type {tag} during COPY from stdin"
                        )));
                    }
                }
            }
            self.replies.importing = false;
            self.flush();
        }
        Ok(false)
    }

    /// How many bytes have yet to be written to the backend.
    #[inline]
    fn unsent(&self) -> usize {
        self.link.as_ref().map_or(0, Link::unsent)
    }

    /// Judges the unanswered statements again if the policy has changed. Those refused give no more rows.
    #[inline]
    fn watch_policy(&mut self) -> impl Future<Output = Result<()>> {
        match self.client.access.gateway().live.is_current(self.watched) {
            true => at_once(Ok(())),
            false => detour(self.judge_again()),
        }
    }

    async fn judge_again(&mut self) -> Result<()> {
        let user = self.client.access.refresh().await;
        match &user {
            Ok(user) => self.watched = user.version(),
            Err(error) if error.is_fatal() => return Err(error.clone()),
            Err(_) => {}
        }
        self.replies.judge_again(|run| user.clone().and_then(|user| Ok(user.check(run.analysis.needs())?)))
    }

    fn poll_event(&mut self, cx: &mut Context<'_>, listening: bool) -> Poll<Result<Event>> {
        let fullness = |session: &Self| (session.unsent() < FULL, session.client.wire.output.len() < FULL);
        let before = fullness(self);
        self.link.iter_mut().for_each(|link| link.poll_send(cx));
        let _ = self.client.wire.poll_flush(cx)?;
        let between = !self.in_batch && self.replies.is_settled() && self.client.wire.output.is_empty();
        let signals: &[_] = match between {
            true => &[Signal::Dropped, Signal::Shutdown, Signal::Cancel],
            false => &[Signal::Dropped, Signal::Cancel],
        };
        if let Poll::Ready(signal) = self.client.ticket.poll_signal(cx, signals) {
            return Poll::Ready(Ok(Event::Signal(signal)));
        }
        let cancelled = self.cancelling.take_if(|cancel| cancel.as_mut().poll(cx).is_ready()).is_some();
        if cancelled || fullness(self) != before {
            return Poll::Ready(Ok(Event::Progress));
        }
        if let Poll::Ready(event) = self.poll_alarms(cx) {
            return Poll::Ready(Ok(event));
        }
        // A worker of QuestDB keeps to one result for as long as that is read, and so would not get to the cancel.
        let reading = self.client.wire.output.len() < FULL && self.cancelling.is_none();
        if let Some(link) = self.link.as_mut().filter(|_| reading)
            && let Poll::Ready(filled) = link.poll_fill(cx)
        {
            return Poll::Ready(Ok(if filled.is_ok() { Event::Replies } else { Event::BackendLost }));
        }
        // With nothing in hand the socket is read anyway, to see whether the client is still there.
        if listening || self.client.wire.input.buffer.is_empty() {
            return self.client.wire.poll_fill(cx).map_ok(|()| Event::Progress);
        }
        Poll::Pending
    }

    fn poll_alarms(&mut self, cx: &mut Context<'_>) -> Poll<Event> {
        let limits = self.limits();
        let (idle_ms, statement_ms) = (limits.idle_timeout_ms, limits.statement_timeout_ms);
        let has_grown = self.client.wire.has_grown() || self.link.as_ref().is_some_and(Link::has_grown);
        let (alarms, replies) = (&mut self.alarms, &self.replies);
        if !has_grown && idle_ms == 0 && statement_ms == 0 {
            return Poll::Pending;
        }
        let stamp = alarms.messages + replies.answered;
        if replies.is_running() {
            let allowed = if replies.timed_out {
                self.relay.target.patience
            } else {
                Duration::from_millis(statement_ms)
            };
            if statement_ms > 0 && alarms.overdue.has_rung(cx, replies.answered, allowed) {
                return Poll::Ready(Event::Overdue);
            }
            return Poll::Pending;
        }
        alarms.overdue.silence();
        if has_grown && alarms.quiet.has_rung(cx, stamp, SHRINK_AFTER) {
            Poll::Ready(Event::Quiet)
        } else if idle_ms > 0 && alarms.idle.has_rung(cx, stamp, Duration::from_millis(idle_ms)) {
            Poll::Ready(Event::Idle)
        } else {
            Poll::Pending
        }
    }

    async fn act(&mut self, event: Event) -> Result<()> {
        match event {
            Event::Progress => {}
            Event::Replies => self.pass_replies().await?,
            Event::BackendLost => {
                self.lose_link(Error::new(SqlState::Unreachable, "the connection to the backend was lost"))?
            }
            Event::Signal(Signal::Cancel) => self.cancel(),
            Event::Signal(signal) => return Err(signal.error()),
            Event::Quiet => self.shrink(),
            Event::Idle => return Err(self.limits().idle_error()),
            Event::Overdue if self.replies.timed_out => {
                return Err(timeout().with_detail("The statement did not stop, so the connection is closed."));
            }
            Event::Overdue => {
                self.replies.timed_out = true;
                self.cancel();
            }
        }
        Ok(())
    }

    async fn pass_replies(&mut self) -> Result<()> {
        self.watch_policy().await?;
        let Some(link) = &mut self.link else { return Ok(()) };
        let client = &mut self.client;
        let fed = self.replies.feed(link.input(), &mut client.wire.output, client.access.principal());
        // Before the client hears of the commit, and can tell another.
        if std::mem::take(&mut self.replies.news.catalog_changed) {
            self.relay.catalogs.invalidate();
        }
        if let Some(stopped) = self.replies.news.stopped.take() {
            // For the audit log.
            let _ = stopped.require(&mut self.client.access, None).await;
            self.cancel();
        }
        match fed {
            Err(error) if error.state == SqlState::Unreachable => self.lose_link(error),
            fed => fed,
        }
    }

    fn cancel(&mut self) {
        if let Some(link) =
            self.link.as_ref().filter(|_| self.cancelling.is_none() && !self.replies.awaited.is_empty())
        {
            let (target, key) = (self.relay.target.clone(), link.key.clone());
            self.cancelling = Some(Box::pin(async move { target.cancel(key).await }));
        }
    }

    fn shrink(&mut self) {
        self.client.wire.shrink();
        self.link.iter_mut().for_each(Link::shrink);
        self.permits.shrink_to_fit();
        self.staged.shrink_to_fit();
        self.replies.awaited.shrink_to_fit();
    }
}

impl Alarms {
    #[inline]
    pub(super) fn note_message(&mut self) {
        self.messages += 1;
    }
}
