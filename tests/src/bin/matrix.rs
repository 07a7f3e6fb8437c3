//! `matrix SERVERS [--ignored | --include-ignored]` runs the tests that are meant for those servers.
//! `matrix SERVERS -- PROGRAM` runs another program on them, such as the chaos run.

use std::process::ExitCode;

use counter_tests::harness::{Finished, build_command, workspace};
use counter_tests::matrix::SERVERS;
use itertools::Itertools;

const TEST: [&str; 6] = ["test", "--locked", "--workspace", "--test", "it", "--"];

fn run(name: &str, options: &[String]) -> Result<bool, String> {
    let servers = SERVERS.iter().find(|servers| servers.name == name).ok_or_else(|| {
        format!("name the servers: {}", SERVERS.iter().map(|servers| servers.name).join(", "))
    })?;
    let mut command = match options {
        [separator, program] if separator == "--" => build_command(program),
        _ => {
            let mut list = build_command(env!("CARGO"));
            let list = Finished::of(list.current_dir(workspace()).args(TEST).arg("--list"));
            list.exits(0);
            let mut command = build_command(env!("CARGO"));
            // Most tests wait for a server, so more run at once than there are cores.
            command.args(TEST).args(["--test-threads", "4", "--exact"]).args(options);
            for test in list.stdout.lines().filter_map(|line| line.strip_suffix(": test")) {
                command.args(servers.run(test)?.then_some(test));
            }
            command
        }
    };
    let status = command.current_dir(workspace()).envs(servers.variables()).status();
    status.map(|status| status.success()).map_err(|error| error.to_string())
}

fn main() -> ExitCode {
    let args = std::env::args().skip(1).collect_vec();
    let (name, options) = args.split_first().map_or(("", &[][..]), |(name, rest)| (name, rest));
    match run(name, options) {
        Ok(true) => ExitCode::SUCCESS,
        Ok(false) => ExitCode::FAILURE,
        Err(problem) => {
            eprintln!("{problem}");
            ExitCode::FAILURE
        }
    }
}
