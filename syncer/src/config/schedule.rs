//! A schedule says when a model is flushed: at a fixed interval, or at the times of a cron
//! expression.

use std::time::Duration;

use croner::Cron;
use jiff::ZonedDateTime;

const DAY: Duration = Duration::from_secs(86_400);

/// The times at which a model is flushed: at a fixed interval, or on a cron schedule.
#[derive(Debug, Clone)]
pub enum Schedule {
    Every(Duration),
    /// A cron schedule, whose times are in the local time zone of the syncer's machine.
    Cron(Box<Cron>),
}

impl Default for Schedule {
    fn default() -> Self {
        Self::Every(Duration::from_secs(1))
    }
}

fn until_next(cron: &Cron) -> Option<Duration> {
    let now = ZonedDateTime::now();
    // The next scheduled time is rounded down to a whole second. The cron library copies the
    // fraction of a second from `now` into its result, which would make the flush late by that
    // fraction.
    let next = cron.find_next_occurrence(&now, false).ok()?.timestamp().as_second();
    let ms = next.checked_mul(1000)? - now.timestamp().as_millisecond();
    Some(Duration::from_millis(ms.max(1) as u64))
}

/// Parses a duration such as `250ms` or `5m`, which must lie between `min` and `max`.
pub fn duration(text: &str, min: Duration, max: Duration) -> Result<Duration, String> {
    let shown = |time| humantime::format_duration(time);
    match humantime::parse_duration(text.trim()) {
        Ok(time) if (min..=max).contains(&time) => Ok(time),
        Ok(_) => Err(format!("{text:?} must be from {} to {}", shown(min), shown(max))),
        Err(_) => Err(format!("{text:?} is not a duration such as \"250ms\", \"30s\" or \"5m\"")),
    }
}

impl Schedule {
    pub fn interval(text: &str) -> Result<Self, String> {
        duration(text, Duration::from_millis(1), 7 * DAY).map(Self::Every)
    }

    pub fn cron(text: &str) -> Result<Self, String> {
        let example = "such as \"0 */5 * * * *\" (second minute hour day month weekday)";
        let cron: Cron =
            text.parse().map_err(|e| format!("{text:?} is not a cron schedule {example}: {e}"))?;
        until_next(&cron).ok_or_else(|| format!("the schedule {text:?} never comes due"))?;
        Ok(Self::Cron(Box::new(cron)))
    }

    pub fn until_next(&self) -> Duration {
        match self {
            Self::Every(interval) => *interval,
            Self::Cron(cron) => until_next(cron).unwrap_or(DAY),
        }
    }
}
