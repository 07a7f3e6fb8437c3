//! This module has the helpers that the unit tests share.

/// Runs a property test: calls `check` many times with a random number generator. The environment
/// variable `SEED` sets the generator's seed, and `FUZZ_RUNS` sets the number of calls.
pub fn cases(mut check: impl FnMut(&mut fastrand::Rng)) {
    let setting = |name, default| std::env::var(name).map_or(default, |text| text.parse().unwrap());
    let mut random = fastrand::Rng::with_seed(setting("SEED", 0));
    (0..setting("FUZZ_RUNS", 20_000)).for_each(|_| check(&mut random));
}
