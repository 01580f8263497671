//! One request on the line: what has come back so far, and when the wait for more ends.

use std::time::Instant;

use bytes::Bytes;

use super::inbox::{Arrival, Inbox};
use super::pace::Pace;
use crate::bus::slaves::Asked;
use crate::exchange::Quirk;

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
pub enum Return {
    NotYet,
    /// Before a slave could have sent so many.
    Early,
    InTime,
}

pub struct Attempt {
    pub asked: Asked,
    pub frame: Bytes,
    /// A broadcast has none.
    pub has_reply: bool,
    /// A damaged reply would be followed by another try.
    pub will_retry: bool,
    pub expects_echo: bool,
    pub copy: Return,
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

    pub fn echo_is_due(&self) -> bool {
        self.expects_echo && self.copy == Return::NotYet
    }

    /// What a copy of the request is that `began` then.
    pub fn copy_at(&self, began: Instant, pace: Pace) -> Return {
        if pace.medium.keeps_time && began < self.asked.began + pace.wire_time(self.frame.len()) {
            Return::Early
        } else {
            Return::InTime
        }
    }

    /// When the attempt is over if nothing more comes, and no bytes are undecided.
    pub fn ends_at(&self, pace: Pace) -> Instant {
        match (self.has_reply, self.heard) {
            (false, _) if self.echo_is_due() => {
                self.asked.sent + pace.delivery(Some(self.frame.len()))
            }
            (false, _) | (true, Heard::DamagedReply) => self.asked.sent,
            (true, Heard::Nothing | Heard::Unclear) => self.asked.timeout_at,
        }
    }

    /// When the undecided bytes count as all that there is.
    pub fn gives_up_at(&self, inbox: &Inbox, pace: Pace) -> Instant {
        // A reply that has begun may finish. Endless babble may not.
        let (timeout, latest) =
            (self.asked.timeout_at, self.asked.timeout_at + pace.longest_frame());
        let Arrival::Held(since) = inbox.state else { return latest };
        let resumes_by = since + pace.byte_timeout(0) * 4;
        // Asking again is quicker than waiting for a rest that may never come.
        if self.will_retry && pace.medium.loses_bytes && self.asked.expected.is_surely(&inbox.bytes)
        {
            resumes_by.min(latest)
        } else if inbox.bytes.len() > 1 {
            resumes_by.clamp(timeout, latest)
        } else {
            timeout
        }
    }
}
