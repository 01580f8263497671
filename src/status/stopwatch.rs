//! The last, mean and longest of some time.

use std::time::Duration;

use super::report::{Millis, Times};
use super::ring::Minute;

#[derive(Clone, Copy, Default)]
pub struct Stopwatch {
    last: Option<Duration>,
    minute: Minute<Laps>,
}

/// In microseconds.
#[derive(Clone, Copy, Default)]
struct Laps {
    count: u32,
    max: u32,
    sum: u64,
}

impl Stopwatch {
    pub fn add(&mut self, now: Duration, time: Duration) {
        let (laps, micros) = (self.minute.at(now), time.as_micros().try_into().unwrap_or(u32::MAX));
        *laps = Laps {
            count: laps.count + 1,
            max: laps.max.max(micros),
            sum: laps.sum + u64::from(micros),
        };
        self.last = Some(time);
    }

    /// Of the last minute. With `or_last`, the last one stands in for a minute that had none, since
    /// some meters are read only every quarter of an hour.
    pub fn times(&self, now: Duration, or_last: bool) -> Option<Times> {
        let last = Millis(self.last?);
        let (count, max, sum) = self.minute.all(now).fold((0, 0, 0), |(count, max, sum), laps| {
            (count + u64::from(laps.count), laps.max.max(max), sum + laps.sum)
        });
        let micros = |micros| Millis(Duration::from_micros(micros));
        match sum.checked_div(count) {
            Some(mean) => Some(Times { last, mean: micros(mean), max: micros(max.into()) }),
            None => or_last.then_some(Times { last, mean: last, max: last }),
        }
    }
}
