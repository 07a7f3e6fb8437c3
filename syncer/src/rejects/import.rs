//! `rejects import` turns into rejects the deltas of a model that is not in the config, such as a
//! misspelt one.

use counter_protocol::Answer;

use super::Reason;
use crate::binding::Survey;
use crate::cells::Fate;
use crate::daemon::Syncer;
use crate::error::{Error, Result, printable};
use crate::flush::{FlushLease, Wanted, settle_unapplied};

/// Moves the deltas that a model has now into the rejects. Returns how many it moved, and how many
/// counters it left because they are in someone's lease.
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
