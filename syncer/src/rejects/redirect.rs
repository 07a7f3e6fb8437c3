//! Moving what one row is owed to another row, after a rename or a merge.

use std::sync::Arc;
use std::time::Duration;

use counter_client::Key;
use itertools::Itertools;
use tokio_util::sync::CancellationToken;

use super::Filter;
use super::retry::{self, Retried};
use crate::binding::review;
use crate::config::ModelConfig;
use crate::daemon::{Model, Syncer};
use crate::error::{Error, Result};
use crate::flush::Drain;
use crate::redis::cached_at_owners;

/// How long the flush of the old id's pending deltas may make no progress.
const FLUSH_PATIENCE: Duration = Duration::from_secs(5);

/// Adds all that is pending or rejected for the model's `replaced_id` to the row `new_id`. The
/// pending deltas become rejects first, so each amount moves once however often this is run. A
/// counter whose deltas could not be flushed counts as kept.
pub async fn redirect(
    syncer: &Arc<Syncer>,
    model: &Model,
    filter: &Filter,
    new_id: &[u8],
) -> Result<Retried> {
    let ModelConfig { name, columns, replaced_id, .. } = &*model.config;
    let keys_of = |id: &[u8]| -> Result<Vec<Key>> {
        let keys = columns.iter().map(|column| Key::new(name, id, column));
        keys.try_collect().map_err(|error| Error::Config(format!("--id or --as: {error}")))
    };
    let (old, new) = (keys_of(replaced_id.as_deref().unwrap_or_default())?, keys_of(new_id)?);
    syncer.prepare_to_write().await?;
    review(syncer, &syncer.models).await?;
    Drain::new(syncer).run(FLUSH_PATIENCE, &CancellationToken::new()).await;
    let mut retried = retry::matching(syncer, filter, Some(new_id)).await?;
    let cached = cached_at_owners(&syncer.router, &syncer.config.prefix, &old).await?;
    retried.kept += cached.iter().filter(|cached| !cached.counter.deltas.is_empty()).count() as u64;
    // The user's own SQL has changed both rows, so what Redis has cached for them is out of date.
    syncer.client.invalidate(&[old, new].concat()).await?;
    Ok(retried)
}
