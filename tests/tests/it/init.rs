//! What `init` makes of the tables that applications have.
//!
//! Runs on: MySQL, PostgreSQL.

use counter_tests::harness::*;

/// The config that `init` proposes, which `check` must pass.
fn proposed(site: &Site) -> String {
    let urls = ["--redis", &site.redis.url(), "--database", &site.db.url()];
    let text = Finished::of(syncer_command().args(["init", "--output", "-"]).args(urls)).stdout;
    Config::of_bytes(text.as_bytes()).cli("check").exits(0);
    text
}

#[test]
fn counters_are_told_from_flags_limits_times_and_ids() {
    let counters = [
        "topic_views",
        "topic_replies",
        "commentsNum",
        "ss_total_edits",
        "download_count",
        "used_quota",
        "quantity",
        "qty",
        "logged_in_views",
        "api_requests",
        "use_count",
        "track_count",
        "times_seen",
        "quota",
        "usage",
        "score",
        "repository_size",
    ];
    let others = [
        "out_of_stock",
        "depends_on_stock",
        "max_visits",
        "topic_last_view_time",
        "last_visit",
        "viewId",
        "min_qty",
        "comment_parent",
        "account",
        "id_stock",
        "qty_increments",
        "phone_num",
        "max_use_count",
        "low_stock",
        "font_size",
        "quota_limit",
    ];
    let columns = counters
        .iter()
        .chain(&others)
        .map(|name| format!("`{name}` INT"))
        .collect::<Vec<_>>()
        .join(", ");
    let flag = either("TINYINT(1)", "BOOLEAN");
    let site = Site::with_schema(&format!(
        "CREATE TABLE t (id INT PRIMARY KEY, {columns}, share {flag}, total DECIMAL(9, 2))"
    ));
    assert_has(proposed(&site), &format!("columns = {counters:?}\n"));
}

#[test]
fn composite_ids_and_scales_are_proposed() {
    let site = Site::with_schema(
        "CREATE TABLE daily (day DATE, version INT, downloads INT, PRIMARY KEY (version, day));
         CREATE TABLE hourly (id INT PRIMARY KEY, page VARCHAR(9), hour DATETIME, hits INT, UNIQUE (page, hour));
         CREATE TABLE stats (id INT PRIMARY KEY, status_id INT UNIQUE, replies_count INT, updated_at DATETIME);
         CREATE TABLE posts (id INT PRIMARY KEY, slug VARCHAR(9) UNIQUE, title TEXT, views INT);
         CREATE TABLE stock (id INT PRIMARY KEY, qty DECIMAL(12, 4), spend DOUBLE, price DECIMAL(9, 2));
         CREATE TABLE fetches (id INT, project INT, date DATE, fetch_count INT, PRIMARY KEY (id, date), UNIQUE (project, date));
         CREATE TABLE articles (id INT PRIMARY KEY, slug VARCHAR(9), day DATE, title TEXT, body TEXT, likes INT, UNIQUE (slug, day));
         CREATE TABLE `a-b` (id INT PRIMARY KEY, hits INT); CREATE TABLE a_b (id INT PRIMARY KEY, hits INT);
         CREATE TABLE slots (at TIME PRIMARY KEY, hits INT);
         CREATE TABLE heap (post INT, views INT)",
    );
    let text = proposed(&site);
    for part in [
        "columns = [\"downloads\"]\nid = [\"version\", \"day\"]\n# on_missing_row = \"insert\"",
        "columns = [\"hits\"]\nid = [\"page\", \"hour\"]\n",
        "columns = [\"replies_count\"]\nid = \"status_id\"\n",
        "columns = [\"views\"]\n# Its rows could also be named by: [\"slug\"]\n",
        "columns = [\"qty\", \"spend\"]\nscale = { qty = 4, spend = 6 }",
        "columns = [\"fetch_count\"]\nid = [\"project\", \"date\"]\n",
        "columns = [\"likes\"]\n# Its rows could also",
        "[models.a_b_2]",
        "# Left out: table `slots` has `at` in its key, whose type time",
        "# Left out: table `heap` has no primary key or unique index",
    ] {
        assert_has(&text, part);
    }
}

#[test]
fn every_numeric_column_is_offered_or_listed_in_a_comment() {
    let site = Site::with_schema(
        "CREATE TABLE plain (code INT PRIMARY KEY, karma INT, weight DECIMAL(9, 2), title TEXT);
         CREATE TABLE mixed (id INT PRIMARY KEY, likes INT, karma INT);
         CREATE TABLE ranked (id INT PRIMARY KEY, name VARCHAR(9), count INT, UNIQUE (count, name));
         CREATE TABLE keyed (name VARCHAR(9), count INT, PRIMARY KEY (name, count));
         CREATE TABLE heap (karma INT); CREATE TABLE words (id INT PRIMARY KEY, word TEXT)",
    );
    let text = proposed(&site);
    for part in [
        "# [models.plain]\n# columns = [\"karma\", \"weight\"]\n# scale = { weight = 2 }",
        "columns = [\"likes\"]\n# Its other numeric columns: karma\n",
        "[models.ranked]\ncolumns = [\"count\"]\n",
        "table `keyed` has numbers only in its id, which cannot be counted in. Its numeric columns: count",
        "unique = false. Its numeric columns: karma",
    ] {
        assert_has(&text, part);
    }
    assert!(!text.contains("words"), "{text}");
    let uncommented = ["[models.plain]", "columns", "scale"]
        .iter()
        .fold(text, |text, start| text.replace(&format!("# {start}"), start));
    assert_has(Config::of_bytes(uncommented.as_bytes()).cli("check").exits(0), "model plain");
}
