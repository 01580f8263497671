//! How long a slave took for its latest replies that were surely its own.

use std::collections::VecDeque;
use std::time::Duration;

const KEPT: usize = 16;

#[derive(Default)]
pub struct Usual(VecDeque<Duration>);

/// How much a slave's time for one request may vary.
fn leeway(time: Duration) -> Duration {
    (time / 4).max(Duration::from_millis(5))
}

pub fn is_near(time: Duration, usual: Duration) -> bool {
    time.abs_diff(usual) <= leeway(usual)
}

impl Usual {
    pub fn add(&mut self, time: Duration) {
        self.0.truncate(KEPT - 1);
        self.0.push_front(time);
    }

    pub fn has(&self, time: Duration) -> bool {
        self.0.iter().any(|&usual| is_near(time, usual))
    }

    /// The longest that it is expected to take.
    pub fn longest(&self) -> Option<Duration> {
        self.0.iter().max().map(|&time| time + leeway(time))
    }
}
