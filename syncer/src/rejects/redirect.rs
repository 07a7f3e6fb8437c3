//! This module implements `rejects retry --id OLD --as NEW`, which adds the pending deltas and the
//! rejects of the row OLD to the row NEW. A user runs it after changing a row's id, or after
//! merging two rows.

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

/// How long `rejects retry --as` waits for a flush that makes no progress. That command moves a
/// row's counts to another row, and starts with a flush that turns the first row's pending deltas
/// into rejects.
const FLUSH_PATIENCE: Duration = Duration::from_secs(5);

/// Adds the pending deltas and the rejects of an old row id to the row `new_id`. The old id is
/// `replaced_id` in the model's config. A flush first turns the pending deltas into rejects. Each
/// reject is then applied and deleted in one transaction, so no amount moves twice, however often
/// this runs. If a counter of the old id still has deltas in Redis afterwards, it adds one to
/// `kept` in the result.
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
    // The user has renamed or merged the row with SQL, which Redis has not seen. So the cached
    // values of both the old and the new id are out of date.
    syncer.client.invalidate(&[old, new].concat()).await?;
    Ok(retried)
}
