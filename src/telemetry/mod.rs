//! Turns events into metrics, logs, the status and the monitor's records.
//! Recording one never waits for a reader.

mod event_log;
pub mod log;
mod metrics;
pub mod monitor;
mod throttle;

use std::net::IpAddr;
use std::time::{Instant, SystemTime};

use crate::exchange::{Event, Sighting};
use crate::status::{Report, Status};
use event_log::EventLog;
use metrics::Metrics;
use monitor::{Denied, Filter, Monitor, Subscription};

pub struct Telemetry {
    metrics: Metrics,
    event_log: EventLog,
    status: Status,
    monitor: Monitor,
    started: Instant,
}

impl Telemetry {
    pub fn new() -> Result<Self, prometheus::Error> {
        Ok(Self {
            metrics: Metrics::new()?,
            event_log: EventLog::default(),
            status: Status::default(),
            monitor: Monitor::default(),
            started: Instant::now(),
        })
    }

    pub fn record(&self, event: Event<'_>) {
        self.metrics.record(event);
        self.event_log.record(event);
        self.status
            .record(event, self.started.elapsed())
            .iter()
            .for_each(|it| self.event_log.hint(it));
        self.monitor.record(event);
    }

    /// What the status page shows. It holds no frame contents.
    pub fn status(&self) -> Report {
        self.status.report(self.started.elapsed(), SystemTime::now())
    }

    /// What the status unit shows of a slave.
    pub fn sighting(&self, bus: &str, address: u8) -> Sighting {
        self.status.sighting(bus, address, self.started.elapsed())
    }

    /// Lets `peer` follow the traffic, if it may.
    pub fn watch(&self, peer: IpAddr, filter: Filter) -> Result<Subscription, Denied> {
        self.monitor.watch(peer, filter)
    }

    /// All metrics, in Prometheus's text format.
    pub fn metrics(&self) -> Result<String, prometheus::Error> {
        self.metrics.render()
    }

    /// The buses and serial listeners whose port is not open.
    pub fn ports_down(&self) -> Vec<String> {
        [self.metrics.buses_down(), self.metrics.listener_ports_down()].concat()
    }
}
