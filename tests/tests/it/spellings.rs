//! `on_other_spelling = "apply"`: text ids that the collation matches to a row.
//!
//! Runs on: MySQL, PostgreSQL.

use counter_tests::harness::*;

const APPLY: &str = "on_other_spelling = 'apply'\n";

fn terms(index: &str) -> Site {
    let site = Site::with_schema(either("SELECT 1", "CREATE EXTENSION citext"));
    site.db.run(&format!(
        "CREATE TABLE t (term {}, n SMALLINT, ends DATETIME, state INT); CREATE {index} terms ON t (term);
         INSERT INTO t VALUES ('shoes', 0, '2020-01-01', 0), ('Hats', 32766, NULL, 0)",
        either("VARCHAR(20)", "citext")
    ));
    site
}

fn rows(site: &Site) -> String {
    site.db.run("SELECT LOWER(term), n FROM t ORDER BY 1, 2")
}

#[test]
fn other_spellings_are_counted_in_the_row_and_share_its_fate() {
    let site = terms("UNIQUE INDEX");
    site.add("Shoes", 1);
    site.config(&format!("{T}id = 'term'")).drain();
    assert_has(site.db.run("SELECT reason, detail FROM counter_rejects"), "write shoes");

    let config = site.config(&format!("{T}id = 'term'\n{APPLY}on_missing_row = 'insert'"));
    config.cli("rejects retry").exits(0);
    for (id, amount) in
        [("SHOES", 2), ("shoes", 4), ("sHoes", 8), ("hats", 1), ("HATS", 1), ("new", 1), ("NEW", 2)]
    {
        site.add(id, amount);
    }
    config.drain();
    assert_eq!(rows(&site), "hats 32766; new 3; shoes 15");
    assert_eq!(site.db.rejects(), "HATS n out_of_range 1; hats n out_of_range 1");
}

#[test]
fn only_the_stored_spelling_is_cached_so_no_read_misses_a_flush() {
    let site = terms("UNIQUE INDEX");
    let models = format!(
        "{T}id = 'term'\n{APPLY}on_missing_row = 'insert'\n[models.t.deadline]\ncolumn = 'ends'\nset = {{ state = 1 }}"
    );
    let _syncer = site.serve(&models);
    for (round, id) in ["Shoes", "shoes", "SHOES", "Shoes"].into_iter().enumerate() {
        for reader in ["shoes", "Shoes", "SHOES"] {
            assert_eq!(site.redis.on("GET", reader, ""), round.to_string(), "{reader}");
        }
        site.add(id, 1);
        site.redis.await_clean();
    }
    assert_eq!(site.redis.on("GET", "Socks", ""), "0");
    site.add("socks", 5);
    site.redis.await_clean();
    assert_eq!(site.redis.on("GET", "Socks", ""), "5");
    assert_has(site.redis.on("SET", "Shoes", "0"), "COLD");
    site.config(&models).cli("verify").exits(0);
    site.redis.ok("COUNTER.DEADLINE {t}:deadlines SHOES 1");
    eventually("1", || site.db.run("SELECT SUM(state) FROM t"));

    let recounting = format!("{models}\n[models.t.recount.n]\ntable = 't'\nby = 'term'");
    assert_has(site.config(&recounting).cli("recount").exits(2), "under other spellings");
}

#[test]
fn without_a_unique_index_spellings_make_one_row_and_two_rows_make_a_reject() {
    let site = terms("INDEX");
    site.db.run("INSERT INTO t (term, n) VALUES ('SHOES', 0)");
    for (id, amount) in
        [("shoes", 1), ("SHOES", 2), ("Shoes", 3), ("new", 1), ("NEW", 2), ("other", 4)]
    {
        site.add(id, amount);
    }
    site.config(&format!("{T}id = 'term'\nunique = false\n{APPLY}on_missing_row = 'insert'"))
        .drain();
    assert_eq!(rows(&site), "hats 32766; new 3; other 4; shoes 0; shoes 0");
    assert_eq!(site.db.rejects(), "SHOES n refused 2; Shoes n refused 3; shoes n refused 1");
}
