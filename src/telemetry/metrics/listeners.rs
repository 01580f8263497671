//! The series that have a `listener` label. They go when a reload removes their listener.

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::time::UNIX_EPOCH;

use prometheus::core::{Collector, MetricVec, MetricVecBuilder};

use super::families::Families;
use crate::config;
use crate::exchange::Event;

#[derive(Default)]
pub struct Listeners(BTreeMap<String, ListenerSeries>);

#[derive(Default)]
struct ListenerSeries {
    is_serial: bool,
    /// By id, since the clients of a removed listener may leave after its name is in use again.
    clients: BTreeSet<u64>,
}

impl Listeners {
    pub fn configure(&mut self, all: &Families, wanted: &[config::Listener]) {
        self.0.retain(|name, _| wanted.iter().any(|listener| listener.name == *name));
        for listener in wanted {
            self.0.entry(listener.name.clone()).or_default().is_serial = listener.serial.is_some();
        }
        self.prune(&all.listener_up);
        self.prune(&all.clients);
        self.prune(&all.connections_total);
        self.prune(&all.disconnects_total);
        self.prune(&all.rejections_total);
        self.prune(&all.refusals_total);
        // A reload reports the certificates anew.
        all.tls_certificate_expiry_timestamp_seconds.reset();
    }

    fn prune<T: MetricVecBuilder>(&self, family: &MetricVec<T>) {
        for series in family.collect().iter().flat_map(|family| family.get_metric()) {
            let labels = series.get_label().iter().map(|pair| (pair.name(), pair.value()));
            if labels.clone().any(|(label, name)| label == "listener" && !self.has(name)) {
                let _ = family.remove(&labels.collect::<HashMap<_, _>>());
            }
        }
    }

    pub fn has(&self, name: &str) -> bool {
        self.0.contains_key(name)
    }

    pub fn ports_down(&self, all: &Families) -> Vec<String> {
        let serial = self.0.iter().filter(|(_, listener)| listener.is_serial).map(|(name, _)| name);
        serial
            .filter(|name| all.listener_up.with_label_values(&[name]).get() == 0)
            .cloned()
            .collect()
    }

    pub fn record(&mut self, all: &Families, event: Event<'_>) {
        let name = match event {
            Event::Listening { listener, .. }
            | Event::Certificate { listener, .. }
            | Event::Rejected { listener, .. } => listener,
            Event::Connected(client) | Event::Disconnected(client, _) => &client.listener,
            _ => return,
        };
        let Some(ListenerSeries { clients, .. }) = self.0.get_mut(name) else { return };
        match event {
            Event::Listening { result, .. } => {
                all.listener_up.with_label_values(&[name]).set(result.is_ok().into());
                all.connections_total.with_label_values(&[name]);
            }
            Event::Certificate { which, expires, .. } => {
                let seconds = expires.duration_since(UNIX_EPOCH).unwrap_or_default().as_secs();
                let gauge = &all.tls_certificate_expiry_timestamp_seconds;
                gauge.with_label_values(&[name, which]).set(seconds as i64);
            }
            Event::Connected(client) => {
                clients.insert(client.id);
                all.connections_total.with_label_values(&[name]).inc();
            }
            Event::Disconnected(client, why) => {
                clients.remove(&client.id);
                all.disconnects_total.with_label_values(&[name, why.label()]).inc();
            }
            Event::Rejected { reason, .. } => {
                all.rejections_total.with_label_values(&[name, reason.label()]).inc();
            }
            _ => {}
        }
        all.clients.with_label_values(&[name]).set(clients.len() as i64);
    }
}
