//! `make guards`: removes each safeguard from a copy of the tree, and expects its tests to fail.

use std::fs;
use std::path::Path;
use std::process::ExitCode;

use counter_tests::guards::{self, Guard};
use counter_tests::harness::{Finished, build_command, workspace};

fn shell(folder: &Path, line: &str) -> Finished {
    let mut command = build_command("sh");
    command
        .args(["-c", line])
        .current_dir(folder)
        .env("ROOT", workspace())
        .env_remove("CARGO_TARGET_DIR");
    Finished::of(command.envs([
        ("MAKELEVEL", "1"),
        ("COUNTER_TEST_PATIENCE", "12"),
        ("RUST_BACKTRACE", "0"),
    ]))
}

/// Returns the tests that pass without the guard.
fn survivors(copy: &Path, guard: &Guard) -> Vec<&'static str> {
    let mut originals = Vec::new();
    for (file, code, replacement) in guard.edits {
        let source = fs::read_to_string(copy.join(file)).unwrap();
        assert!(source.contains(code), "{file} lacks: {code}");
        fs::write(copy.join(file), source.replace(code, replacement)).unwrap();
        originals.push((file, source));
    }
    shell(copy, "cargo build --quiet --workspace --lib --bins --test it").exits(0);
    let tests = guard.tests.replace('\n', " ");
    let newer = "COUNTER_TEST_REDIS=\"$ROOT\"/target/servers/bin/valkey-9 \
                 COUNTER_TEST_MYSQL=\"$ROOT\"/target/servers/bin/mysqld";
    let servers = match guard.servers {
        "newer" => newer,
        "postgres" => "COUNTER_TEST_POSTGRES=postgres",
        _ => "",
    };
    let run = "cargo test --workspace --no-fail-fast --lib --test it -- --include-ignored --test-threads 6";
    let report = shell(copy, &format!("{servers} {run} {tests}")).stdout;
    for (file, source) in originals.into_iter().rev() {
        fs::write(copy.join(file), source).unwrap();
    }
    let failed = |test: &str| {
        report
            .lines()
            .any(|line| line.starts_with(&format!("test {test}")) && line.ends_with("FAILED"))
    };
    guard.tests.split_whitespace().filter(|test| !failed(test)).collect()
}

fn main() -> ExitCode {
    let copy = workspace().join("target/guards");
    fs::create_dir_all(&copy).unwrap();
    shell(&copy, "rm -rf module client syncer tests docs").exits(0);
    shell(&copy, "tar -C \"$ROOT\" --exclude=./target --exclude=./.git -c . | tar -xm").exits(0);
    shell(&copy, "mkdir -p target && ln -sfn \"$ROOT\"/target/languages target/").exits(0);
    let wanted: Vec<String> = std::env::args().skip(1).collect();
    let mut all_caught = true;
    for guard in guards::all()
        .filter(|guard| wanted.is_empty() || wanted.iter().any(|name| name == guard.name))
    {
        match survivors(&copy, guard).as_slice() {
            [] => println!(
                "caught  {}, by {} tests",
                guard.name,
                guard.tests.split_whitespace().count()
            ),
            tests => {
                println!("MISSED  {}, by {}", guard.name, tests.join(" "));
                all_caught = false;
            }
        }
    }
    if all_caught { ExitCode::SUCCESS } else { ExitCode::FAILURE }
}
