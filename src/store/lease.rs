//! The lease that lets a gateway use its cached copy of a shared policy. Connections read the
//! lease, and the lease renewer writes it.

use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::time::{Duration, Instant, SystemTime};

use tokio::sync::{Notify, watch};

use crate::error::{Error, Result, SqlState};

/// How long to wait for the store while the copy is valid anyway.
const SHORT_WAIT: Duration = Duration::from_secs(1);

pub struct Lease {
    origin: Instant,
    /// The end of the lease on each of the two clocks of a [`Moment`].
    steady_end: AtomicU64,
    wall_end: AtomicU64,
    /// Whether the copy is suspended for a pending change. Each statement then asks the store
    /// whether the copy is still the newest.
    given_up: AtomicBool,
    /// How long a statement waits for the store when the copy is not valid.
    timeout: Duration,
    /// Counts the requests for a round. A round is one read of the store, and answers all earlier
    /// requests.
    asked: AtomicU64,
    wake: Notify,
    progress: watch::Sender<RenewalProgress>,
}

/// A time on two clocks, in microseconds. The steady clock stands still while a machine is
/// suspended, and the wall clock can be set back, so a lease ends when either says so. Neither is
/// compared with another machine's.
#[derive(Clone, Copy)]
pub struct Moment {
    steady: u64,
    wall: u64,
}

#[derive(Default)]
struct RenewalProgress {
    answered: u64,
    /// Why rounds are failing, if they are.
    failure: Option<Error>,
}

impl Lease {
    /// A lease that has not begun.
    pub fn new(timeout: Duration) -> Self {
        Self {
            origin: Instant::now(),
            steady_end: 0.into(),
            wall_end: 0.into(),
            given_up: false.into(),
            timeout,
            asked: 0.into(),
            wake: Notify::new(),
            progress: watch::Sender::default(),
        }
    }

    /// Whether the copy is valid: it lacks no acknowledged change, other than new users and roles.
    ///
    /// The renewer calls `give_up` before `extend`, and updates the copy before `extend` or
    /// `resume`. So readers look at the time, then at `given_up`, then at the copy.
    #[inline]
    pub fn is_good(&self) -> bool {
        self.is_running() && !self.given_up.load(SeqCst)
    }

    #[inline]
    pub fn is_running(&self) -> bool {
        self.covers(self.now())
    }

    pub fn remaining(&self) -> Duration {
        let now = self.now();
        let steady = self.steady_end.load(SeqCst).saturating_sub(now.steady);
        let wall = self.wall_end.load(SeqCst).saturating_sub(now.wall);
        Duration::from_micros(steady.min(wall))
    }

    /// Catches up with the store. If that fails, this succeeds only while the copy is still valid.
    pub async fn ready(&self) -> Result<()> {
        let wait = if self.is_good() {
            SHORT_WAIT.min(self.timeout)
        } else {
            self.timeout
        };
        let confirmed = async {
            while self.round().await.is_ok() {
                if self.is_running() {
                    return true;
                }
            }
            false
        };
        if tokio::time::timeout(wait, confirmed).await == Ok(true) || self.is_good() {
            return Ok(());
        }
        Err(Error::new(
            SqlState::Unavailable,
            "this gateway cannot confirm its policy with the store",
        )
        .with_hint("Try again, or use another gateway. The gateway's log has the cause."))
    }

    /// Waits until the copy holds every change that was stored before this call.
    pub async fn round(&self) -> Result<()> {
        let request = self.asked.fetch_add(1, SeqCst) + 1;
        self.wake.notify_one();
        let mut progress = self.progress.subscribe();
        let progress = progress
            .wait_for(|now| now.answered >= request || now.failure.is_some())
            .await;
        let progress = progress.map_err(|_| Error::internal("the store is closed"))?;
        progress.failure.clone().map_or(Ok(()), Err)
    }

    #[inline]
    pub fn now(&self) -> Moment {
        let wall = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default();
        Moment {
            steady: microseconds(self.origin.elapsed()),
            wall: microseconds(wall),
        }
    }

    /// Extends the lease to `length` after `from`. `from` was taken before the store was asked, so
    /// the lease ends here before it does in the store. A twentieth is taken off for clock drift.
    pub fn extend(&self, from: Moment, length: Duration) {
        let length = microseconds(length - length / 20);
        self.wall_end.store(from.wall + length, SeqCst);
        self.steady_end.store(from.steady + length, SeqCst);
    }

    pub fn end(&self) {
        self.steady_end.store(0, SeqCst);
    }

    /// Suspends the copy for a pending change, until [`Lease::resume`].
    pub fn give_up(&self) {
        self.given_up.store(true, SeqCst);
    }

    pub fn resume(&self) {
        self.given_up.store(false, SeqCst);
    }

    /// Wakes the renewer.
    pub fn wake(&self) -> &Notify {
        &self.wake
    }

    /// The number of requests so far. A read of the store that starts now answers all of them.
    pub fn asked(&self) -> u64 {
        self.asked.load(SeqCst)
    }

    /// Publishes the outcome of a round to the waiters. Returns whether the previous round had
    /// failed.
    pub fn report(&self, outcome: Result<u64>) -> bool {
        let progress = match outcome {
            Ok(answered) => RenewalProgress {
                answered,
                failure: None,
            },
            Err(error) => RenewalProgress {
                answered: 0,
                failure: Some(error),
            },
        };
        self.progress.send_replace(progress).failure.is_some()
    }

    #[inline]
    fn covers(&self, moment: Moment) -> bool {
        moment.steady < self.steady_end.load(SeqCst) && moment.wall < self.wall_end.load(SeqCst)
    }
}

#[inline]
fn microseconds(duration: Duration) -> u64 {
    duration.as_secs() * 1_000_000 + u64::from(duration.subsec_micros())
}

#[cfg(test)]
mod tests {
    use super::*;

    const HOUR: Duration = Duration::from_secs(3600);

    #[test]
    fn a_lease_ends_early_and_on_either_clock() {
        let lease = Lease::new(HOUR);
        let at = |steady, wall| lease.covers(Moment { steady, wall });
        assert!(!at(0, 0));
        lease.extend(
            Moment {
                steady: 10,
                wall: 500,
            },
            Duration::from_micros(100),
        );
        assert!(at(104, 594));
        assert!(
            !at(105, 500),
            "the process was stopped, and the wall clock set back"
        );
        assert!(!at(11, 595), "the machine was suspended");
    }

    #[tokio::test]
    async fn without_the_store_only_a_good_copy_admits() {
        let lease = Lease::new(HOUR);
        lease.report(Err(Error::internal("no store")));
        lease.extend(lease.now(), HOUR);
        assert!(lease.ready().await.is_ok());
        lease.give_up();
        assert_eq!(
            lease.ready().await.unwrap_err().state,
            SqlState::Unavailable
        );
        lease.resume();
        lease.end();
        assert_eq!(
            lease.ready().await.unwrap_err().state,
            SqlState::Unavailable
        );
    }

    #[test]
    fn a_round_that_began_earlier_is_no_answer() {
        use futures_util::FutureExt;
        let lease = Lease::new(HOUR);
        let earlier = lease.asked();
        let mut round = Box::pin(lease.round());
        assert!((&mut round).now_or_never().is_none());
        lease.report(Ok(earlier));
        assert!((&mut round).now_or_never().is_none());
        lease.report(Ok(lease.asked()));
        assert_eq!(round.now_or_never(), Some(Ok(())));
    }
}
