//! A database's identity: a random number in a row of the ledger that no model can have. So it needs
//! no DDL, and a backup or a replica of the database carries it along.

use std::time::{Duration, Instant};

use super::ledger::{self, KEY};
use super::locking::Locking;
use super::session::Session;
use crate::backend::Row;
use crate::error::{Error, Result};
use crate::ledger::DeltaId;
use crate::ownership::{self, Location};

const ROW: &str = "run = '0000000000000000' AND model = '' AND first_seq = 0";
/// How long a connection's identity is believed. A database can be replaced under it.
const BELIEVED_FOR: Duration = Duration::from_secs(1);

pub async fn locate(session: &mut Session<'_>) -> Result<Location> {
    locate_by(session, &format!("(select last_seq from counter_ledger where {ROW})")).await
}

/// For a database that no syncer has started on, and that so has no identity.
pub async fn locate_without_ledger(session: &mut Session<'_>) -> Result<Location> {
    locate_by(session, "null").await
}

async fn locate_by(session: &mut Session<'_>, identity: &str) -> Result<Location> {
    let row =
        Row::only(session.rows(format!("select {identity}, {}", session.sql.own_name())).await?)?;
    Ok(Location {
        identity: row.optional_number(0)?,
        address: ownership::address(&session.address(), &row.text(1)?),
    })
}

/// Gives the database this identity, unless it has one.
pub async fn adopt(session: &mut Session<'_>, identity: u64) -> Result<()> {
    let insert = format!(
        "insert into counter_ledger (run, model, first_seq, last_seq) \
         values ('0000000000000000', '', 0, {identity}) {} last_seq = counter_ledger.last_seq",
        session.sql.on_duplicate(KEY)
    );
    session.execute(insert).await.map(drop)
}

/// Records an id that no delta has. Every copy that was made before lacks it.
pub async fn mark(session: &mut Session<'_>, model: &str, id: DeltaId) -> Result<()> {
    session.begin().await?;
    let marked = ledger::extend(session, model, &[id]).await;
    session.finish(marked).await
}

/// Fails unless the connection leads to the database with this identity.
pub async fn confirm(session: &mut Session<'_>, identity: u64) -> Result<()> {
    let is_believed =
        |(known, at): (u64, Instant)| known == identity && at.elapsed() < BELIEVED_FOR;
    if !session.confirmed().is_some_and(|known| known.is_some_and(is_believed)) {
        if locate(session).await?.identity != Some(identity) {
            return Err(Error::Displaced);
        }
        session.confirmed().map(|known| known.replace((identity, Instant::now())));
    }
    Ok(())
}

/// Within a transaction, keeps every other caller out until it ends. It is a write, because a server
/// may ignore FOR UPDATE. Flushes only read this row, so they do not wait.
pub async fn lock(session: &mut Session<'_>) -> Result<()> {
    let update = format!("update counter_ledger set last_seq = last_seq where {ROW}");
    match session.execute(update).await.map_err(Error::or_contended)? {
        1 => Ok(()),
        _ => Err(Error::Displaced),
    }
}

/// Within a transaction, keeps out every other that takes a turn with the same number, by locking a
/// row beside the identity's. With `Locking::Probe`, it fails instead of waiting.
pub(super) async fn lock_for_insert(
    session: &mut Session<'_>,
    number: u32,
    locking: Locking,
) -> Result<()> {
    let upsert = format!(
        "INSERT INTO counter_ledger (run, model, first_seq, last_seq) \
         VALUES ('0000000000000000', '', {}, 0) {} last_seq = 0",
        u64::from(number) + 1,
        session.sql.on_duplicate(KEY)
    );
    session.write(upsert, 1, locking).await.map(drop).map_err(Error::or_contended)
}
