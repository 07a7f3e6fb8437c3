//! Telling drift from a like that is between its INSERT and its INCR. No IO.
//!
//! A counter and its source rows are read again and again. A *stretch* is a time in which neither
//! changes. A difference that lasts for a stretch as long as the grace is drift.
//!
//! A row that is liked more often has no such stretch, so there the order of the changes decides.
//! After the source alone has changed, a like is in *flight*, and the difference says nothing. Once
//! the counter has followed, it does. That difference is drift if it is the same after every like
//! for two graces, and then lasts for a pause that is long beside every flight.
//!
//! The last condition is for increments that arrive only after the row's next like. They look like
//! drift, but their flights seem about as long as the pauses, where prompt ones are short.

use std::time::Duration;

/// How long a counter that will not hold still is watched: this many graces, but at least so long.
const PATIENCE: (u32, Duration) = (5, Duration::from_secs(5));
/// A pause is a stretch of at least the grace divided by this.
const PAUSES_PER_GRACE: u32 = 10;
/// On a busy row, drift must show for this many graces.
const GRACES_TO_AGREE: u32 = 2;
/// On a busy row, drift must last for a pause this many times as long as the longest flight.
const FLIGHTS_PER_PAUSE: u32 = 2;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Reading {
    /// The column plus what is pending.
    pub counter: i128,
    /// What the source rows add up to.
    pub source: i128,
}

impl Reading {
    /// What the counter lacks.
    pub fn difference(self) -> i128 {
        self.source - self.counter
    }
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Finding {
    Matches,
    Drift(Reading),
    /// It never held still for long enough to tell.
    Restless,
}

/// What changed at the start of a stretch.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Change {
    /// The stretch began before the watch.
    Unseen,
    Source,
    Counter,
    Both,
}

#[derive(Clone, Copy)]
struct Stretch {
    reading: Reading,
    since: Duration,
    began_with: Change,
}

/// Times count from the start of the watch.
#[derive(Default)]
pub struct Watch {
    stretch: Option<Stretch>,
    /// The difference after the latest likes, and since when it has been that.
    agreed: Option<(i128, Duration)>,
    last_pause: Option<Duration>,
    /// If the application increments before it commits, it is the pauses that look like flights.
    longest_flight: Duration,
    readings: u32,
    matching: u32,
}

impl Watch {
    /// Takes a reading that was made between two times. `None` is one that could not be made.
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
        // A hot counter that is right has no pauses either, but seldom shows a difference.
        let mostly_matches =
            from >= grace && self.matching > 1 && self.matching * 4 > self.readings * 3;
        let is_hot = self.last_pause.is_none_or(|time| from > time + grace);
        finding
            .or((is_hot && mostly_matches).then_some(Finding::Matches))
            .or(Self::is_overdue(from, grace).then_some(Finding::Restless))
    }

    fn judge(
        &mut self,
        reading: Reading,
        (from, until): (Duration, Duration),
        grace: Duration,
    ) -> Option<Finding> {
        let began_with = match self.stretch.map(|stretch| stretch.reading) {
            None => Change::Unseen,
            Some(last) if last.counter == reading.counter => Change::Source,
            Some(last) if last.source == reading.source => Change::Counter,
            Some(_) => Change::Both,
        };
        let same = self.stretch.filter(|stretch| stretch.reading == reading);
        let stretch =
            *self.stretch.insert(same.unwrap_or(Stretch { reading, since: until, began_with }));
        let (difference, lasted) = (reading.difference(), from.saturating_sub(stretch.since));
        let is_pause = same.is_some() && lasted >= grace / PAUSES_PER_GRACE;
        self.last_pause = is_pause.then_some(from).or(self.last_pause);
        let finding = if difference == 0 { Finding::Matches } else { Finding::Drift(reading) };
        if is_pause && lasted >= grace {
            return Some(finding);
        }
        match stretch.began_with {
            Change::Source => {
                self.longest_flight = self.longest_flight.max(lasted);
                return None;
            }
            Change::Unseen => return (is_pause && difference == 0).then_some(finding),
            Change::Both if !is_pause => return None,
            Change::Counter | Change::Both => {}
        }
        let agreed = self.agreed.filter(|(earlier, _)| *earlier == difference);
        let (_, since) = *self.agreed.insert(agreed.unwrap_or((difference, stretch.since)));
        let has_paused = self.last_pause.is_some_and(|time| from <= time + grace);
        let is_certain = is_pause
            && from >= since + grace * GRACES_TO_AGREE
            && lasted >= self.longest_flight * FLIGHTS_PER_PAUSE;
        (has_paused && (difference == 0 || is_certain)).then_some(finding)
    }

    pub fn is_overdue(watched: Duration, grace: Duration) -> bool {
        watched >= (grace * PATIENCE.0).max(PATIENCE.1)
    }
}
