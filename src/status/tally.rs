//! Counts of replies and faults, for a slave or a whole bus.

use std::time::Duration;

use serde::{Serialize, Serializer};

use super::ring::Minute;
use crate::exchange::{Fault, Quirk};

const KINDS: [Fault; 11] = [
    Fault::Timeout,
    Fault::Crc,
    Fault::Truncated,
    Fault::Mismatch,
    Fault::Late,
    Fault::Noise,
    Fault::Echo,
    Fault::Jammed,
    Fault::Framing,
    Fault::Parity,
    Fault::Overrun,
];
const ODD: [Fault; 2] = [Fault::Crc, Fault::Mismatch];

#[derive(Clone, Copy, Debug, Default, Serialize)]
pub struct Tally {
    /// Intact and in time, exceptions too.
    pub replies: u64,
    pub exceptions: u64,
    pub faults: Faults,
}

/// In JSON, an object of the kinds that occurred.
#[derive(Clone, Copy, Debug, Default)]
pub struct Faults {
    plain: [u32; KINDS.len()],
    /// Those of [`ODD`] that were a slave's habit, and say nothing about the line.
    odd: [u32; ODD.len()],
}

fn count_in(counts: &mut [u32], kinds: &[Fault], kind: Fault, more: u32) {
    for (count, _) in counts.iter_mut().zip(kinds).filter(|(_, known)| **known == kind) {
        *count = count.saturating_add(more);
    }
}

impl Faults {
    /// How many were of any of `kinds`, and had no known cause.
    pub fn of(&self, kinds: &[Fault]) -> u64 {
        let wanted = KINDS.iter().zip(self.plain).filter(|(kind, _)| kinds.contains(kind));
        wanted.map(|(_, count)| u64::from(count)).sum()
    }

    /// How many were a slave's habit.
    pub fn odd(&self) -> u32 {
        self.odd.iter().fold(0, |sum, count| sum.saturating_add(*count))
    }

    fn absorb(&mut self, other: &Self) {
        let more = other.plain.iter().chain(&other.odd);
        for (count, more) in self.plain.iter_mut().chain(&mut self.odd).zip(more) {
            *count = count.saturating_add(*more);
        }
    }

    fn iter(&self) -> impl Iterator<Item = (Fault, u32)> {
        let mut all = self.plain;
        ODD.into_iter().zip(self.odd).for_each(|(kind, odd)| count_in(&mut all, &KINDS, kind, odd));
        KINDS.into_iter().zip(all).filter(|(_, count)| *count > 0)
    }
}

impl Serialize for Faults {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_map(self.iter().map(|(kind, count)| (kind.label(), count)))
    }
}

/// A tally since the start, and one of the last minute.
#[derive(Clone, Copy, Default)]
pub struct Tallies {
    pub total: Tally,
    minute: Minute<Tally>,
}

impl Tallies {
    pub fn reply(&mut self, now: Duration, exception: bool) {
        for tally in [&mut self.total, self.minute.at(now)] {
            tally.replies += 1;
            tally.exceptions += u64::from(exception);
        }
    }

    pub fn fault(&mut self, now: Duration, kind: Fault, count: u32) {
        for tally in [&mut self.total, self.minute.at(now)] {
            count_in(&mut tally.faults.plain, &KINDS, kind, count);
        }
    }

    pub fn quirk(&mut self, now: Duration, quirk: Quirk) {
        for tally in [&mut self.total, self.minute.at(now)] {
            count_in(&mut tally.faults.odd, &ODD, quirk.fault(), 1);
        }
    }

    pub fn recent(&self, now: Duration) -> Tally {
        self.minute.all(now).fold(Tally::default(), |mut sum, part| {
            sum.replies += part.replies;
            sum.exceptions += part.exceptions;
            sum.faults.absorb(&part.faults);
            sum
        })
    }
}
