//! The logged-in connections: their number, their cancel keys, and signals to them.

use std::future::poll_fn;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU8, AtomicU32, Ordering};
use std::task::{Context, Poll};

use dashmap::DashMap;
use foldhash::HashMap;
use futures_util::task::AtomicWaker;
use parking_lot::Mutex;
use subtle::ConstantTimeEq;

use crate::error::{Error, Result, SqlState};
use crate::limits::Limits;
use crate::random;

#[derive(Default)]
pub struct Registry {
    connections: DashMap<u32, Arc<Handle>>,
    counts: Mutex<Counts>,
    next_id: AtomicU32,
    stopping: AtomicBool,
}

#[derive(Default)]
struct Counts {
    total: usize,
    by_user: HashMap<u64, usize>,
}

/// Something that a connection is told from outside.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Signal {
    /// Its client asked to cancel the running statement.
    Cancel = 1,
    /// Its user was dropped: end now.
    Dropped = 2,
    /// The gateway is stopping: end once the running statement has finished.
    Shutdown = 4,
}

/// A connection's entry in the registry. Dropping the guard removes the entry.
pub struct ConnectionGuard {
    registry: Arc<Registry>,
    handle: Arc<Handle>,
    id: u32,
}

struct Handle {
    user: u64,
    secret: [u8; 4],
    signals: AtomicU8,
    waker: AtomicWaker,
}

impl Registry {
    /// Registers a connection of the user with this id, or fails with 53300.
    pub fn enter(self: &Arc<Self>, user: u64, limits: &Limits) -> Result<ConnectionGuard> {
        let handle = Arc::new(Handle {
            user,
            secret: random::bytes()?,
            signals: 0.into(),
            waker: AtomicWaker::new(),
        });
        let mut counts = self.counts.lock();
        let own = counts.by_user.get(&user).copied().unwrap_or(0);
        for (what, count, setting, limit) in [
            (
                "too many connections",
                counts.total,
                "limits.connections",
                limits.connections,
            ),
            (
                "too many connections of this user",
                own,
                "limits.connections_per_user",
                limits.connections_per_user,
            ),
        ] {
            if limit > 0 && count >= limit {
                let mut error = Error::limit(what, setting, limit);
                error.state = SqlState::TooManyConnections;
                return Err(error);
            }
        }
        counts.total += 1;
        counts.by_user.insert(user, own + 1);
        // Drivers hold the id in a signed integer, and some take zero for none.
        let ids = std::iter::repeat_with(|| {
            self.next_id.fetch_add(1, Ordering::Relaxed) % i32::MAX as u32 + 1
        });
        let id = ids
            .into_iter()
            .find(|id| !self.connections.contains_key(id))
            .unwrap_or_default();
        self.connections.insert(id, handle.clone());
        if self.stopping.load(Ordering::SeqCst) {
            handle.raise(Signal::Shutdown);
        }
        Ok(ConnectionGuard {
            registry: self.clone(),
            handle,
            id,
        })
    }

    pub fn count(&self) -> usize {
        self.counts.lock().total
    }

    /// Acts on a CancelRequest. A wrong key does nothing.
    pub fn cancel(&self, id: u32, secret: &[u8]) {
        if let Some(handle) = self
            .connections
            .get(&id)
            .filter(|handle| handle.secret.ct_eq(secret).into())
        {
            handle.raise(Signal::Cancel);
        }
    }

    /// Ends the connections of a user who was dropped.
    pub fn end_user(&self, user: u64) {
        if self.counts.lock().by_user.contains_key(&user) {
            self.connections
                .iter()
                .filter(|handle| handle.user == user)
                .for_each(|handle| handle.raise(Signal::Dropped));
        }
    }

    pub fn shut_down(&self) {
        self.stopping.store(true, Ordering::SeqCst);
        self.connections
            .iter()
            .for_each(|handle| handle.raise(Signal::Shutdown));
    }
}

impl Signal {
    /// What the client is told.
    pub fn error(self) -> Error {
        match self {
            Self::Cancel => Error::new(
                SqlState::Cancelled,
                "canceling statement due to user request",
            ),
            Self::Dropped => Error::new(
                SqlState::Shutdown,
                "terminating connection because its user was dropped",
            ),
            Self::Shutdown => Error::new(
                SqlState::Shutdown,
                "terminating connection because the gateway is stopping",
            ),
        }
    }
}

impl ConnectionGuard {
    /// The process id and the secret of BackendKeyData.
    pub fn key(&self) -> (u32, [u8; 4]) {
        (self.id, self.handle.secret)
    }

    /// The first of `wanted` that has been raised. Returning a cancel clears it; other signals stay
    /// raised.
    #[inline]
    pub fn raised(&self, wanted: &[Signal]) -> Option<Signal> {
        let raised = self.handle.signals.load(Ordering::Acquire);
        let signal = *wanted.iter().find(|signal| raised & **signal as u8 != 0)?;
        if signal == Signal::Cancel {
            self.handle
                .signals
                .fetch_and(!(Signal::Cancel as u8), Ordering::AcqRel);
        }
        Some(signal)
    }

    pub fn poll_signal(&self, cx: &mut Context<'_>, wanted: &[Signal]) -> Poll<Signal> {
        self.handle.waker.register(cx.waker());
        self.raised(wanted).map_or(Poll::Pending, Poll::Ready)
    }

    /// Waits for one of `wanted`. Only one task may wait.
    pub fn signal<'a>(&'a self, wanted: &'a [Signal]) -> impl Future<Output = Signal> + 'a {
        poll_fn(move |cx| self.poll_signal(cx, wanted))
    }
}

impl Drop for ConnectionGuard {
    fn drop(&mut self) {
        self.registry.connections.remove(&self.id);
        let mut counts = self.registry.counts.lock();
        counts.total -= 1;
        if let Some(others @ 1..) = counts.by_user.remove(&self.handle.user).map(|own| own - 1) {
            counts.by_user.insert(self.handle.user, others);
        }
    }
}

impl Handle {
    fn raise(&self, signal: Signal) {
        self.signals.fetch_or(signal as u8, Ordering::AcqRel);
        self.waker.wake();
    }
}
