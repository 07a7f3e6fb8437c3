use std::collections::HashMap;

use counter_client::connection::Node;
use itertools::Itertools;
use redis::{Value, cmd};
use serde::Serialize;

use super::Exit;
use super::output::Format;
use crate::config::Config;
use crate::error::{Error, Result};
use crate::mysql::{Session, own_tables, survey};
use crate::protocol::{self, parsed};
use crate::service::Syncer;

const GRANT: &str = "`counter-syncer schema` prints the tables and grants to give to your DBA";
const RULES: &str = "give the user the ACL rules in docs/operating.md";

#[derive(Clone, Copy, PartialEq, Eq, Serialize)]
#[serde(rename_all = "lowercase")]
enum Level {
    Ok,
    Warning,
    Error,
}

#[derive(Serialize)]
struct Finding {
    level: Level,
    subject: String,
    message: String,
    fix: Option<&'static str>,
}

#[derive(Default, Serialize)]
struct Report {
    ok: bool,
    findings: Vec<Finding>,
}

impl Report {
    fn add(
        &mut self,
        level: Level,
        subject: &str,
        message: impl ToString,
        fix: Option<&'static str>,
    ) {
        self.findings.push(Finding {
            level,
            subject: subject.to_owned(),
            message: message.to_string(),
            fix,
        });
    }

    fn outcome(&mut self, subject: &str, result: Result<String>, fix: &'static str) {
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
                check_node(&syncer, &node, &mut report).await;
            }
        }
        Err(error) => {
            report.outcome("redis", Err(error), "check the redis URL, and that the server runs")
        }
    }
    let mysql =
        async { check_mysql(&syncer, &mut syncer.database.session().await?, &mut report).await };
    if let Err(error) = mysql.await {
        report.outcome("mysql", Err(error), "check the mysql URL, and that the server runs");
    }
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

async fn module_version(node: &Node) -> Result<String> {
    let mut hello: HashMap<String, Value> = parsed(node.call(&cmd("HELLO")).await?)?;
    let modules: Vec<HashMap<String, Value>> = parsed(hello.remove("modules").unwrap_or_default())?;
    let mut ours = modules
        .into_iter()
        .find(|module| module.get("name") == Some(&Value::BulkString(b"counter".into())));
    let version = ours.as_mut().and_then(|module| module.remove("ver"));
    let version: u32 =
        parsed(version.ok_or_else(|| Error::Config("the counter module is not loaded".into()))?)?;
    let server: String = parsed(hello.remove("version").unwrap_or_default())?;
    Ok(format!(
        "version {server}, counter module {}.{}.{}",
        version / 10_000,
        version / 100 % 100,
        version % 100
    ))
}

/// Sends each command with arguments that it refuses, which it does only after the ACL check.
async fn permissions(syncer: &Syncer, node: &Node) -> Result<String> {
    if !protocol::backlog(node, None).await?.primary {
        return Err(Error::Config("this is a replica, and only a primary can be drained".into()));
    }
    let mut commands =
        vec![("DRAIN", 1), ("LOAD", 1), ("ACK", 3), ("NACK", 1), ("FILL", 3), ("INVALIDATE", 1)];
    if syncer.config.models.iter().any(|model| model.deadline.is_some()) {
        commands.extend([("DUE", 3), ("SWEPT", 3), ("DEADLINE", 3)]);
    }
    for (name, arguments) in commands {
        match node.call(cmd(&format!("COUNTER.{name}")).arg(vec!["{check:0}"; arguments])).await {
            Err(counter_client::Error::Refused { code, .. })
                if ["ERR", "MOVED", "ASK"].contains(&code.as_str()) => {}
            other => _ = other?,
        }
    }
    Ok("a primary, and every syncer command is allowed".into())
}

async fn check_node(syncer: &Syncer, node: &Node, report: &mut Report) {
    let subject = format!("redis {}", node.address);
    let version = module_version(node).await;
    let has_module = version.is_ok();
    report.outcome(&subject, version, "start the server with `loadmodule /path/to/libcounter.so`");
    if has_module {
        report.outcome(
            &subject,
            permissions(syncer, node).await,
            "point the URL at a writable primary, and give the user the ACL rules in \
             docs/operating.md",
        );
    }
    let mut get = cmd("CONFIG");
    get.arg(&[
        "GET",
        "append*",
        "aof-use-rdb-preamble",
        "maxmemory*",
        "cluster-enabled",
        "cluster-allow-replica-migration",
    ]);
    let settings: HashMap<String, String> =
        match node.call(&get).await.map_err(Error::from).and_then(parsed) {
            Ok(settings) => settings,
            Err(error) => {
                return report.add(
                    Level::Warning,
                    &subject,
                    format!("its settings were not checked: {error}"),
                    Some(RULES),
                );
            }
        };
    let is = |name: &str, value: &str| {
        settings.get(name).is_some_and(|actual| actual.starts_with(value))
    };
    let has_deadlines = syncer.config.models.iter().any(|model| model.deadline.is_some());
    let replay = node
        .call(cmd("ACL").arg(&["DRYRUN", "default", "COUNTER.APPLY", "{check:0}:n", "x"]))
        .await;
    let risks = [
        (
            is("appendonly", "yes") && matches!(replay, Ok(Value::BulkString(_))),
            "the default user replays the AOF but may not run COUNTER.APPLY: a restart \
             would skip increments",
            "give it the permissions even if it is off: user default off ~* +@all",
        ),
        (
            is("appendonly", "no"),
            "appendonly is no: a crash loses the deltas that are not flushed yet",
            "set appendonly yes",
        ),
        (
            is("appendonly", "yes") && is("appendfsync", "no"),
            "appendfsync is no: a power cut loses what the kernel had not written",
            "set appendfsync everysec",
        ),
        (
            is("aof-use-rdb-preamble", "no"),
            "aof-use-rdb-preamble is no: a rewrite leaves out the deltas of deleted or \
             evicted keys",
            "set aof-use-rdb-preamble yes",
        ),
        (
            is("cluster-enabled", "yes") && is("cluster-allow-replica-migration", "yes"),
            "cluster-allow-replica-migration is yes: a primary that gives away its last \
             slot is wiped, with the deltas of deleted or evicted keys",
            "set cluster-allow-replica-migration no",
        ),
        (
            has_deadlines && is("maxmemory-policy", "allkeys") && !is("maxmemory", "0"),
            "maxmemory-policy is allkeys-*: deadlines can be evicted",
            "set maxmemory-policy volatile-lru",
        ),
    ];
    for (_, message, fix) in risks.into_iter().filter(|(applies, ..)| *applies) {
        report.add(Level::Warning, &subject, message, Some(fix));
    }
}

async fn check_mysql(
    syncer: &Syncer,
    session: &mut Session<'_>,
    report: &mut Report,
) -> Result<()> {
    let variables = survey::variables(session).await?;
    let value = |name: &str| variables.get(name).map_or("", String::as_str);
    report.add(Level::Ok, "mysql", format!("version {}", value("version")), None);
    let logs = value("log_bin") == "ON";
    let risks = [
        (
            value("read_only") == "ON",
            Level::Error,
            "the server is read-only",
            "point the mysql URL at the primary",
        ),
        (
            logs && value("binlog_format") == "STATEMENT",
            Level::Error,
            "binlog_format STATEMENT cannot log READ COMMITTED transactions",
            "set binlog_format to ROW or MIXED",
        ),
        (
            value("innodb_flush_log_at_trx_commit") != "1",
            Level::Warning,
            "a crash can undo a COMMIT whose deltas Redis has dropped",
            "set innodb_flush_log_at_trx_commit = 1",
        ),
        (
            logs && value("sync_binlog") != "1",
            Level::Warning,
            "after a crash, replicas can lack a committed flush",
            "set sync_binlog = 1",
        ),
        (
            value("wsrep_on") == "ON",
            Level::Warning,
            "Galera does not share row locks between nodes",
            "point every syncer at the same node",
        ),
    ];
    for (_, level, message, fix) in risks.into_iter().filter(|(applies, ..)| *applies) {
        report.add(level, "mysql", message, Some(fix));
    }

    // A refusal ends a session, so each table gets its own.
    for name in own_tables::names() {
        let mut session = syncer.database.session().await?;
        let result = match own_tables::exists(&mut session, name).await {
            Ok(true) => survey::try_own_table(&mut session, name)
                .await
                .map(|()| "can be read and written".into()),
            Ok(false) if survey::may_create_tables(&mut session).await? => {
                Ok("will be created at the first start".into())
            }
            Ok(false) => {
                Err(Error::Schema("does not exist, and this user seems unable to create it".into()))
            }
            Err(error) => Err(error),
        };
        report.outcome(&format!("table {name}"), result, GRANT);
    }
    for model in &syncer.models {
        let mut session = syncer.database.session().await?;
        let subject = format!("model {}", model.config.name);
        match model
            .inspect(&mut session)
            .await
            .and_then(|table| table.require_usable().map(|()| table))
        {
            Ok(table) => {
                let writable = survey::try_table(&mut session, &table).await;
                report.outcome(
                    &subject,
                    writable
                        .map(|()| format!("table {} can be read and written", model.config.table)),
                    GRANT,
                );
            }
            Err(error) => report.outcome(
                &subject,
                Err(error),
                "mend the table, its grants, or the model's section of the config",
            ),
        }
    }
    Ok(())
}
