//! A database's identity is a random number that tells it from other databases. The number is kept
//! in a ledger row that belongs to no model, so it needs no table of its own, and a backup or a
//! replica carries it along.

use std::time::{Duration, Instant};

use super::{Location, verdict};
use crate::db::Session;
use crate::error::{Error, Result};
use crate::ledger::KEY;

const ROW: &str = "run = '0000000000000000' AND model = '' AND first_seq = 0";
/// How long a connection's database counts as confirmed before its identity is read again. A
/// database can be replaced while the connection stays open.
const BELIEVED_FOR: Duration = Duration::from_secs(1);

/// Asks the database for its identity and its address. One that has no ledger has no identity.
pub async fn locate(session: &mut Session, has_ledger: bool) -> Result<Location> {
    let from_ledger = format!("(select last_seq from counter_ledger where {ROW})");
    let identity = if has_ledger { &from_ledger } else { "null" };
    let query = format!("select {identity}, {}", session.sql.keywords().own_name);
    let row = session.row(query).await?;
    let address = verdict::address(&session.address(), &row.text(1)?);
    Ok(Location { identity: row.optional_number(0)?, address })
}

/// Gives the database this identity, unless it has one.
pub async fn adopt(session: &mut Session, identity: u64) -> Result<()> {
    let insert = format!(
        "insert into counter_ledger (run, model, first_seq, last_seq) \
         values ('0000000000000000', '', 0, {identity}) {} last_seq = counter_ledger.last_seq",
        session.sql.for_own_tables().on_duplicate(KEY)
    );
    session.execute(insert).await.map(drop)
}

/// Fails unless the connection leads to the database with this identity.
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

/// Locks the ledger row that stores the database's identity until the transaction ends, so that
/// callers run one at a time. The lock is taken with an UPDATE, because a server may ignore FOR
/// UPDATE. Flushes only read this row, so they do not wait for the lock.
pub async fn lock(session: &mut Session) -> Result<()> {
    let update = format!("update counter_ledger set last_seq = last_seq where {ROW}");
    match session.execute(update).await.map_err(Error::or_contended)? {
        1 => Ok(()),
        _ => Err(Error::Displaced),
    }
}
