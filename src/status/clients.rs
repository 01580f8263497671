//! The listeners, and what each client asks of the line.

use std::cmp::Reverse;
use std::collections::BTreeMap;
use std::net::IpAddr;
use std::path::Path;
use std::sync::Arc;
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use super::report::{self, ListenerReport, Ratio, Seconds};
use super::ring::Ring;
use crate::config::{self, Keyword};
use crate::exchange::{Client, Exchange, MINUTE, Outcome, Peer};

/// A report has the busiest so many.
const MOST_REPORTED: usize = 100;
/// So many hosts' closed connections are remembered.
const MOST_GONE: usize = 16;
/// The same 10 to 12 seconds as a bus's load, so that the shares add up to it.
const STEPS: usize = 6;
type UsageSteps = Ring<UsageStep, STEPS, 2>;

#[derive(Clone, Copy, Default)]
struct UsageStep {
    requests: u32,
    line_micros: u32,
}

#[derive(Clone)]
pub struct Usage {
    client: Arc<Client>,
    connected: bool,
    requests: u64,
    failures: u64,
    last_request: Option<Duration>,
    steps: UsageSteps,
}

#[derive(Default)]
pub struct ClientAccounts {
    pub listeners: Vec<ListenerReport>,
    /// A report shares them, and one that changes meanwhile is copied.
    connected: BTreeMap<u64, Arc<Usage>>,
    /// One for each host and listener, the last to leave at the end. A client that connects anew
    /// for each request would be invisible without it.
    gone: Vec<Arc<Usage>>,
}

impl ClientAccounts {
    pub fn configure(&mut self, listeners: &[config::Listener]) {
        let before = std::mem::take(&mut self.listeners);
        for config in listeners {
            let device = config.serial.as_ref().map_or(Path::new(""), |it| &it.port.device);
            let fresh = || ListenerReport {
                name: config.name.as_str().into(),
                protocol: config.protocol.word(),
                address: config
                    .address
                    .map_or_else(|| Peer::Serial(device.to_string_lossy().into()), Peer::Socket),
                up: false,
                error: None,
                clients: 0,
                max_clients: 0,
                certificate_expiry_timestamp_seconds: None,
            };
            let kept = before.iter().find(|listener| *listener.name == config.name).cloned();
            self.listeners.push(ListenerReport {
                protocol: config.protocol.word(),
                max_clients: config.max_clients,
                // A reload reports the certificates anew.
                certificate_expiry_timestamp_seconds: None,
                ..kept.unwrap_or_else(fresh)
            });
        }
    }

    fn listener(&mut self, name: &str) -> Option<&mut ListenerReport> {
        self.listeners.iter_mut().find(|listener| *listener.name == *name)
    }

    pub fn listening(&mut self, name: &str, result: Result<&Peer, &str>) {
        if let Some(listener) = self.listener(name) {
            (listener.up, listener.error) = (result.is_ok(), result.err().map(Arc::from));
            result.into_iter().for_each(|address| listener.address.clone_from(address));
        }
    }

    pub fn certificate(&mut self, name: &str, expires: SystemTime) {
        let time = expires.duration_since(UNIX_EPOCH).unwrap_or_default().as_secs();
        if let Some(ListenerReport { certificate_expiry_timestamp_seconds: first, .. }) =
            self.listener(name)
        {
            *first = Some(first.map_or(time, |first| first.min(time)));
        }
    }

    pub fn connect(&mut self, client: &Arc<Client>) {
        let usage = Usage {
            client: client.clone(),
            connected: true,
            requests: 0,
            failures: 0,
            last_request: None,
            steps: UsageSteps::default(),
        };
        self.connected.insert(client.id, Arc::new(usage));
        self.listener(&client.listener).into_iter().for_each(|listener| listener.clients += 1);
    }

    pub fn disconnect(&mut self, client: &Client, now: Duration) {
        let Some(usage) = self.connected.remove(&client.id) else { return };
        if let Some(listener) = self.listener(&client.listener) {
            listener.clients = listener.clients.saturating_sub(1);
        }
        if usage.requests == 0 {
            return;
        }
        let mut usage = Usage { connected: false, ..Arc::unwrap_or_clone(usage) };
        let is_same_host = |gone: &Arc<Usage>| {
            ip(&gone.client) == ip(client) && gone.client.listener == client.listener
        };
        self.gone.retain(|gone| gone.is_shown(now));
        if let Some(at) = self.gone.iter().position(is_same_host) {
            usage.absorb(&self.gone.remove(at), now);
        } else if self.gone.len() == MOST_GONE {
            self.gone.remove(0);
        }
        self.gone.push(Arc::new(usage));
    }

    pub fn answered(&mut self, Exchange { client, answer, part_of, .. }: &Exchange, now: Duration) {
        let Some(usage) = self.connected.get_mut(&client.id).map(Arc::make_mut) else { return };
        // A mapped request counts once, and its parts add their line time.
        if part_of.is_none() {
            usage.requests += 1;
            usage.failures += u64::from(answer.outcome != Outcome::Ok);
            usage.last_request = Some(now);
            usage.steps.at(now).requests += 1;
        }
        usage.steps.spread(now, answer.line_time, |step, part| {
            step.line_micros = step.line_micros.saturating_add(part.as_micros() as u32);
        });
    }

    pub fn copy(&self) -> Vec<Arc<Usage>> {
        self.connected.values().chain(&self.gone).cloned().collect()
    }
}

impl Usage {
    fn is_shown(&self, now: Duration) -> bool {
        self.connected || self.last_request.is_some_and(|then| then + MINUTE > now)
    }

    fn absorb(&mut self, other: &Self, now: Duration) {
        self.requests += other.requests;
        self.failures += other.failures;
        self.last_request = self.last_request.max(other.last_request);
        self.steps.merge(&other.steps, now, |step, other| {
            step.requests += other.requests;
            step.line_micros = step.line_micros.saturating_add(other.line_micros);
        });
    }

    fn sum(&self, now: Duration, of: fn(UsageStep) -> u32) -> u64 {
        self.steps.all(now).map(|step| u64::from(of(step))).sum()
    }

    fn report(&self, now: Duration) -> report::ClientReport {
        let (span, address) = (UsageSteps::span(now, STEPS), &self.client.address);
        let rate = |of, unit: f64| Ratio::per_second(self.sum(now, of) as f64 / unit, span);
        report::ClientReport {
            address: if self.connected { address.to_string() } else { address.host() },
            listener: self.client.listener.clone(),
            role: self.client.role.as_deref().map(|role| super::clip(role, 64).into_owned()),
            connected: self.connected,
            requests: self.requests,
            failures: self.failures,
            requests_per_second: rate(|step| step.requests, 1.0),
            line_share: rate(|step| step.line_micros, 1e6),
            last_request_seconds_ago: self.last_request.map(|then| Seconds::since(then, now)),
        }
    }
}

/// The busiest clients in the order in which they came, and how many others there are.
pub fn report(mut all: Vec<Arc<Usage>>, now: Duration) -> (Vec<report::ClientReport>, usize) {
    all.retain(|usage| usage.is_shown(now));
    let omitted = all.len().saturating_sub(MOST_REPORTED);
    all.sort_by_cached_key(|usage| {
        Reverse((usage.sum(now, |step| step.line_micros), usage.sum(now, |step| step.requests)))
    });
    all.truncate(MOST_REPORTED);
    all.sort_by_key(|usage| ((!usage.connected).then(|| ip(&usage.client)), usage.client.id));
    (all.iter().map(|usage| usage.report(now)).collect(), omitted)
}

fn ip(client: &Client) -> Option<IpAddr> {
    client.address.socket().map(|address| address.ip())
}
