//! What the rest of the gateway knows of one session: who it is, what it is doing, and the signals
//! that it has been sent.

use std::net::SocketAddr;
use std::sync::atomic::{AtomicU8, Ordering};
use std::task::{Context, Poll};
use std::time::{Duration, Instant};

use futures_util::task::AtomicWaker;
use parking_lot::Mutex;

use crate::authority::{Lockout, Principal, UserName};
use crate::budget::Interrupt;
use crate::error::{Error, Result, SqlState};
use crate::limits::statement_timeout;
use crate::protocol::TransactionStatus;
use crate::random;

/// How much of its latest statement a session keeps for `SHOW SESSIONS`.
pub const SHOWN_STATEMENT_BYTES: usize = 1024;

/// A logged-in connection, as the registry and the session itself share it.
pub struct SessionHandle {
    /// What the client knows as its process id.
    pub id: u32,
    pub user_id: u64,
    pub user: UserName,
    /// The version of the policy under which it logged in.
    pub version: u64,
    pub address: SocketAddr,
    /// The secret of BackendKeyData.
    pub secret: [u8; 4],
    signals: AtomicU8,
    waker: AtomicWaker,
    deadline: Mutex<Option<Deadline>>,
    activity: Mutex<Activity>,
}

/// When the running statement's time is up, and the setting that says so.
pub type Deadline = (Instant, &'static str);

#[derive(Clone)]
pub struct Activity {
    /// `None` while the session has work. Otherwise the status in which it waits for its client.
    pub idle: Option<TransactionStatus>,
    pub since: Instant,
    /// The start of the latest statement. It has to be redacted before it is shown.
    pub statement: String,
}

/// Something that a session is told from outside.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Signal {
    /// Its client asked to cancel the running statement.
    Cancel = 1,
    /// Its user was dropped: end now.
    Dropped = 2,
    /// The gateway is stopping: end once the running statement has finished.
    Shutdown = 4,
    /// `KILL SESSION`: end now.
    Killed = 8,
    /// Its user may no longer log in: end now.
    Barred = 16,
    /// Its user has another backend role: end now.
    BackendRoleChanged = 32,
}

impl SessionHandle {
    pub fn new(id: u32, principal: &Principal, address: SocketAddr) -> Result<Self> {
        let user = principal.user();
        Ok(Self {
            id,
            version: principal.version(),
            user_id: user.id,
            user: user.name.clone(),
            address,
            secret: random::bytes()?,
            signals: 0.into(),
            waker: AtomicWaker::new(),
            deadline: Mutex::default(),
            activity: Mutex::new(Activity {
                idle: Some(TransactionStatus::Idle),
                since: Instant::now(),
                statement: String::new(),
            }),
        })
    }

    pub fn raise(&self, signal: Signal) {
        self.signals.fetch_or(signal as u8, Ordering::AcqRel);
        self.waker.wake();
    }

    /// The first of `wanted` that has been raised. Returning a cancel clears it; other signals stay
    /// raised.
    #[inline]
    pub fn raised(&self, wanted: &[Signal]) -> Option<Signal> {
        let signal = self.peek(wanted)?;
        if signal == Signal::Cancel {
            self.signals
                .fetch_and(!(Signal::Cancel as u8), Ordering::AcqRel);
        }
        Some(signal)
    }

    pub fn poll_signal(&self, cx: &mut Context<'_>, wanted: &[Signal]) -> Poll<Signal> {
        self.waker.register(cx.waker());
        self.raised(wanted).map_or(Poll::Pending, Poll::Ready)
    }

    /// Waits for one of `wanted`. Only the session's own task may wait.
    pub fn signal<'a>(&'a self, wanted: &'a [Signal]) -> impl Future<Output = Signal> + 'a {
        std::future::poll_fn(move |cx| self.poll_signal(cx, wanted))
    }

    pub fn deadline(&self) -> Option<Deadline> {
        *self.deadline.lock()
    }

    #[inline]
    pub fn set_deadline(&self, deadline: Option<Deadline>) {
        *self.deadline.lock() = deadline;
    }

    pub fn activity(&self) -> Activity {
        self.activity.lock().clone()
    }

    /// Notes that the session has work, unless it had already. Gives since when.
    #[inline]
    pub fn note_active(&self) -> Instant {
        let mut activity = self.activity.lock();
        if activity.idle.take().is_some() {
            activity.since = Instant::now();
        }
        activity.since
    }

    /// Notes that the session waits for its client. If it had work, gives how long that took.
    #[inline]
    pub fn note_idle(&self, status: TransactionStatus) -> Option<Duration> {
        let mut activity = self.activity.lock();
        if activity.idle.replace(status).is_some() {
            return None;
        }
        let started = std::mem::replace(&mut activity.since, Instant::now());
        Some(activity.since - started)
    }

    /// `text` is a statement that was understood, or what stands for one that was not.
    #[inline]
    pub fn note_statement(&self, text: &str) {
        // One byte more than is shown, so that the cut is marked.
        let kept = text.get(..text.ceil_char_boundary(SHOWN_STATEMENT_BYTES + 1));
        let statement = &mut self.activity.lock().statement;
        statement.clear();
        statement.push_str(kept.unwrap_or(text));
    }

    #[inline]
    fn peek(&self, wanted: &[Signal]) -> Option<Signal> {
        let raised = Some(self.signals.load(Ordering::Acquire)).filter(|raised| *raised != 0)?;
        (wanted.iter().copied()).find(|signal| raised & *signal as u8 != 0)
    }
}

impl Interrupt for SessionHandle {
    fn check(&self) -> Result<()> {
        match (self.peek(Signal::INTERRUPTING), self.deadline()) {
            (Some(signal), _) => Err(signal.error()),
            (_, Some((end, setting))) if end <= Instant::now() => Err(statement_timeout(setting)),
            _ => Ok(()),
        }
    }
}

impl Signal {
    /// Those that end a session whatever it is doing.
    pub const ENDING: &[Self] = Self::ENDING_IDLE.split_at(4).0;
    /// Those that end a session which is between statements.
    pub const ENDING_IDLE: &[Self] = Self::ALL.split_at(5).0;
    /// Those that stop a running statement.
    pub const INTERRUPTING: &[Self] = &[
        Self::Dropped,
        Self::Barred,
        Self::BackendRoleChanged,
        Self::Killed,
        Self::Cancel,
    ];
    pub const ALL: &[Self] = &[
        Self::Dropped,
        Self::Barred,
        Self::BackendRoleChanged,
        Self::Killed,
        Self::Shutdown,
        Self::Cancel,
    ];

    /// What the client is told.
    pub fn error(self) -> Error {
        let cause = match self {
            Self::Cancel => {
                let message = "canceling statement due to user request";
                return Error::new(SqlState::Cancelled, message);
            }
            Self::Dropped => "its user was dropped",
            Self::Barred => "its user may no longer log in",
            Self::BackendRoleChanged => "its user's backend role was changed",
            Self::Shutdown => "the gateway is stopping",
            Self::Killed => "of a KILL SESSION",
        };
        let message = format!("terminating connection because {cause}");
        Error::new(SqlState::Shutdown, message)
    }
}

impl From<Lockout> for Signal {
    fn from(lockout: Lockout) -> Self {
        match lockout {
            Lockout::Dropped => Self::Dropped,
            Lockout::Barred => Self::Barred,
            Lockout::BackendRoleChanged => Self::BackendRoleChanged,
        }
    }
}
