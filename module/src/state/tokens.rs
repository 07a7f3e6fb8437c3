//! The `ID` tokens seen within their window. They outlive the key, so eviction forgets none.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Bound;
use std::rc::Rc;

use super::Ms;

#[derive(Default)]
pub struct Tokens {
    /// By key, a closing brace, and token. A key holds one closing brace, so this splits one way.
    until: BTreeMap<Rc<[u8]>, Ms>,
    by_expiry: BTreeSet<(Ms, Rc<[u8]>)>,
}

fn joined(key: &[u8], token: &[u8]) -> Vec<u8> {
    [key, b"}", token].concat()
}

impl Tokens {
    pub fn len(&self) -> usize {
        self.until.len()
    }

    pub fn seen(&self, key: &[u8], token: &[u8], now: Ms) -> bool {
        self.until.get(&*joined(key, token)).is_some_and(|until| *until > now)
    }

    pub fn put(&mut self, key: &[u8], token: &[u8], until: Ms) {
        let name: Rc<[u8]> = joined(key, token).into();
        let known = self.until.entry(Rc::clone(&name)).or_insert(until);
        self.by_expiry.remove(&(*known, Rc::clone(&name)));
        *known = until.max(*known);
        self.by_expiry.insert((*known, name));
    }

    pub fn expire(&mut self, now: Ms, budget: usize) {
        for _ in 0..budget {
            if self.by_expiry.first().is_none_or(|(until, _)| *until > now) {
                return;
            }
            if let Some((_, name)) = self.by_expiry.pop_first() {
                self.until.remove(&name);
            }
        }
    }

    /// The tokens of one counter.
    pub fn of(&self, key: &[u8]) -> impl Iterator<Item = (&[u8], Ms)> {
        let prefix = if self.until.is_empty() { Vec::new() } else { joined(key, b"") };
        self.until
            .range::<[u8], _>((Bound::Included(&*prefix), Bound::Unbounded))
            .map_while(move |(name, until)| Some((name.strip_prefix(&*prefix)?, *until)))
    }

    /// Every key and token.
    pub fn iter(&self) -> impl Iterator<Item = (&[u8], &[u8], Ms)> {
        self.until.iter().filter_map(|(name, until)| {
            let (at, _) = name.iter().enumerate().filter(|(_, b)| **b == b'}').nth(1)?;
            Some((&name[..at], &name[at + 1..], *until))
        })
    }
}
