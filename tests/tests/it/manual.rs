//! What the manual tells people to do.
//!
//! Runs on: Redis, MySQL.

use std::process::Command;

use counter_tests::harness::*;

#[test]
fn the_readmes_session_gives_the_replies_that_it_shows() {
    let site = Site::start();
    site.db.run("INSERT INTO problems VALUES (1001, 41, 7)");
    let _syncer = site.serve(&format!("interval = '1h'\n{PROBLEMS}"));
    let readme = std::fs::read_to_string(workspace().join("README.md")).unwrap();
    let steps: Vec<(&str, &str)> = readme
        .lines()
        .filter(|line| line.starts_with("COUNTER."))
        .filter_map(|line| line.split_once("# "))
        .collect();
    assert!(steps.len() >= 4);
    for (command, comment) in steps {
        assert!(comment.starts_with(&site.redis.run(command)), "{command}");
    }
}

#[test]
fn a_plain_incr_key_is_adopted_once() {
    let site = Site::start();
    site.redis.run("INCRBY likes:1 5");
    let script = std::fs::read_to_string(workspace().join("docs/examples/adopt.lua")).unwrap();
    let adopt =
        |key: &str| render(&site.redis.connect().call(&["EVAL", &script, "2", "likes:1", key]));
    assert_has(adopt("typo"), "invalid counter key");
    assert_eq!([adopt(&likes(1)), adopt(&likes(1))], ["1", "0"]);
    site.drain();
    assert_eq!(site.db.likes(1), "5");
}

#[test]
fn loading_the_module_keeps_the_keys_of_a_redis_that_had_no_aof() {
    // The delay makes the AOF take a second to write, as a large one would.
    let mut redis = Redis::bare(&Redis::program(), free_port(), "rdb-key-save-delay 1000");
    redis.connect().run_all((0..1_002).map(|n| format!("SET session:{n} kept")));
    let page = read("docs/operating.md");
    let section = page.split("\n### ").find(|text| text.starts_with("Using a Redis")).unwrap();
    let commands = blocks(section, "sh").collect::<String>();
    let commands = commands
        .strip_suffix("sudo systemctl restart redis-server\n")
        .unwrap()
        .replace("sudo ", "")
        .replace("redis-cli", &format!("redis-cli -p {}", redis.port))
        .replace("/etc/redis/redis.conf", redis.path("redis.conf").to_str().unwrap())
        .replace(
            "/usr/lib/redis/modules/libcounter.so",
            artifact("libcounter.so").to_str().unwrap(),
        );
    Finished::of(Command::new("timeout").args(["120", "bash", "-ec", &commands])).exits(0);
    redis.process.terminate();
    redis.restart();
    assert_eq!((redis.run("DBSIZE"), redis.number("counter_dirty")), ("1002".into(), 0));
}

#[test]
fn the_module_can_be_removed_from_a_primary_and_its_replica() {
    let mut site = Site::start();
    let mut replica = site.redis.replica();
    site.redis.ok("SET other kept");
    site.like(1, 5);
    site.drain();
    assert_has(site.redis.run("SCAN 0 TYPE counterdb"), &likes(1));
    site.redis.run(&format!("UNLINK {}", likes(1)));
    replica.catch_up_with(&site.redis);
    for node in [&site.redis, &replica] {
        node.ok("CONFIG SET counter.strict no aof-use-rdb-preamble no appendonly yes");
        node.rewrite_aof();
        node.edit_config(|config| config.replace("loadmodule", "appendonly yes\n#"));
    }
    replica.ok("CONFIG SET replica-priority 0 cluster-replica-no-failover yes");
    site.redis.restart();
    replica.restart();
    replica.catch_up_with(&site.redis);
    for node in [&site.redis, &replica] {
        assert_eq!((node.run("GET other"), node.info("counter_dirty")), ("kept".into(), "".into()));
    }
}

#[test]
fn every_test_that_the_manual_or_a_guard_names_exists() {
    let text = read("tests/README.md");
    let named = text
        .split('`')
        .skip(1)
        .step_by(2)
        .chain(counter_tests::guards::all().flat_map(|guard| guard.tests.split_whitespace()));
    let named: Vec<(&str, &str)> = named.filter_map(|name| name.split_once("::")).collect();
    assert!(named.len() > 50);
    for (file, test) in named {
        // A unit test is named by its path, and is in the source of the crate that it tests.
        if let Some((_, test)) = format!("{file}::{test}").split_once("tests::") {
            let grep = ["-rq", &format!("fn {test}"), "module/src", "syncer/src", "client"];
            let found =
                std::process::Command::new("grep").args(grep).current_dir(workspace()).status();
            assert!(found.unwrap().success(), "no unit test {test}");
            continue;
        }
        // Any other test is a function, or a row of a macro that writes some.
        let test = test.split("::").next().unwrap();
        let source = read(&format!("tests/tests/it/{file}.rs"));
        let forms = [format!("fn {test}"), format!("\n    {test}: ")];
        assert!(forms.iter().any(|form| source.contains(form)), "no test {file}::{test}");
    }
    let mut outdated = Vec::new();
    for (file, code, _) in counter_tests::guards::all().flat_map(|guard| guard.edits) {
        if read(file).matches(code).count() != 1 {
            outdated.push((file, code));
        }
    }
    assert!(outdated.is_empty(), "each file must hold its code once: {outdated:#?}");
}
