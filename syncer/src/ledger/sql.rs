//! This module reads and writes the `counter_ledger` table. Each row records a range of sequence
//! numbers in one *run*, which is a series of consecutively numbered deltas. Each run has an
//! *anchor*: the row whose range starts at 0, a sequence number that no delta has. A transaction
//! locks the anchor, so that only one transaction at a time records deltas of that run.

use counter_protocol::DeltaId;
use itertools::Itertools;

use super::{Ledger, Range, spans};
use crate::db::{Locking, OwnTableSql, Session};
use crate::error::{Error, Result};

/// Reads the part of a model's ledger that shows whether these deltas are recorded. However large
/// the ledger is, the query visits only the rows whose ranges lie around the ids.
pub async fn read(session: &mut Session, model: &str, ids: &[DeltaId]) -> Result<Ledger> {
    let spans = spans(ids.iter().copied());
    let model = session.sql.text(model);
    let mut ranges = Vec::new();
    let isolation = session.sql.keywords().is_read_committed;
    for spans in spans.iter().collect_vec().chunks(100) {
        let selects = spans.iter().map(|(run, span)| {
            let select = format!(
                "SELECT run, first_seq, last_seq, {isolation} FROM counter_ledger \
                 WHERE run = '{run:016x}' AND model = {model}"
            );
            let (first, last) = (span.start(), span.end());
            format!(
                "({select} AND first_seq < {first} ORDER BY first_seq DESC LIMIT 1) \
                 UNION ALL ({select} AND first_seq BETWEEN {first} AND {last})"
            )
        });
        let query = selects.format(" UNION ALL ").to_string();
        for row in session.rows(query).await? {
            // The query's last column tells whether the session is at READ COMMITTED, as it must
            // be. At a stricter isolation level, a transaction that reads the ledger a second time
            // would miss the deltas that other transactions have flushed in between.
            if !row.flag(3)? {
                return Err(Error::Config(
                    "the session has lost its isolation level: a proxy must keep SET SESSION"
                        .into(),
                ));
            }
            let run = u64::from_str_radix(&row.text(0)?, 16)
                .map_err(|_| Error::Schema("counter_ledger holds a malformed run".into()))?;
            ranges.push(Range { run, first: row.number(1)?, last: row.number(2)? });
        }
    }
    Ok(ranges.into_iter().collect())
}

pub const KEY: &str = "run, model, first_seq";

fn upsert(
    sql: &dyn OwnTableSql,
    model: &str,
    ranges: impl Iterator<Item = Range>,
    last: &str,
) -> String {
    let model = sql.text(model);
    let values = ranges
        .map(|Range { run, first, last }| format!("('{run:016x}', {model}, {first}, {last})"));
    format!(
        "INSERT INTO counter_ledger (run, model, first_seq, last_seq) VALUES {} \
         {} last_seq = {last}",
        values.format(", "),
        sql.on_duplicate(KEY)
    )
}

/// Enters the delta ids in the ledger, or fails if another transaction has entered one of them
/// first. This locks one ledger row for each run (series of deltas) that occurs in the ids. Other
/// flushes wait for that row until the COMMIT, so this call should be a transaction's last step.
pub async fn extend(session: &mut Session, model: &str, ids: &[DeltaId]) -> Result<()> {
    if ids.is_empty() {
        return Ok(());
    }
    let (spans, sql) = (spans(ids.iter().copied()), session.sql.for_own_tables());
    let anchors = upsert(
        sql,
        model,
        spans.keys().map(|run| Range { run: *run, first: 0, last: 0 }),
        "counter_ledger.last_seq",
    );
    session.execute(anchors).await?;

    let extension = read(session, model, ids).await?.extend(ids);
    let extension = extension.ok_or(Error::Overtaken("another flush settled the same deltas"))?;
    for ranges in extension.delete.chunk_by(|a, b| a.run == b.run) {
        let (run, starts) = (ranges[0].run, ranges.iter().map(|range| range.first).join(", "));
        let model = sql.text(model);
        let filter = format!("run = '{run:016x}' AND model = {model} AND first_seq IN ({starts})");
        session.execute(format!("DELETE FROM counter_ledger WHERE {filter}")).await?;
    }
    let put = upsert(sql, model, extension.put.into_iter(), &sql.incoming("last_seq"));
    session.execute(put).await.map(drop)
}

/// Takes a lock that lets only one of the syncers' transactions at a time insert rows into an
/// application's table. `number` identifies that table, and the lock is on a special ledger row
/// that stands for it. If the lock is taken and `locking` is `Locking::Probe`, the call fails
/// instead of waiting.
pub async fn lock_for_insert(session: &mut Session, number: u32, locking: Locking) -> Result<()> {
    let row = Range { run: 0, first: u64::from(number) + 1, last: 0 };
    let upsert = upsert(session.sql.for_own_tables(), "", [row].into_iter(), "0");
    session.write(upsert, 1, locking).await.map(drop).map_err(Error::or_contended)
}
