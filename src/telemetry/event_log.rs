//! What the log says about each event: changes of state and faults, not a line per request.

use std::collections::{BTreeMap, HashSet};
use std::sync::Mutex;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::{Instant, SystemTime};

use tracing::{debug, error, info, trace, warn};

use super::log::AUDIT;
use super::throttle::Throttle;
use crate::config::Medium;
use crate::config::show_duration;
use crate::exchange::advice::{
    OWED_REPLY, UNANSWERING, UNUSABLE, departure_advice, fault_advice, quirk_advice,
    refusal_advice, rejection_advice, reopen_advice, silence_cure,
};
use crate::exchange::{BusEvent, EXPIRY_NOTICE, Event, Exchange, Outcome, Peer, SlaveState, Wait};
use crate::protocol::{Hex, request};
use crate::status::Hint;
use crate::sync::lock;

/// A topic, the bus or listener that it concerns, and perhaps an address.
type Subject = (&'static str, String, Option<u8>);

#[derive(Default)]
pub struct EventLog {
    audit: AtomicBool,
    throttle: Mutex<Throttle<Subject>>,
    offline: Mutex<HashSet<(String, u8)>>,
    media: Mutex<BTreeMap<String, Medium>>,
    listening: Mutex<HashSet<String>>,
}

/// Logs a line, unless too many on its subject have been logged lately.
macro_rules! throttled {
    ($self:ident, ($topic:expr, $scope:expr, $address:expr), $log:ident!($($line:tt)*)) => {{
        let subject = ($topic, $scope.to_string(), $address);
        let passed = lock(&$self.throttle).pass(subject, Instant::now());
        if let Some(count) = passed {
            $log!(suppressed = (count > 0).then_some(count), $($line)*);
        }
    }};
}

impl EventLog {
    pub fn record(&self, event: Event<'_>) {
        match event {
            Event::Configured(config) => {
                self.audit.store(config.log.audit, Relaxed);
                let media = config.buses.iter().map(|bus| (bus.name.clone(), bus.link.medium()));
                *lock(&self.media) = media.collect();
                let listening = config.buses.iter().filter(|bus| bus.listen_only);
                *lock(&self.listening) = listening.map(|bus| bus.name.clone()).collect();
                config.warnings.iter().for_each(|warning| warn!("{warning}"));
            }
            Event::ReloadFailed(why) => error!("not reloaded, the old configuration stays: {why}"),
            Event::Listening { listener, result: Ok(Peer::Serial(_)) } => {
                throttled!(
                    self,
                    ("listening", listener, None),
                    info!(listener, "the port is open")
                );
            }
            Event::Listening { listener, result: Ok(address) } => {
                debug!(listener, %address, "listening");
            }
            Event::Listening { listener, result: Err(why) } => {
                throttled!(self, ("bind", listener, None), warn!(listener, "{why}"));
            }
            Event::Certificate { listener, which, expires } => {
                if expires < SystemTime::now() + EXPIRY_NOTICE {
                    let date = humantime::format_rfc3339_seconds(expires);
                    warn!(
                        listener,
                        "the {which} certificate is valid until {date}: renew it, and reload"
                    );
                }
            }
            Event::Connected(client) => {
                debug!(listener = &*client.listener, client = %client.address, "connected");
            }
            Event::Disconnected(client, why) => {
                let (listener, client, reason) = (&*client.listener, &client.address, why.label());
                match departure_advice(why) {
                    Some(advice) => {
                        throttled!(
                            self,
                            (reason, listener, None),
                            warn!(listener, %client, "{advice}")
                        );
                    }
                    None => debug!(listener, %client, reason, "disconnected"),
                }
            }
            Event::Rejected { listener, peer, reason, detail } => {
                let (advice, client) =
                    (rejection_advice(reason), peer.map(tracing::field::display));
                let detail = (!detail.is_empty()).then_some(detail);
                throttled!(
                    self,
                    (advice, listener, None),
                    warn!(listener, client, detail, "{advice}")
                );
            }
            Event::Exchange(exchange) => self.exchange(exchange),
            Event::Bus(bus, event) => self.bus(bus, event),
        }
    }

    pub fn hint(&self, &Hint { kind, ref bus, address, ref finding, ref advice, .. }: &Hint) {
        let bus = bus.as_deref().unwrap_or_default();
        throttled!(self, (kind, bus, address), warn!(bus, address, "{finding}. {advice}"));
    }

    fn exchange(&self, exchange: &Exchange) {
        let Exchange { ref client, unit, part_of, ref request, ref answer, refusal, .. } =
            *exchange;
        let (listener, function) = (&*client.listener, request::function(request));
        let (bus, address) = exchange.route().unzip();
        if self.audit.load(Relaxed) && !request::is_read(request) {
            info!(
                target: AUDIT, listener, client = %client.address, role = client.role.as_deref(),
                bus, unit, part_of, address, function, request = Hex(request).to_string(),
                outcome = answer.outcome.label(), "write"
            );
        }
        if let Some(refusal) = refusal {
            let (advice, client) = (refusal_advice(refusal), &client.address);
            throttled!(
                self,
                (advice, listener, None),
                warn!(listener, %client, unit, function, "{advice}")
            );
        } else if let (Outcome::Busy, Some(bus), Some(_)) = (answer.outcome, bus, answer.queue_wait)
        {
            let (wait, advice) = (
                answer.held_for.map(Wait::label),
                match answer.held_for {
                    Some(_) => {
                        "a request was held back for its slave until its deadline: raise `queue_timeout`"
                    }
                    None => {
                        "a request found no room on the line in time: poll less, or raise `queue_timeout`"
                    }
                },
            );
            throttled!(self, (advice, bus, None), warn!(bus, unit, wait, "{advice}"));
        }
    }

    fn bus(&self, bus: &str, event: &BusEvent) {
        let medium = || lock(&self.media).get(bus).copied().unwrap_or_default();
        match *event {
            BusEvent::Up => {
                let is_serial = medium() == Medium::Serial;
                let news = if is_serial { "the port is open" } else { "the device is connected" };
                throttled!(self, ("up", bus, None), info!(bus, "{news}"));
            }
            BusEvent::Down(ref why, _) => {
                throttled!(self, ("down", bus, None), error!(bus, "{why}"))
            }
            BusEvent::SpeedRefused(ref why) => {
                throttled!(self, ("speed", bus, None), error!(bus, "{why}"));
            }
            BusEvent::Shared(ref holder) => {
                let advice = "has the port open too, and may take replies from it: stop that";
                throttled!(self, ("shared", bus, None), error!(bus, "{holder} {advice}"));
            }
            BusEvent::Sent(ref bytes) => trace!(bus, "sent {}", Hex(bytes)),
            BusEvent::Received(ref bytes) => trace!(bus, "received {}", Hex(bytes)),
            BusEvent::Fault { address, kind, .. } => match fault_advice(kind, medium()) {
                Some((what, cure)) => {
                    let kind = kind.label();
                    throttled!(
                        self,
                        (kind, bus, None),
                        warn!(bus, address, kind, "{what}: {cure}")
                    );
                }
                None => debug!(bus, address, "no reply"),
            },
            BusEvent::Late { address, by, timeout } => throttled!(
                self,
                ("late", bus, Some(address)),
                warn!(
                    bus,
                    address,
                    "a reply came {} ms after its timeout of {}, so it took {} ms: raise `timeout`",
                    by.as_millis(),
                    show_duration(timeout),
                    (by + timeout).as_millis()
                )
            ),
            BusEvent::Slave { address, up: false, state } => {
                lock(&self.offline).insert((bus.to_owned(), address));
                let advice = match state {
                    SlaveState::Damaged => UNUSABLE.to_owned(),
                    _ if lock(&self.listening).contains(bus) => UNANSWERING.to_owned(),
                    _ => format!("the slave is offline: {}", silence_cure(medium())),
                };
                throttled!(self, ("offline", bus, Some(address)), warn!(bus, address, "{advice}"));
            }
            BusEvent::Slave { address, up: true, .. } => {
                if lock(&self.offline).remove(&(bus.to_owned(), address)) {
                    throttled!(
                        self,
                        ("online", bus, Some(address)),
                        info!(bus, address, "the slave is back")
                    );
                }
            }
            BusEvent::Echo => {
                let advice = "the port hears its own requests, so a write can look confirmed when it is not: set `echo = true`";
                throttled!(self, ("hears", bus, None), warn!(bus, "{advice}"));
            }
            BusEvent::MergeRefused { address } => {
                let advice = "a merged read failed, so reads go singly for a while. If this lasts, turn `merge_reads` off";
                throttled!(self, ("merge", bus, Some(address)), info!(bus, address, "{advice}"));
            }
            BusEvent::Retry { address } => debug!(bus, address, "trying again"),
            BusEvent::Reopened => {
                let advice = reopen_advice(medium());
                throttled!(self, ("reopened", bus, None), warn!(bus, "{advice}"));
            }
            BusEvent::Quirk { address, quirk } => {
                let advice = quirk_advice(quirk);
                throttled!(
                    self,
                    (quirk.key(), bus, Some(address)),
                    warn!(bus, address, "{advice}")
                );
            }
            BusEvent::Waiting { address, reason: Wait::OwedReply, most } => throttled!(
                self,
                ("held", bus, Some(address)),
                warn!(
                    bus,
                    address,
                    "the slave owes a reply, so a request waits up to {} ms: {OWED_REPLY}",
                    most.as_millis()
                )
            ),
            BusEvent::Waited { address, reason, time } => {
                debug!(
                    bus,
                    address,
                    wait = reason.label(),
                    "a request was held back for {time:.1?}"
                );
            }
            BusEvent::Record { address, ref snapshot } => {
                debug!(
                    bus,
                    address,
                    state = snapshot.state.label(),
                    prompt = snapshot.is_prompt,
                    owed = snapshot.owed_replies,
                    "the slave's record has changed"
                );
            }
            BusEvent::Occupied(_)
            | BusEvent::Waiting { .. }
            | BusEvent::Background(_)
            | BusEvent::Queue(_)
            | BusEvent::Polls(_)
            | BusEvent::Responded { .. } => {}
        }
    }
}
