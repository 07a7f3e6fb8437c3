//! The settings that a user's SQL may have been written for.
//!
//! The driver sends a time zone and a date style when it connects. They hide those of
//! `postgresql.conf`, which an ordinary user then has no way to read. So unless the user has named
//! them, each possible value is a candidate.

use super::sql;
use crate::db::{Interpretation, Session};
use crate::error::Result;

/// A setting of the syncer's own, which lists those that the URL, the role or the database has named.
pub const NAMED: &str = "counter.named_settings";

/// One zone for each pair of offsets in winter and in summer.
const ZONES: &str = "select distinct on (utc_offset, (now() + interval '6 months') at time zone name) name \
    from pg_timezone_names where name like '%/%' and name !~ '^(posix|right)/'";
const ZONE_MATTERS: &str = "has totals that depend on the time zone, and the server does not tell \
    its own: add the zone that your clients use to the database URL, as in ?timezone=America/New_York";
const ORDER_MATTERS: &str = "has totals that depend on the order of day, month and year in a date: \
    write dates as YYYY-MM-DD";

/// `source` is the oid of a table or a view. A table's own rows read the same under any setting.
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
