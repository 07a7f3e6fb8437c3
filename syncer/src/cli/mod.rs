//! This module parses the command line, sets up logging, and runs one subcommand.

mod bind;
mod check;
mod drain;
mod forget;
mod guess;
mod init;
mod output;
mod recount;
mod rejects;
mod reset;
mod run;
mod schema;
mod status;
mod verify;

use std::backtrace::{Backtrace, BacktraceStatus};
use std::ffi::{OsStr, OsString};
use std::io::IsTerminal;
use std::os::unix::ffi::OsStrExt;
use std::process::ExitCode;

use clap::error::ErrorKind;
use clap::{CommandFactory, FromArgMatches, Parser, Subcommand, ValueEnum};
use futures_util::future::LocalBoxFuture;
use tokio::signal::unix::{SignalKind, signal};
use tokio_util::sync::CancellationToken;
use tracing::Level;
use tracing_subscriber::filter::Targets;
use tracing_subscriber::prelude::*;

use crate::config::ConfigArgs;
use crate::error::{Error, Result};

/// The size of the connection pool for a subcommand that does one thing at a time.
const FEW_CONNECTIONS: usize = 8;

const EXAMPLES: &str = "\
Examples:
  counter-syncer init --database mysql://app@127.0.0.1/site    write counter.toml
  counter-syncer check --config counter.toml                test it against the servers
  counter-syncer run --config counter.toml                  serve until SIGTERM
  counter-syncer drain --redis redis://127.0.0.1 \\
      --database mysql://app@127.0.0.1/site --counter problems.like_count

Exit codes:
  0  done
  1  it ran, but something is left: unsettled deltas, kept rejects, a failed check, drift
  2  the command line, the config or a table is wrong, or a model is another database's
  3  a server could not be reached, or refused
  101  a bug in the syncer: it is safe to start it again";

/// Applies the counters in Redis to their MySQL or PostgreSQL columns, exactly once.
#[derive(Parser)]
#[command(name = "counter-syncer", version, after_help = EXAMPLES)]
struct Cli {
    #[command(subcommand)]
    command: Command,
    #[command(flatten)]
    config_args: ConfigArgs,
    /// How much to log to standard error: error, warn, info or debug
    #[arg(
        long,
        env = "COUNTER_LOG_LEVEL",
        value_name = "LEVEL",
        default_value = "info",
        global = true
    )]
    log_level: Level,
    /// How to write the log
    #[arg(
        long,
        env = "COUNTER_LOG_FORMAT",
        value_name = "FORMAT",
        default_value = "text",
        global = true
    )]
    log_format: LogFormat,
}

/// The format of the log on standard error.
#[derive(Clone, Copy, ValueEnum)]
enum LogFormat {
    Text,
    Json,
}

// The subcommands of `counter-syncer`.
#[derive(Subcommand)]
enum Command {
    /// Flush deltas, load cold counters and expire overdue rows until SIGTERM
    Run(run::Args),
    /// Flush what is pending now, and exit 0 only if none of it is left in Redis
    Drain(drain::Args),
    /// Inspect the database and write a commented config
    Init(init::Args),
    /// Print the DDL of the syncer's tables, and the grants that it needs
    Schema(schema::Args),
    /// Test connections, tables, grants and risky settings
    #[command(after_help = "Example:\n  counter-syncer check --config counter.toml")]
    Check(output::Format),
    /// Show pending deltas, their age, failing counters, rejects and overdue deadlines
    #[command(after_help = "Example:\n  counter-syncer status --config counter.toml --json")]
    Status(output::Format),
    /// List, retry or discard the deltas that could not be applied
    #[command(subcommand)]
    Rejects(rejects::Command),
    /// Compare cached values with the database
    Verify(verify::Args),
    /// Compare counters with the rows that they count, and repair them
    Recount(recount::Args),
    /// Set a counter column to one value in every row, while counting goes on
    Reset(reset::Args),
    /// Discard a model's pending deltas, cached values and rejects, as after TRUNCATE
    Forget(forget::Args),
    /// Assign a model to this config's database, even if it belongs to another
    Bind(bind::Args),
    /// Print a completion script
    #[command(after_help = "Example:
  counter-syncer completions bash > /etc/bash_completion.d/counter-syncer")]
    Completions { shell: clap_complete::Shell },
}

/// The exit codes of the process. [`EXAMPLES`] explains each to the user.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Exit {
    Done = 0,
    Incomplete = 1,
    Usage = 2,
    Server = 3,
    Bug = 101,
}

impl Exit {
    fn done_if(complete: bool) -> Self {
        if complete { Self::Done } else { Self::Incomplete }
    }
}

/// Makes clap treat an empty environment variable as unset, because templates and compose files
/// often leave variables empty.
fn without_empty_variables(command: clap::Command) -> clap::Command {
    let is_empty = |name: &OsStr| std::env::var_os(name).is_some_and(|value| value.is_empty());
    command
        .mut_args(|arg| if arg.get_env().is_some_and(is_empty) { arg.env(None) } else { arg })
        .mut_subcommands(without_empty_variables)
}

fn parse() -> Cli {
    let mut command = without_empty_variables(Cli::command());
    let matches = command.get_matches_mut();
    // It is an error to give `--counter` flags both before and after the subcommand. Clap would
    // keep only the flags after it. The counters named before it would then be missing from the
    // config, so their deltas would become rejects.
    let is_counter =
        |arg: &OsString| arg == "--counter" || arg.as_bytes().starts_with(b"--counter=");
    let kept = matches.get_occurrences::<String>("counter").map_or(0, Iterator::count);
    if std::env::args_os().filter(is_counter).count() > kept {
        command
            .error(ErrorKind::ArgumentConflict, "put every --counter after the subcommand")
            .exit()
    }
    Cli::from_arg_matches(&matches).unwrap_or_else(|error| error.exit())
}

/// Runs the subcommand that the command line names, and returns the exit code.
///
/// The future is boxed so that its code is compiled once, in this library. An `async fn` would be
/// compiled again, with nearly all of the syncer, in every program that calls it.
pub fn main() -> LocalBoxFuture<'static, ExitCode> {
    Box::pin(run_command())
}

async fn run_command() -> ExitCode {
    let cli = parse();
    start_logging(cli.log_level, cli.log_format);
    exit_on_panic();
    let exit = dispatch(cli.command, &cli.config_args).await.unwrap_or_else(|error| {
        match cli.log_format {
            LogFormat::Text => eprintln!("error: {error}"),
            LogFormat::Json => tracing::error!(%error, "exiting"),
        }
        match error {
            Error::Config(_)
            | Error::Schema(_)
            | Error::Foreign { .. }
            | Error::Redis(counter_client::Error::InvalidUrl(_)) => Exit::Usage,
            _ => Exit::Server,
        }
    });
    ExitCode::from(exit as u8)
}

async fn dispatch(command: Command, config_args: &ConfigArgs) -> Result<Exit> {
    match command {
        Command::Run(args) => run::run(args, config_args.load()?).await,
        Command::Drain(args) => drain::run(args, config_args.load()?).await,
        Command::Init(args) => init::run(args, config_args).await,
        Command::Schema(args) => schema::run(&args, config_args),
        Command::Check(format) => check::run(format, config_args.load()?).await,
        Command::Status(format) => status::run(format, config_args.load()?).await,
        Command::Rejects(command) => rejects::run(command, config_args.load()?).await,
        Command::Verify(args) => verify::run(args, config_args.load()?).await,
        Command::Recount(args) => recount::run(args, config_args.load()?).await,
        Command::Reset(args) => reset::run(args, config_args.load()?).await,
        Command::Forget(args) => forget::run(args, config_args.load()?).await,
        Command::Bind(args) => bind::run(args, config_args.load()?).await,
        Command::Completions { shell } => {
            let mut script = Vec::new();
            clap_complete::generate(shell, &mut Cli::command(), "counter-syncer", &mut script);
            output::print(String::from_utf8_lossy(&script).trim_end());
            Ok(Exit::Done)
        }
    }
}

fn start_logging(level: Level, format: LogFormat) {
    // Only the syncer's own events are logged, because a library's debug log may contain SQL
    // statements or credentials.
    let ours = Targets::new().with_target("counter_syncer", level);
    let layer = tracing_subscriber::fmt::layer().with_writer(std::io::stderr).with_target(false);
    let layer = match format {
        LogFormat::Text => layer.with_ansi(std::io::stderr().is_terminal()).boxed(),
        LogFormat::Json => layer.json().flatten_event(true).boxed(),
    };
    tracing_subscriber::registry().with(layer).with(ours).init();
}

/// Makes a panic in any task end the process. Otherwise that task's work would stop unnoticed. An
/// exit is safe at any moment, and the service manager starts the syncer again.
fn exit_on_panic() {
    std::panic::set_hook(Box::new(|panic| {
        let backtrace = Backtrace::capture();
        tracing::error!(
            at = panic.location().map(ToString::to_string),
            cause = panic.payload_as_str(),
            backtrace =
                (backtrace.status() == BacktraceStatus::Captured).then(|| backtrace.to_string()),
            "exiting because of a bug; deltas stay in Redis"
        );
        std::process::exit(Exit::Bug as i32);
    }));
}

/// Returns two cancellation tokens for shutting down. The first SIGTERM or SIGINT cancels the first
/// token, which asks for an orderly stop. Another signal cancels the second, which aborts the work.
fn on_signals() -> Result<[CancellationToken; 2]> {
    let listen = |kind| {
        signal(kind).map_err(|error| Error::Config(format!("cannot handle signals: {error}")))
    };
    let (mut terminate, mut interrupt) =
        (listen(SignalKind::terminate())?, listen(SignalKind::interrupt())?);
    let tokens = [CancellationToken::new(), CancellationToken::new()];
    let to_cancel = tokens.clone();
    tokio::spawn(async move {
        for token in to_cancel {
            tokio::select! { _ = terminate.recv() => {}, _ = interrupt.recv() => {} }
            token.cancel();
        }
    });
    Ok(tokens)
}
