//! Slows down the guessing of passwords. It has no clock: the time is passed in.
//!
//! Failures count against a user name and an address together, so a stranger elsewhere cannot lock
//! anyone out. Past the allowance, attempts are queued, and the pause between them doubles up to a
//! bound. The right password waits like a wrong one, or the wait would tell them apart.

use std::collections::BTreeSet;
use std::hash::{BuildHasher, RandomState};
use std::net::IpAddr;
use std::time::{Duration, Instant};

use foldhash::HashMap;
use parking_lot::Mutex;

use crate::error::{Error, Result, SqlState};

const FIRST_PAUSE: Duration = Duration::from_millis(125);
const LONGEST_PAUSE: Duration = Duration::from_secs(2);
/// An attempt that would wait longer than this is refused without checking its password.
const LONGEST_WAIT: Duration = Duration::from_secs(6);
const FORGET_AFTER: Duration = Duration::from_secs(15 * 60);
/// The most (user, address) pairs remembered, at about 100 bytes each.
const CAPACITY: usize = 50_000;

pub struct Throttle {
    allowance: u32,
    hasher: RandomState,
    pairs: Mutex<FailureTable>,
}

/// Identifies a login attempt, to be passed to [`Throttle::record`] with its outcome.
pub struct Turn(u64);

#[derive(Default)]
struct FailureTable {
    records: HashMap<u64, FailureRecord>,
    /// Every record, ordered by its number of failures. Those with the fewest are evicted first, so
    /// that a flood of other names cannot wipe a guesser's record.
    by_failures: BTreeSet<(u32, Instant, u64)>,
}

#[derive(Clone, Copy)]
struct FailureRecord {
    failures: u32,
    last_failure: Instant,
    /// The attempts that were queued, whether or not they have had their verdict yet.
    turns: u32,
    last_turn: Instant,
}

impl Throttle {
    /// `allowance` failures cost nothing; 0 turns the throttle off.
    pub fn new(allowance: u32) -> Self {
        Self {
            allowance,
            hasher: RandomState::new(),
            pairs: Mutex::default(),
        }
    }

    /// How long this attempt must wait for its verdict.
    pub fn turn(&self, user: &str, address: IpAddr, now: Instant) -> Result<(Duration, Turn)> {
        let key = self.hasher.hash_one((user, network(address)));
        let mut pairs = self.pairs.lock();
        let suspect = |record: &&mut FailureRecord| {
            record.failures >= self.allowance && now < record.last_failure + FORGET_AFTER
        };
        let Some(record) = pairs.records.get_mut(&key).filter(suspect) else {
            return Ok((Duration::ZERO, Turn(key)));
        };
        let pause = LONGEST_PAUSE.min(FIRST_PAUSE * (1 << record.turns.min(16)));
        let turn = now.max(record.last_turn + pause);
        if turn > now + LONGEST_WAIT {
            let message = "too many failed logins for this user from this address (setting login.throttle_after)";
            return Err(Error::new(SqlState::LoginRefused, message)
                .with_limit("login.throttle_after")
                .with_hint("Try again in a few seconds."));
        }
        record.turns = record.turns.saturating_add(1);
        record.last_turn = turn;
        Ok((turn - now, Turn(key)))
    }

    /// Notes how an attempt ended.
    pub fn record(&self, Turn(key): Turn, succeeded: bool, now: Instant) {
        let mut pairs = self.pairs.lock();
        let old = pairs.records.remove(&key);
        if let Some(old) = old {
            pairs
                .by_failures
                .remove(&(old.failures, old.last_failure, key));
        }
        if succeeded || self.allowance == 0 {
            return;
        }
        if pairs.records.len() >= CAPACITY
            && let Some((.., least)) = pairs.by_failures.pop_first()
        {
            pairs.records.remove(&least);
        }
        let old = old.filter(|old| now < old.last_failure + FORGET_AFTER);
        let failures = old.map_or(1, |old| old.failures.saturating_add(1));
        let last_turn = old.map_or(now, |old| old.last_turn.max(now));
        pairs.records.insert(
            key,
            FailureRecord {
                failures,
                last_failure: now,
                turns: old.map_or(0, |old| old.turns),
                last_turn,
            },
        );
        pairs.by_failures.insert((failures, now, key));
    }
}

/// One IPv6 host commonly holds a whole /64.
fn network(address: IpAddr) -> IpAddr {
    match address.to_canonical() {
        IpAddr::V6(address) => IpAddr::V6((address.to_bits() >> 64 << 64).into()),
        address => address,
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const HERE: IpAddr = IpAddr::V4(std::net::Ipv4Addr::new(192, 0, 2, 1));
    const THERE: IpAddr = IpAddr::V4(std::net::Ipv4Addr::new(192, 0, 2, 2));

    /// Makes one attempt, moves `now` past its wait, and gives the wait in milliseconds.
    fn attempt(
        throttle: &Throttle,
        user: &str,
        address: IpAddr,
        now: &mut Instant,
        right: bool,
    ) -> u128 {
        let (wait, turn) = throttle.turn(user, address, *now).unwrap();
        *now += wait;
        throttle.record(turn, right, *now);
        wait.as_millis()
    }

    #[test]
    fn guessing_slows_down_and_nobody_else_does() {
        let throttle = Throttle::new(2);
        let mut now = Instant::now();
        let waits: Vec<_> = (0..8)
            .map(|_| attempt(&throttle, "alice", HERE, &mut now, false))
            .collect();
        assert_eq!(waits, [0, 0, 125, 250, 500, 1000, 2000, 2000]);
        assert_eq!(attempt(&throttle, "alice", THERE, &mut now, true), 0);
        assert_eq!(attempt(&throttle, "bobby", HERE, &mut now, true), 0);
        assert_eq!(attempt(&throttle, "alice", HERE, &mut now, true), 2000);
        assert_eq!(attempt(&throttle, "alice", HERE, &mut now, true), 0);
    }

    #[test]
    fn guesses_in_parallel_queue_and_then_are_refused() {
        let throttle = Throttle::new(1);
        let mut now = Instant::now();
        attempt(&throttle, "alice", HERE, &mut now, false);
        let turns = (0..100).filter_map(|_| throttle.turn("alice", HERE, now).ok());
        let waits: Vec<_> = turns.map(|(wait, _)| wait.as_millis()).collect();
        assert_eq!(waits, [125, 375, 875, 1875, 3875, 5875]);
        assert_eq!(
            attempt(&throttle, "alice", HERE, &mut (now + FORGET_AFTER), false),
            0
        );
    }

    #[test]
    fn a_flood_of_names_is_bounded_and_does_not_wipe_a_record() {
        let throttle = Throttle::new(2);
        let mut now = Instant::now();
        (0..2).for_each(|_| _ = attempt(&throttle, "alice", HERE, &mut now, false));
        (0..CAPACITY + 10)
            .for_each(|name| _ = attempt(&throttle, &name.to_string(), HERE, &mut now, false));
        assert_eq!(throttle.pairs.lock().records.len(), CAPACITY);
        assert_eq!(attempt(&throttle, "alice", HERE, &mut now, false), 125);
    }
}
