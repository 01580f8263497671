//! One address on a line: its figures.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use super::report::{self, CurrentWait, Millis, Seconds, Times, Waited};
use super::stopwatch::Stopwatch;
use super::sweep::Sweeps;
use super::tally::Tallies;
use crate::config::{self, Profile};
use crate::exchange::{Fault, PERSISTENT, REMEMBERED, SlaveState, Snapshot, Wait};
use crate::protocol::exception::{PATH_UNAVAILABLE, TARGET_FAILED};

/// What the configuration says of an address.
pub struct Naming {
    pub name: Arc<str>,
    pub units: Vec<u8>,
    pub profile: Arc<Profile>,
}

#[derive(Clone, Default)]
pub struct SlaveFigures {
    pub identity: Option<Arc<Naming>>,
    pub tallies: Tallies,
    responses: Stopwatch,
    /// From the request to the late replies.
    lates: Stopwatch,
    pub sweeps: Sweeps,
    /// In time or late.
    pub last_answer: Option<Duration>,
    /// For the status unit: when the slave itself last answered, on this device.
    pub sighted: Option<Duration>,
    /// It has not been offline or out of reach since then.
    pub is_there: bool,
    /// Its first timeout since then.
    missing_since: Option<Duration>,
    pub last_failure: Duration,
    /// Why a request to it is held back, and until when at the latest.
    waiting: Option<(Wait, Duration)>,
    /// How many waits have ended, their sum, and when the last did.
    waits: BTreeMap<Wait, (u64, Duration, Duration)>,
}

impl SlaveFigures {
    pub fn responded(&mut self, now: Duration, after: Duration, exception: Option<u8>) {
        self.tallies.reply(now, exception.is_some());
        self.responses.add(now, after);
        // These come from another gateway, which could not reach it.
        self.is_there = !matches!(exception, Some(PATH_UNAVAILABLE | TARGET_FAILED));
        self.sighted = self.is_there.then_some(now).or(self.sighted);
        (self.last_answer, self.missing_since) = (Some(now), None);
    }

    pub fn late(&mut self, now: Duration, after: Duration) {
        self.tallies.fault(now, Fault::Late, 1);
        self.lates.add(now, after);
        (self.is_there, self.sighted) = (true, Some(now));
        (self.last_answer, self.missing_since) = (Some(now), None);
    }

    pub fn fault(&mut self, now: Duration, kind: Fault, count: u32) {
        self.tallies.fault(now, kind, count);
        self.last_failure = now;
        if kind == Fault::Timeout {
            self.missing_since.get_or_insert(now);
        }
    }

    pub fn waiting(&mut self, reason: Wait, until: Duration) {
        self.waiting = Some((reason, until));
    }

    pub fn waited(&mut self, now: Duration, reason: Wait, time: Duration) {
        self.waiting.take_if(|(current, _)| *current == reason);
        let (count, sum, last) = self.waits.entry(reason).or_default();
        (*count, *sum, *last) = (*count + 1, *sum + time, now);
    }

    pub fn profile<'a>(&'a self, bus: &'a config::Bus) -> &'a Arc<Profile> {
        self.identity.as_ref().map_or(&bus.defaults, |identity| &identity.profile)
    }

    pub fn is_known(&self) -> bool {
        self.identity.is_some() || self.last_answer.is_some()
    }

    /// A scan asks a stranger once, and a client that expects a slave there asks again and again.
    pub fn is_shown(&self, now: Duration) -> bool {
        let failures =
            self.tallies.total.faults.of(&[Fault::Timeout, Fault::Crc, Fault::Truncated]);
        let stands_out = failures >= PERSISTENT.into() || self.tallies.total.faults.odd() > 0;
        self.is_known() || stands_out && now <= self.last_failure + REMEMBERED
    }

    pub fn report(
        &self,
        address: u8,
        record: &Snapshot,
        bus: &config::Bus,
        now: Duration,
    ) -> report::SlaveReport {
        let (identity, profile) = (self.identity.as_deref(), self.profile(bus));
        let lates = self.lates.times(now, true).filter(|_| record.state == SlaveState::Slow);
        let beyond = |Millis(time): Millis| Millis(time.saturating_sub(profile.timeout));
        let waited = |(&reason, &(count, sum, last))| {
            let last_seconds_ago = Seconds::since(last, now);
            Waited { reason, count, seconds: Seconds(sum), last_seconds_ago }
        };
        report::SlaveReport {
            address,
            name: identity.map(|identity| identity.name.clone()),
            units: identity.map(|identity| identity.units.clone()).unwrap_or_default(),
            state: record.state,
            prompt: record.is_prompt,
            owed_replies: record.owed_replies,
            ignored_requests: record.ignored_requests().iter().map(|it| it.to_string()).collect(),
            waiting: (self.waiting.filter(|(_, until)| now < *until))
                .map(|(reason, until)| CurrentWait { reason, seconds_left: Seconds(until - now) }),
            waits: self.waits.iter().map(waited).collect(),
            timeout_ms: Millis(profile.timeout),
            response_ms: self.responses.times(now, true),
            late_ms: lates.map(|Times { last, mean, max }| Times {
                last: beyond(last),
                mean: beyond(mean),
                max: beyond(max),
            }),
            last_answer_seconds_ago: self.last_answer.map(|then| Seconds::since(then, now)),
            recent: self.tallies.recent(now),
            total: self.tallies.total,
            silent_for: self.missing_since.map(|then| Seconds::since(then, now)),
            profile: profile.clone(),
            record: record.clone(),
            sweep: self.sweeps.report(now),
        }
    }
}
