//! What has happened on one connection. Pure.

use std::time::{Duration, Instant};

/// With two handshakes' time, a hang-up within this is a refusal, and not for being idle.
const AT_ONCE: Duration = Duration::from_millis(10);
/// More bytes than this in a second, with no request between, are no replies and no heartbeats.
const FLOOD: usize = 64 * 1024;

pub struct Visit {
    pub made: Instant,
    /// A hang-up before then is a refusal, if nothing was asked.
    pub accepted_at: Instant,
    /// No request is sent before then.
    pub held_until: Option<Instant>,
    /// By when the peer must have acknowledged the last request.
    pub deliver_by: Option<Instant>,
    pub requests: u32,
    pub replies: u32,
    pub replied_at: Instant,
    /// Since when bytes are being counted against [`FLOOD`], and how many.
    received: (Instant, usize),
}

impl Visit {
    /// The handshake has taken from `dialled` until `now`.
    pub fn new(dialled: Instant, now: Instant) -> Self {
        Self {
            made: now,
            accepted_at: now + AT_ONCE + 2 * now.saturating_duration_since(dialled),
            held_until: None,
            deliver_by: None,
            requests: 0,
            replies: 0,
            replied_at: now,
            received: (now, 0),
        }
    }

    /// It has not been ready for a request yet.
    pub fn is_settling(&self) -> bool {
        self.requests == 0 && self.held_until.is_some()
    }

    /// Counts bytes that have arrived.
    pub fn is_flooded(&mut self, count: usize, now: Instant) -> bool {
        if self.received.0 + Duration::from_secs(1) < now {
            self.received = (now, 0);
        }
        self.received.1 += count;
        self.received.1 > FLOOD
    }

    pub fn asked(&mut self, timeout: Duration, now: Instant) {
        self.requests = self.requests.saturating_add(1);
        (self.deliver_by, self.received) = (Some(now + timeout), (now, 0));
    }

    pub fn replied(&mut self, now: Instant) {
        self.replies = self.replies.saturating_add(1);
        (self.replied_at, self.deliver_by) = (now, None);
    }
}
