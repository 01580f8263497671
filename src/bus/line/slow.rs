//! Keeps the replies of a slave that is slower than `timeout` and `late_window` from passing for
//! those of later requests.
//!
//! - A request that went unanswered is remembered for ten timeouts. While N are, a reply that could
//!   be one of theirs is doubted: the read is repeated, and the last of N + 1 replies is believed.
//! - If those come quickly, the slave is not slow, and the N are forgotten. If not, it is left alone
//!   for as long as it would need if it were, so that a late reply shows as one.
//! - A slave that was seen to be late is given that long after each timeout, until that passes in
//!   silence.
//! - A slave that ignored a repeat without being late is believed when it takes its usual time. So
//!   is any slave's reply to a request that cannot be repeated. A client's rhythm could make an old
//!   reply fall at that time again, so until then the slave is left alone as if it were slow.

use std::collections::{BTreeMap, VecDeque};
use std::time::{Duration, Instant};

use super::attempt::Attempt;
use crate::protocol::expected::Expected;
use crate::protocol::{reply, request};

/// A reply is looked for until so many timeouts have passed: ten, and one for delays of our own.
const TIMEOUTS: u32 = 11;
const MOST_UNANSWERED: usize = 256;

struct Unanswered {
    reply: Expected,
    id: u16,
    sent: Instant,
    timeout: Duration,
}

/// The repeats of one read.
struct Repeats {
    reply: Expected,
    first_began: Instant,
    left: usize,
    /// The slave's delay if the first reply was an old one, and if it was not.
    if_slow: Duration,
    if_prompt: Duration,
    /// No slow slave can have given all replies before then.
    quick_until: Instant,
}

#[derive(Default)]
struct Slave {
    /// How long its last late reply took, until a watch passes in silence.
    delay: Option<Duration>,
    /// The same, but kept, since a watch also passes when the late reply was damaged.
    last_delay: Option<Duration>,
    /// How long its last believed reply took, unless one has been late since.
    usual: Option<Duration>,
    /// Its delay, if the reply that gave `usual` was an old one after all.
    suspected_delay: Option<Duration>,
    ignores_repeats: bool,
    repeats: Option<Repeats>,
    /// Until when it is left alone, and its usual time if nothing comes.
    watched: Option<(Instant, Option<Duration>)>,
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
        if let Some((_, usual)) = slave.watched.take_if(|(until, _)| *until <= now) {
            slave.delay = None;
            slave.usual = usual.or(slave.usual);
            slave.ignores_repeats |= usual.is_some();
        }
    }

    /// `attempt` got no reply. Returns until when its slave is to be left alone, if it may be slow.
    pub fn missed(&mut self, attempt: &Attempt) -> Option<Instant> {
        self.remember(attempt);
        let slave = self.slaves.entry(attempt.expected.address).or_default();
        let repeats = slave.repeats.take();
        let delay = repeats
            .as_ref()
            .map(|repeats| repeats.if_slow)
            .or(slave.delay)
            .or(slave.suspected_delay)?;
        Some(slave.watch(attempt, delay, repeats.map(|repeats| repeats.if_prompt)))
    }

    /// If this frame answers an earlier request: the address asked, the delay, and the timeout.
    /// With an `id`, it must be that request's, and there is nothing to guess.
    pub fn late(
        &mut self,
        address: u8,
        pdu: &[u8],
        id: Option<u16>,
        began: Instant,
    ) -> Option<(u8, Duration, Duration)> {
        let is_like =
            |old: &Unanswered| old.reply.accepts(address, pdu) && id.is_none_or(|id| id == old.id);
        let oldest = self.unanswered.iter().position(is_like)?;
        let Unanswered { reply: Expected { address, .. }, timeout, .. } = self.unanswered[oldest];
        let slave = self.slaves.entry(address).or_default();
        // Some of them it may never have heard, so its last delay says which one this is.
        let delays = self
            .unanswered
            .iter()
            .filter(|old| is_like(old))
            .map(|old| began.saturating_duration_since(old.sent));
        let delay =
            delays.min_by_key(|delay| delay.abs_diff(slave.last_delay.unwrap_or(Duration::MAX)))?;
        self.unanswered.remove(oldest);
        let guessed = Some(delay).filter(|_| id.is_none());
        *slave = Slave { delay: guessed, last_delay: guessed, ..Slave::default() };
        Some((address, delay, timeout))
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
        let oldest = rivals.clone().next().filter(|_| profile.retries > 0 && (is_read || !has_id));
        let Some(oldest) = oldest else {
            (slave.usual, slave.suspected_delay, slave.repeats) = (Some(after), None, None);
            return believed(attempt.began);
        };
        if let Some(own) = reply::confirmation(&expected.request).filter(|_| !is_read) {
            // A confirmation carries no data. If it could be either's, nothing tells them apart.
            let confirms = |old: &Unanswered| {
                reply::confirmation(&old.reply.request).is_some_and(|its| its == pdu)
            };
            return if own != pdu && rivals.any(confirms) {
                Verdict::Late
            } else {
                believed(attempt.began)
            };
        }
        let if_slow = began.saturating_duration_since(oldest.sent);
        let as_usual = slave.usual.is_some_and(|usual| {
            after.abs_diff(usual) <= (usual / 4).max(Duration::from_millis(5))
        });
        let is_rival = |old: &Unanswered| old.reply.overlaps(expected);
        if as_usual && (slave.ignores_repeats || !is_read) {
            (slave.suspected_delay, slave.repeats) = (None, None);
            self.unanswered.retain(|old| !is_rival(old));
            return believed(attempt.began);
        }
        let newest = self.unanswered.iter().rfind(|old| is_rival(old)).map_or(sent, |old| old.sent);
        let repeats = slave.repeats.take().unwrap_or_else(|| Repeats {
            reply: expected.clone(),
            first_began: attempt.began,
            left: self.unanswered.iter().filter(|old| is_rival(old)).count(),
            if_slow,
            if_prompt: after,
            quick_until: sent + sent.saturating_duration_since(newest),
        });
        let (asked, quick) = (repeats.first_began, began < repeats.quick_until);
        let verdict = match repeats.left {
            _ if !is_read => {
                Verdict::Unproven { watch_until: slave.watch(attempt, if_slow, Some(after)) }
            }
            0 if quick => {
                (slave.usual, slave.suspected_delay) = (Some(after), None);
                self.unanswered.retain(|old| !is_rival(old));
                return believed(asked);
            }
            0 => Verdict::Believed {
                asked,
                watch_until: Some(slave.watch(attempt, repeats.if_slow, Some(after))),
            },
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
            self.remember(attempt);
        }
    }

    fn remember(&mut self, Attempt { expected, id, sent, profile, .. }: &Attempt) {
        if self.unanswered.len() == MOST_UNANSWERED {
            self.unanswered.pop_front();
        }
        self.unanswered.push_back(Unanswered {
            reply: expected.clone(),
            id: *id,
            sent: *sent,
            timeout: profile.timeout,
        });
    }
}

impl Slave {
    fn watch(&mut self, attempt: &Attempt, delay: Duration, usual: Option<Duration>) -> Instant {
        let until = attempt.sent + (delay + delay / 4).min(attempt.profile.timeout * TIMEOUTS);
        self.watched = Some((until, usual));
        self.suspected_delay = usual.map(|_| delay).or(self.suspected_delay);
        until
    }
}
