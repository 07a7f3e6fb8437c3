//! This module has the helpers that the unit tests share.

/// Runs a property test on random cases. The variables `SEED` and `FUZZ_RUNS` vary them.
pub fn cases(mut check: impl FnMut(&mut fastrand::Rng)) {
    let setting = |name, default| std::env::var(name).map_or(default, |text| text.parse().unwrap());
    let mut random = fastrand::Rng::with_seed(setting("SEED", 0));
    (0..setting("FUZZ_RUNS", 20_000)).for_each(|_| check(&mut random));
}
