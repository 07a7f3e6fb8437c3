//! `on_missing_row = "insert"` on a table whose ids the server gives out.
//!
//! Runs on: MySQL, PostgreSQL.

use counter_tests::harness::*;

const INSERT: &str = "on_missing_row = 'insert'\n";

/// Inserts a row as the application would, and returns its id.
fn next_id(site: &Site) -> u64 {
    site.db.run("INSERT INTO t (n) VALUES (-1)");
    site.db.run("SELECT MAX(id) FROM t WHERE n = -1").parse().unwrap()
}

#[test]
fn an_id_far_beyond_the_next_one_is_a_reject_and_a_near_one_is_passed_over() {
    let site = Site::on(Database::private(&[]));
    site.db.run("CREATE USER app@'%'");
    let own = either(
        [("TINYINT AUTO_INCREMENT", 127), ("MEDIUMINT UNSIGNED AUTO_INCREMENT", 16_777_215)],
        [("smallserial", 32_767), ("INT GENERATED ALWAYS AS IDENTITY (MAXVALUE 999)", 999)],
    );
    let common = [("INT AUTO_INCREMENT", i64::from(i32::MAX)), ("BIGINT AUTO_INCREMENT", 1 << 40)];
    for ((kind, far), (key, rest)) in
        common.into_iter().chain(own).zip([("id", ""), ("id, shop", ",7")].into_iter().cycle())
    {
        site.db.run(&format!(
            "DROP TABLE IF EXISTS t; DROP TABLE IF EXISTS counter_rejects;
             CREATE TABLE t (id {kind}, shop INT DEFAULT 7, n INT, PRIMARY KEY ({key}))"
        ));
        assert_eq!(next_id(&site), 1);
        let url = site.db.url().replace("root", "app");
        let config = Config::new(&site.redis.url(), &url, &format!("{T}{INSERT}"));
        site.db.run(&config.cli("schema").exits(0));
        assert_has(config.cli("check").exits(0), "the server numbers `id`");
        [2, 5, far].iter().for_each(|id| site.add(&format!("{id}{rest}"), 3));
        config.drain();
        config.cli("rejects retry").exits(1);
        assert_eq!(site.db.rejects(), format!("{far}{rest} n missing_row 3"));
        assert_eq!(site.db.run("SELECT id FROM t WHERE n = 3 ORDER BY id"), "2; 5");
        assert_eq!(next_id(&site), 6, "{kind}");
    }
}

#[test]
fn many_short_steps_leave_half_of_the_ids_to_the_application() {
    let site = Site::with_schema("CREATE TABLE t (id SMALLINT AUTO_INCREMENT PRIMARY KEY, n INT)");
    next_id(&site);
    let _syncer = site.serve(&format!("{T}{INSERT}"));
    for id in (767..=32_767).step_by(2_000) {
        site.add(&id.to_string(), 1);
        site.redis.await_clean();
    }
    assert_eq!(next_id(&site), 14_768);

    // A row that was deleted comes back, however high its id.
    site.db.run(either("ALTER TABLE t AUTO_INCREMENT = 17000", "SELECT setval('t_id_seq', 16999)"));
    eventually("1", || site.db.run("SELECT n FROM t WHERE id = 16767"));
    assert_eq!(next_id(&site), 17_000);
}

#[test]
fn a_big_batch_of_new_rows_obeys_the_same_limit() {
    // So many counters go by the direct flush.
    let rows = either(50_000, 200);
    for far in [Some(i32::MAX), None] {
        let site = Site::with_schema("CREATE TABLE t (id INT AUTO_INCREMENT PRIMARY KEY, n INT)");
        next_id(&site);
        far.iter().for_each(|id| site.add(&id.to_string(), 1));
        site.redis.connect().run_all((2..=rows).map(|id| format!("COUNTER.INCR {{t:{id}}}:n")));
        site.config(&format!("lease = '60s'\nworkers = 1\n{T}{INSERT}")).drain();
        let rejects = far.map(|id| format!("{id} n missing_row 1")).unwrap_or_default();
        assert_eq!((next_id(&site), site.db.rejects()), (rows + 1, rejects));
    }
}
