//! A recount computes a counter column afresh from the rows that it counts. The user may select
//! those rows with an SQL filter or a view, whose result can depend on the time zone and the date
//! style. This module lists the zones and styles that the user may have assumed, so that the
//! recount can check that its totals are the same under all of them.
//!
//! The user's own clients probably use the values in `postgresql.conf`, but the syncer cannot find
//! those out: its driver overrides both settings when it connects, and an ordinary database user
//! cannot read the overridden values. So every possible value is listed, unless the user has set
//! one explicitly for the syncer.

use super::sql;
use crate::db::{Interpretation, Session};
use crate::error::Result;

/// The name of a custom PostgreSQL setting that the syncer sets at the start of each transaction.
/// Its value lists the names of the settings, such as `timezone`, that the user has chosen
/// explicitly: in the database URL, or on the database role or the database.
pub const NAMED: &str = "counter.named_settings";

/// A query that lists time zones. If several zones have the same UTC offsets in both winter and
/// summer, it lists only one of them.
const ZONES: &str = "select distinct on (utc_offset, (now() + interval '6 months') at time zone name) name \
    from pg_timezone_names where name like '%/%' and name !~ '^(posix|right)/'";
const ZONE_MATTERS: &str = "has totals that depend on the time zone, and the server does not tell \
    its own: add the zone that your clients use to the database URL, as in ?timezone=America/New_York";
const ORDER_MATTERS: &str = "has totals that depend on the order of day, month and year in a date: \
    write dates as YYYY-MM-DD";

/// Returns the time zones and date styles that might change the totals of a recount (which computes
/// a counter column afresh from the rows that it counts). `source` is SQL for the oid of the table
/// or view that holds those rows. The list is empty for a table that is counted without a filter,
/// because the recount then runs no SQL that the user wrote.
pub async fn of(db: &mut Session, source: &str, has_filter: bool) -> Result<Vec<Interpretation>> {
    let query = format!(
        "select relkind in ('r', 'p', 'm'), current_setting('{NAMED}', true) from pg_class where oid = {source}"
    );
    let row = db.row(query).await?;
    if row.flag(0)? && !has_filter {
        return Ok(Vec::new());
    }
    let named = row.text(1)?;
    let is_named = |setting: &str| named.split(' ').any(|name| name.eq_ignore_ascii_case(setting));
    let under = |setting: &str, value: &str, problem| Interpretation {
        statement: Some(format!("set local {setting} = {}", sql::text(value))),
        problem,
    };
    let mut all = Vec::new();
    if !is_named("datestyle") {
        all.extend(["DMY", "YMD"].map(|order| under("datestyle", order, ORDER_MATTERS)));
    }
    if !is_named("timezone") {
        for zone in db.rows(ZONES).await? {
            all.push(under("timezone", &zone.text(0)?, ZONE_MATTERS));
        }
    }
    Ok(all)
}
