//! The figures behind the status page. Time is an argument, and counts from the gateway's start.
//!
//! Each part has its own lock, which a report holds only to copy that part.

mod bus;
mod clients;
mod hints;
mod journal;
mod listed_ids;
mod load;
mod overheard;
mod reopens;
mod report;
mod ring;
mod slave;
mod stopwatch;
mod sweep;
mod tally;

#[cfg(test)]
mod tests;

use std::borrow::Cow;
use std::sync::{Arc, Mutex};
use std::time::{Duration, SystemTime};

use crate::config::Config;
use crate::exchange::{BusEvent, Event, Sighting};
use crate::pairing::pair_up;
use crate::sync::lock;
use bus::BusAccount;
use clients::ClientAccounts;
use journal::{Journal, Note};
pub use listed_ids::ListedIds;
use report::Seconds;
pub use report::{Hint, Report};

#[derive(Default)]
pub struct Status {
    buses: Mutex<Vec<BusAccount>>,
    clients: Mutex<ClientAccounts>,
    journal: Mutex<Journal>,
    reload_error: Mutex<Option<Arc<str>>>,
}

impl Status {
    /// Returns the new hints that the log should have too, since no single event shows them.
    pub fn record(&self, event: Event<'_>, now: Duration) -> Vec<Hint> {
        let (mut shown, mut news) = (false, Vec::new());
        match event {
            Event::Configured(config) => self.configure(config, now),
            Event::ReloadFailed(why) => *lock(&self.reload_error) = Some(clip(why, 2000).into()),
            Event::Listening { listener, result } => {
                lock(&self.clients).listening(listener, result)
            }
            Event::Certificate { listener, expires, .. } => {
                lock(&self.clients).certificate(listener, expires);
            }
            Event::Connected(client) => lock(&self.clients).connect(client),
            Event::Disconnected(client, _) => lock(&self.clients).disconnect(client, now),
            Event::Exchange(exchange) => {
                lock(&self.clients).answered(exchange, now);
                if let Some((name, address)) = exchange.route()
                    && let Some(bus) = named(&mut lock(&self.buses), name)
                {
                    bus.answered(address, exchange, now);
                }
            }
            Event::Rejected { .. } => {}
            Event::Bus(name, event) => {
                let mut buses = lock(&self.buses);
                let Some(bus) = named(&mut buses, name) else { return news };
                if let Some(slave) = bus.record(event, now) {
                    news = hints::news(name, bus.figures.config.link.medium(), &slave);
                }
                if let BusEvent::Fault { address: Some(address), .. }
                | BusEvent::Quirk { address, .. }
                | BusEvent::Slave { address, .. } = *event
                {
                    shown = bus.shows(address, now);
                }
            }
        }
        if let Some(note) = Note::of(event, shown) {
            lock(&self.journal).add(note, now);
        }
        news
    }

    fn configure(&self, config: &Config, now: Duration) {
        *lock(&self.reload_error) = None;
        lock(&self.clients).configure(&config.listeners);
        let mut buses = lock(&self.buses);
        // The figures follow a device to its new name, as the bus's engine does.
        let before = pair_up(
            &mut std::mem::take(&mut *buses),
            &config.buses,
            &[
                |old, new| old.figures.config.link.to_string() == new.link.to_string(),
                |old, new| old.figures.config.name == new.name,
            ],
        );
        for (bus, before) in config.buses.iter().zip(before) {
            buses.push(BusAccount::new(bus, &config.slaves, before, now));
        }
    }

    pub fn sighting(&self, bus: &str, address: u8, now: Duration) -> Sighting {
        named(&mut lock(&self.buses), bus).map(|bus| bus.sighting(address, now)).unwrap_or_default()
    }

    /// `date` is only for the certificates.
    pub fn report(&self, now: Duration, date: SystemTime) -> Report {
        let buses: Vec<_> = lock(&self.buses).iter().map(|bus| bus.figures.clone()).collect();
        let (listeners, usage) = {
            let clients = lock(&self.clients);
            (clients.listeners.clone(), clients.copy())
        };
        let journal = lock(&self.journal).clone();
        let reload_error = lock(&self.reload_error).clone();
        let (clients, clients_omitted) = clients::report(usage, now);
        let mut report = Report {
            version: env!("CARGO_PKG_VERSION"),
            uptime_seconds: Seconds(now),
            hints: Vec::new(),
            buses: buses.into_iter().map(|bus| bus.report(now)).collect(),
            listeners,
            clients,
            clients_omitted,
            faults: journal.report(now),
            reload_error,
        };
        report.hints = hints::find(&report, date);
        report
    }
}

fn named<'a>(buses: &'a mut [BusAccount], name: &str) -> Option<&'a mut BusAccount> {
    buses.iter_mut().find(|bus| bus.figures.config.name == name)
}

/// Outside text, cut to `most` characters.
fn clip(text: &str, most: usize) -> Cow<'_, str> {
    match text.char_indices().nth(most) {
        Some((end, _)) => format!("{}…", &text[..end]).into(),
        None => text.into(),
    }
}
