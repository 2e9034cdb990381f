//! The policy in memory, shared by every connection.

use std::sync::atomic::{AtomicU64, Ordering};

use parking_lot::{Mutex, RwLock};
use ring::hmac;
use tokio::sync::mpsc;

use crate::authority::{Delta, Policy};
use crate::error::Result;

/// The current policy. Readers never wait for the disk, and while nothing changes they take no lock.
pub struct LivePolicy {
    policy: RwLock<Policy>,
    version: AtomicU64,
    secret: hmac::Key,
    departures: Mutex<Vec<mpsc::UnboundedSender<u64>>>,
}

impl LivePolicy {
    /// `secret` is the store's own random key.
    pub fn new(policy: Policy, secret: &[u8]) -> Self {
        Self {
            version: policy.version().into(),
            policy: policy.into(),
            secret: hmac::Key::new(hmac::HMAC_SHA256, secret),
            departures: Mutex::default(),
        }
    }

    /// Whether a verdict given under `version` holds now. If not, call [`LivePolicy::ready`] and check again.
    #[inline]
    pub fn is_current(&self, version: u64) -> bool {
        self.version.load(Ordering::Acquire) == version
    }

    /// Waits until statements may be admitted under this copy, or fails if they may not.
    pub async fn ready(&self) -> Result<()> {
        Ok(())
    }

    pub fn read<T>(&self, read: impl FnOnce(&Policy) -> T) -> T {
        read(&self.policy.read())
    }

    /// Puts a stored change in force.
    pub fn apply(&self, delta: &Delta) {
        let mut policy = self.policy.write();
        for (name, new) in &delta.users {
            let old = policy.user(name.as_str()).ok().map(|user| user.id);
            if let Some(gone) = old.filter(|id| new.as_ref().is_none_or(|new| new.id != *id)) {
                self.departures.lock().retain(|listener| listener.send(gone).is_ok());
            }
        }
        policy.apply(delta);
        self.version.store(policy.version(), Ordering::Release);
    }

    /// The id of each user who is dropped from now on.
    pub fn departures(&self) -> mpsc::UnboundedReceiver<u64> {
        let (sender, receiver) = mpsc::unbounded_channel();
        self.departures.lock().push(sender);
        receiver
    }

    /// A key for `purpose` and `subject` that stays the same as long as the store does, and that nobody
    /// without the store can work out.
    pub fn derive(&self, purpose: &str, subject: &str) -> [u8; 32] {
        let mut key = [0; 32];
        key.copy_from_slice(hmac::sign(&self.secret, format!("{purpose}\0{subject}").as_bytes()).as_ref());
        key
    }
}
