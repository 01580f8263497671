//! Turns events into metrics, logs, the status and the monitor's records.
//! Recording one never waits for a reader's network, only for a lock that it holds briefly.
//!
//! A bus defers its events, so that a reply need not wait while they are counted. Whoever reads the
//! figures catches up first, so a client that has its reply always finds its request in them.

mod event_log;
pub mod log;
mod metrics;
pub mod monitor;
mod throttle;

use std::net::IpAddr;
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant, SystemTime};

use crate::exchange::{BusEvent, Event, Exchange, Sighting};
use crate::status::{Report, Status};
use crate::sync::lock;
use event_log::EventLog;
use metrics::Metrics;
use monitor::{Denied, Filter, Monitor, Subscription};

/// An [`Event`] of a bus, which owns what it refers to.
pub enum Deferred {
    Bus(Arc<str>, BusEvent),
    Exchange(Exchange),
}

pub struct Telemetry {
    /// Each bus catches up after each round, which bounds them.
    deferred: Mutex<Vec<Deferred>>,
    metrics: Metrics,
    event_log: EventLog,
    status: Status,
    monitor: Monitor,
    started: Instant,
}

impl Telemetry {
    pub fn new() -> Result<Self, prometheus::Error> {
        Ok(Self {
            deferred: Mutex::default(),
            metrics: Metrics::new()?,
            event_log: EventLog::default(),
            status: Status::default(),
            monitor: Monitor::default(),
            started: Instant::now(),
        })
    }

    pub fn record(&self, event: Event<'_>) {
        self.catch_up();
        self.hand_out(event, self.started.elapsed());
    }

    /// [`Self::catch_up`] must follow soon.
    pub fn defer(&self, events: impl IntoIterator<Item = Deferred>) {
        lock(&self.deferred).extend(events);
    }

    pub fn catch_up(&self) {
        // The lock is kept meanwhile, so that a second caller waits until all is recorded.
        let (mut deferred, now) = (lock(&self.deferred), self.started.elapsed());
        for event in deferred.drain(..) {
            match &event {
                Deferred::Bus(bus, event) => self.hand_out(Event::Bus(bus, event), now),
                Deferred::Exchange(exchange) => self.hand_out(Event::Exchange(exchange), now),
            }
        }
    }

    fn hand_out(&self, event: Event<'_>, now: Duration) {
        self.metrics.record(event);
        self.event_log.record(event);
        self.status.record(event, now).iter().for_each(|it| self.event_log.hint(it));
        self.monitor.record(event);
    }

    /// What the status page shows. It holds no frame contents.
    pub fn status(&self) -> Report {
        self.catch_up();
        self.status.report(self.started.elapsed(), SystemTime::now())
    }

    /// What the status unit shows of a slave.
    pub fn sighting(&self, bus: &str, address: u8) -> Sighting {
        self.catch_up();
        self.status.sighting(bus, address, self.started.elapsed())
    }

    /// Lets `peer` follow the traffic, if it may.
    pub fn watch(&self, peer: IpAddr, filter: Filter) -> Result<Subscription, Denied> {
        self.monitor.watch(peer, filter)
    }

    /// All metrics, in Prometheus's text format.
    pub fn metrics(&self) -> Result<String, prometheus::Error> {
        self.catch_up();
        self.metrics.render()
    }

    /// The buses and serial listeners whose port is not open.
    pub fn ports_down(&self) -> Vec<String> {
        self.catch_up();
        [self.metrics.buses_down(), self.metrics.listener_ports_down()].concat()
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::exchange::{Answer, Client, Departure, Outcome, Peer};

    /// A bus is up, and has answered the client once. Nothing has caught up with that.
    fn behind() -> (Telemetry, Arc<Client>) {
        let (telemetry, listener) = (Telemetry::new().unwrap(), "main".into());
        let address = Peer::Socket("127.0.0.1:1".parse().unwrap());
        let client = Arc::new(Client { id: 1, listener, address, role: None });
        telemetry.record(Event::Configured(&crate::testing::config("")));
        telemetry.record(Event::Connected(&client));
        let responded = BusEvent::Responded { address: 7, after: Duration::ZERO, exception: None };
        let exchange = Exchange {
            client: client.clone(),
            unit: 7,
            part_of: None,
            route: Some(("main".into(), 7)),
            request: vec![3, 0, 0, 0, 1].into(),
            answer: Answer::local(Outcome::Ok, None),
            refusal: None,
            duration: Duration::ZERO,
        };
        telemetry.defer([BusEvent::Up, responded].map(|event| Deferred::Bus("main".into(), event)));
        telemetry.defer([Deferred::Exchange(exchange)]);
        (telemetry, client)
    }

    #[test]
    fn each_reader_sees_what_was_deferred() {
        let counted = r#"requests_total{bus="main",function="3",outcome="ok",unit="7"} 1"#;
        assert!(behind().0.metrics().unwrap().contains(counted));
        assert_eq!(behind().0.status().clients[0].requests, 1);
        assert!(behind().0.sighting("main", 7).is_there);
        assert!(behind().0.ports_down().is_empty());
    }

    #[test]
    fn a_client_that_leaves_with_its_reply_keeps_its_request() {
        let (telemetry, client) = behind();
        telemetry.record(Event::Disconnected(&client, Departure::Closed));
        assert_eq!(telemetry.status().clients[0].requests, 1);
    }
}
