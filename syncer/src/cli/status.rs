//! The `status` subcommand shows the pending deltas, the counters whose flushes fail or hang, the
//! usage of the Redis module's limits, the rejects, and the rows whose deadlines are overdue.

use std::collections::BTreeSet;

use futures_util::future::join_all;
use itertools::Itertools;
use serde::Serialize;

use super::Exit;
use super::output::{Format, seconds, stuck_table, table};
use crate::binding::{Survey, lost_flushes};
use crate::config::Config;
use crate::daemon::Syncer;
use crate::db::own_tables;
use crate::deadlines::Pending;
use crate::error::{Error, OWN_TABLE_GONE, Result, printable};
use crate::flush::stuck::{self, StuckCounter};
use crate::redis::{Backlog, CapLevel};
use crate::rejects::{self, Filter, Group};

/// Everything that `status` prints.
#[derive(Default, Serialize)]
struct Report {
    backlog: Vec<Line>,
    stuck: Vec<StuckCounter>,
    caps: Vec<Cap>,
    rejects: Vec<Group>,
    deadlines: Vec<Deadlines>,
    /// The models that have pending deltas in this Redis but are not this syncer's, because they
    /// use another key prefix or belong to another database.
    others: Vec<Other>,
    /// The configured models whose database has lost flushes, as after a restore from a backup.
    flushes_lost: Vec<String>,
    /// An error message for each configured model that belongs to another database, and that this
    /// syncer therefore may not flush or load.
    refusals: Vec<String>,
    warnings: Vec<String>,
    errors: Vec<String>,
}

/// The pending work of one model on one Redis node, such as its dirty counters and waiting loads.
#[derive(Serialize)]
struct Line {
    node: String,
    model: String,
    configured: bool,
    dirty: u64,
    oldest_ms: u64,
    leased: u64,
    loads: u64,
}

/// The usage of one of the module's caps (its configured limits) on one Redis node.
#[derive(Serialize)]
struct Cap {
    node: String,
    #[serde(flatten)]
    level: CapLevel,
}

/// The number of dirty counters, on one Redis node, of a model that is not this syncer's. Such a
/// model uses another key prefix or belongs to another database.
#[derive(Serialize)]
struct Other {
    node: String,
    model: String,
    dirty: u64,
    /// The address of the database that the model belongs to. It is `None` if the model uses
    /// another key prefix and no syncer has served it yet.
    database: Option<String>,
}

/// The number of a model's deadlines (times at which rows should expire) that have passed but are
/// not processed yet, and how late the oldest one is.
#[derive(Serialize)]
struct Deadlines {
    model: String,
    overdue: u64,
    oldest_ms: i64,
}

impl Report {
    /// Returns the value of `result`, or records its error and returns `None`, so that the rest of
    /// the report is still shown.
    fn note<T>(&mut self, result: Result<T>) -> Option<T> {
        result.map_err(|error| self.errors.push(error.to_string())).ok()
    }
}

async fn look_at_own_tables(syncer: &Syncer, report: &mut Report) -> Result<()> {
    let mut session = syncer.database.session().await?;
    if !own_tables::exists(&mut session, own_tables::LEDGER).await? {
        report.warnings.push(format!("{} does not exist: {OWN_TABLE_GONE}", own_tables::LEDGER));
    }
    if own_tables::exists(&mut session, own_tables::REJECTS).await? {
        report.rejects = rejects::groups(&mut session, &Filter::default()).await?;
    }
    Ok(())
}

async fn judge_models(syncer: &Syncer, survey: &Survey, report: &mut Report) -> Result<()> {
    let mut session = syncer.database.session().await?;
    for name in syncer.config.models.iter().map(|model| &model.name) {
        match survey.finds_loss(&mut session, name).await {
            Ok(true) => report.flushes_lost.push(name.clone()),
            Ok(false) => {}
            Err(error @ Error::Foreign { .. }) => report.refusals.push(error.to_string()),
            Err(error) => return Err(error),
        }
    }
    Ok(())
}

/// Adds one Redis node to the report: how much of each module limit is used, and the pending work
/// of each model.
fn look_at_node(
    syncer: &Syncer,
    survey: Option<&Survey>,
    node: &str,
    backlog: &Backlog,
    report: &mut Report,
) {
    for level in &backlog.caps {
        report.warnings.extend(level.warning().map(|text| format!("on {node}, {text}")));
        report.caps.push(Cap { node: node.into(), level: level.clone() });
    }
    let mut note_other = |model: &str, dirty: u64, database: Option<&str>| {
        if dirty > 0 {
            let (model, database) = (printable(model), database.map(printable));
            report.others.push(Other { node: node.into(), model, dirty, database });
        }
    };
    for (model, (pending, binding)) in &backlog.other_prefixes {
        note_other(model, pending.dirty, binding.as_ref().map(|binding| binding.address.as_str()));
    }
    let mut ours: BTreeSet<&String> = syncer.config.models.iter().map(|m| &m.name).collect();
    for (model, pending) in backlog.models.iter().filter(|(_, pending)| pending.dirty > 0) {
        let other_database = match survey {
            _ if ours.contains(model) => None,
            Some(survey) => survey.other_database_of(model),
            // The syncer could not find out which database it is connected to. This model is not in
            // the config. If Redis records a database for it, some syncer has served it, so its
            // name is not a typo. It is then listed as belonging to another database.
            None => backlog.bindings.get(model).map(|binding| binding.address.clone()),
        };
        match other_database {
            Some(address) => note_other(model, pending.dirty, Some(&address)),
            None => _ = ours.insert(model),
        }
    }
    for model in ours {
        let pending = backlog.of(model);
        report.backlog.push(Line {
            node: node.into(),
            model: model.clone(),
            configured: syncer.model(model).is_some(),
            dirty: pending.dirty,
            oldest_ms: backlog.age(&pending).as_millis() as u64,
            leased: pending.leased,
            loads: pending.loads,
        });
    }
}

pub async fn run(format: Format, config: Config) -> Result<Exit> {
    let syncer = Syncer::new(config)?;
    let mut report = Report::default();
    let nodes = report.note(syncer.primaries().await).unwrap_or_default();
    // The survey finds out which database each model belongs to. If it fails, the error is ignored
    // here: the code below reads the same servers, so it meets the same error and reports it.
    let survey = Survey::take(&syncer).await.ok();
    let backlogs = join_all(nodes.iter().map(|node| node.backlog(None))).await;
    for (node, backlog) in nodes.iter().zip(backlogs) {
        if let Some(backlog) = report.note(backlog) {
            look_at_node(
                &syncer,
                survey.as_ref(),
                &node.address.to_string(),
                &backlog,
                &mut report,
            );
        }
    }
    for model in syncer.models.iter().filter(|model| model.config.deadline.is_some()) {
        if !nodes.is_empty()
            && let Some(due) = report.note(Pending::of(&syncer, &model.config.name).due(0, 1).await)
        {
            let (model, oldest_ms) = (model.config.name.clone(), due.lag_seconds() * 1000);
            report.deadlines.push(Deadlines { model, overdue: due.overdue, oldest_ms });
        }
    }
    if report.backlog.iter().any(|line| line.dirty > 0) {
        report.stuck = stuck::oldest(&syncer).await;
    }
    let looked = look_at_own_tables(&syncer, &mut report).await;
    report.note(looked);
    if let Some(survey) = &survey {
        let judged = judge_models(&syncer, survey, &mut report).await;
        report.note(judged);
    }
    syncer.database.close().await;
    format.print(&report, as_text);
    Ok(match (report.errors.is_empty(), report.refusals.is_empty()) {
        (true, true) => Exit::Done,
        (true, false) => Exit::Usage,
        (false, _) => Exit::Server,
    })
}

/// Formats a table with one row per cap (a configured limit of the Redis module). A row shows the
/// usage on the node that is closest to the limit, and how many commands the limit has refused on
/// all nodes together.
fn cap_table(caps: &[Cap]) -> Option<String> {
    let groups = caps.iter().into_group_map_by(|cap| &cap.level.cap).into_values();
    let rows = groups.filter_map(|nodes| {
        let refusals: u64 = nodes.iter().map(|cap| cap.level.refusals).sum();
        let Cap { node, level } =
            nodes.iter().max_by(|a, b| a.level.share().total_cmp(&b.level.share()))?;
        let (used, limit) = (level.used.to_string(), level.limit.to_string());
        let full = format!("{:.0}%", (level.share() * 100.0).floor());
        Some([level.cap.clone(), used, limit, full, node.clone(), refusals.to_string()])
    });
    let header = ["CAP", "USED", "LIMIT", "FULL", "ON NODE", "REFUSALS"];
    (!caps.is_empty()).then(|| table(header, rows.sorted()))
}

fn as_text(report: &Report) -> String {
    let backlog = report.backlog.iter().map(|line| {
        let oldest = if line.dirty == 0 { "-".to_owned() } else { seconds(line.oldest_ms) };
        [
            line.node.clone(),
            line.model.clone(),
            line.dirty.to_string(),
            oldest,
            line.leased.to_string(),
            line.loads.to_string(),
        ]
    });
    let mut parts = vec![table(["NODE", "MODEL", "DIRTY", "OLDEST", "LEASED", "LOADS"], backlog)];
    parts.extend(stuck_table(&report.stuck));
    parts.extend(cap_table(&report.caps));
    if !report.rejects.is_empty() {
        let rows = report
            .rejects
            .iter()
            .map(|g| [g.model.clone(), g.reason.name().to_owned(), g.rejects.to_string()]);
        parts.push(table(["MODEL", "REASON", "REJECTS"], rows));
    } else if report.errors.is_empty() {
        parts.push("No rejects.".to_owned());
    }
    if !report.deadlines.is_empty() {
        let rows = report
            .deadlines
            .iter()
            .map(|d| [d.model.clone(), d.overdue.to_string(), format!("{}s", d.oldest_ms / 1000)]);
        parts.push(table(["MODEL", "OVERDUE DEADLINES", "OLDEST"], rows));
    }
    if !report.others.is_empty() {
        let rows = report.others.iter().map(|other| {
            let database = other
                .database
                .as_deref()
                .unwrap_or("none: no syncer has served this prefix and model");
            [other.node.clone(), other.model.clone(), other.dirty.to_string(), database.to_owned()]
        });
        parts.push(table(["NODE", "ANOTHER'S MODEL", "DIRTY", "ITS DATABASE"], rows));
    }
    let unconfigured =
        report.backlog.iter().filter(|line| !line.configured).map(|line| &line.model);
    parts.extend(unconfigured.sorted().dedup().map(|model| {
        format!(
            "The model {model} has deltas but is not in the config. Add it, or if it is a \
             typo, run: counter-syncer rejects import {model}"
        )
    }));
    parts
        .extend(report.flushes_lost.iter().map(|model| format!("WARNING {}", lost_flushes(model))));
    parts.extend(report.warnings.iter().map(|warning| format!("WARNING {warning}")));
    parts
        .extend(report.refusals.iter().chain(&report.errors).map(|error| format!("ERROR {error}")));
    parts.join("\n\n")
}
