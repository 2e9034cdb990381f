//! The policy in memory, shared by every connection.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use parking_lot::{Mutex, RwLock};
use tokio::sync::mpsc;

use super::lease::Lease;
use super::{Contents, StoreEdit};
use crate::authority::{Delta, MasterKey, Policy};
use crate::error::Result;

/// The current policy. Readers never wait for the disk, and while nothing changes they take no
/// lock.
pub struct LivePolicy {
    policy: RwLock<Arc<Policy>>,
    version: AtomicU64,
    secret: RwLock<Vec<u8>>,
    /// With a shared store only.
    lease: Option<Arc<Lease>>,
    departures: Mutex<Vec<mpsc::UnboundedSender<u64>>>,
}

impl LivePolicy {
    /// `secret` is the store's own random key.
    pub fn new(policy: Policy, secret: &[u8]) -> Self {
        Self {
            version: policy.version().into(),
            policy: Arc::new(policy).into(),
            secret: secret.to_vec().into(),
            lease: None,
            departures: Mutex::default(),
        }
    }

    /// The copy of a shared policy, which is valid only while `lease` is.
    pub(super) fn leased(contents: &Contents, lease: Arc<Lease>) -> Self {
        Self {
            lease: Some(lease),
            ..Self::new(contents.policy(), &contents.secret)
        }
    }

    /// Whether a verdict given under `version` holds now. If not, call [`LivePolicy::ready`] and
    /// check again.
    #[inline]
    pub fn is_current(&self, version: u64) -> bool {
        self.lease.as_ref().is_none_or(|lease| lease.is_good())
            && self.version.load(Ordering::Acquire) == version
    }

    /// Waits until statements may be admitted under this copy, or fails if they may not.
    ///
    /// With a shared store this catches up with the store, so a user who was just created elsewhere
    /// is known. Concurrent callers share one read. Success covers only the current statement:
    /// [`LivePolicy::is_current`] may still return false.
    pub async fn ready(&self) -> Result<()> {
        match &self.lease {
            Some(lease) => lease.ready().await,
            None => Ok(()),
        }
    }

    /// With a shared store, how long this copy stays valid unless the lease is renewed.
    pub fn lease_remaining(&self) -> Option<Duration> {
        self.lease.as_ref().map(|lease| lease.remaining())
    }

    /// Reads the policy as it is now. However long that takes, no change waits for it: the change is
    /// then made to a copy.
    pub fn read<T>(&self, read: impl FnOnce(&Policy) -> T) -> T {
        let snapshot = self.policy.read().clone();
        read(&snapshot)
    }

    /// Puts a stored change in force.
    pub(super) fn apply(&self, StoreEdit { delta, secret }: &StoreEdit) {
        let mut policy = self.policy.write();
        if let Some(secret) = secret {
            self.secret.write().clone_from(secret);
        }
        for (name, new) in &delta.users {
            let old = policy.user(name.as_str()).ok().map(|user| user.id);
            if let Some(gone) = old.filter(|id| new.as_ref().is_none_or(|new| new.id != *id)) {
                self.departures
                    .lock()
                    .retain(|listener| listener.send(gone).is_ok());
            }
        }
        Arc::make_mut(&mut policy).apply(delta);
        self.version.store(policy.version(), Ordering::Release);
    }

    pub fn contents(&self) -> Contents {
        self.read(|policy| {
            let users = policy
                .users()
                .map(|user| (user.name.clone(), Some(user.clone())))
                .collect();
            let roles = policy
                .roles()
                .map(|role| (role.name.clone(), Some(role.clone())))
                .collect();
            Contents {
                everything: Delta { users, roles },
                secret: self.secret(),
            }
        })
    }

    /// The store's own random key.
    pub fn secret(&self) -> Vec<u8> {
        self.secret.read().clone()
    }

    /// The id of each user who is dropped from now on.
    pub fn departures(&self) -> mpsc::UnboundedReceiver<u64> {
        let (sender, receiver) = mpsc::unbounded_channel();
        self.departures.lock().push(sender);
        receiver
    }

    pub fn master_key(&self) -> MasterKey {
        MasterKey::new(&self.secret.read())
    }
}
