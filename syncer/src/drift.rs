//! Telling drift from a like that is between its INSERT and its INCR. No IO.
//!
//! A counter and its source rows are read again and again. A *pause* is a stretch of a sixth of the
//! grace in which neither changes. A difference is drift once every pause for a whole grace has
//! shown that same difference. So on a quiet row a like may take the whole grace, and a row that
//! is liked every second is still judged, in the pauses between its likes.

use std::time::Duration;

/// How long a counter that will not hold still is watched: this many graces, but at least so long.
const PATIENCE: (u32, Duration) = (5, Duration::from_secs(5));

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

/// Times count from the start of the watch.
#[derive(Default)]
pub struct Watch {
    /// The last reading, and since when it has been the same.
    still: Option<(Reading, Duration)>,
    /// The difference in the latest pauses, and when the first of them began.
    agreed: Option<(i128, Duration)>,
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
        let same = self.still.filter(|(last, _)| Some(*last) == reading);
        self.still = same.or(reading.map(|reading| (reading, until)));
        self.agreed = self.agreed.filter(|_| reading.is_some());

        if let Some((reading, since)) = same.filter(|(_, since)| from >= *since + grace / 6) {
            let difference = reading.difference();
            let agreed = self.agreed.filter(|(earlier, _)| *earlier == difference);
            let (_, since) = *self.agreed.insert(agreed.unwrap_or((difference, since)));
            if difference == 0 {
                return Some(Finding::Matches);
            } else if from >= since + grace {
                return Some(Finding::Drift(reading));
            }
        }
        // A hot counter that is right has no pauses either, but mostly shows no difference.
        if from >= grace && self.matching > 1 && self.matching * 2 > self.readings {
            return Some(Finding::Matches);
        }
        Self::is_overdue(from, grace).then_some(Finding::Restless)
    }

    pub fn is_overdue(watched: Duration, grace: Duration) -> bool {
        watched >= (grace * PATIENCE.0).max(PATIENCE.1)
    }
}
