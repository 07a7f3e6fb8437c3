use std::io::{Read, Write};
use std::net::TcpStream;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Instant;

use counter_tests::harness::{Config, Database, Redis, either};

use crate::chart::Chart;

pub const ROWS: u64 = 1_000_000;
/// Twelve digits, which makes a key 34 bytes.
pub const FIRST_ID: u64 = 100_000_000_000;
/// An `ID` token of 32 bytes, for [`Pipelines::renew_tokens`] to fill in.
pub const TOKEN: &str = "#0000000000000000000000000000000";
pub const COLUMNS: [&str; 5] =
    ["like_count", "view_count", "vote_count", "save_count", "flag_count"];

/// Durable commits, as by default, and a table that fits in memory.
pub fn database() -> Database {
    let log = match Database::program().starts_with("MariaDB") {
        true => "--innodb-log-file-size=1G",
        false => "--innodb-redo-log-capacity=1G",
    };
    let db = Database::private(either(
        &["--innodb-buffer-pool-size=1G", log, "--innodb-doublewrite=1"][..],
        &["shared_buffers = 1GB", "max_wal_size = 4GB"],
    ));
    let columns = COLUMNS.map(|column| format!("{column} BIGINT NOT NULL DEFAULT 0")).join(", ");
    db.run("CREATE TABLE numbers (id INT PRIMARY KEY)");
    db.fill("numbers", ROWS);
    db.run(&format!(
        "CREATE TABLE problems (id BIGINT PRIMARY KEY, title VARCHAR(40) NOT NULL, {columns});
         INSERT INTO problems (id, title) SELECT {FIRST_ID} + id - 1, LPAD(CONCAT(id), 32, 'x') FROM numbers ORDER BY id;
         DROP TABLE numbers"
    ));
    db.run(either("ANALYZE TABLE problems", "VACUUM ANALYZE problems"));
    db
}

/// The syncer's defaults.
pub fn config(redis: &Redis, db: &Database) -> Config {
    Config::new(
        &redis.url(),
        &db.url(),
        &format!("interval = '1s'\nlease = '30s'\n[models.problems]\ncolumns = {COLUMNS:?}"),
    )
}

/// Counters past the last row go on in the next column.
pub fn key(counter: u64) -> String {
    format!("{{problems:{}}}:{}", FIRST_ID + counter % ROWS, COLUMNS[(counter / ROWS) as usize])
}

pub fn total(db: &Database) -> u64 {
    db.run(&format!("SELECT SUM({}) FROM problems", COLUMNS.join(" + "))).parse().unwrap()
}

pub fn shuffled(count: u64, seed: u64) -> Vec<u64> {
    let mut numbers: Vec<u64> = (0..count).collect();
    fastrand::Rng::with_seed(seed).shuffle(&mut numbers);
    numbers
}

pub fn seconds(work: impl FnOnce()) -> f64 {
    let start = Instant::now();
    work();
    start.elapsed().as_secs_f64()
}

/// The CPU seconds that all threads of a process have used.
pub fn cpu(process: u32) -> f64 {
    let (mut clock, mut time) = (0, libc::timespec { tv_sec: 0, tv_nsec: 0 });
    // SAFETY: both calls write only to the values that they are given.
    assert!(unsafe {
        libc::clock_getcpuclockid(process as i32, &mut clock) == 0
            && libc::clock_gettime(clock, &mut time) == 0
    });
    time.tv_sec as f64 + time.tv_nsec as f64 / 1e9
}

/// With the processes that it has started, running or ended, as PostgreSQL has one per connection.
pub fn database_cpu(db: &Database) -> f64 {
    let id = db.process_id();
    let read = |file: String| std::fs::read_to_string(file).unwrap_or_default();
    // After the name come the state and ten more fields; then its own ticks, and its ended children's.
    let ticks = |id: &str, skip: usize| -> f64 {
        let stat = read(format!("/proc/{id}/stat"));
        let fields = stat.rsplit(')').next().unwrap().split_whitespace().skip(skip).take(2);
        fields.map(|ticks| ticks.parse::<f64>().unwrap()).sum()
    };
    let children = read(format!("/proc/{id}/task/{id}/children"));
    let running: f64 = children.split_whitespace().map(|child| ticks(child, 11)).sum();
    cpu(id) + (running + ticks(&id.to_string(), 13)) / 100.0
}

/// Rows drawn so that the one of rank n comes up in proportion to 1/n.
pub fn zipf_rows() -> impl Iterator<Item = u64> {
    let (rows, mut random, mut sum) = (shuffled(ROWS, 1), fastrand::Rng::with_seed(1), 0.0);
    let add = |rank: u64| {
        sum += 1.0 / rank as f64;
        sum
    };
    let cumulative: Vec<f64> = (1..=ROWS).map(add).collect();
    std::iter::repeat_with(move || {
        let point = random.f64() * sum;
        rows[cumulative.partition_point(|weight| *weight < point)]
    })
}

pub fn cpu_of(process: u32, work: impl FnOnce()) -> f64 {
    let before = cpu(process);
    work();
    cpu(process) - before
}

pub fn quantile(samples: &[f64], share: f64) -> f64 {
    let mut sorted = samples.to_vec();
    sorted.sort_by(f64::total_cmp);
    sorted[((sorted.len() - 1) as f64 * share).round() as usize]
}

/// What each contender measured in each round.
pub struct Rounds<const N: usize>(pub [Vec<f64>; N]);

impl<const N: usize> Rounds<N> {
    pub fn new() -> Self {
        Self(std::array::from_fn(|_| Vec::new()))
    }

    pub fn medians(&self) -> [f64; N] {
        self.0.each_ref().map(|samples| quantile(samples, 0.5))
    }

    /// Divides within each round, so that a machine whose speed drifts favours neither.
    pub fn ratio(&self, a: usize, b: usize) -> f64 {
        let ratios: Vec<f64> = self.0[a].iter().zip(&self.0[b]).map(|(a, b)| a / b).collect();
        quantile(&ratios, 0.5)
    }
}

/// Runs each contender once per round, starting each round with the next.
pub fn interleaved<const N: usize>(rounds: usize, mut run: impl FnMut(usize) -> f64) -> Rounds<N> {
    let mut samples = Rounds::new();
    for contender in (0..rounds).flat_map(|round| (0..N).map(move |turn| (round + turn) % N)) {
        samples.0[contender].push(run(contender));
    }
    samples
}

/// Commands encoded ahead of time, so that sending them costs the client next to nothing.
pub struct Pipelines(Vec<(Vec<u8>, usize)>);

impl Pipelines {
    /// Each item is one or more commands, a line each. `depth` items go in one write.
    pub fn new(items: impl IntoIterator<Item = String>, depth: usize, reply_lines: usize) -> Self {
        use itertools::Itertools;
        let encode = |(mut bytes, lines): (Vec<u8>, usize), item: String| {
            item.lines().for_each(|line| {
                redis::Cmd::new()
                    .arg(line.split(' ').collect_vec())
                    .write_packed_command(&mut bytes)
            });
            (bytes, lines + reply_lines)
        };
        Self(
            items
                .into_iter()
                .chunks(depth)
                .into_iter()
                .map(|items| items.fold((Vec::new(), 0), encode))
                .collect(),
        )
    }

    /// Makes every token that is written as [`TOKEN`] differ from all that were sent before.
    pub fn renew_tokens(&mut self) {
        static NEXT: AtomicU64 = AtomicU64::new(0);
        for (bytes, _) in &mut self.0 {
            let mut rest = &mut bytes[..];
            while let Some(at) = rest.iter().position(|byte| *byte == TOKEN.as_bytes()[0]) {
                let number;
                (number, rest) = rest[at + 1..].split_at_mut(16);
                hex::encode_to_slice(NEXT.fetch_add(1, Ordering::Relaxed).to_be_bytes(), number)
                    .unwrap();
            }
        }
    }

    pub fn send(&self, redis: &Redis, times: usize) {
        let mut stream = TcpStream::connect(("127.0.0.1", redis.port)).unwrap();
        stream.set_nodelay(true).unwrap();
        let mut buffer = vec![0; 1 << 16];
        for (bytes, lines) in self.0.iter().cycle().take(times * self.0.len()) {
            stream.write_all(bytes).unwrap();
            let mut awaited = *lines;
            while awaited > 0 {
                let len = stream.read(&mut buffer).unwrap();
                assert!(
                    len > 0
                        && !buffer[..len]
                            .windows(2)
                            .any(|pair| pair[0] == b'-' && pair[1].is_ascii_uppercase()),
                    "{}",
                    buffer[..len].escape_ascii()
                );
                awaited -= buffer[..len].iter().filter(|byte| **byte == b'\n').count();
            }
        }
    }
}

/// What a run prints and draws at its end.
#[derive(Default)]
pub struct Report {
    pub headlines: Vec<String>,
    pub charts: Vec<Chart>,
}

impl Report {
    /// A figure for the summary at the end of the run.
    pub fn headline(&mut self, name: &str, value: f64) {
        self.headlines.push(format!("{name:66} {value:7.2}"));
    }
}

pub fn show(name: &str, value: f64, unit: &str) {
    let decimals = if value < 10.0 {
        3
    } else if value < 1000.0 {
        1
    } else {
        0
    };
    println!("  {name:56} {value:10.decimals$} {unit}");
}

pub fn peak_megabytes(process: u32) -> Option<f64> {
    let status = std::fs::read_to_string(format!("/proc/{process}/status")).ok()?;
    Some(
        status
            .lines()
            .find_map(|line| line.strip_prefix("VmHWM:"))?
            .split_whitespace()
            .next()?
            .parse::<f64>()
            .ok()?
            / 1024.0,
    )
}
