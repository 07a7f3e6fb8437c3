//! Deltas that their column cannot take.
//!
//! Runs on: MySQL, PostgreSQL.

use counter_tests::harness::*;

#[test]
fn rejects_are_summed_listed_filtered_and_discarded() {
    let site = Site::start();
    let config = site.config(PROBLEMS);
    assert_eq!(config.cli("rejects list").exits(0), "No rejects.\n");
    assert_eq!(site.db.run("SHOW TABLES"), "problems");
    for delta in [4, 3] {
        site.like(999, delta);
        site.redis.incr(&likes("x"), 1);
        config.drain();
    }
    let listed = config.cli("rejects list --reason missing_row --json").json()["rejects"].clone();
    assert_eq!(listed.as_array().unwrap().len(), 1);
    assert_eq!(
        (&listed[0]["key"], &listed[0]["amount"], &listed[0]["deltas"]),
        (&likes(999).into(), &7.into(), &2.into())
    );
    assert_has(config.cli("rejects list").exits(0), "not a plain decimal integer");
    assert_has(config.cli("rejects retry").exits(1), "0 settled (0 clamped, 0 dropped), 2 kept");
    assert_has(config.cli("rejects discard").exits(2), "--all");
    assert_has(config.cli("rejects discard --id-hex 78").exits(0), "1 discarded");
    assert_eq!(site.db.rejects(), "999 like_count missing_row 7");
    let dropping = site.config(&format!("{PROBLEMS}on_missing_row = 'drop'"));
    assert_has(dropping.cli("rejects retry").exits(0), "1 settled (0 clamped, 1 dropped)");
}

#[test]
fn concurrent_retries_apply_each_reject_once() {
    let site = Site::start();
    let config = site.config(PROBLEMS);
    site.db.run("TRUNCATE problems");
    site.redis.connect().run_all((1..=3_000).map(|id| format!("COUNTER.INCR {} 2", likes(id))));
    config.drain();
    site.db.fill("problems", 3_000);
    let settled: u64 = std::thread::scope(|scope| {
        let retries = [(); 3].map(|()| {
            scope.spawn(|| config.cli("rejects retry --json").json()["settled"].as_u64().unwrap())
        });
        retries.into_iter().map(|retry| retry.join().unwrap()).sum()
    });
    assert_eq!((settled, site.db.rejects()), (3_000, "".into()));
    assert_eq!(site.db.run("SELECT MIN(like_count), MAX(like_count) FROM problems"), "2 2");
    assert_eq!(site.redis.counter(&likes(1))["state"], "cold");
}

#[test]
fn a_retry_overtaken_by_another_applies_nothing_twice() {
    let (site, proxy, slow) = Site::private().proxied();
    site.like(999, 5);
    site.drain();
    site.db.run("INSERT INTO problems (id) VALUES (999)");
    proxy.arm("FROM `problems`", Fault::Stall, 1);
    std::thread::scope(|scope| {
        scope.spawn(|| slow.cli("rejects retry"));
        proxy.await_hit();
        site.config(PROBLEMS).cli("rejects retry");
        proxy.resume();
    });
    assert_eq!((site.db.likes(999), site.db.rejects()), ("5".into(), "".into()));
}

#[test]
fn automatic_retries_end_after_their_window() {
    let site = Site::start();
    let _syncer = site.serve(&format!("retry_missing_rows_for = '0s'\n{PROBLEMS}"));
    site.like(999, 5);
    eventually("5 NULL", || site.db.run("SELECT amount, retry_at FROM counter_rejects"));
}

#[test]
fn a_reject_that_fails_anew_moves_to_its_new_reason() {
    let site = Site::start();
    site.like(999, 5);
    site.drain();
    site.db.run("INSERT INTO problems VALUES (999, 9223372036854775807, 0)");
    let _syncer = site.serve(PROBLEMS);
    eventually("999 like_count out_of_range 5", || site.db.rejects());
}

#[test]
fn an_unconfigured_models_deltas_can_be_moved_to_the_rejects_and_retried() {
    let site = Site::start();
    let config = site.config(PROBLEMS);
    site.redis.incr("{porblems:1}:like_count", 5);
    site.like(1, 1);
    assert_has(config.cli("drain").exits(1), "NOT SETTLED porblems");
    assert_has(config.cli("status").exits(0), "rejects import porblems");
    assert_has(config.cli("rejects import problems").exits(2), "is configured");
    assert_eq!(config.cli("rejects import porblems --json").json()["moved"], 1);
    assert_eq!(
        (site.db.rejects(), site.redis.number("counter_dirty")),
        ("1 like_count unknown_model 5".into(), 0)
    );
    site.config("[models.porblems]\ntable = 'problems'\ncolumns = ['like_count']")
        .cli("rejects retry")
        .exits(0);
    assert_eq!(site.db.likes(1), "6");
}

#[test]
fn drain_retries_missing_rows_however_late_and_before_later_deltas() {
    let site = Site::start();
    site.db.run("ALTER TABLE problems MODIFY like_count INT UNSIGNED DEFAULT 0");
    site.like(999, 1);
    site.drain();
    site.db.run(
        "UPDATE counter_rejects SET last_at = '2001-01-01'; INSERT INTO problems (id) VALUES (999)",
    );
    site.like(999, -1);
    site.drain();
    assert_eq!((site.db.likes(999), site.db.rejects()), ("0".into(), "".into()));
}

#[test]
fn an_unlike_waits_for_the_like_whose_row_was_missing() {
    let site = Site::start();
    site.db.run("ALTER TABLE problems MODIFY like_count INT UNSIGNED DEFAULT 0");
    site.like(999, 1);
    site.drain();
    site.db.run(
        "UPDATE counter_rejects SET retry_at = '2999-01-01'; \
         INSERT INTO problems (id) VALUES (999)",
    );
    site.like(999, -1);
    site.like(1, 1);
    let _syncer = site.serve(PROBLEMS);
    eventually("1", || site.db.likes(1));
    site.db.run("UPDATE counter_rejects SET retry_at = last_at WHERE reason = 'missing_row'");
    site.redis.await_clean();
    eventually(("0".to_owned(), String::new()), || (site.db.likes(999), site.db.rejects()));
}

#[test]
fn an_unconfigured_column_is_not_taken_for_a_missing_row() {
    let site = Site::start();
    let _syncer = site.serve("[models.problems]\ncolumns = ['view_count']");
    site.like(1, 5);
    site.redis.await_clean();
    assert_eq!(site.redis.counter(&likes(1))["state"], "cold");
    assert_eq!(site.read(1), "nil");
    assert_has(site.redis.run(&format!("COUNTER.DECR {} MIN 0", likes(1))), "COLD");
}

#[test]
fn a_column_that_only_a_newer_config_has_heals_by_itself() {
    let site = Site::start();
    site.like(1, 5);
    site.config("[models.problems]\ncolumns = ['view_count']").drain();
    let _syncer = site.serve(PROBLEMS);
    eventually("5", || site.db.likes(1));
}

#[test]
fn what_a_merged_row_is_owed_goes_to_the_other_once() {
    for mode in ["reject", "insert", "drop"] {
        let site = Site::start();
        let rest = format!("interval = '1h'\n{PROBLEMS}on_missing_row = '{mode}'");
        let _syncer = site.serve(&rest);
        assert_eq!(site.read(1), "0");
        site.like(2, 7);
        site.db.run(
            "UPDATE problems SET like_count = 150 WHERE id = 1; DELETE FROM problems WHERE id = 2",
        );
        for settled in ["1 settled", "0 settled"] {
            assert_has(site.config(&rest).cli("rejects retry --id 2 --as 1").exits(0), settled);
            assert_eq!((site.db.likes(1), site.read(1)), ("157".into(), "157".into()), "{mode}");
        }
        assert_eq!((site.db.likes(2), site.db.rejects()), ("".into(), "".into()), "{mode}");
    }
}

#[test]
fn a_reject_stays_if_its_new_row_does_not_take_it() {
    let site = Site::start();
    site.like(999, 7);
    site.like(998, 1);
    site.drain();
    let config = site.config(&format!("{PROBLEMS}on_missing_row = 'drop'"));
    for (new, cause) in [("500", "no row has this id"), ("x", "not a plain decimal")] {
        assert_has(config.cli(&format!("rejects retry --id 999 --as {new}")).exits(1), cause);
    }
    for (line, cause) in [
        ("--as 1", "--as needs --id"),
        ("--id 999 --as 999", "another row"),
        ("--id 999 --as a}", "an id is"),
        ("--id 999 --as 1 --model posts", "not in the config"),
    ] {
        assert_has(config.cli(&format!("rejects retry {line}")).exits(2), cause);
    }
    let several = site.config(&format!("{PROBLEMS}{POSTS}"));
    assert_has(several.cli("rejects retry --id 999 --as 1").exits(2), "--as needs --model");
    assert_eq!(site.db.rejects(), "998 like_count missing_row 1; 999 like_count missing_row 7");

    std::thread::scope(|scope| {
        [(); 3].map(|()| _ = scope.spawn(|| config.cli("rejects retry --id 999 --as 1")))
    });
    assert_eq!(
        (site.db.total_likes(), site.db.rejects()),
        ("7".into(), "998 like_count missing_row 1".into())
    );
}
