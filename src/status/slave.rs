//! One address on a line: its figures, and the state that they amount to.

use std::sync::Arc;
use std::time::Duration;

use super::attempts::Attempt;
use super::misses::{Diagnosis, Misses};
use super::quirks::Quirks;
use super::report::{self, Millis, Seconds, State, Times};
use super::stopwatch::Stopwatch;
use super::sweep::Sweeps;
use super::tally::Tallies;
use crate::config::{self, Profile};
use crate::exchange::{Fault, Quirk};

/// So many failures in a row are no accident.
const PERSISTENT: u32 = 3;
/// An address that is not configured and has never answered is forgotten this long after its
/// last failure.
pub const STRANGER_MEMORY: Duration = Duration::from_secs(600);

/// What the configuration says of an address.
pub struct Identity {
    pub name: Arc<str>,
    pub units: Vec<u8>,
    pub profile: Arc<Profile>,
}

#[derive(Clone, Default)]
pub struct Slave {
    pub identity: Option<Arc<Identity>>,
    pub tallies: Tallies,
    responses: Stopwatch,
    /// From the request to the late replies.
    lates: Stopwatch,
    pattern: Misses,
    /// What the log was last told about that.
    told: Diagnosis,
    quirks: Quirks,
    pub sweeps: Sweeps,
    /// In time or late.
    last_answer: Option<Duration>,
    last_was_late: bool,
    /// Timeouts in a row, and when the first was.
    misses: u32,
    missing_since: Duration,
    last_failure: Duration,
    /// Damaged or odd replies in a row.
    damaged: u32,
    /// As the bus sees it.
    pub offline: bool,
}

impl Slave {
    /// Returns whether it had missed the request before.
    pub fn responded(
        &mut self,
        to: Attempt,
        now: Duration,
        after: Duration,
        exception: bool,
    ) -> bool {
        self.tallies.reply(now, exception);
        self.responses.add(now, after);
        self.quirks.answered();
        self.answered(now, false);
        self.pattern.answered(to, now)
    }

    pub fn late(&mut self, now: Duration, after: Duration) {
        self.tallies.fault(now, Fault::Late, 1);
        self.lates.add(now, after);
        self.pattern.excuse();
        self.answered(now, true);
    }

    fn answered(&mut self, now: Duration, late: bool) {
        (self.last_answer, self.last_was_late) = (Some(now), late);
        (self.misses, self.damaged) = (0, 0);
    }

    pub fn fault(&mut self, now: Duration, kind: Fault, count: u32) {
        self.tallies.fault(now, kind, count);
        if matches!(kind, Fault::Crc | Fault::Truncated) {
            self.answered_badly(now);
        }
    }

    pub fn quirk(&mut self, now: Duration, quirk: Quirk) {
        self.tallies.quirk(now, quirk);
        self.quirks.add(quirk, now);
        self.answered_badly(now);
    }

    fn answered_badly(&mut self, now: Duration) {
        (self.misses, self.damaged, self.last_failure) = (0, self.damaged.saturating_add(1), now);
    }

    pub fn missed(&mut self, attempt: Attempt, now: Duration) {
        // A request that it always ignores says nothing about whether it is alive.
        if !self.pattern.ignored.has(attempt.ask) {
            if self.misses == 0 {
                self.missing_since = now;
            }
            self.misses = self.misses.saturating_add(1);
        }
        self.last_failure = now;
        self.pattern.missed(attempt, now);
    }

    pub fn profile<'a>(&'a self, bus: &'a config::Bus) -> &'a Arc<Profile> {
        self.identity.as_ref().map_or(&bus.defaults, |identity| &identity.profile)
    }

    /// Its settings have changed, so what it did under the old ones proves nothing.
    pub fn forget_habits(&mut self) {
        (self.pattern, self.told, self.quirks, self.sweeps) = Default::default();
        (self.misses, self.damaged) = (0, 0);
    }

    /// Whether the diagnosis of its misses has changed since the last call.
    pub fn has_news(&mut self, bus: &config::Bus, now: Duration) -> bool {
        let diagnosis = self.pattern.diagnosis(self.profile(bus), now);
        std::mem::replace(&mut self.told, diagnosis) != self.told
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
        let stands_out = failures >= PERSISTENT.into() || !self.quirks.report(now).is_empty();
        self.is_known() || stands_out && !self.is_forgotten(now)
    }

    pub fn report(&self, address: u8, bus: &config::Bus, now: Duration) -> report::Slave {
        let (identity, profile) = (self.identity.as_deref(), self.profile(bus));
        let timeout = profile.timeout;
        // Replies that a raised timeout would have caught are no longer a fault.
        let lates =
            self.lates.times(now, self.last_was_late).filter(|times| times.max.0 >= timeout);
        let beyond = |Millis(time): Millis| Millis(time.saturating_sub(timeout));
        // Several requests time out while a very slow slave thinks about the first.
        let may_be_thinking =
            lates.is_some_and(|times| self.last_failure < self.missing_since + times.max.0 * 2);
        let state = match self.misses {
            PERSISTENT.. if !may_be_thinking => State::Offline,
            _ if lates.is_some() => State::Slow,
            0 if self.offline && self.damaged > 0 => State::Damaged,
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
            profile: profile.clone(),
            diagnosis: self.pattern.diagnosis(profile, now),
            is_crowded: self.pattern.is_crowded(),
            quirks: self.quirks.report(now),
            sweep: self.sweeps.report(now),
        }
    }
}
