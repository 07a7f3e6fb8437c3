//! The counters of one row reach the table together.
//!
//! Runs on: MySQL, PostgreSQL.

use counter_tests::harness::*;

const STOCK: &str = "[models.t]\ncolumns = ['stock', 'locked', 'n']\n";
const SUMMARY: &str = "SELECT stock, locked, COUNT(*) FROM t GROUP BY stock, locked";
const TAKE_BOTH: &str = "redis.call('COUNTER.DECR', '{t:' .. ARGV[1] .. '}:stock') \
                         redis.call('COUNTER.DECR', '{t:' .. ARGV[1] .. '}:locked')";

/// Creates `t` with rows of (5, 5), in which neither column can go down by itself.
fn fill(site: Site, rows: u64, check: &str) -> Site {
    site.db.run(&format!(
        "CREATE TABLE t (id BIGINT PRIMARY KEY, stock INT NOT NULL DEFAULT 5, \
         locked INT NOT NULL DEFAULT 5, n INT NOT NULL DEFAULT 0, CHECK ({check}), CHECK (n >= 0))"
    ));
    site.db.fill("t", rows);
    site
}

fn take_both(redis: &mut Connection, id: u64) {
    assert_eq!(render(&redis.call(&["EVAL", TAKE_BOTH, "0", &id.to_string()])), "nil");
}

#[test]
fn no_batch_ends_between_the_counters_of_a_row() {
    let site = fill(Site::on(Database::start()), 2_500, "locked <= stock");
    site.add("1", 1);
    let mut redis = site.redis.connect();
    (1..=2_500).for_each(|id| take_both(&mut redis, id));
    site.config(STOCK).drain();
    assert_eq!((site.db.run(SUMMARY), site.db.rejects()), ("4 4 2500".into(), "".into()));

    // Here the two counters of a row become dirty far apart, and two syncers share the work.
    site.redis.incr_each("{t:#}:stock", 1..=2_500, -1);
    site.redis.incr_each("{t:#}:locked", 1..=2_500, -1);
    let config = site.config(&format!("batch_size = 37\n{STOCK}"));
    std::thread::scope(|scope| [(); 2].map(|()| _ = scope.spawn(|| config.drain())));
    assert_eq!((site.db.run(SUMMARY), site.db.rejects()), ("3 3 2500".into(), "".into()));
}

#[test]
fn a_row_with_more_columns_than_a_batch_goes_in_one_transaction() {
    let columns: Vec<String> = (0..40).map(|at| format!("c{at}")).collect();
    let definitions = columns.join(" INT DEFAULT 0, ");
    let site = Site::with_schema(&format!(
        "CREATE TABLE t (id INT PRIMARY KEY, {definitions} INT DEFAULT 0, CHECK ({} = 40 * c0))",
        columns.join(" + ")
    ));
    site.db.fill("t", 20);
    columns.iter().for_each(|column| site.redis.incr_each(&format!("{{t:#}}:{column}"), 1..=20, 2));
    site.redis.ok("CONFIG SET counter.max-batch 16");
    site.config(&format!("batch_size = 3\n[models.t]\ncolumns = {columns:?}")).drain();
    assert_eq!(site.db.run("SELECT MIN(c39), MAX(c0) FROM t"), "2 2");
    assert_eq!(site.db.rejects(), "");
}

#[test]
fn scripts_stay_whole_while_syncers_race_and_rows_are_locked() {
    let site = fill(Site::on(Database::start()), 20, "locked = stock");
    let config = site.config(&format!("interval = '1ms'\nbatch_size = 3\n{STOCK}"));
    let _syncers = [config.start(), config.start()];
    let mut sql = site.db.connect();
    let lock = || _ = sql.run("BEGIN; UPDATE t SET n = n WHERE id = 7; DO SLEEP(0.02); COMMIT");
    let mut redis = site.redis.connect();
    let rounds = while_repeating([lock], || {
        // The traffic goes on until the syncers have settled many deltas in the middle of it.
        let mut rounds = 0;
        while site.redis.number("counter_total_settled") < 1_500 {
            for id in 1..=20 {
                site.add(&id.to_string(), 1);
                take_both(&mut redis, id);
            }
            rounds += 1;
        }
        rounds
    });
    site.redis.await_clean();
    let expected = format!("{0} {0} 20", 5 - rounds);
    assert_eq!((site.db.run(SUMMARY), site.db.rejects()), (expected, "".into()));
}

#[test]
fn a_row_that_is_never_free_gets_its_changes_together_in_the_end() {
    let site = fill(Site::on(Database::private(&[])), 1, "locked = stock");
    let mut application = site.db.connect();
    application.run("BEGIN; UPDATE t SET n = n WHERE id = 1");
    take_both(&mut site.redis.connect(), 1);
    let _syncer = site.config(&format!("interval = '10ms'\n{STOCK}")).start();
    site.db.await_lock_waiter("SELECT %FOR UPDATE");
    application.run("COMMIT");
    site.redis.await_clean();
    assert_eq!((site.db.run(SUMMARY), site.db.rejects()), ("4 4 1".into(), "".into()));
}

#[test]
fn a_row_whose_trigger_fails_for_one_column_waits_as_a_whole() {
    let site = fill(Site::on(Database::start()), 2, "locked <= stock");
    site.db.run("CREATE TABLE audit (id INT)");
    site.db.run(
        "CREATE TRIGGER logs BEFORE UPDATE ON t FOR EACH ROW \
         IF NEW.id = 1 AND NEW.locked <> OLD.locked THEN INSERT INTO audit VALUES (NEW.id); END IF",
    );
    let _syncer = site.serve(&format!("interval = '10ms'\n{STOCK}"));
    site.db.run("DROP TABLE audit");
    let mut redis = site.redis.connect();
    (1..=2).for_each(|id| take_both(&mut redis, id));
    eventually(2, || site.redis.run("COUNTER.BACKLOG STUCK 9").matches("{t:1}").count());
    // A counter that joins the row later waits with it, and does not go ahead alone.
    site.add("1", 1);
    eventually(3, || site.redis.run("COUNTER.BACKLOG STUCK 9").matches("{t:1}").count());
    eventually("5 5 0; 4 4 0", || site.db.run("SELECT stock, locked, n FROM t ORDER BY id"));

    site.db.run("CREATE TABLE audit (id INT)");
    site.redis.await_clean();
    assert_eq!((site.db.run(SUMMARY), site.db.rejects()), ("4 4 2".into(), "".into()));
}

#[test]
fn a_refused_change_is_a_reject_and_the_rest_of_its_row_is_applied() {
    let site = fill(Site::on(Database::start()), 2, "locked <= stock");
    // Row 1 goes down, so `locked` must change before `stock`. Row 2 goes up, and needs the other
    // order. Whichever column the syncer writes first, one of the rows needs a second try.
    for (id, amount) in [(1, -1), (2, 1)] {
        site.redis.incr(&format!("{{t:{id}}}:stock"), amount);
        site.add(&id.to_string(), -1);
        site.redis.incr(&format!("{{t:{id}}}:locked"), amount);
    }
    // The refused column `n` stands in the middle, so that halving a row parts the other two.
    site.config("[models.t]\ncolumns = ['stock', 'n', 'locked']").drain();
    assert_eq!(site.db.run("SELECT stock, locked, n FROM t ORDER BY id"), "4 4 0; 6 6 0");
    assert_eq!(site.db.rejects(), "1 n refused -1; 2 n refused -1");
}

#[test]
fn the_rejects_of_a_row_are_retried_together() {
    let site = fill(Site::on(Database::start()), 1, "locked = stock");
    site.db.run("DELETE FROM t");
    // The odd reject makes a page of them end in the middle of a row.
    site.add("1", 1);
    let mut redis = site.redis.connect();
    (1..=600).for_each(|id| take_both(&mut redis, id));
    let config = site.config(STOCK);
    config.drain();
    site.db.fill("t", 600);
    assert_has(config.cli("rejects retry").exits(0), "1201 settled");
    assert_eq!(site.db.run(SUMMARY), "4 4 600");
}

#[test]
fn a_change_waits_for_the_reject_of_another_column_of_its_row() {
    let site = fill(Site::on(Database::start()), 1, "locked <= stock");
    site.redis.incr("{t:2}:stock", 1);
    site.config(STOCK).drain();
    site.db
        .run("INSERT INTO t (id) VALUES (2); UPDATE counter_rejects SET retry_at = '2999-01-01'");
    site.redis.incr("{t:2}:locked", 1);
    let _syncer = site.serve(&format!("interval = '10ms'\n{STOCK}"));
    until(|| site.redis.run("COUNTER.BACKLOG STUCK 9").contains("retry of its reject"));
    site.config(STOCK).cli("rejects retry").exits(0);
    site.redis.await_clean();
    assert_eq!(site.db.run("SELECT stock, locked FROM t WHERE id = 2"), "6 6");
}
