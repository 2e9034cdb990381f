//! The settings of every property test: a fixed seed, so that a run can be repeated.

use proptest::test_runner::{Config, RngSeed};

/// Runs `cases` cases, or as many as `PROPTEST_CASES` says. `PROPTEST_RNG_SEED` picks another seed.
pub fn cases(cases: u32) -> Config {
    let mut config = Config {
        failure_persistence: None,
        ..Config::default()
    };
    if std::env::var_os("PROPTEST_CASES").is_none() {
        config.cases = cases;
    }
    if config.rng_seed == RngSeed::Random {
        config.rng_seed = RngSeed::Fixed(5667);
    }
    config
}
