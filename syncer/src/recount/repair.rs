//! This module reports the counters that a recount has found to differ lastingly from the rows that
//! they count. It repairs such a counter by incrementing it by the difference.

use std::collections::HashSet;

use counter_client::Key;
use futures_util::future::try_join_all;
use itertools::{Itertools, izip};

use super::drift::Reading;
use super::watching::Seen;
use super::{Event, Recount, Source};
use crate::binding::{Survey, identity};
use crate::db::Session;
use crate::error::{Error, Result};
use crate::load::snapshot;
use crate::rejects;
use crate::table::Table;

impl Recount<'_> {
    /// Repairs the counters in `certain`, which lists each wrong counter with its last reading and
    /// the amount to add. Each counter and the rows that it counts are first read once more. If
    /// either has changed, the counter is removed from the list and is not repaired.
    async fn repair(
        &self,
        session: &mut Session,
        table: &Table,
        certain: &mut Vec<(Key, Reading, i64)>,
    ) -> Result<()> {
        let work = async |session: &mut Session| {
            // This database lock lets only one recount at a time read and repair counters. So a
            // second recount sees the first one's repair, and does not repeat it.
            identity::lock(session).await?;
            let keys = certain.iter().map(|(key, ..)| key.clone()).collect_vec();
            let (cached, counters) = self.cached(&keys).await?;
            let found = snapshot(session, table, &counters).await?;
            let totals = self.source.totals(session, table, &table.keyed, &keys).await?;
            let mut again = izip!(cached, found, totals).map(Seen::of);
            certain.retain(|(_, reading, _)| again.next() == Some(Seen::Both(*reading)));
            let client = &self.syncer.client;
            let repairs = certain.iter().map(|(key, _, difference)| client.count(key, *difference));
            try_join_all(repairs).await.map_err(needing_incr)?;
            // The cached columns are invalidated too. A counter may be wrong because someone wrote
            // its column with SQL, and then Redis still has the old column cached.
            Ok(client.invalidate(&keys).await?)
        };
        session.transaction(work).await
    }

    /// Reports the counters in `drifted`, which lastingly differ from the rows that they count.
    /// Also repairs them, if the user asked for that. Returns the keys that the recount need not
    /// look at again.
    pub async fn settle(&mut self, drifted: &[(Key, Reading)]) -> Result<HashSet<Key>> {
        if drifted.is_empty() {
            return Ok(HashSet::new());
        }
        let survey = Survey::take(self.syncer).await?;
        let has_twin =
            survey.twins_of(&self.model.config.name).any(|(_, pending, _)| pending.dirty > 0);
        let (mut session, table) = self.open().await?;
        // A recount can take hours, and the table of the counted rows may have been altered in that
        // time. So its definition is checked again.
        self.source = Source::inspect(&mut session, &table, self.config).await?;
        let keys = drifted.iter().map(|(key, _)| key.clone()).collect_vec();
        self.source.require_one_meaning(&mut session, &table, &keys).await?;
        let rejected = rejects::existing(&mut session, &keys.iter().collect_vec()).await?;
        let (mut done, mut certain) = (HashSet::new(), Vec::new());
        for (key, reading) in drifted {
            let doubt = match i64::try_from(reading.difference()) {
                // A counter that has a reject is not repaired. The repair would make up for the
                // rejected amount, and a later retry of the reject would add that amount again.
                _ if rejected.contains(key) => "it has a reject: retry or discard that first",
                _ if self.stranded.contains(key) => {
                    "a former owner had deltas of it: drain, and recount again"
                }
                _ if has_twin => "another prefix has deltas for its table: drain those first",
                _ if !table.can_reach(key.column(), reading.source) => {
                    "its column cannot hold its source's total"
                }
                Err(_) => "the difference does not fit in 64 bits",
                Ok(difference) => {
                    certain.push((key.clone(), *reading, difference));
                    continue;
                }
            };
            self.undecided(key, doubt);
            done.insert(key.clone());
        }
        if self.options.repair && !certain.is_empty() {
            match self.repair(&mut session, &table, &mut certain).await {
                // The repair met a lock or a concurrent change. Its counters are not added to
                // `done`, so the recount will look at them again.
                Err(Error::Contended | Error::Overtaken(_)) => return Ok(done),
                other => other?,
            }
        }
        for (key, reading, _) in certain {
            (self.report)(Event::Drift(key.clone(), reading));
            done.insert(key);
        }
        Ok(done)
    }
}

/// Converts an error of a repair. If Redis's ACL refused it, the message gains the rule that a
/// repair needs.
fn needing_incr(error: counter_client::Error) -> Error {
    match error {
        counter_client::Error::Refused { code, message } if code == "NOPERM" => {
            let message = format!("{message} (recount --repair needs the ACL rule +counter.incr)");
            counter_client::Error::Refused { code, message }.into()
        }
        other => other.into(),
    }
}
