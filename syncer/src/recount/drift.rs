//! This module decides whether a counter has *drifted*: whether it lastingly differs from the total
//! of its *source*, the rows that it counts. A difference may also be passing, as when the
//! application has inserted the row of a "like" and has yet to send its INCR. There is no IO here.
//!
//! A counter and its source rows are read again and again. A *stretch* is a time in which neither
//! changes. A difference that lasts for a stretch as long as the user's *grace* period is drift.
//!
//! A row that is liked more often has no such stretch, so there the order of the changes decides.
//! After the source alone has changed, a like's increment is in *flight*, and the difference says
//! nothing. Once the counter has changed too, the difference is evidence. It is drift if it is the
//! same after every like for two grace periods, and then lasts through a pause between likes that
//! is much longer than every flight.
//!
//! The last condition guards against increments that arrive only after the row's next like. Those
//! look like drift. But their flights seem about as long as the pauses, whereas the flights of
//! prompt increments are short.

use std::time::Duration;

/// How long a recount watches a counter that keeps changing before it gives up. The first value is
/// a multiple of the grace period (the time that the user allows for an increment to arrive), and
/// the second is the minimum.
const PATIENCE: (u32, Duration) = (5, Duration::from_secs(5));
/// A time in which neither a counter nor the rows that it counts change is a *pause* once it has
/// lasted the grace period divided by this number. The grace period is the time that the user
/// allows for an increment to arrive.
const PAUSES_PER_GRACE: u32 = 10;
/// A counter that changes often is reported as wrong only if it has differed from the rows that it
/// counts by the same amount for this many grace periods. The grace period is the time that the
/// user allows for an increment to arrive.
const GRACES_TO_AGREE: u32 = 2;
/// A counter that changes often is reported as wrong only if its difference from the rows that it
/// counts lasts this many times the longest delay seen between a change of those rows and the
/// matching increment.
const FLIGHTS_PER_PAUSE: u32 = 2;

/// A counter's value and the total of the rows that it counts (its *source*), read at about the
/// same time.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Reading {
    /// The counter's value: its column plus its pending deltas.
    pub counter: i128,
    /// The total of the rows that the counter counts, such as the rows of a `likes` table.
    pub source: i128,
}

impl Reading {
    /// Returns the amount that must be added to the counter to match the total of the rows that it
    /// counts.
    pub fn difference(self) -> i128 {
        self.source - self.counter
    }
}

/// The conclusion from comparing one counter repeatedly with the rows that it counts.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Finding {
    Matches,
    Drift(Reading),
    /// The counter kept changing, or could not be read, for so long that the recount gave up
    /// finding out whether it is right.
    Restless,
}

/// What changed between two readings: the counter, the total of the rows that it counts (its
/// source), or both.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Change {
    /// There is no earlier reading to compare with, because this is the first one or the previous
    /// one failed.
    Unseen,
    Source,
    Counter,
    Both,
}

/// A span of time in which neither the counter nor the total of the rows that it counts has
/// changed.
#[derive(Clone, Copy)]
struct Stretch {
    reading: Reading,
    since: Duration,
    began_with: Change,
}

/// The evidence so far on whether one counter lastingly differs from the rows that it counts. All
/// times in it are measured from when the recount began to watch the counter.
#[derive(Default)]
pub struct Watch {
    stretch: Option<Stretch>,
    /// The amount by which the counter differed from the rows that it counts after each of its
    /// latest changes, and the time since which that amount has been the same.
    agreed: Option<(i128, Duration)>,
    last_pause: Option<Duration>,
    /// The longest delay seen between a change of the counted rows and the next change of the
    /// counter. If the application increments before it commits the row, this measures the pauses
    /// between its writes instead.
    longest_flight: Duration,
    readings: u32,
    matching: u32,
}

impl Watch {
    /// Records a reading that was made between the times `from` and `until`, and returns a finding
    /// once there is one. A `reading` of `None` is one that could not be made.
    pub fn observe(
        &mut self,
        reading: Option<Reading>,
        (from, until): (Duration, Duration),
        grace: Duration,
    ) -> Option<Finding> {
        self.readings += 1;
        self.matching += u32::from(reading.is_some_and(|reading| reading.difference() == 0));
        let finding = match reading {
            Some(reading) => self.judge(reading, (from, until), grace),
            None => {
                (self.stretch, self.agreed) = (None, None);
                None
            }
        };
        // A counter that changes without pause can still be judged correct: if it is, most of its
        // readings equal the total of the rows that it counts.
        let mostly_matches =
            from >= grace && self.matching > 1 && self.matching * 4 > self.readings * 3;
        let is_hot = self.last_pause.is_none_or(|time| from > time + grace);
        match finding {
            None if is_hot && mostly_matches => Some(Finding::Matches),
            None if Self::is_overdue(from, grace) => Some(Finding::Restless),
            finding => finding,
        }
    }

    /// Returns a finding if this reading, together with the earlier ones, leaves no doubt.
    fn judge(
        &mut self,
        reading: Reading,
        (from, until): (Duration, Duration),
        grace: Duration,
    ) -> Option<Finding> {
        let is_unchanged = self.stretch.is_some_and(|stretch| stretch.reading == reading);
        let stretch = self.stretch_with(reading, until);
        let (is_right, lasted) = (reading.difference() == 0, from.saturating_sub(stretch.since));
        let is_pause = is_unchanged && lasted >= grace / PAUSES_PER_GRACE;
        if is_pause {
            self.last_pause = Some(from);
        }
        let is_certain = match stretch.began_with {
            _ if is_pause && lasted >= grace => true,
            // Only the counted rows have changed. The matching increment may still be on its way to
            // Redis, so the difference proves nothing.
            Change::Source => {
                self.longest_flight = self.longest_flight.max(lasted);
                false
            }
            Change::Unseen => is_pause && is_right,
            Change::Both if !is_pause => false,
            // The counter has changed too, so the increment has arrived. A difference that remains
            // is evidence that the counter is wrong.
            Change::Counter | Change::Both => {
                let has_lasted = from >= self.agreed_since(stretch) + grace * GRACES_TO_AGREE;
                let outlasts_flights = lasted >= self.longest_flight * FLIGHTS_PER_PAUSE;
                let has_paused = self.last_pause.is_some_and(|time| from <= time + grace);
                has_paused && (is_right || is_pause && has_lasted && outlasts_flights)
            }
        };
        is_certain.then_some(if is_right { Finding::Matches } else { Finding::Drift(reading) })
    }

    /// Returns the span of time without change that `reading` belongs to. A reading that differs
    /// from the previous one starts a new span at `now`.
    fn stretch_with(&mut self, reading: Reading, now: Duration) -> Stretch {
        let began_with = match self.stretch {
            Some(last) if last.reading == reading => return last,
            Some(last) if last.reading.counter == reading.counter => Change::Source,
            Some(last) if last.reading.source == reading.source => Change::Counter,
            Some(_) => Change::Both,
            None => Change::Unseen,
        };
        *self.stretch.insert(Stretch { reading, since: now, began_with })
    }

    /// Returns the time since which every change of the counter has left it differing from the
    /// counted rows by the same amount as in `stretch`.
    fn agreed_since(&mut self, stretch: Stretch) -> Duration {
        let difference = stretch.reading.difference();
        match self.agreed {
            Some((earlier, since)) if earlier == difference => since,
            _ => self.agreed.insert((difference, stretch.since)).1,
        }
    }

    /// Whether a counter has been watched for so long that the recount gives up on it.
    pub fn is_overdue(watched: Duration, grace: Duration) -> bool {
        watched >= (grace * PATIENCE.0).max(PATIENCE.1)
    }
}

#[cfg(test)]
mod tests {

    use super::*;
    use crate::testing::cases;

    #[test]
    fn a_watch_reports_only_the_true_drift_of_a_row_that_is_being_liked() {
        let (mut judged, ms) = (0, Duration::from_millis);
        cases(|random| {
            // Each like is first inserted as a row, and then counted. The increment arrives before
            // the next like, and within the grace period of 3 seconds.
            let (drift, gap) = (random.i128(-2..=2), random.u64(200..6_000));
            let slowest = random.u64(1..(gap - 100).min(2_900));
            let phase = random.u64(..gap);
            let likes: Vec<(u64, u64)> = (0..30_000 / gap)
                .map(|n| (phase + n * gap, random.u64(slowest / 2..=slowest)))
                .collect();
            // Some applications increment just before they commit.
            let counts_first = drift == 0 && slowest < gap / 4 && random.bool();
            let mut watch = Watch::default();
            let finding = (0..).step_by(100).find_map(|now| {
                let begun = likes.iter().filter(|(at, _)| *at <= now).count() as i128;
                let ended = likes.iter().filter(|(at, delay)| at + delay <= now).count() as i128;
                let (source, counter) =
                    if counts_first { (ended, begun) } else { (begun + drift, ended) };
                watch.observe(Some(Reading { counter, source }), (ms(now), ms(now + 5)), ms(3_000))
            });
            let case = (drift, gap, slowest, phase, counts_first);
            match finding.unwrap() {
                Finding::Drift(reading) => assert_eq!(reading.difference(), drift, "{case:?}"),
                // While an increment is on its way, a counter that is one too high equals the total
                // of its rows. So this recount may miss that error.
                Finding::Matches => {
                    assert!(drift == 0 || drift == -1 && (slowest > 300 || gap < 600), "{case:?}")
                }
                Finding::Restless => {
                    return assert!(
                        counts_first || gap < 900 || drift != 0 && slowest > (gap - 300) / 3,
                        "{case:?}"
                    );
                }
            }
            judged += 1;
        });
        assert!(judged > 0);
    }

    #[test]
    fn a_watch_finds_no_drift_if_increments_take_under_a_tenth_of_the_grace() {
        let ms = Duration::from_millis;
        let mut matched = 0;
        cases(|random| {
            // Likes overlap: many increments arrive after the row's next like.
            let (gap, slowest) = (random.u64(50..1_000), random.u64(1..300));
            let mut at = 0;
            let likes: Vec<(u64, u64)> = (0..20_000 / gap)
                .map(|_| {
                    at += random.u64(gap / 2..=gap * 2);
                    (at, at + random.u64(slowest / 2..=slowest))
                })
                .collect();
            let mut watch = Watch::default();
            let finding = (0..).step_by(100).find_map(|now| {
                let source = likes.partition_point(|(at, _)| *at <= now + 1_000) as i128;
                let begun = &likes[..source as usize];
                let in_flight = begun.iter().rev().take(15).filter(|(_, end)| *end > now + 1_000);
                let reading = Reading { counter: source - in_flight.count() as i128, source };
                watch.observe(Some(reading), (ms(now), ms(now + 5)), ms(3_000))
            });
            assert!(!matches!(finding, Some(Finding::Drift(_))), "{gap} {slowest}");
            matched += u32::from(finding == Some(Finding::Matches));
        });
        assert!(matched > 0);
    }
}
