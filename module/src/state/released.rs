//! Which counters had a hold lately. A value that an application read before the holder's write
//! must not be seeded afterwards, even if the key has been deleted or evicted since.

use super::Ms;

/// No application takes this long between reading a value and seeding it.
const MEMORY_MS: Ms = 600_000;
const BUCKETS: usize = 1 << 14;

/// Of fixed size: counters share buckets, and a false alarm only costs a load.
#[derive(Default)]
pub struct Released(Vec<Ms>);

fn bucket(key: &[u8]) -> usize {
    ahash::RandomState::with_seeds(1, 2, 3, 4).hash_one(key) as usize % BUCKETS
}

impl Released {
    pub fn note(&mut self, key: &[u8], now: Ms) {
        self.0.resize(BUCKETS, Ms::MIN);
        self.0[bucket(key)] = now + MEMORY_MS;
    }

    pub fn may_contain(&self, key: &[u8], now: Ms) -> bool {
        self.0.get(bucket(key)).is_some_and(|until| now < *until)
    }
}
