//! Spaces out the changes to the policy that take no global privilege. It has no clock: the time is
//! passed in.
//!
//! With a shared store, each change briefly holds up every gateway.

use std::time::{Duration, Instant};

use foldhash::HashMap;
use parking_lot::Mutex;

/// The time that a change of one's own password counts for.
pub const OWN_PASSWORD: Duration = Duration::from_secs(1);
/// The same for a grant or a revoke by the grant option.
pub const DELEGATED: Duration = Duration::from_millis(50);
/// Changes that count for this long together may follow one another at once.
const BURST: Duration = Duration::from_secs(5);

/// By user id, when the changes so far would have ended if each took the time that it counts for.
#[derive(Default)]
pub struct ChangePace(Mutex<HashMap<u64, Instant>>);

impl ChangePace {
    /// Counts a change if it may be made now. Otherwise gives how long to wait before asking again.
    pub fn admit(&self, user: u64, cost: Duration, now: Instant) -> Result<(), Duration> {
        let mut ends = self.0.lock();
        ends.retain(|_, end| *end > now);
        let end = ends.entry(user).or_insert(now);
        let wait = (*end - now + cost).saturating_sub(BURST);
        if !wait.is_zero() {
            return Err(wait);
        }
        *end += cost;
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn after_a_burst_the_changes_of_that_user_alone_are_spaced_out() {
        for (cost, burst) in [(OWN_PASSWORD, 5), (DELEGATED, 100)] {
            let pace = ChangePace::default();
            let now = Instant::now();
            assert!((0..burst).all(|_| pace.admit(1, cost, now).is_ok()));
            assert_eq!(pace.admit(1, cost, now), Err(cost));
            assert_eq!(pace.admit(2, cost, now), Ok(()));
            assert_eq!(pace.admit(1, cost, now + cost), Ok(()));
            assert_eq!(pace.admit(1, cost, now + cost), Err(cost));
        }
    }
}
