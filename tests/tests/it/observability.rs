//! Metrics, the log and the alert rules.
//!
//! Runs on: Redis, MySQL.

use std::process::Command;

use counter_tests::harness::*;

#[test]
fn metrics_count_what_happened() {
    let site = Site::start();
    site.like(1, 5);
    site.like(999, 1);
    site.db.run("ALTER TABLE problems ADD spare INT");
    site.redis.incr("{typo:1}:n", 1);
    let syncer = site.serve(&format!(
        "{PROBLEMS}[models.slow]\ntable = 'problems'\ncolumns = ['spare']\n\
         schedule = '0 0 0 29 2 *'"
    ));
    site.redis.incr("{slow:1}:spare", 1);
    site.read(2);
    for series in [
        "deltas_total{model=\"problems\",outcome=\"applied\"}",
        "deltas_total{model=\"problems\",outcome=\"rejected\"}",
        "flush_rows_sum",
        "loads_total",
        "backlog{model=\"slow\"",
        "unconfigured_backlog",
    ] {
        eventually((series, 1.0), || (series, syncer.metric(series)));
    }
    until(|| syncer.metric("lag_seconds{model=\"slow\"") > 0.0);
    until(|| syncer.metric("flush_duration_seconds_sum") > 0.0);
    assert!(!syncer.get("/metrics").contains("typo"));
    syncer.await_log("address=127.0.0.1:");
}

#[test]
fn an_outage_is_logged_once_and_so_is_its_end() {
    let mut site = Site::private();
    let syncer = site.config(PROBLEMS).spawn("run --log-format json");
    until(|| syncer.get("/readyz").contains("200 OK"));
    site.db.process().kill();
    site.like(1, 5);
    until(|| syncer.metric("errors_total{kind=\"mysql\"}") >= 8.0);
    assert_has(syncer.get("/readyz"), "failing: mysql");
    assert_has(syncer.get("/healthz"), "200 OK");
    site.db.restart();
    until(|| syncer.get("/readyz").contains("200 OK"));
    syncer.await_log(r#""recovered","subject":"mysql""#);
    let events: Vec<serde_json::Value> =
        syncer.log().lines().map(|line| serde_json::from_str(line).unwrap()).collect();
    let about_mysql = events
        .iter()
        .filter(|event| event["subject"] == "mysql")
        .map(|event| event["level"].as_str().unwrap());
    assert_eq!(about_mysql.collect::<Vec<_>>(), ["WARN", "INFO"]);
}

#[test]
fn run_waits_for_servers_that_are_not_up_yet() {
    let mut site = Site::private();
    site.like(1, 5);
    site.db.process().kill();
    let syncer = site.config(PROBLEMS).spawn("run");
    until(|| syncer.get("/readyz").contains("failing: mysql"));
    site.db.restart();
    eventually("5", || site.db.likes(1));
}

#[test]
fn alert_rules_pass_promtool_and_use_only_real_metrics() {
    let rules = workspace().join("docs/examples/alerts.yml");
    assert_has(
        Finished::of(
            Command::new(workspace().join("target/tools/promtool"))
                .args(["check", "rules"])
                .arg(&rules),
        )
        .exits(0),
        "SUCCESS",
    );

    let site = Site::start();
    site.db.create_coupons();
    let syncer = site.config(&format!("{PROBLEMS}{}", COUPONS)).start();
    let text = std::fs::read_to_string(rules).unwrap();
    let names: Vec<&str> = text
        .split(|c: char| !c.is_alphanumeric() && c != '_')
        .filter(|word| word.starts_with("counter_syncer_"))
        .collect();
    assert!(!names.is_empty());
    for name in names {
        eventually((name, true), || (name, syncer.get("/metrics").contains(&format!("\n{name}"))));
    }
}

#[test]
fn a_panic_in_any_task_ends_the_process() {
    let site = Site::start();
    let mut syncer = site.config(PROBLEMS).run_by(&artifact("panicking-syncer")).start();
    syncer.process.signal(libc::SIGUSR1);
    assert_eq!(syncer.process.wait().code(), Some(101));
    assert_has(syncer.log(), "a task has met a bug");
}
