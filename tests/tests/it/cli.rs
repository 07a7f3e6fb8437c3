//! The subcommands.
//!
//! Runs on: Redis, MySQL, PostgreSQL.

use counter_tests::harness::*;

#[test]
fn drain_works_from_flags_or_the_environment() {
    let site = Site::start();
    site.like(1, 5);
    let flags = [
        "drain",
        "--redis",
        &site.redis.url(),
        "--mysql",
        &site.db.url(),
        "--counter",
        "problems.like_count",
    ];
    assert_has(Finished::of(syncer_command().args(flags)).exits(0), "1 applied");
    site.like(1, 2);
    let variables = [
        ("COUNTER_REDIS", site.redis.url()),
        ("COUNTER_MYSQL", site.db.url()),
        ("COUNTER_COUNTERS", "problems.view_count,problems.like_count".into()),
    ];
    Finished::of(syncer_command().arg("drain").envs(variables)).exits(0);
    assert_eq!(site.db.likes(1), "7");
    assert_has(Finished::of(syncer_command().arg("drain")).exits(2), "--counter model.column");
    assert_has(
        Finished::of(syncer_command().args(["drain", "--counter", "likes"])).exits(2),
        "is not model.column",
    );
}

#[test]
fn no_counter_flag_is_dropped_and_an_empty_variable_is_unset() {
    let run = |line: &str| {
        let variables = [("COUNTER_CONFIG", ""), ("COUNTER_INTERVAL", ""), ("COUNTER_METRICS", "")];
        Finished::of(syncer_command().args(line.split(' ')).envs(variables))
    };
    assert_has(run("--counter a.n schema --counter=b.n,c.n").exits(2), "put every --counter after");
    assert_has(run("--counter a.n --counter b.n schema").exits(0), "ON `a`");
    assert_has(run("run --counter a.n").exits(2), "no redis URL");
}

#[test]
fn a_redis_url_with_the_wrong_port_or_no_password_says_so() {
    let site = Site::private();
    let status = |redis: &str| Config::new(redis, &site.db.url(), PROBLEMS).cli("status");
    let on_mysqls_port = format!("redis://127.0.0.1:{}", site.db.port);
    // PostgreSQL just hangs up.
    assert_has(
        status(&on_mysqls_port).exits(3),
        either("does not answer like Redis", "Redis is unavailable"),
    );
    site.redis.ok("CONFIG SET requirepass secret");
    assert_has(status(&site.redis.url()).exits(3), "wants a password");
}

#[test]
fn drain_ends_under_traffic_and_fails_on_what_it_cannot_settle() {
    let site = Site::start();
    let config = site.config(PROBLEMS);
    under_traffic(&site, || config.drain());
    site.like(1, 5);
    let mut locker = site.db.connect();
    locker.run("BEGIN; SELECT * FROM problems WHERE id = 1 FOR UPDATE");
    let timed_out = config.cli("drain --timeout 3s --json");
    assert_eq!(
        (timed_out.code, &timed_out.json()["unsettled"][0]["model"]),
        (1, &"problems".into())
    );
    let nowhere = Config::new(&site.redis.url(), &site.db.url_via(free_port()), PROBLEMS);
    assert_has(nowhere.cli("drain").exits(3), "the database is unavailable");
}

#[test]
fn drain_gives_up_when_every_ack_is_refused() {
    let site = Site::start();
    site.like(1, 5);
    site.redis.ok("ACL SETUSER default -counter.ack");
    let (config, log) = (site.config(PROBLEMS), site.redis.path("drain.log"));
    let mut drain = Process::spawn(&mut config.command("drain"), &log);
    eventually(Some(1), || drain.exit().and_then(|status| status.code()));
    assert_has(drain.log(), "NOPERM");
    assert_eq!(site.db.likes(1), "5");
}

#[test]
fn drain_shows_progress_on_a_terminal() {
    let site = Site::start();
    let config = site.config(PROBLEMS);
    site.like(1, 5);
    site.redis.lease("COUNTER.DRAIN LEASE 1500");
    let line = format!(
        "{} drain --config {}",
        artifact("counter-syncer").display(),
        config.path().display()
    );
    let mut on_terminal = std::process::Command::new("script");
    assert_has(
        Finished::of(on_terminal.args(["-qec", &line, "/dev/null"]).env("TERM", "xterm")).exits(0),
        "0/1 deltas",
    );
}

/// Runs `work` while 50 rows are liked without a pause.
fn under_traffic(site: &Site, work: impl FnOnce()) {
    let mut connection = site.redis.connect();
    let like_each = || {
        connection.run_all((1..=50).map(|id| format!("COUNTER.INCR {}", likes(id))));
    };
    while_repeating([like_each], || {
        until(|| site.redis.number("counter_total_deltas") >= 50);
        work();
    });
}

#[test]
fn each_model_can_have_its_own_interval_or_cron_schedule() {
    let site = Site::start();
    site.db.run("CREATE TABLE comments LIKE problems; INSERT INTO comments (id) VALUES (1)");
    let _syncer = site.serve(&format!(
        "interval = '1h'\n{PROBLEMS}[models.comments]\ncolumns = ['like_count']\n\
         schedule = '* * * * * *'"
    ));
    site.like(1, 5);
    for total in 1..=2 {
        site.redis.incr("{comments:1}:like_count", 1);
        eventually(total.to_string(), || site.db.run("SELECT like_count FROM comments"));
    }
    assert_eq!(site.db.likes(1), "0");
}

#[test]
fn init_writes_a_config_that_passes_check_and_holds_no_password() {
    let site = Site::private();
    site.db.run(either(
        "CREATE USER secure@'%' IDENTIFIED BY 'hunter2'; GRANT ALL ON site.* TO secure@'%'",
        "CREATE USER secure PASSWORD 'hunter2'; GRANT root TO secure",
    ));
    site.db.run(
        "CREATE TABLE `blog-posts` (id INT PRIMARY KEY, views INT, account INT, vote_id INT);
         CREATE TABLE older (id INT, hits INT)",
    );
    let folder = tempfile::tempdir().unwrap();
    let run = |args: &[&str]| {
        Finished::of(
            syncer_command().args(args).current_dir(folder.path()).env("DB_PASSWORD", "hunter2"),
        )
    };
    let init = [
        "init",
        "--redis",
        &site.redis.url(),
        "--mysql",
        &site.db.url().replace("root", "secure:hunter2"),
    ];
    assert_has(run(&init).exits(0), "2 models");
    let written = std::fs::read_to_string(folder.path().join("counter.toml")).unwrap();
    assert_has(&written, "[models.problems]\ncolumns = [\"like_count\", \"view_count\"]");
    assert_has(&written, "[models.blog_posts]\ncolumns = [\"views\"]\ntable = \"blog-posts\"");
    assert_has(&written, "# Left out: table `older` has no primary key");
    assert!(!written.contains("hunter2"));
    run(&["check"]).exits(0);
    assert_has(run(&init).exits(2), "cannot create counter.toml");
    assert_has(
        run(&[&init[..], &["--config", "other.toml"]].concat()).exits(0),
        "Wrote other.toml",
    );
}

#[test]
fn check_says_how_to_fix_each_finding() {
    let site = Site::with("aof-use-rdb-preamble no");
    let report =
        site.config(&format!("{PROBLEMS}[models.gone]\ncolumns = ['n']")).cli("check --json");
    let findings = report.json()["findings"].as_array().unwrap().clone();
    assert_eq!(report.code, 1);
    assert!(findings.iter().all(|finding| (finding["level"] == "ok") == finding["fix"].is_null()));
    for expected in [
        "counter module 0.3.0",
        "appendonly is no",
        "aof-use-rdb-preamble is no",
        "(model gone) does not exist",
    ] {
        assert_has(&report.stdout, expected);
    }
    assert_eq!(site.db.run("SHOW TABLES"), "problems");
    let plain = Redis::bare(&Redis::program(), free_port(), "");
    let without_module = Config::new(&plain.url(), &site.db.url(), PROBLEMS);
    assert_has(without_module.cli("check").exits(1), "loadmodule");
    assert_has(without_module.cli("run").exits(3), "loadmodule");
}

#[test]
fn status_shows_backlog_leases_rejects_and_typos() {
    let site = Site::start();
    site.like(999, 1);
    site.drain();
    (1..=3).for_each(|id| _ = site.like(id, 1));
    site.redis.lease("COUNTER.DRAIN COUNT 2");
    site.redis.incr("{typo:1}:n", 1);
    let status = site.config(PROBLEMS).cli("status --json").json();
    let line = |at: usize| {
        ["model", "configured", "dirty", "leased"]
            .map(|field| status["backlog"][at][field].to_string())
            .join(" ")
    };
    assert_eq!([line(0), line(1)], ["\"problems\" true 3 2", "\"typo\" false 1 0"]);
    assert!(status["backlog"][0]["oldest_ms"].as_u64().unwrap() > 0);
    assert_eq!(
        status["rejects"],
        serde_json::json!([{ "model": "problems", "reason": "missing_row", "rejects": 1 }])
    );
}

#[test]
fn verify_reports_only_real_drift_under_traffic_and_repairs_it() {
    let site = Site::start();
    let config = site.config(PROBLEMS);
    let _syncer = site.serve(PROBLEMS);
    (1..=100).for_each(|id| assert_eq!(site.read(id), "0"));
    under_traffic(&site, || {
        (0..10).for_each(|_| assert_has(config.cli("verify").exits(0), " 0 drifted"));
        site.redis.run(&format!("COUNTER.HOLD {} 600000", likes(98)));
        site.db.run("UPDATE problems SET like_count = 7 WHERE id IN (98, 99)");
        let found = config.cli("verify --json");
        assert_eq!(
            (found.code, &found.json()["drift"]),
            (1, &serde_json::json!([{ "key": likes(99), "cached": 0, "expected": 7 }]))
        );
        config.cli("verify --repair").exits(0);
    });
    assert_eq!(site.read(99), "7");
}

#[test]
fn help_has_examples_and_completions_are_printed() {
    let output = |line: &str| Finished::of(syncer_command().args(line.split(' '))).exits(0);
    assert_has(output("--help"), "Exit codes");
    for command in [
        "run", "drain", "init", "schema", "check", "status", "rejects", "verify", "recount",
        "bind", "reset", "forget",
    ] {
        assert_has(output(&format!("{command} --help")), &format!("  counter-syncer {command} "));
    }
    assert_has(output("completions bash"), "complete -F");
}

#[test]
fn check_warns_of_a_default_user_that_cannot_replay_the_aof() {
    let site = Site::with("appendonly yes");
    assert!(!site.config(PROBLEMS).cli("check").exits(0).contains("default user"));
    site.redis.ok("ACL SETUSER default -counter.apply");
    assert_has(site.config(PROBLEMS).cli("check").exits(0), "user default off ~* &* +@all");
}

#[test]
fn the_database_url_has_two_names_in_files_flags_and_variables() {
    let site = Site::start();
    let (redis, url, wrong) = (site.redis.url(), site.db.url(), site.db.url_via(free_port()));
    let file =
        |keys: &str| Config::of_bytes(format!("redis = '{redis}'\n{keys}\n{PROBLEMS}").as_bytes());
    file(&format!("database = '{url}'")).drain();
    let both = file(&format!("database = '{url}'\nmysql = '{url}'"));
    assert_has(both.cli("drain").exits(2), "line 3: `mysql` is another name for `database`");
    for (key, flag, variable) in
        [("mysql", "database", "COUNTER_MYSQL"), ("database", "mysql", "COUNTER_DATABASE")]
    {
        let config = file(&format!("{key} = '${{UNSET}}'"));
        Finished::of(config.command("drain").env(variable, &url)).exits(0);
        Finished::of(config.command(&format!("drain --{flag} {url}")).env(variable, &wrong))
            .exits(0);
    }
}
