//! This module implements the commands for deadlines, the times at which rows expire. Deadlines are
//! independent of counters. A model's deadlines are stored in plain Redis sorted sets, all in one
//! cluster slot:
//!
//! - `{model}:deadlines` lists the UTC days that have deadlines. A day's score is the Unix time at
//!   which it starts.
//! - `{model}:deadlines:2031-05-17` has the ids of the rows that expire on that day. An id's score
//!   is its deadline.
//!
//! Both keys may start with a prefix such as `staging:`, as a counter's key may. This layout is
//! version 1 of the format. The key names are the only sign of the version, so a different layout
//! must use different key names.

use counter_protocol::deadline::{DAY, LAST_SECOND};
use counter_protocol::key::{ID_RULE, is_id, split_model_name};
use jiff::{Timestamp, tz::Offset};

use super::{on_primary, parse, within_batch};
use crate::Module;
use crate::ffi::{self, Context, Str};
use crate::state::{Error, Result, quoted};

/// The maximum number of days that one `COUNTER.DUE` command looks at when it lists the rows that
/// are due to expire. It starts with the oldest days that have deadlines, so a later call reaches
/// the remaining days once those deadlines have been removed.
const MAX_DAYS: &[u8] = b"400";

/// A model's `{model}:deadlines` key: a sorted set of the days on which any of the model's rows is
/// due to expire.
struct Index<'a> {
    ctx: Context<'a>,
    key: &'a [u8],
}

/// One UTC day, and the key of the sorted set that lists the rows that expire on that day.
struct Day {
    date: Vec<u8>,
    key: Vec<u8>,
    /// Whether the day's key was overwritten with something other than a sorted set. The day is
    /// then treated as having no deadlines.
    is_foreign: bool,
}

fn digits(number: i64) -> Vec<u8> {
    number.to_string().into_bytes()
}

impl<'a> Index<'a> {
    fn open(ctx: Context<'a>, key: &'a Str) -> Result<Self> {
        on_primary(ctx)?;
        let key = key.as_ref();
        match key.strip_suffix(b":deadlines") {
            Some(model) if model.ends_with(b"}") && split_model_name(model).is_some() => {
                Ok(Self { ctx, key })
            }
            _ => Err(Error::BadDeadlinesKey(quoted(key))),
        }
    }

    fn day(&self, date: &[u8]) -> Result<Day> {
        let key = [self.key, b":", date].concat();
        // The client's command named only the index key (`{model}:deadlines`), so Redis has not
        // checked that the day's key is on this node too. A slot migration can separate the two.
        // Passing both keys to EXISTS makes Redis check that, and fail if they are apart.
        self.ctx.call(c"EXISTS", &[self.key, &key])?;
        let kind = self.ctx.call(c"TYPE", &[&key])?.strings().concat();
        Ok(Day { date: date.to_vec(), key, is_foreign: kind != b"zset" && kind != b"none" })
    }

    fn day_of(&self, second: i64) -> Result<Day> {
        let time = Timestamp::from_second(second).map_err(|_| Error::Corrupt)?;
        self.day(Offset::UTC.to_datetime(time).date().to_string().as_bytes())
    }

    fn unlist_if_empty(&self, day: &Day) -> Result {
        if day.is_foreign || self.ctx.call(c"ZCARD", &[&day.key])?.integer() == 0 {
            self.ctx.call_replicated(c"ZREM", &[self.key, &day.date])?;
        }
        Ok(())
    }
}

fn deadline<'a>(id: &'a Str, time: &Str) -> Result<(&'a [u8], i64)> {
    if !is_id(id.as_ref()) {
        return Err(Error::Invalid(ID_RULE));
    }
    Ok((id.as_ref(), parse::ranged(time.as_ref(), "the time, in Unix seconds,", 0..=LAST_SECOND)?))
}

pub fn set(module: &mut Module, ctx: Context, args: &[Str]) -> Result {
    let index = Index::open(ctx, &args[0])?;
    module.state.require_not_retired(ffi::now())?;
    let (id, second) = deadline(&args[1], &args[2])?;
    let day = index.day_of(second)?;
    if day.is_foreign {
        return Err(Error::WrongType);
    }
    let (midnight, second) = (digits(second - second % DAY), digits(second));
    // The index key (the list of days) is written before the day's key. If the index key is not a
    // sorted set, the command thus fails before it has changed anything.
    for member in [[index.key, &midnight, &day.date], [&day.key, &second, id]] {
        ctx.call(c"ZADD", &member)?;
        ctx.replicate(c"ZADD", &member);
    }
    ctx.reply_ok();
    Ok(())
}

pub fn due(module: &mut Module, ctx: Context, args: &[Str]) -> Result {
    let index = Index::open(ctx, &args[0])?;
    let mut skip = parse::ranged(args[1].as_ref(), "skip", 0..=i64::from(u32::MAX))?;
    let mut wanted = parse::ranged(args[2].as_ref(), "count", 1..=i64::MAX)?
        .min(module.state.settings.max_batch);
    let (from, until) = match parse::due_from(&args[3..])? {
        Some(second) => (digits(second - second % DAY), b"+inf".to_vec()),
        None => (b"-inf".to_vec(), digits(ffi::now() / 1000)),
    };

    let (mut overdue, mut deadlines) = (0, Vec::new());
    let dates =
        ctx.call(c"ZRANGEBYSCORE", &[index.key, &from, &until, b"LIMIT", b"0", MAX_DAYS])?;
    for date in dates.strings() {
        let day = index.day(&date)?;
        let count = if day.is_foreign {
            0
        } else {
            ctx.call(c"ZCOUNT", &[&day.key, b"-inf", &until])?.integer()
        };
        let take = wanted.min(count - skip);
        if take > 0 {
            let (first, last) = (digits(skip), digits(skip + take - 1));
            let range = ctx.call(c"ZRANGE", &[&day.key, &first, &last, b"WITHSCORES"])?;
            deadlines.extend(range.strings());
            wanted -= take;
        } else if count == 0 {
            index.unlist_if_empty(&day)?;
        }
        skip = (skip - count).max(0);
        overdue += count;
    }
    ctx.reply_array(2);
    ctx.reply_integer(overdue);
    ctx.reply_array(deadlines.len() / 2);
    for [id, second] in deadlines.as_chunks().0 {
        ctx.reply_array(2);
        ctx.reply_text(id);
        ctx.reply_integer(parse::integer(second, "").unwrap_or(0));
    }
    Ok(())
}

pub fn swept(module: &mut Module, ctx: Context, args: &[Str]) -> Result {
    let index = Index::open(ctx, &args[0])?;
    let (pairs, []) = args[1..].as_chunks::<2>() else {
        return Err(Error::Invalid("syntax error: expected key id time [id time ...]"));
    };
    within_batch(pairs.len(), module.state.settings.max_batch)?;
    let deadlines: Vec<_> =
        pairs.iter().map(|[id, time]| deadline(id, time)).collect::<Result<_, _>>()?;

    let mut removed = 0;
    for deadlines in deadlines.chunk_by(|a, b| a.1 / DAY == b.1 / DAY) {
        let day = index.day_of(deadlines[0].1)?;
        if day.is_foreign {
            continue;
        }
        let mut unchanged: Vec<&[u8]> = vec![&day.key];
        for (id, second) in deadlines {
            // A deadline is removed only if it still has the time that the syncer has dealt with.
            // If the application has moved it to another time in the meantime, it is kept.
            if ctx.call(c"ZSCORE", &[&day.key, id])?.strings() == [digits(*second)] {
                unchanged.push(id);
            }
        }
        if unchanged.len() > 1 {
            removed += ctx.call_replicated(c"ZREM", &unchanged)?.integer();
            index.unlist_if_empty(&day)?;
        }
    }
    ctx.reply_integer(removed);
    Ok(())
}
