//! This module discards everything that Redis and the rejects table store for one model, under the
//! configured prefix of Redis keys.
//!
//! The pending deltas are entered in the ledger before Redis drops them. So they can never be
//! applied later: not by a flush that is under way, and not from a replica or an old snapshot that
//! still has them.

use counter_protocol::Answer;
use serde::Serialize;

use crate::binding::{Survey, unbind};
use crate::cells::Fate;
use crate::daemon::Syncer;
use crate::db::{Session, own_tables};
use crate::deadlines::Pending;
use crate::error::{Error, Result, printable};
use crate::flush::{FlushLease, Wanted, settle_unapplied};
use crate::handover;
use crate::redis::{Backlog, Scan, Shard, make_cold};
use crate::rejects::{self, Filter};

/// Counts of what is stored for a model, by kind. They tell either what the `forget` command would
/// discard, or what it has discarded.
#[derive(Default, Serialize)]
pub struct Remains {
    /// The counters that have pending deltas.
    pub dirty: u64,
    pub cached: u64,
    pub rejects: u64,
    /// The number of rejects that are not discarded, because they may belong to a model of the same
    /// name under another Redis key prefix.
    pub shared_rejects: u64,
    pub deadlines: u64,
    /// The number of Redis nodes that have a binding for the model: a record of which database it
    /// belongs to.
    pub bindings: u64,
}

/// A model whose data the `forget` command is to discard, and the Redis nodes that may store some
/// of that data.
pub struct Forget<'a> {
    syncer: &'a Syncer,
    model: &'a str,
    nodes: Vec<(Shard, Backlog)>,
    /// The full name of a model that differs from this one only in its Redis key prefix, if such a
    /// model has been flushed to this database too. The rejects table does not record prefixes. So
    /// the rejects may belong to that other model, and are not discarded.
    pub twin: Option<String>,
}

impl<'a> Forget<'a> {
    /// Asks every Redis primary what it stores for the model, including primaries that a failover
    /// has replaced. Fails if a node does not answer, is a replica, or has too old a module. Also
    /// fails if the model belongs to another database.
    pub async fn prepare(syncer: &'a Syncer, model: &'a str) -> Result<Self> {
        let mut survey = Survey::take(syncer).await?;
        if let Some(error) = survey.unreached.take() {
            return Err(error);
        }
        for node in handover::former_primaries(syncer).await {
            if survey.nodes.iter().all(|(known, _)| known.address != node.address) {
                let backlog = node.backlog(None).await?;
                survey.nodes.push((node, backlog));
            }
        }
        for (node, backlog) in &survey.nodes {
            let problem = if !backlog.primary {
                "is a replica, and only a primary can forget a model"
            } else if !backlog.protocol.can_forget() {
                "has a module that is too old to forget a model: upgrade it"
            } else {
                continue;
            };
            return Err(Error::Config(format!("{} {problem}", node.address)));
        }
        survey.admit(&mut syncer.database.session().await?, model).await?;
        let twin = survey.twins_of(model).find(|(.., binding)| !binding.witnesses.is_empty());
        let twin = twin.map(|(name, ..)| printable(name));
        Ok(Self { syncer, model, nodes: survey.nodes, twin })
    }

    /// Counts what would be discarded, and changes nothing.
    pub async fn count(&self) -> Result<Remains> {
        let deadlines = Pending::of(self.syncer, self.model).count_all().await?;
        let mut remains = Remains { deadlines, ..Remains::default() };
        for (node, backlog) in &self.nodes {
            remains.dirty += backlog.of(self.model).dirty;
            remains.bindings += u64::from(backlog.bindings.contains_key(self.model));
            let mut scan = Scan::new(node, Some(self.model));
            while let Some(keys) = scan.next().await? {
                let cached = node.cached(&keys).await?.into_iter().flatten();
                remains.cached += cached.filter(|cached| cached.column.is_some()).count() as u64;
            }
        }
        let mut session = self.syncer.database.session().await?;
        if own_tables::exists(&mut session, own_tables::REJECTS).await? {
            let groups = rejects::groups(&mut session, &self.filter()).await?;
            let rejects = if self.twin.is_some() {
                &mut remains.shared_rejects
            } else {
                &mut remains.rejects
            };
            *rejects = groups.iter().map(|group| group.rejects).sum();
        }
        Ok(remains)
    }

    /// Discards the model's deltas, rejects, cached values, deadlines (times at which rows expire)
    /// and binding (Redis's record of the model's database). Returns how many of each were
    /// discarded, and how many dirty counters remain. A counter remains if its cluster slot is
    /// being imported, or if the Redis user's ACL does not cover it.
    pub async fn discard(&self) -> Result<(Remains, u64)> {
        let (mut gone, mut left) = (Remains { dirty: 0, ..self.count().await? }, 0);
        let mut session = self.syncer.database.session().await?;
        own_tables::ensure(&mut session).await?;
        for (node, backlog) in &self.nodes {
            gone.dirty += self.drop_deltas(&mut session, node, backlog).await?;
            let after = node.backlog(Some(self.model)).await?;
            if after.has_up_to(self.model, backlog.mark) {
                left += after.of(self.model).dirty;
            }
        }
        // The rejects are discarded after the deltas, because a running syncer can turn a delta
        // into a new reject for as long as the delta exists.
        if self.twin.is_none() {
            gone.rejects = rejects::discard(&mut session, &self.filter()).await?;
        }
        gone.deadlines = Pending::of(self.syncer, self.model).remove_all(gone.deadlines).await?;
        for (node, backlog) in &self.nodes {
            // The binding is the node's record of which database the model belongs to. It is kept
            // if any deltas remain, because it stops a syncer of another database from taking those
            // deltas.
            if let Some(binding) = backlog.bindings.get(self.model)
                && left == 0
            {
                unbind(node, self.model, binding).await?;
            }
            make_cold(self.syncer, node, self.model).await?;
        }
        Ok((Remains { bindings: if left == 0 { gone.bindings } else { 0 }, ..gone }, left))
    }

    /// Discards the model's deltas that the node had when it sent the report in `backlog`. It
    /// enters them in the ledger without applying them, and then tells Redis that they are flushed.
    /// Returns how many counters had such deltas.
    async fn drop_deltas(
        &self,
        session: &mut Session,
        node: &Shard,
        backlog: &Backlog,
    ) -> Result<u64> {
        let wanted = Wanted {
            takes_all: true,
            ..Wanted::up_to(&self.syncer.config, self.model, backlog.mark)
        };
        let mut dropped = 0;
        while let Some((lease, counters)) = FlushLease::take(node, backlog, &wanted).await? {
            // `Error::Overtaken` means that a running syncer has just flushed some of these deltas,
            // so the transaction is repeated for the rest. Fewer deltas remain each time, so the
            // loop ends.
            while let Err(error) =
                settle_unapplied(session, self.model, &counters, Fate::Dropped).await
            {
                if !matches!(error, Error::Overtaken(_)) {
                    lease.give_back(&error).await;
                    return Err(error);
                }
            }
            lease
                .ack(&Vec::from_iter(counters.iter().map(|counter| (counter, Answer::Unknown))))
                .await?;
            dropped += counters.len() as u64;
        }
        Ok(dropped)
    }

    fn filter(&self) -> Filter {
        Filter { model: Some(self.model.into()), ..Filter::default() }
    }
}
