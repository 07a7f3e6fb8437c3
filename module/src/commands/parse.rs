//! This module parses command arguments. The parsers have no side effects. Whatever bytes they are
//! given, they return either a request or an error, and never panic.

use std::ops::RangeInclusive;

use counter_protocol::key::is_name;
use counter_protocol::packed;

use crate::state::{
    Answer, Bind, BindRequest, Database, DeltaId, Error, HoldToken, Increment, LeaseKind,
    LeaseRequest, LeaseToken, MOST_MODELS, Ms, Nack, Result, Selection, Set, Take, model_named,
};

const HOUR_MS: Ms = 3_600_000;
/// The longest time for which one `COUNTER.DRAIN RETIRE` command can make a node refuse
/// applications' writes. A syncer sends that command to a former primary after a failover. The time
/// is short, so that a node that got the command by mistake soon accepts writes again.
const LONGEST_RETIREMENT_MS: Ms = 10_000;
/// The maximum number of bytes that the module keeps of a free-form text from a syncer: the
/// syncer's name, its reason for giving counters back unflushed, or its database's address. A
/// longer text is truncated.
const MAX_NOTE: usize = 512;

fn text(bytes: &[u8], max_len: usize) -> Option<&str> {
    if bytes.len() > max_len { None } else { str::from_utf8(bytes).ok() }
}

pub fn integer(bytes: &[u8], name: &'static str) -> Result<i64> {
    text(bytes, 20).and_then(|text| text.parse().ok()).ok_or(Error::NotInteger(name))
}

pub fn ranged(bytes: &[u8], name: &'static str, range: RangeInclusive<i64>) -> Result<i64> {
    let number = integer(bytes, name).ok().filter(|number| range.contains(number));
    number.ok_or(Error::OutOfRange(name, *range.start(), *range.end()))
}

/// Parses `args` as `NAME value` pairs, and returns the value given for each of `names`. The pairs
/// may come in any order. An unknown or repeated name, or a missing value, gives an error with the
/// text in `usage`.
fn options<'a, const N: usize>(
    args: &'a [impl AsRef<[u8]>],
    names: [&str; N],
    usage: &'static str,
) -> Result<[Option<&'a [u8]>; N]> {
    let mut values = [None; N];
    for pair in args.chunks(2) {
        let at =
            names.iter().position(|name| pair[0].as_ref().eq_ignore_ascii_case(name.as_bytes()));
        match (at, pair.get(1)) {
            (Some(at), Some(value)) if values[at].is_none() => values[at] = Some(value.as_ref()),
            _ => return Err(Error::Invalid(usage)),
        }
    }
    Ok(values)
}

/// The direction of an increment: plus for INCR, and minus for DECR.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Sign {
    Plus,
    Minus,
}

/// Parses the arguments of INCR or DECR: `[delta] [ID token] [MIN n] [MAX n]`.
#[inline]
pub fn increment(args: &[impl AsRef<[u8]>], sign: Sign) -> Result<Increment<'_>> {
    const NAMES: [&str; 3] = ["ID", "MIN", "MAX"];
    const USAGE: &str = "syntax error: expected key [delta] [ID token] [MIN n] [MAX n]";
    let is_option = |arg: &[u8]| NAMES.iter().any(|name| arg.eq_ignore_ascii_case(name.as_bytes()));
    let (delta, rest) = match args.split_first() {
        Some((first, rest)) if !is_option(first.as_ref()) => {
            (integer(first.as_ref(), "delta")?, rest)
        }
        _ => (1, args),
    };
    let delta =
        if sign == Sign::Minus { delta.checked_neg().ok_or(Error::Overflow)? } else { delta };
    if rest.is_empty() {
        return Ok(Increment { delta, ..Increment::default() });
    }
    let [token, min, max] = options(rest, NAMES, USAGE)?;
    let token = valid_token(token)?;
    let min = min.map(|min| integer(min, "MIN")).transpose()?;
    let max = max.map(|max| integer(max, "MAX")).transpose()?;
    if min.zip(max).is_some_and(|(min, max)| min > max) {
        return Err(Error::Invalid("MIN is greater than MAX"));
    }
    Ok(Increment { delta, token, min, max })
}

fn valid_token(token: Option<&[u8]>) -> Result<Option<&[u8]>> {
    if token.is_some_and(|token| !(1..=Increment::MAX_TOKEN).contains(&token.len())) {
        return Err(Error::Invalid("an ID token is 1 to 128 bytes"));
    }
    Ok(token)
}

/// Parses the arguments of SET: `value [IFEQ old] [ID token]`.
pub fn set(args: &[impl AsRef<[u8]>]) -> Result<Set<'_>> {
    const USAGE: &str = "syntax error: expected key value [IFEQ old] [ID token]";
    let (value, rest) = args.split_first().ok_or(Error::Invalid(USAGE))?;
    let [if_equal, token] = options(rest, ["IFEQ", "ID"], USAGE)?;
    Ok(Set {
        value: integer(value.as_ref(), "value")?,
        if_equal: if_equal.map(|old| integer(old, "IFEQ")).transpose()?,
        token: valid_token(token)?,
    })
}

fn model(name: &[u8]) -> Result<&[u8]> {
    const INVALID: Error = Error::Invalid(
        "a model is 1 to 64 of A-Z a-z 0-9 _, or with a prefix, as in staging:{posts}",
    );
    model_named(name).ok_or(INVALID)
}

/// Parses a list of model names, one per line. The separator has to be a control character, because
/// a name may start with a key prefix, which may contain commas, spaces and the like.
fn models(lines: &[u8]) -> Result<Vec<Box<[u8]>>> {
    let lines = || lines.split(|byte| *byte == b'\n');
    if lines().nth(MOST_MODELS as usize).is_some() {
        return Err(Error::OutOfRange("the number of MODELS", 1, MOST_MODELS));
    }
    lines().map(|name| model(name).map(Box::from)).collect()
}

fn note(bytes: &[u8]) -> &[u8] {
    &bytes[..bytes.len().min(MAX_NOTE)]
}

/// The arguments of `COUNTER.BACKLOG`.
pub struct BacklogRequest<'a> {
    pub model: Option<&'a [u8]>,
    pub stuck: Option<usize>,
    /// If set, the reply lists dirty counters, oldest first, starting at this mark. A mark is a
    /// rising number, close to Unix microseconds, that orders a node's deltas.
    pub dirty_from: Option<u64>,
}

/// Parses the arguments of `COUNTER.BACKLOG`, the command that reports a node's pending work:
/// `[MODEL m] [STUCK n] [DIRTY mark]`.
pub fn backlog(args: &[impl AsRef<[u8]>]) -> Result<BacklogRequest<'_>> {
    const USAGE: &str = "syntax error: expected [MODEL m [DIRTY mark]] [STUCK n]";
    let [name, stuck, dirty] = options(args, ["MODEL", "STUCK", "DIRTY"], USAGE)?;
    if dirty.is_some() && name.is_none() {
        return Err(Error::Invalid(USAGE));
    }
    let mark = |mark| ranged(mark, "DIRTY", 0..=i64::MAX).map(|mark| mark as u64);
    Ok(BacklogRequest {
        model: name.map(model).transpose()?,
        stuck: stuck.map(|n| ranged(n, "STUCK", 0..=100)).transpose()?.map(|n| n as usize),
        dirty_from: dirty.map(mark).transpose()?,
    })
}

fn database(identity: Option<&[u8]>, address: Option<&[u8]>) -> Result<Option<Database>> {
    let Some(identity) = identity else { return Ok(None) };
    let identity = text(identity, 16).and_then(|text| u64::from_str_radix(text, 16).ok());
    Ok(Some(Database {
        identity: identity.ok_or(Error::Invalid("DATABASE is up to 16 hexadecimal digits"))?,
        address: String::from_utf8_lossy(note(address.unwrap_or_default())).into(),
    }))
}

/// Parses the form of `COUNTER.DRAIN` that changes which database a model belongs to: `BIND
/// FIRST|LOST|MOVED|NONE MODEL m DATABASE identity [ADDRESS text] [COLUMNS a,b] [WITNESS id]`.
/// Returns `None` if the arguments do not start with BIND.
pub fn binding(args: &[impl AsRef<[u8]>]) -> Result<Option<BindRequest<'_>>> {
    const USAGE: &str = "syntax error: expected BIND FIRST|LOST|MOVED|NONE MODEL m DATABASE identity \
                         [ADDRESS text] [COLUMNS a,b] [WITNESS id]";
    if !args.first().is_some_and(|arg| arg.as_ref().eq_ignore_ascii_case(b"BIND")) {
        return Ok(None);
    }
    let [how, name, identity, address, columns, witness] =
        options(args, ["BIND", "MODEL", "DATABASE", "ADDRESS", "COLUMNS", "WITNESS"], USAGE)?;
    let witness = witness.map(|id| DeltaId::parse(id).ok_or(Error::Invalid(USAGE))).transpose()?;
    let how = how.and_then(Bind::parse);
    let columns =
        text(columns.unwrap_or_default(), 1 << 17).map(|list| list.split_terminator(',').collect());
    let columns =
        columns.filter(|names: &Vec<&str>| names.iter().all(|name| is_name(name.as_bytes())));
    match (name.map(model).transpose()?, how, database(identity, address)?, columns) {
        (Some(model), Some(how), Some(database), Some(columns)) => {
            Ok(Some(BindRequest { model, how, database, columns, witness }))
        }
        _ => Err(Error::Invalid(USAGE)),
    }
}

/// Parses `RETIRE ms HISTORY id`, the form of `COUNTER.DRAIN` that makes a former primary refuse
/// applications' writes. Returns for how many milliseconds to refuse them, and the replication id
/// that the node must have. Returns `None` if the arguments do not start with RETIRE.
pub fn retirement(args: &[impl AsRef<[u8]>]) -> Result<Option<(Ms, &[u8])>> {
    const USAGE: &str = "syntax error: expected RETIRE ms HISTORY id";
    if !args.first().is_some_and(|arg| arg.as_ref().eq_ignore_ascii_case(b"RETIRE")) {
        return Ok(None);
    }
    let [Some(ms), Some(history)] = options(args, ["RETIRE", "HISTORY"], USAGE)? else {
        return Err(Error::Invalid(USAGE));
    };
    Ok(Some((ranged(ms, "RETIRE", 1..=LONGEST_RETIREMENT_MS)?, history)))
}

/// Parses a syncer's request for a lease, its temporary right to flush (`COUNTER.DRAIN`) or load
/// (`COUNTER.LOAD`) a batch of counters. Returns the request, and how long the syncer will wait for
/// work, where zero means for ever.
///
/// The arguments are `[MODEL m [DATABASE identity [ADDRESS text]]] [COUNT n] [LEASE ms] [BLOCK ms]
/// [UPTO mark] [BY name] [TAKE ROWS|ALL] [REPLY PACKED]`. A LOAD may have `MODELS lines`, with one
/// model per line, in place of `MODEL m`.
pub fn lease(
    args: &[impl AsRef<[u8]>],
    kind: LeaseKind,
    max_batch: i64,
) -> Result<(LeaseRequest, Option<Ms>)> {
    const USAGE: &str = "syntax error: expected [MODEL m [DATABASE identity [ADDRESS text]]] \
                         [COUNT n] [LEASE ms] [BLOCK ms] [REPLY PACKED], and for DRAIN also [UPTO mark] [BY name] \
                         [TAKE ROWS|ALL]";
    let names = [
        "MODEL", "MODELS", "COUNT", "LEASE", "BLOCK", "UPTO", "BY", "DATABASE", "ADDRESS", "REPLY",
        "TAKE",
    ];
    let [name, several, count, lease, block, up_to, lessee, identity, address, reply, take] =
        options(args, names, USAGE)?;
    let models = match (name, several) {
        (None, None) if identity.is_none() => Selection::All,
        (Some(name), None) => Selection::One(model(name)?.into()),
        (None, Some(lines)) if kind == LeaseKind::Load => Selection::OneOf(models(lines)?),
        _ => return Err(Error::Invalid(USAGE)),
    };
    let has_unknown_form = reply.is_some_and(|form| !form.eq_ignore_ascii_case(b"PACKED"));
    if has_unknown_form || kind == LeaseKind::Load && up_to.or(lessee).or(take).is_some() {
        return Err(Error::Invalid(USAGE));
    }
    let take = match take {
        None => Take::Counters,
        Some(word) if word.eq_ignore_ascii_case(b"ROWS") => Take::Rows,
        Some(word) if word.eq_ignore_ascii_case(b"ALL") => Take::All,
        Some(_) => return Err(Error::Invalid(USAGE)),
    };
    if take == Take::All && name.is_none() {
        return Err(Error::Invalid("syntax error: TAKE ALL needs MODEL"));
    }
    let count =
        count.map_or(Ok(max_batch.min(100)), |n| ranged(n, "COUNT", 1..=i64::MAX))? as usize;
    super::within_batch(count, max_batch)?;
    let request = LeaseRequest {
        kind,
        models,
        take,
        count,
        lease_ms: lease.map_or(Ok(30_000), |ms| ranged(ms, "LEASE", 1..=HOUR_MS))?,
        up_to: up_to.map_or(Ok(i64::MAX), |mark| ranged(mark, "UPTO", 0..=i64::MAX))? as u64,
        lessee: note(lessee.unwrap_or_default()).into(),
        database: database(identity, address)?,
        is_packed: reply.is_some(),
    };
    Ok((request, block.map(|ms| ranged(ms, "BLOCK", 0..=HOUR_MS)).transpose()?))
}

/// Parses the options of `COUNTER.NACK`, with which a syncer gives back counters that it has not
/// flushed or loaded: `[DELAY ms] [WHY cause] [KEYS key...]`.
pub fn nack(args: &[impl AsRef<[u8]>]) -> Result<Nack<'_>> {
    const USAGE: &str = "syntax error: expected lease [DELAY ms] [WHY cause] [KEYS key...]";
    let keys_at =
        (0..args.len()).step_by(2).find(|at| args[*at].as_ref().eq_ignore_ascii_case(b"KEYS"));
    let [delay, cause] = options(&args[..keys_at.unwrap_or(args.len())], ["DELAY", "WHY"], USAGE)?;
    let keys: Vec<&[u8]> =
        keys_at.iter().flat_map(|at| &args[at + 1..]).map(AsRef::as_ref).collect();
    if keys_at.is_some() && keys.is_empty() {
        return Err(Error::Invalid(USAGE));
    }
    let delay_ms = delay.map_or(Ok(0), |ms| ranged(ms, "DELAY", 0..=HOUR_MS))?;
    Ok(Nack { keys, delay_ms, cause: cause.map(note) })
}

/// Parses `[FROM unix-seconds]`, the one option of `COUNTER.DUE` (the command that lists rows due
/// to expire). Returns the time, if the option is given.
pub fn due_from(args: &[impl AsRef<[u8]>]) -> Result<Option<i64>> {
    const USAGE: &str = "syntax error: expected key skip count [FROM unix-seconds]";
    let [from] = options(args, ["FROM"], USAGE)?;
    from.map(|second| ranged(second, "FROM", 0..=i64::MAX)).transpose()
}

/// Parses what a syncer reports of a column: an integer, `MISSING` (the row does not exist) or
/// `UNKNOWN` (the syncer cannot tell the value).
pub fn answer(bytes: &[u8]) -> Result<Answer> {
    const INVALID: &str = "a column value is a 64-bit integer, MISSING or UNKNOWN";
    Answer::parse(bytes).ok_or(Error::Invalid(INVALID))
}

/// Parses the binary form of `COUNTER.ACK`, with which a syncer confirms that it has flushed a
/// batch of counters. Returns each counter's position in the batch, and what the syncer found in
/// its column.
pub fn packed_ack(bytes: &[u8], max_batch: i64) -> Result<Vec<(u32, Answer)>> {
    const MALFORMED: Error = Error::Invalid("the packed ACK is malformed");
    let answers = packed::read_ack(bytes).ok_or(MALFORMED)?;
    super::within_batch(answers.len(), max_batch)?;
    answers.collect::<Option<_>>().ok_or(MALFORMED)
}

pub fn lease_token(bytes: &[u8]) -> Result<LeaseToken> {
    let token = text(bytes, 16).and_then(|text| LeaseToken::from_str_radix(text, 16).ok());
    token.ok_or(Error::Invalid("not a lease token of COUNTER.DRAIN or COUNTER.LOAD"))
}

pub fn hold_ms(bytes: &[u8]) -> Result<Ms> {
    ranged(bytes, "ms", 1..=24 * HOUR_MS)
}

/// Parses the token that identifies a hold (an application's notice that it is writing a column
/// with SQL). Returns `None` unless the text has the form that `COUNTER.HOLD` returns, which is 32
/// hexadecimal digits.
pub fn hold_token(bytes: &[u8]) -> Option<HoldToken> {
    HoldToken::from_str_radix(text(bytes, 32).filter(|text| text.len() == 32)?, 16).ok()
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::seeded_tests::{cases, nearly_right_arguments};

    #[test]
    fn fuzzed_arguments_parse_to_requests_within_their_limits() {
        let mut parsed = 0;
        cases(|random| {
            let args = nearly_right_arguments(random, b"00ff");
            let rest = &args[args.len().min(1)..];
            rest.iter().for_each(|bytes| _ = packed_ack(bytes.as_ref(), 100));
            if let Ok(request) =
                increment(rest, if random.bool() { Sign::Plus } else { Sign::Minus })
            {
                assert!(request.token.is_none_or(|token| (1..=128).contains(&token.len())));
                assert!(request.min.zip(request.max).is_none_or(|(min, max)| min <= max));
                parsed += 1;
            }
            if let Ok((request, block)) = lease(rest, LeaseKind::Flush, 5) {
                assert!(
                    (1..=5).contains(&request.count)
                        && request.lease_ms > 0
                        && block.is_none_or(|ms| ms >= 0)
                );
            }
            assert!(nack(rest).map_or(true, |refusal| refusal.delay_ms >= 0));
            let _ = (backlog(rest), set(rest), binding(rest), due_from(rest));
            for arg in &args {
                let _ = (answer(arg), lease_token(arg), hold_token(arg), hold_ms(arg));
            }
        });
        assert!(parsed > 0);
    }
}
