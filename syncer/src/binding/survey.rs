//! This module takes surveys. A *survey* collects, from Redis and the database, the facts that show
//! which database each model belongs to.

use counter_protocol::Binding;
use futures_util::future::join_all;
use itertools::Itertools;

use super::verdict::{Verdict, former_identity, judge};
use super::{Location, identity};
use crate::daemon::Syncer;
use crate::db::{Session, own_tables};
use crate::error::{Error, Result, printable};
use crate::ledger;
use crate::redis::{Backlog, ModelBacklog, Shard};

/// The facts that show which database each model belongs to. `nodes` has the `COUNTER.BACKLOG`
/// reply of each Redis primary that answered, and `here` identifies this syncer's database.
pub struct Survey {
    pub nodes: Vec<(Shard, Backlog)>,
    pub here: Location,
    /// The error of a primary that did not answer, and so is missing from `nodes`.
    pub unreached: Option<Error>,
    has_ledger: bool,
}

impl Survey {
    /// Asks every Redis primary which database each model belongs to, and then asks this syncer's
    /// database for its identity (a random number) and its address.
    ///
    /// The Redis replies name recently flushed deltas, which are later looked up in the ledger.
    /// Redis is asked first, so that all of those deltas are committed before the database is read.
    pub async fn take(syncer: &Syncer) -> Result<Self> {
        let shards = syncer.primaries().await?;
        let answers = join_all(shards.iter().map(|shard| shard.backlog(None))).await;
        let answers = shards.into_iter().zip(answers).map(|(shard, answer)| Ok((shard, answer?)));
        let (nodes, mut errors): (Vec<_>, Vec<Error>) = answers.partition_result();
        let unreached = errors.pop();
        if let Some(error) = &unreached
            && nodes.is_empty()
        {
            return Err(error.clone());
        }
        let mut session = syncer.database.session().await?;
        let has_ledger = syncer.health.has_started()
            || own_tables::exists(&mut session, own_tables::LEDGER).await?;
        let here = identity::locate(&mut session, has_ledger).await?;
        Ok(Self { nodes, here, unreached, has_ledger })
    }

    /// Returns whether the module on any Redis node is new enough to keep bindings, which record
    /// the database that each model belongs to.
    pub fn keeps_bindings(&self) -> bool {
        self.nodes.iter().any(|(_, backlog)| backlog.protocol.keeps_bindings())
    }

    pub fn bindings(&self, model: &str) -> Vec<Binding> {
        self.nodes.iter().filter_map(|(_, backlog)| backlog.bindings.get(model)).cloned().collect()
    }

    /// Returns whether Redis records that the model's database has lost flushes. A syncer makes
    /// that record when it notices the loss, and `counter-syncer bind` clears it.
    pub fn has_lost_flushes(&self, model: &str) -> bool {
        self.bindings(model).iter().any(|binding| binding.lost_at.is_some())
    }

    /// Returns the address of the database that the model belongs to, if that is not this syncer's
    /// database.
    pub fn other_database_of(&self, model: &str) -> Option<String> {
        let other =
            self.bindings(model).into_iter().find(|b| Some(b.database) != self.here.identity);
        other.map(|binding| binding.address)
    }

    /// Lists the model's twins: models that have the same name under another key prefix, and that
    /// also belong to this database. Each item describes a twin on one Redis node: its full name,
    /// its pending work, and its binding (the node's record of its database).
    pub fn twins_of(&self, model: &str) -> impl Iterator<Item = (&str, &ModelBacklog, &Binding)> {
        let others = self.nodes.iter().flat_map(|(_, backlog)| &backlog.other_prefixes);
        others.filter_map(move |(name, (pending, binding))| {
            let binding = binding.as_ref().filter(|other| other.address == self.here.address)?;
            let is_twin = *name == model || name.ends_with(&format!("{{{model}}}"));
            is_twin.then_some((name.as_str(), pending, binding))
        })
    }

    pub async fn verdict(&self, session: &mut Session, model: &str) -> Result<Verdict> {
        let bindings = self.bindings(model);
        let witnesses = bindings.iter().flat_map(|binding| &binding.witnesses).copied();
        let witnesses = if self.has_ledger { witnesses.collect() } else { Vec::new() };
        let ledger = ledger::read(session, model, &witnesses).await?;
        Ok(judge(&self.here, &ledger, &bindings))
    }

    /// Decides which database the model belongs to, and returns that verdict. Fails if the model
    /// belongs to another database than this syncer's.
    pub async fn admit(&self, session: &mut Session, model: &str) -> Result<Verdict> {
        let here = &self.here.address;
        let reason = match self.verdict(session, model).await? {
            Verdict::Foreign(other) if other == *here => format!(
                "belongs to the database that was at {here} before. Another has taken its place, \
                 as when a dump of another database is loaded"
            ),
            Verdict::Foreign(other) => format!(
                "belongs to the database at {other}, and {here} is another. To share a Redis, \
                 give each database a `prefix` of its own"
            ),
            Verdict::Behind(other) => format!(
                "belongs to the database at {other}, and {here} is a copy of it that lacks later \
                 flushes. To share a Redis, give the copy a `prefix` of its own"
            ),
            verdict => return Ok(verdict),
        };
        Err(Error::Foreign { model: model.to_owned(), reason: printable(&reason) })
    }

    /// Returns whether the model's database has lost flushes, as after a restore. The loss may be
    /// found now, or a syncer may have recorded it in Redis earlier. Fails if the model belongs to
    /// another database.
    pub async fn finds_loss(&self, session: &mut Session, model: &str) -> Result<bool> {
        Ok(self.admit(session, model).await? == Verdict::Rewound || self.has_lost_flushes(model))
    }

    /// Fails if any configured model belongs to another database. The check changes nothing in
    /// Redis, so it suits commands that only read.
    pub async fn admit_all(&self, syncer: &Syncer) -> Result<()> {
        let mut session = syncer.database.session().await?;
        for model in &syncer.models {
            self.admit(&mut session, &model.config.name).await?;
        }
        Ok(())
    }

    /// Gives the database an identity (a random number in its ledger that distinguishes it from
    /// other databases). Does nothing if the database already has one, or is read-only.
    pub async fn identify(&mut self, syncer: &Syncer, session: &mut Session) -> Result<()> {
        if self.here.identity.is_none() {
            let bindings =
                syncer.models.iter().flat_map(|m| self.bindings(&m.config.name)).collect_vec();
            let identity = former_identity(&self.here.address, &bindings);
            match identity::adopt(session, identity.unwrap_or_else(|| fastrand::u64(1..1 << 63)))
                .await
            {
                // A read-only database server refuses to store the identity number. The error is
                // ignored, because the syncer can still load counters from such a server.
                Err(Error::Sql { .. }) => {}
                other => other?,
            }
            self.here = identity::locate(session, true).await?;
        }
        Ok(())
    }

    /// Returns the Redis primaries whose module is new enough to record which database a model
    /// belongs to. All syncers get the nodes in the same order. So if syncers of two databases
    /// claim a new model at once, the syncer that claims it on the first node wins.
    pub fn binding_nodes(&self) -> impl Iterator<Item = &(Shard, Backlog)> {
        self.nodes
            .iter()
            .filter(|(_, backlog)| backlog.primary && backlog.protocol.keeps_bindings())
    }
}
