//! This module is the `check` subcommand, which tests Redis, the database and the config, and
//! suggests fixes.

mod database;
mod redis;

use itertools::Itertools;
use serde::Serialize;

use super::Exit;
use super::output::Format;
use crate::config::Config;
use crate::daemon::Syncer;
use crate::error::Result;

/// How serious the result of one check is.
#[derive(Clone, Copy, PartialEq, Eq, Serialize)]
#[serde(rename_all = "lowercase")]
enum Level {
    Ok,
    Warning,
    Error,
}

/// The advice that tells an operator how to fix a problem.
type Fix = &'static str;

/// The result of one check, which is one entry of the report.
#[derive(Serialize)]
struct Finding {
    level: Level,
    subject: String,
    message: String,
    fix: Option<Fix>,
}

/// All findings of `check`. `ok` is true if none of them is an error.
#[derive(Default, Serialize)]
struct Report {
    ok: bool,
    findings: Vec<Finding>,
}

impl Report {
    fn add(&mut self, level: Level, subject: &str, message: impl ToString, fix: Option<Fix>) {
        self.findings.push(Finding {
            level,
            subject: subject.into(),
            message: message.to_string(),
            fix,
        });
    }

    fn warn(&mut self, subject: &str, problem: impl ToString, fix: Fix) {
        self.add(Level::Warning, subject, problem, Some(fix));
    }

    fn outcome(&mut self, subject: &str, result: Result<String>, fix: Fix) {
        match result {
            Ok(message) => self.add(Level::Ok, subject, message, None),
            Err(error) => self.add(Level::Error, subject, error, Some(fix)),
        }
    }
}

pub async fn run(format: Format, config: Config) -> Result<Exit> {
    config.require_models()?;
    let syncer = Syncer::new(config)?;
    let mut report = Report::default();
    match syncer.primaries().await {
        Ok(nodes) => {
            for node in nodes {
                redis::check(&syncer, &node, &mut report).await;
            }
        }
        Err(error) => {
            report.outcome("redis", Err(error), "check the redis URL, and that the server runs")
        }
    }
    database::check(&syncer, &mut report).await;
    syncer.database.close().await;
    report.ok = report.findings.iter().all(|finding| finding.level != Level::Error);
    format.print(&report, as_text);
    Ok(Exit::done_if(report.ok))
}

fn as_text(report: &Report) -> String {
    let line = |finding: &Finding| {
        let level = match finding.level {
            Level::Ok => "ok",
            Level::Warning => "warning",
            Level::Error => "ERROR",
        };
        let fix = finding.fix.map(|fix| format!("\n         fix: {fix}")).unwrap_or_default();
        format!("{level:8} {}: {}{fix}", finding.subject, finding.message)
    };
    report.findings.iter().map(line).join("\n")
}
