//! The budget of one gateway, and each user's account with it.

use std::num::NonZero;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicU64, AtomicUsize};
use std::sync::{Arc, Weak};

use foldhash::HashMap;
use parking_lot::{Mutex, RwLock};
use tokio::sync::Semaphore;

use crate::error::{Error, Result, SqlState};
use crate::limits::Limits;

/// The fewest queries of one user that may run at once, however few cores there are. A few slow
/// ones should not hold up that user's quick ones.
const LEAST_QUERY_THREADS: usize = 8;

/// The limits in force, and how much memory all users hold together.
pub struct Budget {
    limits: RwLock<Arc<Limits>>,
    /// Counts the times that the limits were replaced.
    generation: AtomicU64,
    /// `limits.memory_bytes`, to be read without the lock.
    capacity: AtomicUsize,
    used: AtomicUsize,
    cores: usize,
    accounts: Mutex<HashMap<u64, Weak<Account>>>,
}

/// What one user holds, over all their connections.
pub struct Account {
    pub(super) budget: Arc<Budget>,
    pub(super) user: u64,
    used: AtomicUsize,
    session_threads: Arc<Semaphore>,
    query_threads: Arc<Semaphore>,
    write: Arc<Semaphore>,
    policy_change: Arc<Semaphore>,
}

/// A kind of work of which one user may have only so much under way. The rest of it waits in that
/// user's own queue.
#[derive(Clone, Copy)]
pub enum Slot {
    /// A thread on which a session parses, checks or encodes something large.
    Session,
    /// A thread that evaluates a query, perhaps without end.
    Query,
    /// A place in the queue for the embedded backend's one writer.
    Write,
    /// A place in the queue for the policy store.
    PolicyChange,
}

impl Budget {
    pub fn new(limits: Limits) -> Arc<Self> {
        Arc::new(Self {
            capacity: limits.memory_bytes.into(),
            limits: Arc::new(limits).into(),
            generation: 0.into(),
            used: 0.into(),
            cores: std::thread::available_parallelism().map_or(1, NonZero::get),
            accounts: Mutex::default(),
        })
    }

    pub fn limits(&self) -> Arc<Limits> {
        self.limits.read().clone()
    }

    /// Changes whenever [`Budget::limits`] does.
    #[inline]
    pub fn generation(&self) -> u64 {
        self.generation.load(Relaxed)
    }

    /// Puts other limits in force. Memory that is already held is not taken back.
    pub fn set_limits(&self, limits: Limits) {
        self.capacity.store(limits.memory_bytes, Relaxed);
        let mut current = self.limits.write();
        *current = Arc::new(limits);
        self.generation.fetch_add(1, Relaxed);
    }

    pub fn used_bytes(&self) -> usize {
        self.used.load(Relaxed)
    }

    /// The account of the user with this id. It lasts as long as any work of theirs.
    pub fn account(self: &Arc<Self>, user: u64) -> Arc<Account> {
        let mut accounts = self.accounts.lock();
        if let Some(account) = accounts.get(&user).and_then(Weak::upgrade) {
            return account;
        }
        let slots = |count| Arc::new(Semaphore::new(count));
        let account = Arc::new(Account {
            budget: self.clone(),
            user,
            used: 0.into(),
            session_threads: slots(self.cores.max(2)),
            query_threads: slots(self.cores.max(LEAST_QUERY_THREADS)),
            write: slots(1),
            policy_change: slots(1),
        });
        accounts.insert(user, Arc::downgrade(&account));
        account
    }
}

impl Account {
    /// Takes memory from the budget, unless this user would then hold more than is left for all
    /// others. So one user gets half of the budget at most, a second one half of the rest, and
    /// something always remains.
    pub(super) fn draw(&self, bytes: usize) -> Result<()> {
        let capacity = self.budget.capacity.load(Relaxed);
        if bytes <= capacity {
            let own = self.used.fetch_add(bytes, Relaxed) + bytes;
            let all = self.budget.used.fetch_add(bytes, Relaxed) + bytes;
            if own <= capacity.saturating_sub(all) {
                return Ok(());
            }
            self.give_back(bytes);
        }
        let what = "out of memory for this user's share of the budget";
        Err(Error::limit(what, "limits.memory_bytes", capacity)
            .with_state(SqlState::OutOfMemory)
            .with_detail(format!(
                "The user holds {} bytes over all connections, and needs {bytes} more. \
                 A user may hold half of what the other users leave.",
                self.used.load(Relaxed)
            ))
            .with_hint("Close cursors and prepared statements, or run less at once."))
    }

    pub(super) fn give_back(&self, bytes: usize) {
        self.used.fetch_sub(bytes, Relaxed);
        self.budget.used.fetch_sub(bytes, Relaxed);
    }

    pub(super) fn slots(&self, slot: Slot) -> Arc<Semaphore> {
        match slot {
            Slot::Session => &self.session_threads,
            Slot::Query => &self.query_threads,
            Slot::Write => &self.write,
            Slot::PolicyChange => &self.policy_change,
        }
        .clone()
    }
}

impl Drop for Account {
    fn drop(&mut self) {
        let mut accounts = self.budget.accounts.lock();
        // The user may have logged in again, and have a new account.
        if (accounts.get(&self.user)).is_some_and(|account| account.strong_count() == 0) {
            accounts.remove(&self.user);
        }
    }
}
