//! Takes a slave's part on a master's line: hears requests, and replies only in turn. Pure.
//!
//! It is our turn from the end of a request to us until `reply_within` has passed or another frame
//! begins. A reply goes out only in its own request's turn, after t3.5 of silence.

use std::time::{Duration, Instant};

use bytes::Bytes;

use super::echo::OwnEcho;
use super::frames::{FoundFrame, Framer};
use crate::config::SerialListener;
use crate::exchange::Rejection;
use crate::protocol::{BROADCAST, request, rtu};

/// The most that is left of a turn when the listener stops.
const LAST_TURN: Duration = Duration::from_secs(1);
/// After a stall, Linux's usb-serial never receives again, with no error. That looks like a quiet
/// master, so the port is reopened after this much silence. A request that begins just then is lost,
/// so it is a prime number of seconds, which stays out of step with the usual polling periods.
const LONGEST_SILENCE: Duration = Duration::from_secs(37);

/// What the rest of the gateway must hear of.
#[derive(Debug, PartialEq)]
pub enum Notice {
    /// Its answer goes to [`Responder::answer`] with this number.
    Request {
        number: u16,
        address: u8,
        pdu: Bytes,
        start_by: Instant,
    },
    /// The last request can no longer be answered, so it must not be started.
    Withdrawal,
    Broadcast(Bytes),
    Dropped(Rejection),
}

#[derive(Debug, PartialEq)]
pub enum Instruction {
    /// Send this at once, and then call [`Responder::sent`].
    Transmit(Vec<u8>),
    /// Close the port and open it again, at once.
    Reopen,
    Wait(Instant),
}

struct Floor {
    address: u8,
    request: Bytes,
    ends: Instant,
    stage: Stage,
}

enum Stage {
    /// The rest of its lump may yet show that the master has moved on.
    Heard,
    Asked,
    Answered(Bytes),
}

pub struct Responder {
    config: SerialListener,
    framer: Framer,
    echo: OwnEcho,
    turn: Option<Floor>,
    /// Of the latest request.
    pub number: u16,
    heard_at: Instant,
    sending_until: Instant,
    opened_at: Instant,
    stopping: bool,
    pub notices: Vec<Notice>,
}

impl Responder {
    pub fn new(config: SerialListener, number: u16, now: Instant) -> Self {
        Self {
            framer: Framer::new(config.units.clone()),
            echo: OwnEcho::new(config.echo, config.port.speed),
            config,
            turn: None,
            number,
            heard_at: now,
            sending_until: now,
            opened_at: now,
            stopping: false,
            notices: Vec::new(),
        }
    }

    pub fn receive(&mut self, lump: &[u8], now: Instant) {
        self.heard_at = now;
        self.framer.push(lump);
        while let Some(frame) = self.framer.next(self.echo.awaited(now)) {
            self.hear(frame, true);
        }
        // One byte may be noise, and only holds the reply back until that is known.
        if self.framer.unframed() > 1 {
            self.lose_turn(Rejection::Superseded);
        }
    }

    fn hear(&mut self, frame: FoundFrame, is_in_step: bool) {
        self.lose_turn(Rejection::Superseded);
        let trouble = self.echo.heard(&frame, is_in_step, self.heard_at);
        self.notices.extend(trouble.map(Notice::Dropped));
        match frame {
            FoundFrame::Request { .. } if self.stopping => {}
            FoundFrame::Request { address: BROADCAST, pdu } => {
                self.notices.extend((!request::is_read(&pdu)).then_some(Notice::Broadcast(pdu)));
            }
            FoundFrame::Request { address, pdu } => {
                let ends = self.heard_at + self.config.reply_within;
                self.turn = Some(Floor { address, request: pdu, ends, stage: Stage::Heard });
                self.number = self.number.wrapping_add(1);
            }
            FoundFrame::Damaged => self.notices.push(Notice::Dropped(Rejection::Damaged)),
            FoundFrame::OwnEcho | FoundFrame::Foreign => {}
        }
    }

    fn lose_turn(&mut self, why: Rejection) {
        if let Some(turn) = self.turn.take() {
            self.notices.extend(matches!(turn.stage, Stage::Asked).then_some(Notice::Withdrawal));
            self.notices.push(Notice::Dropped(why));
        }
    }

    /// Some requests have no reply.
    pub fn answer(&mut self, number: u16, reply: Option<Bytes>) {
        let is_awaited =
            |turn: &mut Floor| number == self.number && matches!(turn.stage, Stage::Asked);
        if let Some(turn) = self.turn.take_if(is_awaited) {
            self.turn = reply.map(|reply| Floor { stage: Stage::Answered(reply), ..turn });
        }
    }

    /// All bytes that arrived before `now` must have been received.
    pub fn poll(&mut self, now: Instant) -> Instruction {
        if self.pause_at().is_some_and(|pause| pause <= now)
            && let Some(frame) = self.framer.end(self.echo.awaited(self.heard_at))
        {
            self.hear(frame, false);
        }
        // What is arriving may yet prove to be the echo.
        let is_quiet = !self.framer.is_within_frame();
        if is_quiet {
            self.echo.pass(now);
        }
        if self.turn.as_ref().is_some_and(|turn| turn.ends <= now) {
            self.lose_turn(Rejection::Late);
        }
        let (pause_at, mut reply_at) = (self.pause_at(), None);
        if let Some(Floor { address, request, ends, stage }) = &mut self.turn {
            match stage {
                Stage::Heard => {
                    let (number, address, pdu) = (self.number, *address, request.clone());
                    self.notices.push(Notice::Request { number, address, pdu, start_by: *ends });
                    *stage = Stage::Asked;
                }
                Stage::Answered(reply) if pause_at.is_none() => {
                    let at = self.heard_at.max(self.sending_until) + self.config.port.speed.t35();
                    if at <= now {
                        return Instruction::Transmit(rtu::encode(*address, reply));
                    }
                    reply_at = Some(at);
                }
                Stage::Asked | Stage::Answered(_) => {}
            }
        }
        let ends = self.turn.as_ref().map(|turn| turn.ends);
        let closes = Some(self.sending_until).filter(|until| self.stopping && *until > now);
        let times = [pause_at, reply_at, ends, closes, self.echo.due().filter(|_| is_quiet)];
        match times.into_iter().flatten().min() {
            Some(due) => Instruction::Wait(due),
            None => self.idle(now),
        }
    }

    /// No frame is arriving, and no reply is owed.
    fn idle(&mut self, now: Instant) -> Instruction {
        let reopen_at = self.heard_at.max(self.sending_until).max(self.opened_at) + LONGEST_SILENCE;
        if now < reopen_at {
            return Instruction::Wait(reopen_at);
        }
        self.opened_at = now;
        Instruction::Reopen
    }

    /// The reply's last bit leaves at `until`.
    pub fn sent(&mut self, until: Instant) {
        self.sending_until = until;
        if let Some(Floor { address, request, stage: Stage::Answered(reply), .. }) =
            self.turn.take()
        {
            self.echo.sent(address, &request, &reply, until);
        }
    }

    fn pause_at(&self) -> Option<Instant> {
        let pause = self.config.byte_timeout.unwrap_or(self.framer.pause(self.config.port.speed));
        (self.framer.unframed() > 0).then(|| self.heard_at + pause)
    }

    /// Takes no more requests, but finishes the turn that has begun.
    pub fn stop(&mut self, now: Instant) {
        self.stopping = true;
        self.turn.iter_mut().for_each(|turn| turn.ends = turn.ends.min(now + LAST_TURN));
    }

    pub fn has_stopped(&self, now: Instant) -> bool {
        self.stopping && self.turn.is_none() && self.sending_until <= now
    }
}
