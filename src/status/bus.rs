//! One bus: its link, its load, and its slaves.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use super::listed_ids::ListedIds;
use super::load::Load;
use super::overheard::Overheard;
use super::reopens::Reopens;
use super::report::{self, Notices, Seconds};
use super::slave::{Naming, SlaveFigures};
use super::sweep::Sweeps;
use super::tally::Tallies;
use crate::config::Medium;
use crate::config::{self, Profile};
use crate::exchange::rival::Rival;
use crate::exchange::{
    BusEvent, Exchange, Fault, MINUTE, Outage, REMEMBERED, Sighting, SlaveState, Snapshot, Source,
};
use crate::protocol::request;

/// The figures, with what only serves to gather them.
pub struct BusAccount {
    pub figures: BusFigures,
    /// Which addresses have figures of their own.
    ids: ListedIds,
    roster_made: Duration,
}

/// What a report needs, which is quick to copy.
#[derive(Clone)]
pub struct BusFigures {
    pub config: Arc<config::Bus>,
    up: bool,
    error: Option<(Arc<str>, Outage)>,
    notices: Notices,
    reopens: Reopens,
    queue: usize,
    last_answer: Option<Duration>,
    tallies: Tallies,
    load: Load,
    /// By address. A report shares them, and one that changes meanwhile is copied.
    slaves: Vec<(u8, Arc<SlaveFigures>)>,
    /// What the bus last showed of each.
    records: BTreeMap<u8, Arc<Snapshot>>,
    /// The second in which each address was last asked in vain.
    missed: [Option<u32>; 256],
    overheard: Overheard,
    rival: Rival,
}

impl BusAccount {
    /// Keeps the figures of `before`, the bus of this name in the last configuration.
    pub fn new(
        config: &config::Bus,
        slaves: &[config::Slave],
        before: Option<Self>,
        now: Duration,
    ) -> Self {
        let fresh = || BusFigures {
            config: Arc::new(config.clone()),
            up: false,
            error: None,
            notices: Notices::default(),
            reopens: Reopens::default(),
            queue: 0,
            last_answer: None,
            tallies: Tallies::default(),
            load: Load::default(),
            slaves: Vec::new(),
            records: BTreeMap::new(),
            missed: [None; 256],
            overheard: Overheard::default(),
            rival: Rival::default(),
        };
        let mut figures = before.map_or_else(fresh, |before| before.figures);
        let old = std::mem::replace(&mut figures.config, Arc::new(config.clone()));
        if old.listen_only != config.listen_only {
            (figures.overheard, figures.rival, figures.records) = Default::default();
        }
        figures.notices.hears_itself &= !config.echo;
        figures.notices.speed_refused = None;
        let mut identities = identities(&config.name, slaves);
        for (address, slave) in &mut figures.slaves {
            let slave = Arc::make_mut(slave);
            let before = slave.profile(&old).clone();
            slave.identity = identities.remove(address).map(Arc::new);
            if old.link != config.link || *slave.profile(config) != before {
                slave.sweeps = Sweeps::default();
            }
            if old.link != config.link {
                (slave.is_there, slave.sighted) = (false, None);
            }
        }
        for (address, identity) in identities {
            figures.slave(address).identity = Some(Arc::new(identity));
        }
        let mut bus = Self { figures, ids: ListedIds::default(), roster_made: now };
        bus.remake_roster(now);
        bus
    }

    /// Frees the places of the strangers that nobody asks any more.
    fn remake_roster(&mut self, now: Duration) {
        (self.ids, self.roster_made) = (ListedIds::default(), now);
        self.figures.slaves.retain(|(_, slave)| slave.is_shown(now));
        for (address, slave) in &self.figures.slaves {
            if slave.is_known() {
                self.ids.confirm(*address);
            } else {
                (0..3).for_each(|_| self.ids.miss(*address));
            }
        }
    }

    /// Whether `address` has a row of its own.
    pub fn shows(&self, address: u8, now: Duration) -> bool {
        self.figures.find(address).is_ok_and(|at| self.figures.slaves[at].1.is_shown(now))
    }

    /// Returns the slave's report if there is a new diagnosis of why it misses requests.
    pub fn record(&mut self, event: &BusEvent, now: Duration) -> Option<report::SlaveReport> {
        let figures = &mut self.figures;
        match *event {
            BusEvent::Up => {
                (figures.up, figures.error, figures.notices) = (true, None, Notices::default());
            }
            BusEvent::Down(ref why, outage) => {
                (figures.up, figures.error) = (false, Some((why[..].into(), outage)));
            }
            BusEvent::Occupied(time) => figures.load.occupied(now, time),
            BusEvent::Background(time) => figures.load.background(now, time),
            BusEvent::Queue(length) => figures.queue = length,
            BusEvent::Responded { address, after, exception } => {
                figures.tallies.reply(now, exception.is_some());
                figures.reopens.answered(address, now);
                self.heard(address, now).responded(now, after, exception);
            }
            BusEvent::Late { address, by, timeout } => {
                figures.fault(now, Fault::Late, 1);
                self.heard(address, now).late(now, timeout + by);
            }
            BusEvent::Fault { address, kind, count } => {
                figures.fault(now, kind, count);
                address.into_iter().for_each(|address| self.slave_fault(address, kind, count, now));
            }
            BusEvent::Quirk { address, quirk } => {
                figures.tallies.quirk(now, quirk);
                figures.load.faults(now, 1);
                self.asked_in_vain(address, now);
                if self.ids.lists(address) {
                    let slave = self.figures.slave(address);
                    slave.tallies.quirk(now, quirk);
                    slave.last_failure = now;
                }
            }
            // An address may get its row only after the last change of its record.
            BusEvent::Record { address, ref snapshot } => {
                if snapshot.is_offline && figures.find(address).is_ok() {
                    figures.slave(address).is_there = false;
                }
                let before = figures.records.insert(address, Arc::new(snapshot.clone()));
                let before = before.unwrap_or_default();
                let is_news = before.diagnosis != snapshot.diagnosis
                    || before.refused_form != snapshot.refused_form;
                let slave = figures.find(address).ok().filter(|_| is_news)?;
                return Some(figures.slaves[slave].1.report(
                    address,
                    snapshot,
                    &figures.config,
                    now,
                ));
            }
            BusEvent::Waiting { address, reason, most } if self.ids.lists(address) => {
                figures.slave(address).waiting(reason, now + most);
            }
            BusEvent::Waited { address, reason, time } if self.ids.lists(address) => {
                figures.slave(address).waited(now, reason, time);
            }
            BusEvent::Polls(ref polls) if figures.config.listen_only => {
                figures.overheard.polls = polls.clone()
            }
            BusEvent::Sent(ref frame) => figures.rival.sent(frame),
            BusEvent::Received(ref bytes) if !figures.config.listen_only => {
                figures.rival.received(bytes, figures.config.framing, now);
            }
            BusEvent::Reopened => figures.reopens.reopened(),
            BusEvent::Echo => figures.notices.hears_itself = true,
            BusEvent::Shared(ref holder) => figures.notices.shared_with = Some(holder[..].into()),
            BusEvent::SpeedRefused(ref why) => figures.notices.speed_refused = Some(why[..].into()),
            _ => {}
        }
        None
    }

    /// A client has its answer from the slave at `address`.
    pub fn answered(&mut self, address: u8, exchange: &Exchange, now: Duration) {
        let figures = &mut self.figures;
        if (1..=4).contains(&request::function(&exchange.request)) {
            figures.load.read(now, exchange.answer.source == Source::Cache);
        }
        if figures.config.listen_only {
            return figures.overheard.answered(address, exchange, now);
        }
        let Ok(at) = figures.find(address) else { return };
        let slave = &mut figures.slaves[at].1;
        let profile @ &Profile { max_block, speed, .. } = &**slave.profile(&figures.config);
        if Sweeps::counts(exchange, profile) {
            let byte = match figures.config.link.medium() {
                Medium::Tcp => Duration::ZERO,
                Medium::Serial | Medium::RtuOverTcp => speed.wire_time(1),
            };
            Arc::make_mut(slave).sweeps.read(exchange, max_block, byte, now);
        }
    }

    pub fn sighting(&self, address: u8, now: Duration) -> Sighting {
        let figures = &self.figures;
        let slave = figures.find(address).ok().map(|at| &figures.slaves[at].1);
        Sighting {
            is_there: figures.up && slave.is_some_and(|it| it.is_there),
            age: slave.and_then(|it| it.sighted).map(|then| now.saturating_sub(then)),
        }
    }

    fn heard(&mut self, address: u8, now: Duration) -> &mut SlaveFigures {
        self.ids.confirm(address);
        self.figures.last_answer = Some(now);
        self.figures.slave(address)
    }

    fn asked_in_vain(&mut self, address: u8, now: Duration) {
        if self.roster_made + REMEMBERED < now {
            self.remake_roster(now);
        }
        self.ids.miss(address);
        self.figures.reopens.missed(address);
        self.figures.missed[usize::from(address)] = Some(now.as_secs() as u32);
    }

    fn slave_fault(&mut self, address: u8, kind: Fault, count: u32, now: Duration) {
        if matches!(kind, Fault::Timeout | Fault::Crc | Fault::Truncated) {
            self.asked_in_vain(address, now);
        }
        // Noise belongs to the line, whoever was being asked.
        if self.ids.lists(address) && !matches!(kind, Fault::Noise | Fault::Jammed | Fault::Echo) {
            self.figures.slave(address).fault(now, kind, count);
        }
    }
}

/// Several units may lead to one address. The first gives it its name and settings.
fn identities(bus: &str, slaves: &[config::Slave]) -> BTreeMap<u8, Naming> {
    let mut identities = BTreeMap::new();
    for slave in slaves.iter().filter(|slave| slave.bus == bus) {
        let identity = identities.entry(slave.address).or_insert_with(|| Naming {
            name: slave.name.as_str().into(),
            units: Vec::new(),
            profile: slave.profile.clone(),
        });
        if !identity.units.contains(&slave.unit) {
            identity.units.push(slave.unit);
        }
    }
    identities
}

impl BusFigures {
    fn find(&self, address: u8) -> Result<usize, usize> {
        self.slaves.binary_search_by_key(&address, |(address, _)| *address)
    }

    fn slave(&mut self, address: u8) -> &mut SlaveFigures {
        let at = self.find(address).unwrap_or_else(|at| {
            self.slaves.insert(at, (address, Arc::default()));
            at
        });
        Arc::make_mut(&mut self.slaves[at].1)
    }

    fn fault(&mut self, now: Duration, kind: Fault, count: u32) {
        self.tallies.fault(now, kind, count);
        self.load.faults(now, count);
    }

    pub fn report(self, now: Duration) -> report::BusReport {
        let record = |address| self.records.get(address).cloned().unwrap_or_default();
        let shown = self.slaves.iter().filter(|(_, slave)| slave.is_shown(now));
        let mut slaves: Vec<report::SlaveReport> = shown
            .map(|(address, slave)| slave.report(*address, &record(address), &self.config, now))
            .collect();
        if !self.up {
            slaves.iter_mut().for_each(|slave| slave.state = SlaveState::Unknown);
        }
        let unlisted = (0..=u8::MAX).zip(self.missed).filter(|(address, second)| {
            second.is_some_and(|second| Duration::from_secs(second.into()) + MINUTE > now)
                && slaves.binary_search_by_key(address, |slave| slave.address).is_err()
        });
        let link = self.config.link.medium();
        let speed = (link != Medium::Tcp).then_some(self.config.defaults.speed);
        let (error, outage) = self.error.unzip();
        report::BusReport {
            name: self.config.name.as_str().into(),
            device: self.config.link.to_string(),
            link,
            baud: speed.map(|speed| speed.baud),
            mode: speed.map(|speed| speed.mode.to_string()),
            up: self.up,
            error,
            reopens: self.reopens.total,
            load: self.load.report(now),
            queue_length: self.queue,
            last_answer_seconds_ago: self.last_answer.map(|then| Seconds::since(then, now)),
            recent: self.tallies.recent(now),
            total: self.tallies.total,
            unlisted_addresses: unlisted.count(),
            listen_only: self.config.listen_only,
            polls: self.overheard.report(),
            asked_in_vain: self.overheard.asked_in_vain(now),
            rival: self.rival.report(now),
            slaves,
            notices: self.notices,
            outage,
            had_stalled: self.reopens.has_cured(now),
        }
    }
}
