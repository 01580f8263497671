//! Counts events for Prometheus. Every label's values are bounded by the configuration.

mod families;
mod listeners;

#[cfg(test)]
mod tests;

use std::collections::BTreeMap;
use std::sync::Mutex;

use prometheus::process_collector::ProcessCollector;
use prometheus::{Registry, Result, TextEncoder};

use super::log;
use crate::config::{self, Config};
use crate::exchange::{BusEvent, Event, Exchange, Fault, Outcome, Snapshot, Source};
use crate::pairing::pair_up;
use crate::protocol::{exception, request};
use crate::status::ListedIds;
use crate::sync::lock;
use families::Families;
use listeners::Listeners;

pub struct Metrics {
    registry: Registry,
    all: Families,
    /// The configured buses, and "" for requests without a route or to a mapped unit.
    buses: Mutex<BTreeMap<String, BusSeries>>,
    listeners: Mutex<Listeners>,
    scrape: Mutex<()>,
}

#[derive(Clone, Default)]
struct BusSeries {
    device: String,
    listen_only: bool,
    up: bool,
    /// The cause that it has in `bus_outage`.
    outage: Option<&'static str>,
    queue_length: usize,
    slaves_up: BTreeMap<u8, bool>,
    records: BTreeMap<u8, Snapshot>,
    units: ListedIds,
    addresses: ListedIds,
}

/// The label for `number`, if it is to have its own.
fn label(number: u8, listed: bool) -> String {
    if listed { number.to_string() } else { "other".to_owned() }
}

impl Metrics {
    pub fn new() -> Result<Self> {
        let registry = Registry::new();
        registry.register(Box::new(ProcessCollector::for_self()))?;
        let all = Families::register(&registry)?;
        all.build_info.with_label_values(&[env!("CARGO_PKG_VERSION")]).set(1);
        let (buses, listeners, scrape) = Default::default();
        Ok(Self { registry, all, buses, listeners, scrape })
    }

    pub fn render(&self) -> Result<String> {
        let dropped = &self.all.log_dropped_lines_total;
        dropped.inc_by(log::dropped().saturating_sub(dropped.get()));
        // Another scrape must not find the gauges half set.
        let scrape = lock(&self.scrape);
        self.set_gauges();
        let families = self.registry.gather();
        drop(scrape);
        TextEncoder::new().encode_to_string(&families)
    }

    /// They are made anew for each scrape, so none outlives its bus, its name or its cause.
    fn set_gauges(&self) {
        let all = &self.all;
        let of_buses = [&all.bus_up, &all.bus_outage, &all.queue_length];
        let of_slaves =
            [&all.slave_up, &all.slave_state, &all.slave_prompt, &all.slave_owed_replies];
        of_buses
            .into_iter()
            .chain(of_slaves)
            .chain([&all.slave_ignored_requests])
            .for_each(|it| it.reset());
        // The buses must not wait while this is done.
        let buses = lock(&self.buses).clone();
        for (name, bus) in buses.iter().filter(|(name, _)| !name.is_empty()) {
            all.bus_up.with_label_values(&[name]).set(bus.up.into());
            all.queue_length.with_label_values(&[name]).set(bus.queue_length as i64);
            if let Some(cause) = bus.outage {
                all.bus_outage.with_label_values(&[name, cause]).set(1);
            }
            for (&address, record) in bus.records.iter().filter(|(it, _)| bus.addresses.lists(**it))
            {
                let labels = [name, &address.to_string()[..]];
                if let Some(&up) = bus.slaves_up.get(&address) {
                    all.slave_up.with_label_values(&labels).set(up.into());
                }
                all.slave_state.with_label_values(&[name, labels[1], record.state.label()]).set(1);
                all.slave_prompt.with_label_values(&labels).set(record.is_prompt.into());
                all.slave_owed_replies.with_label_values(&labels).set(record.owed_replies as i64);
                let ignored = record.ignored_requests().len();
                all.slave_ignored_requests.with_label_values(&labels).set(ignored as i64);
            }
        }
    }

    pub fn buses_down(&self) -> Vec<String> {
        let buses = lock(&self.buses);
        let down = buses.iter().filter(|(name, bus)| !name.is_empty() && !bus.up);
        down.map(|(name, _)| name.clone()).collect()
    }

    pub fn listener_ports_down(&self) -> Vec<String> {
        lock(&self.listeners).ports_down(&self.all)
    }

    pub fn record(&self, event: Event<'_>) {
        let all = &self.all;
        match event {
            Event::Configured(config) => self.configure(config),
            Event::ReloadFailed(_) => all.config_last_reload_successful.set(0),
            Event::Listening { .. }
            | Event::Certificate { .. }
            | Event::Connected(_)
            | Event::Disconnected(..)
            | Event::Rejected { .. } => lock(&self.listeners).record(all, event),
            Event::Exchange(exchange) => self.exchange(exchange),
            Event::Bus(name, event) => {
                if let Some(bus) = lock(&self.buses).get_mut(name) {
                    self.bus(name, bus, event);
                }
            }
        }
    }

    fn configure(&self, config: &Config) {
        lock(&self.listeners).configure(&self.all, &config.listeners);
        let (all, mut buses) = (&self.all, lock(&self.buses));
        all.config_last_reload_successful.set(1);
        let mut unrouted = buses.remove("").unwrap_or_default();
        config
            .maps
            .iter()
            .flat_map(|map| map.units.units())
            .for_each(|unit| unrouted.units.confirm(unit));
        // What is known of a port and its slaves follows the device to its new name.
        let mut gone: Vec<(String, BusSeries)> = std::mem::take(&mut *buses).into_iter().collect();
        let kept = pair_up(
            &mut gone,
            &config.buses,
            &[
                |(_, old), new| old.device == new.link.to_string(),
                |(name, _), new| *name == new.name,
            ],
        );
        buses.insert(String::new(), unrouted);
        for (config::Bus { name, link, listen_only, .. }, kept) in config.buses.iter().zip(kept) {
            let mut bus = BusSeries { device: link.to_string(), ..kept.unwrap_or_default().1 };
            if std::mem::replace(&mut bus.listen_only, *listen_only) != *listen_only {
                bus.records.clear();
                bus.slaves_up.clear();
            }
            buses.insert(name.clone(), bus);
            all.bus_losses_total.with_label_values(&[name]);
            all.bus_reopens_total.with_label_values(&[name]);
            all.bus_background_seconds_total.with_label_values(&[name]);
            all.bus_busy_seconds_total.with_label_values(&[name]);
            all.shared_replies_total.with_label_values(&[name, Source::Cache.label()]);
        }
        all.slave_info.reset();
        for slave in &config.slaves {
            let bus = buses.entry(slave.bus.clone()).or_default();
            bus.units.confirm(slave.unit);
            bus.addresses.confirm(slave.address);
            let (unit, address) = (slave.unit.to_string(), slave.address.to_string());
            all.slave_info.with_label_values(&[&slave.bus, &unit, &address, &slave.name]).set(1);
        }
    }

    fn exchange(&self, exchange: &Exchange) {
        let Exchange { ref client, unit, ref request, ref answer, refusal, duration, .. } =
            *exchange;
        let (all, bus) = (&self.all, exchange.route().map_or("", |(bus, _)| bus));
        let Some(unit) = lock(&self.buses).get_mut(bus).map(|BusSeries { units, .. }| {
            match answer.outcome {
                Outcome::Ok | Outcome::Exception => units.confirm(unit),
                _ => units.miss(unit),
            }
            label(unit, units.lists(unit))
        }) else {
            return;
        };
        let function = request::function(request);
        let function = label(function, request::is_standard(function));
        all.requests_total
            .with_label_values(&[bus, &unit, &function, answer.outcome.label()])
            .inc();
        if answer.outcome != Outcome::Cancelled {
            all.request_duration_seconds
                .with_label_values(&[bus, &unit])
                .observe(duration.as_secs_f64());
        }
        if let Some(wait) = answer.queue_wait {
            all.queue_wait_seconds.with_label_values(&[bus]).observe(wait.as_secs_f64());
        }
        if let Some(refusal) = refusal.filter(|_| lock(&self.listeners).has(&client.listener)) {
            all.refusals_total.with_label_values(&[&client.listener, refusal.label()]).inc();
        }
        if !matches!(answer.source, Source::Line | Source::Gateway | Source::Map) {
            all.shared_replies_total.with_label_values(&[bus, answer.source.label()]).inc();
        }
    }

    fn bus(&self, name: &str, bus: &mut BusSeries, event: &BusEvent) {
        let BusSeries { up, outage, addresses, queue_length, slaves_up, records, .. } = bus;
        let all = &self.all;
        match *event {
            BusEvent::Responded { address, .. } | BusEvent::Late { address, .. } => {
                addresses.confirm(address)
            }
            BusEvent::Fault { address: Some(address), kind, .. } if kind != Fault::Noise => {
                addresses.miss(address)
            }
            BusEvent::Quirk { address, .. } => addresses.miss(address),
            _ => {}
        }
        let listed = |address| label(address, addresses.lists(address));
        let fault = |address: Option<u8>, kind: Fault, count: u32| {
            let address = address.map(listed).unwrap_or_default();
            all.line_errors_total
                .with_label_values(&[name, &address, kind.label()])
                .inc_by(count.into());
        };
        let bytes = |direction, count| {
            all.bus_bytes_total.with_label_values(&[name, direction]).inc_by(count as u64);
        };
        match *event {
            BusEvent::Up | BusEvent::Down(..) => {
                *outage = if let BusEvent::Down(_, why) = event { Some(why.label()) } else { None };
                let was_up = std::mem::replace(up, *event == BusEvent::Up);
                all.bus_losses_total.with_label_values(&[name]).inc_by((was_up && !*up).into());
            }
            BusEvent::Sent(ref frame) => bytes("sent", frame.len()),
            BusEvent::Received(ref piece) => bytes("received", piece.len()),
            BusEvent::Occupied(time) => {
                all.bus_busy_seconds_total.with_label_values(&[name]).inc_by(time.as_secs_f64());
            }
            BusEvent::Background(time) => {
                all.bus_background_seconds_total
                    .with_label_values(&[name])
                    .inc_by(time.as_secs_f64());
            }
            BusEvent::Reopened => all.bus_reopens_total.with_label_values(&[name]).inc(),
            BusEvent::Queue(length) => *queue_length = length,
            BusEvent::Responded { address, after, exception } => {
                let address = listed(address);
                all.slave_response_seconds
                    .with_label_values(&[name, &address])
                    .observe(after.as_secs_f64());
                if let Some(code) = exception {
                    let code = label(code, exception::is_standard(code));
                    all.slave_exceptions_total.with_label_values(&[name, &address, &code]).inc();
                }
            }
            BusEvent::Fault { address, kind, count } => fault(address, kind, count),
            BusEvent::Late { address, .. } => fault(Some(address), Fault::Late, 1),
            BusEvent::Quirk { address, quirk } => {
                fault(Some(address), quirk.fault(), 1);
                all.odd_replies_total
                    .with_label_values(&[name, &listed(address), quirk.key()])
                    .inc();
            }
            BusEvent::Retry { address } => {
                all.retries_total.with_label_values(&[name, &listed(address)]).inc()
            }
            BusEvent::Slave { address, up, .. } => _ = slaves_up.insert(address, up),
            BusEvent::Record { address, ref snapshot } => {
                _ = records.insert(address, snapshot.clone())
            }
            BusEvent::Waited { address, reason, time } => {
                let labels = [name, &listed(address), reason.label()];
                all.slave_waits_total.with_label_values(&labels).inc();
                all.slave_wait_seconds_total.with_label_values(&labels).inc_by(time.as_secs_f64());
            }
            BusEvent::Waiting { .. }
            | BusEvent::Echo
            | BusEvent::Polls(_)
            | BusEvent::MergeRefused { .. }
            | BusEvent::Shared(_)
            | BusEvent::SpeedRefused(_) => {}
        }
    }
}
