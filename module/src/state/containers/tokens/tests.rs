//! These tests compare the hash tables that remember `ID` tokens with a plain `HashMap`.

use std::collections::HashMap;

use super::*;
use crate::state::formats::fingerprint::reply_token;

const START: Ms = 1_800_000_000_000;

fn put(tokens: &mut Tokens, key: &[u8], token: &[u8], until: Ms, now: Ms) {
    tokens.apply(Owner::of(key), &Op::PutToken { token, until }, now);
}

#[test]
fn tokens_are_kept_and_counted_as_in_a_map_while_sets_grow_shrink_and_are_copied() {
    for seed in 0..4 {
        let mut random = fastrand::Rng::with_seed(seed);
        let (mut tokens, mut map, mut now) = (Tokens::new(&mut random), HashMap::new(), START);
        for step in 0..40_000 {
            // One counter gets so many tokens that its hash table is split into parts. From step
            // 25,000 on it gets so few that the parts are merged again.
            let is_hot = step < 25_000 && random.u8(..4) > 0;
            let (key, token) =
                ([if is_hot { 0 } else { random.u8(..) }], random.u16(..).to_le_bytes());
            now += if step == 30_000 { 60 * 86_400_000 } else { random.i64(0..3) };
            let until = Tokens::expiry([50, 9_000, 9_000, 20_000][random.usize(..4)], now);
            let known = map.get(&(key, token)).copied().filter(|until| *until > now);
            assert_eq!(tokens.seen(Owner::of(&key), &token, now), known);
            let located = if step % 2 == 0 { tokens.locate(&key, &token) } else { None };
            match located {
                Some(located) => {
                    assert_eq!(
                        tokens.add(located, until, usize::MAX, now).is_some(),
                        known.is_none()
                    );
                    map.insert((key, token), known.unwrap_or(until));
                }
                None => {
                    put(&mut tokens, &key, &token, until, now);
                    map.insert((key, token), until.max(known.unwrap_or(0)));
                }
            }
            tokens.sweep(random.usize(..20), now);
            if step % 2_500 == 0 {
                map.retain(|_, until| *until > now);
                let hot = map.keys().filter(|(key, _)| *key == [0]).count();
                assert_eq!(tokens.count(now), map.len());
                assert_eq!(tokens.count_of(Owner::of(&[0]), 0, now), hot);
                let mut copy = Tokens::new(&mut random);
                for (owner, packed) in tokens.all(now) {
                    copy.apply(Owner(owner.try_into().unwrap()), &packed.op(), now);
                }
                tokens = copy;
            }
        }
        now += 30_000;
        (0..2).for_each(|_| tokens.sweep(usize::MAX, now));
        assert_eq!((tokens.count(now), tokens.sets.iter().count()), (0, 0));
    }
}

#[test]
fn a_token_outlasts_its_window_by_less_than_a_hundredth() {
    for window in [1, 127, 128, 1_000, 120_000, LONGEST_WINDOW_MS] {
        for now in START..START + 2_000 {
            let kept = Tokens::expiry(window, now) - now;
            assert!((window..=window + window / 128).contains(&kept), "{window}: {kept}");
        }
    }
}

#[test]
fn a_clock_that_goes_back_forgets_no_token() {
    let mut tokens = Tokens::new(&mut fastrand::Rng::with_seed(1));
    for (token, now) in [(b"a", START), (b"b", START - 5_000), (b"c", START - 9_000_000)] {
        put(&mut tokens, b"key", token, now + 100, now);
        assert!(tokens.seen(Owner::of(b"key"), token, now + 99).is_some());
        assert!(tokens.seen(Owner::of(b"key"), token, now + 100).is_none());
    }
    assert!(tokens.seen(Owner::of(b"key"), b"a", START).is_some());
}

#[test]
fn a_reply_of_any_size_is_read_back() {
    let mut tokens = Tokens::new(&mut fastrand::Rng::with_seed(1));
    for reply in [0, -1, 41, i32::MAX.into(), 1 << 31, -(1 << 31) - 1, 1 << 32, i64::MIN, i64::MAX]
    {
        let token = reply.to_string().into_bytes();
        assert_eq!(tokens.reply_to(Owner::of(b"key"), &token, START), None);
        put(&mut tokens, b"key", &reply_token(&token, reply), START + 100, START);
        assert_eq!(tokens.reply_to(Owner::of(b"key"), &token, START), Some(reply));
    }
}
