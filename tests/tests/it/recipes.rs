//! Runs docs/recipes.md as it stands. Each section starts afresh from the page's introduction.
//!
//! Runs on: MySQL.

use std::os::unix::fs::PermissionsExt;
use std::process::Command;

use counter_tests::harness::*;
use tempfile::TempDir;

fn page() -> String {
    std::fs::read_to_string(workspace().join("docs/recipes.md")).unwrap()
}

/// The servers that a recipe runs on.
struct Kitchen {
    site: Site,
    staging: Database,
    sql: Sql,
    config: Config,
    /// Has a `counter-syncer` and a `redis-cli` that know these servers.
    programs: TempDir,
    _syncer: Syncer,
}

impl Kitchen {
    /// With the tables and the config of the introduction, and those of the section.
    fn start(section: &str) -> Self {
        let text = format!("{}{section}", page().split("\n## ").next().unwrap());
        let (site, staging) = (Site::on(Database::start()), Database::start());
        for (db, sql) in
            itertools::iproduct!([&site.db, &staging], blocks(&text, "sql").collect::<Vec<_>>())
        {
            db.run(sql);
        }
        // Only `drain` flushes, so that a recipe can show what is pending.
        let toml = format!("interval = '1h'\n{}", blocks(&text, "toml").collect::<String>());
        let (config, programs) = (site.config(&toml), tempfile::tempdir().unwrap());
        for (name, line) in [
            ("counter-syncer", artifact("counter-syncer").display().to_string()),
            ("redis-cli", format!("env PATH=\"${{PATH#*:}}\" redis-cli -p {}", site.redis.port)),
        ] {
            let path = programs.path().join(name);
            std::fs::write(&path, format!("#!/bin/sh\nexec {line} \"$@\"\n")).unwrap();
            std::fs::set_permissions(path, PermissionsExt::from_mode(0o755)).unwrap();
        }
        Self { _syncer: site.serve(&toml), sql: site.db.connect(), site, staging, config, programs }
    }

    /// Runs a line with its prompt, and returns the answer as the page writes it.
    fn run(&mut self, line: &str) -> String {
        match line.split_once(' ').unwrap() {
            ("redis>", command) => self.site.redis.run(command),
            ("staging-sql>", statement) => self.staging.run(statement),
            ("sql>", statement) if statement.starts_with("SELECT") => self.sql.run(statement),
            ("sql>", statement) => {
                self.sql.run(statement);
                format!("{} changed", self.sql.run("SELECT ROW_COUNT()"))
            }
            ("$", command) => {
                let path = format!(
                    "{}:{}",
                    self.programs.path().display(),
                    std::env::var("PATH").unwrap()
                );
                let mut shell = Command::new("sh");
                shell.arg("-c").arg(command).current_dir(workspace().join("docs/examples"));
                shell.env("PATH", path).env("COUNTER_CONFIG", self.config.path());
                let ended = Finished::of(shell.env("STAGING", self.staging.url()));
                let output = format!("{}{}", ended.stdout, ended.stderr);
                let words = output.split_whitespace().collect::<Vec<_>>().join(" ");
                if ended.code == 0 { words } else { format!("exit {}: {words}", ended.code) }
            }
            _ => panic!("no prompt in: {line}"),
        }
    }
}

/// Whether an answer is the one shown, in which `...` stands for any text.
fn is_shown_as(answer: &str, shown: &str) -> bool {
    let parts: Vec<String> =
        shown.split("...").map(|part| regex_lite::escape(part.trim())).collect();
    let failed_unannounced = answer.starts_with("exit ") && !shown.starts_with("exit ");
    !failed_unannounced
        && regex_lite::Regex::new(&format!("^{}$", parts.join(".*"))).unwrap().is_match(answer)
}

#[test]
fn every_recipe_gives_the_answers_that_it_shows() {
    let page = page();
    // languages.rs runs the one recipe that has no transcript.
    let sections: Vec<&str> =
        page.split("\n## ").skip(1).filter(|text| !text.contains("Rails")).collect();
    assert!(sections.len() >= 11);
    for section in sections {
        let (mut kitchen, mut checked) = (Kitchen::start(section), 0);
        let title = section.lines().next().unwrap();
        for line in blocks(section, "text").flat_map(str::lines).filter(|line| !line.is_empty()) {
            let line = line.split("  # ").next().unwrap();
            let (step, shown) = line.split_once(" -> ").unwrap_or((line, "..."));
            let answer = kitchen.run(step.trim());
            assert!(is_shown_as(&answer, shown), "in \"{title}\":\n{line}\ngave: {answer}");
            let is_refusal = answer
                .split(' ')
                .next()
                .is_some_and(|code| code.len() > 2 && code.bytes().all(|b| b.is_ascii_uppercase()));
            assert!(
                shown != "..." || !step.starts_with("redis>") || !is_refusal,
                "{line} gave: {answer}"
            );
            checked += usize::from(shown != "...");
        }
        assert!(checked >= 2, "\"{title}\" shows too few answers");
    }
}

#[test]
#[ignore = "needs make languages"]
fn the_recipe_keeps_laravel_from_overwriting_a_counter() {
    let likes_after_saving = |model: &str| {
        let mut kitchen = Kitchen::start("");
        let (port, database) = (kitchen.site.db.port.to_string(), &kitchen.site.db.database);
        let mut php = Command::new(workspace().join("target/languages/old/php"));
        php.arg(workspace().join("tests/languages/php/laravel.php"));
        let mut orm = Dialogue::start(php.args([&port, database, model]));
        assert_eq!(orm.hear(), "loaded");
        kitchen.run("redis> COUNTER.INCR {posts:1}:likes 100");
        kitchen.run("$ counter-syncer drain");
        orm.say("");
        assert_eq!(orm.hear(), "saved");
        kitchen.run("sql> SELECT likes FROM posts WHERE title = 'Edited'").parse::<i64>().unwrap()
    };
    assert!(likes_after_saving("class Post extends Model {}") < 100, "the test shows nothing");
    assert_eq!(likes_after_saving(blocks(&page(), "php").next().unwrap()), 141);
}
