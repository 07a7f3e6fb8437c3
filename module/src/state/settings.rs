//! This file defines the module's `counter.*` settings, with their defaults and ranges.

use std::ffi::CStr;
use std::ops::RangeInclusive;

/// The description of one numeric setting for Redis's `CONFIG` command: its name, its allowed
/// values, and the field of [`Settings`] that stores it.
pub struct Setting {
    pub name: &'static CStr,
    pub range: RangeInclusive<i64>,
    pub field: fn(&mut Settings) -> &mut i64,
}

macro_rules! settings {
    ($($field:ident: $name:literal = $default:expr, $range:expr;)*) => {
        /// The current values of the module's settings.
        #[derive(Debug, Clone, Copy)]
        pub struct Settings {
            $(pub $field: i64,)*
            /// The value of `counter.strict`, the one setting that is not a number.
            pub strict: bool,
            /// Whether the server has `cluster-enabled`. A counter can then move to another node
            /// for a while, and be flushed there without this node being told.
            pub in_cluster: bool,
        }

        impl Default for Settings {
            fn default() -> Self {
                Self { $($field: $default,)* strict: false, in_cluster: false }
            }
        }

        pub const SETTINGS: &[Setting] =
            &[$(Setting { name: $name, range: $range, field: |all| &mut all.$field },)*];
    };
}

const DAY_MS: i64 = 86_400_000;
/// The highest allowed value of `counter.token-window-ms`, which sets how long a node remembers the
/// `ID` token of an increment.
pub(crate) const LONGEST_WINDOW_MS: i64 = 7 * DAY_MS;
/// The highest allowed value of `counter.max-models`, which limits the number of models on a node.
pub const MOST_MODELS: i64 = 16_384;

settings! {
    ttl_ms: c"ttl-ms" = 3_600_000, 1..=365 * DAY_MS;
    missing_ttl_ms: c"missing-ttl-ms" = 5_000, 1..=DAY_MS;
    refresh_ms: c"refresh-ms" = 60_000, 1..=30 * DAY_MS;
    load_timeout_ms: c"load-timeout-ms" = 250, 0..=10_000;
    token_window_ms: c"token-window-ms" = 120_000, 1..=LONGEST_WINDOW_MS;
    max_dirty: c"max-dirty" = 10_000_000, 1..=1_000_000_000;
    max_loads: c"max-loads" = 100_000, 1..=10_000_000;
    max_models: c"max-models" = 1_024, 1..=MOST_MODELS;
    max_batch: c"max-batch" = 10_000, 1..=100_000;
    max_tokens: c"max-tokens" = 12_000_000, 1..=1_000_000_000;
    max_counter_tokens: c"max-counter-tokens" = 10_000_000, 1..=1_000_000_000;
    max_holds: c"max-holds" = 100_000, 1..=10_000_000;
}
