//! One bus: its port, its load over time, and its slaves.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use super::listed_ids::ListedIds;
use super::report::{self, History, Notices, Ratio, Seconds, State};
use super::ring::{MINUTE, Ring};
use super::slave::{Identity, STRANGER_MEMORY, Slave};
use super::tally::Tallies;
use crate::config;
use crate::exchange::{BusEvent, Fault};
use crate::protocol::timing::Speed;

/// Five minutes, and the step that is still filling.
type Steps = Ring<Step, 151, 2>;
/// The load is that of the last 10 to 12 seconds.
const LOAD_STEPS: usize = 6;

#[derive(Clone, Copy, Default)]
struct Step {
    busy_micros: u32,
    transactions: u32,
    faults: u32,
}

/// The figures, with the ids that decides which addresses have their own.
pub struct Bus {
    pub figures: Figures,
    ids: ListedIds,
    roster_made: Duration,
}

/// What a report needs, which is quick to copy.
#[derive(Clone)]
pub struct Figures {
    pub name: Arc<str>,
    pub device: Arc<str>,
    speed: Speed,
    timeout: Duration,
    up: bool,
    error: Option<Arc<str>>,
    notices: Notices,
    queue: usize,
    last_answer: Option<Duration>,
    tallies: Tallies,
    steps: Steps,
    /// By address. A report shares them, and one that changes meanwhile is copied.
    slaves: Vec<(u8, Arc<Slave>)>,
    /// The second in which each address was last asked in vain.
    missed: [Option<u32>; 256],
}

impl Bus {
    /// Keeps the figures of `before`, the bus of this name in the last configuration.
    pub fn new(
        config: &config::Bus,
        slaves: &[config::Slave],
        before: Option<Self>,
        now: Duration,
    ) -> Self {
        let (device, speed) = (config.link.to_string().into(), config.defaults.speed);
        let timeout = config.defaults.timeout;
        let mut figures = match before {
            Some(before) => Figures { device, speed, timeout, ..before.figures },
            None => Figures {
                name: config.name.as_str().into(),
                device,
                speed,
                timeout,
                up: false,
                error: None,
                notices: Notices::default(),
                queue: 0,
                last_answer: None,
                tallies: Tallies::default(),
                steps: Steps::default(),
                slaves: Vec::new(),
                missed: [None; 256],
            },
        };
        figures.notices.hears_itself &= !config.echo;
        figures.notices.speed_refused = None;
        figures.slaves.iter_mut().for_each(|(_, slave)| Arc::make_mut(slave).identity = None);
        for (address, identity) in identities(&config.name, slaves) {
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

    pub fn record(&mut self, event: &BusEvent, now: Duration) {
        let figures = &mut self.figures;
        match *event {
            BusEvent::Up => {
                (figures.up, figures.error, figures.notices) = (true, None, Notices::default());
            }
            BusEvent::Down(ref why, _) => {
                (figures.up, figures.error) = (false, Some(why[..].into()))
            }
            BusEvent::Occupied(time) => {
                figures.steps.at(now).transactions += 1;
                figures.steps.spread(now, time, |step, part| {
                    step.busy_micros = step.busy_micros.saturating_add(part.as_micros() as u32);
                });
            }
            BusEvent::Queue(length) => figures.queue = length,
            BusEvent::Responded { address, after, exception } => {
                figures.tallies.reply(now, exception.is_some());
                self.heard(address, now).responded(now, after, exception.is_some());
            }
            BusEvent::Late { address, by, timeout } => {
                figures.fault(now, Fault::Late, 1);
                self.heard(address, now).late(now, timeout + by);
            }
            BusEvent::Fault { address, kind, count } => {
                figures.fault(now, kind, count);
                if let Some(address) = address {
                    self.slave_fault(address, kind, count, now);
                }
            }
            BusEvent::Slave { address, up } if self.ids.lists(address) => {
                figures.slave(address).offline = !up;
            }
            BusEvent::Echo => figures.notices.hears_itself = true,
            BusEvent::Shared(ref holder) => figures.notices.shared_with = Some(holder[..].into()),
            BusEvent::SpeedRefused(ref why) => figures.notices.speed_refused = Some(why[..].into()),
            _ => {}
        }
    }

    fn heard(&mut self, address: u8, now: Duration) -> &mut Slave {
        self.ids.confirm(address);
        self.figures.last_answer = Some(now);
        self.figures.slave(address)
    }

    fn slave_fault(&mut self, address: u8, kind: Fault, count: u32, now: Duration) {
        if matches!(kind, Fault::Timeout | Fault::Crc | Fault::Truncated) {
            if self.roster_made + STRANGER_MEMORY < now {
                self.remake_roster(now);
            }
            self.ids.miss(address);
            self.figures.missed[usize::from(address)] = Some(now.as_secs() as u32);
        }
        // Noise belongs to the line, whoever was being asked.
        if self.ids.lists(address) && !matches!(kind, Fault::Noise | Fault::Jammed | Fault::Echo) {
            self.figures.slave(address).fault(now, kind, count);
        }
    }
}

/// Several units may lead to one address. The first gives it its name and timeout.
fn identities(bus: &str, slaves: &[config::Slave]) -> BTreeMap<u8, Identity> {
    let mut identities = BTreeMap::new();
    for slave in slaves.iter().filter(|slave| slave.bus == bus) {
        let identity = identities.entry(slave.address).or_insert_with(|| Identity {
            name: slave.name.as_str().into(),
            units: Vec::new(),
            timeout: slave.profile.timeout,
        });
        if !identity.units.contains(&slave.unit) {
            identity.units.push(slave.unit);
        }
    }
    identities
}

impl Figures {
    fn find(&self, address: u8) -> Result<usize, usize> {
        self.slaves.binary_search_by_key(&address, |(address, _)| *address)
    }

    fn slave(&mut self, address: u8) -> &mut Slave {
        let at = self.find(address).unwrap_or_else(|at| {
            self.slaves.insert(at, (address, Arc::default()));
            at
        });
        Arc::make_mut(&mut self.slaves[at].1)
    }

    fn fault(&mut self, now: Duration, kind: Fault, count: u32) {
        self.tallies.fault(now, kind, count);
        let step = self.steps.at(now);
        step.faults = step.faults.saturating_add(count);
    }

    pub fn report(self, now: Duration) -> report::Bus {
        let shown = self.slaves.iter().filter(|(_, slave)| slave.is_shown(now));
        let mut slaves: Vec<report::Slave> =
            shown.map(|(address, slave)| slave.report(*address, self.timeout, now)).collect();
        if !self.up {
            slaves.iter_mut().for_each(|slave| slave.state = State::Unknown);
        }
        let unlisted = (0..=u8::MAX).zip(self.missed).filter(|(address, second)| {
            second.is_some_and(|second| Duration::from_secs(second.into()) + MINUTE > now)
                && slaves.binary_search_by_key(address, |slave| slave.address).is_err()
        });
        let load = |busy: f64, span| Ratio(Ratio::per_second(busy / 1e6, span).0.min(1.0));
        let span = Steps::span(now, LOAD_STEPS);
        let sum = |of: fn(Step) -> u32| -> f64 {
            self.steps.last(now, LOAD_STEPS).map(|step| f64::from(of(step))).sum()
        };
        let mut steps: Vec<Step> = self.steps.all(now).collect();
        steps.pop();
        report::Bus {
            baud: self.speed.baud,
            mode: self.speed.mode.to_string(),
            up: self.up,
            load: load(sum(|step| step.busy_micros), span),
            transactions_per_second: Ratio::per_second(sum(|step| step.transactions), span),
            queue_length: self.queue,
            last_answer_seconds_ago: self.last_answer.map(|then| Seconds::since(then, now)),
            recent: self.tallies.recent(now),
            total: self.tallies.total,
            history: History {
                step_seconds: Seconds(Steps::STEP),
                load: steps.iter().map(|step| load(step.busy_micros.into(), Steps::STEP)).collect(),
                faults: steps.iter().map(|step| step.faults).collect(),
            },
            unlisted_addresses: unlisted.count(),
            slaves,
            name: self.name,
            device: self.device,
            error: self.error,
            notices: self.notices,
        }
    }
}
