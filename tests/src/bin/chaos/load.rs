//! The load, and its account. A row's nth increment adds 4^n, so the nth base-4 digit of the column
//! says how often that one increment arrived.

use std::collections::{BTreeMap, HashMap};
use std::fmt;
use std::ops::RangeInclusive;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};

use counter_client::{Error, Key};
use counter_tests::harness::{Database, StopOnDrop, likes, likes_key, slot_of};
use itertools::Itertools;

const WRITERS: u64 = 8;
/// The rows that the table gets for each fault. The writers cannot use up so many at their pace.
pub const ROWS_PER_FAULT: u64 = 2_000;
/// The increments that each row gets: as many base-4 digits as a BIGINT has room for.
const DIGITS: u32 = 31;
/// The rows that a writer works on at a time. With so few, some increments of a row share a delta,
/// and others fall into different flushes.
const WINDOW: usize = 6;

/// A time in which a primary may have taken writes that its successor never got, and the slots of
/// that primary.
pub struct Loss {
    pub time: RangeInclusive<Instant>,
    pub slots: Vec<RangeInclusive<u16>>,
}

/// A fault's name, and how to bring it about.
pub type Fault<Target> = (&'static str, fn(&mut Target));

/// One increment, and what its sender was told.
pub struct Write {
    row: u64,
    digit: u32,
    sent: Instant,
    answered: Instant,
    outcome: Result<(), Error>,
}

/// Brings about `count` faults, and prints how many of each.
pub fn inject<T>(target: &mut T, faults: &[Fault<T>], count: u64, seed: u64) {
    let (mut random, mut deck) = (fastrand::Rng::with_seed(!seed), Vec::new());
    let mut injected = BTreeMap::<&str, u32>::new();
    for _ in 0..count {
        // The faults are dealt from a shuffled deck, so that even a short run meets every fault.
        if deck.is_empty() {
            deck = faults.to_vec();
            random.shuffle(&mut deck);
        }
        let (name, inject) = deck.pop().unwrap();
        std::thread::sleep(Duration::from_millis(random.u64(50..400)));
        inject(target);
        *injected.entry(name).or_default() += 1;
    }
    injected.iter().for_each(|(name, times)| println!("  {times:4} {name}"));
    println!("faults injected  {count}");
}

/// Counts for as long as `faults` runs. `client` gives each writer its way to send an increment.
pub fn during<C: FnMut(&Key, i64) -> Result<(), Error> + Send>(
    rows: u64,
    client: impl Fn(u64) -> C,
    faults: impl FnOnce(),
) -> Vec<Write> {
    let done = &AtomicBool::new(false);
    std::thread::scope(|scope| {
        let start = |writer| {
            let count = client(writer);
            scope.spawn(move || write(count, writer, rows, done))
        };
        let (writers, stop) = ((0..WRITERS).map(start).collect_vec(), StopOnDrop(done));
        faults();
        drop(stop);
        writers.into_iter().flat_map(|writer| writer.join().unwrap()).collect()
    })
}

/// Increments one writer's share of the rows until `done` is true, and returns what it has sent.
fn write(
    mut count: impl FnMut(&Key, i64) -> Result<(), Error>,
    writer: u64,
    rows: u64,
    done: &AtomicBool,
) -> Vec<Write> {
    let mut writes = Vec::new();
    for window in &(1 + writer..=rows).step_by(WRITERS as usize).chunks(WINDOW) {
        for (digit, row) in (0..DIGITS).cartesian_product(window.collect_vec()) {
            if done.load(Ordering::Relaxed) {
                return writes;
            }
            let (key, sent) = (likes_key(row), Instant::now());
            let outcome = count(&key, 1 << (2 * digit));
            writes.push(Write { row, digit, sent, answered: Instant::now(), outcome });
            std::thread::sleep(Duration::from_millis(1));
        }
    }
    writes
}

/// A tally of what became of the increments.
#[derive(Default)]
pub struct Account {
    has_rejects: bool,
    acknowledged: u64,
    refused: u64,
    in_doubt: u64,
    in_doubt_counted: u64,
    unreplicated: u64,
    lost: u64,
    doubled: u64,
}

/// Returns whether the loss explains that the write is missing.
fn is_excused(write: &Write, loss: &Loss) -> bool {
    let slot = slot_of(likes(write.row).as_bytes());
    write.answered >= *loss.time.start()
        && write.sent <= *loss.time.end()
        && loss.slots.iter().any(|slots| slots.contains(&slot))
}

/// Compares the writes with the digits that the columns have.
pub fn account(writes: &[Write], db: &Database, losses: &[Loss]) -> Account {
    let rows = db.run("SELECT id, like_count FROM problems WHERE like_count <> 0");
    let mut columns: HashMap<u64, u64> =
        rows.replace(';', "").split_whitespace().map(|n| n.parse().unwrap()).tuples().collect();
    let mut account = Account { has_rejects: !db.rejects().is_empty(), ..Account::default() };
    for write in writes {
        let column = columns.entry(write.row).or_default();
        let arrivals = *column >> (2 * write.digit) & 3;
        *column &= !(3 << (2 * write.digit));
        account.doubled += arrivals.saturating_sub(1);
        match (&write.outcome, arrivals) {
            (Ok(()), 0) if losses.iter().any(|loss| is_excused(write, loss)) => {
                account.unreplicated += 1
            }
            (Ok(()), 0) => account.lost += 1,
            (Ok(()), _) => {}
            (Err(Error::OutcomeUnknown(_)), _) => {
                account.in_doubt += 1;
                account.in_doubt_counted += arrivals.min(1);
            }
            // A refused increment that arrived counts as doubled, because its sender would retry it.
            (Err(_), _) => {
                account.refused += 1;
                account.doubled += arrivals.min(1);
            }
        }
        account.acknowledged += u64::from(write.outcome.is_ok());
    }
    // A digit that nobody sent is the carry of one that arrived four times.
    account.doubled += columns.values().filter(|rest| **rest != 0).count() as u64;
    account
}

impl Account {
    pub fn is_sound(&self) -> bool {
        self.acknowledged > 0 && self.lost == 0 && self.doubled == 0 && !self.has_rejects
    }
}

impl fmt::Display for Account {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        writeln!(f, "acknowledged     {}", self.acknowledged)?;
        writeln!(f, "refused          {}", self.refused)?;
        writeln!(
            f,
            "in doubt         {} ({} of them were counted)",
            self.in_doubt, self.in_doubt_counted
        )?;
        writeln!(f, "unreplicated     {} (in flight at a failover)", self.unreplicated)?;
        writeln!(f, "lost             {}", self.lost)?;
        write!(f, "doubled          {}", self.doubled)
    }
}
