//! What the log says about each event: changes of state and faults, not a line per request.

use std::collections::HashSet;
use std::sync::Mutex;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::{Duration, Instant, SystemTime};

use tracing::{debug, error, info, trace, warn};

use super::log::AUDIT;
use super::throttle::Throttle;
use super::{BusEvent, Departure, Event, Exchange, Fault, Outcome, Refusal, Rejection, lock};
use crate::config::show_duration;
use crate::protocol::{Hex, request};

/// A certificate that expires sooner than this is worth a warning.
const EXPIRY_NOTICE: Duration = Duration::from_secs(30 * 86_400);

/// A topic, the bus or listener that it concerns, and perhaps an address.
type Subject = (&'static str, String, Option<u8>);

#[derive(Default)]
pub struct Narrator {
    audit: AtomicBool,
    throttle: Mutex<Throttle<Subject>>,
    offline: Mutex<HashSet<(String, u8)>>,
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

impl Narrator {
    pub fn record(&self, event: Event<'_>) {
        match event {
            Event::Configured(config) => {
                self.audit.store(config.log.audit, Relaxed);
                config.warnings.iter().for_each(|warning| warn!("{warning}"));
            }
            Event::ReloadFailed(why) => error!("not reloaded, the old configuration stays: {why}"),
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
                let (listener, client, reason) = (&*client.listener, client.address, why.label());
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

    fn exchange(
        &self,
        Exchange { client, unit, route, request, answer, refusal, .. }: Exchange<'_>,
    ) {
        let (listener, function) = (&*client.listener, request::function(request));
        let (bus, address) = route.unzip();
        if self.audit.load(Relaxed) && !request::is_read(request) {
            info!(
                target: AUDIT, listener, client = %client.address, role = client.role.as_deref(),
                bus, unit, address, function, request = Hex(request).to_string(),
                outcome = answer.outcome.label(), "write"
            );
        }
        if let Some(refusal) = refusal {
            let (advice, client) = (refusal_advice(refusal), client.address);
            throttled!(
                self,
                (advice, listener, None),
                warn!(listener, %client, unit, function, "{advice}")
            );
        } else if let (Outcome::Busy, Some(bus), Some(_)) = (answer.outcome, bus, answer.queue_wait)
        {
            let advice =
                "a request found no room on the line in time: poll less, or raise `queue_timeout`";
            throttled!(self, ("busy", bus, None), warn!(bus, unit, "{advice}"));
        }
    }

    fn bus(&self, bus: &str, event: &BusEvent) {
        match *event {
            BusEvent::Up => throttled!(self, ("up", bus, None), info!(bus, "the port is open")),
            BusEvent::Down(ref why) => throttled!(self, ("down", bus, None), error!(bus, "{why}")),
            BusEvent::SpeedRefused(ref why) => {
                throttled!(self, ("speed", bus, None), error!(bus, "{why}"));
            }
            BusEvent::Shared(ref holder) => {
                let advice = "has the port open too, and may take replies from it: stop that";
                throttled!(self, ("shared", bus, None), error!(bus, "{holder} {advice}"));
            }
            BusEvent::Sent(ref bytes) => trace!(bus, "sent {}", Hex(bytes)),
            BusEvent::Received(ref bytes) => trace!(bus, "received {}", Hex(bytes)),
            BusEvent::Fault { address, kind, .. } => match fault_advice(kind) {
                Some(advice) => {
                    let kind = kind.label();
                    throttled!(self, (kind, bus, None), warn!(bus, address, kind, "{advice}"));
                }
                None => debug!(bus, address, "no reply"),
            },
            BusEvent::Late { address, by, timeout } => throttled!(
                self,
                ("late", bus, Some(address)),
                warn!(
                    bus,
                    address,
                    "a reply came {} ms after its timeout of {}: raise `timeout`",
                    by.as_millis(),
                    show_duration(timeout)
                )
            ),
            BusEvent::Slave { address, up: false } => {
                lock(&self.offline).insert((bus.to_owned(), address));
                let advice = "the slave is offline: check its power, wiring, address and speed";
                throttled!(self, ("offline", bus, Some(address)), warn!(bus, address, "{advice}"));
            }
            BusEvent::Slave { address, up: true } => {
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
            BusEvent::Occupied(_) | BusEvent::Queue(_) | BusEvent::Responded { .. } => {}
        }
    }
}

pub(super) fn refusal_advice(refusal: Refusal) -> &'static str {
    match refusal {
        Refusal::NoRoute => {
            "refused a unit that leads nowhere: add a [slave] table, or `bus` to the listener"
        }
        Refusal::ReadOnly => "refused a write, since the listener is `read_only`",
        Refusal::Rules => "refused a request that none of the listener's `rules` grants",
        Refusal::Malformed => {
            "refused a malformed request. If the device needs it so, set `strict = false`"
        }
        Refusal::WrongLength => {
            "refused a request whose MBAP length disagrees with its function or byte count: correct the client"
        }
        Refusal::BitOffsets => {
            "refused bits outside the window: widen `bit_offsets`, up to \"0-65535\""
        }
        Refusal::Broadcast => {
            "refused a request to address 0: see `broadcast`, or give unit 0 a [slave] table"
        }
    }
}

pub(super) fn departure_advice(departure: Departure) -> Option<&'static str> {
    match departure {
        Departure::NotModbus => {
            Some("closed a connection that does not speak this listener's `protocol`")
        }
        Departure::Stalled => {
            Some("closed a connection that left a frame half sent, or its replies unread")
        }
        Departure::Evicted => {
            Some("closed the longest idle connection to make room: raise `max_clients`")
        }
        Departure::Revoked => Some("closed a connection that the new configuration does not allow"),
        Departure::Closed | Departure::Reset | Departure::Idle | Departure::Shutdown => None,
    }
}

pub(super) fn rejection_advice(rejection: Rejection) -> &'static str {
    match rejection {
        Rejection::NotAllowed => "turned away an address that is not in `allow`",
        Rejection::Full => {
            "turned a client away, since all others await replies: raise `max_clients`"
        }
        Rejection::Handshake => {
            "a TLS handshake failed: the client needs a valid certificate from `client_ca`"
        }
        Rejection::NotModbus => {
            "dropped bytes that are not one intact frame of this listener's `protocol`"
        }
        Rejection::DatagramLength | Rejection::StreamLength => {
            "cannot serve a request whose MBAP length is wrong: the client must count the unit id and the PDU"
        }
        Rejection::Flood => "dropped a datagram, since its sender has 16 requests outstanding",
        Rejection::Descriptors => {
            "cannot accept clients: raise the limit on open files, or lower `max_clients`"
        }
    }
}

/// Silence has none, since a scan meets much of it. The log says when a slave goes offline.
fn fault_advice(fault: Fault) -> Option<&'static str> {
    Some(match fault {
        Fault::Timeout | Fault::Late => return None,
        Fault::Crc => "a reply had a wrong checksum: check the cable, termination and bias",
        Fault::Truncated => {
            "a reply was cut off: check the cable and direction control, or raise `byte_timeout`"
        }
        Fault::Mismatch => {
            "a frame did not fit the request: look for a second master, or a device that needs `strict = false`"
        }
        Fault::Noise => "there is noise on the line: check bias and termination",
        Fault::Echo => {
            "a request did not come back as sent: if the adapter does not hear itself, set `echo = false`"
        }
        Fault::Jammed => {
            "the line does not fall silent: look for a second master, a faulty slave, or swapped wires"
        }
        Fault::Framing | Fault::Parity => {
            "the UART received bad characters: check `baud`, `mode` and the cable"
        }
        Fault::Overrun => {
            "the UART lost characters: lower `baud`, or use a UART with a deeper FIFO"
        }
    })
}
