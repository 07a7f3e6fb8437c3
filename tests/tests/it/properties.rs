//! Seeded property tests and fuzzing of the pure code. `SEED` and `FUZZ_RUNS` vary them.
//!
//! Runs on: the system's servers.

use std::collections::BTreeSet;

use counter::commands::parse;
use counter::state::{self, Cell, ColumnState, HashIndex, Hold, LeaseKind, Op, Place, Queue};
use counter_client::{Key, checked_prefix};
use counter_tests::setting;
use fastrand::Rng;

fn cases(mut check: impl FnMut(&mut Rng)) {
    let mut random = Rng::with_seed(setting("SEED", 0));
    (0..setting("FUZZ_RUNS", 20_000)).for_each(|_| check(&mut random));
}

fn mutate(random: &mut Rng, bytes: &mut Vec<u8>) {
    let byte =
        if random.bool() { random.u8(..) } else { *random.choice(b"{}:_09-\0\xff\x80").unwrap() };
    let at = random.usize(..=bytes.len());
    match random.u8(..4) {
        0 => bytes.truncate(at),
        1 if at < bytes.len() => bytes[at] = byte,
        2 if at < bytes.len() => _ = bytes.remove(at),
        _ => bytes.insert(at, byte),
    }
}

/// Arguments that are nearly right.
pub fn words(random: &mut Rng, lease: &[u8]) -> Vec<Vec<u8>> {
    let known = "{a:1}:b {a:2}:b {a}:deadlines 0 1 -1 2 7 9223372036854775807 -9223372036854775808 ID MIN MAX MODEL a \
                 IFEQ BIND FIRST LOST MOVED DATABASE ADDRESS COLUMNS DIRTY 00000000000000a1 p:{a:1}:b p:{a} \
                 COUNT LEASE BLOCK UPTO BY WHY STUCK DELAY KEYS MISSING UNKNOWN 00000000000000000000000000000001";
    let known: Vec<&[u8]> = known.split_whitespace().map(str::as_bytes).chain([lease]).collect();
    let likely_first = [known[0], known[0], known[1], known[2], lease];
    let mut words = Vec::new();
    for at in 0..random.usize(..6) {
        let choices = if at < 2 && random.bool() { &likely_first[..] } else { &known[..] };
        let mut word = random.choice(choices).unwrap().to_vec();
        if random.u8(..12) == 0 {
            mutate(random, &mut word);
        }
        words.push(word);
    }
    words
}

#[test]
fn module_and_client_agree_on_which_keys_are_valid() {
    let (mut valid, mut invalid) = (0, 0);
    cases(|random| {
        let mut part = |limit: usize| {
            "a".repeat(*random.choice(&[1, 2, 3, limit - 1, limit, limit + 1]).unwrap())
        };
        let bytes = format!("{}{{{}:{}}}:{}", &part(129)[1..], part(64), part(1024), part(64));
        let mut bytes = bytes.into_bytes();
        (0..random.u8(..3)).for_each(|_| mutate(random, &mut bytes));
        let (prefix, rest) = bytes.split_at(bytes.iter().position(|b| *b == b'{').unwrap_or(0));
        let is_prefix = str::from_utf8(prefix).is_ok_and(|text| checked_prefix(text).is_ok());
        match (Key::parse(rest).ok().filter(|_| is_prefix), state::model_of(&bytes)) {
            (Some(key), Ok(model)) => {
                assert!(model.starts_with(prefix) && model.ends_with(key.model().as_bytes()));
                assert_eq!(Key::new(key.model(), key.id(), key.column()).unwrap().as_bytes(), rest);
                valid += 1;
            }
            (None, Err(_)) => invalid += 1,
            verdicts => panic!("{}: {verdicts:?}", bytes.escape_ascii()),
        }
    });
    assert!(valid > 0 && invalid > 0);
}

fn record(random: &mut Rng) -> Vec<Op<'static>> {
    let column = [ColumnState::Cold, ColumnState::Missing, ColumnState::Value(random.i64(..))]
        [random.usize(..3)];
    let mut ops = vec![Op::Key { column, expires: random.bool().then(|| random.i64(0..)) }];
    for token in [&b"s"[..], b"t}\0", b"u"].into_iter().take(random.usize(..4)) {
        let id = state::DeltaId { run: random.u64(..), sequence: random.u64(1..1 << 62) };
        ops.push(match random.u8(..5) {
            0 => Op::PutDelta(state::MarkedDelta {
                id,
                amount: random.i64(..),
                mark: random.u64(..),
            }),
            1 => Op::DropDelta(id),
            2 => Op::PutHold(Hold { token: random.u128(..), until: random.i64(..) }),
            3 => Op::DropHold(random.u128(..)),
            _ => Op::PutToken { token, until: random.i64(..) },
        });
    }
    ops
}

#[test]
fn records_round_trip_and_no_prefix_of_one_decodes() {
    cases(|random| {
        let ops = record(random);
        let bytes = state::encode(&ops);
        assert_eq!(state::decode(&bytes).unwrap(), ops);
        assert!(state::decode(&bytes[..random.usize(..bytes.len())]).is_err());
    });
}

#[test]
fn fuzzed_payloads_are_refused_or_survive_a_save() {
    let mut accepted = 0;
    let mut node = state::State::new(Default::default(), 1, 1);
    cases(|random| {
        let mut bytes = state::encode(&record(random));
        (0..random.u8(..4)).for_each(|_| mutate(random, &mut bytes));
        let key = format!("{{a:{}}}:b", accepted / 3);
        let Ok(mut cell) = Cell::decode(key.as_bytes(), &bytes) else { return };
        accepted += 1;
        node.arrive(Some(key.as_bytes()), &mut cell, 1).unwrap();
        node.view(key.as_bytes(), Some(cell.cached()), 2).value();
        assert!(Cell::decode(key.as_bytes(), &node.dump(key.as_bytes(), cell.cached(), 1)).is_ok());
        if accepted % 3_000 == 0 {
            node.clear(1);
        }
    });
    assert!(accepted > 0);
}

#[test]
fn fuzzed_arguments_parse_to_requests_within_their_limits() {
    let mut parsed = 0;
    cases(|random| {
        let args = words(random, b"00ff");
        let rest = &args[args.len().min(1)..];
        rest.iter().for_each(|bytes| _ = parse::packed_ack(bytes.as_ref(), 100));
        if let Ok(request) = parse::increment(
            rest,
            if random.bool() { parse::Sign::Plus } else { parse::Sign::Minus },
        ) {
            assert!(request.token.is_none_or(|token| (1..=128).contains(&token.len())));
            assert!(request.min.zip(request.max).is_none_or(|(min, max)| min <= max));
            parsed += 1;
        }
        if let Ok((request, block)) = parse::lease(rest, LeaseKind::Flush, 5) {
            assert!(
                (1..=5).contains(&request.count)
                    && request.lease_ms > 0
                    && block.is_none_or(|ms| ms >= 0)
            );
        }
        assert!(parse::nack(rest).map_or(true, |refusal| refusal.delay_ms >= 0));
        let _ = (parse::backlog(rest), parse::set(rest), parse::binding(rest));
        for arg in &args {
            let _ = (
                parse::answer(arg),
                parse::lease_token(arg),
                parse::hold_token(arg),
                parse::hold_ms(arg),
            );
        }
    });
    assert!(parsed > 0);
}

#[test]
fn a_queue_behaves_as_a_sorted_set() {
    let mut random = Rng::with_seed(setting("SEED", 0));
    let (mut queue, mut set) = (Queue::default(), BTreeSet::new());
    for step in 0..setting("FUZZ_RUNS", 20_000) {
        // It grows and shrinks by turns, at its ends and in its middle.
        let stamp = if random.bool() { step } else { random.u64(..=step) };
        let place = Place::new(stamp, random.u32(..3));
        if random.u8(..10) < [8, 2][(step / 3_000 % 2) as usize] {
            set.insert(place).then(|| queue.insert(place));
        } else {
            let place = [set.first(), set.range(place..).next(), None][random.usize(..3)]
                .map_or(place, |p| *p);
            set.remove(&place);
            queue.remove(place);
        }
        assert_eq!((queue.len(), queue.first()), (set.len(), set.first().copied()));
        if step % 100 == 0 {
            assert!(queue.iter().eq(set.iter().copied()));
            assert!(queue.since(stamp).eq(set.range(Place::new(stamp, 0)..).copied()));
        }
    }
}

#[test]
fn a_hash_index_behaves_as_a_set() {
    let mut random = Rng::with_seed(setting("SEED", 0));
    let (mut index, mut set) = (HashIndex::default(), BTreeSet::new());
    // Few hashes, so that they collide, and around zero, so that searches wrap round the end.
    let hash_of = |handle: u32| (handle % 61).wrapping_sub(30).wrapping_mul(3);
    for step in 0..setting("FUZZ_RUNS", 20_000) {
        let handle = random.u32(..300);
        if step / 3_000 % 2 == 0 && random.bool() {
            set.insert(handle).then(|| index.insert(hash_of(handle), handle));
        } else {
            set.remove(&handle);
            index.remove(hash_of(handle), handle);
            index.shrink(random.usize(..2) * 16);
        }
        for handle in [handle, random.u32(..300), random.u32(..300)] {
            let found = index.find(hash_of(handle), |other| other == handle);
            assert_eq!(found, set.get(&handle).copied());
        }
    }
}
