//! This module decides whether a counter has *drifted*, which means that it lastingly differs from
//! the total of the rows that it counts. Those rows are its *source*. A difference may also be
//! temporary, as when the application has inserted the row of a "like" and has yet to send its
//! INCR. There is no IO here.
//!
//! A counter and its source rows are read again and again. A *stretch* is a time in which neither
//! changes. The *grace* period is the time that the user allows for an increment to arrive. A
//! difference is drift if it lasts through a stretch as long as the grace period.
//!
//! A post that is liked very often has no stretch of that length. For its counter, the order of the
//! changes decides. If only the source has changed, a like's increment is still on its way (in
//! *flight*), and the difference proves nothing. Once the counter has changed too, the difference
//! is evidence. It is drift on two conditions. First, the difference is the same after every like
//! for two grace periods. Second, it then lasts through a pause between likes that is much longer
//! than every flight.
//!
//! The second condition guards against an application whose increments arrive only after the post's
//! next like. Its counter is always one behind, which looks like drift. But its flights seem about
//! as long as the pauses between likes, whereas the flights of prompt increments are short.

use std::time::Duration;

/// How long a recount watches a counter that keeps changing before it gives up. The first value is
/// a multiple of the grace period (the time that the user allows for an increment to arrive), and
/// the second is the minimum.
const PATIENCE: (u32, Duration) = (5, Duration::from_secs(5));
/// How many times shorter than the grace period a *pause* may be. The grace period is the time that
/// the user allows for an increment to arrive. A pause is a time in which neither a counter nor the
/// rows that it counts change. With a grace period of 3 s, a pause must last 0.3 s.
const PAUSES_PER_GRACE: u32 = 10;
/// A counter that changes often is reported as wrong only if it has differed from the rows that it
/// counts by the same amount for this many grace periods. The grace period is the time that the
/// user allows for an increment to arrive.
const GRACES_TO_AGREE: u32 = 2;
/// A safety factor for a counter that changes often. The recount notes the longest delay between a
/// change of the counted rows and the matching increment. It reports the counter as wrong only if
/// the counter differs from those rows for this many times that delay.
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
    /// The recount gave up finding out whether the counter is right. For too long, the counter kept
    /// changing or could not be read.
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
    /// The difference between the counted rows and the counter, as measured just after the counter
    /// changed. The second value is the time since which every change of the counter has left that
    /// same difference.
    agreed: Option<(i128, Duration)>,
    last_pause: Option<Duration>,
    /// The longest time that an increment has been seen to take: from a change of the counted rows
    /// to the next change of the counter. If the application increments before it commits the row,
    /// the order is reversed, and this measures the pauses between its writes instead.
    longest_flight: Duration,
    readings: u32,
    matching: u32,
}

impl Watch {
    /// Records one reading of the counter and of the rows that it counts, made between the times
    /// `from` and `until`. Pass `None` if the reading failed. Returns a conclusion about the
    /// counter, or `None` if more readings are needed.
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

    /// Returns whether the counter is right or wrong, if this reading and the earlier ones leave no
    /// doubt. Otherwise returns `None`.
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

    /// Returns the current span of time in which neither the counter nor the rows that it counts
    /// have changed. If `reading` differs from the previous reading, a new span starts at `now`.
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

    /// Returns how far back the counter's current error goes. The error is the difference between
    /// the counted rows and the counter in `stretch`. Since the returned time, every change of the
    /// counter has left that same difference.
    fn agreed_since(&mut self, stretch: Stretch) -> Duration {
        let difference = stretch.reading.difference();
        match self.agreed {
            Some((earlier, since)) if earlier == difference => since,
            _ => self.agreed.insert((difference, stretch.since)).1,
        }
    }

    /// Returns whether a recount has been reading a counter for so long, without a conclusion, that
    /// it should give up on that counter.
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
            // The simulated application first inserts a row for each like, and then increments the
            // counter. The increment arrives before the next like, and within the 3 seconds that
            // the recount allows for it.
            let (drift, gap) = (random.i128(-2..=2), random.u64(200..6_000));
            let slowest = random.u64(1..(gap - 100).min(2_900));
            let phase = random.u64(..gap);
            let likes: Vec<(u64, u64)> = (0..30_000 / gap)
                .map(|n| (phase + n * gap, random.u64(slowest / 2..=slowest)))
                .collect();
            // Some applications increment the counter just before they commit the like's row.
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
