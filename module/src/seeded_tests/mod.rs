//! This module has helpers for tests that try many random cases. The environment variable `SEED`
//! chooses the cases, and `FUZZ_RUNS` says how many there are.

mod arguments;

use fastrand::Rng;

pub use arguments::{mutate, nearly_right_arguments};

/// Returns the number in an environment variable, or `default` if the variable is not set.
pub fn setting(name: &str, default: u64) -> u64 {
    std::env::var(name).map_or(default, |text| text.parse().expect("a number"))
}

/// Calls `check` with a seeded random generator, as many times as the environment variable
/// `FUZZ_RUNS` says (20,000 by default).
pub fn cases(mut check: impl FnMut(&mut Rng)) {
    let mut random = Rng::with_seed(setting("SEED", 0));
    (0..setting("FUZZ_RUNS", 20_000)).for_each(|_| check(&mut random));
}
