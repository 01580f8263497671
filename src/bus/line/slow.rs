//! Keeps the replies of a slave that is slower than `timeout` and `late_window` from passing for
//! those of later requests.
//!
//! - A request that went unanswered is remembered for ten timeouts. While N are, a reply that could
//!   be one of theirs is doubted: the read is repeated, and the last of N + 1 replies is believed.
//! - If the first was an old one, N more are to come. So the slave is then watched: it is left alone,
//!   and a reply shows as a late one. A watch that passes in silence ends the doubt.
//! - A watch is short if the replies came within one timeout or in the slave's [`Usual`] time, or had
//!   the right ids from a slave that was not late. Else it lasts until all N are forgotten.
//! - Some requests cannot be repeated, and some slaves ignore a repeat. Such a reply is believed only
//!   if it takes the usual time. Otherwise it is dropped, and the slave is watched.
//! - A slave that was seen to be late is watched that long after each timeout.

use std::collections::{BTreeMap, VecDeque};
use std::time::{Duration, Instant};

use super::attempt::Attempt;
use super::usual::{Usual, is_near};
use crate::protocol::expected::Expected;
use crate::protocol::{reply, request};

/// A reply is looked for until so many timeouts have passed: ten, and one for delays of our own.
const TIMEOUTS: u32 = 11;
/// The pauses for a guess could keep a slave that sleeps from ever waking.
const GUESS_LASTS: u32 = 8;
const MOST_UNANSWERED: usize = 256;

struct Unanswered {
    reply: Expected,
    id: u16,
    sent: Instant,
    timeout: Duration,
    /// Its link was lost before its timeout.
    is_cut_off: bool,
}

/// The repeats of one read.
struct Repeats {
    reply: Expected,
    first_began: Instant,
    first_sent: Instant,
    left: usize,
    first: Doubt,
    /// The longest that one of their replies has taken.
    slowest: Duration,
}

/// A slave's delay if a reply was an old one, and if it was not.
#[derive(Clone, Copy)]
struct Doubt {
    if_slow: Duration,
    if_prompt: Duration,
}

/// What follows if a watch passes in silence.
enum Lesson {
    /// Only that the slave is no longer late.
    None,
    /// It has answered all repeats in this time at most, and owes nothing more like them.
    Settled(Expected, Duration),
    /// Nothing yet. If the doubted reply was an old one, it may have been too busy to hear the request.
    Suspicion(Doubt),
    /// The doubted reply was its own, unless it is slow and has also ignored the last request.
    Guess(Doubt),
}

#[derive(Default)]
struct Slave {
    /// How long its last late reply took, until a watch passes in silence.
    delay: Option<Duration>,
    /// The same, but kept, since a watch also passes when the late reply was damaged.
    last_delay: Option<Duration>,
    /// No reply has been believed since its last late one.
    is_late: bool,
    usual: Usual,
    /// It becomes a guess if a long watch after the next timeout passes in silence too.
    suspicion: Option<Doubt>,
    /// Counts as a usual time. But a client's rhythm could make an old reply fall at that time
    /// again, so until a reply is believed, the slave is watched after each timeout as if it were slow.
    guess: Option<Doubt>,
    /// The timeouts since the guess was made. It is given up at [`GUESS_LASTS`].
    guess_age: u32,
    ignores_repeats: bool,
    repeats: Option<Repeats>,
    watch: Option<(Instant, Lesson)>,
}

/// A reply to an earlier request.
pub enum Old {
    Late {
        address: u8,
        delay: Duration,
        timeout: Duration,
    },
    /// It came in time, but after the link was lost. Nothing more like it is owed.
    Overtaken(Expected),
}

pub enum Verdict {
    /// It answers a request from this time on. The slave is perhaps left alone afterwards.
    Believed {
        asked: Instant,
        watch_until: Option<Instant>,
    },
    Repeat,
    /// It may be an old reply, and the request cannot be repeated.
    Unproven {
        watch_until: Instant,
    },
    /// It confirms an earlier write, and not this one.
    Late,
}

#[derive(Default)]
pub struct SlowSlaves {
    /// The oldest first.
    unanswered: VecDeque<Unanswered>,
    slaves: BTreeMap<u8, Slave>,
}

impl SlowSlaves {
    /// `next` is about to be asked for.
    pub fn begin(&mut self, next: &Expected, now: Instant) {
        self.unanswered.retain(|old| now < old.sent + old.timeout * TIMEOUTS);
        // Replies from before another request, which may be a write, are no use after it.
        if next.from.is_none() {
            self.slaves.values_mut().for_each(|slave| slave.repeats = None);
        }
        let slave = self.slaves.entry(next.address).or_default();
        slave.repeats.take_if(|repeats| repeats.reply.request != next.request);
        let Some((_, lesson)) = slave.watch.take_if(|(until, _)| *until <= now) else { return };
        slave.delay = None;
        match lesson {
            Lesson::None => {}
            Lesson::Suspicion(doubt) => slave.suspicion = Some(doubt),
            Lesson::Settled(reply, time) => {
                slave.believe(time);
                self.unanswered.retain(|old| !old.reply.overlaps(&reply));
            }
            Lesson::Guess(doubt) => {
                (slave.guess, slave.guess_age) = (Some(doubt), 0);
                slave.ignores_repeats = true;
            }
        }
    }

    /// A `tcp://` connection has ended under `attempt`. Of many such, only the last is remembered,
    /// since a device that keeps hanging up has answered none.
    pub fn cut_off(&mut self, attempt: &Attempt) {
        self.unanswered.retain(|old| !(old.is_cut_off && old.reply.overlaps(&attempt.expected)));
        self.slaves.entry(attempt.expected.address).or_default().repeats = None;
        self.remember(attempt, true);
    }

    /// The longest that this slave is expected to take, if it has answered.
    pub fn longest_usual(&self, address: u8) -> Option<Duration> {
        self.slaves.get(&address)?.usual.longest()
    }

    /// `attempt` got no reply. Returns until when its slave is to be left alone, if it may be slow.
    pub fn missed(&mut self, attempt: &Attempt, is_cut_off: bool) -> Option<Instant> {
        self.remember(attempt, is_cut_off);
        let slave = self.slaves.entry(attempt.expected.address).or_default();
        let (delay, lesson) = if let Some(Repeats { first, .. }) = slave.repeats.take() {
            (slave.usual.has(first.if_prompt).then_some(first.if_slow), Lesson::Guess(first))
        } else if let Some(doubt) = slave.suspicion.take() {
            (None, Lesson::Guess(doubt))
        } else {
            slave.guess_age = slave.guess_age.saturating_add(1);
            slave.guess.take_if(|_| slave.guess_age > GUESS_LASTS);
            (Some(slave.delay.or(slave.guess.map(|guess| guess.if_slow))?), Lesson::None)
        };
        Some(slave.watch(attempt, delay, lesson))
    }

    /// Whether this frame answers an earlier request. With an `id`, it must be that request's, and
    /// there is nothing to guess.
    pub fn old(&mut self, address: u8, pdu: &[u8], id: Option<u16>, began: Instant) -> Option<Old> {
        let is_like =
            |old: &Unanswered| old.reply.accepts(address, pdu) && id.is_none_or(|id| id == old.id);
        let asked = self.unanswered.iter().find(|old| is_like(old))?;
        // The id may be a later request's, so it is always the oldest that is forgotten.
        let oldest = self.unanswered.iter().position(|old| old.reply.accepts(address, pdu))?;
        let Unanswered { reply: Expected { address, .. }, timeout, .. } = *asked;
        let slave = self.slaves.entry(address).or_default();
        // Some of them it may never have heard, so its last delay says which one this is.
        let delays = self
            .unanswered
            .iter()
            .filter(|old| is_like(old))
            .map(|old| began.saturating_duration_since(old.sent));
        let delay =
            delays.min_by_key(|delay| delay.abs_diff(slave.last_delay.unwrap_or(Duration::MAX)))?;
        let old = self.unanswered.remove(oldest)?;
        if old.is_cut_off && began <= old.sent + timeout {
            return Some(Old::Overtaken(old.reply));
        }
        let guessed = Some(delay).filter(|_| id.is_none());
        let usual = id.map(|_| std::mem::take(&mut slave.usual)).unwrap_or_default();
        *slave =
            Slave { delay: guessed, last_delay: guessed, usual, is_late: true, ..Slave::default() };
        Some(Old::Late { address, delay, timeout })
    }

    /// Judges a frame that passes for `attempt`'s reply. `has_id` says that it has its transaction id.
    pub fn judge(
        &mut self,
        attempt: &Attempt,
        address: u8,
        pdu: &[u8],
        has_id: bool,
        began: Instant,
    ) -> Verdict {
        let Attempt { ref expected, ref profile, sent, .. } = *attempt;
        let (after, is_read) =
            (began.saturating_duration_since(sent), request::is_read(&expected.request));
        let believed = |asked| Verdict::Believed { asked, watch_until: None };
        let slave = self.slaves.entry(expected.address).or_default();
        let mut rivals = self.unanswered.iter().filter(|old| old.reply.accepts(address, pdu));
        let oldest = rivals.clone().next().filter(|_| profile.retries > 0);
        let Some(oldest) = oldest else {
            slave.believe(after);
            return believed(attempt.began);
        };
        if let Some(own) = reply::confirmation(&expected.request).filter(|_| !is_read) {
            // A confirmation carries no data. If it could be either's, nothing tells them apart.
            let confirms = |old: &Unanswered| {
                reply::confirmation(&old.reply.request).is_some_and(|its| its == pdu)
            };
            return if !has_id && own != pdu && rivals.any(confirms) {
                Verdict::Late
            } else {
                believed(attempt.began)
            };
        }
        let doubt =
            Doubt { if_slow: began.saturating_duration_since(oldest.sent), if_prompt: after };
        // Only some converters put a new id on an old reply, so with an id the time need not be exact.
        let as_usual = slave.usual.has(after)
            || slave.guess.is_some_and(|guess| is_near(after, guess.if_prompt))
            || has_id && !is_read && slave.usual.longest() >= Some(after);
        let is_rival = |old: &Unanswered| old.reply.overlaps(expected);
        if as_usual && (slave.ignores_repeats || !is_read) {
            slave.believe(after);
            self.unanswered.retain(|old| !is_rival(old));
            return believed(attempt.began);
        }
        let mut repeats = slave.repeats.take().unwrap_or_else(|| Repeats {
            reply: expected.clone(),
            first_began: attempt.began,
            first_sent: sent,
            left: self.unanswered.iter().filter(|old| is_rival(old)).count(),
            first: doubt,
            slowest: after,
        });
        repeats.slowest = repeats.slowest.max(after);

        let verdict = match repeats.left {
            _ if !is_read => Verdict::Unproven {
                watch_until: slave.watch(attempt, None, Lesson::Suspicion(doubt)),
            },
            0 => {
                let took = began.saturating_duration_since(repeats.first_sent);
                let is_prompt = has_id && !slave.is_late
                    || took < profile.timeout
                    || slave.usual.longest() >= Some(repeats.slowest);
                let lesson = Lesson::Settled(repeats.reply, repeats.slowest);
                let until = slave.watch(attempt, is_prompt.then_some(after + took), lesson);
                Verdict::Believed { asked: repeats.first_began, watch_until: Some(until) }
            }
            left => {
                slave.repeats = Some(Repeats { left: left - 1, ..repeats });
                Verdict::Repeat
            }
        };
        self.exchange(attempt);
        verdict
    }

    /// A reply has come that may be an old one. Then it is `attempt`'s own that is still to come.
    pub fn exchange(&mut self, attempt: &Attempt) {
        if let Some(oldest) =
            self.unanswered.iter().position(|old| old.reply.overlaps(&attempt.expected))
        {
            self.unanswered.remove(oldest);
            self.remember(attempt, false);
        }
    }

    fn remember(
        &mut self,
        Attempt { expected, id, sent, profile, .. }: &Attempt,
        is_cut_off: bool,
    ) {
        if self.unanswered.len() == MOST_UNANSWERED {
            self.unanswered.pop_front();
        }
        self.unanswered.push_back(Unanswered {
            reply: expected.clone(),
            id: *id,
            sent: *sent,
            timeout: profile.timeout,
            is_cut_off,
        });
    }
}

impl Slave {
    fn believe(&mut self, time: Duration) {
        self.usual.add(time);
        (self.is_late, self.suspicion, self.guess, self.repeats) = (false, None, None, None);
    }

    /// Watches for a reply with this `delay` after `attempt`, or with any. Returns until when.
    fn watch(&mut self, attempt: &Attempt, delay: Option<Duration>, lesson: Lesson) -> Instant {
        let longest = attempt.profile.timeout * TIMEOUTS;
        let until = attempt.sent + delay.map_or(longest, |delay| longest.min(delay + delay / 4));
        self.watch = Some((until, lesson));
        until
    }
}
