//! The logged-in connections, and the limits on their number.

use std::ops::Deref;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU32, Ordering};

use dashmap::DashMap;
use foldhash::HashMap;
use parking_lot::Mutex;
use subtle::ConstantTimeEq;

use super::{SessionHandle, Signal};
use crate::error::{Error, Result, SqlState};
use crate::limits::Limits;

#[derive(Default)]
pub struct Registry {
    connections: DashMap<u32, Arc<SessionHandle>>,
    counts: Mutex<Counts>,
    next_id: AtomicU32,
    stopping: AtomicBool,
}

#[derive(Default)]
struct Counts {
    total: usize,
    by_user: HashMap<u64, usize>,
}

/// A connection's entry in the registry. Dropping the guard removes the entry.
pub struct ConnectionGuard {
    registry: Arc<Registry>,
    handle: Arc<SessionHandle>,
}

impl Registry {
    /// The id for a connection that has just been accepted.
    pub fn new_id(&self) -> u32 {
        loop {
            // Drivers hold the id in a signed integer, and some take zero for none.
            let id = self.next_id.fetch_add(1, Ordering::Relaxed) % i32::MAX as u32 + 1;
            if !self.connections.contains_key(&id) {
                return id;
            }
        }
    }

    /// Registers a connection, or fails with 53300. `own_limit` is the user's `CONNECTION LIMIT`.
    pub fn enter(
        self: &Arc<Self>,
        handle: SessionHandle,
        limits: &Limits,
        own_limit: Option<u32>,
    ) -> Result<ConnectionGuard> {
        let mut counts = self.counts.lock();
        let own = counts.by_user.get(&handle.user_id).copied().unwrap_or(0);
        let is_reserved = handle.user.is_root() && own < limits.root_connections;
        let too_many = |what, setting, limit| {
            Err(Error::limit(what, setting, limit).with_state(SqlState::TooManyConnections))
        };
        if counts.total >= limits.connections && !is_reserved {
            let what = "too many connections";
            return too_many(what, "limits.connections", limits.connections);
        }
        let per_user = limits.connections_per_user;
        if per_user > 0 && own >= per_user {
            let what = "too many connections of this user";
            return too_many(what, "limits.connections_per_user", per_user);
        }
        if let Some(limit) = own_limit.filter(|limit| own >= *limit as usize) {
            let message =
                format!("too many connections of this user: its CONNECTION LIMIT is {limit}");
            return Err(Error::new(SqlState::TooManyConnections, message));
        }
        counts.total += 1;
        counts.by_user.insert(handle.user_id, own + 1);
        let handle = Arc::new(handle);
        self.connections.insert(handle.id, handle.clone());
        if self.stopping.load(Ordering::SeqCst) {
            handle.raise(Signal::Shutdown);
        }
        Ok(ConnectionGuard {
            registry: self.clone(),
            handle,
        })
    }

    pub fn count(&self) -> usize {
        self.counts.lock().total
    }

    pub fn session(&self, id: u32) -> Option<Arc<SessionHandle>> {
        self.connections.get(&id).map(|handle| handle.clone())
    }

    /// Every session, in the order of their ids.
    pub fn sessions(&self) -> Vec<Arc<SessionHandle>> {
        let mut all: Vec<_> = self.connections.iter().map(|own| own.clone()).collect();
        all.sort_by_key(|handle| handle.id);
        all
    }

    /// Acts on a CancelRequest. A wrong key does nothing.
    pub fn cancel(&self, id: u32, secret: &[u8]) {
        if let Some(handle) = self.session(id)
            && handle.secret.ct_eq(secret).into()
        {
            handle.raise(Signal::Cancel);
        }
    }

    /// Sends `signal` to the connections of a user that logged in before the policy's `version`.
    pub fn end_user(&self, user: u64, signal: Signal, version: u64) {
        if self.counts.lock().by_user.contains_key(&user) {
            self.connections
                .iter()
                .filter(|handle| handle.user_id == user && handle.version < version)
                .for_each(|handle| handle.raise(signal));
        }
    }

    pub fn shut_down(&self) {
        self.stopping.store(true, Ordering::SeqCst);
        self.connections
            .iter()
            .for_each(|handle| handle.raise(Signal::Shutdown));
    }
}

impl Deref for ConnectionGuard {
    type Target = Arc<SessionHandle>;

    fn deref(&self) -> &Arc<SessionHandle> {
        &self.handle
    }
}

impl Drop for ConnectionGuard {
    fn drop(&mut self) {
        let user = self.handle.user_id;
        self.registry.connections.remove(&self.handle.id);
        let mut counts = self.registry.counts.lock();
        counts.total -= 1;
        if let Some(others @ 1..) = counts.by_user.remove(&user).map(|own| own - 1) {
            counts.by_user.insert(user, others);
        }
    }
}
