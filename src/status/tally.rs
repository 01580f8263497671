//! Counts of replies and faults, for a slave or a whole bus.

use std::time::Duration;

use serde::{Serialize, Serializer};

use super::ring::Minute;
use crate::exchange::Fault;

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

#[derive(Clone, Copy, Debug, Default, Serialize)]
pub struct Tally {
    /// Intact and in time, exceptions too.
    pub replies: u64,
    pub exceptions: u64,
    pub faults: Faults,
}

/// In JSON, an object of the kinds that occurred.
#[derive(Clone, Copy, Debug, Default)]
pub struct Faults([u32; KINDS.len()]);

impl Faults {
    pub fn add(&mut self, kind: Fault, count: u32) {
        if let Some(index) = KINDS.iter().position(|known| *known == kind) {
            self.0[index] = self.0[index].saturating_add(count);
        }
    }

    /// How many were of any of `kinds`.
    pub fn of(&self, kinds: &[Fault]) -> u64 {
        let wanted = self.iter().filter(|(kind, _)| kinds.contains(kind));
        wanted.map(|(_, count)| u64::from(count)).sum()
    }

    fn iter(&self) -> impl Iterator<Item = (Fault, u32)> {
        KINDS.into_iter().zip(self.0).filter(|(_, count)| *count > 0)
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
        self.total.faults.add(kind, count);
        self.minute.at(now).faults.add(kind, count);
    }

    pub fn recent(&self, now: Duration) -> Tally {
        self.minute.all(now).fold(Tally::default(), |mut sum, part| {
            sum.replies += part.replies;
            sum.exceptions += part.exceptions;
            part.faults.iter().for_each(|(kind, count)| sum.faults.add(kind, count));
            sum
        })
    }
}
