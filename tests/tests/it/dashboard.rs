//! The Grafana dashboard, on a real Prometheus that scrapes two real syncers.
//!
//! Runs on: MySQL.

use std::process::Command;

use counter_tests::harness::*;
use serde_json::Value;
use tempfile::TempDir;

struct Prometheus {
    _process: Process,
    url: String,
    _folder: TempDir,
}

impl Prometheus {
    fn scraping(syncers: &[Syncer]) -> Self {
        let (folder, address) =
            (tempfile::tempdir().unwrap(), format!("127.0.0.1:{}", free_port()));
        let targets: Vec<String> =
            syncers.iter().map(|s| format!("127.0.0.1:{}", s.port)).collect();
        let config = format!(
            "scrape_configs: [{{job_name: syncer, scrape_interval: 1s, static_configs: [{{targets: {targets:?}}}]}}]"
        );
        std::fs::write(folder.path().join("prometheus.yml"), config).unwrap();
        let mut command = Command::new(workspace().join("target/tools/prometheus"));
        command
            .current_dir(&folder)
            .args(["--config.file=prometheus.yml", "--storage.tsdb.path=data"]);
        command.arg(format!("--web.listen-address={address}"));
        let mut process = Process::spawn(&mut command, &folder.path().join("log"));
        process.await_ready(|process| process.log().contains("Server is ready"));
        Self { _process: process, url: format!("http://{address}"), _folder: folder }
    }

    fn query(&self, words: &[&str]) -> String {
        let mut promtool = Command::new(workspace().join("target/tools/promtool"));
        let ended = Finished::of(
            promtool.args(["query", "--format=json", words[0], &self.url]).args(&words[1..]),
        );
        ended.exits(0);
        ended.stdout
    }

    /// The highest value of a panel's query, with Grafana's variables filled in.
    fn highest(&self, query: &str) -> f64 {
        let query = query.replace("$model", "problems").replace("$__rate_interval", "1m");
        let series: Vec<Value> = serde_json::from_str(&self.query(&["instant", &query])).unwrap();
        let values = series.iter().map(|one| one["value"][1].as_str().unwrap().parse().unwrap());
        values.fold(0.0, f64::max)
    }
}

#[test]
fn every_query_shows_what_happened() {
    let text = std::fs::read_to_string(workspace().join("docs/examples/dashboard.json")).unwrap();
    let dashboard: Value = serde_json::from_str(&text).unwrap();
    let site = Site::start();
    let proxy = Proxy::to(site.redis.port);
    let config = Config::new(&proxy.redis_url(), &site.db.url(), PROBLEMS);
    let syncers = [config.start(), config.start()];
    let prometheus = Prometheus::scraping(&syncers);
    until(|| prometheus.highest("sum(up)") == 2.0);

    // Errors, then two stuck counters, a reject, and a typo.
    proxy.refuse(true);
    until(|| syncers[0].metric("errors_total") > 0.0);
    proxy.refuse(false);
    let mut application = site.db.connect();
    application.run("BEGIN; SELECT * FROM problems WHERE id = 2 FOR UPDATE; SELECT * FROM problems WHERE id = 3 FOR UPDATE");
    [2, 3, 999].into_iter().for_each(|id| _ = site.like(id, 1));
    site.redis.incr("{typo:1}:n", 1);

    let mut titles = Vec::new();
    let panels = dashboard["panels"].as_array().unwrap();
    for (panel, target) in panels.iter().flat_map(|panel| {
        panel["targets"].as_array().unwrap().iter().map(move |target| (panel, target))
    }) {
        let query = target["expr"].as_str().unwrap();
        eventually((query, true), || {
            site.like(1, 1);
            assert_has(site.redis.run("COUNTER.DRAIN COUNT 99999"), "LIMIT");
            (query, prometheus.highest(query) > 0.0)
        });
        titles.push(panel["title"].as_str().unwrap());
    }
    // Both syncers report these, and the dashboard must not add them up.
    for (title, expected) in [("Backlog", 2.0), ("Stuck counters", 2.0), ("Rejects", 1.0)] {
        let panel = panels.iter().find(|panel| panel["title"] == title).unwrap();
        let query = panel["targets"][0]["expr"].as_str().unwrap();
        eventually((title, expected), || (title, prometheus.highest(query)));
    }
    assert!(["Lag", "Flush rate", "Errors"].iter().all(|title| titles.contains(title)));

    let variable = dashboard["templating"]["list"][1]["query"].as_str().unwrap();
    let inside = variable.strip_prefix("label_values(").unwrap().trim_end_matches(')');
    let (series, label) = inside.split_once(", ").unwrap();
    assert_has(prometheus.query(&["instant", series]), &format!("\"{label}\":\"problems\""));
}
