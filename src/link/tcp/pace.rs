//! When to connect again, and what the last connections say about the device. Pure.
//!
//! Tries that come to nothing get doubling pauses. Two kinds of hang-up do not, since the device
//! may well answer the next request:
//!
//! - It has answered before, and hangs up on a request. That may be the request's fault.
//! - It keeps a connection only briefly while it is asked nothing. It may be busy with another
//!   client, or just impatient. The next request is sent without delay, and its fate tells which.

use std::time::{Duration, Instant};

/// After a try that came to nothing. It doubles with each further one.
const FIRST_PAUSE: Duration = Duration::from_millis(200);
const LONGEST_PAUSE: Duration = Duration::from_secs(2);
/// Between two tries that no request waits for.
const IDLE_PAUSE: Duration = Duration::from_secs(1);
/// After a hang-up on a request, by a device that has answered before.
const SHORT_PAUSE: Duration = Duration::from_millis(100);
/// After more of those in a row than one client's list of requests explains.
const MANY_HANG_UPS: u32 = 20;
const PAUSE_AFTER_MANY: Duration = Duration::from_millis(500);
/// So many hang-ups on a request, with no answer between, are reported.
const HANG_UPS_TO_REPORT: u32 = 3;
/// For so long after a connection that brought a reply, they are no outage.
const LATELY: Duration = Duration::from_secs(60);

/// How a connection came to its end.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Ending {
    /// It had brought a reply.
    Served,
    /// The device hung up after a while in which it was asked nothing.
    Idle,
    /// Likewise, but so soon that it may have had no room for us.
    Brief,
    /// Likewise, before it could have been asked.
    Rejected,
    /// The device hung up on a request, and this connection had brought no reply.
    HungUp,
    /// We gave it up, and it had brought no reply.
    GivenUp,
}

/// What an ending says about the device.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Finding {
    /// It hangs up unasked, but has not been tried with a request.
    MayBeBusy,
    /// It has been, so requests need not wait.
    Busy,
    HangsUpOnSome,
    HangsUpOnAll {
        has_answered: bool,
    },
}

/// How long a new connection must last, before a request is risked on it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Proof {
    None,
    /// Longer than one that is [`Ending::Rejected`].
    Accepted,
    /// Longer than one that is [`Ending::Brief`].
    Lasting,
}

/// What the last try came to.
#[derive(Clone, Copy, PartialEq)]
enum Last {
    Fine,
    Failed,
    /// A device that has answered before hung up on a request.
    Dropped,
    Brief,
}

pub struct Pace {
    tried_at: Instant,
    last: Last,
    /// The tries in a row that came to nothing.
    failures: u32,
    hang_ups: u32,
    /// When the last connection that brought a reply ended.
    served_at: Option<Instant>,
    /// It answered right after a brief connection, so those are idle ones until one lasts.
    is_impatient: bool,
    /// A device with one connection can take a moment to offer it again.
    may_be_recovering: bool,
}

impl Pace {
    pub fn new(now: Instant) -> Self {
        Self {
            tried_at: now,
            last: Last::Fine,
            failures: 0,
            hang_ups: 0,
            served_at: None,
            is_impatient: false,
            may_be_recovering: false,
        }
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
            + match (self.last, wanted) {
                (Last::Fine, true) => Duration::ZERO,
                (Last::Dropped, true) if self.hang_ups <= MANY_HANG_UPS => SHORT_PAUSE,
                (Last::Dropped, true) => PAUSE_AFTER_MANY,
                (Last::Fine | Last::Dropped, false) => IDLE_PAUSE,
                (Last::Brief, true) => FIRST_PAUSE,
                (Last::Brief, false) | (Last::Failed, _) => {
                    (FIRST_PAUSE * 2_u32.pow(self.failures.clamp(1, 8) - 1)).min(LONGEST_PAUSE)
                }
            }
    }

    pub fn proof(&self) -> Proof {
        match self.last {
            Last::Fine | Last::Brief => Proof::None,
            Last::Dropped => Proof::Accepted,
            Last::Failed => Proof::Lasting,
        }
    }

    /// Whether an open connection does not yet show that the device is up.
    pub fn is_in_doubt(&self) -> bool {
        self.last == Last::Brief || self.last != Last::Fine && self.hang_ups >= HANG_UPS_TO_REPORT
    }

    pub fn ended(&mut self, ending: Ending, now: Instant) -> Option<Finding> {
        let (was_brief, has_answered) = (self.last == Last::Brief, self.served_at.is_some());
        self.last = match ending {
            Ending::Served | Ending::Idle => Last::Fine,
            Ending::Brief if self.is_impatient => Last::Fine,
            Ending::Brief => Last::Brief,
            Ending::HungUp if has_answered && !was_brief => Last::Dropped,
            Ending::HungUp | Ending::Rejected | Ending::GivenUp => Last::Failed,
        };
        let is_there = matches!(self.last, Last::Fine | Last::Dropped);
        self.failures = if is_there { 0 } else { self.failures.saturating_add(1) };
        self.may_be_recovering = is_there || ending == Ending::GivenUp;
        match ending {
            Ending::Served => {
                (self.hang_ups, self.served_at) = (0, Some(now));
                self.is_impatient |= was_brief;
            }
            Ending::Idle => self.is_impatient = false,
            Ending::Brief => return (self.failures > 1).then_some(Finding::MayBeBusy),
            Ending::Rejected => {}
            Ending::HungUp if was_brief => return Some(Finding::Busy),
            Ending::HungUp => return self.hung_up(now),
            Ending::GivenUp => self.hang_ups = 0,
        }
        None
    }

    fn hung_up(&mut self, now: Instant) -> Option<Finding> {
        self.hang_ups = self.hang_ups.saturating_add(1);
        (self.hang_ups >= HANG_UPS_TO_REPORT).then_some(match self.served_at {
            Some(at) if now < at + LATELY => Finding::HangsUpOnSome,
            served_at => Finding::HangsUpOnAll { has_answered: served_at.is_some() },
        })
    }

    /// A try gave no connection. Says whether requests should wait for one more, which they do if
    /// the device `is_there` and has only just lost its connection.
    pub fn failed(&mut self, is_there: bool) -> bool {
        (self.last, self.failures) = (Last::Failed, self.failures.saturating_add(1));
        std::mem::take(&mut self.may_be_recovering) && is_there
    }
}

#[cfg(test)]
mod tests {
    use super::Ending::{Brief, HungUp, Idle, Rejected, Served};
    use super::*;

    fn pauses(pace: &Pace) -> [u128; 2] {
        [true, false].map(|wanted| (pace.next_try(wanted) - pace.tried_at).as_millis())
    }

    fn end(pace: &mut Pace, ending: Ending) -> Option<Finding> {
        pace.ended(ending, pace.tried_at)
    }

    #[test]
    fn pauses_double_up_to_a_limit_and_one_good_connection_ends_them() {
        let mut pace = Pace::new(Instant::now());
        for expected in [200, 400, 800, 1600].into_iter().chain([2000; 100]) {
            assert!(!pace.failed(true));
            assert_eq!(pauses(&pace), [expected; 2]);
        }
        assert_eq!(pace.proof(), Proof::Lasting);
        end(&mut pace, Served);
        assert_eq!((pauses(&pace), pace.proof()), ([0, 1000], Proof::None));
    }

    #[test]
    fn one_refusal_right_after_a_good_connection_is_forgiven() {
        let mut pace = Pace::new(Instant::now());
        end(&mut pace, HungUp);
        assert!(!pace.failed(true));
        end(&mut pace, Served);
        assert_eq!([pace.failed(true), pace.failed(true)], [true, false]);
        end(&mut pace, Served);
        assert!(!pace.failed(false), "the host is gone");
        end(&mut pace, Rejected);
        assert!(!pace.failed(true));
    }

    #[test]
    fn a_device_that_has_never_answered_is_reported_at_its_third_hang_up() {
        let mut pace = Pace::new(Instant::now());
        let findings = [HungUp, Idle, HungUp, HungUp].map(|ending| end(&mut pace, ending));
        let all = Some(Finding::HangsUpOnAll { has_answered: false });
        assert_eq!((findings, pauses(&pace)), ([None, None, None, all], [400; 2]));
    }

    #[test]
    fn one_that_has_answered_gets_short_pauses_and_is_down_only_after_a_minute() {
        let mut pace = Pace::new(Instant::now());
        end(&mut pace, Served);
        for count in 1..100 {
            assert_eq!(end(&mut pace, HungUp), (count >= 3).then_some(Finding::HangsUpOnSome));
            assert_eq!(pauses(&pace), [if count <= 20 { 100 } else { 500 }, 1000]);
        }
        let finding = pace.ended(HungUp, pace.tried_at + LATELY);
        assert_eq!(finding, Some(Finding::HangsUpOnAll { has_answered: true }));
        assert_eq!([Served, HungUp].map(|ending| end(&mut pace, ending)), [None; 2]);
    }

    #[test]
    fn a_request_tells_an_impatient_device_from_a_busy_one() {
        let mut pace = Pace::new(Instant::now());
        assert_eq!([Brief; 2].map(|it| end(&mut pace, it)), [None, Some(Finding::MayBeBusy)]);
        assert_eq!((pauses(&pace), pace.proof()), ([200, 400], Proof::None));
        assert_eq!(end(&mut pace, HungUp), Some(Finding::Busy));
        assert_eq!((pauses(&pace), pace.proof()), ([800; 2], Proof::Lasting));

        end(&mut pace, Brief);
        assert_eq!([Served, Brief, Brief].map(|it| end(&mut pace, it)), [None; 3]);
        assert_eq!(pauses(&pace), [0, 1000]);
        let findings = [Idle, Brief, Brief].map(|it| end(&mut pace, it));
        assert_eq!(findings, [None, None, Some(Finding::MayBeBusy)]);
    }
}
