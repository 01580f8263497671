//! Whether a connection can be asked again after its first reply. Pure.
//!
//! Some devices answer once, and hang up a moment later. A request sent in that moment is lost, and
//! a write cannot be sent again. So on such a device, the second request waits for the hang-up and
//! goes on a new connection. One connection that outlasts the wait ends that belief.

use std::time::{Duration, Instant};

/// A hang-up this soon after a reply is not for being idle. Two of it are the margin of a wait.
const MOMENT: Duration = Duration::from_millis(50);
/// A later hang-up has nothing to do with the reply, even if it cost a request.
const LONGEST_LINGER: Duration = Duration::from_secs(1);

#[derive(Clone, Copy, Default, PartialEq)]
enum Habit {
    /// The first connection that answers is watched for a moment.
    #[default]
    Unknown,
    Keeps,
    HangsUpAfter(Duration),
}

/// The connection that is in use.
#[derive(Clone, Copy, Default)]
enum Use {
    #[default]
    Unanswered,
    AnsweredOnce {
        at: Instant,
        is_asked_again: bool,
    },
    /// It has brought two replies, or has outlasted the time that was learnt.
    Lasting,
}

#[derive(Default)]
pub struct Reuse {
    habit: Habit,
    current: Use,
    /// A connection has brought two replies since the last one that seemed to end for its reply.
    has_answered_twice: bool,
}

impl Reuse {
    pub fn asked(&mut self) {
        if let Use::AnsweredOnce { is_asked_again, .. } = &mut self.current {
            *is_asked_again = true;
        }
    }

    pub fn answered(&mut self, now: Instant) {
        match self.current {
            Use::Unanswered => self.current = Use::AnsweredOnce { at: now, is_asked_again: false },
            _ => {
                *self =
                    Self { habit: Habit::Keeps, current: Use::Lasting, has_answered_twice: true }
            }
        }
    }

    /// Until when no request may be sent, since the device is expected to hang up.
    pub fn held_until(&self) -> Option<Instant> {
        let Use::AnsweredOnce { at, .. } = self.current else { return None };
        match self.habit {
            Habit::Unknown => Some(at + MOMENT),
            Habit::HangsUpAfter(linger) => Some(at + linger + 2 * MOMENT),
            Habit::Keeps => None,
        }
    }

    /// The connection is still there at `now`. Says whether that ends a wait.
    pub fn release(&mut self, now: Instant) -> bool {
        let is_over = self.held_until().is_some_and(|until| until <= now);
        if is_over && std::mem::replace(&mut self.habit, Habit::Keeps) != Habit::Unknown {
            self.current = Use::Lasting;
        }
        is_over
    }

    /// Says whether the device has hung up as it was expected to.
    pub fn ended(&mut self, by_device: bool, now: Instant) -> bool {
        let was_held = self.held_until().is_some();
        let Use::AnsweredOnce { at, is_asked_again } = std::mem::take(&mut self.current) else {
            return false;
        };
        let linger = now.saturating_duration_since(at);
        let is_for_the_reply = by_device
            && (was_held || linger <= if is_asked_again { LONGEST_LINGER } else { MOMENT });
        // A request may just have crossed the hang-up of a device that does not like to be idle.
        if is_for_the_reply && !(std::mem::take(&mut self.has_answered_twice) && linger > MOMENT) {
            let known = if let Habit::HangsUpAfter(known) = self.habit { known } else { linger };
            self.habit = Habit::HangsUpAfter(linger.max(known).min(LONGEST_LINGER));
        }
        by_device && was_held
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// One connection that ends `linger` ms after its only reply. Returns how long it was held, and
    /// whether a second request was lost on it, if one `is_waiting`.
    fn connection(reuse: &mut Reuse, linger: u64, is_waiting: bool) -> (u128, bool) {
        let start = Instant::now();
        let end = start + Duration::from_millis(linger);
        reuse.asked();
        reuse.answered(start);
        let until = reuse.held_until();
        let is_lost = until.is_none_or(|until| until < end && reuse.release(until)) && is_waiting;
        if is_lost {
            reuse.asked();
        }
        reuse.ended(true, end);
        (until.map_or(0, |until| (until - start).as_millis()), is_lost)
    }

    #[test]
    fn a_prompt_hang_up_costs_no_request_and_a_slow_one_only_the_first() {
        for (linger, lost) in [(0, 0), (20, 0), (200, 1), (1000, 1)] {
            let mut reuse = Reuse::default();
            assert_eq!((0..30).filter(|_| connection(&mut reuse, linger, true).1).count(), lost);
        }
    }

    #[test]
    fn a_request_that_crosses_an_idle_hang_up_once_teaches_nothing_of_a_device_that_answers_twice()
    {
        let mut reuse = Reuse::default();
        (0..2).for_each(|_| reuse.answered(Instant::now()));
        reuse.ended(true, Instant::now());
        assert_eq!([500; 3].map(|linger| connection(&mut reuse, linger, true).0), [0, 0, 600]);
    }

    #[test]
    fn an_idle_hang_up_holds_nothing_back() {
        let mut reuse = Reuse::default();
        assert_eq!([80; 3].map(|linger| connection(&mut reuse, linger, false).0), [50, 0, 0]);
    }

    #[test]
    fn one_connection_that_lasts_ends_the_belief_even_if_a_request_then_breaks_it() {
        let mut reuse = Reuse::default();
        let held = [20, 20, 121, 5000].map(|linger| connection(&mut reuse, linger, true).0);
        assert_eq!(held, [50, 120, 120, 0]);
    }
}
