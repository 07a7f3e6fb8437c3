//! Packed leases and ACKs. Whatever is read must be written again as it was.

use counter::commands::parse;
use counter_protocol::packed::{read_counter, write_ack, write_lease};
use counter_protocol::{Answer, Delta, DeltaId};

use crate::Seed;

const MAX_BATCH: i64 = 100;

fn lease(bytes: &[u8]) -> bool {
    let (mut rest, mut counters) = (bytes, Vec::new());
    while !rest.is_empty() {
        let Some((key, deltas)) = read_counter(&mut rest) else { return false };
        counters.push((key, deltas.collect::<Vec<_>>()));
    }
    let borrowed: Vec<_> = counters.iter().map(|(key, deltas)| (*key, &deltas[..])).collect();
    assert_eq!(write_lease(&borrowed), bytes);
    true
}

fn ack(bytes: &[u8]) -> bool {
    let Ok(answers) = parse::packed_ack(bytes, MAX_BATCH) else { return false };
    assert!(answers.len() as i64 <= MAX_BATCH);
    assert_eq!(parse::packed_ack(&write_ack(answers.iter().copied()), MAX_BATCH), Ok(answers));
    true
}

pub fn check(input: &[u8]) -> bool {
    [lease(input), ack(input)].contains(&true)
}

pub fn seeds() -> Vec<Seed> {
    let delta = |sequence, amount| Delta { id: DeltaId { run: u64::MAX, sequence }, amount };
    let deltas = [delta(1, i64::MIN), delta(2, 5)];
    let plain = write_lease(&[(b"{posts:1}:likes", &deltas), (b"{posts:\xff\0}:views", &[])]);
    let cut_short = plain[..plain.len() - 1].to_vec();
    let mut lacks_its_deltas = write_lease::<Delta>(&[(b"{a:1}:b", &[])]);
    lacks_its_deltas[11..].fill(0xff);
    let answers =
        [(0, Answer::Value(-1)), (1, Answer::Missing), (2, Answer::Unknown), (3, Answer::Added)];
    vec![
        (plain, true),
        (write_lease(&[(b"staging:{posts:1}:likes", &deltas[..1])]), true),
        (write_ack(answers.into_iter()), true),
        (cut_short, false),
        (lacks_its_deltas, false),
        (write_ack(std::iter::repeat_n((0, Answer::Added), MAX_BATCH as usize + 1)), false),
    ]
}
