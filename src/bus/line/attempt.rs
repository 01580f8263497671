//! One request on the line: what has come back so far, and when the wait for more ends.

use std::sync::Arc;
use std::time::Instant;

use bytes::Bytes;

use super::inbox::{Inbox, State};
use super::pace::Pace;
use crate::config::Profile;
use crate::exchange::Quirk;
use crate::protocol::expected::Expected;

/// What has come that may have been meant as the reply.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Heard {
    Nothing,
    /// Surely the reply, but damaged. The slave has had its say.
    DamagedReply,
    /// Perhaps the reply, perhaps noise ahead of it. The timeout keeps running.
    Unclear,
}

/// Whether the request's own bytes have come back.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Copy {
    NotYet,
    /// Before a slave could have sent so many.
    Early,
    InTime,
}

pub struct Attempt {
    pub expected: Expected,
    pub profile: Arc<Profile>,
    pub frame: Bytes,
    /// The transaction id, on `tcp://`.
    pub id: u16,
    /// A broadcast has none.
    pub has_reply: bool,
    /// A damaged reply would be followed by another try.
    pub will_retry: bool,
    /// When the request was handed to the link, and when its last byte is out at the latest.
    pub began: Instant,
    pub sent: Instant,
    pub copy: Copy,
    pub heard: Heard,
    /// A frame has come that would be the reply with another setting.
    pub near_miss: Option<Quirk>,
}

impl Attempt {
    pub fn hear(&mut self, heard: Heard) {
        if self.heard != Heard::Unclear {
            self.heard = heard;
        }
    }

    /// What a copy of the request is that `began` then. A converter's line may be faster than `baud` says.
    pub fn copy_at(&self, began: Instant, pace: Pace) -> Copy {
        if !pace.is_network && began < self.began + pace.wire_time(self.frame.len()) {
            Copy::Early
        } else {
            Copy::InTime
        }
    }

    /// `timeout` is to the reply's first byte on the wire, which reaches us later.
    pub fn timeout_at(&self, pace: Pace) -> Instant {
        self.sent + self.profile.timeout + pace.delivery(self.expected.size())
    }

    /// When the attempt is over if nothing more comes, and no bytes are undecided.
    pub fn ends_at(&self, pace: Pace, echo_is_due: bool) -> Instant {
        match (self.has_reply, self.heard) {
            (false, _) if echo_is_due => self.sent + pace.delivery(Some(self.frame.len())),
            (false, _) | (true, Heard::DamagedReply) => self.sent,
            (true, Heard::Nothing | Heard::Unclear) => self.timeout_at(pace),
        }
    }

    /// When the undecided bytes count as all that there is.
    pub fn gives_up_at(&self, inbox: &Inbox, pace: Pace) -> Instant {
        // A reply that has begun may finish. Endless babble may not.
        let (timeout, latest) =
            (self.timeout_at(pace), self.timeout_at(pace) + pace.longest_frame());
        let State::Held(since) = inbox.state else { return latest };
        let resumes_by = since + pace.byte_timeout(0) * 4;
        // Asking again is quicker than waiting for a rest that may never come. But TCP loses nothing.
        if self.will_retry && !pace.is_network && self.expected.is_surely(&inbox.bytes) {
            resumes_by.min(latest)
        } else if inbox.bytes.len() > 1 {
            resumes_by.clamp(timeout, latest)
        } else {
            timeout
        }
    }
}
