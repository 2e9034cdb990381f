//! Keeps long work off the I/O threads, and bounds how many other threads one user occupies.
//!
//! A session is polled on an I/O thread while its work is short. Once it has more to do, each poll
//! first takes one of the user's slots, and then runs on a thread of the blocking pool. The
//! session's own code is the same either way.

use std::future::poll_fn;
use std::ops::ControlFlow;
use std::pin::pin;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::task::{Context, Poll, Wake, Waker, ready};
use std::time::Duration;

use futures_util::FutureExt;
use futures_util::future::BoxFuture;
use tokio::sync::{Notify, OwnedSemaphorePermit};
use tokio::task::{JoinHandle, spawn_blocking};
use tokio::time::timeout;
use tracing::Span;

use super::current::{Task, Thread, with_task};
use super::memory::{BUILT_PER_HANDLED, measure_with};
use super::{Account, Interrupt, Reservation, Slot};
use crate::error::{Error, Result};

/// How many bytes a session may handle in one poll on an I/O thread: a fraction of a millisecond.
const IO_SLICE_BYTES: usize = 32 << 10;
/// The same off the I/O threads, after which the user's other sessions get their turn.
const SESSION_SLICE_BYTES: usize = 1 << 20;
/// How often a waiting statement looks whether it has to stop.
const INTERRUPT_POLL: Duration = Duration::from_millis(100);

/// Runs a session, or other work of a user, under their `account`.
pub fn supervise<T: Send + 'static>(
    account: Option<Arc<Account>>,
    interrupt: Option<Arc<dyn Interrupt>>,
    work: BoxFuture<'static, T>,
) -> impl Future<Output = T> {
    let task = Task {
        account,
        interrupt,
        ..Task::default()
    };
    let mut here = Some(Supervised { task, work });
    let mut away: Option<BoxFuture<'static, _>> = None;
    poll_fn(move |cx| {
        loop {
            if let Some(supervised) = here.take_if(|own| own.task.wants_thread) {
                away = Some(supervised.run_on_threads().boxed());
            }
            let Some(running) = &mut away else {
                return here
                    .as_mut()
                    .map_or(Poll::Pending, |own| own.poll(cx, Thread::Io));
            };
            match ready!(running.as_mut().poll(cx)) {
                ControlFlow::Break(output) => return Poll::Ready(output),
                ControlFlow::Continue(supervised) => here = Some(supervised),
            }
            away = None;
        }
    })
}

struct Supervised<T> {
    task: Task,
    work: BoxFuture<'static, T>,
}

/// The waker of work that is polled off the I/O threads.
#[derive(Default)]
struct Wakeup(Notify);

impl Wake for Wakeup {
    fn wake(self: Arc<Self>) {
        self.0.notify_one();
    }
}

impl<T: Send + 'static> Supervised<T> {
    #[inline]
    fn poll(&mut self, cx: &mut Context<'_>, thread: Thread) -> Poll<T> {
        self.task.work = 0;
        self.task.thread = thread;
        self.task.enter(|| self.work.as_mut().poll(cx))
    }

    /// Polls the work off the I/O threads, until it ends or no longer wants that.
    ///
    /// Tokio's `block_in_place` would start a thread for each poll without waiting for it, so a
    /// busy user's threads would have no bound.
    async fn run_on_threads(mut self) -> ControlFlow<T, Self> {
        let wakeup = Arc::<Wakeup>::default();
        while self.task.wants_thread {
            let mut queued = pin!(acquire(Slot::Session));
            // Interrupted work goes on without a slot, since all that it has left is to fail.
            let slot = poll_fn(|cx| self.task.enter(|| queued.as_mut().poll(cx))).await;
            let waker = Waker::from(wakeup.clone());
            let span = Span::current();
            let job = spawn_blocking(move || {
                let _held = (slot, span.enter());
                match self.poll(&mut Context::from_waker(&waker), Thread::Session) {
                    Poll::Ready(output) => ControlFlow::Break(output),
                    Poll::Pending => ControlFlow::Continue(self),
                }
            });
            match job.await {
                Ok(ControlFlow::Continue(supervised)) => self = supervised,
                Ok(ended) => return ended,
                Err(error) => match error.try_into_panic() {
                    Ok(panic) => std::panic::resume_unwind(panic),
                    // The runtime is shutting down.
                    Err(_) => return std::future::pending().await,
                },
            }
            wakeup.0.notified().await;
        }
        ControlFlow::Continue(self)
    }
}

/// Starts `work` as a task of the current user, off the I/O threads. Nothing interrupts it.
pub fn spawn<T: Send + 'static>(work: impl Future<Output = T> + Send + 'static) -> JoinHandle<T> {
    let account = with_task(|task| task.account.clone());
    let work = Box::pin(async move {
        offload().await;
        work.await
    });
    tokio::spawn(supervise(account, None, work))
}

/// Moves the session off the I/O threads, until [`relax`].
pub async fn offload() {
    let must_move = with_task(|task| {
        task.wants_thread = true;
        task.thread == Thread::Io
    });
    if must_move {
        next_poll().await;
    }
}

/// Notes that the session is about to handle this many bytes. If it has done a lot in this poll, it
/// lets others run first, and goes on off the I/O threads.
#[inline]
pub fn pace(bytes: usize) -> impl Future<Output = ()> {
    let is_due = with_task(|task| {
        task.work = task.work.saturating_add(bytes);
        let is_due = match task.thread {
            Thread::Own => false,
            Thread::Io => task.work > IO_SLICE_BYTES,
            Thread::Session => task.work > SESSION_SLICE_BYTES,
        };
        task.wants_thread |= is_due;
        is_due
    });
    yield_if(is_due)
}

/// As [`pace`], for work on something that takes this much `memory`.
#[inline]
pub fn pace_by(memory: &Reservation) -> impl Future<Output = ()> + use<> {
    pace(memory.bytes() / BUILT_PER_HANDLED)
}

/// Lets the session return to the I/O threads, as it waits for its client.
#[inline]
pub fn relax() {
    with_task(|task| task.wants_thread = false);
}

/// As [`measure`](super::measure), for work without side effects whose length is not known. It is
/// tried where the session is, and started again off the I/O threads if it charges much.
#[inline]
pub async fn compute<T>(work: impl Fn() -> Result<T>) -> Result<(T, Reservation)> {
    match measure_with(true, &work) {
        Err(_) if with_task(|task| task.wants_thread && task.thread == Thread::Io) => {}
        outcome => return outcome,
    }
    next_poll().await;
    measure_with(true, work)
}

/// Runs `job` on a thread of its own, which holds `slot` until the job ends. If the future is
/// dropped, the job fails at its next [`checkpoint`](super::checkpoint).
pub async fn blocking<T: Send + 'static>(
    slot: impl Send + 'static,
    job: impl FnOnce() -> Result<T> + Send + 'static,
) -> Result<T> {
    struct AbandonOnDrop(Arc<AtomicBool>);
    impl Drop for AbandonOnDrop {
        fn drop(&mut self) {
            self.0.store(true, Ordering::Relaxed);
        }
    }
    let guard = AbandonOnDrop(Arc::default());
    let mut task = with_task(|session| Task {
        account: session.account.clone(),
        interrupt: session.interrupt.clone(),
        abandoned: Some(guard.0.clone()),
        ..Task::default()
    });
    let joined = spawn_blocking(move || {
        let _slot = slot;
        task.enter(job)
    });
    (joined.await).unwrap_or_else(|error| Err(Error::internal(format!("a job failed: {error}"))))
}

/// Waits for one of the current user's slots. The wait is [`interruptible`].
pub async fn acquire(slot: Slot) -> Result<Option<OwnedSemaphorePermit>> {
    let Some(slots) = with_task(|task| Some(task.account.as_ref()?.slots(slot))) else {
        return Ok(None);
    };
    match slots.clone().try_acquire_owned() {
        Ok(permit) => Ok(Some(permit)),
        Err(_) => interruptible(slots.acquire_owned()).await.map(Result::ok),
    }
}

/// Waits for `future`, unless the current statement has to stop first.
pub async fn interruptible<T>(future: impl Future<Output = T>) -> Result<T> {
    let mut future = pin!(future);
    loop {
        if let Ok(value) = timeout(INTERRUPT_POLL, &mut future).await {
            return Ok(value);
        }
        with_task(|task| task.check_interrupt())?;
    }
}

fn next_poll() -> impl Future<Output = ()> {
    yield_if(true)
}

#[inline]
fn yield_if(mut is_due: bool) -> impl Future<Output = ()> {
    poll_fn(move |cx| {
        if std::mem::take(&mut is_due) {
            cx.waker().wake_by_ref();
            return Poll::Pending;
        }
        Poll::Ready(())
    })
}
