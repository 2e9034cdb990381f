//! Tries each user's mark on a sample, and works out the odds that a match is chance.
//!
//! In data that was not marked with a key, each distinct time and number matches that key
//! independently with probability `2^-bits`, whatever the data is. So the number of matches is
//! binomial.

use std::f64::consts::LN_10;
use std::fmt;

use super::sample::{Sample, Trials};
use super::{Mark, WatermarkSettings};
use crate::authority::MasterKey;

/// A user is named only if the chance of a false match is below one in `10^CONFIDENCE`.
const CONFIDENCE: f64 = 6.0;

/// The evidence that a user's mark is in a file.
#[derive(Debug)]
pub struct Evidence {
    pub user: String,
    pub matched: u64,
    /// The distinct numbers in the rows that this user's key chooses.
    pub tested: u64,
    /// The chance that some user matches this well by accident is below one in `10^odds`.
    pub odds: f64,
}

/// The `users` whose mark is in `sample`, the strongest evidence first.
pub fn detect(
    sample: &Sample,
    users: &[String],
    master_key: &MasterKey,
    settings: WatermarkSettings,
) -> Vec<Evidence> {
    let mut found = Vec::new();
    let mut tries = 0_usize;
    for trials in sample.readings(settings) {
        for user in users {
            let (matched, tested) = count(&Mark::of(user, master_key, settings), &trials);
            let odds = -ln_tail(matched, tested, 0.5_f64.powi(settings.bits as i32)) / LN_10;
            found.push(Evidence {
                user: user.clone(),
                matched,
                tested,
                odds,
            });
            tries += 1;
        }
    }
    // Each user and each unit tried for the times is one more chance of a false match.
    found
        .iter_mut()
        .for_each(|evidence| evidence.odds -= (tries as f64).log10());
    found.retain(|evidence| evidence.odds >= CONFIDENCE);
    found.sort_by(|one, other| other.odds.total_cmp(&one.odds));
    found
}

impl fmt::Display for Evidence {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self {
            user,
            matched,
            tested,
            odds,
        } = self;
        write!(
            f,
            "{user}: {matched} of {tested} numbers match; the odds of chance are below 1 in 10^{}",
            odds.floor()
        )
    }
}

fn count(mark: &Mark, trials: &Trials) -> (u64, u64) {
    let chosen = trials.iter().filter(|(time, _)| mark.chooses(**time));
    let outcomes = chosen.flat_map(|(time, numbers)| {
        numbers
            .values()
            .map(|number| mark.applied(*time, *number) == number.bits)
    });
    outcomes.fold((0, 0), |(matched, tested), matches| {
        (matched + u64::from(matches), tested + 1)
    })
}

/// The natural logarithm of the probability of `hits` or more in `throws`. At or below the mean,
/// the probability is taken to be 1.
pub(super) fn ln_tail(hits: u64, throws: u64, chance: f64) -> f64 {
    let k = hits as f64;
    let n = throws as f64;
    if k <= n * chance {
        return 0.0;
    }
    let ways: f64 = (0..hits)
        .map(|at| ((n - at as f64) / (k - at as f64)).ln())
        .sum();
    let exactly = ways + k * chance.ln() + (n - k) * (1.0 - chance).ln();
    let later = (hits..throws).scan(1.0, |term, at| {
        *term *= (n - at as f64) / (at as f64 + 1.0) * chance / (1.0 - chance);
        Some(*term)
    });
    exactly + later.sum::<f64>().ln_1p()
}
