//! Whose work this thread is doing just now.

use std::cell::RefCell;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};

use super::Account;
use crate::error::{Error, Result, SqlState};
use crate::limits::Limits;

/// Asking the [`Interrupt`] may read the clock, so only one checkpoint in this many does.
const CHECKPOINTS_PER_POLL: u32 = 16;

thread_local! {
    static CURRENT: RefCell<Task> = RefCell::default();
}

/// Tells work that its statement has to stop.
pub trait Interrupt: Send + Sync {
    /// Fails once the statement is cancelled or out of time, or its connection is to end.
    fn check(&self) -> Result<()>;
}

/// A session, or a job that a session has started.
#[derive(Default)]
pub(super) struct Task {
    pub account: Option<Arc<Account>>,
    pub interrupt: Option<Arc<dyn Interrupt>>,
    /// For a job: set once nobody waits for it.
    pub abandoned: Option<Arc<AtomicBool>>,
    pub thread: Thread,
    /// For a session: whether its next poll is to be off the I/O threads.
    pub wants_thread: bool,
    /// For a session: how much it has done in this poll, in bytes handled.
    pub work: usize,
    pub checkpoints: u32,
}

/// The kind of thread that a task is on.
#[derive(Clone, Copy, Default, PartialEq)]
pub(super) enum Thread {
    /// One that the task may keep for as long as it likes.
    #[default]
    Own,
    /// One that serves the sockets of all users.
    Io,
    /// One of its user's [`Slot::Session`](super::Slot::Session) threads.
    Session,
}

impl Task {
    /// Runs `work` with this as the current task.
    #[inline]
    pub fn enter<T>(&mut self, work: impl FnOnce() -> T) -> T {
        struct Entered<'a>(&'a mut Task);
        impl Drop for Entered<'_> {
            #[inline]
            fn drop(&mut self) {
                with_task(|current| std::mem::swap(current, self.0));
            }
        }
        with_task(|current| std::mem::swap(current, self));
        let _entered = Entered(self);
        work()
    }

    pub fn check_interrupt(&self) -> Result<()> {
        self.interrupt.as_ref().map_or(Ok(()), |own| own.check())
    }
}

#[inline]
pub(super) fn with_task<T>(work: impl FnOnce(&mut Task) -> T) -> T {
    CURRENT.with_borrow_mut(work)
}

/// Fails if the current statement has to stop. Every loop that may run long calls this.
#[inline]
pub fn checkpoint() -> Result<()> {
    with_task(|task| {
        if (task.abandoned.as_ref()).is_some_and(|flag| flag.load(Ordering::Relaxed)) {
            return Err(abandoned());
        }
        task.checkpoints = task.checkpoints.wrapping_add(1);
        if task.checkpoints.is_multiple_of(CHECKPOINTS_PER_POLL) {
            task.check_interrupt()?;
        }
        Ok(())
    })
}

/// Runs `work`, whose checkpoints fail with 54000 once it has taken longer than `time`.
pub fn within<T>(time: Duration, work: impl FnOnce() -> T) -> T {
    struct TimeLimit(Instant, Duration);
    impl Interrupt for TimeLimit {
        fn check(&self) -> Result<()> {
            if self.0.elapsed() <= self.1 {
                return Ok(());
            }
            let message = format!("the statement took more than {:?} to work out", self.1);
            Err(Error::new(SqlState::LimitExceeded, message)
                .with_hint("Name fewer or simpler patterns."))
        }
    }
    let mut task = Task {
        interrupt: Some(Arc::new(TimeLimit(Instant::now(), time))),
        ..Task::default()
    };
    task.enter(work)
}

/// The limits in force.
pub fn limits() -> Arc<Limits> {
    with_task(|task| Some(task.account.as_ref()?.budget.limits())).unwrap_or_default()
}

/// The id of the user whose work this is.
pub fn user_id() -> Option<u64> {
    with_task(|task| Some(task.account.as_ref()?.user))
}

#[cold]
fn abandoned() -> Error {
    Error::new(SqlState::Cancelled, "the statement was cancelled")
}
