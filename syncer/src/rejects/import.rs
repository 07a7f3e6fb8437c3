//! This module implements the command `rejects import`. No syncer flushes a model that is not in
//! the config, such as a misspelt one. The command moves that model's deltas from Redis to the
//! rejects table.

use counter_protocol::Answer;

use super::Reason;
use crate::binding::Survey;
use crate::cells::Fate;
use crate::daemon::Syncer;
use crate::error::{Error, Result, printable};
use crate::flush::{FlushLease, Wanted, settle_unapplied};

/// Moves the model's pending deltas from Redis to the rejects table. Returns two counts: how many
/// it moved, and how many counters it left in Redis because another syncer has leased (reserved)
/// them.
pub async fn import(syncer: &Syncer, model: &str) -> Result<(u64, u64)> {
    if syncer.model(model).is_some() {
        return Err(Error::Config(format!(
            "the model {model} is configured: `counter-syncer drain` flushes it"
        )));
    }
    let (survey, mut session) = (Survey::take(syncer).await?, syncer.database.session().await?);
    if let Some(other) = survey.verdict(&mut session, model).await?.other_database() {
        return Err(Error::Config(format!(
            "the model {model} is another application's: it belongs to the database at {}",
            printable(other)
        )));
    }
    let (mut moved, mut left) = (0, 0);
    for node in syncer.primaries().await? {
        let backlog = node.backlog(Some(model)).await?;
        let wanted = Wanted::up_to(&syncer.config, model, backlog.mark);
        while let Some((lease, counters)) = FlushLease::take(&node, &backlog, &wanted).await? {
            let fate =
                Fate::Rejected(Reason::UnknownModel, "the model is not in the config".into());
            let flushed = settle_unapplied(&mut session, model, &counters, fate).await?;
            moved += flushed.tally.rejected;
            if let Some(why) = flushed.narrow_rejects {
                tracing::warn!("a counter stays in Redis: {why}");
            }
            let settled =
                counters.iter().zip(&flushed.outcomes).filter(|(_, o)| o.fate != Fate::Deferred);
            let settled: Vec<_> = settled.map(|(counter, _)| (counter, Answer::Unknown)).collect();
            lease.ack(&settled).await?;
        }
        let after = node.backlog(Some(model)).await?;
        if after.has_up_to(model, backlog.mark) {
            left += after.of(model).leased;
        }
    }
    Ok((moved, left))
}
