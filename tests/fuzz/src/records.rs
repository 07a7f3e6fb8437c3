//! Stored records and DUMP payloads. The input is a list of steps, each of three bytes and a record:
//! what to do, with which key, and the record's length.

use counter::state::{
    Binding, Cell, ColumnState, DeltaId, Error, Hold, MarkedDelta, NodeOp, Op, Role, decode, encode,
};

use crate::node::Node;
use crate::{Seed, commands};

const KEYS: [&[u8]; 4] = [b"{a:1}:n", b"{a:2}:n", b"p:{b:1}:n", b"renamed"];
const RESTORE: u8 = 0;
const RESTORE_ELSEWHERE: u8 = 1;
const REPLAY: u8 = 2;
const LOAD: u8 = 3;
const REPLAY_NODE: u8 = 4;
/// The record is an input of the `commands` target, which then works on what has arrived.
const COMMAND: u8 = 5;
const FAIL_OVER: u8 = 6;
const KINDS: u8 = 7;

fn restore(node: &mut Node, origin: &[u8], name: &[u8], record: &[u8]) -> Result<(), Error> {
    let mut cell = Cell::decode(origin, record)?;
    node.state.admit(&cell, node.now)?;
    let outcome = node.state.arrive(Some(name), &mut cell, node.now);
    node.open(name).1.cached = Some(cell.cached());
    outcome
}

fn step(node: &mut Node, kind: u8, name: &[u8], record: &[u8]) -> Result<(), Error> {
    if let Ok(ops) = decode(record) {
        assert_eq!(decode(&encode(&ops)), Ok(ops));
    }
    let now = node.now;
    match kind % KINDS {
        RESTORE => restore(node, name, name, record),
        RESTORE_ELSEWHERE => restore(node, KEYS[0], name, record),
        REPLAY => {
            let (state, key) = node.open(name);
            state.replay(name, key, record, now)
        }
        LOAD => node.state.replay_snapshot(name, record, now),
        REPLAY_NODE => node.state.replay_node(record, now),
        COMMAND => commands::run_all(node, record),
        _ => node.state.change_role(Role::Primary, now),
    }
}

pub fn check(mut input: &[u8]) -> bool {
    let (mut node, mut is_accepted) = (Node::new(), true);
    while let [kind, key, length, rest @ ..] = input {
        let record;
        (record, input) = rest.split_at(rest.len().min(usize::from(*length)));
        is_accepted &= step(&mut node, *kind, KEYS[usize::from(*key) % KEYS.len()], record).is_ok();
    }
    node.wait(1);
    node.check_all_can_be_loaded();
    is_accepted
}

fn input(steps: &[(u8, u8, &[u8])]) -> Vec<u8> {
    let framed = |(kind, key, record): &(u8, u8, &[u8])| {
        [&[*kind, *key, u8::try_from(record.len()).expect("a short record")], *record].concat()
    };
    steps.iter().flat_map(framed).collect()
}

fn node_record(op: NodeOp) -> Vec<u8> {
    let mut node = Node::new();
    node.state.announce(op, node.now).expect("a valid op");
    node.state.take_announcements().concat()
}

pub fn seeds() -> Vec<Seed> {
    let id = DeltaId { run: 7, sequence: 1 };
    let later = Node::new().now + 1_000;
    let dump = encode(&[
        Op::Key { column: ColumnState::Value(41), expires: None },
        Op::PutDelta(MarkedDelta { id, amount: i64::MAX - 41, mark: 1 }),
        Op::PutHold(Hold { token: 9, until: later }),
        Op::PutToken { token: b"t", until: later },
    ]);
    let settled = encode(&[
        Op::DropDelta(id),
        Op::DropHold(9),
        Op::Key { column: ColumnState::Missing, expires: Some(later) },
    ]);
    let slots = || [0..=16_383].into_iter().collect();
    let [begin, adopt] =
        [NodeOp::BeginImport(slots()), NodeOp::AdoptImport(slots())].map(node_record);
    let binding =
        Binding { witnesses: vec![id], columns: ["n".into()].into(), ..Binding::default() };
    let bind = node_record(NodeOp::Bind(b"a".to_vec(), binding));
    let unbind = node_record(NodeOp::Unbind(b"a".to_vec()));
    let mut counted = Node::new();
    commands::run_all(&mut counted, b"SEED {a:1}:n 1;INCR {a:1}:n 1 ID t;SET {a:1}:n 0 ID u")
        .expect("valid commands");
    let cached = counted.keys[KEYS[0]].cached.expect("a key");
    let fingerprints = counted.state.dump(KEYS[0], cached, counted.now);
    let flush = b"DRAIN MODEL a;ACK $ {a:1}:n 5;INCR {a:1}:n 1 ID t MAX 9";
    vec![
        (input(&[(RESTORE, 0, &dump), (RESTORE_ELSEWHERE, 3, &dump), (COMMAND, 0, flush)]), true),
        (input(&[(LOAD, 1, &dump), (REPLAY, 1, &settled), (REPLAY_NODE, 0, &bind)]), true),
        (input(&[(REPLAY_NODE, 0, &begin), (RESTORE, 2, &dump), (REPLAY_NODE, 0, &adopt)]), true),
        (input(&[(REPLAY_NODE, 0, &begin), (REPLAY, 0, &dump), (FAIL_OVER, 0, b"")]), true),
        (input(&[(RESTORE, 0, &fingerprints), (COMMAND, 0, b"SET {a:1}:n 0 ID u")]), true),
        (input(&[(REPLAY_NODE, 0, &begin), (COMMAND, 0, b"INCR {a:1}:n")]), false),
        (input(&[(REPLAY_NODE, 0, &bind), (REPLAY_NODE, 0, &unbind)]), true),
        (input(&[(REPLAY_NODE, 0, &[&[2], &unbind[1..]].concat())]), false),
        (input(&[(RESTORE, 0, &settled)]), false),
        (input(&[(RESTORE, 0, &dump[..dump.len() - 1])]), false),
        (input(&[(REPLAY, 0, b"\xff\0")]), false),
    ]
}
