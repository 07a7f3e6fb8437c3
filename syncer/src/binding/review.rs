//! A review checks that models belong to this syncer's database, and binds them to it in Redis. It
//! runs at the start, every two seconds, and after an error that puts a binding in doubt.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use counter_connection::{Address, checked, without_doubt};
use counter_protocol::{Bind, Binding, DeltaId};
use redis::cmd;
use tokio::sync::MutexGuard;

use super::verdict::Verdict;
use super::{Location, Standing, Survey};
use crate::config::ModelConfig;
use crate::daemon::{Model, Syncer, by_model};
use crate::db::Session;
use crate::error::{Error, Result, printable};
use crate::redis::{Backlog, Shard, make_cold, name_database};

const PERIOD: Duration = Duration::from_secs(2);
/// Reviewing a model costs a query, so a syncer with more models reviews them in groups of this
/// size.
const MODELS_PER_REVIEW: usize = 50;
/// How long a node may take to answer BIND. The time is short, so that a paused node does not delay
/// binding on the others.
const BIND_TIMEOUT: Duration = Duration::from_secs(1);

/// The lock that lets one review of a syncer run at a time.
#[derive(Default)]
pub struct ReviewLock(tokio::sync::Mutex<()>);

/// Checks again and again that the models are bound to this syncer's database, taking one group of
/// models every `PERIOD`.
pub async fn review_for_ever(syncer: &Syncer) {
    let mut failures = syncer.failures(None, "review of the models' database".into());
    for models in syncer.models.chunks(MODELS_PER_REVIEW).cycle() {
        failures.pause_after(review(syncer, models).await, PERIOD).await;
    }
}

/// Checks that the models are free or bound to this syncer's database, and sends each node the
/// bindings and column names that it lacks. If several models are refused, the first one's error is
/// returned.
pub async fn review(syncer: &Syncer, models: &[Arc<Model>]) -> Result<()> {
    review_locked(syncer, syncer.review_lock.0.lock().await, models).await
}

/// Returns the database that the model is bound to, after a review if it is not known to be this
/// syncer's. The identity in the result is `None` if the module keeps no bindings, or if the
/// database is read-only and has none yet.
pub async fn database_of(syncer: &Syncer, model: &Arc<Model>) -> Result<Location> {
    if let Some(database) = model.binding.database() {
        return Ok(database);
    }
    let lock = syncer.review_lock.0.lock().await;
    // An error that puts one model's binding in doubt usually does so for the others too. So they
    // are reviewed together, and another task's review may already have covered this model.
    if model.binding.database().is_none() {
        let others = syncer.models.iter().filter(|other| {
            !Arc::ptr_eq(other, model) && other.binding.standing() == Standing::Unjudged
        });
        let models: Vec<_> =
            [model].into_iter().chain(others).take(MODELS_PER_REVIEW).cloned().collect();
        if let Err(error) = review_locked(syncer, lock, &models).await {
            let concerns_one = matches!(error, Error::Foreign { .. }) || error.is_refusal("LIMIT");
            if !concerns_one || model.binding.database().is_none() {
                return Err(error);
            }
        }
    }
    model.binding.database().ok_or(Error::Displaced)
}

async fn review_locked(
    syncer: &Syncer,
    lock: MutexGuard<'_, ()>,
    models: &[Arc<Model>],
) -> Result<()> {
    let mut survey = Survey::take(syncer).await?;
    let mut session = syncer.database.session().await?;
    let (mut admitted, mut refusal) = (Vec::new(), None);
    for model in models {
        match admit(&survey, &mut session, model).await {
            Ok(verdict) => admitted.push((model, verdict == Verdict::Rewound)),
            Err(error @ Error::Foreign { .. }) => {
                model.binding.0.lock().standing = Standing::Refused;
                refusal.get_or_insert(error);
            }
            Err(error) => return Err(error),
        }
    }
    // A syncer that is starting fails if any of its models is bound to another database. A running
    // syncer goes on with the models that are not, if there are any.
    if let Some(refusal) = &refusal
        && (admitted.is_empty() || !syncer.health.has_started())
    {
        return Err(refusal.clone());
    }
    if survey.keeps_bindings() {
        survey.identify(syncer, &mut session).await?;
    }
    let mut silent = BTreeSet::new();
    for (model, is_rewound) in &admitted {
        match bind_everywhere(&survey, &mut session, model, *is_rewound, &mut silent).await {
            Ok(()) => accept(syncer, &survey, model, *is_rewound),
            Err(error) if error.is_refusal("LIMIT") => _ = refusal.get_or_insert(error),
            Err(error) => return Err(error),
        }
    }
    drop((session, lock));
    for (model, _) in &admitted {
        let must_forget = std::mem::take(&mut model.binding.0.lock().must_forget_values);
        if must_forget && let Err(error) = forget_values(syncer, &survey, model).await {
            model.binding.0.lock().must_forget_values = true;
            return Err(error);
        }
    }
    refusal.map_or(Ok(()), Err)
}

/// Returns the verdict of [`Survey::admit`], with one exception. A model that was bound to another
/// database is still refused if it now has no binding, as after Redis has lost its data. Otherwise
/// the model would go to whichever syncer asks first.
async fn admit(survey: &Survey, session: &mut Session, model: &Model) -> Result<Verdict> {
    let verdict = survey.admit(session, &model.config.name).await?;
    if verdict == Verdict::Free && model.binding.standing() == Standing::Refused {
        let reason = "belonged to another database until Redis forgot that".to_owned();
        return Err(Error::Foreign { model: model.config.name.clone(), reason });
    }
    Ok(verdict)
}

/// Sends BIND to each node whose binding of the model is absent or out of date. A node that does
/// not take it is added to `silent`, and is left out until the next review.
async fn bind_everywhere(
    survey: &Survey,
    session: &mut Session,
    model: &Model,
    is_rewound: bool,
    silent: &mut BTreeSet<Address>,
) -> Result<()> {
    let config = &model.config;
    // A database that has gone back in time lacks the old witnesses, so it needs a new one. If the
    // server takes no writes now, its next flush will be that witness.
    let mut witness = None;
    if survey.keeps_bindings() && (model.binding.take_wish_for_witness() || is_rewound) {
        witness = model.binding.make_witness(session, &config.name).await.ok();
        session.require_connection().await?;
    }
    if survey.here.identity.is_none() {
        return Ok(());
    }
    let how = if is_rewound { Bind::Lost } else { Bind::First };
    for (shard, backlog) in survey.binding_nodes() {
        let has_columns =
            |known: &Binding| config.columns.iter().all(|c| known.columns.contains(c));
        let is_declared = backlog.bindings.get(&config.name).is_some_and(has_columns);
        let has_news = is_rewound || witness.is_some() || !is_declared;
        if !has_news || silent.contains(&shard.address) {
            continue;
        }
        if let Err(error) = bind(shard, how, config, &survey.here, witness).await {
            let is_forbidden =
                error.is_refusal("NOPERM") && error.to_string().contains("key patterns");
            if error.casts_doubt() || error.is_refusal("LIMIT") || is_forbidden {
                return Err(error);
            }
            // The node's own flush and load loops report what is wrong with it.
            silent.insert(shard.address.clone());
        }
    }
    Ok(())
}

/// Records that the model is bound to this database, which lets flushes and other jobs work on it.
/// If the database has lost flushes of the model, this also reports that.
fn accept(syncer: &Syncer, survey: &Survey, model: &Model, is_rewound: bool) {
    let (name, mut known) = (&model.config.name, model.binding.0.lock());
    if is_rewound {
        tracing::error!("{}", lost_flushes(name));
        known.must_forget_values = true;
    }
    let has_lost = is_rewound || survey.has_lost_flushes(name);
    syncer.metrics.flushes_lost.get_or_create(&by_model(name)).set(f64::from(has_lost));
    let identity = if survey.keeps_bindings() { survey.here.identity } else { None };
    known.standing = Standing::Ours(Location { identity, ..survey.here.clone() });
}

/// Returns the warning for a model whose database has gone back in time.
pub fn lost_flushes(model: &str) -> String {
    format!(
        "flushes of the model {model} were lost: its database has gone back in time, as after a \
         restore or a failover to a replica that lagged. Counting goes on from the older values. \
         `counter-syncer recount --repair` mends them from their source rows, and \
         `counter-syncer bind {model}` ends this warning"
    )
}

/// Binds the model on `node` if that is a former primary without a binding of the model. The
/// regular review binds only the current primaries, so that a former one that hangs cannot delay
/// the review.
pub async fn bind_if_former(
    syncer: &Syncer,
    node: &Shard,
    backlog: &Backlog,
    model: &Arc<Model>,
) -> Result<()> {
    let is_free =
        backlog.protocol.keeps_bindings() && !backlog.bindings.contains_key(&model.config.name);
    if is_free && syncer.router.is_former(&node.address) {
        let database = database_of(syncer, model).await?;
        if database.identity.is_some() {
            bind(node, Bind::First, &model.config, &database, None).await?;
        }
    }
    Ok(())
}

/// Binds a model to this database on every primary, replacing any earlier binding. Returns the
/// address of the earlier database, if that was another.
pub async fn take_over(syncer: &Syncer, model: &Model) -> Result<Option<String>> {
    let mut survey = Survey::take(syncer).await?;
    if let Some(error) = survey.unreached.take() {
        return Err(error);
    }
    let mut session = syncer.database.session().await?;
    let verdict = survey.verdict(&mut session, &model.config.name).await?;
    survey.identify(syncer, &mut session).await?;
    if survey.here.identity.is_none() || survey.binding_nodes().count() < survey.nodes.len() {
        let needs = "bind needs a database that takes writes, and primaries whose module is newer than 0.1.0";
        return Err(Error::Config(needs.into()));
    }
    // The former database may be a copy of this one with the same identity, so only a new witness
    // tells them apart.
    let witness = model.binding.make_witness(&mut session, &model.config.name).await?;
    for (shard, _) in &survey.nodes {
        bind(shard, Bind::Moved, &model.config, &survey.here, Some(witness)).await?;
    }
    forget_values(syncer, &survey, model).await?;
    Ok(verdict.other_database().map(printable))
}

/// Sends BIND on a connection of its own, because a paused node can keep it waiting.
async fn bind(
    shard: &Shard,
    how: Bind,
    model: &ModelConfig,
    database: &Location,
    witness: Option<DeltaId>,
) -> Result<()> {
    let mut bind = cmd("COUNTER.DRAIN");
    bind.arg(("BIND", how.word(), "MODEL", shard.model_name(&model.name)));
    name_database(&mut bind, database);
    bind.arg(("COLUMNS", model.columns.join(",")));
    bind.arg(witness.map(|id| ("WITNESS", id.to_string())));
    checked(shard.open().await?.send(&bind, BIND_TIMEOUT).await.map_err(without_doubt)?)?;
    Ok(())
}

/// Makes all of a model's counters cold. If the syncer stops half-way, the remaining cached values
/// are corrected by their next refresh.
async fn forget_values(syncer: &Syncer, survey: &Survey, model: &Model) -> Result<()> {
    for (shard, _) in survey.binding_nodes() {
        make_cold(syncer, shard, &model.config.name).await?;
    }
    Ok(())
}

/// Removes a model's binding from a node, provided that the binding still names the same database
/// as `surveyed`, which was read earlier. A running syncer then binds the model anew.
pub async fn unbind(shard: &Shard, model: &str, surveyed: &Binding) -> Result<()> {
    let mut unbind = cmd("COUNTER.DRAIN");
    unbind.arg(("BIND", "NONE", "MODEL", shard.model_name(model)));
    unbind.arg(("DATABASE", format!("{:016x}", surveyed.database)));
    shard.call(&unbind).await?;
    Ok(())
}
