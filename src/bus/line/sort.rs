//! What each thing that arrives means for the transaction on the line.

use std::time::Instant;

use bytes::Bytes;

use super::attempt::{Attempt, Heard, Return};
use super::deafness::Deafness;
use super::{Ending, Findings, Line};
use crate::bus::slaves::{Copies, Slaves, Verdict};
use crate::config::TransactionIds;
use crate::exchange::{BusEvent, Fault, Quirk};
use crate::protocol::expected::Expected;
use crate::protocol::framer::{self, Context, Damage, Flow, Found, Owner, SHORTEST_REPLY};
use crate::protocol::{Framing, ascii, mbap, reply, request, rtu, word};

/// What the bytes that are dealt with mean for those to come.
#[derive(Default)]
pub struct Aftermath {
    /// The length of the run of noise that is going on.
    noise: usize,
    /// The start of a reply that was given up, how many bytes it lacks, and until when they may come.
    cut_off: Option<(Vec<u8>, usize, Instant)>,
    /// The last request, if a copy of it was taken for its confirmation, and when that came.
    confirmed: Option<(Bytes, Return)>,
    /// The slave that has just replied, and the zeros since.
    padding: Option<(u8, usize)>,
}

impl Aftermath {
    pub fn replied(&mut self, address: u8) {
        self.padding = Some((address, 0));
    }

    /// `piece` is the next thing on the line. Anything but zeros ends the padding.
    fn follow(&mut self, piece: &[u8], slaves: &mut Slaves) {
        match &mut self.padding {
            Some((_, zeros)) if piece.iter().all(|&byte| byte == 0) => {
                *zeros = zeros.saturating_add(piece.len())
            }
            _ => self.settle_padding(slaves),
        }
    }

    /// Whatever comes from now on does not belong to the last reply.
    pub fn settle_padding(&mut self, slaves: &mut Slaves) {
        if let Some((address, zeros)) = self.padding.take() {
            slaves.habits_mut(address).padding.learn(zeros);
        }
    }

    pub fn begin(&mut self, slaves: &mut Slaves, now: Instant) {
        self.settle_padding(slaves);
        (self.noise, self.confirmed) = (0, None);
        self.cut_off.take_if(|(_, _, until)| *until <= now);
    }
}

impl Line {
    /// Decides what the received bytes are, as far as that can be told.
    pub(super) fn sort(&mut self, flow: Flow, findings: &mut Findings<'_>) -> Option<Ending> {
        if self.inbox.bytes.is_empty() {
            return None;
        }
        let owed = findings.slaves.owed_replies();
        let next = match self.pace.framing {
            Framing::Rtu => framer::next,
            Framing::Ascii => ascii::next,
            Framing::Mbap => framer::mbap::next,
        };
        let bytes = std::mem::take(&mut self.inbox.bytes);
        let (mut used, mut framed, mut ending) = (0, None, None);
        while let Some((found, size)) =
            next(&bytes[used..], flow, &self.context(used, &owed, findings.slaves))
        {
            let (piece, began) = (&bytes[used..used + size], self.inbox.began[used]);
            if found != Found::Noise || self.inbox.after_silence[used] {
                self.aftermath.noise = 0;
            }
            used += size;
            self.aftermath.follow(piece, findings.slaves);
            if matches!(found, Found::Echo | Found::Frame { .. } | Found::Rest) {
                framed = Some(used);
            }
            match found {
                Found::Echo => self.on_copy(began),
                Found::Rest => self.aftermath.cut_off = None,
                Found::Noise => self.on_noise(size, began, findings),
                Found::Damaged { damage, owner } => {
                    self.on_damaged(damage, owner, piece, began, findings)
                }
                Found::Frame { address, pdu } => {
                    ending = self.on_frame(address, pdu, piece, began, findings).or(ending);
                }
            }
        }
        self.inbox.bytes = bytes;
        self.inbox.consume(used, framed, flow);
        ending
    }

    /// For the undecided bytes from `start` on.
    fn context<'a>(&'a self, start: usize, owed: &'a [Expected], slaves: &Slaves) -> Context<'a> {
        let attempt = self.attempt.as_ref();
        // Where the reply can look like the request, only the setting or earlier echoes tell them apart.
        let may_echo = |attempt: &&Attempt| {
            let request = &attempt.asked.expected.request;
            let may_be_reply = reply::can_begin_like(request)
                || !attempt.asked.expected.strict && !request::is_read(request);
            attempt.echo_is_due() || attempt.copy == Return::NotYet && !may_be_reply
        };
        Context {
            awaited: attempt
                .filter(|attempt| attempt.has_reply)
                .map(|attempt| &attempt.asked.expected),
            overdue: owed,
            echo: attempt.filter(may_echo).map(|attempt| &attempt.frame[..]),
            padding: attempt
                .and_then(|attempt| slaves.habits(attempt.asked.expected.address)?.padding.zeros),
            cut_off: self.aftermath.cut_off.as_ref().map(|(start, lacks, _)| (&start[..], *lacks)),
            after_silence: &self.inbox.after_silence[start..],
        }
    }

    /// A packet that is exactly one frame of the other kind shows a wrong scheme in `device`.
    pub(super) fn look_for_other_framing(&mut self, packet: &[u8]) {
        let Some(attempt) = self.attempt.as_mut().filter(|_| self.pace.medium.may_speak_otherwise)
        else {
            return;
        };
        let is_mbap = mbap::Frame::decode(packet)
            .is_ok_and(|frame| frame.is_some_and(|frame| frame.size() == packet.len()));
        if is_mbap != self.pace.medium.has_transaction_ids
            && is_mbap != rtu::decode(packet).is_some()
        {
            attempt.near_miss = Some(Quirk::Framing);
        }
    }

    fn on_copy(&mut self, began: Instant) {
        if let Some(attempt) = &mut self.attempt {
            attempt.copy = attempt.copy_at(began, self.pace);
        }
    }

    fn on_noise(&mut self, size: usize, began: Instant, findings: &mut Findings<'_>) {
        let (before, after) = (self.aftermath.noise, self.aftermath.noise + size);
        let lost_framing = !self.pace.medium.resynchronises;
        if lost_framing {
            self.deafness = Deafness::FramingLost;
        }
        match &mut self.attempt {
            // The reply cannot be found on this connection any more.
            Some(attempt) if lost_framing => attempt.heard = Heard::DamagedReply,
            Some(attempt) if after >= SHORTEST_REPLY && !self.pace.medium.has_heartbeats => {
                attempt.hear(Heard::Unclear)
            }
            _ => {}
        }
        // A run counts once, and again for each frame's worth if it goes on.
        let runs = |bytes: usize| bytes.div_ceil(rtu::MAX_FRAME);
        // Replies in the other framing are no noise.
        let is_reply = self.attempt.as_ref().is_some_and(|it| it.near_miss == Some(Quirk::Framing));
        if runs(after) > runs(before) && began >= self.turnaround_until && !is_reply {
            findings.fault(self.attempt.as_ref().map(|a| a.asked.expected.address), Fault::Noise);
        }
        self.aftermath.noise = after % (1 << 20);
    }

    fn on_damaged(
        &mut self,
        damage: Damage,
        owner: Owner,
        piece: &[u8],
        began: Instant,
        findings: &mut Findings<'_>,
    ) {
        let kind = match damage {
            Damage::Checksum => Fault::Crc,
            Damage::Truncated(_) => Fault::Truncated,
            Damage::Length => Fault::Mismatch,
        };
        if kind == Fault::Truncated && !self.pace.medium.resynchronises {
            self.deafness = Deafness::FramingLost;
        }
        if let Damage::Truncated(lacks @ SHORTEST_REPLY..) = damage {
            // Its rest may yet come, and the data in that must not pass for a frame.
            let profile = self
                .attempt
                .as_ref()
                .map_or(&self.config.defaults, |attempt| &attempt.asked.profile);
            self.aftermath.cut_off = Some((
                piece.to_vec(),
                lacks,
                began + (profile.timeout + profile.late_window()) * 2,
            ));
        }
        let attempt = match (owner, &mut self.attempt) {
            (Owner::Overdue(address), _) => {
                return findings.fault(Some(address), kind);
            }
            (Owner::Awaited, Some(attempt)) => attempt,
            (Owner::Awaited, None) => return,
        };
        let is_rtu = self.pace.framing == Framing::Rtu;
        if damage == Damage::Length {
            attempt.near_miss = Some(Quirk::Strict);
        } else if is_rtu && damage == Damage::Checksum && framer::has_swapped_crc(piece) {
            attempt.near_miss = Some(Quirk::ReplyCrc);
        } else if damage == Damage::Truncated(1) && rtu::decode(piece).is_some() {
            // Only one cut-off reply in 256 is intact as it stands.
            attempt.near_miss = Some(Quirk::Strict);
        } else {
            findings.fault(Some(attempt.asked.expected.address), kind);
            findings.slaves.damaged(attempt.asked.expected.address);
        }
        let sure = if !is_rtu {
            attempt.asked.expected.from.is_some()
        } else {
            // With no retry to follow, a cut-off reply has been awaited for its whole timeout.
            let in_time =
                damage == Damage::Checksum || attempt.will_retry && self.pace.medium.loses_bytes;
            in_time && attempt.asked.expected.is_surely(piece)
        };
        attempt.hear(if sure && !attempt.echo_is_due() {
            Heard::DamagedReply
        } else {
            Heard::Unclear
        });
    }

    fn on_frame(
        &mut self,
        address: u8,
        pdu: Bytes,
        piece: &[u8],
        began: Instant,
        findings: &mut Findings<'_>,
    ) -> Option<Ending> {
        let checks_ids = self.pace.medium.has_transaction_ids
            && self.config.transaction_ids == TransactionIds::Check;
        let id = word(piece, 0).filter(|_| checks_ids);
        let odd_start = self.pace.framing == Framing::Ascii && piece[0] != b':';
        let awaited = self.attempt.as_ref().filter(|attempt| attempt.has_reply);
        let sender = awaited
            .map(|attempt| &attempt.asked.expected)
            .filter(|e| e.from.is_some() && e.is_from(address));
        findings.slaves.alive(sender.map_or(address, |expected| expected.address));
        self.aftermath.cut_off.take_if(|(start, ..)| start.first() == Some(&address));

        let passes = |attempt: &&Attempt| {
            attempt.asked.expected.accepts(address, &pdu)
                && id.is_none_or(|id| id == attempt.asked.id)
                && !(odd_start && attempt.asked.expected.strict)
        };
        if let Some(attempt) = awaited.filter(passes) {
            if self.config.echo && attempt.copy == Return::NotYet {
                // The request did not go out as it should, so this may answer anything.
                self.attempt.as_mut()?.hear(Heard::Unclear);
                return None;
            }
            let verdict = findings.slaves.judge(
                &attempt.asked,
                (address, &pdu),
                id.is_some(),
                began,
                findings.now,
            );
            if !matches!(verdict, Verdict::Old) {
                if attempt.frame == piece && attempt.copy == Return::NotYet {
                    self.aftermath.confirmed =
                        Some((attempt.frame.clone(), attempt.copy_at(began, self.pace)));
                }
                let asked = if let Verdict::Believed(since) = verdict { Some(since) } else { None };
                return self.end_with_reply(asked, (address, pdu), began, findings);
            }
        }
        let is_owed =
            !odd_start && findings.slaves.take_owed((address, &pdu), id, began, findings.events);
        // A slow device's reply comes by itself. One that the next request sets free is a stuck one's.
        if is_owed && self.attempt.is_none() {
            self.deafness.heard();
        } else if !is_owed
            && !self.note_near_miss(address, &pdu, id)
            && began >= self.turnaround_until
        {
            // After a write that seemed confirmed, this is the real confirmation, or a second one.
            if let Some((_, copy)) = self.aftermath.confirmed.take_if(|(frame, _)| frame == piece)
                && self.pace.medium.has_wire
                && self.echo.spare_copy(findings.slaves, address, copy, Copies::OfWrites)
            {
                findings.events.push(BusEvent::Echo);
            }
            findings.fault(Some(address), Fault::Mismatch);
        }
        None
    }

    /// Returns whether this frame is the first that one key would have made the reply.
    fn note_near_miss(&mut self, address: u8, pdu: &[u8], id: Option<u16>) -> bool {
        let Some(attempt) = self.attempt.as_mut().filter(|attempt| attempt.has_reply) else {
            return false;
        };
        let expected = &attempt.asked.expected;
        let quirk = match (expected.is_from(address), id.is_none_or(|id| id == attempt.asked.id)) {
            (true, true) if expected.has_function(request::function(pdu)) => Quirk::Strict,
            (true, false) if expected.accepts(address, pdu) => Quirk::TransactionIds,
            (false, true) if expected.accepts(expected.address, pdu) => {
                Quirk::ReplyAddress(address)
            }
            _ => {
                // With its id, it is the device's say, however wrong.
                if id == Some(attempt.asked.id) {
                    attempt.hear(Heard::Unclear);
                }
                return false;
            }
        };
        if quirk == Quirk::Strict {
            attempt.hear(Heard::Unclear);
        }
        attempt.near_miss.replace(quirk).is_none()
    }
}
