//! What `check` asks of MySQL.

use super::{Level, Report};
use crate::error::{Error, Result};
use crate::mysql::{own_tables, recount, survey};
use crate::ownership::Verdict;
use crate::plan::OnMissingRow;
use crate::service::claim::{Survey, lost_flushes};
use crate::service::{Model, Syncer};

const GRANT: &str = "`counter-syncer schema` prints the tables and grants to give to your DBA";

pub async fn check(syncer: &Syncer, report: &mut Report) {
    if let Err(error) = check_all(syncer, report).await {
        fail(report, "mysql", error, "check the mysql URL, and that the server runs");
    }
}

fn fail(report: &mut Report, subject: &str, error: Error, otherwise: &'static str) {
    let fix = match error {
        Error::Sql { number: 1044, .. } => {
            "`counter-syncer schema` prints the grants; but first check the database's name"
        }
        Error::Certificate(_) => {
            "name the server's issuer in ssl-ca, and choose ssl-mode=verify_ca or verify_identity"
        }
        Error::Config(_) => "point the mysql URL at a server that the syncer supports",
        _ if error.lacks_grant() => GRANT,
        _ => otherwise,
    };
    report.add(Level::Error, subject, error, Some(fix));
}

async fn check_all(syncer: &Syncer, report: &mut Report) -> Result<()> {
    // On a server that takes no writes, every table would only say so again.
    if check_server(syncer, report).await? {
        for name in own_tables::names() {
            let subject = format!("table {name}");
            match check_own_table(syncer, name).await {
                Ok(message) => report.add(Level::Ok, &subject, message, None),
                Err(error) => fail(report, &subject, error, GRANT),
            }
        }
        // If Redis does not answer, that has been reported.
        let survey = Survey::take(syncer).await.ok();
        for model in &syncer.models {
            let subject = format!("model {}", model.config.name);
            if let Err(error) = check_model(syncer, model, &subject, report).await {
                let fix = "correct the model's section of the config, or alter the table to fit";
                fail(report, &subject, error, fix);
            }
            if let Some(survey) = &survey {
                check_owner(syncer, survey, &model.config.name, &subject, report).await?;
            }
        }
    }
    Ok(())
}

async fn check_owner(
    syncer: &Syncer,
    survey: &Survey,
    model: &str,
    subject: &str,
    report: &mut Report,
) -> Result<()> {
    match survey.admit(&mut syncer.database.session().await?, model).await {
        Ok(verdict) if verdict == Verdict::Rewound || survey.has_lost_flushes(model) => {
            report.add(Level::Warning, subject, lost_flushes(model), Some("recount, then bind"));
        }
        Ok(_) => {}
        Err(error) => fail(
            report,
            subject,
            error,
            "set `prefix`, correct the mysql URL, or run `counter-syncer bind`",
        ),
    }
    Ok(())
}

/// Returns whether it can take a flush.
async fn check_server(syncer: &Syncer, report: &mut Report) -> Result<bool> {
    let variables = survey::variables(&mut syncer.database.session().await?).await?;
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
    let mut writable = true;
    for (_, level, message, fix) in risks.into_iter().filter(|(applies, ..)| *applies) {
        report.add(level, "mysql", message, Some(fix));
        writable &= level != Level::Error;
    }
    Ok(writable)
}

async fn check_own_table(syncer: &Syncer, name: &str) -> Result<&'static str> {
    let mut session = syncer.database.session().await?;
    if own_tables::exists(&mut session, name).await? {
        survey::try_own_table(&mut session, name).await?;
        Ok("can be read and written")
    } else if survey::may_create_tables(&mut session).await? {
        Ok("will be created at the first start")
    } else {
        Err(Error::Schema("does not exist, and this user seems unable to create it".into()))
    }
}

async fn check_model(
    syncer: &Syncer,
    model: &Model,
    subject: &str,
    report: &mut Report,
) -> Result<()> {
    let mut session = syncer.database.session().await?;
    let table = model.inspect(&mut session).await?;
    table.require_usable()?;
    survey::try_table(&mut session, &table).await?;
    let message = format!("table {} can be read and written", model.config.table);
    report.add(Level::Ok, subject, message, None);
    for source in &model.config.recounts {
        if !recount::inspect(&mut session, source).await? {
            let problem = format!(
                "`{}`.`{}` has no index, so a recount is very slow",
                source.table, source.by
            );
            report.add(Level::Warning, subject, problem, Some("add an index on that column"));
        }
    }
    let unfilled = survey::unfilled_columns(&table).join("`, `");
    if model.config.on_missing_row == OnMissingRow::Insert && !unfilled.is_empty() {
        let problem = format!("a new row would have no value for `{unfilled}`");
        let fix = Some("give that column a default, or do without on_missing_row = \"insert\"");
        match survey::has_insert_trigger(&mut session, &table).await? {
            Some(true) => {}
            Some(false) => report.add(Level::Error, subject, problem, fix),
            None => {
                let problem =
                    format!("{problem}, unless a trigger that this user cannot see sets it");
                report.add(Level::Warning, subject, problem, fix);
            }
        }
    }
    if !model.config.touch_timestamps && !survey::sees_every_column(&mut session, &table).await? {
        report.add(
            Level::Warning,
            subject,
            "this user cannot see every column: a flush would move a hidden ON UPDATE timestamp",
            Some("grant SELECT on the whole table, and UPDATE on such a column too"),
        );
    }
    Ok(())
}
