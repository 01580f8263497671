//! Follows a line that has another master, and keeps what that reads. Pure: time is an argument.
//!
//! [`frames`] cuts the bytes into frames, and this file pairs each reply with its request.
//! [`slaves`] says whether the reply may be an older one, and [`polls`] keeps its values.

mod frames;
mod polls;
mod slaves;

#[cfg(test)]
mod tests;

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use bytes::Bytes;

use crate::config::{self, Profile};
use crate::exchange::{BusEvent, Fault, Hearing, LineCounts};
use crate::protocol::expected::Expected;
use crate::protocol::finder::{self, intact};
use crate::protocol::{BROADCAST, Length, exception, reply, request, rtu};
use frames::{Content, Cutter, Piece};
use polls::{PollKey, Polls};
use slaves::OverheardSlave;

/// For so many timeouts, a request may still get its reply.
const PATIENCE: u32 = 10;
/// The frame of a read.
const READ_SIZE: usize = 8;

/// The last frame on the line, if that was a request.
struct Awaited {
    expected: Expected,
    asked: Instant,
    until: Instant,
}

pub struct Overhearer {
    config: config::Bus,
    cutter: Cutter,
    /// When the line will have paused, if bytes are waiting for that.
    pause_at: Option<Instant>,
    awaited: Option<Awaited>,
    /// The last thing on the line was an intact frame, so no request has been missed.
    is_in_step: bool,
    polls: Polls,
    slaves: BTreeMap<u8, OverheardSlave>,
    counts: LineCounts,
    /// For the caller to take.
    pub events: Vec<BusEvent>,
}

impl Overhearer {
    pub fn new(config: config::Bus) -> Self {
        Self {
            cutter: Cutter::new(config.framing),
            config,
            pause_at: None,
            awaited: None,
            is_in_step: false,
            polls: Polls::default(),
            slaves: BTreeMap::new(),
            counts: LineCounts::default(),
            events: Vec::new(),
        }
    }

    pub fn config(&self) -> &config::Bus {
        &self.config
    }

    /// For settings with the same link and framing.
    pub fn reconfigure(&mut self, config: config::Bus) {
        self.config = config;
    }

    pub fn counts(&self) -> LineCounts {
        self.counts
    }

    pub fn hearing(&self) -> Hearing {
        Hearing { counts: self.counts, polls: self.polls.list() }
    }

    pub fn receive(&mut self, lump: &[u8], now: Instant) {
        self.events.push(BusEvent::Received(Bytes::copy_from_slice(lump)));
        self.cutter.push(lump, now);
        self.cut(false);
        let pause = finder::pause(self.config.defaults.speed, usize::MAX);
        self.pause_at = (self.cutter.uncut() > 0).then_some(now + pause);
    }

    /// When [`Self::settle`] is due.
    pub fn deadline(&self) -> Option<Instant> {
        self.pause_at.or(self.awaited.as_ref().map(|awaited| awaited.until))
    }

    /// All bytes up to `now` have been received.
    pub fn settle(&mut self, now: Instant) {
        if self.pause_at.take_if(|at| *at <= now).is_some() {
            self.cut(true);
        }
        if self.pause_at.is_none() && self.awaited.as_ref().is_some_and(|it| it.until <= now) {
            self.miss(Fault::Timeout);
        }
    }

    /// No more bytes will come, so those that wait for a pause are counted now.
    pub fn finish(&mut self) {
        self.cut(true);
    }

    /// Some of the line's traffic goes unheard, and that may be writes.
    pub fn interrupt(&mut self) {
        (self.cutter, self.pause_at, self.awaited) = (Cutter::new(self.config.framing), None, None);
        self.is_in_step = false;
        self.polls.forget_values();
        for (address, slave) in &mut self.slaves {
            slave.lost(*address, &mut self.events);
        }
    }

    /// The reply to `read`, if each of its items was overheard at most `age` ago.
    pub fn reply(&self, address: u8, read: &[u8], age: Duration, now: Instant) -> Option<Bytes> {
        self.polls.reply(PollKey::of(address, read)?, age, now)
    }

    fn cut(&mut self, paused: bool) {
        loop {
            let (awaited, polls) = (self.awaited.as_ref(), &self.polls);
            let size = |bytes: &[u8]| awaited.map_or(Length::Unknown, |it| it.size(bytes, polls));
            let Some(Piece { content, size, at }) = self.cutter.next(paused, size) else { return };
            let is_intact = matches!(content, Content::Intact { .. });
            match content {
                Content::Intact { address, pdu } => self.take_frame(address, pdu, size, at),
                Content::Noise(start) => self.take_noise(&start, size),
            }
            self.is_in_step = is_intact;
        }
    }

    fn take_noise(&mut self, start: &[u8], size: usize) {
        self.counts.noise_bytes += size as u64;
        let is_reply = self.awaited.as_ref().is_some_and(|it| it.expected.is_surely(start));
        if !is_reply {
            self.fault(None, Fault::Noise);
        }
        self.miss(if is_reply { Fault::Crc } else { Fault::Noise });
    }

    fn take_frame(&mut self, address: u8, pdu: Bytes, size: usize, at: Instant) {
        self.counts.frames += 1;
        self.counts.frame_bytes += size as u64;
        let is_reply =
            |it: &mut Awaited| at < it.until && it.is_answered_by(address, &pdu, &self.polls);
        if let Some(awaited) = self.awaited.take_if(is_reply) {
            return self.take_reply(awaited, &pdu, size, at);
        }
        self.miss(Fault::Timeout);
        let whole = Length::Known(pdu.len());
        let is_request = request::length(&pdu) == whole && request::is_well_formed(&pdu);
        if is_request || reply::length(&pdu, None) != whole {
            return self.take_request(address, pdu, size, at);
        }
        if matches!(request::function(&pdu), 15 | 16) {
            // The write itself may have been damaged only on its way to us.
            self.polls.written(address, &pdu);
        }
        let was_owed = self.slaves.get_mut(&address).is_some_and(|slave| slave.pays(&pdu));
        if self.is_in_step {
            self.fault(Some(address), if was_owed { Fault::Late } else { Fault::Mismatch });
        }
    }

    fn take_request(&mut self, address: u8, request: Bytes, size: usize, at: Instant) {
        let speed = self.config.defaults.speed;
        self.events.push(BusEvent::Occupied(speed.wire_time(size) + speed.t35()));
        self.polls.written(address, &request);
        if address == BROADCAST || request::is_unanswered(&request) {
            return;
        }
        PollKey::of(address, &request).into_iter().for_each(|read| self.polls.asked(read, at));
        let (from, crc) = (Some(address), rtu::CrcOrder::Standard);
        let expected = Expected { address, from, request, strict: true, crc };
        let until = at + self.profile(address).timeout * PATIENCE;
        self.awaited = Some(Awaited { expected, asked: at, until });
    }

    fn take_reply(&mut self, awaited: Awaited, reply: &Bytes, size: usize, at: Instant) {
        let Expected { address, request, .. } = awaited.expected;
        let took = at.saturating_duration_since(awaited.asked);
        let after = took.saturating_sub(self.config.defaults.speed.wire_time(size));
        let slave = self.slaves.entry(address).or_default();
        if let Some(read) = PollKey::of(address, &request) {
            self.polls.answered(read, reply, after, slave.is_doubted(&request, reply, at));
        }
        // Where a reply looks like its request, it may as well be the master's next try.
        if matches!(request::function(reply), 1..=4 | 15 | 16 | 23 | exception::FLAG..) {
            slave.owes_nothing();
        }
        self.counts.exchanges += 1;
        self.events.push(BusEvent::Responded { address, after, exception: exception::code(reply) });
        slave.answered(address, &mut self.events);
    }

    /// What followed the last request, if there is one, was not its reply but this.
    fn miss(&mut self, kind: Fault) {
        let Some(Awaited { expected, until, .. }) = self.awaited.take() else { return };
        let Expected { address, request, .. } = expected;
        let offline_after = self.profile(address).offline_after;
        // Noise may have hidden a reply, so it says nothing about the slave.
        if kind != Fault::Noise {
            self.fault(Some(address), kind);
            let slave = self.slaves.entry(address).or_default();
            slave.missed(address, kind == Fault::Crc, offline_after, &mut self.events);
        }
        if let Some(read) = PollKey::of(address, &request) {
            self.polls.missed(read);
            if kind != Fault::Crc {
                self.slaves.entry(address).or_default().owes(&request, until);
            }
        }
    }

    fn fault(&mut self, address: Option<u8>, kind: Fault) {
        self.events.push(BusEvent::Fault { address, kind, count: 1 });
    }

    fn profile(&self, address: u8) -> &Profile {
        let own = self.config.slaves.iter().find(|(of, _)| *of == address);
        own.map_or(&self.config.defaults, |(_, profile)| profile)
    }
}

impl Awaited {
    /// The size of the RTU reply, if `bytes` may begin with it.
    fn size(&self, bytes: &[u8], polls: &Polls) -> Length {
        if !self.expected.may_begin(bytes) {
            return Length::Unknown;
        }
        let size = match reply::length(&bytes[1..], Some(&self.expected.request)) {
            Length::Known(length) => length + rtu::OVERHEAD,
            other => return other,
        };
        // A frame keeps its right CRC if zeros follow, so a read and noise can look like a reply.
        // One real reply in 256 ends in a zero, but hardly any in two.
        let is_read = intact(bytes, Length::Known(READ_SIZE)).is_some()
            && PollKey::of(bytes[0], &bytes[1..6]).is_some()
            && (size > READ_SIZE + 1 || self.is_usual_read(&bytes[1..6], polls));
        if is_read { Length::Unknown } else { Length::Known(size) }
    }

    fn is_answered_by(&self, address: u8, pdu: &[u8], polls: &Polls) -> bool {
        self.expected.accepts(address, pdu) && !self.is_usual_read(pdu, polls)
    }

    /// Whether `pdu` is this read again, or another that the master is known to send.
    fn is_usual_read(&self, pdu: &[u8], polls: &Polls) -> bool {
        let is_usual = |read| *pdu == self.expected.request || polls.is_established(read);
        PollKey::of(self.expected.address, pdu).is_some_and(is_usual)
    }
}
