//! This module reads and writes a database's identity, a random number that distinguishes it from
//! other databases. The number is stored in a ledger row that belongs to no model. So it needs no
//! table of its own, and a backup or a replica of the database has the same number.

use std::time::{Duration, Instant};

use super::{Location, verdict};
use crate::db::Session;
use crate::error::{Error, Result};
use crate::ledger::KEY;

const ROW: &str = "run = '0000000000000000' AND model = '' AND first_seq = 0";
/// How long the syncer trusts a check of which database a connection leads to. After this time it
/// checks again, because a database can be replaced while the connection stays open.
const BELIEVED_FOR: Duration = Duration::from_secs(1);

/// Asks the database for its address and its identity, the random number that distinguishes it from
/// other databases. The identity is stored in the ledger, so a database without a ledger has none.
pub async fn locate(session: &mut Session, has_ledger: bool) -> Result<Location> {
    let from_ledger = format!("(select last_seq from counter_ledger where {ROW})");
    let identity = if has_ledger { &from_ledger } else { "null" };
    let query = format!("select {identity}, {}", session.sql.keywords().own_name);
    let row = session.row(query).await?;
    let address = verdict::address(&session.address(), &row.text(1)?);
    Ok(Location { identity: row.optional_number(0)?, address })
}

/// Stores `identity` in the ledger as the random number that identifies this database. Does nothing
/// if the database already has such a number.
pub async fn adopt(session: &mut Session, identity: u64) -> Result<()> {
    let insert = format!(
        "insert into counter_ledger (run, model, first_seq, last_seq) \
         values ('0000000000000000', '', 0, {identity}) {} last_seq = counter_ledger.last_seq",
        session.sql.for_own_tables().on_duplicate(KEY)
    );
    session.execute(insert).await.map(drop)
}

/// Fails unless the connection leads to the expected database. `identity` is the random number that
/// the expected database has in its ledger.
pub async fn confirm(session: &mut Session, identity: u64) -> Result<()> {
    let is_believed =
        |(known, at): (u64, Instant)| known == identity && at.elapsed() < BELIEVED_FOR;
    if !session.confirmed().is_some_and(|known| known.is_some_and(is_believed)) {
        if locate(session, true).await?.identity != Some(identity) {
            return Err(Error::Displaced);
        }
        session.confirmed().map(|known| known.replace((identity, Instant::now())));
    }
    Ok(())
}

/// Locks the ledger row that stores the database's identity (a random number) until the transaction
/// ends, so that callers run one at a time. The lock is taken with an UPDATE, because a server may
/// ignore `SELECT ... FOR UPDATE`. Flushes only read this row, so they do not wait for the lock.
pub async fn lock(session: &mut Session) -> Result<()> {
    let update = format!("update counter_ledger set last_seq = last_seq where {ROW}");
    match session.execute(update).await.map_err(Error::or_contended)? {
        1 => Ok(()),
        _ => Err(Error::Displaced),
    }
}
