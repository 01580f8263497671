//! Hands traffic to those who watch it. A slow watcher loses records, and never slows the line.

mod record;

use std::net::IpAddr;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use tokio::sync::{OwnedSemaphorePermit, Semaphore, mpsc};
use tokio::time::{sleep, timeout};

use crate::config::{Config, Map, Networks, Slave};
use crate::exchange::{BusEvent, Event, Outcome};
use crate::sync::lock;
pub use record::{Record, Traffic, What};

/// Each has a queue of its own.
pub const MOST_WATCHERS: usize = 8;
/// Records that wait for one watcher.
const QUEUE: usize = 1024;
/// A watcher takes its records in batches, so the line's thread seldom has to wake it.
const GATHER: Duration = Duration::from_millis(25);
/// A watcher hears something at least this often.
pub const HEARTBEAT: Duration = Duration::from_secs(5);

/// An empty list lets all through.
#[derive(Debug, Default, PartialEq)]
pub struct Filter {
    pub buses: Vec<String>,
    pub units: Vec<u8>,
    /// Leaves out the requests that ended well.
    pub faults: bool,
    /// Adds the bytes that the ports send and receive.
    pub wire: bool,
}

#[derive(Debug, PartialEq)]
pub enum Denied {
    NotAllowed,
    Full,
    NoSuchBus { name: String, known: Vec<String> },
}

pub struct Monitor {
    /// Spares `record` the lock while nobody watches.
    watched: AtomicBool,
    state: Mutex<Audience>,
    places: Arc<Semaphore>,
}

#[derive(Default)]
struct Audience {
    watchers: Vec<Subscriber>,
    allow: Option<Networks>,
    buses: Vec<String>,
    slaves: Vec<Slave>,
    maps: Vec<Map>,
}

struct Subscriber {
    peer: IpAddr,
    filter: Filter,
    queue: mpsc::Sender<Arc<Record>>,
    lost: Arc<AtomicU64>,
}

/// The watcher's end. Dropping it frees the place.
pub struct Subscription {
    queue: mpsc::Receiver<Arc<Record>>,
    lost: Arc<AtomicU64>,
    ended: bool,
    _place: OwnedSemaphorePermit,
}

impl Default for Monitor {
    fn default() -> Self {
        let places = Arc::new(Semaphore::new(MOST_WATCHERS));
        Self { watched: AtomicBool::new(false), state: Mutex::default(), places }
    }
}

impl Monitor {
    pub fn record(&self, event: Event<'_>) {
        match event {
            Event::Configured(config) => lock(&self.state).configure(config),
            Event::Exchange(_) | Event::Bus(..) if self.watched.load(Relaxed) => {
                let mut state = lock(&self.state);
                state.watchers.retain(|watcher| !watcher.queue.is_closed());
                self.watched.store(!state.watchers.is_empty(), Relaxed);
                state.deliver(event);
            }
            _ => {}
        }
    }

    pub fn watch(&self, peer: IpAddr, filter: Filter) -> Result<Subscription, Denied> {
        let ((sender, queue), lost) = (mpsc::channel(QUEUE), Arc::new(AtomicU64::new(0)));
        let mut state = lock(&self.state);
        if !may_watch(state.allow.as_ref(), peer) {
            return Err(Denied::NotAllowed);
        }
        if let Some(name) = filter.buses.iter().find(|name| !state.buses.contains(name)) {
            return Err(Denied::NoSuchBus { name: name.clone(), known: state.buses.clone() });
        }
        let place = self.places.clone().try_acquire_owned().map_err(|_| Denied::Full)?;
        state.watchers.retain(|watcher| !watcher.queue.is_closed());
        state.watchers.push(Subscriber { peer, filter, queue: sender, lost: lost.clone() });
        self.watched.store(true, Relaxed);
        Ok(Subscription { queue, lost, ended: false, _place: place })
    }
}

fn may_watch(allow: Option<&Networks>, peer: IpAddr) -> bool {
    peer.to_canonical().is_loopback() || allow.is_some_and(|allow| allow.contains(peer))
}

impl Audience {
    fn configure(&mut self, config: &Config) {
        self.allow = config.http.monitor_allow.clone();
        self.buses = config.buses.iter().map(|bus| bus.name.clone()).collect();
        (self.slaves, self.maps) = (config.slaves.clone(), config.maps.clone());
        self.watchers.retain(|watcher| may_watch(self.allow.as_ref(), watcher.peer));
    }

    fn deliver(&self, event: Event<'_>) {
        let mut wanting = self.watchers.iter().filter(|w| self.passes(&w.filter, event)).peekable();
        let Some(what) = wanting.peek().and_then(|_| What::of(event)) else { return };
        let record = Arc::new(Record::now(what));
        for watcher in wanting {
            if watcher.queue.try_send(record.clone()).is_err() {
                watcher.lost.fetch_add(1, Relaxed);
            }
        }
    }

    fn passes(&self, Filter { buses, units, faults, wire }: &Filter, event: Event<'_>) -> bool {
        let on =
            |bus: Option<&str>| buses.is_empty() || buses.iter().any(|name| Some(&**name) == bus);
        match event {
            Event::Exchange(exchange) => {
                on(exchange.route().map(|(bus, _)| bus))
                    && (units.is_empty()
                        || units
                            .iter()
                            .any(|&unit| unit == exchange.unit || exchange.part_of == Some(unit)))
                    && !(*faults && exchange.answer.outcome == Outcome::Ok)
            }
            Event::Bus(bus, _) if !on(Some(bus)) => false,
            Event::Bus(_, BusEvent::Sent(_) | BusEvent::Received(_)) => *wire,
            Event::Bus(
                bus,
                &(BusEvent::Fault { address: Some(address), .. }
                | BusEvent::Late { address, .. }
                | BusEvent::Retry { address }
                | BusEvent::Slave { address, .. }),
            ) => units.is_empty() || units.iter().any(|&unit| self.leads_to(unit, bus, address)),
            _ => true,
        }
    }

    fn leads_to(&self, unit: u8, bus: &str, address: u8) -> bool {
        let tables = self.slaves.iter().filter(|slave| slave.unit == unit);
        let is_plain = !tables.clone().any(|slave| slave.listeners.is_all() || slave.bus == bus);
        let maps = self.maps.iter().filter(|map| map.units.contains(unit.into()));
        let mut tables = tables.chain(maps.map(|map| &map.slave));
        is_plain && unit == address
            || tables.any(|slave| slave.bus == bus && slave.address == address)
    }
}

impl Subscription {
    /// The next records, at least one, or `None` after the last.
    pub async fn next(&mut self) -> Option<Vec<Arc<Record>>> {
        if self.ended {
            return None;
        }
        sleep(GATHER).await;
        let mut records = Vec::new();
        let taken = timeout(HEARTBEAT, self.queue.recv_many(&mut records, QUEUE)).await;
        self.ended = taken == Ok(0);
        // Records are lost only behind a full queue, all of which has just been taken.
        let count = self.lost.swap(0, Relaxed);
        let notices = [
            (count > 0).then_some(What::Lost { count }),
            taken.is_err().then_some(What::Idle),
            self.ended.then_some(What::Revoked),
        ];
        records.extend(notices.into_iter().flatten().map(Record::now).map(Arc::new));
        Some(records)
    }
}

#[cfg(test)]
mod tests;
