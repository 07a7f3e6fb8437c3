//! This module discards all that Redis and the rejects table have of one model under one key
//! prefix.
//!
//! The pending deltas are entered in the ledger before Redis drops them. So neither a flush that is
//! under way, nor a replica or an old snapshot that still has them, can apply them later.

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

/// The numbers of things that are kept of a model, or that `forget` has discarded, by kind.
#[derive(Default, Serialize)]
pub struct Remains {
    /// The counters that have pending deltas.
    pub dirty: u64,
    pub cached: u64,
    pub rejects: u64,
    /// The rejects that are left alone, because they may belong to another key prefix.
    pub shared_rejects: u64,
    pub deadlines: u64,
    /// The nodes that have a binding of the model.
    pub bindings: u64,
}

/// A model that is to be forgotten, and the nodes that may have anything of it.
pub struct Forget<'a> {
    syncer: &'a Syncer,
    model: &'a str,
    nodes: Vec<(Shard, Backlog)>,
    /// The name of the same model under another key prefix, if that has been flushed to this database
    /// too. The rejects table does not record prefixes, so the rejects may be that model's, and stay.
    pub twin: Option<String>,
}

impl<'a> Forget<'a> {
    /// Asks every primary, and every former primary, what it has of the model. Fails if one does
    /// not answer, is a replica or has too old a module, or if the model is bound to another
    /// database.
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

    /// Discards the model's deltas, rejects, deadlines, binding and cached values. Returns how many
    /// there were, and how many dirty counters are left because their cluster slot is being
    /// imported or the Redis user's ACL does not cover them.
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
        // The rejects are discarded after the deltas, because until then a running syncer's flush
        // can still turn a delta into a new reject.
        if self.twin.is_none() {
            gone.rejects = rejects::discard(&mut session, &self.filter()).await?;
        }
        gone.deadlines = Pending::of(self.syncer, self.model).remove_all(gone.deadlines).await?;
        for (node, backlog) in &self.nodes {
            // If any deltas are left, the binding stays, because it keeps a syncer of another
            // database from taking them.
            if let Some(binding) = backlog.bindings.get(self.model)
                && left == 0
            {
                unbind(node, self.model, binding).await?;
            }
            make_cold(self.syncer, node, self.model).await?;
        }
        Ok((Remains { bindings: if left == 0 { gone.bindings } else { 0 }, ..gone }, left))
    }

    /// Discards the model's deltas that the node had when `backlog` was read: enters them in the
    /// ledger without applying them, and acknowledges them. Returns the number of their counters.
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
            // `Overtaken` means that a running syncer has just settled some of these deltas, so the
            // transaction is repeated for the rest. Fewer are left each time, so the loop ends.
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
