//! Ids whose type, collation or index PostgreSQL does not compare in the usual way.
//!
//! Runs on: PostgreSQL.

use counter_tests::harness::*;

const ROWS: u64 = 3_000;
/// Nothing here is in the search path.
const TYPES: &str = "CREATE USER app; CREATE SCHEMA ext; CREATE EXTENSION citext SCHEMA ext;
    CREATE DOMAIN ext.tag AS ext.citext; CREATE TYPE ext.side AS ENUM ('z', 'a');
    CREATE DOMAIN ext.edge AS ext.side; CREATE COLLATION ext.bytes FROM \"C\"";

fn start() -> Site {
    // The planner then uses an index wherever it can, as it would for a large table.
    let settings = ["autovacuum", "enable_seqscan", "enable_hashjoin", "enable_mergejoin"];
    let settings = settings.map(|name| format!("{name} = off")).join("\n");
    let site = Site::on(Database::private(&[&settings]));
    site.db.run(TYPES);
    site
}

/// A config for the user `app`, who gets the grants that `schema` prints.
fn least_privileged(site: &Site, models: &str) -> Config {
    let config = Config::new(&site.redis.url(), &site.db.url().replace("root", "app"), models);
    site.db.run(&config.cli("schema").exits(0));
    config
}

#[test]
#[ignore = "needs PostgreSQL"]
fn an_id_is_found_through_its_index_however_both_are_declared() {
    let site = start();
    let (single, pair) = (
        "id = 'id'\nrecount.n = { table = 's', by = 'id' }",
        "id = ['id', 'side']\nrecount.n = { table = 's', by = ['id', 'side'] }",
    );
    let fixed =
        "id = 'id'\nfixed = { side = 'a' }\nrecount.n = { table = 's', by = 'id', where = 'true' }";
    for (kind, index, keys) in [
        ("ext.citext", "UNIQUE INDEX ON t (id)", single),
        ("ext.tag", "UNIQUE INDEX ON t (id, side)", pair),
        ("ext.citext", "UNIQUE INDEX ON t (side, id ext.citext_pattern_ops)", pair),
        ("ext.citext", "UNIQUE INDEX ON t (id text_ops)", single),
        ("ext.citext", "INDEX ON t USING hash (id)", &format!("{single}\nunique = false")),
        ("text", "UNIQUE INDEX ON t (id COLLATE ext.bytes)", single),
        ("varchar(9)", "UNIQUE INDEX ON t (id varchar_pattern_ops DESC, side)", pair),
        ("text", "UNIQUE INDEX ON t (side, id)", fixed),
    ] {
        site.db.run(&format!(
            "DROP TABLE IF EXISTS t, s; CREATE TABLE t (id {kind}, side ext.edge DEFAULT 'a', n INT);
             INSERT INTO t (id, n) SELECT (ARRAY['tag', 'Tag'])[1 + i % 2] || i, 1 FROM generate_series(1, {ROWS}) AS i;
             CREATE {index}; CREATE TABLE s AS SELECT id, side FROM t; CREATE INDEX ON s (id); ANALYZE t, s"
        ));
        let config = least_privileged(&site, &format!("{T}{keys}\non_missing_row = 'insert'"));
        config.cli("check").exits(0);
        let side = if keys == pair { ",a" } else { "" };
        let before = site.db.rows_scanned();
        ["Tag1", "tag2", "new", "newer"].iter().for_each(|id| site.add(&format!("{id}{side}"), 2));
        config.drain();
        let read = site.db.rows_scanned() - before;
        assert!(read < ROWS / 10, "{read} rows were read for {kind} and {index}");
        assert_eq!(site.db.run("SELECT SUM(n) FROM t"), (ROWS + 8).to_string(), "{index}");
        let said = config.cli("recount --repair --grace 0s").exits(0);
        assert_has(said, &format!("{} checked, 0 not judged, 4 drifted", ROWS + 2));
    }
}

#[test]
#[ignore = "needs PostgreSQL"]
fn a_citext_id_outside_the_search_path_knows_its_other_spellings() {
    let site = start();
    site.db.run(
        "CREATE TABLE t (id ext.citext PRIMARY KEY, n INT); INSERT INTO t VALUES ('Tag1', 2);
         CREATE TABLE s (tag ext.citext); INSERT INTO s VALUES ('Tag1'), ('TAG1')",
    );
    let models = format!("{T}on_missing_row = 'drop'\nrecount.n = {{ table = 's', by = 'tag' }}");
    let config = least_privileged(&site, &models);
    site.add("tag1", 5);
    config.drain();
    assert_eq!(site.db.rejects(), "tag1 n bad_id 5");
    assert_has(config.cli("recount --repair --grace 0s").exits(0), " 0 drifted");
    site.db.run("REVOKE USAGE ON SCHEMA ext FROM app");
    assert_has(config.cli("check").exits(1), "permission denied for schema ext");
}

#[test]
#[ignore = "needs PostgreSQL"]
fn a_deadline_may_set_a_domain_over_an_enum() {
    let site = start();
    site.db.run(
        "CREATE TABLE t (id INT PRIMARY KEY, side ext.edge, ends TIMESTAMP);
         INSERT INTO t VALUES (1, 'a', '2001-01-01')",
    );
    site.redis.ok("COUNTER.DEADLINE {t}:deadlines 1 1");
    let models =
        "[models.t.deadline]\ncolumn = 'ends'\nset = { side = 'z' }\nonly_if = { side = 'a' }";
    let _syncer = least_privileged(&site, models).start();
    eventually("z", || site.db.run("SELECT side FROM t"));
}

#[test]
#[ignore = "needs PostgreSQL"]
fn an_id_that_the_encoding_of_the_database_lacks_is_a_bad_id() {
    let mut site = start();
    site.db.run("CREATE DATABASE latin ENCODING 'LATIN1' TEMPLATE template0");
    site.db.database = "latin".into();
    site.db.run("CREATE TABLE t (id text, slot INT, n INT, PRIMARY KEY (id, slot))");
    site.db.run("INSERT INTO t SELECT 'é', generate_series(1, 100), 0");
    (1..=100).for_each(|slot| site.add(&format!("é,{slot}"), 1));
    // The reject of the last has the right spelling of its id in its detail.
    ["ü,1", "ж,1", "ж,01"].iter().for_each(|id| site.add(id, 1));
    let _syncer = site.serve(&format!("{T}on_missing_row = 'insert'"));
    site.redis.await_clean();
    assert_eq!(site.column(), ["1"; 101].join("; "));
    assert_eq!(site.db.rejects(), "ж,01 n bad_id 1; ж,1 n bad_id 1");
    assert_eq!(site.redis.on("GET", "я,1", ""), "nil");
}
