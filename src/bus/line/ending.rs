//! How an attempt ends, and what the line keeps of it.

use std::time::{Duration, Instant};

use bytes::Bytes;

use super::attempt::{Attempt, Copy, Heard};
use super::slow::Verdict;
use super::{Line, fault};
use crate::exchange::{BusEvent, Fault, Quirk};
use crate::protocol::{exception, reply, request};

#[derive(Clone, Debug, PartialEq)]
pub enum Ending {
    /// It began `after` the request, and its values are no older than `asked`.
    Reply {
        pdu: Bytes,
        after: Duration,
        asked: Instant,
    },
    /// A reply came, but it may be to an earlier request. The read must be repeated.
    Doubtful,
    /// The request has no reply by definition.
    Sent,
    /// The slave answered, but not intact.
    Garbled,
    /// Something came before the timeout, but not the reply.
    Invalid,
    Silence,
    /// The connection ended under the request.
    Disconnected,
    /// The link cannot be used.
    Down,
}

impl Line {
    /// `pdu` is what came in answer to the attempt.
    pub(super) fn end_with_reply(
        &mut self,
        verdict: Verdict,
        address: u8,
        pdu: Bytes,
        began: Instant,
        events: &mut Vec<BusEvent>,
    ) -> Option<Ending> {
        let attempt = self.attempt.take()?;
        let after = began.saturating_duration_since(attempt.sent);
        let slave =
            if attempt.expected.from.is_some() { attempt.expected.address } else { address };
        events.extend(attempt.near_miss.map(|quirk| mismatch(slave, quirk)));
        match attempt.copy {
            Copy::NotYet if attempt.heard == Heard::Nothing => {
                self.echo.reply_without_copy(attempt.expected.address)
            }
            Copy::NotYet => {}
            copy => self.spare_copy(&attempt, copy, events),
        }
        self.padding.replied(slave);
        let (ending, mut owed_until) = match verdict {
            Verdict::Believed { asked, watch_until } => {
                events.push(BusEvent::Responded {
                    address: slave,
                    after,
                    exception: exception::code(&pdu),
                });
                (Ending::Reply { pdu, after, asked }, watch_until)
            }
            Verdict::Unproven { watch_until } => (Ending::Invalid, Some(watch_until)),
            Verdict::Repeat | Verdict::Late => (Ending::Doubtful, None),
        };
        events.extend((!matches!(ending, Ending::Reply { .. })).then_some(BusEvent::Doubted));
        if attempt.expected.from.is_none() {
            // Other slaves may answer the broadcast too.
            self.turnaround_until = self.inbox.last_lump.unwrap_or(began) + self.config.turnaround;
            owed_until = owed_until.max(Some(attempt.timeout_at(self.pace)));
        }
        if let Some(until) = owed_until {
            self.overdue.owe(attempt.expected, until);
        }
        Some(ending)
    }

    pub(super) fn end_without_reply(
        &mut self,
        now: Instant,
        events: &mut Vec<BusEvent>,
    ) -> Option<Ending> {
        let mut attempt = self.attempt.take()?;
        let (address, timeout) = (attempt.expected.address, now.max(attempt.timeout_at(self.pace)));
        if !attempt.has_reply {
            // A slave without a listen-only mode answers that request with an exception.
            if attempt.expected.from.is_some() {
                self.overdue.owe(attempt.expected, timeout + attempt.profile.late_window());
            }
            return Some(Ending::Sent);
        }
        self.weigh_lone_copy(&mut attempt, events);
        events.extend(attempt.near_miss.map(|quirk| BusEvent::Quirk { address, quirk }));
        if attempt.heard == Heard::DamagedReply {
            self.slow.exchange(&attempt);
            return Some(Ending::Garbled);
        }
        if self.config.echo && attempt.copy == Copy::NotYet {
            events.push(fault(Some(address), Fault::Echo));
        }
        let silent = attempt.heard == Heard::Nothing;
        events.extend(
            (silent && attempt.near_miss.is_none()).then(|| fault(Some(address), Fault::Timeout)),
        );
        if !self.heard_since(attempt.began) {
            self.deafness.missed(attempt.sent);
        }
        self.owe(attempt, timeout, false);
        Some(if silent { Ending::Silence } else { Ending::Invalid })
    }

    /// The reply to `attempt` may still come, since it had not by `timeout` or the link was cut off.
    pub(super) fn owe(&mut self, attempt: Attempt, timeout: Instant, is_cut_off: bool) {
        let window = timeout + attempt.profile.late_window();
        let delivery = self.pace.delivery(attempt.expected.size());
        let until = self
            .slow
            .missed(&attempt, is_cut_off)
            .map_or(window, |slow| window.max(slow + delivery));
        self.overdue.owe(attempt.expected, until);
    }

    fn weigh_lone_copy(&mut self, attempt: &mut Attempt, events: &mut Vec<BusEvent>) {
        let expected = &attempt.expected;
        match attempt.copy {
            Copy::NotYet => {}
            _ if self.config.echo => {}
            Copy::InTime if !request::is_read(&expected.request) => {
                if !self.echo.is_expected(expected.address)
                    && !reply::can_begin_like(&expected.request)
                {
                    // It confirms with the whole request.
                    attempt.near_miss = attempt.near_miss.or(Some(Quirk::Strict));
                }
                self.echo.lone_copy(expected.address);
            }
            copy => self.spare_copy(attempt, copy, events),
        }
    }

    fn spare_copy(
        &mut self,
        Attempt { expected, .. }: &Attempt,
        copy: Copy,
        events: &mut Vec<BusEvent>,
    ) {
        // The loopback test is the one read that is answered by its copy.
        let of_read =
            request::is_read(&expected.request) && request::function(&expected.request) != 8;
        if !self.config.echo && self.echo.spare_copy(expected.address, copy, of_read) {
            events.push(BusEvent::Echo);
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
