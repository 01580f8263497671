//! When to connect again. Pure.
//!
//! A waiting request gets a new connection at once. But after tries that came to nothing, there is
//! a pause that doubles from 100 ms to a second, until a reply comes.

use std::time::{Duration, Instant};

/// Short beside the default timeout, and long beside a handshake on a local network.
const FIRST_PAUSE: Duration = Duration::from_millis(100);
/// Also the pause where no request waits, and a try only shows whether the device is there.
const LONGEST_PAUSE: Duration = Duration::from_secs(1);

#[derive(Default)]
pub struct Backoff {
    tried_at: Option<Instant>,
    pause: Duration,
}

impl Backoff {
    pub fn tried(&mut self, now: Instant) {
        self.tried_at = Some(now);
    }

    pub fn failed(&mut self) {
        self.pause = (self.pause * 2).clamp(FIRST_PAUSE, LONGEST_PAUSE);
    }

    pub fn replied(&mut self) {
        self.pause = Duration::ZERO;
    }

    pub fn has_failed(&self) -> bool {
        !self.pause.is_zero()
    }

    /// `None` before the first try. `wanted` says that a request is waiting.
    pub fn next_try(&self, wanted: bool) -> Option<Instant> {
        let pause = if wanted || self.has_failed() { self.pause } else { LONGEST_PAUSE };
        Some(self.tried_at? + pause)
    }
}
