//! `counter-syncer recount`.
//!
//! Runs on: MySQL, PostgreSQL.

use std::thread::{scope, sleep};
use std::time::Duration;

use counter_tests::harness::*;
use serde_json::json;

const SOURCE: &str = "[models.problems.recount.like_count]\ntable = 'likes'\nby = 'problem_id'\n";

fn start() -> (Site, Config) {
    let site = Site::start();
    site.db.run(
        "CREATE TABLE likes (id INT AUTO_INCREMENT PRIMARY KEY, problem_id BIGINT, amount INT,
           deleted_at DATETIME); CREATE INDEX by_problem ON likes (problem_id)",
    );
    let config = site.config(&format!("{PROBLEMS}{SOURCE}"));
    (site, config)
}

fn insert(id: u64, rows: usize) -> String {
    format!("INSERT INTO likes (problem_id) VALUES {}", vec![format!("({id})"); rows].join(", "))
}

fn counts(site: &Site) -> String {
    site.db.run("SELECT id, like_count FROM problems WHERE like_count <> 0 ORDER BY id")
}

/// Runs `work` while each of the rows is liked again and again. The pause sets the pace of the likes.
fn while_liking<T>(site: &Site, ids: &[u64], pause_ms: u64, work: impl FnOnce() -> T) -> T {
    let (mut sql, mut rounds) = (site.db.connect(), 0);
    let like_each = || {
        if rounds > 0 {
            sleep(Duration::from_millis(pause_ms));
        }
        for id in ids {
            sql.run(&insert(*id, 1));
            site.like(*id, 1);
        }
        rounds += 1;
    };
    let result = while_repeating([like_each], work);
    // The first round comes before the work, and the last may come after it.
    assert!(rounds > 2, "no row was liked during the work");
    result
}

#[test]
fn pending_deltas_are_no_drift_and_true_drift_is_repaired() {
    let (site, config) = start();
    // 1 is right once flushed, 2 lacks one, 3 has too many, and 4 is right only until it is flushed.
    site.db.run(&[insert(1, 3), insert(2, 3), insert(4, 1)].join(";"));
    site.db.run("UPDATE problems SET like_count = 33 - 8 * id WHERE id IN (3, 4)");
    for (id, pending) in [(1, 3), (2, 2), (4, 2)] {
        site.like(id, pending);
    }
    let report = config.cli("recount --grace 100ms --json");
    report.exits(1);
    let mut drift = report.json()["drift"].as_array().unwrap().clone();
    drift.sort_by_key(|drift| drift["key"].to_string());
    let entry =
        |id, counter, source| json!({ "key": likes(id), "counter": counter, "source": source });
    assert_eq!(drift, [entry(2, 2, 3), entry(3, 9, 0), entry(4, 3, 1)]);
    assert_eq!((&report.json()["checked"], counts(&site)), (&json!(100), "3 9; 4 1".into()));

    let said = config.cli("recount --grace 100ms --repair --id 3").exits(0);
    assert_has(said, "{problems:3}:like_count: counted 9, but its source has 0 (-9)");
    assert_has(config.cli("recount --grace 100ms --repair --model problems").exits(0), "2 drifted");
    assert_eq!(counts(&site), "1 3; 2 3; 4 1");
    assert_has(config.cli("recount --rate 1000").exits(0), "100 checked, 0 not judged, 0 drifted");
}

#[test]
fn a_like_in_flight_is_no_drift_and_no_source_row_is_locked() {
    let (site, config) = start();
    site.db.run(&[insert(1, 1), insert(2, 1)].join(";"));
    site.like(2, 1);
    let mut locker = site.db.connect();
    locker.run(&format!("BEGIN; SELECT * FROM likes FOR UPDATE; {}", insert(2, 1)));
    let lookups = || {
        site.redis
            .run("INFO commandstats")
            .to_lowercase()
            .split_once("counter.info:calls=")
            .map_or(0, |(_, rest)| rest.split(',').next().unwrap().parse().unwrap())
    };
    scope(|scope| {
        let recount = scope.spawn(|| config.cli("recount --repair --grace 12s"));
        until(|| recount.is_finished() || lookups() > 8);
        assert!(!recount.is_finished(), "the recount did not wait for the like in flight");
        site.like(1, 1);
        assert_has(recount.join().unwrap().exits(0), " 0 drifted");
    });
}

#[test]
fn busy_rows_are_repaired_in_one_run() {
    let (site, config) = start();
    let _syncer = config.start();
    site.db.run(&[insert(1, 4), insert(2, 1)].join(";"));
    let said = while_liking(&site, &[1, 2, 3], 1_000, || config.cli("recount --repair").exits(0));
    assert_has(said, " 2 drifted");
    site.redis.await_clean();
    assert_eq!(
        counts(&site),
        site.db.run("SELECT problem_id, COUNT(*) FROM likes GROUP BY 1 ORDER BY 1")
    );
}

#[test]
fn slow_likes_on_a_busy_row_are_no_drift_and_leave_true_drift_in_doubt() {
    // These times are the subject: a like's flight from its INSERT to its INCR outlasts the pause
    // before the next like.
    const FLIGHT: Duration = Duration::from_millis(1_200);
    const PAUSE: Duration = Duration::from_millis(800);
    let (site, config) = start();
    site.db.run(&insert(2, 2));
    scope(|scope| {
        let recount = scope.spawn(|| config.cli("recount --repair"));
        while !recount.is_finished() {
            site.db.run(&[insert(1, 1), insert(2, 1)].join(";"));
            sleep(FLIGHT);
            (1..=2).for_each(|id| _ = site.like(id, 1));
            sleep(PAUSE);
        }
        // Row 2 would look the same if it were right, and its increments were later still.
        let said = recount.join().unwrap().exits(1);
        assert_has(&said, "{problems:2}:like_count: NOT JUDGED");
        assert_has(&said, "100 checked, 1 not judged, 0 drifted");
    });
}

#[test]
fn a_row_that_never_holds_still_is_reported_and_left_alone() {
    let (site, config) = start();
    site.db.run(&[insert(1, 4), insert(2, 1)].join(";"));
    let said = while_liking(&site, &[1], 5, || config.cli("recount --repair").exits(1));
    assert_has(said, "{problems:1}:like_count: NOT JUDGED, as it never held still");
    site.drain();
    let lacking = "SELECT (SELECT COUNT(*) FROM likes WHERE problem_id = problems.id) - like_count";
    assert_eq!(site.db.run(&format!("{lacking} FROM problems WHERE id < 3 ORDER BY id")), "4; 0");
}

#[test]
fn two_recounts_at_once_repair_once() {
    let (site, _) = start();
    site.db.run("INSERT INTO likes (problem_id) SELECT id FROM problems");
    site.drain();
    let (to_redis, to_database) = (Proxy::to(site.redis.port), Proxy::to(site.db.port));
    let recount = |redis: String, database: String| {
        let config = Config::new(&redis, &database, &format!("lease = '1m'\n{PROBLEMS}{SOURCE}"));
        config.cli("recount --repair --grace 0s")
    };
    scope(|scope| {
        // The loser has found the drift, and is stopped before it locks the ledger for its repair.
        to_database.arm("update counter_ledger set last_seq = last_seq", Fault::Stall, 1);
        let loser = scope.spawn(|| recount(site.redis.url(), site.db.url_via(to_database.port)));
        to_database.await_hit();
        // The winner finds the same drift, takes that lock, and is stopped before its increments.
        to_redis.arm("COUNTER.INCR", Fault::Stall, 1);
        let winner = scope.spawn(|| recount(to_redis.redis_url(), site.db.url()));
        to_redis.await_hit();

        to_database.resume();
        site.db.await_lock_waiter("update counter_ledger %");
        to_redis.resume();
        assert_has(winner.join().unwrap().exits(0), " 100 drifted");
        assert_has(loser.join().unwrap().exits(0), " 0 drifted");
    });
    site.drain();
    assert_eq!(site.db.run("SELECT MIN(like_count), MAX(like_count) FROM problems"), "1 1");
}

#[test]
fn sums_and_filters_work_across_chunks_and_text_ids() {
    let site = Site::start();
    site.db.run(
        "CREATE TABLE numbers (id INT PRIMARY KEY);
         CREATE TABLE tags (name VARCHAR(20) PRIMARY KEY, score INT);
         CREATE TABLE votes (tag VARCHAR(20), amount INT, deleted_at DATETIME); CREATE INDEX by_tag ON votes (tag)",
    );
    site.db.fill("numbers", 3_500);
    site.db.run(
        "INSERT INTO tags SELECT CONCAT('t''', id), CASE WHEN id % 1000 > 0 THEN 5 END FROM numbers;
         INSERT INTO votes SELECT name, 7, NULL FROM tags;
         INSERT INTO votes SELECT name, -2, NULL FROM tags;
         INSERT INTO votes SELECT name, 100, NOW() FROM tags",
    );
    let config = site.config(
        "prefix = 'a:'\n[models.tags]\ncolumns = ['score']\n[models.tags.recount.score]
         table = 'votes'\nby = 'tag'\nsum = 'amount'\nwhere = 'deleted_at IS NULL OR FALSE -- kept'",
    );
    let said = config.cli("recount --repair --grace 0s").exits(0);
    assert_has(&said, "a:{tags:t");
    assert_has(&said, "3500 checked, 0 not judged, 3 drifted");
    assert_eq!(site.db.run("SELECT DISTINCT score FROM tags"), "5");
}

#[test]
fn what_a_repair_would_double_or_cannot_know_is_refused() {
    let (site, config) = start();
    site.like(101, 2);
    site.db.run(&insert(101, 2));
    let patient = site.config(&format!("retry_missing_rows_for = '0s'\n{PROBLEMS}{SOURCE}"));
    patient.drain();
    site.db.run("INSERT INTO problems (id) VALUES (101)");
    assert_has(patient.cli("recount --repair --grace 0s").exits(1), "it has a reject");
    assert_has(config.cli("recount --id 999").exits(1), "it has no row");

    site.db.run("ALTER TABLE problems MODIFY like_count SMALLINT; UPDATE likes SET amount = 20000, problem_id = 1");
    let summed = site.config(&format!("{PROBLEMS}{SOURCE}sum = 'amount'"));
    assert_has(summed.cli("recount --repair --grace 0s").exits(1), "its column cannot hold");
    config.cli("drain --prefix b:").exits(0);
    site.redis.incr(&format!("b:{}", likes(1)), 2);
    assert_has(
        config.cli("recount --repair --grace 0s --id 1").exits(1),
        "another prefix has deltas",
    );

    for (wrong, named) in [
        (SOURCE.replace("'likes'", "'liks'"), "`liks` does not exist"),
        (SOURCE.replace("problem_id", "post_id"), "no column `post_id`"),
        (format!("{SOURCE}sum = 'deleted_at'"), "not as an integer"),
        (format!("{SOURCE}where = 'view_count = 0'"), "`where`"),
        (SOURCE.replace(".like_count", ".likes"), "not among"),
        (String::new(), "nothing to recount"),
    ] {
        assert_has(
            site.config(&format!("{PROBLEMS}{wrong}")).cli("recount --repair").exits(2),
            named,
        );
    }
    assert_eq!(site.db.likes(1), "0");
}

#[test]
fn a_source_column_of_another_type_than_the_id_is_refused() {
    let site = Site::start();
    let pairs = either(
        vec![
            ("BINARY(16)", "CHAR(36)"),
            ("BINARY(16)", "VARBINARY(36)"),
            ("CHAR(36)", "BINARY(16)"),
            ("INT", "VARCHAR(9)"),
            ("ENUM('a', 'b')", "TINYINT"),
            ("INT", "DATE"),
        ],
        vec![("UUID", "TEXT"), ("INT", "TEXT"), ("DATE", "TIMESTAMP")],
    );
    for (at, (id, by)) in pairs.into_iter().enumerate() {
        site.db.run(&format!(
            "CREATE TABLE t{at} (id {id} PRIMARY KEY, n INT); CREATE TABLE s{at} (ref {by})"
        ));
        let model = format!(
            "[models.t{at}]\ncolumns = ['n']\nrecount.n = {{ table = 's{at}', by = 'ref' }}"
        );
        assert_has(site.config(&model).cli("recount --repair").exits(2), "`ref`");
    }
}
