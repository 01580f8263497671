//! Which slaves are offline, and when one of them may cost the line a timeout.

use std::collections::{BTreeMap, VecDeque};
use std::time::{Duration, Instant};

use bytes::Bytes;

use super::Job;

/// While others wait, offline slaves get one part of the line in so many.
const PARTS_WHEN_CONTENDED: u32 = 20;
/// A single connection that polls all slaves in turn is never seen waiting, but is held up too.
const PARTS_WHEN_IN_USE: u32 = 4;
/// A slave that has not answered, or has not been asked, for this long is left out of account.
const RECENT: Duration = Duration::from_secs(60);
const MOST_UNANSWERED: usize = 8;

struct Offline {
    probed: Instant,
    asked: Instant,
    /// When a read was last turned away that the slave is not known to leave unanswered.
    asked_anew: Option<Instant>,
    /// It need not wait for a whole round of the others' probes.
    hopeful: bool,
    /// What the budget paid for the probe that is under way.
    advance: Duration,
    writes_at: Instant,
}

#[derive(Default)]
struct Slave {
    answered: Option<Instant>,
    timeouts: u32,
    /// The last requests that met silence, and whether the slave has come back without answering
    /// them. Some slaves ignore a request that they do not like.
    unanswered: VecDeque<(Bytes, bool)>,
    offline: Option<Offline>,
}

impl Slave {
    fn answered_lately(&self, now: Instant) -> bool {
        self.answered.is_some_and(|at| now < at + RECENT)
    }

    fn forget(&mut self, request: &Bytes) -> Option<bool> {
        let index = self.unanswered.iter().position(|(known, _)| known == request)?;
        self.unanswered.remove(index).map(|(_, ignored)| ignored)
    }
}

pub struct Health {
    slaves: BTreeMap<u8, Slave>,
    /// When the time that offline slaves took while others waited is no more than their part.
    even_at: Instant,
}

impl Health {
    pub fn new(now: Instant) -> Self {
        Self { slaves: BTreeMap::new(), even_at: now }
    }

    pub fn is_offline(&self, address: u8) -> bool {
        self.slaves.get(&address).is_some_and(|slave| slave.offline.is_some())
    }

    /// Returns whether that is news.
    pub fn answered<T>(&mut self, job: &Job<T>, now: Instant) -> bool {
        let slave = self.slaves.entry(job.address).or_default();
        slave.timeouts = 0;
        slave.forget(&job.request);
        let is_first = slave.answered.replace(now).is_none();
        let Some(Offline { advance, .. }) = slave.offline.take() else { return is_first };
        slave.unanswered.iter_mut().for_each(|(_, ignored)| *ignored = true);
        // It cost no timeout after all. If power has returned to a site, the others are back too.
        self.even_at = self.even_at.checked_sub(advance).unwrap_or(self.even_at);
        self.slaves
            .values_mut()
            .flat_map(|slave| &mut slave.offline)
            .for_each(|other| other.hopeful = true);
        true
    }

    /// Returns whether the slave has just gone offline.
    pub fn timed_out<T>(&mut self, job: &Job<T>, now: Instant) -> bool {
        let slave = self.slaves.entry(job.address).or_default();
        // One client's bad request must not take a slave away from the others again and again.
        let ignored = slave.forget(&job.request) == Some(true) && slave.answered_lately(now);
        slave.unanswered.truncate(MOST_UNANSWERED - 1);
        slave.unanswered.push_front((job.request.clone(), ignored));
        slave.timeouts = slave.timeouts.saturating_add((!ignored).into());
        if let Some(offline) = &mut slave.offline {
            offline.advance = Duration::ZERO;
            return false;
        }
        let goes = (1..=slave.timeouts).contains(&job.profile.offline_after);
        slave.offline = goes.then_some(Offline {
            probed: now,
            asked: now,
            asked_anew: None,
            hopeful: true,
            advance: Duration::ZERO,
            writes_at: now,
        });
        goes
    }

    /// Whether this read may ask its offline slave. `contended` says that others want the line.
    pub fn take_probe<T>(&mut self, job: &Job<T>, contended: bool, now: Instant) -> bool {
        let Job { address, request, profile, .. } = job;
        let Some(Slave { offline: Some(offline), unanswered, .. }) = self.slaves.get_mut(address)
        else {
            return true;
        };
        offline.asked = now;
        let is_new = unanswered.iter().all(|(known, _)| known != request);
        offline.asked_anew = is_new.then_some(now).or(offline.asked_anew);
        let yields =
            !is_new && offline.asked_anew.is_some_and(|at| now < at + 2 * profile.probe_interval);
        let (waited, hopeful) = (now.saturating_duration_since(offline.probed), offline.hopeful);
        if waited < profile.probe_interval || yields {
            return false;
        }

        let in_use =
            self.slaves.values().any(|slave| slave.offline.is_none() && slave.answered_lately(now));
        let parts = match (in_use, contended) {
            (true, true) => PARTS_WHEN_CONTENDED,
            (true, false) => PARTS_WHEN_IN_USE,
            (false, _) => 0,
        };
        let cost = (profile.timeout + profile.gap() + profile.speed.lump_time(24)) * parts;
        let round = cost * self.sought(now);
        let rationed = parts == PARTS_WHEN_CONTENDED;
        // A slave that is seldom asked may find the budget spent each time. It then borrows.
        let may = (hopeful || waited >= round) && (!rationed || self.even_at <= now)
            || waited >= 2 * round;
        if let Some(offline) = self.offline(*address).filter(|_| may) {
            (offline.probed, offline.hopeful, offline.asked_anew) = (now, false, None);
            offline.advance = if rationed { cost } else { Duration::ZERO };
            let advance = offline.advance;
            self.even_at = self.even_at.max(now) + advance;
        }
        may
    }

    /// While others want the line, a write to `address` waits until then.
    pub fn writes_at(&self, address: u8) -> Option<Instant> {
        Some(self.slaves.get(&address)?.offline.as_ref()?.writes_at)
    }

    /// A write to an offline slave held the line in vain for `cost`, while others wanted it.
    pub fn charge_write(&mut self, address: u8, cost: Duration, now: Instant) {
        self.even_at = self.even_at.max(now) + cost * PARTS_WHEN_CONTENDED;
        let even_at = self.even_at;
        if let Some(offline) = self.offline(address) {
            offline.writes_at = even_at;
        }
    }

    fn offline(&mut self, address: u8) -> Option<&mut Offline> {
        self.slaves.get_mut(&address)?.offline.as_mut()
    }

    /// How many offline slaves clients still read.
    fn sought(&self, now: Instant) -> u32 {
        let offline = self.slaves.values().flat_map(|slave| &slave.offline);
        offline.filter(|offline| now < offline.asked + RECENT).count() as u32
    }
}
