//! This module has the checks that `counter-syncer check` runs on the database.

use super::{Level, Report};
use crate::binding::{Survey, lost_flushes};
use crate::cells::OnMissingRow;
use crate::compat::{NarrowRejects, SHORT_ID};
use crate::daemon::{Model, Syncer};
use crate::db::{Risk, Session, Usage, own_tables};
use crate::error::{Error, Result, printable};
use crate::recount::Source;
use crate::table::{Clash, Sameness, Table, trial};

const GRANT: &str = "`counter-syncer schema` prints the tables and grants to give to your DBA";
const ADD_INDEX: &str = "add that index without blocking writes: CREATE INDEX ... LOCK=NONE in \
    MySQL, CREATE INDEX CONCURRENTLY in PostgreSQL";
const UNLESS_TRIGGER: &str = ", unless a trigger that this user cannot see sets it";

pub async fn check(syncer: &Syncer, report: &mut Report) {
    if let Err(error) = check_all(syncer, report).await {
        let fix = "check the database URL, and that the server runs";
        fail(report, syncer.database.server.facts().label, error, fix);
    }
}

fn fail(report: &mut Report, subject: &str, error: Error, otherwise: &'static str) {
    let fix = match error {
        Error::Certificate(_) => "name the issuer of the server's certificate in the URL",
        Error::Config(_) => "point the database URL at a server that the syncer supports",
        _ if error.lacks_grant() => GRANT,
        _ => otherwise,
    };
    report.add(Level::Error, subject, error, Some(fix));
}

async fn check_all(syncer: &Syncer, report: &mut Report) -> Result<()> {
    let server = &syncer.database.server;
    add_risks(report, server.facts().label, server.risk().await.as_slice());
    // The tables are checked only if the server takes writes. Otherwise the check of each table
    // would only repeat the server's error.
    if check_server(syncer, report).await? {
        for name in own_tables::names() {
            let subject = format!("table {name}");
            match check_own_table(syncer, name).await {
                Ok(message) => report.add(Level::Ok, &subject, message, None),
                Err(error) => fail(report, &subject, error, GRANT),
            }
        }
        let narrow = NarrowRejects::find(&mut syncer.database.session().await?).await?;
        if let Some(NarrowRejects { migration }) = narrow {
            let problem = format!(
                "it holds ids of up to {SHORT_ID} bytes, so the reject of a longer one waits in Redis. \
                 This widens it: {migration}"
            );
            let fix =
                "run that statement once every syncer is upgraded. It rebuilds only that table";
            report.warn("table counter_rejects", problem, fix);
        }
        // An error from Redis is ignored here, because the Redis checks have already reported it.
        let survey = Survey::take(syncer).await.ok();
        for model in &syncer.models {
            let subject = format!("model {}", model.config.name);
            if let Err(error) = check_model(syncer, model, &subject, report).await {
                let fix = "correct the model's section of the config; or alter the table to fit, which \
                           can block its writes for as long as it is rebuilt";
                fail(report, &subject, error, fix);
            }
            if let Some(survey) = &survey {
                check_binding(syncer, survey, &model.config.name, &subject, report).await?;
            }
        }
    }
    Ok(())
}

async fn check_binding(
    syncer: &Syncer,
    survey: &Survey,
    model: &str,
    subject: &str,
    report: &mut Report,
) -> Result<()> {
    match survey.finds_loss(&mut syncer.database.session().await?, model).await {
        Ok(true) => {
            let fix = "make sure that the database URL leads to the live database; then recount, and bind";
            report.warn(subject, lost_flushes(model), fix);
        }
        Ok(false) => {}
        Err(error) => fail(
            report,
            subject,
            error,
            "correct the database URL, or set `prefix`. Run `counter-syncer bind` only if the model \
             has moved here for good, as it takes all deltas away from the other database",
        ),
    }
    Ok(())
}

/// Adds the database server's version and its risky settings to the report. Returns false if one of
/// the problems would make every flush fail.
async fn check_server(syncer: &Syncer, report: &mut Report) -> Result<bool> {
    let mut session = syncer.database.session().await?;
    let (version, risks) = session.catalog.server_risks(&mut session).await?;
    let subject = syncer.database.server.facts().label;
    report.add(Level::Ok, subject, format!("version {version}"), None);
    add_risks(report, subject, &risks);
    Ok(!risks.iter().any(|risk| risk.is_fatal))
}

fn add_risks(report: &mut Report, subject: &str, risks: &[Risk]) {
    for Risk { is_fatal, problem, fix } in risks {
        let level = if *is_fatal { Level::Error } else { Level::Warning };
        report.add(level, subject, problem, Some(fix));
    }
}

async fn check_own_table(syncer: &Syncer, name: &str) -> Result<&'static str> {
    let mut session = syncer.database.session().await?;
    if own_tables::exists(&mut session, name).await? {
        trial::try_own_table(&mut session, name).await?;
        Ok("can be read and written")
    } else if session.catalog.may_create_tables(&mut session).await? {
        Ok("will be created at the first start")
    } else {
        Err(Error::Schema("does not exist, and this user seems unable to create it".into()))
    }
}

/// Returns a sentence that shows what the model's keys look like, using a made-up id.
fn example(prefix: &str, table: &Table) -> String {
    let (model, id) = (&table.model.name, table.keyed.example());
    let (id, names) = (String::from_utf8_lossy(&id), table.keyed.names());
    printable(&match table.model.columns.first() {
        Some(column) => format!("a key looks like {prefix}{{{model}:{id}}}:{column} (by {names})"),
        None => format!("a deadline's id looks like {id} (by {names})"),
    })
}

async fn check_model(
    syncer: &Syncer,
    model: &Model,
    subject: &str,
    report: &mut Report,
) -> Result<()> {
    let mut session = syncer.database.session().await?;
    let table = model.table.inspect(&mut session).await?;
    table.require_usable()?;
    trial::try_table(&mut session, &table).await?;
    let example = example(&syncer.config.prefix, &table);
    let message = format!("table {} can be read and written; {example}", model.config.table);
    report.add(Level::Ok, subject, message, None);
    if let Some(columns) = table.lacking_index() {
        let problem = format!(
            "table {} lacks an index on ({columns}). Its index {} holds only a part of the id, so \
             each flush and load reads many rows for every one that it needs",
            model.config.table, table.keyed.index
        );
        report.warn(subject, problem, ADD_INDEX);
    }
    for source in &model.config.recounts {
        if !Source::inspect(&mut session, &table, source).await?.is_indexed {
            let problem = format!(
                "`{}`.`{}` is not the first column of an index, so a recount is very slow",
                source.table, source.by[0]
            );
            report.warn(subject, problem, ADD_INDEX);
        }
    }
    if model.config.on_missing_row == OnMissingRow::Insert {
        check_new_rows(&mut session, &table, subject, report).await?;
    }
    if let Some(clash) = &table.clash {
        let level = match clash.sameness {
            Sameness::FineTime => Level::Warning,
            Sameness::Given if clash.may_be_mended => Level::Warning,
            _ => Level::Error,
        };
        let unless = if clash.may_be_mended { UNLESS_TRIGGER } else { "" };
        report.add(level, subject, format!("{clash}{unless}"), Some(Clash::FIX));
    }
    let config = &model.config;
    let usage = Usage {
        written: [&config.columns[..], &config.touch].concat(),
        pins_timestamps: !config.touch_timestamps,
        inserts: config.on_missing_row == OnMissingRow::Insert,
    };
    let risks = session.catalog.table_risks(&mut session, &table.described.name, &usage).await?;
    add_risks(report, subject, &risks);
    Ok(())
}

async fn check_new_rows(
    session: &mut Session,
    table: &Table,
    subject: &str,
    report: &mut Report,
) -> Result<()> {
    for (_, column) in table.numbered_ids() {
        let problem = format!(
            "the server numbers `{}`, but an increment of any id inserts a row with that id, which \
             the application may need later. An id far beyond the table's next one is a reject",
            column.name
        );
        let fix = "use on_missing_row = \"reject\" if the application inserts rows too; otherwise \
                   let it increment only ids that it has checked";
        report.warn(subject, problem, fix);
    }
    let unfilled = trial::unfilled_columns(table).join("`, `");
    if !unfilled.is_empty() {
        let problem = format!("a new row would have no value for `{unfilled}`");
        let fix = Some(
            "give that column a default; or name it in `touch_on_insert` if it is a time, in `generate` if it is a UUID, or in `insert` if one value suits all rows",
        );
        match session.catalog.has_insert_trigger(session, &table.described.name).await? {
            Some(true) => {}
            Some(false) => report.add(Level::Error, subject, problem, fix),
            None => report.add(Level::Warning, subject, format!("{problem}{UNLESS_TRIGGER}"), fix),
        }
    }
    Ok(())
}
