//! When to connect again, and what the last connections say about the device. Pure.

use std::time::{Duration, Instant};

/// After a try that came to nothing. It doubles with each further one.
const FIRST_PAUSE: Duration = Duration::from_millis(200);
const LONGEST_PAUSE: Duration = Duration::from_secs(2);
/// Between two tries that no request waits for.
const IDLE_PAUSE: Duration = Duration::from_secs(1);
/// So many hang-ups on a request, with no answer between, are reported.
const HANG_UPS_TO_REPORT: u32 = 3;

/// How a connection that was in use came to its end.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Ending {
    /// It had brought a reply.
    Served,
    /// The device hung up after a while in which it was asked nothing.
    Idle,
    /// The device hung up at once, or on a request, and had never answered.
    HungUp,
    /// We gave it up, and it had never answered.
    GivenUp,
}

pub struct Pace {
    tried_at: Instant,
    /// The tries in a row that came to nothing.
    failures: u32,
    hang_ups: u32,
    /// A device with one connection can take a moment to offer it again.
    may_be_recovering: bool,
}

impl Pace {
    pub fn new(now: Instant) -> Self {
        Self { tried_at: now, failures: 0, hang_ups: 0, may_be_recovering: false }
    }

    pub fn tried(&mut self, now: Instant) {
        self.tried_at = now;
    }

    pub fn tried_at(&self) -> Instant {
        self.tried_at
    }

    /// `wanted` says that a request is waiting.
    pub fn next_try(&self, wanted: bool) -> Instant {
        self.tried_at
            + match self.failures {
                0 if wanted => Duration::ZERO,
                0 => IDLE_PAUSE,
                failures => (FIRST_PAUSE * 2_u32.pow(failures.min(8) - 1)).min(LONGEST_PAUSE),
            }
    }

    /// Whether a new connection must show that it lasts, before a request is risked on it.
    pub fn is_wary(&self) -> bool {
        self.failures > 0
    }

    pub fn keeps_hanging_up(&self) -> bool {
        self.hang_ups >= HANG_UPS_TO_REPORT
    }

    pub fn ended(&mut self, ending: Ending) {
        self.may_be_recovering = ending != Ending::HungUp;
        let (failures, hang_ups) = (self.failures.saturating_add(1), self.hang_ups);
        (self.failures, self.hang_ups) = match ending {
            Ending::Served => (0, 0),
            Ending::Idle => (0, hang_ups),
            Ending::HungUp => (failures, hang_ups.saturating_add(1)),
            Ending::GivenUp => (failures, 0),
        };
    }

    /// A try gave no connection. Says whether requests should wait for one more, which they do if
    /// the device `is_there` and has only just lost its connection.
    pub fn failed(&mut self, is_there: bool) -> bool {
        self.failures = self.failures.saturating_add(1);
        std::mem::take(&mut self.may_be_recovering) && is_there
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn pauses(pace: &Pace) -> [u128; 2] {
        [true, false].map(|wanted| (pace.next_try(wanted) - pace.tried_at).as_millis())
    }

    #[test]
    fn pauses_double_up_to_a_limit_and_one_good_connection_ends_them() {
        let mut pace = Pace::new(Instant::now());
        for expected in [200, 400, 800, 1600].into_iter().chain([2000; 100]) {
            assert!(!pace.failed(true));
            assert_eq!(pauses(&pace), [expected; 2]);
        }
        assert!(pace.is_wary());
        pace.ended(Ending::Served);
        assert_eq!((pauses(&pace), pace.is_wary()), ([0, 1000], false));
    }

    #[test]
    fn one_refusal_right_after_a_good_connection_is_forgiven() {
        let mut pace = Pace::new(Instant::now());
        pace.ended(Ending::Served);
        assert_eq!([pace.failed(true), pace.failed(true)], [true, false]);
        pace.ended(Ending::Served);
        assert!(!pace.failed(false), "the host is gone");
        pace.ended(Ending::HungUp);
        assert!(!pace.failed(true));
    }

    #[test]
    fn only_hang_ups_with_no_answer_between_are_reported() {
        use Ending::{HungUp, Idle, Served};
        let mut pace = Pace::new(Instant::now());
        let reported =
            [HungUp, HungUp, Served, HungUp, HungUp, Idle, HungUp, Served].map(|ending| {
                pace.ended(ending);
                pace.keeps_hanging_up()
            });
        assert_eq!(reported, [false, false, false, false, false, false, true, false]);
    }
}
