//! The safeguards, each with an edit that removes it and the tests that must then fail.

/// A safeguard, and how to see that its tests depend on it.
pub struct Guard {
    pub name: &'static str,
    /// A file, code that it holds once, and what to put in its place.
    pub edits: &'static [(&'static str, &'static str, &'static str)],
    pub tests: &'static str,
    /// `newer` for Valkey 9 and Oracle MySQL, `postgres`, or empty for the system's servers.
    pub servers: &'static str,
}

macro_rules! guards {
    ($($name:literal $(on $servers:ident)?: [$($edit:expr),+] => $tests:literal;)*) => {
        pub const GUARDS: &[Guard] = &[$(Guard {
            name: $name, edits: &[$($edit),+], tests: $tests,
            servers: stringify!($($servers)?),
        },)*];
    };
}

mod daemon;
mod database;
mod module;

pub fn all() -> impl Iterator<Item = &'static Guard> {
    [module::GUARDS, database::GUARDS, daemon::GUARDS].into_iter().flatten()
}
