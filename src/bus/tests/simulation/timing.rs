//! How long a simulated slave takes. Like a real one, it answers in order.

use std::collections::VecDeque;
use std::time::{Duration, Instant};

use fastrand::Rng;

use super::pick;

/// The time for one reply, in timeouts.
pub const STEADY: (f32, f32) = (0.02, 0.02);
pub const UNEVEN: (f32, f32) = (0.01, 0.4);
const NEAR_TIMEOUT: (f32, f32) = (0.6, 1.1);
const AT_ONCE: (f32, f32) = (0.0, 0.0);

pub fn between(rng: &mut Rng, (least, most): (f32, f32), timeout: Duration) -> Duration {
    timeout.mul_f32(least + (most - least) * rng.f32())
}

/// When a reply begins, and how that compares with the slave's habit.
#[derive(Clone, Copy)]
pub struct Delay {
    pub start: Instant,
    /// Its request was heard while the slave still owed a reply.
    pub was_queued: bool,
    /// It took over twice as long as one of the slave's last three.
    pub is_sudden: bool,
    /// One of those took under half a timeout.
    pub was_quick: bool,
}

pub struct Timing {
    usual: (f32, f32),
    /// While it is busy, it keeps requests for later, or else misses them.
    queues: bool,
    pub busy_until: Instant,
    last: VecDeque<Duration>,
}

impl Timing {
    pub fn draw(rng: &mut Rng, is_faulty: bool, now: Instant) -> Self {
        let kinds = [AT_ONCE, AT_ONCE, STEADY, UNEVEN, UNEVEN, NEAR_TIMEOUT];
        let usual = if is_faulty { pick(rng, &kinds) } else { AT_ONCE };
        Self { usual, queues: rng.bool(), busy_until: now, last: VecDeque::new() }
    }

    /// For a request that is heard at this time. It drops one that it could not answer within `most`.
    pub fn hear(
        &mut self,
        rng: &mut Rng,
        at: Instant,
        stalls: bool,
        (timeout, most): (Duration, Duration),
    ) -> Option<Delay> {
        let stall = pick(rng, &[(0.9, 2.0), (0.9, 2.0), (2.0, 10.0)]);
        let time = between(rng, if stalls { stall } else { self.usual }, timeout);
        let (start, was_queued) = (at.max(self.busy_until) + time, at < self.busy_until);
        if was_queued && !self.queues || start > at + most {
            return None;
        }
        let quickest = self.last.iter().min().copied().unwrap_or(timeout);
        self.last.truncate(2);
        self.last.push_front(time);
        Some(Delay {
            start,
            was_queued,
            is_sudden: time > quickest * 2,
            was_quick: quickest < timeout / 2,
        })
    }
}
