//! Which requests may cost the line a timeout.
//!
//! 1. Any intact frame shows that a slave is alive, and ends its count of misses.
//! 2. After `offline_after` missed reads, its reads are refused, but for one probe in each
//!    `probe_interval`. Reads that it has answered are counted and probed apart from the others, so
//!    only their own misses stop them. Probes take turns: see [`rotation`].
//! 3. A request that is missed again after a sign of life is one that the slave ignores. From then
//!    on its misses say nothing about the slave, until it is answered.
//! 4. These share the [`ration`]: probes, ignored requests, writes to a silent slave but the first,
//!    and new reads of a connection whose new reads keep failing. A read that finds the ration spent
//!    is refused, and a write waits.

mod ration;
mod rotation;
mod slave;

use std::collections::BTreeMap;
use std::time::Instant;

use super::recent::Recent;
use super::{ClientId, Job};
use crate::protocol::request;
pub use ration::AT_ONCE;
use ration::{Claim, Ration};
use rotation::Rotation;
use slave::{Kind, Slave};

/// What tells requests apart: a read's first bytes, or a write's function and offset.
type Shape = [u8; 8];

fn shape(request: &[u8]) -> Shape {
    let telling = if request::is_read(request) { 8 } else { 3 };
    std::array::from_fn(|index| {
        request.get(index).copied().filter(|_| index < telling).unwrap_or(0)
    })
}

/// What became of one request on one slave.
#[derive(Clone, Copy, Default)]
enum Record {
    #[default]
    New,
    Answered,
    /// So many times in a row, the last when the slave had given so many signs of life.
    Missed {
        times: u32,
        signs: u64,
        was_answered: bool,
    },
    Ignored {
        times: u32,
    },
}

impl Record {
    fn kind(self) -> Kind {
        match self {
            Self::Answered | Self::Missed { was_answered: true, .. } => Kind::Answered,
            _ => Kind::Unanswered,
        }
    }
}

/// What a request may do now.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Admission {
    /// Nothing says that it will be in vain.
    Free,
    /// It may go, out of the ration. A probe if its slave is offline.
    Rationed {
        probe: bool,
    },
    Denied,
}

#[derive(Default)]
pub struct Health {
    slaves: BTreeMap<u8, Slave>,
    records: Recent<(u8, Shape), Record>,
    /// How many reads in a row of a connection a slave has missed, of those that it never answered.
    in_vain: Recent<(u8, ClientId), u32>,
    probes: Rotation<(u8, Kind), Shape>,
    ration: Ration,
    /// The last late window that a rationed request caused: the address, the connection, its end.
    window: Option<(u8, ClientId, Instant)>,
}

impl Health {
    fn record<T>(&self, job: &Job<T>) -> Record {
        self.records.get(&(job.address, shape(&job.request))).copied().unwrap_or_default()
    }

    /// Under which name the job takes from the ration, if it must, and the kind of probe that it is.
    fn claim<T>(&self, job: &Job<T>) -> Option<(Claim, Option<Kind>)> {
        let (slave, limit) = (self.slaves.get(&job.address)?, job.profile.offline_after);
        let (record, shape, is_read) =
            (self.record(job), shape(&job.request), request::is_read(&job.request));
        let kind = record.kind();
        let astray = is_read
            && self.in_vain.get(&(job.address, job.client)).is_some_and(|times| *times >= limit);
        Some(match record {
            _ if limit == 0 => return None,
            _ if is_read && slave.refuses(kind, limit) => {
                // A turn that is kept for a seldom read must not be lost to the slave's other reads.
                let is_owed = self.probes.is_owed((job.address, kind), shape);
                (if is_owed { Claim::Request(shape) } else { Claim::Probes(kind) }, Some(kind))
            }
            Record::Ignored { times } if times >= limit => (Claim::Request(shape), None),
            _ if !is_read && slave.rations_writes(limit) => (Claim::Writes, None),
            Record::New if astray => (Claim::Connection(job.client), None),
            _ if astray && kind == Kind::Unanswered => (Claim::Request(shape), None),
            _ => return None,
        })
    }

    /// `others_wait` says that another connection has a request ready that needs no ration.
    pub fn admit<T>(&mut self, job: &Job<T>, others_wait: bool, now: Instant) -> Admission {
        let Some((claim, probe)) = self.claim(job) else { return Admission::Free };
        let probe_of = probe.zip(self.slaves.get(&job.address));
        // It is of use only right after a probe, so it shares that one's turn at the ration.
        if probe_of.is_some_and(|(kind, slave)| slave.may_be_woken(kind, &job.profile, now)) {
            return Admission::Rationed { probe: true };
        }
        let has_turn = probe_of.is_none_or(|(kind, slave)| {
            let is_due = slave.is_probe_due(kind, now);
            self.probes.may_go((job.address, kind), shape(&job.request), is_due)
        });
        let contended =
            others_wait || self.ration.is_wanted(job.client, request::is_read(&job.request), now);
        if has_turn && self.ration.may_go(job.address, claim, contended, now) {
            Admission::Rationed { probe: probe.is_some() }
        } else {
            Admission::Denied
        }
    }

    /// A job that was admitted goes on the line. Returns whether that is out of the ration.
    pub fn start<T>(&mut self, job: &Job<T>, now: Instant) -> bool {
        let Some((claim, probe)) = self.claim(job) else { return false };
        self.ration.went(job.address, claim);
        if let Some(kind) = probe {
            self.probes.went((job.address, kind), shape(&job.request));
            self.slaves.entry(job.address).or_default().probed(kind, job.client, &job.profile, now);
        }
        true
    }

    pub fn is_offline(&self, address: u8) -> bool {
        self.slaves.get(&address).is_some_and(|slave| slave.is_up == Some(false))
    }

    /// An intact frame has come. Returns whether it is news that the slave is up.
    pub fn alive(&mut self, address: u8) -> bool {
        Kind::ALL.into_iter().for_each(|kind| self.probes.forget((address, kind)));
        if self.is_offline(address) {
            // Those reads failed through no fault of their connections.
            self.in_vain.retain(|(of, _)| *of != address);
        }
        self.slaves.entry(address).or_default().alive()
    }

    pub fn answered<T>(&mut self, job: &Job<T>, now: Instant) {
        let record = self.records.touch((job.address, shape(&job.request)), Record::default);
        if std::mem::replace(record, Record::Answered).kind() == Kind::Unanswered {
            self.in_vain.remove(&(job.address, job.client));
        }
        self.ration.in_use(job.client, now);
    }

    /// The job has cost a whole timeout. Returns whether its slave has just gone offline.
    pub fn missed<T>(&mut self, job: &Job<T>, now: Instant) -> bool {
        let slave = self.slaves.entry(job.address).or_default();
        let record = self.records.touch((job.address, shape(&job.request)), Record::default);
        let (kind, signs) = (record.kind(), slave.signs_of_life);
        let read = request::is_read(&job.request).then_some(kind);
        if read == Some(Kind::Unanswered) {
            *self.in_vain.touch((job.address, job.client), || 0) += 1;
        }
        *record = match *record {
            Record::New | Record::Answered => {
                Record::Missed { times: 1, signs, was_answered: kind == Kind::Answered }
            }
            Record::Missed { times, signs: then, was_answered } if then == signs => {
                Record::Missed { times: times.saturating_add(1), signs, was_answered }
            }
            Record::Missed { times, .. } | Record::Ignored { times } => {
                Record::Ignored { times: times.saturating_add(1) }
            }
        };
        !matches!(record, Record::Ignored { .. })
            && slave.missed(read, job.client, &job.profile, now)
    }

    /// A rationed job has held the line in vain since `started`, and others have waited since
    /// `others_wait_since`. Its slave is left alone until `window_ends`.
    pub fn wasted<T>(
        &mut self,
        job: &Job<T>,
        started: Instant,
        others_wait_since: Option<Instant>,
        window_ends: Instant,
        now: Instant,
    ) {
        // A connection that polls many dead slaves in turn would else do nothing but probe.
        let is_probe = self.claim(job).is_some_and(|(_, probe)| probe.is_some());
        let others = self.slaves.iter_mut().filter(|(other, _)| is_probe && **other != job.address);
        others.for_each(|(_, slave)| slave.put_off_probes(job.client, now - started));
        self.ration.kept_waiting(others_wait_since.unwrap_or(now), now);
        self.window = Some((job.address, job.client, window_ends));
    }

    /// A request of `client` that needs no ration must wait for a late window of `address`.
    pub fn held_up(&mut self, client: ClientId, address: u8, now: Instant) {
        if let Some((_, _, ends)) =
            self.window.take_if(|(of, by, _)| *of == address && *by != client)
        {
            self.ration.kept_waiting(now, ends);
            self.ration.in_use(client, ends);
        }
    }

    pub fn idled(&mut self, since: Instant, now: Instant) {
        self.ration.idled(since, now);
    }

    /// Forgets all about the slaves that have new settings.
    pub fn forget(&mut self, changed: impl Fn(u8) -> bool) {
        for (address, _) in self.slaves.extract_if(.., |&address, _| changed(address)) {
            Kind::ALL.into_iter().for_each(|kind| self.probes.forget((address, kind)));
        }
        self.records.retain(|(address, _)| !changed(*address));
        self.in_vain.retain(|(address, _)| !changed(*address));
    }
}
