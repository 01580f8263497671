//! How an attempt ends, and what the line keeps of it.

use std::time::{Duration, Instant};

use bytes::Bytes;

use super::attempt::{Attempt, Heard, Return};
use super::capabilities::Stall;
use super::deafness::Deafness;
use super::{Findings, Line, fault};
use crate::bus::slaves::{Asked, Copies};
use crate::exchange::{BusEvent, Fault, Quirk};
use crate::link::Feedback;
use crate::protocol::expected::Expected;
use crate::protocol::{exception, reply, request};

#[derive(Clone, Debug, PartialEq)]
pub enum Ending {
    /// It began `after` the request, and its values are no older than `asked`.
    Reply { pdu: Bytes, after: Duration, asked: Instant },
    /// A reply came, but it may be to an earlier request. The read must be repeated.
    Doubtful,
    /// The request has no reply by definition.
    Sent,
    /// The slave answered, but not intact.
    Garbled,
    /// Something came before the timeout, but not the reply.
    Invalid,
    /// Nothing came that can have been the reply. If it `is_utter`, no odd one did either.
    Silence { is_utter: bool },
    /// The connection ended under the request.
    Disconnected,
    /// The link cannot be used.
    Down,
}

impl Line {
    /// `pdu` is what came in answer to the attempt. Unless it is doubted, its values are from `asked` on.
    pub(super) fn end_with_reply(
        &mut self,
        asked: Option<Instant>,
        (address, pdu): (u8, Bytes),
        began: Instant,
        findings: &mut Findings<'_>,
    ) -> Option<Ending> {
        let attempt = self.attempt.take()?;
        let Asked { ref expected, sent, timeout_at, .. } = attempt.asked;
        let slave = if expected.from.is_some() { expected.address } else { address };
        findings.events.extend(attempt.near_miss.map(|quirk| mismatch(slave, quirk)));
        match attempt.copy {
            Return::NotYet if attempt.heard == Heard::Nothing => {
                self.echo.reply_without_copy(findings.slaves, expected.address)
            }
            Return::NotYet => {}
            copy => self.spare_copy(expected, copy, findings),
        }
        self.aftermath.replied(slave);
        self.deafness.heard();
        findings.feedback.push(Feedback::Reply);
        if expected.from.is_none() {
            // Other slaves may answer the broadcast too.
            self.turnaround_until = self.inbox.last_lump.unwrap_or(began) + self.config.turnaround;
            findings.slaves.may_stray(&attempt.asked, timeout_at);
        }
        let Some(asked) = asked else { return Some(Ending::Doubtful) };
        let (after, exception) = (began.saturating_duration_since(sent), exception::code(&pdu));
        findings.events.push(BusEvent::Responded { address: slave, after, exception });
        Some(Ending::Reply { pdu, after, asked })
    }

    pub(super) fn end_without_reply(&mut self, findings: &mut Findings<'_>) -> Option<Ending> {
        let mut attempt = self.attempt.take()?;
        let address = attempt.asked.expected.address;
        if !attempt.has_reply {
            // A slave without a listen-only mode answers that request with an exception.
            let asked @ Asked { expected, profile, timeout_at, .. } = &attempt.asked;
            if expected.from.is_some() {
                findings.slaves.may_stray(asked, *timeout_at + profile.late_window());
            }
            return Some(Ending::Sent);
        }
        self.weigh_lone_copy(&mut attempt, findings);
        let is_connection = self.pace.medium.stall == Stall::NoValidReply;
        if let Some(quirk) = attempt.near_miss {
            let may_be_stuck = is_connection && self.config.defaults.offline_after > 0;
            let is_named = findings.slaves.odd(&attempt.asked, quirk, may_be_stuck, findings.now);
            let unnamed = || fault(Some(address), quirk.fault());
            findings.events.push(if is_named {
                BusEvent::Quirk { address, quirk }
            } else {
                unnamed()
            });
        }
        if is_connection || !self.heard_since(attempt.asked.began) {
            self.deafness.missed(attempt.asked.sent);
        }
        if attempt.heard == Heard::DamagedReply {
            match self.deafness {
                // What broke the stream may not have been the reply, which can come on the next one.
                Deafness::FramingLost => {
                    findings.slaves.cut_off(&attempt.asked, self.pace.medium.has_transaction_ids)
                }
                _ => findings.slaves.garbled(&attempt.asked, findings.now),
            }
            return Some(Ending::Garbled);
        }
        if self.config.echo && attempt.copy == Return::NotYet {
            findings.fault(Some(address), Fault::Echo);
        }
        let is_silent = attempt.heard == Heard::Nothing && attempt.near_miss.is_none();
        if is_silent {
            findings.fault(Some(address), Fault::Timeout);
        }
        self.last_asked = Some((address, is_silent));
        findings.slaves.missed(&attempt.asked, is_silent, findings.now);
        Some(match attempt.heard {
            Heard::Nothing => Ending::Silence { is_utter: is_silent },
            Heard::DamagedReply | Heard::Unclear => Ending::Invalid,
        })
    }

    fn weigh_lone_copy(&mut self, attempt: &mut Attempt, findings: &mut Findings<'_>) {
        let expected = &attempt.asked.expected;
        match attempt.copy {
            Return::NotYet => {}
            _ if self.config.echo => {}
            Return::InTime if !request::is_read(&expected.request) => {
                if !attempt.expects_echo && !reply::can_begin_like(&expected.request) {
                    // It confirms with the whole request.
                    attempt.near_miss = attempt.near_miss.or(Some(Quirk::Strict));
                }
                self.echo.lone_copy(findings.slaves, expected.address);
            }
            copy => self.spare_copy(expected, copy, findings),
        }
    }

    fn spare_copy(&mut self, expected: &Expected, copy: Return, findings: &mut Findings<'_>) {
        // The loopback test is the one read that is answered by its copy.
        let is_read =
            request::is_read(&expected.request) && request::function(&expected.request) != 8;
        let of = if is_read { Copies::OfReads } else { Copies::OfWrites };
        if !self.config.echo && self.echo.spare_copy(findings.slaves, expected.address, copy, of) {
            findings.events.push(BusEvent::Echo);
        }
    }
}

/// The real reply has come after all, so what was nearly one was just a wrong frame.
fn mismatch(asked: u8, quirk: Quirk) -> BusEvent {
    match quirk {
        Quirk::ReplyAddress(from) => fault(Some(from), Fault::Mismatch),
        Quirk::ReplyCrc => fault(Some(asked), Fault::Crc),
        Quirk::Strict | Quirk::TransactionIds | Quirk::Framing => {
            fault(Some(asked), Fault::Mismatch)
        }
    }
}
