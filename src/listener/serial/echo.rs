//! Whether the port hears its own replies. Pure.
//!
//! An echo is the first frame after a reply, with the same bytes. Most replies can be nothing else
//! when they come back, so one such echo proves that the adapter echoes, whatever the key says.
//!
//! But the reply to a single write is a request too, and an echo that is taken for one repeats the
//! write for ever. Without proof or the key, only silence tells such a loop from a master that
//! repeats its write: the loop ends, whereas the master tries again.

use std::time::{Duration, Instant};

use super::frames::FoundFrame;
use crate::exchange::Rejection;
use crate::protocol::rtu;
use crate::protocol::timing::Speed;

/// An echo that is not late has begun to arrive by this long after the reply's end.
const LATEST: Duration = Duration::from_millis(100);
/// The characters for which a receiver's FIFO waits for more.
const FIFO_IDLE: usize = 5;
/// This copy in a row gets no reply, and so does each at twice the count. A power of two.
const LONGEST_RUN: u32 = 256;

pub struct OwnEcho {
    speed: Speed,
    /// The key `echo`.
    setting: Option<bool>,
    is_proven: bool,
    /// No reply has gone without its echo since the start, or since a run was broken off.
    is_suspected: bool,
    /// Another frame has come in an echo's place, so a long run is far more likely the master's.
    is_unlikely: bool,
    /// The copies of one reply, with no other frame or expected echo between them.
    copies: u32,
    /// The latest reply, until an intact frame follows it.
    last: Option<Sent>,
}

struct Sent {
    frame: Vec<u8>,
    is_like_request: bool,
    late_from: Instant,
    /// A damaged frame has followed, which may have been its echo.
    met_damage: bool,
}

impl OwnEcho {
    pub fn new(setting: Option<bool>, speed: Speed) -> Self {
        let is_suspected = setting.is_none();
        Self {
            speed,
            setting,
            is_proven: false,
            is_suspected,
            is_unlikely: false,
            copies: 0,
            last: None,
        }
    }

    /// The last bit of the reply to `request` leaves at `until`.
    pub fn sent(&mut self, address: u8, request: &[u8], reply: &[u8], until: Instant) {
        self.last = Some(Sent {
            frame: rtu::encode(address, reply),
            // A slave may confirm another value than the one asked, and a master then write that.
            is_like_request: reply == request || matches!(reply, [5 | 6, ..]),
            late_from: until + self.speed.wire_time(FIFO_IDLE) + LATEST,
            met_damage: false,
        });
    }

    /// The bytes that would be an echo, if they arrived `at` that time.
    pub fn awaited(&self, at: Instant) -> Option<&[u8]> {
        let last = self.last.as_ref()?;
        (self.expects(last, at) || self.breaks_run()).then_some(&last.frame)
    }

    fn is_certain(&self) -> bool {
        self.is_proven || self.setting == Some(true)
    }

    fn expects(&self, last: &Sent, at: Instant) -> bool {
        if !last.is_like_request {
            true
        } else if self.is_certain() {
            !last.met_damage || at < last.late_from
        } else {
            self.is_suspected && !last.met_damage
        }
    }

    fn breaks_run(&self) -> bool {
        let count = self.copies.wrapping_add(1);
        let is_denied = self.setting == Some(false) && !self.is_proven;
        !is_denied && count >= LONGEST_RUN && count.is_power_of_two()
    }

    /// `is_in_step` says that `frame` began where the one before it ended.
    /// Returns what the operator should hear of it.
    pub fn heard(
        &mut self,
        frame: &FoundFrame,
        is_in_step: bool,
        at: Instant,
    ) -> Option<Rejection> {
        if *frame == FoundFrame::Damaged {
            self.last.as_mut()?.met_damage = true;
            return None;
        }
        let last = self.last.take()?;
        match frame {
            FoundFrame::OwnEcho if self.expects(&last, at) => {
                self.copies = 0;
                self.is_proven |= !last.is_like_request;
            }
            FoundFrame::OwnEcho => {
                self.copies = self.copies.wrapping_add(1);
                self.is_suspected = !self.is_unlikely;
            }
            FoundFrame::Request { address, pdu }
                if rtu::decode(&last.frame) == Some((*address, pdu)) =>
            {
                self.copies = self.copies.wrapping_add(1);
            }
            _ => {
                self.copies = 0;
                if is_in_step && !last.met_damage {
                    (self.is_suspected, self.is_unlikely) = (false, true);
                }
            }
        }
        match (frame, self.setting) {
            (FoundFrame::OwnEcho, Some(false)) => Some(Rejection::DeniedEcho),
            (FoundFrame::OwnEcho, None) if !self.is_proven => Some(Rejection::Echo),
            _ => None,
        }
    }

    /// When to call [`Self::pass`], unless a frame is arriving.
    pub fn due(&self) -> Option<Instant> {
        let last = self.last.as_ref().filter(|last| !last.met_damage)?;
        self.is_suspected.then_some(last.late_from)
    }

    pub fn pass(&mut self, now: Instant) {
        if self.due().is_some_and(|due| due <= now) {
            self.is_suspected = false;
        }
    }
}
