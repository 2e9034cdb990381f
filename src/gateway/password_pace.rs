//! Spaces out a user's changes of their own password. It has no clock: the time is passed in.
//!
//! This is the one change to the policy that takes no privilege, and with a shared store each one
//! briefly holds up every gateway.

use std::time::{Duration, Instant};

use foldhash::HashMap;
use parking_lot::Mutex;

const INTERVAL: Duration = Duration::from_secs(1);
/// How many changes may follow one another at once.
const BURST: u32 = 5;

/// By user id, when the changes so far would have ended if each took [`INTERVAL`].
#[derive(Default)]
pub struct PasswordPace(Mutex<HashMap<u64, Instant>>);

impl PasswordPace {
    /// Counts a change if it may be made now. Otherwise gives how long to wait before asking again.
    pub fn admit(&self, user: u64, now: Instant) -> Result<(), Duration> {
        let mut ends = self.0.lock();
        ends.retain(|_, end| *end > now);
        let end = ends.entry(user).or_insert(now);
        let wait = (*end - now).saturating_sub(INTERVAL * (BURST - 1));
        if !wait.is_zero() {
            return Err(wait);
        }
        *end += INTERVAL;
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn after_a_burst_there_is_one_change_a_second_for_that_user_alone() {
        let pace = PasswordPace::default();
        let now = Instant::now();
        assert!((0..5).all(|_| pace.admit(1, now).is_ok()));
        assert_eq!(pace.admit(1, now), Err(INTERVAL));
        assert_eq!(pace.admit(2, now), Ok(()));
        assert_eq!(pace.admit(1, now + INTERVAL), Ok(()));
        assert_eq!(pace.admit(1, now + INTERVAL), Err(INTERVAL));
    }
}
