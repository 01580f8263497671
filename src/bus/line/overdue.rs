//! The replies that may still come for requests that are over.
//!
//! RTU has no transaction id. While such a reply is owed, nothing may be asked that it could be
//! taken to answer.

use std::time::Instant;

use crate::protocol::expected::Expected;

/// Bounded, since an address and function that is owed cannot be asked again.
#[derive(Default)]
pub struct Overdue {
    replies: Vec<Expected>,
    /// When each of `replies` is given up.
    until: Vec<Instant>,
}

impl Overdue {
    pub fn replies(&self) -> &[Expected] {
        &self.replies
    }

    pub fn owe(&mut self, reply: Expected, until: Instant) {
        self.replies.push(reply);
        self.until.push(until);
    }

    pub fn last_expiry(&self) -> Option<Instant> {
        self.until.iter().max().copied()
    }

    pub fn expire(&mut self, now: Instant) {
        let mut until = self.until.iter();
        self.replies.retain(|_| until.next().is_some_and(|&until| until > now));
        self.until.retain(|&until| until > now);
    }

    /// This reply has come.
    pub fn cancel(&mut self, reply: &Expected) {
        let is_it =
            |owed: &Expected| (owed.address, &owed.request) == (reply.address, &reply.request);
        if let Some(index) = self.replies.iter().position(is_it) {
            self.replies.remove(index);
            self.until.remove(index);
        }
    }

    /// Until when `next` could be confused with an owed reply.
    pub fn blocks(&self, next: &Expected) -> Option<Instant> {
        let owed = self.replies.iter().zip(&self.until);
        owed.filter(|(reply, _)| reply.overlaps(next)).map(|(_, until)| *until).max()
    }
}
