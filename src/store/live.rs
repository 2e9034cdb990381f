//! The policy in memory, shared by every connection.

use std::sync::Arc;
use std::sync::atomic::{AtomicI64, AtomicU64, Ordering};
use std::time::{Duration, Instant};

use jiff::Timestamp;
use parking_lot::{Mutex, RwLock};
use tokio::sync::mpsc;

use super::lease::Lease;
use super::{Contents, StoreEdit};
use crate::authority::{Delta, End, Expired, Grantee, Lockout, MasterKey, Policy};
use crate::error::Result;

/// For this long before something ends, every check reads the clock. At other times none does.
const LAST_MOMENTS: Duration = Duration::from_secs(1);
/// Set in the published version during those last moments.
const ENDING: u64 = 1 << 63;

/// The current policy. Readers never wait for the disk, and while nothing changes they take no
/// lock.
pub struct LivePolicy {
    policy: RwLock<Arc<Policy>>,
    /// The policy's version, perhaps with [`ENDING`].
    version: AtomicU64,
    /// The policy's next end, in milliseconds since the epoch.
    next_end: AtomicI64,
    /// When the last moments before it begin, in milliseconds since `origin`.
    ending_from: AtomicU64,
    origin: Instant,
    secret: RwLock<Vec<u8>>,
    /// With a shared store only.
    lease: Option<Arc<Lease>>,
    listeners: Mutex<Vec<mpsc::UnboundedSender<PolicyEvent>>>,
}

/// Something that has happened to the policy, and that a gateway has to act on.
#[derive(Clone)]
pub enum PolicyEvent {
    /// The connections of the user with this id have to end, if they are older than this version.
    Lockout(u64, Lockout, u64),
    Expired(Expired),
}

impl LivePolicy {
    /// `secret` is the store's own random key.
    pub fn new(policy: Policy, secret: &[u8]) -> Self {
        let live = Self {
            policy: Arc::new(policy).into(),
            version: 0.into(),
            next_end: 0.into(),
            ending_from: 0.into(),
            origin: Instant::now(),
            secret: secret.to_vec().into(),
            lease: None,
            listeners: Mutex::default(),
        };
        live.update(&Delta::default(), None);
        live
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
        self.lease.as_ref().is_none_or(|lease| lease.is_good()) && {
            let published = self.version.load(Ordering::Acquire);
            published == version || published == version | ENDING && self.has_lasted(version)
        }
    }

    /// Whether the next end is still ahead, and is that of `version`.
    #[cold]
    fn has_lasted(&self, version: u64) -> bool {
        !self.is_due() && self.version.load(Ordering::SeqCst) & !ENDING == version
    }

    fn is_due(&self) -> bool {
        let end = self.next_end.load(Ordering::SeqCst);
        end != i64::MAX && end <= Timestamp::now().as_millisecond()
    }

    /// Takes a time that was read for another purpose. With it, a process that was stopped over an
    /// end notices that before [`LivePolicy::tick`] does.
    #[inline]
    pub fn note_time(&self, now: Instant) {
        let from = self.ending_from.load(Ordering::Relaxed);
        if from != u64::MAX && now.saturating_duration_since(self.origin).as_millis() >= from.into()
        {
            self.version.fetch_or(ENDING, Ordering::SeqCst);
        }
    }

    /// Puts in force the ends that have come, and gives how soon it must be called again.
    pub fn tick(&self) -> Duration {
        let longest = LAST_MOMENTS / 2;
        if self.next_end.load(Ordering::SeqCst) == i64::MAX {
            return longest;
        }
        self.update(&Delta::default(), None).min(longest)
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

    /// Reads the policy as it is now. However long that takes, no change waits for it: the change
    /// is then made to a copy.
    pub fn read<T>(&self, read: impl FnOnce(&Policy) -> T) -> T {
        if self.is_due() {
            self.update(&Delta::default(), None);
        }
        let snapshot = self.policy.read().clone();
        read(&snapshot)
    }

    /// Puts a stored change in force.
    pub(super) fn apply(&self, StoreEdit { delta, secret }: &StoreEdit) {
        self.update(delta, secret.as_ref());
    }

    /// Applies a change, and then the ends that have come. Gives the time until the next end.
    fn update(&self, delta: &Delta, secret: Option<&Vec<u8>>) -> Duration {
        let mut policy = self.policy.write();
        let now = Timestamp::now();
        if let Some(secret) = secret {
            self.secret.write().clone_from(secret);
        }
        if !delta.is_empty() || secret.is_some() || policy.next_end() <= now.into() {
            let events = change(Arc::make_mut(&mut policy), delta, now.into());
            // The old version goes before the next end moves on, for `has_lasted`.
            (self.version).store(policy.version() | ENDING, Ordering::SeqCst);
            self.listeners.lock().retain(|listener| {
                (events.iter()).all(|event| listener.send(event.clone()).is_ok())
            });
        }
        let next_end = policy.next_end().millis();
        let left = next_end.map(|end| end.abs_diff(now.as_millisecond()));
        let left = left.map_or(Duration::MAX, Duration::from_millis);
        let from = (self.origin.elapsed()).saturating_add(left.saturating_sub(LAST_MOMENTS));
        let from = u64::try_from(from.as_millis()).unwrap_or(u64::MAX);
        let flag = if left <= LAST_MOMENTS { ENDING } else { 0 };
        (self.next_end).store(next_end.unwrap_or(i64::MAX), Ordering::SeqCst);
        self.ending_from.store(from, Ordering::Relaxed);
        (self.version).store(policy.version() | flag, Ordering::SeqCst);
        left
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

    /// Each event from now on.
    pub fn events(&self) -> mpsc::UnboundedReceiver<PolicyEvent> {
        let (sender, receiver) = mpsc::unbounded_channel();
        self.listeners.lock().push(sender);
        receiver
    }

    pub fn master_key(&self) -> MasterKey {
        MasterKey::new(&self.secret.read())
    }
}

/// Applies `delta`, and lets expire what has ended by `now`.
fn change(policy: &mut Policy, delta: &Delta, now: End) -> Vec<PolicyEvent> {
    let written = delta.users.keys();
    let mut earlier: Vec<_> = (written.filter_map(|name| policy.user(name.as_str()).ok()))
        .cloned()
        .collect();
    policy.apply(delta);
    let expired = policy.expire(now);
    earlier.extend(expired.iter().filter_map(|own| match &own.holder {
        Grantee::User(name) => policy.user(name.as_str()).ok().cloned(),
        Grantee::Role(_) => None,
    }));
    let lockouts = earlier.iter().filter_map(|user| {
        let lockout = policy.lockout(user)?;
        Some(PolicyEvent::Lockout(user.id, lockout, policy.version()))
    });
    (lockouts.chain(expired.into_iter().map(PolicyEvent::Expired))).collect()
}
