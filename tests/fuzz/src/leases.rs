//! Packed leases and ACKs. The module and the syncer each have their own half of the format, so what
//! one reads, the other must write again as it was.

use counter::commands::packed as module;
use counter::state::{self, Answer};
use counter_syncer::ledger::Counter;
use counter_syncer::parsers::{Column, packed as syncer};

use crate::Seed;

const MAX_BATCH: i64 = 100;

fn lease(prefix: &str, bytes: &[u8]) -> bool {
    let Ok(counters) = syncer::counters(prefix, bytes) else { return false };
    let in_module = |(counter, position): (&Counter, u32)| {
        assert_eq!(counter.position, position);
        let deltas = counter.deltas.iter().map(|delta| state::Delta {
            id: state::DeltaId { run: delta.id.run, sequence: delta.id.sequence },
            amount: delta.amount,
            born: 0,
        });
        ([prefix.as_bytes(), counter.key.as_bytes()].concat(), deltas.collect())
    };
    let owned: Vec<(Vec<u8>, Vec<state::Delta>)> =
        counters.iter().zip(0..).map(in_module).collect();
    assert!(owned.iter().all(|(key, _)| state::model_of(key).is_ok()));
    let borrowed: Vec<_> = owned.iter().map(|(key, deltas)| (&key[..], &deltas[..])).collect();
    assert_eq!(module::lease(&borrowed), bytes);
    true
}

/// The ACK that a syncer writes to give these answers.
fn ack_of(answers: &[(usize, Answer)]) -> Vec<u8> {
    let key: counter_client::Key = "{a:1}:b".parse().expect("a valid key");
    let counter = |position: usize| Counter {
        key: key.clone(),
        deltas: Default::default(),
        position: position as u32,
    };
    let counters: Vec<Counter> = answers.iter().map(|(position, _)| counter(*position)).collect();
    let columns = answers.iter().map(|(_, answer)| match *answer {
        Answer::Read(state::Column::Value(value)) => Column::Value(value.into()),
        Answer::Read(state::Column::Missing) => Column::Missing,
        Answer::Read(state::Column::Cold) => Column::Unknown,
        Answer::Added => Column::Added,
    });
    syncer::answers(&counters.iter().zip(columns).collect::<Vec<_>>())
}

fn ack(bytes: &[u8]) -> bool {
    let Ok(answers) = module::answers(bytes, MAX_BATCH) else { return false };
    assert!(answers.len() as i64 <= MAX_BATCH);
    assert_eq!(module::answers(&ack_of(&answers), MAX_BATCH), Ok(answers));
    true
}

pub fn check(input: &[u8]) -> bool {
    [lease("", input), lease("staging:", input), ack(input)].contains(&true)
}

pub fn seeds() -> Vec<Seed> {
    let delta = |sequence, amount| state::Delta {
        id: state::DeltaId { run: u64::MAX, sequence },
        amount,
        born: 0,
    };
    let deltas = [delta(1, i64::MIN), delta(2, 5)];
    let plain = module::lease(&[(b"{posts:1}:likes", &deltas), (b"{posts:\xff\0}:views", &[])]);
    let cut_short = plain[..plain.len() - 1].to_vec();
    let mut claims_more_deltas = module::lease(&[(b"{a:1}:b", &[])]);
    claims_more_deltas[11..].fill(0xff);
    let columns = [state::Column::Value(-1), state::Column::Missing, state::Column::Cold];
    let answers = columns.map(Answer::Read).into_iter().chain([Answer::Added]);
    let answers: Vec<_> = answers.enumerate().collect();
    vec![
        (plain, true),
        (module::lease(&[(b"staging:{posts:1}:likes", &deltas[..1])]), true),
        (ack_of(&answers), true),
        (cut_short, false),
        (claims_more_deltas, false),
        (ack_of(&vec![(0, Answer::Added); MAX_BATCH as usize + 1]), false),
    ]
}
