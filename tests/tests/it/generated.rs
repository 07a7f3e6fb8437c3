//! `generate`, which gives new rows the UUID that the application would make.
//!
//! Runs on: MySQL, PostgreSQL.

use counter_tests::harness::*;

const SPEND: &str =
    "[models.t]\ncolumns = ['n']\nid = ['user_id', 'day']\non_missing_row = 'insert'\n";

fn site_with(kind: &str, day: &str) -> Site {
    Site::with_schema(&format!(
        "CREATE TABLE t (id {kind} PRIMARY KEY, user_id INT NOT NULL, day {day} NOT NULL, n INT NOT NULL, UNIQUE (user_id, day))"
    ))
}

#[test]
fn each_new_row_gets_a_uuid_of_its_own() {
    let has_uuid_type = on_postgres() || Database::start().is_mariadb();
    let as_hex = either("LOWER(HEX(id))", "encode(id, 'hex')");
    // A text in the id makes the syncer insert a row at zero, where otherwise it has its amount.
    for (kind, day, selected, length) in [
        (either("VARCHAR(191)", "TEXT"), "DATE", "id", 36),
        ("CHAR(32)", "VARCHAR(10)", "id", 32),
        (either("BINARY(16)", "BYTEA"), "DATE", as_hex, 32),
        (if has_uuid_type { "UUID" } else { "CHAR(36)" }, "DATE", "id", 36),
    ] {
        let site = site_with(kind, day);
        for (version, day) in [('4', "2026-12-20"), ('7', "2026-12-21")] {
            let config = site.config(&format!("{SPEND}generate = {{ id = 'uuid{version}' }}"));
            config.cli("check").exits(0);
            let ids = format!("SELECT {selected} FROM t WHERE day = '{day}' ORDER BY user_id");
            let flush = || {
                site.redis.incr_each(&format!("{{t:#,{day}}}:n"), 1..=150, 2);
                config.drain();
                site.db.run(&ids)
            };
            let (first, second) = (flush(), flush());
            assert_eq!(first, second, "a row keeps its id");
            assert_eq!(first.split("; ").count(), 150);
            for id in first.split("; ") {
                let digits: Vec<char> = id.replace('-', "").chars().collect();
                assert_eq!(
                    (id.len(), digits.len(), digits[12]),
                    (length, 32, version),
                    "{kind}: {id}"
                );
                assert!(digits.iter().all(char::is_ascii_hexdigit) && "89ab".contains(digits[16]));
            }
        }
        assert_eq!(site.db.run("SELECT MIN(n), MAX(n), COUNT(*) FROM t"), "4 4 300");
    }
}

#[test]
fn what_cannot_be_generated_is_refused_with_its_cause() {
    let site = site_with("VARCHAR(36)", "DATE");
    site.db.run("ALTER TABLE t ADD short VARCHAR(20)");
    assert_has(site.config(SPEND).cli("check").stdout, "in `generate` if it is a UUID");
    for (config, cause) in [
        (format!("{SPEND}generate = {{ id = 'cuid' }}"), "uuid"),
        (format!("{SPEND}generate = {{ short = 'uuid4' }}"), "cannot hold a UUID"),
        (
            format!("{SPEND}generate = {{ nothing = 'uuid4' }}"),
            "has no `generate` column `nothing`",
        ),
        (format!("{T}generate = {{ id = 'uuid4' }}"), "it needs on_missing_row"),
        (format!("{T}on_missing_row = 'insert'\ngenerate = {{ id = 'uuid4' }}"), "set `id` to"),
    ] {
        assert_has(site.config(&config).cli("drain").exits(2), cause);
    }
}
