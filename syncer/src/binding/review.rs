//! This module runs reviews. A *review* checks that models belong to this syncer's database, and
//! records that in Redis as each model's *binding*. A review runs when the syncer starts, every two
//! seconds, and after an error which suggests that a binding has changed.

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
/// The most models that one review (a check of which database they belong to) covers. Each model
/// costs a query, so a syncer with more models checks them in groups of this size.
const MODELS_PER_REVIEW: usize = 50;
/// How long a Redis node may take to answer `COUNTER.DRAIN BIND`, which records the database that a
/// model belongs to. The time is short, so that a paused node does not delay the other nodes.
const BIND_TIMEOUT: Duration = Duration::from_secs(1);

/// The lock that lets a syncer run only one review at a time. A review checks that models belong to
/// the syncer's database.
#[derive(Default)]
pub struct ReviewLock(tokio::sync::Mutex<()>);

/// Checks again and again that the models belong to this syncer's database. One group of models is
/// checked every `PERIOD`.
pub async fn review_for_ever(syncer: &Syncer) {
    let mut failures = syncer.failures(None, "review of the models' database".into());
    for models in syncer.models.chunks(MODELS_PER_REVIEW).cycle() {
        failures.pause_after(review(syncer, models).await, PERIOD).await;
    }
}

/// Checks that each model belongs to this syncer's database, or to no database yet. Then tells each
/// Redis node the model's database and column names, if the node lacks them. If several models fail
/// the check, this returns the first one's error.
pub async fn review(syncer: &Syncer, models: &[Arc<Model>]) -> Result<()> {
    review_locked(syncer, syncer.review_lock.0.lock().await, models).await
}

/// Returns the database that the model belongs to. If that is not known to be this syncer's
/// database, the function checks first, and fails if it is another.
///
/// The result lacks the database's identity (a random number in its ledger) in two cases: the Redis
/// module is too old to record it, or the database is read-only and has no identity yet.
pub async fn database_of(syncer: &Syncer, model: &Arc<Model>) -> Result<Location> {
    if let Some(database) = model.binding.database() {
        return Ok(database);
    }
    let lock = syncer.review_lock.0.lock().await;
    // Another task may have checked this model's database while this task waited for the lock. If
    // not, the model is checked now, together with other models whose database is in doubt. They
    // are grouped because an error that affects one model usually affects the others too.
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

/// Decides which database a model belongs to, as [`Survey::admit`] does, with one exception. A
/// model that belonged to another database stays refused even if Redis now names no database for
/// it, as after Redis has lost its data. Otherwise the first syncer to ask would get the model.
async fn admit(survey: &Survey, session: &mut Session, model: &Model) -> Result<Verdict> {
    let verdict = survey.admit(session, &model.config.name).await?;
    if verdict == Verdict::Free && model.binding.standing() == Standing::Refused {
        let reason = "belonged to another database until Redis forgot that".to_owned();
        return Err(Error::Foreign { model: model.config.name.clone(), reason });
    }
    Ok(verdict)
}

/// Sends the model's binding (the record of which database it belongs to) to each Redis node where
/// that record is absent or out of date. A node that fails to store it is added to `silent`, and is
/// skipped until the next periodic check.
async fn bind_everywhere(
    survey: &Survey,
    session: &mut Session,
    model: &Model,
    is_rewound: bool,
    silent: &mut BTreeSet<Address>,
) -> Result<()> {
    let config = &model.config;
    // A witness is a recent delta id that Redis remembers and expects to find in the ledger. A
    // database that has lost flushes (`is_rewound`) lacks the old witnesses, so it needs a new one.
    // If the database takes no writes now, its next flush will provide the new witness.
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
            // The error is not reported here, because the tasks that flush and load on this node
            // report the node's problems.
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

/// Returns the warning that a model's database has lost flushes, as after a restore from a backup.
pub fn lost_flushes(model: &str) -> String {
    format!(
        "flushes of the model {model} were lost: its database has gone back in time, as after a \
         restore or a failover to a replica that lagged. Counting goes on from the older values. \
         `counter-syncer recount --repair` mends them from their source rows, and \
         `counter-syncer bind {model}` ends this warning"
    )
}

/// Tells `node` which database the model belongs to, if `node` is a former primary that has no such
/// record. The periodic check tells only the current primaries, so that a former primary that hangs
/// cannot delay that check.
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

/// Records on every Redis primary that the model belongs to this syncer's database, whichever
/// database it belonged to before. Returns the earlier database's address, if it was another one.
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
    // The model's former database may be a copy of this one, with the same identity number. To tell
    // them apart, the syncer adds a witness: a new id that only this database's ledger has.
    let witness = model.binding.make_witness(&mut session, &model.config.name).await?;
    for (shard, _) in &survey.nodes {
        bind(shard, Bind::Moved, &model.config, &survey.here, Some(witness)).await?;
    }
    forget_values(syncer, &survey, model).await?;
    Ok(verdict.other_database().map(printable))
}

/// Tells a Redis node which database a model belongs to, with `COUNTER.DRAIN BIND`. The command
/// gets its own connection, because a paused node can keep it waiting.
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

/// Removes a model's binding (the record of which database it belongs to) from a Redis node. Fails
/// if the binding now names another database than `surveyed`, the binding that the caller read
/// earlier. After the removal, a running syncer creates a new binding for the model.
pub async fn unbind(shard: &Shard, model: &str, surveyed: &Binding) -> Result<()> {
    let mut unbind = cmd("COUNTER.DRAIN");
    unbind.arg(("BIND", "NONE", "MODEL", shard.model_name(model)));
    unbind.arg(("DATABASE", format!("{:016x}", surveyed.database)));
    shard.call(&unbind).await?;
    Ok(())
}
