//! The life of a transaction: silence, the request, and what comes back.
//!
//! ```text
//! idle --begin--> waiting --the reply-----------------------> Reply, or Doubtful if it may be old
//!                    |------the reply, surely but damaged---> Garbled
//!                    |------timeout-------------------------> Silence or Invalid, and
//!                    |                                        the reply stays overdue
//!                    '------last byte out, no reply due-----> Sent, then the turnaround
//! ```
//!
//! [`attempt`] says when a wait ends, which is where a timeout is decided. Bytes wait in the
//! [`inbox`] until [`sort`] can tell what they are. All but the reply is counted and dropped.

mod attempt;
mod deafness;
mod echo;
mod ending;
mod inbox;
mod overdue;
mod pace;
mod padding;
mod slow;
mod sort;
mod usual;

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use bytes::Bytes;

use crate::config::{self, Broadcast, Profile};
use crate::exchange::{BusEvent, Fault};
use crate::protocol::expected::Expected;
use crate::protocol::framer::Flow;
use crate::protocol::{Framing, request};
use attempt::{Attempt, Copy, Heard};
use deafness::Deafness;
use echo::Echo;
pub use ending::Ending;
use inbox::{Inbox, State};
use overdue::Overdue;
use pace::Pace;
use padding::Padding;
use slow::SlowSlaves;
use sort::Aftermath;

/// How long a `tcp://` device is taken to need, until it has answered.
const FIRST_REPLY: Duration = Duration::from_secs(1);

pub struct Line {
    config: config::Bus,
    pace: Pace,
    attempt: Option<Attempt>,
    inbox: Inbox,
    aftermath: Aftermath,
    overdue: Overdue,
    slow: SlowSlaves,
    echo: Echo,
    padding: Padding,
    deafness: Deafness,
    /// The last request's last byte, or when the link was opened.
    last_sent: Instant,
    last_id: u16,
    /// The end of the turnaround after a broadcast.
    turnaround_until: Instant,
    /// When each slave that needs a `rest` has had it.
    rested_at: BTreeMap<u8, Instant>,
    /// The slaves from which an intact frame has come, for the caller to take.
    pub alive: Vec<u8>,
    /// A slave that may be asked sooner than [`Self::blocked_until`] said, for the caller to take.
    pub unblocked: Option<u8>,
}

impl Line {
    pub fn new(config: config::Bus, now: Instant) -> Self {
        Self {
            pace: Pace::new(&config, config.defaults.speed),
            config,
            attempt: None,
            inbox: Inbox::new(),
            aftermath: Aftermath::default(),
            overdue: Overdue::default(),
            slow: SlowSlaves::default(),
            echo: Echo::default(),
            padding: Padding::default(),
            deafness: Deafness::default(),
            last_sent: now,
            last_id: 0,
            turnaround_until: now,
            rested_at: BTreeMap::new(),
            alive: Vec::new(),
            unblocked: None,
        }
    }

    pub fn config(&self) -> &config::Bus {
        &self.config
    }

    pub fn rename(&mut self, name: &str) {
        name.clone_into(&mut self.config.name);
    }

    /// Only between transactions.
    pub fn reconfigure(&mut self, config: config::Bus) {
        if config.link != self.config.link || config.framing != self.config.framing {
            (self.echo, self.deafness, self.inbox) =
                (Echo::default(), Deafness::default(), Inbox::new());
            self.pace = Pace::new(&config, config.defaults.speed);
        }
        self.config = config;
    }

    /// The link has been opened, so nothing is known of the line before `now`.
    pub fn opened(&mut self, now: Instant) {
        self.last_sent = self.last_sent.max(now);
    }

    /// The link has gone. The slave may yet answer the request that was on the line.
    pub fn lost(&mut self) {
        self.inbox = Inbox::new();
        if self.pace.is_network {
            self.deafness = Deafness::default();
        }
        let Some(attempt) = self.attempt.take().filter(|attempt| attempt.has_reply) else { return };
        let timeout = attempt.timeout_at(self.pace);
        if self.pace.framing == Framing::Mbap {
            // Only a converter does that on a new connection, so the wait is as short as it can be.
            let usual = self.slow.longest_usual(attempt.expected.address);
            let until = attempt.sent + usual.map_or(FIRST_REPLY, |usual| usual * 2);
            self.slow.cut_off(&attempt);
            self.overdue.owe(attempt.expected, until.min(timeout));
        } else {
            self.owe(attempt, timeout, true);
        }
    }

    /// Another adapter may take the place of the one that has gone.
    pub fn unplugged(&mut self) {
        if !self.pace.is_network {
            self.echo = Echo::default();
        }
    }

    /// When the link should be opened again, since nothing comes from it that is of use.
    pub fn reopen_at(&self, now: Instant) -> Option<Instant> {
        let connection = self.pace.is_network.then_some(self.config.defaults.offline_after);
        Some(self.deafness.reopen_at(connection, now)?.max(self.turnaround_until))
    }

    pub fn reopening(&mut self, now: Instant) {
        self.inbox = Inbox::new();
        self.deafness.reopened(now);
    }

    pub fn turnaround_until(&self) -> Instant {
        self.turnaround_until
    }

    /// Until when a reply to an earlier request may still come.
    pub fn unsettled_until(&self) -> Instant {
        self.overdue.last_expiry().map_or(self.turnaround_until, |at| at.max(self.turnaround_until))
    }

    /// The silence before a request with `profile`.
    pub fn gap(&self, profile: &Profile) -> Duration {
        self.pace.gap(profile)
    }

    /// When a request may begin, unless more bytes come. A glitch holds it back for only t3.5.
    pub fn free_at(&self, profile: &Profile) -> Instant {
        let after =
            |time: Option<Instant>| time.map_or(self.last_sent, |at| at.max(self.last_sent));
        let begun = match self.inbox.state {
            State::Flowing(until) if self.context(0).owner(&self.inbox.bytes).is_some() => {
                Some(until)
            }
            _ => None,
        };
        (after(self.inbox.last_lump) + self.pace.least_gap(profile))
            .max(after(self.inbox.last_traffic) + self.pace.gap(profile))
            .max(after(self.inbox.busy_until.max(begun)))
            .max(self.turnaround_until)
    }

    /// Until when this request must wait for its slave's `rest`, or for a late reply to another.
    pub fn blocked_until(
        &self,
        address: u8,
        request: &Bytes,
        profile: &Profile,
    ) -> Option<Instant> {
        let is_owed = self.overdue.last_expiry().is_some() && self.has_reply(address, request);
        let late =
            is_owed.then(|| self.overdue.blocks(&self.expected(address, request.clone(), profile)));
        late.flatten().max(self.rested_at.get(&address).copied())
    }

    /// A transaction with `address` has ended.
    pub fn rest(&mut self, address: u8, profile: &Profile, now: Instant) {
        if !profile.rest.is_zero() {
            self.rested_at.insert(address, now + profile.rest);
        }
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
    pub fn clear(&mut self, events: &mut Vec<BusEvent>) -> bool {
        self.sort(Flow::Ended, events);
        !matches!(self.deafness, Deafness::FramingLost)
    }

    /// Returns the frame to send at once. The line must be free and cleared, and the request not blocked.
    pub fn begin(
        &mut self,
        address: u8,
        request: Bytes,
        profile: Arc<Profile>,
        will_retry: bool,
        now: Instant,
    ) -> Bytes {
        // Devices that do not copy the id mostly send 0.
        self.last_id = self.last_id.checked_add(1).unwrap_or(1);
        let frame =
            Bytes::from(self.config.framing.encode_with_id(self.last_id, address, &request));
        self.pace = Pace::new(&self.config, profile.speed);
        let has_reply = self.has_reply(address, &request);
        let expected = self.expected(address, request, &profile);
        self.overdue.expire(now);
        self.slow.begin(&expected, now);
        self.padding.settle();
        self.aftermath.begin(now);
        let sent = now + self.pace.wire_time(frame.len());
        self.attempt = Some(Attempt {
            expected,
            profile,
            frame: frame.clone(),
            id: self.last_id,
            has_reply,
            will_retry,
            sent,
            began: now,
            copy: Copy::NotYet,
            heard: Heard::Nothing,
            near_miss: None,
        });
        frame
    }

    /// The link has taken the frame, whose last byte is out at `end` or later. Returns the frame.
    pub fn sent_until(&mut self, end: Instant) -> Option<Bytes> {
        let attempt = self.attempt.as_mut()?;
        attempt.sent = attempt.sent.max(end);
        self.last_sent = attempt.sent;
        if !attempt.has_reply {
            self.turnaround_until = attempt.sent + self.config.turnaround;
        }
        Some(attempt.frame.clone())
    }

    pub fn not_sent(&mut self) {
        self.attempt = None;
    }

    /// [`Self::poll`] must follow each call, which keeps the buffer bounded.
    pub fn receive(&mut self, bytes: &[u8], now: Instant) {
        if self.inbox.last_lump.is_none_or(|last| now > last + self.pace.byte_timeout(bytes.len()))
        {
            self.padding.settle();
        }
        if !matches!(self.deafness, Deafness::FramingLost) {
            self.deafness = Deafness::Hearing;
        }
        self.look_for_other_framing(bytes);
        self.inbox.push(bytes, self.pace, now);
    }

    pub fn heard_since(&self, time: Instant) -> bool {
        self.inbox.last_lump >= Some(time)
    }

    /// When [`Self::poll`] is due if no bytes come.
    pub fn deadline(&self) -> Option<Instant> {
        let pause = if let State::Flowing(until) = self.inbox.state { Some(until) } else { None };
        self.attempt_deadline().into_iter().chain(pause).min()
    }

    fn attempt_deadline(&self) -> Option<Instant> {
        let attempt = self.attempt.as_ref()?;
        Some(match self.inbox.state {
            State::Flowing(_) | State::Held(_) if attempt.has_reply => {
                attempt.gives_up_at(&self.inbox, self.pace)
            }
            _ => attempt.ends_at(self.pace, self.echo_is_due(attempt)),
        })
    }

    fn echo_is_due(&self, attempt: &Attempt) -> bool {
        attempt.copy == Copy::NotYet
            && (self.config.echo || self.echo.is_expected(attempt.expected.address))
    }

    /// Says how the transaction ended, if it just did.
    pub fn poll(&mut self, now: Instant, events: &mut Vec<BusEvent>) -> Option<Ending> {
        let is_due = |line: &Self| line.attempt_deadline().is_some_and(|at| at <= now);
        let mut ending = self.sort(self.inbox.flow(now), events);
        if is_due(self) && self.attempt.as_ref().is_some_and(|attempt| attempt.has_reply) {
            ending = self.sort(Flow::Ended, events);
        }
        if is_due(self) {
            ending = self.end_without_reply(now, events);
        }
        // A late reply that has begun is followed to its end.
        if self.inbox.state == State::Empty {
            self.overdue.expire(now);
        }
        ending
    }
}

pub fn fault(address: Option<u8>, kind: Fault) -> BusEvent {
    BusEvent::Fault { address, kind, count: 1 }
}
