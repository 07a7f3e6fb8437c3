//! Lists the time zones and date styles for which a user may have written a recount's SQL.
//!
//! The driver sends its own time zone and date style when it connects. They hide the values in
//! `postgresql.conf`, which an ordinary user then has no way to read. So unless the user has named
//! these settings, each possible value is a candidate.

use super::sql;
use crate::db::{Interpretation, Session};
use crate::error::Result;

/// The name of a custom setting in which each transaction lists the settings that the user has
/// named, in the URL or on the role or the database.
pub const NAMED: &str = "counter.named_settings";

/// A query for one time zone per distinct pair of winter and summer offsets.
const ZONES: &str = "select distinct on (utc_offset, (now() + interval '6 months') at time zone name) name \
    from pg_timezone_names where name like '%/%' and name !~ '^(posix|right)/'";
const ZONE_MATTERS: &str = "has totals that depend on the time zone, and the server does not tell \
    its own: add the zone that your clients use to the database URL, as in ?timezone=America/New_York";
const ORDER_MATTERS: &str = "has totals that depend on the order of day, month and year in a date: \
    write dates as YYYY-MM-DD";

/// Returns the settings that could change a recount's totals. `source` is the oid of the table or
/// view that is counted. A table without a filter reads the same under any setting, so it gets
/// none.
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
