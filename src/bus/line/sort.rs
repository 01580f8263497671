//! What each thing that arrives means for the transaction on the line.

use std::time::Instant;

use bytes::Bytes;

use super::overdue::Missed;
use super::{Attempt, Ending, Line, SHORTEST_REPLY, fault};
use crate::exchange::{BusEvent, Fault};
use crate::protocol::framer::{self, Context, Damage, Found, Owner};
use crate::protocol::{BROADCAST, Framing, ascii, exception, reply, request, rtu};

impl Line {
    /// Decides what the received bytes are, as far as that can be told.
    pub(super) fn sort_received(
        &mut self,
        now: Instant,
        events: &mut Vec<BusEvent>,
    ) -> Option<Ending> {
        let ended = self.frame_end()? <= now;
        let next = if self.config.framing == Framing::Rtu { framer::next } else { ascii::next };
        let (mut bytes, mut used, mut ending) = (std::mem::take(&mut self.undecided), 0, None);
        while let Some((found, size)) = next(&bytes[used..], ended, &self.context()) {
            let (piece, began) = (&bytes[used..used + size], self.arrivals[used]);
            used += size;
            self.padding.follow(piece);
            if found != Found::Noise {
                self.noise = 0;
            }
            match found {
                Found::Echo => self.on_echo(events),
                Found::Noise => self.on_noise(size, began, events),
                Found::Damaged { damage, owner } => self.on_damaged(damage, owner, piece, events),
                Found::Frame { address, pdu } => {
                    ending = self.on_frame(address, pdu, piece, began, events).or(ending);
                }
            }
        }
        bytes.drain(..used);
        self.arrivals.drain(..used);
        self.undecided = bytes;
        ending
    }

    fn context(&self) -> Context<'_> {
        let attempt = self.attempt.as_ref();
        // Where the reply can look like the request, only the setting or earlier echoes tell them apart.
        let may_echo = |attempt: &&Attempt| {
            let request = &attempt.expected.request;
            !attempt.echoed
                && (self.config.echo || self.hears_itself || !reply::can_begin_like(request))
        };
        Context {
            awaited: attempt.filter(|attempt| attempt.has_reply).map(|attempt| &attempt.expected),
            overdue: self.overdue.replies(),
            padding: attempt.and_then(|attempt| self.padding.of(attempt.expected.address)),
            echo: attempt.filter(may_echo).map(|attempt| &attempt.frame[..]),
        }
    }

    fn on_echo(&mut self, events: &mut Vec<BusEvent>) {
        if let Some(attempt) = &mut self.attempt {
            attempt.echoed = true;
        }
        if !self.config.echo && !std::mem::replace(&mut self.hears_itself, true) {
            events.push(BusEvent::Echo);
        }
    }

    fn on_noise(&mut self, size: usize, began: Instant, events: &mut Vec<BusEvent>) {
        if let Some(attempt) = &mut self.attempt {
            attempt.stray |= self.noise + size >= SHORTEST_REPLY;
        }
        // A run counts once, and again for each frame's worth if it goes on.
        let runs = |bytes: usize| bytes.div_ceil(rtu::MAX_FRAME);
        if runs(self.noise + size) > runs(self.noise) && began >= self.rest_until {
            events.push(fault(self.attempt.as_ref().map(|a| a.expected.address), Fault::Noise));
        }
        self.noise = self.noise.saturating_add(size) % (1 << 20);
    }

    fn on_damaged(
        &mut self,
        damage: Damage,
        owner: Owner,
        piece: &[u8],
        events: &mut Vec<BusEvent>,
    ) {
        let kind = if damage == Damage::Checksum { Fault::Crc } else { Fault::Truncated };
        // A slave that breaks off may only be pausing, or may start again.
        let may_resume = damage == Damage::Truncated && self.config.framing == Framing::Rtu;
        let settled = self.last_heard.unwrap_or(self.last_byte)
            + self.byte_timeout() * if may_resume { 5 } else { 0 };
        match (owner, &mut self.attempt) {
            (Owner::Overdue(address), _) => events.push(fault(Some(address), kind)),
            (Owner::Awaited, Some(attempt)) => {
                events.push(fault(Some(attempt.expected.address), kind));
                let may_be_echo = (self.config.echo || self.hears_itself) && !attempt.echoed;
                let sure =
                    self.config.framing == Framing::Ascii || attempt.expected.is_surely(piece);
                if sure && !may_be_echo && attempt.expected.address != BROADCAST {
                    attempt.garbled = Some(settled);
                } else {
                    attempt.stray = true;
                }
            }
            (Owner::Awaited, None) => {}
        }
    }

    fn on_frame(
        &mut self,
        address: u8,
        pdu: Bytes,
        piece: &[u8],
        began: Instant,
        events: &mut Vec<BusEvent>,
    ) -> Option<Ending> {
        let function = request::function(&pdu);
        let missed = self.overdue.identify(address, function);
        let awaited = |a: &&mut Attempt| a.has_reply && a.expected.claims(address, function);
        let Some(attempt) = self.attempt.as_mut().filter(awaited) else {
            if let Some(Missed { at, timeout }) = missed {
                events.push(BusEvent::Late {
                    address,
                    by: began.saturating_duration_since(at),
                    timeout,
                });
            } else if began >= self.rest_until {
                // After a write that seemed confirmed, this is the real confirmation.
                if !self.config.echo && self.attempt.is_none() && self.last_frame == piece {
                    self.on_echo(events);
                }
                events.push(fault(Some(address), Fault::Mismatch));
            }
            return None;
        };
        let unechoed = self.config.echo && !attempt.echoed;
        if unechoed || attempt.expected.strict && !reply::fits(&attempt.expected.request, &pdu) {
            attempt.stray = true;
            events.extend((!unechoed).then(|| fault(Some(address), Fault::Mismatch)));
            return None;
        }
        let attempt = self.attempt.take()?;
        let after = began.saturating_duration_since(attempt.sent);
        events.push(BusEvent::Responded { address, after, exception: exception::code(&pdu) });
        self.hears_itself = attempt.echoed;
        self.padding.replied(address);
        if attempt.expected.address == BROADCAST {
            // Other slaves may answer too.
            self.rest_until = self.last_byte + self.config.turnaround;
            let until = attempt.timeout_at();
            self.overdue.owe(attempt.expected, until);
        }
        Some(Ending::Reply { pdu, after })
    }
}
