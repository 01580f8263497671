//! The life of a transaction: silence, the request, and what comes back.
//!
//! ```text
//! idle --begin--> waiting --the reply-----------------------> Reply
//!                    |------the reply, surely but damaged---> Garbled
//!                    |------timeout-------------------------> Silence or Invalid, and
//!                    |                                        the reply stays overdue
//!                    '------last byte out, no reply due-----> Sent, then the turnaround
//! ```
//!
//! Whatever else arrives, [`sort`] counts and drops, and the timeout keeps running.

mod overdue;
mod padding;
mod sort;

use std::sync::Arc;
use std::time::{Duration, Instant};

use bytes::Bytes;

use crate::config::{self, Broadcast, Profile};
use crate::exchange::{BusEvent, Fault};
use crate::protocol::framer::Expected;
use crate::protocol::timing::Speed;
use crate::protocol::{BROADCAST, Framing, ascii, request, rtu};
use overdue::{Missed, Overdue};
use padding::Padding;

/// As many stray bytes as the shortest reply has may have been one.
const SHORTEST_REPLY: usize = 5;

#[derive(Clone, Debug, PartialEq)]
pub enum Ending {
    Reply {
        pdu: Bytes,
        after: Duration,
    },
    /// The request has no reply by definition.
    Sent,
    /// The slave answered, but not intact.
    Garbled,
    /// Something came before the timeout, but not the reply.
    Invalid,
    Silence,
}

/// The transaction on the line.
struct Attempt {
    expected: Expected,
    profile: Arc<Profile>,
    frame: Bytes,
    has_reply: bool,
    /// When the request's last byte is out.
    sent: Instant,
    echoed: bool,
    /// Something has come that may have been meant as the reply.
    stray: bool,
    /// The reply has surely come, but damaged. No more is expected from this time on.
    garbled: Option<Instant>,
}

impl Attempt {
    /// A byte is seen only once all of it has arrived.
    fn timeout_at(&self) -> Instant {
        self.sent + self.profile.timeout + self.profile.speed.wire_time(1)
    }
}

pub struct Line {
    config: config::Bus,
    attempt: Option<Attempt>,
    overdue: Overdue,
    padding: Padding,
    /// Received bytes of which it cannot be told yet what they are, and when each arrived.
    undecided: Vec<u8>,
    arrivals: Vec<Instant>,
    /// The last byte in either direction, and the speed of the last request.
    last_byte: Instant,
    speed: Speed,
    last_heard: Option<Instant>,
    /// The end of the turnaround after a broadcast.
    rest_until: Instant,
    /// The last frame sent, and whether its echo was heard though `echo` is off.
    last_frame: Bytes,
    hears_itself: bool,
    /// The length of the run of noise that is going on.
    noise: usize,
}

impl Line {
    pub fn new(config: config::Bus, now: Instant) -> Self {
        Self {
            speed: config.defaults.speed,
            config,
            attempt: None,
            overdue: Overdue::default(),
            padding: Padding::default(),
            undecided: Vec::new(),
            arrivals: Vec::new(),
            last_byte: now,
            last_heard: None,
            rest_until: now,
            last_frame: Bytes::new(),
            hears_itself: false,
            noise: 0,
        }
    }

    pub fn config(&self) -> &config::Bus {
        &self.config
    }

    /// Only between transactions.
    pub fn reconfigure(&mut self, config: config::Bus) {
        self.config = config;
    }

    /// The port has been opened, so nothing is known of the line before `now`.
    pub fn opened(&mut self, now: Instant) {
        self.last_byte = self.last_byte.max(now);
        self.hears_itself = false;
    }

    /// The port has gone. The slave may yet answer the request that was on the line.
    pub fn lost(&mut self) {
        self.undecided.clear();
        self.arrivals.clear();
        if let Some(attempt) = self.attempt.take().filter(|attempt| attempt.has_reply) {
            let until = attempt.timeout_at() + attempt.profile.late_window();
            self.overdue.owe(attempt.expected, until);
        }
    }

    /// The end of the last turnaround.
    pub fn rest_until(&self) -> Instant {
        self.rest_until
    }

    /// Until when a reply to an earlier request may still come.
    pub fn unsettled_until(&self) -> Instant {
        self.overdue.last_expiry().unwrap_or(self.rest_until).max(self.rest_until)
    }

    /// When a request may begin, unless more bytes come.
    pub fn free_at(&self, profile: &Profile) -> Instant {
        let gap = self.last_byte + profile.gap().max(self.speed.t35());
        // A pause in the middle of a frame is not silence: USB delivers in lumps.
        let goes_on = !self.undecided.is_empty() || self.noise >= SHORTEST_REPLY;
        let silent = self.last_heard.filter(|_| goes_on).map_or(gap, |at| at + self.byte_timeout());
        gap.max(self.rest_until).max(silent)
    }

    /// Until when this request must wait for a late reply to another.
    pub fn blocked_until(&self, address: u8, request: &[u8]) -> Option<Instant> {
        self.overdue.blocks(address, request).filter(|_| self.has_reply(address, request))
    }

    fn has_reply(&self, address: u8, request: &[u8]) -> bool {
        let heard = address != BROADCAST || self.config.broadcast == Broadcast::AwaitReply;
        heard && !request::is_unanswered(request)
    }

    /// Returns the frame to send at once. The line must be free, and the request not blocked.
    pub fn begin(
        &mut self,
        address: u8,
        request: Bytes,
        profile: Arc<Profile>,
        now: Instant,
    ) -> Bytes {
        let frame = Bytes::from(self.config.framing.encode(address, &request));
        self.speed = profile.speed;
        self.last_frame = frame.clone();
        self.padding.settle();
        self.noise = 0;
        self.attempt = Some(Attempt {
            has_reply: self.has_reply(address, &request),
            expected: Expected { address, request, strict: profile.strict },
            profile,
            frame: frame.clone(),
            sent: now,
            echoed: false,
            stray: false,
            garbled: None,
        });
        self.sending_until(now + self.speed.wire_time(frame.len()));
        frame
    }

    /// The port knows better when the request's last byte is out.
    pub fn sending_until(&mut self, end: Instant) {
        self.last_byte = self.last_byte.max(end);
        if let Some(attempt) = &mut self.attempt {
            attempt.sent = attempt.sent.max(end);
            if !attempt.has_reply {
                self.rest_until = attempt.sent + self.config.turnaround;
            }
        }
    }

    /// [`Self::poll`] must follow each call, which keeps the buffer bounded.
    pub fn receive(&mut self, bytes: &[u8], now: Instant) {
        if now > self.last_byte + self.byte_timeout() {
            self.noise = 0;
            self.padding.settle();
        }
        self.undecided.extend(bytes);
        self.arrivals.resize(self.undecided.len(), now);
        self.last_byte = self.last_byte.max(now);
        self.last_heard = Some(now);
    }

    pub fn heard_since(&self, time: Instant) -> bool {
        self.last_heard >= Some(time)
    }

    /// When [`Self::poll`] is due if no bytes come.
    pub fn deadline(&self) -> Option<Instant> {
        let attempt = self.attempt.as_ref().map(|attempt| self.give_up_at(attempt));
        attempt.into_iter().chain(self.frame_end()).min()
    }

    /// Says how the transaction ended, if it just did.
    pub fn poll(&mut self, now: Instant, events: &mut Vec<BusEvent>) -> Option<Ending> {
        let reply = self.sort_received(now, events);
        let ending = reply.or_else(|| self.end_without_reply(now, events));
        // A late reply that has begun is followed to its end.
        if self.undecided.is_empty() {
            self.overdue.expire(now);
        }
        ending
    }

    fn byte_timeout(&self) -> Duration {
        self.config.byte_timeout.unwrap_or_else(|| match self.config.framing {
            Framing::Rtu | Framing::Mbap => self.speed.wire_time(20).max(Duration::from_millis(30)),
            // The serial guide lets an ASCII frame pause for a second (section 2.5.2.1).
            Framing::Ascii => Duration::from_secs(1),
        })
    }

    /// When the undecided bytes count as all that there is.
    fn frame_end(&self) -> Option<Instant> {
        Some(*self.arrivals.last()? + self.byte_timeout())
    }

    fn give_up_at(&self, attempt: &Attempt) -> Instant {
        if !attempt.has_reply {
            return attempt.sent;
        }
        if self.undecided.is_empty() {
            return attempt.garbled.filter(|_| !attempt.stray).unwrap_or(attempt.timeout_at());
        }
        // A reply that has begun may finish, even at half speed. Endless babble may not.
        let longest =
            if self.config.framing == Framing::Rtu { rtu::MAX_FRAME } else { ascii::MAX_FRAME };
        attempt.timeout_at() + self.speed.wire_time(2 * longest) + self.byte_timeout()
    }

    fn end_without_reply(&mut self, now: Instant, events: &mut Vec<BusEvent>) -> Option<Ending> {
        let attempt = self.attempt.as_ref()?;
        if now < self.give_up_at(attempt) {
            return None;
        }
        let attempt = self.attempt.take()?;
        // The slave has had its say, so nothing is owed.
        if attempt.garbled.is_some() && !attempt.stray && self.undecided.is_empty() {
            return Some(Ending::Garbled);
        }
        let (at, address) = (attempt.timeout_at(), attempt.expected.address);
        let until = now.max(at) + attempt.profile.late_window();
        if !attempt.has_reply {
            // A slave without a listen-only mode answers that request with an exception.
            if address != BROADCAST {
                self.overdue.owe(attempt.expected, until);
            }
            return Some(Ending::Sent);
        }
        if self.config.echo && !attempt.echoed {
            events.push(fault(Some(address), Fault::Echo));
        }
        let silent =
            !attempt.stray && self.undecided.len() < SHORTEST_REPLY && attempt.garbled.is_none();
        events.extend(silent.then(|| fault(Some(address), Fault::Timeout)));
        self.overdue
            .note_missed(&attempt.expected, Missed { at, timeout: attempt.profile.timeout });
        self.overdue.owe(attempt.expected, until);
        Some(if silent { Ending::Silence } else { Ending::Invalid })
    }
}

pub fn fault(address: Option<u8>, kind: Fault) -> BusEvent {
    BusEvent::Fault { address, kind, count: 1 }
}
