//! Making sure that a model is this database's before anything is drained, filled or swept for it.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::Duration;

use futures_util::future::join_all;
use itertools::Itertools;
use tokio::sync::MutexGuard;

use super::{Model, Syncer};
use crate::error::{Error, Result, printable};
use crate::metrics::by_model;
use crate::ownership::{Binding, Location, Verdict, former_identity, judge};
use crate::protocol::{self, Backlog, Bind, Shard};
use crate::store::{self, Session, identity, own_tables};

pub const PERIOD: Duration = Duration::from_secs(2);
/// Reviewing a model costs a query, so more models than this take turns.
pub const MODELS_PER_PERIOD: usize = 50;

/// What the primaries that answered know, and where the database is.
pub struct Survey {
    pub nodes: Vec<(Shard, Backlog)>,
    pub here: Location,
    /// Why a primary is not among `nodes`.
    unreached: Option<Error>,
    has_ledger: bool,
}

impl Survey {
    /// Redis is asked first, so that the database has every witness that it should.
    pub async fn take(syncer: &Syncer) -> Result<Self> {
        let shards = syncer.primaries().await?;
        let answers = join_all(shards.iter().map(|shard| protocol::backlog(shard, None))).await;
        let answers = shards.into_iter().zip(answers).map(|(shard, answer)| Ok((shard, answer?)));
        let (nodes, mut errors): (Vec<_>, Vec<Error>) = answers.partition_result();
        let unreached = errors.pop();
        if let Some(error) = unreached.clone().filter(|_| nodes.is_empty()) {
            return Err(error);
        }
        let mut session = syncer.database.session().await?;
        let has_ledger = syncer.health.has_started()
            || own_tables::exists(&mut session, own_tables::LEDGER).await?;
        Ok(Self {
            nodes,
            here: match has_ledger {
                true => identity::locate(&mut session).await?,
                false => identity::locate_without_ledger(&mut session).await?,
            },
            unreached,
            has_ledger,
        })
    }

    pub fn bindings(&self, model: &str) -> Vec<Binding> {
        self.nodes.iter().filter_map(|(_, backlog)| backlog.bindings.get(model)).cloned().collect()
    }

    /// Whether a syncer has found that the database lost flushes, and no `bind` has run since.
    pub fn has_lost_flushes(&self, model: &str) -> bool {
        self.bindings(model).iter().any(|binding| binding.lost_at.is_some())
    }

    /// The address of the model's database, if that is not ours.
    pub fn owner_of(&self, model: &str) -> Option<String> {
        let other =
            self.bindings(model).into_iter().find(|b| Some(b.database) != self.here.identity);
        other.map(|binding| binding.address)
    }

    /// The same model under another prefix, if it has deltas for the same database.
    pub fn twin_of(&self, model: &str) -> Option<&str> {
        let mut others = self.nodes.iter().flat_map(|(_, backlog)| &backlog.other_prefixes);
        let is_twin = |name: &str| name == model || name.ends_with(&format!("{{{model}}}"));
        let twin = others.find(|(name, (pending, owner))| {
            is_twin(name) && pending.dirty > 0 && owner.as_ref() == Some(&self.here.address)
        });
        twin.map(|(name, _)| name.as_str())
    }

    pub async fn verdict(&self, session: &mut Session<'_>, model: &str) -> Result<Verdict> {
        let bindings = self.bindings(model);
        let witnesses = bindings.iter().flat_map(|binding| &binding.witnesses).copied();
        let ledger =
            store::read_ledger(session, model, witnesses.filter(|_| self.has_ledger)).await?;
        Ok(judge(&self.here, &ledger, &bindings))
    }

    /// The verdict, unless it is that the model may not be served.
    pub async fn admit(&self, session: &mut Session<'_>, model: &str) -> Result<Verdict> {
        let here = &self.here.address;
        let reason = match self.verdict(session, model).await? {
            Verdict::Foreign(owner) if owner == *here => format!(
                "belongs to the database that was at {here} before. Another has taken its place, \
                 as when a dump of another database is loaded"
            ),
            Verdict::Foreign(owner) => format!(
                "belongs to the database at {owner}, and {here} is another. To share a Redis, \
                 give each database a `prefix` of its own"
            ),
            Verdict::Behind(owner) => format!(
                "belongs to the database at {owner}, and {here} is a copy of it that lacks later \
                 flushes. To share a Redis, give the copy a `prefix` of its own"
            ),
            verdict => return Ok(verdict),
        };
        Err(Error::Foreign { model: model.to_owned(), reason: printable(&reason) })
    }

    /// For a command that changes nothing: fails if a model is not this database's.
    pub async fn admit_all(&self, syncer: &Syncer) -> Result<()> {
        let mut session = syncer.database.session().await?;
        for model in &syncer.models {
            self.admit(&mut session, &model.config.name).await?;
        }
        Ok(())
    }

    /// Gives the database an identity if it has none, and if it takes writes.
    async fn identify(&mut self, syncer: &Syncer, session: &mut Session<'_>) -> Result<()> {
        if self.here.identity.is_none() {
            let bindings =
                syncer.models.iter().flat_map(|m| self.bindings(&m.config.name)).collect_vec();
            let identity = former_identity(&self.here.address, &bindings);
            match identity::adopt(session, identity.unwrap_or_else(|| fastrand::u64(1..1 << 63)))
                .await
            {
                // A read-only server still answers loads.
                Err(Error::Sql { .. }) => session.revive().await?,
                other => other?,
            }
            self.here = identity::locate(session).await?;
        }
        Ok(())
    }

    /// The primaries whose module keeps bindings. They are in one order for all syncers, so of two
    /// that race for a free model, the first node picks one.
    fn binding_nodes(&self) -> impl Iterator<Item = &(Shard, Backlog)> {
        self.nodes.iter().filter(|(_, backlog)| backlog.primary && backlog.is_current())
    }
}

impl Syncer {
    /// The model's database, once it is known to be the right one. Its identity is `None` if Redis
    /// cannot be told of it: the module is of version 0.1.0, or the database is read-only.
    pub(super) async fn claim(&self, model: &Arc<Model>) -> Result<Location> {
        if model.claim.lock().is_none() {
            let turn = self.reviewing.lock().await;
            // Models mostly come into doubt together, and then one review serves them all.
            if model.claim.lock().is_none() {
                match review_in_turn(self, turn, &self.in_doubt_with(model)).await {
                    Err(error) if concerns_one_model(&error) && model.claim.lock().is_some() => {}
                    outcome => outcome?,
                }
            }
        }
        model.claim.lock().clone().ok_or(Error::Displaced)
    }

    /// Binds a model on a former primary that no syncer had served. A review binds only the current
    /// primaries, so that a former one that hangs cannot hold it up.
    pub(super) async fn bind_if_former(
        &self,
        node: &Shard,
        backlog: &Backlog,
        model: &Arc<Model>,
    ) -> Result<()> {
        let is_free = backlog.is_current() && !backlog.bindings.contains_key(&model.config.name);
        if is_free && self.router.is_former(&node.address) {
            let database = self.claim(model).await?;
            if database.identity.is_some() {
                protocol::bind(node, Bind::First, &model.config, &database, None).await?;
            }
        }
        Ok(())
    }

    /// The model, and after it the others that wait to be judged and were not refused last time.
    fn in_doubt_with(&self, model: &Arc<Model>) -> Vec<Arc<Model>> {
        let others = self.models.iter().filter(|other| {
            !Arc::ptr_eq(other, model)
                && other.claim.lock().is_none()
                && !other.was_refused.load(Ordering::Relaxed)
        });
        std::iter::once(model).chain(others).take(MODELS_PER_PERIOD).cloned().collect()
    }

    /// Whether a model that is not in the config belongs to another application's database.
    pub(super) fn is_anothers(&self, backlog: &Backlog, model: &str) -> bool {
        let ours = self.models.iter().find_map(|model| model.claim.lock().as_ref()?.identity);
        backlog.bindings.get(model).is_some_and(|binding| Some(binding.database) != ours)
    }
}

/// Whether the error is one after which a review goes on with its other models.
fn concerns_one_model(error: &Error) -> bool {
    matches!(error, Error::Foreign { .. }) || error.is_refusal("LIMIT")
}

/// Judges the models afresh, binds them on the nodes that lack that, and declares their columns.
/// Returns the first refusal.
pub async fn review(syncer: &Syncer, models: &[Arc<Model>]) -> Result<()> {
    review_in_turn(syncer, syncer.reviewing.lock().await, models).await
}

async fn review_in_turn(
    syncer: &Syncer,
    turn: MutexGuard<'_, ()>,
    models: &[Arc<Model>],
) -> Result<()> {
    let mut survey = Survey::take(syncer).await?;
    let mut session = syncer.database.session().await?;
    let (mut admitted, mut refusal) = (Vec::new(), None);
    for model in models {
        let name = &model.config.name;
        let verdict = survey.admit(&mut session, name).await.and_then(|verdict| {
            // A Redis that has lost its data must not go to whichever syncer asks first.
            if verdict == Verdict::Free && model.was_refused.load(Ordering::Relaxed) {
                let reason = "belonged to another database until Redis forgot that".to_owned();
                return Err(Error::Foreign { model: name.clone(), reason });
            }
            Ok(verdict)
        });
        match verdict {
            Ok(verdict) => admitted.push((model, verdict)),
            Err(error @ Error::Foreign { .. }) => {
                model.was_refused.store(true, Ordering::Relaxed);
                *model.claim.lock() = None;
                refusal = refusal.or(Some(error));
            }
            Err(error) => return Err(error),
        }
    }
    // At its start a syncer takes all of its models, or none.
    if let Some(refusal) =
        refusal.clone().filter(|_| admitted.is_empty() || !syncer.health.has_started())
    {
        return Err(refusal);
    }
    let keeps_bindings = survey.nodes.iter().any(|(_, backlog)| backlog.is_current());
    if keeps_bindings {
        survey.identify(syncer, &mut session).await?;
    }

    let mut silent = BTreeSet::new();
    'models: for (model, verdict) in &admitted {
        let (config, is_rewound) = (&model.config, *verdict == Verdict::Rewound);
        // A sweep leaves no witness, and a loss has voided those that there were. A server that
        // takes no writes gets one from its next flush.
        let mut witness = None;
        if keeps_bindings && (model.has_swept.swap(false, Ordering::Relaxed) || is_rewound) {
            witness = model.mark(&mut session).await.ok();
            session.revive().await?;
        }
        for (shard, backlog) in survey.binding_nodes().filter(|_| survey.here.identity.is_some()) {
            let declared =
                |known: &Binding| config.columns.iter().all(|c| known.columns.contains(c));
            if !is_rewound
                && witness.is_none()
                && backlog.bindings.get(&config.name).is_some_and(declared)
                || silent.contains(&shard.address)
            {
                continue;
            }
            let how = if is_rewound { Bind::Lost } else { Bind::First };
            match protocol::bind(shard, how, config, &survey.here, witness).await {
                Ok(()) => {}
                Err(error) if error.casts_doubt() || protocol::is_outside_patterns(&error) => {
                    return Err(error);
                }
                Err(error) if error.is_refusal("LIMIT") => {
                    refusal = refusal.or(Some(error));
                    continue 'models;
                }
                // Its own lanes report what is wrong with it, and the next review tries again.
                Err(_) => _ = silent.insert(&shard.address),
            }
        }
        if is_rewound {
            tracing::error!("{}", lost_flushes(&config.name));
            model.must_forget.store(true, Ordering::Relaxed);
        }
        let has_lost = is_rewound || survey.has_lost_flushes(&config.name);
        syncer.metrics.flushes_lost.get_or_create(&by_model(&config.name)).set(f64::from(has_lost));
        model.was_refused.store(false, Ordering::Relaxed);
        let identity = survey.here.identity.filter(|_| keeps_bindings);
        *model.claim.lock() = Some(Location { identity, ..survey.here.clone() });
    }
    drop((session, turn));
    for (model, _) in &admitted {
        if model.must_forget.swap(false, Ordering::Relaxed)
            && let Err(error) = forget_values(syncer, &survey, &model.config.name).await
        {
            model.must_forget.store(true, Ordering::Relaxed);
            return Err(error);
        }
    }
    refusal.map_or(Ok(()), Err)
}

pub fn lost_flushes(model: &str) -> String {
    format!(
        "flushes of the model {model} were lost: its database has gone back in time, as after a \
         restore or a failover to a replica that lagged. Counting goes on from the older values. \
         `counter-syncer recount --repair` mends them from their source rows, and \
         `counter-syncer bind {model}` ends this warning"
    )
}

/// Gives a model to this database on every primary. Returns the address that had it, if another did.
pub async fn bind(syncer: &Syncer, model: &Model) -> Result<Option<String>> {
    let mut survey = Survey::take(syncer).await?;
    if let Some(error) = survey.unreached.take() {
        return Err(error);
    }
    let mut session = syncer.database.session().await?;
    let name = &model.config.name;
    let verdict = survey.verdict(&mut session, name).await?;
    survey.identify(syncer, &mut session).await?;
    if survey.here.identity.is_none() || survey.binding_nodes().count() < survey.nodes.len() {
        let needs = "bind needs a database that takes writes, and primaries whose module is newer than 0.1.0";
        return Err(Error::Config(needs.into()));
    }
    // The former database may be a copy of this one, with the same identity.
    let witness = model.mark(&mut session).await?;
    for (shard, _) in &survey.nodes {
        protocol::bind(shard, Bind::Moved, &model.config, &survey.here, Some(witness)).await?;
    }
    forget_values(syncer, &survey, name).await?;
    Ok(match verdict {
        Verdict::Foreign(owner) | Verdict::Behind(owner) => Some(printable(&owner)),
        Verdict::Free | Verdict::Ours | Verdict::Rewound => None,
    })
}

/// If the syncer is stopped meanwhile, the rest are put right by their next refresh.
async fn forget_values(syncer: &Syncer, survey: &Survey, model: &str) -> Result<()> {
    for (shard, _) in survey.binding_nodes() {
        let mut scan = protocol::Scan::new(shard, Some(model));
        while let Some(keys) = scan.next().await? {
            syncer.client().invalidate(&keys).await?;
        }
    }
    Ok(())
}
