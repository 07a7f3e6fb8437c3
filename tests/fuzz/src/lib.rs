//! What the fuzzer checks. `make fuzz` runs it under libFuzzer, and `fuzz_seeds.rs` among the tests
//! replays the seeds.
//!
//! Each module is one target, with two functions:
//!
//! - `check` takes any bytes, and panics only if the product has a bug. It returns whether the
//!   product accepted the input.
//! - `seeds` gives inputs for the fuzzer to start from, each with what `check` must return. An input
//!   that has shown a bug is added to them.

pub mod commands;
pub mod ids;
pub mod leases;
mod node;
pub mod records;
pub mod urls;

/// An input, and whether the product must accept it.
pub type Seed = (Vec<u8>, bool);

fn seeds_of(accepted: &[&str], refused: &[&str]) -> Vec<Seed> {
    let seed = |is_accepted| move |text: &&str| (text.as_bytes().to_vec(), is_accepted);
    accepted.iter().map(seed(true)).chain(refused.iter().map(seed(false))).collect()
}

/// Parts the input at its first line break.
fn first_line(input: &[u8]) -> (&[u8], &[u8]) {
    let mut parts = input.splitn(2, |byte| *byte == b'\n');
    (parts.next().unwrap_or_default(), parts.next().unwrap_or_default())
}

/// Puts the seeds into the folder that `FUZZ_CORPUS` names, if that is set.
pub fn plant(seeds: &[Seed]) {
    let Some(folder) = std::env::var_os("FUZZ_CORPUS") else { return };
    for (number, (input, _)) in seeds.iter().enumerate() {
        let file = std::path::Path::new(&folder).join(format!("seed-{number}"));
        std::fs::write(file, input).expect("FUZZ_CORPUS must name a folder that can be written");
    }
}

/// Makes a libFuzzer program of a module.
#[macro_export]
macro_rules! target {
    ($name:ident) => {
        libfuzzer_sys::fuzz_target!(
            init: $crate::plant(&$crate::$name::seeds()),
            |input: &[u8]| {
                $crate::$name::check(input);
            }
        );
    };
}
