//! The life of a transaction: silence, the request, and what comes back.
//!
//! ```text
//! idle --begin--> waiting --the reply-----------------------> Reply, or Doubtful if it may be old
//!                    |------the reply, surely but damaged---> Garbled
//!                    |------timeout-------------------------> Silence or Invalid, and
//!                    |                                        the reply is owed
//!                    '------last byte out, no reply due-----> Sent, then the turnaround
//! ```
//!
//! [`attempt`] says when a wait ends, which is where a timeout is decided. Bytes wait in the
//! [`inbox`] until [`sort`] can tell what they are. All but the reply is counted and dropped.

mod attempt;
mod capabilities;
mod deafness;
mod echo;
mod ending;
mod inbox;
mod pace;
mod sort;

use std::sync::Arc;
use std::time::{Duration, Instant};

use bytes::Bytes;

use super::slaves::{Asked, Before, Hold, Slaves};
use crate::config::{self, Broadcast, Profile};
use crate::exchange::{BusEvent, Fault};
use crate::link::{Feedback, Outgoing};
use crate::protocol::expected::Expected;
use crate::protocol::framer::Flow;
use crate::protocol::request;
use attempt::{Attempt, Heard, Return};
use capabilities::{Capabilities, Stall};
use deafness::Deafness;
use echo::Echo;
pub use ending::Ending;
use inbox::{Arrival, Inbox};
use pace::Pace;
use sort::Aftermath;

/// Where the line reports what it sees, and the time.
pub struct Findings<'a> {
    pub slaves: &'a mut Slaves,
    pub events: &'a mut Vec<BusEvent>,
    pub feedback: &'a mut Vec<Feedback>,
    pub now: Instant,
}

impl Findings<'_> {
    fn fault(&mut self, address: Option<u8>, kind: Fault) {
        self.events.push(fault(address, kind));
        self.feedback.push(Feedback::Trouble);
    }
}

pub struct Line {
    config: config::Bus,
    pace: Pace,
    attempt: Option<Attempt>,
    inbox: Inbox,
    aftermath: Aftermath,
    echo: Echo,
    deafness: Deafness,
    /// The last request's last byte, or when the link was opened.
    last_sent: Instant,
    last_id: u16,
    /// Its address, and whether it met silence.
    last_asked: Option<(u8, bool)>,
    /// The end of the turnaround after a broadcast.
    turnaround_until: Instant,
}

impl Line {
    pub fn new(config: config::Bus, now: Instant) -> Self {
        Self {
            pace: Pace::new(&config, config.defaults.speed),
            config,
            attempt: None,
            inbox: Inbox::new(),
            aftermath: Aftermath::default(),
            echo: Echo::default(),
            deafness: Deafness::default(),
            last_sent: now,
            last_id: 0,
            last_asked: None,
            turnaround_until: now,
        }
    }

    pub fn config(&self) -> &config::Bus {
        &self.config
    }

    pub fn capabilities(&self) -> Capabilities {
        self.pace.medium
    }

    pub fn rename(&mut self, name: &str) {
        name.clone_into(&mut self.config.name);
    }

    /// Only between transactions.
    pub fn reconfigure(&mut self, config: config::Bus, slaves: &mut Slaves) {
        if config.link != self.config.link || config.framing != self.config.framing {
            self.echo.forget(slaves);
            (self.deafness, self.inbox) = (Deafness::default(), Inbox::new());
            self.pace = Pace::new(&config, config.defaults.speed);
        }
        self.pace.byte_timeout = config.byte_timeout;
        self.config = config;
    }

    /// The link has been opened, so nothing is known of the line before `now`.
    pub fn opened(&mut self, now: Instant) {
        self.last_sent = self.last_sent.max(now);
    }

    /// The link has gone. The slave may yet answer the request that was on the line.
    pub fn lost(&mut self, slaves: &mut Slaves) {
        self.inbox = Inbox::new();
        if self.pace.medium.stall == Stall::NoValidReply {
            self.deafness = Deafness::default();
            slaves.rule_out_the_connection();
        }
        if let Some(attempt) = self.attempt.take().filter(|attempt| attempt.has_reply) {
            slaves.cut_off(&attempt.asked, self.pace.medium.has_transaction_ids);
        }
    }

    /// Another adapter may take the place of the one that has gone.
    pub fn unplugged(&mut self, slaves: &mut Slaves) {
        if self.pace.medium.is_pluggable {
            self.echo.forget(slaves);
        }
    }

    /// When the link should be opened again, since nothing comes from it that is of use.
    pub fn reopen_at(&self, now: Instant) -> Option<Instant> {
        let (stall, limit) = (self.pace.medium.stall, self.config.defaults.offline_after);
        Some(self.deafness.reopen_at(stall, limit, now)?.max(self.turnaround_until))
    }

    pub fn reopening(&mut self, now: Instant) {
        self.inbox = Inbox::new();
        self.deafness.reopened(now);
    }

    pub fn turnaround_until(&self) -> Instant {
        self.turnaround_until
    }

    /// The silence before a request with `profile`.
    pub fn gap(&self, profile: &Profile) -> Duration {
        self.pace.gap(profile)
    }

    /// When a request may begin, unless more bytes come. A glitch holds it back for only t3.5.
    pub fn free_at(&self, profile: &Profile, slaves: &Slaves) -> Instant {
        let after =
            |time: Option<Instant>| time.map_or(self.last_sent, |at| at.max(self.last_sent));
        let is_begun =
            |owed: &Expected| self.inbox.bytes.len() > 1 && owed.may_begin(&self.inbox.bytes);
        let begun = match self.inbox.state {
            Arrival::Flowing(until) if slaves.owed_replies().iter().any(is_begun) => Some(until),
            _ => None,
        };
        (after(self.inbox.last_lump) + self.pace.least_gap(profile))
            .max(after(self.inbox.last_traffic) + self.pace.gap(profile))
            .max(after(self.inbox.busy_until.max(begun)))
            .max(self.turnaround_until)
    }

    /// What this request must wait for, besides the line.
    pub fn hold(
        &self,
        address: u8,
        request: &Bytes,
        profile: &Profile,
        slaves: &Slaves,
        now: Instant,
    ) -> Option<Hold> {
        let expected = || self.expected(address, request.clone(), profile);
        slaves.hold(address, || self.has_reply(address, request).then(expected), profile, now)
    }

    fn has_reply(&self, address: u8, request: &[u8]) -> bool {
        let heard =
            !self.config.is_broadcast(address) || self.config.broadcast == Broadcast::AwaitReply;
        heard && !request::is_unanswered(request)
    }

    fn expected(&self, address: u8, request: Bytes, profile: &Profile) -> Expected {
        let from =
            (!self.config.is_broadcast(address)).then(|| profile.reply_address.unwrap_or(address));
        Expected { address, from, request, strict: profile.strict, crc: profile.reply_crc }
    }

    /// Drops the glitches that are still undecided, so that they cannot join the next reply.
    /// Returns whether the link can still be used.
    pub fn clear(&mut self, findings: &mut Findings<'_>) -> bool {
        self.sort(Flow::Ended, findings);
        !matches!(self.deafness, Deafness::FramingLost)
    }

    /// Returns the frame to send at once. The line must be free and cleared, and the request not blocked.
    pub fn begin(
        &mut self,
        address: u8,
        request: Bytes,
        profile: Arc<Profile>,
        will_retry: bool,
        slaves: &mut Slaves,
        now: Instant,
    ) -> Outgoing {
        // Devices that do not copy the id mostly send 0.
        self.last_id = self.last_id.checked_add(1).unwrap_or(1);
        let frame =
            Bytes::from(self.config.framing.encode_with_id(self.last_id, address, &request));
        let speed = profile.speed;
        self.pace.switch_to(speed);
        let has_reply = self.has_reply(address, &request);
        let expected = self.expected(address, request, &profile);
        self.aftermath.begin(slaves, now);
        let sent = now + self.pace.wire_time(frame.len());
        let timeout_at = sent + profile.timeout + self.pace.delivery(expected.size());
        let last_byte = self.inbox.last_lump.map_or(self.last_sent, |at| at.max(self.last_sent));
        let before = match self.last_asked.replace((address, false)) {
            Some((other, true)) if other != address => Before::DeadNeighbour,
            Some((other, false)) if other != address => Before::Other,
            _ => Before::Own,
        };
        let (id, quiet) = (self.last_id, now.saturating_duration_since(last_byte));
        let asked = Asked { expected, profile, id, began: now, sent, timeout_at, quiet, before };
        slaves.expire(now);
        slaves.begin(&asked);
        self.attempt = Some(Attempt {
            asked,
            frame: frame.clone(),
            has_reply,
            will_retry,
            expects_echo: self.config.echo || self.echo.is_expected(slaves, address),
            copy: Return::NotYet,
            heard: Heard::Nothing,
            near_miss: None,
        });
        Outgoing { bytes: frame, speed, timeout: timeout_at - now }
    }

    /// The link has taken the frame, whose last byte is out at `end` or later. Returns the frame.
    pub fn sent_until(&mut self, end: Instant) -> Option<Bytes> {
        let attempt = self.attempt.as_mut()?;
        let later = end.saturating_duration_since(attempt.asked.sent);
        attempt.asked.sent += later;
        attempt.asked.timeout_at += later;
        self.last_sent = attempt.asked.sent;
        if !attempt.has_reply {
            self.turnaround_until = self.last_sent + self.config.turnaround;
        }
        Some(attempt.frame.clone())
    }

    pub fn not_sent(&mut self) {
        self.attempt = None;
    }

    /// [`Self::poll`] must follow each call, which keeps the buffer bounded.
    pub fn receive(&mut self, bytes: &[u8], slaves: &mut Slaves, now: Instant) {
        if self.inbox.last_lump.is_none_or(|last| now > last + self.pace.byte_timeout(bytes.len()))
        {
            self.aftermath.settle_padding(slaves);
        }
        if self.pace.medium.stall == Stall::NoByte {
            self.deafness.heard();
        }
        self.look_for_other_framing(bytes);
        self.inbox.push(bytes, self.pace, now);
    }

    pub fn heard_since(&self, time: Instant) -> bool {
        self.inbox.last_lump >= Some(time)
    }

    /// When [`Self::poll`] is due if no bytes come.
    pub fn deadline(&self) -> Option<Instant> {
        let pause = if let Arrival::Flowing(until) = self.inbox.state { Some(until) } else { None };
        self.attempt_deadline().into_iter().chain(pause).min()
    }

    fn attempt_deadline(&self) -> Option<Instant> {
        let attempt = self.attempt.as_ref()?;
        Some(match self.inbox.state {
            Arrival::Flowing(_) | Arrival::Held(_) if attempt.has_reply => {
                attempt.gives_up_at(&self.inbox, self.pace)
            }
            _ => attempt.ends_at(self.pace),
        })
    }

    /// Says how the transaction ended, if it just did.
    pub fn poll(&mut self, findings: &mut Findings<'_>) -> Option<Ending> {
        let now = findings.now;
        let is_due = |line: &Self| line.attempt_deadline().is_some_and(|at| at <= now);
        let mut ending = self.sort(self.inbox.flow(now), findings);
        if is_due(self) && self.attempt.as_ref().is_some_and(|attempt| attempt.has_reply) {
            ending = self.sort(Flow::Ended, findings);
        }
        if is_due(self) {
            ending = self.end_without_reply(findings);
        }
        // A late reply that has begun is followed to its end.
        if self.inbox.state == Arrival::Empty {
            findings.slaves.expire(now);
        }
        ending
    }
}

pub fn fault(address: Option<u8>, kind: Fault) -> BusEvent {
    BusEvent::Fault { address, kind, count: 1 }
}
