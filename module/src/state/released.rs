//! Which counters had a hold lately. A value that an application read before the holder's write
//! must not be seeded afterwards, even if the key has been deleted or evicted since.

use std::collections::{HashMap, VecDeque};

use super::Ms;

/// No application takes this long between reading a value and seeding it.
const MEMORY_MS: Ms = 600_000;
const CAPACITY: usize = 100_000;

/// It errs only towards yes, which costs a load.
#[derive(Default)]
pub struct Released {
    /// Until when each key is remembered, by its hash.
    until: HashMap<u64, Ms>,
    oldest_first: VecDeque<(u64, Ms)>,
    /// Until then, some key that should be remembered has been dropped for lack of room.
    incomplete_until: Ms,
}

fn hash(key: &[u8]) -> u64 {
    ahash::RandomState::with_seeds(1, 2, 3, 4).hash_one(key)
}

impl Released {
    pub fn note(&mut self, key: &[u8], now: Ms) {
        if self.oldest_first.len() >= CAPACITY
            && let Some((oldest, until)) = self.oldest_first.pop_front()
            && self.until.get(&oldest) == Some(&until)
        {
            self.until.remove(&oldest);
            self.incomplete_until = self.incomplete_until.max(until);
        }
        let (key, until) = (hash(key), now + MEMORY_MS);
        if self.until.insert(key, until) != Some(until) {
            self.oldest_first.push_back((key, until));
        }
    }

    pub fn may_contain(&self, key: &[u8], now: Ms) -> bool {
        now < self.incomplete_until || self.until.get(&hash(key)).is_some_and(|until| now < *until)
    }
}
