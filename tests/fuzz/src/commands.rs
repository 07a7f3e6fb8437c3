//! Command arguments. The input is commands with semicolons between, such as `INCR {a:1}:n 5`. Each is parsed
//! as the module parses it, and run on a real state. `$` stands for the token of the last lease.

use counter::commands::parse::{self, Sign};
use counter::state::{Delivery, Error, Hold, LeaseKind, Take, Unrestricted, WaitingRead, model_of};
use counter_protocol::key::row_of;

use crate::node::Node;
use crate::{Seed, seeds_of};

const UNKNOWN: Error = Error::Invalid("no such command");

/// Runs a command whose first argument is a key.
fn on_key(node: &mut Node, command: &[u8], name: &[u8], args: &[&[u8]]) -> Result<(), Error> {
    model_of(name)?;
    let now = node.now;
    let (state, key) = node.open(name);
    match (command, args) {
        (b"INCR" | b"DECR", _) => {
            let sign = if command == b"DECR" { Sign::Minus } else { Sign::Plus };
            let request = parse::increment(args, sign)?;
            let located = request.token.and_then(|token| state.locate_token(name, token));
            let extended = key.cached.and_then(|cached| match located {
                Some(token) => state.extend_once(name, cached, &request, token, now),
                None => state.extend(name, cached, &request),
            });
            if extended.is_some() {
                return Ok(());
            }
            state.increment(name, key, &request, now).map(drop)
        }
        (b"SET", _) => state.set(name, key, &parse::set(args)?, now).map(drop),
        (b"SEED", [value]) => state.seed(name, key, parse::integer(value, "value")?, now).map(drop),
        (b"HOLD", [ms]) => {
            let until = now + parse::hold_ms(ms)?;
            state.hold(name, key, Hold { token: 1, until }, now)
        }
        (b"RELEASE", [token]) => {
            state.release(name, key, parse::hold_token(token).ok_or(UNKNOWN)?, now).map(drop)
        }
        (b"FILL", [token, value]) => {
            let (token, column) = (parse::lease_token(token)?, parse::answer(value)?.into());
            state.fill(token, name, key, column, Delivery::Cache, now).map(drop)
        }
        (b"GET", []) => {
            state.request_load(name, &state.view(name, key.cached, now), now)?;
            if state.expects_load(name, now) {
                state.await_load(name, WaitingRead { client: 1, position: 0 });
            }
            Ok(())
        }
        (b"INVALIDATE", []) => state.invalidate(name, key, now).map(drop),
        (b"DEL", []) => {
            key.cached = None;
            Ok(())
        }
        _ => Err(UNKNOWN),
    }
}

/// Runs DRAIN or LOAD. Returns the lease's token, if there is one.
fn lease(node: &mut Node, kind: LeaseKind, args: &[&[u8]]) -> Result<Option<String>, Error> {
    let (state, now) = (&mut node.state, node.now);
    if let (LeaseKind::Flush, Some(bind)) = (kind, parse::binding(args)?) {
        state.bind(&bind, now)?;
        return Ok(None);
    }
    if let (LeaseKind::Flush, Some((ms, _))) = (kind, parse::retirement(args)?) {
        state.retire(ms, now);
        return Ok(None);
    }
    let max_batch = state.settings.max_batch;
    let (request, block_ms) = parse::lease(args, kind, max_batch)?;
    assert!(request.lease_ms > 0 && block_ms.is_none_or(|ms| ms >= 0));
    Ok(state.lease(&request, &mut Unrestricted, now)?.map(|lease| {
        // Only the last row of a lease may go beyond its COUNT.
        let last_row = row_of(lease.counters.last().expect("a lease is not empty").0);
        let mut beyond = lease.counters.iter().skip(request.count - 1);
        assert!(request.take == Take::Rows || lease.counters.len() <= request.count);
        assert!(
            request.count as i64 <= max_batch && beyond.all(|(key, _)| row_of(key) == last_row)
        );
        format!("{:016x}", lease.token)
    }))
}

fn ack(node: &mut Node, token: &[u8], form: &[u8], answer: &[u8]) -> Result<(), Error> {
    let (token, now) = (parse::lease_token(token)?, node.now);
    let mut answers = Vec::new();
    if form == b"PACKED" {
        for (position, answer) in parse::packed_ack(answer, node.state.settings.max_batch)? {
            node.state.prefetch_leased(token, [position].into_iter());
            answers
                .extend(node.state.leased_key(token, position, now).map(|k| (k.to_vec(), answer)));
        }
    } else {
        model_of(form)?;
        answers.push((form.to_vec(), parse::answer(answer)?));
    }
    for (name, answer) in answers {
        let (state, key) = node.open(&name);
        state.ack(token, &name, key, answer, now)?;
    }
    Ok(())
}

fn run(node: &mut Node, words: &[&[u8]]) -> Result<Option<String>, Error> {
    match words {
        [b"DRAIN", args @ ..] => return lease(node, LeaseKind::Flush, args),
        [b"LOAD", args @ ..] => return lease(node, LeaseKind::Load, args),
        [b"ACK", token, form, answer] => ack(node, token, form, answer)?,
        [b"NACK", token, args @ ..] => {
            node.state.nack(parse::lease_token(token)?, &parse::nack(args)?, node.now);
        }
        [b"BACKLOG", args @ ..] => {
            let ask = parse::backlog(args)?;
            for backlog in node.state.backlog(ask.model) {
                node.state.stuck(backlog.model, ask.stuck.unwrap_or(0), node.now);
                node.state.dirty_keys(backlog.model, ask.dirty_from.unwrap_or(0), 10);
            }
        }
        [b"DUE", args @ ..] => _ = parse::due_from(args)?,
        [b"WAIT", ms] => node.wait(parse::hold_ms(ms)?),
        [command, name, args @ ..] => on_key(node, command, name, args)?,
        _ => return Err(UNKNOWN),
    }
    Ok(None)
}

/// Runs every command, and returns the last refusal.
pub(crate) fn run_all(node: &mut Node, script: &[u8]) -> Result<(), Error> {
    let (mut token, mut outcome) = (String::new(), Ok(()));
    for command in script.split(|byte| *byte == b';') {
        let words = command.split(|byte| *byte == b' ');
        let words: Vec<&[u8]> =
            words.map(|w| if w == b"$" { token.as_bytes() } else { w }).collect();
        match run(node, &words) {
            Ok(lease) => token = lease.unwrap_or(token),
            Err(error) => {
                // A line break in an error reply would be read as the start of the next reply.
                assert!(!error.to_string().contains(['\r', '\n']), "{error}");
                outcome = Err(error);
            }
        }
    }
    outcome
}

pub fn check(input: &[u8]) -> bool {
    let mut node = Node::new();
    let is_accepted = run_all(&mut node, input).is_ok();
    node.check_all_can_be_loaded();
    is_accepted
}

pub fn seeds() -> Vec<Seed> {
    seeds_of(
        &[
            "SEED {a:1}:n 41;INCR {a:1}:n 5 ID t MIN 0 MAX 50;DECR {a:1}:n;SET {a:1}:n 0 IFEQ 45 ID u",
            "DRAIN BIND FIRST MODEL p:{a} DATABASE a1 ADDRESS db COLUMNS n,m WITNESS 7-1;INCR p:{a:1}:n;\
             DRAIN MODEL p:{a} DATABASE a1 COUNT 2 LEASE 100 UPTO 9223372036854775807 BY me REPLY PACKED;\
             ACK $ PACKED \0\0\0\0A\0\0\0\0\0\0\0\0",
            "INCR {a:1}:n -9223372036854775808;DRAIN;NACK $ DELAY 5 WHY locked KEYS {a:1}:n;WAIT 6000;\
             BACKLOG MODEL a STUCK 1 DIRTY 0;DEL {a:1}:n;DRAIN;ACK $ {a:1}:n MISSING",
            "GET {a:1}:n;LOAD MODEL a BLOCK 0;FILL {a:1}:n $ 9223372036854775807;INVALIDATE {a:1}:n",
            "GET {a:1}:n;GET p:{b:1}:n;LOAD MODELS a\np:{b} COUNT 1;NACK $",
            "INCR {a:1}:n 1 ID a;INCR {a:1}:n 1 ID b;DRAIN RETIRE 5 HISTORY h;WAIT 200000;INCR {a:1}:n 1 ID a",
            "HOLD {a:1}:n 10;RELEASE {a:1}:n 00000000000000000000000000000001;HOLD {a:1}:n 1;WAIT 2",
            "INCR {a:1}:n;DRAIN MODEL a TAKE ROWS;INCR {a:1}:m;INCR {a:1}:n;DRAIN TAKE ROWS;\
             NACK $ DELAY 5 KEYS {a:1};NACK $;DRAIN COUNT 1 TAKE ROWS;ACK $ {a:1}:n 1;ACK $ {a:1}:m 1",
            "DRAIN BIND FIRST MODEL a DATABASE a1;INCR {a:1}:n;GET {a:1}:n;LOAD MODEL a;\
             DRAIN MODEL a TAKE ALL;ACK $ {a:1}:n UNKNOWN;DRAIN BIND NONE MODEL a DATABASE a1;DUE FROM 0",
        ],
        &[
            "DECR {a:1}:n -9223372036854775808",
            "INCR {a:1}:n 1 MIN 2 MAX 1",
            "INCR {a\r:1}:n",
            "DRAIN COUNT 6",
            "LOAD DATABASE a1",
            "DRAIN TAKE ALL",
            "LOAD TAKE ROWS",
        ],
    )
}
