//! The replies that may still come for requests that are over.
//!
//! RTU has no transaction id. While such a reply is owed, nothing may be asked that it could be
//! taken to answer.

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use crate::protocol::framer::Expected;
use crate::protocol::{BROADCAST, exception, request};

/// When the wait for a reply ran out.
#[derive(Clone, Copy, Debug)]
pub struct Missed {
    pub at: Instant,
    pub timeout: Duration,
}

/// Bounded, since an address and function that is owed cannot be asked again.
#[derive(Default)]
pub struct Overdue {
    replies: Vec<Expected>,
    /// When each of `replies` is given up.
    until: Vec<Instant>,
    /// Each address's last missed reply, to say how late it was even beyond the window.
    missed: BTreeMap<u8, (Expected, Missed)>,
}

impl Overdue {
    pub fn replies(&self) -> &[Expected] {
        &self.replies
    }

    pub fn owe(&mut self, reply: Expected, until: Instant) {
        self.replies.push(reply);
        self.until.push(until);
    }

    pub fn note_missed(&mut self, reply: &Expected, missed: Missed) {
        self.missed.insert(reply.address, (reply.clone(), missed));
    }

    /// If this frame is like a missed reply, when that was missed. It is then missed no longer.
    pub fn identify(&mut self, address: u8, function: u8) -> Option<Missed> {
        let is_it = |(reply, _): &(Expected, Missed)| reply.claims(address, function);
        let key =
            [address, BROADCAST].into_iter().find(|key| self.missed.get(key).is_some_and(is_it))?;
        self.missed.remove(&key).map(|(_, missed)| missed)
    }

    pub fn last_expiry(&self) -> Option<Instant> {
        self.until.iter().max().copied()
    }

    pub fn expire(&mut self, now: Instant) {
        let mut until = self.until.iter();
        self.replies.retain(|_| until.next().is_some_and(|&until| until > now));
        self.until.retain(|&until| until > now);
    }

    /// Until when the reply to this request could be confused with an owed one.
    pub fn blocks(&self, address: u8, request: &[u8]) -> Option<Instant> {
        let function = |request: &[u8]| request::function(request) & !exception::FLAG;
        let confusable = |owed: &Expected| {
            (owed.is_from(address) || address == BROADCAST)
                && function(&owed.request) == function(request)
        };
        let owed = self.replies.iter().zip(&self.until);
        owed.filter(|(reply, _)| confusable(reply)).map(|(_, until)| *until).max()
    }
}
