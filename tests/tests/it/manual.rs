//! What the manual tells people to do.
//!
//! Runs on: Redis, MySQL.

use std::path::Path;
use std::process::Command;

use counter_tests::harness::*;
use itertools::Itertools;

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

/// The shell commands of one numbered step of getting-started.md.
fn commands_of_step(step: u32) -> String {
    let page = std::fs::read_to_string(workspace().join("docs/getting-started.md")).unwrap();
    let section = page.split("\n## ").find(|text| text.starts_with(&format!("{step}."))).unwrap();
    section.split("```sh\n").skip(1).map(|block| block.split("```").next().unwrap()).collect()
}

/// Runs commands of the manual against the site's servers, with its files in `folder`, and returns
/// what they print. Nothing is installed, and `systemctl enable` starts a syncer until the end.
fn paste(site: &Site, folder: &Path, commands: &str) -> String {
    let (redis, db) = (site.redis.port, site.db.port);
    let stand_ins = format!(
        r#"set -e
        sudo() {{ "$@"; }}; make() {{ :; }}; dpkg() {{ :; }}
        redis-cli() {{ command redis-cli -p {redis} "$@"; }}
        mysql() {{ command mysql --no-defaults -h 127.0.0.1 -P {db} -u root "$@"; }}
        systemctl() {{
            [ "$1" = enable ] || return 0
            (set -a; . etc/environment; exec counter-syncer run --config etc/counter.toml) >&2 &
            trap "kill $!" EXIT
        }}
        mkdir -p etc
        "#
    );
    let commands = commands
        .replace("/etc/redis/redis.conf", site.redis.path("redis.conf").to_str().unwrap())
        .replace(
            "/usr/lib/redis/modules/libcounter.so",
            artifact("libcounter.so").to_str().unwrap(),
        )
        .replace("/etc/counter-syncer", "etc")
        .replace("redis://127.0.0.1", &site.redis.url())
        .replace("127.0.0.1/site", &format!("127.0.0.1:{db}/site"));
    let path = format!("{}:{}", artifact("").display(), std::env::var("PATH").unwrap());
    let mut bash = Command::new("timeout");
    bash.args(["120", "bash", "-c", &(stand_ins + &commands)]).current_dir(folder);
    let pasted = Finished::of(bash.env_clear().env("PATH", path));
    pasted.exits(0);
    pasted.stdout
}

#[test]
fn getting_started_keeps_the_keys_of_a_redis_that_had_no_aof_and_gives_its_replies() {
    // The delay makes the AOF take a second to write, as a large one would.
    let redis = Redis::bare(&Redis::program(), free_port(), "rdb-key-save-delay 1000");
    let mut site = Site { redis, db: Database::private(&[]) };
    site.redis.connect().run_all((0..1_002).map(|n| format!("SET session:{n} kept")));
    site.db.run(
        "CREATE TABLE posts (id BIGINT PRIMARY KEY, likes INT NOT NULL); INSERT INTO posts VALUES (1, 41);
         CREATE USER app@'%' IDENTIFIED BY 'secret'; GRANT ALL ON site.* TO app@'%'",
    );
    let folder = tempfile::tempdir().unwrap();

    let install = commands_of_step(1);
    assert!(install.ends_with("systemctl restart redis-server\n"));
    paste(&site, folder.path(), &install);
    site.redis.process.terminate();
    site.redis.restart();
    assert_eq!(site.redis.run("DBSIZE"), "1002");

    let printed = paste(&site, folder.path(), &(2..=4).map(commands_of_step).collect::<String>());
    let is_number = |text: &&str| text.parse::<u64>().is_ok();
    let trial = commands_of_step(4);
    let shown = trial.lines().filter_map(|line| Some(line.rsplit_once("# ")?.1));
    assert_eq!(printed.lines().filter(is_number).collect_vec(), shown.collect_vec());
    assert_has(printed, "42");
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
    let read = |path: &str| std::fs::read_to_string(workspace().join(path)).unwrap_or_default();
    let text = read("docs/guarantees.md");
    let named = text
        .split('`')
        .skip(1)
        .step_by(2)
        .chain(counter_tests::guards::all().flat_map(|guard| guard.tests.split_whitespace()));
    let named: Vec<(&str, &str)> = named.filter_map(|name| name.split_once("::")).collect();
    assert!(named.len() > 50);
    for (file, test) in named {
        // A test is a function, or a row of a macro that writes one.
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
