//! Whether the port hears its own replies. Pure.
//!
//! The reply to a single write has the same bytes as its request. An echo that was taken for a
//! request would repeat the write for ever, so such a copy counts as an echo unless the port seems to
//! have none. The key `echo` settles that. With `"auto"`, what follows each reply is the evidence.
//!
//! A late or lost echo looks like none, and no timing tells every echo from a master's repeat. So a
//! long run of copies is put to the test: one gets no reply. That ends a loop, whereas a master tries
//! again, and its run is next tested at twice the length.

use std::time::{Duration, Instant};

use super::frames::Frame;
use crate::protocol::rtu;
use crate::protocol::timing::Speed;

/// An echo that is not late has begun to arrive by this long after the reply's end.
const LATEST: Duration = Duration::from_millis(100);
/// The characters for which a receiver's FIFO waits for more.
const FIFO_IDLE: usize = 5;
/// The length at which a run is first tested, in each of the two beliefs in no echo. Powers of two.
const RUN_IF_UNHEARD: u32 = 32;
const RUN_IF_ABSENT: u32 = 256;
/// Hasty copies in a row that silence alone excuses. Only a master on a pty can send them.
const MOST_HASTY: u32 = 2;

#[derive(Clone, Copy, PartialEq)]
enum Belief {
    /// By the key, which nothing overrides.
    Set(bool),
    Unknown,
    /// A reply that is not like its request came back.
    Present,
    /// A reply did not come back in time. It may only have been late.
    Unheard,
    /// Another frame came in the place of a reply's echo.
    Absent,
}

pub struct Echo {
    speed: Speed,
    belief: Belief,
    last: Option<Sent>,
    run: Run,
}

struct Sent {
    frame: Vec<u8>,
    is_like_request: bool,
    /// A whole copy before this is hasty: no master could have sent it over a wire yet.
    hasty_until: Instant,
    late_from: Instant,
    since: Since,
}

/// What has been heard since a reply.
#[derive(Clone, Copy, PartialEq)]
enum Since {
    Nothing,
    /// Perhaps its echo.
    Damage,
    Frame,
}

/// The copies of one write, with no other frame or expected echo between them.
#[derive(Default)]
struct Run {
    copies: u32,
    /// How many of the latest were hasty.
    hasty: u32,
}

impl Echo {
    /// `setting` is the key `echo`.
    pub fn new(setting: Option<bool>, speed: Speed) -> Self {
        let belief = setting.map_or(Belief::Unknown, Belief::Set);
        Self { speed, belief, last: None, run: Run::default() }
    }

    /// The reply's last bit leaves at `until`.
    pub fn sent(&mut self, frame: Vec<u8>, is_like_request: bool, until: Instant) {
        let hasty_until = until + self.speed.wire_time(frame.len());
        let late_from = until + self.speed.wire_time(FIFO_IDLE) + LATEST;
        let since = Since::Nothing;
        self.last = Some(Sent { frame, is_like_request, hasty_until, late_from, since });
    }

    /// The bytes that would be an echo, if they arrived `at` that time.
    pub fn awaited(&self, at: Instant) -> Option<&[u8]> {
        let last = self.last.as_ref().filter(|last| last.since != Since::Frame)?;
        let length = self.run.copies.saturating_add(1);
        let is_tested = |first| length >= first && length.is_power_of_two();
        let is_echo = match self.belief {
            Belief::Set(false) => false,
            _ if !last.is_like_request => true,
            Belief::Unheard if self.run.hasty >= MOST_HASTY && at < last.hasty_until => true,
            Belief::Unheard => is_tested(RUN_IF_UNHEARD),
            Belief::Absent => is_tested(RUN_IF_ABSENT),
            _ => last.since == Since::Nothing || is_tested(RUN_IF_UNHEARD),
        };
        is_echo.then_some(&last.frame)
    }

    /// `is_in_step` says that `frame` began where the one before it ended.
    /// Returns whether `frame` was taken for an echo without proof.
    pub fn heard(&mut self, frame: &Frame, is_in_step: bool, at: Instant) -> bool {
        let Some(last) = &mut self.last else { return false };
        let is_copy = match frame {
            Frame::Damaged if last.since == Since::Nothing => {
                last.since = Since::Damage;
                return false;
            }
            Frame::Damaged => return false,
            Frame::Echo => last.is_like_request,
            Frame::Request { address, pdu } => rtu::decode(&last.frame) == Some((*address, pdu)),
            Frame::Foreign => false,
        };
        let since = std::mem::replace(&mut last.since, Since::Frame);
        let is_echo = *frame == Frame::Echo;
        let is_proven = matches!(self.belief, Belief::Present | Belief::Set(true));
        let is_expected = since == Since::Nothing && (is_proven || self.belief == Belief::Unknown);
        if !is_copy || (is_echo && is_expected) {
            self.run = Run::default();
        } else if since != Since::Frame {
            self.run.copies = self.run.copies.saturating_add(1);
            self.run.hasty =
                if at < last.hasty_until { self.run.hasty.saturating_add(1) } else { 0 };
        }
        let takes_its_place = !is_copy && is_in_step && since == Since::Nothing;
        self.belief = match self.belief {
            Belief::Set(_) => self.belief,
            _ if is_echo && !is_copy => Belief::Present,
            Belief::Unheard if is_echo && at < last.late_from => Belief::Unknown,
            Belief::Present if takes_its_place => Belief::Unknown,
            _ if takes_its_place => Belief::Absent,
            belief => belief,
        };
        is_echo && is_copy && !is_proven
    }

    /// When to call [`Self::pass`], unless a frame is arriving.
    pub fn due(&self) -> Option<Instant> {
        let last = self.last.as_ref().filter(|last| last.since == Since::Nothing)?;
        (self.belief == Belief::Unknown).then_some(last.late_from)
    }

    pub fn pass(&mut self, now: Instant) {
        if self.due().is_some_and(|due| due <= now) {
            self.belief = Belief::Unheard;
        }
    }
}
