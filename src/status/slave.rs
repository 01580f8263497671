//! One address on a line: its figures, and the state that they amount to.

use std::sync::Arc;
use std::time::Duration;

use super::report::{self, Millis, Seconds, State, Times};
use super::ring::Minute;
use super::tally::Tallies;
use crate::exchange::Fault;

/// So many failures in a row are no accident.
const PERSISTENT: u32 = 3;
/// An address that is not configured and has never answered is forgotten this long after its
/// last failure.
pub const STRANGER_MEMORY: Duration = Duration::from_secs(600);

/// What the configuration says of an address.
pub struct Identity {
    pub name: Arc<str>,
    pub units: Vec<u8>,
    pub timeout: Duration,
}

#[derive(Clone, Default)]
pub struct Slave {
    pub identity: Option<Arc<Identity>>,
    pub tallies: Tallies,
    responses: Stopwatch,
    /// From the request to the late replies.
    lates: Stopwatch,
    comebacks: Minute<u32>,
    /// In time or late.
    last_answer: Option<Duration>,
    last_was_late: bool,
    /// Timeouts in a row, and when the first was.
    misses: u32,
    missing_since: Duration,
    last_failure: Duration,
    /// Damaged replies in a row.
    damaged: u32,
    /// As the bus sees it.
    pub offline: bool,
}

impl Slave {
    pub fn responded(&mut self, now: Duration, after: Duration, exception: bool) {
        *self.comebacks.at(now) += u32::from(self.misses > 0);
        self.tallies.reply(now, exception);
        self.responses.add(now, after);
        self.answered(now, false);
    }

    pub fn late(&mut self, now: Duration, after: Duration) {
        self.tallies.fault(now, Fault::Late, 1);
        self.lates.add(now, after);
        self.answered(now, true);
    }

    fn answered(&mut self, now: Duration, late: bool) {
        (self.last_answer, self.last_was_late) = (Some(now), late);
        (self.misses, self.damaged) = (0, 0);
    }

    pub fn fault(&mut self, now: Duration, kind: Fault, count: u32) {
        self.tallies.fault(now, kind, count);
        match kind {
            Fault::Timeout => {
                if self.misses == 0 {
                    self.missing_since = now;
                }
                (self.misses, self.last_failure) = (self.misses.saturating_add(1), now);
            }
            Fault::Crc | Fault::Truncated => {
                (self.misses, self.damaged) = (0, self.damaged.saturating_add(1));
                self.last_failure = now;
            }
            _ => {}
        }
    }

    pub fn is_known(&self) -> bool {
        self.identity.is_some() || self.last_answer.is_some()
    }

    pub fn is_forgotten(&self, now: Duration) -> bool {
        !self.is_known() && self.last_failure + STRANGER_MEMORY < now
    }

    /// A scan asks a stranger once, and a client that expects a slave there asks again and again.
    pub fn is_shown(&self, now: Duration) -> bool {
        let failures =
            self.tallies.total.faults.of(&[Fault::Timeout, Fault::Crc, Fault::Truncated]);
        self.is_known() || failures >= PERSISTENT.into() && !self.is_forgotten(now)
    }

    /// `timeout` is the bus's.
    pub fn report(&self, address: u8, timeout: Duration, now: Duration) -> report::Slave {
        let identity = self.identity.as_deref();
        let timeout = identity.map_or(timeout, |identity| identity.timeout);
        // Replies that a raised timeout would have caught are no longer a fault.
        let lates =
            self.lates.times(now, self.last_was_late).filter(|times| times.max.0 >= timeout);
        let beyond = |Millis(time): Millis| Millis(time.saturating_sub(timeout));
        let state = match self.misses {
            PERSISTENT.. => State::Offline,
            _ if lates.is_some() => State::Slow,
            _ if self.offline && !self.last_was_late => State::Offline,
            1.. => State::Silent,
            0 if self.damaged >= PERSISTENT => State::Damaged,
            0 if self.last_answer.is_some() => State::Up,
            0 => State::Unknown,
        };
        report::Slave {
            address,
            name: identity.map(|identity| identity.name.clone()),
            units: identity.map(|identity| identity.units.clone()).unwrap_or_default(),
            state,
            timeout_ms: Millis(timeout),
            response_ms: self.responses.times(now, true),
            late_ms: lates.map(|Times { last, mean, max }| Times {
                last: beyond(last),
                mean: beyond(mean),
                max: beyond(max),
            }),
            last_answer_seconds_ago: self.last_answer.map(|then| Seconds::since(then, now)),
            recent: self.tallies.recent(now),
            total: self.tallies.total,
            silent_for: (self.misses > 0).then(|| Seconds::since(self.missing_since, now)),
            comebacks: self.comebacks.all(now).sum(),
        }
    }
}

#[derive(Clone, Copy, Default)]
struct Stopwatch {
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
    fn add(&mut self, now: Duration, time: Duration) {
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
    fn times(&self, now: Duration, or_last: bool) -> Option<Times> {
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
