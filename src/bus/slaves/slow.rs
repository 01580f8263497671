//! Slow slaves. A serial reply does not say which request it answers, so one that comes after its
//! timeout could pass for the reply to a different request.
//!
//! 1. A reply that has not come is owed for ten timeouts. Requests of its function first wait out
//!    the late window, or twice the slave's slowest recent reply if that is longer.
//! 2. After one miss of a [prompt](Lateness::is_prompt) slave, the same read need not wait, nor a
//!    read whose reply has another size.
//! 3. Each reply pays the oldest debt that it fits, and the reply just asked for is owed in its
//!    place. A read is repeated until all that is owed is the reply to that same read.
//! 4. A silence follows: twice the slowest recent reply for each that is owed, and unless the slave
//!    is prompt, a timeout more than the repeats took. Then nothing is owed.
//! 5. Where repeats cannot help, a request waits until nothing is owed: after a late reply, after
//!    repeats that failed, and for a request that must not be repeated to a slave that may be slow.

use std::collections::VecDeque;
use std::time::{Duration, Instant};

use super::{Asked, Hold};
use crate::config::Profile;
use crate::exchange::Wait;
use crate::protocol::expected::Expected;
use crate::protocol::{reply, request};

/// A reply is owed for so many timeouts: the manual's ten, and one for delays of our own.
const OWED_TIMEOUTS: u32 = 11;
/// The manual's definition of a prompt slave.
const RECENT_REPLIES: usize = 8;
const LATE_TIMEOUTS: u32 = 100;
/// A miss takes a timeout, so only a flood of broken connections comes near this.
const MOST_OWED: usize = 256;

/// Why a reply is owed.
#[derive(Clone, Copy, PartialEq)]
enum Origin {
    Missed,
    /// Its link was lost.
    CutOff,
    /// A reply came in its time, but may have been an older one. Nobody got that reply.
    Doubted,
    /// Likewise, but that reply was good either way.
    Spare,
    /// It need not come, and several may: the request was a broadcast, or has no reply.
    Stray,
}

pub struct Owed {
    pub reply: Expected,
    origin: Origin,
    id: u16,
    /// When its request began and ended.
    began: Instant,
    sent: Instant,
    timeout: Duration,
    /// If it does come, an earlier reply must have taken this long.
    earlier_delay: Duration,
    /// It would be a right answer to the same read, if that were sent now.
    is_fresh: bool,
    hold: Option<Hold>,
    forget_at: Instant,
}

impl Owed {
    fn new(asked: &Asked, origin: Origin) -> Self {
        let timeout = asked.profile.timeout;
        Self {
            reply: asked.expected.clone(),
            origin,
            id: asked.id,
            began: asked.began,
            sent: asked.sent,
            timeout,
            earlier_delay: Duration::ZERO,
            is_fresh: asked.profile.retries > 0 && request::is_read(&asked.expected.request),
            hold: None,
            forget_at: asked.sent + timeout * OWED_TIMEOUTS,
        }
    }

    fn held(self, until: Instant) -> Self {
        let hold = Some(Hold { until, reason: Wait::LateWindow });
        Self { hold, forget_at: self.forget_at.max(until), ..self }
    }

    fn wait_out(&mut self) {
        self.hold = Some(Hold { until: self.forget_at, reason: Wait::OwedReply });
        self.is_fresh = false;
    }

    /// Whether it would do as the reply to `read`.
    pub fn would_answer(&self, read: &Expected) -> bool {
        self.is_fresh && (self.reply.address, &self.reply.request) == (read.address, &read.request)
    }

    /// Whether only an exception could be taken for the reply to `read`.
    fn has_another_size(&self, read: &Expected) -> bool {
        let sizes = self.reply.byte_count().zip(read.byte_count());
        self.is_fresh && sizes.is_some_and(|(owed, wanted)| owed != wanted)
    }

    /// How long the slave has taken, if a reply that `began` then is this one.
    pub fn delay(&self, began: Instant) -> Duration {
        began.saturating_duration_since(self.sent).max(self.earlier_delay)
    }
}

/// Whether it is a request that must not be repeated, and whose reply does not show what it answers.
fn has_no_proof(Expected { request, .. }: &Expected) -> bool {
    !request::is_read(request) && reply::confirmation(request).is_none()
}

/// How long one slave takes, and the replies that it owes.
#[derive(Default)]
pub struct Lateness {
    /// Its latest replies' times, the newest first.
    times: VecDeque<Duration>,
    late_at: Option<Instant>,
    /// With no reply between.
    misses: u32,
    /// The oldest first.
    owed: Vec<Owed>,
}

impl Lateness {
    pub fn owed(&self) -> &[Owed] {
        &self.owed
    }

    pub fn was_late(&self, profile: &Profile, now: Instant) -> bool {
        self.late_at.is_some_and(|at| now < at + profile.timeout * LATE_TIMEOUTS)
    }

    pub fn is_prompt(&self, profile: &Profile, now: Instant) -> bool {
        self.slowest().is_some_and(|slowest| slowest < profile.timeout / 2)
            && !self.was_late(profile, now)
    }

    pub fn may_be_slow(&self, profile: &Profile, now: Instant) -> bool {
        self.misses > 1 || !self.is_prompt(profile, now)
    }

    fn slowest(&self) -> Option<Duration> {
        self.times.iter().max().copied()
    }

    /// What the owed replies mean for the request that expects `next`.
    pub fn hold(&self, next: &Expected, profile: &Profile, now: Instant) -> Option<Hold> {
        let is_read = request::is_read(&next.request);
        let must_wait_out =
            has_no_proof(next) && profile.retries > 0 && self.may_be_slow(profile, now);
        let hold = |owed: &Owed| match owed.hold {
            _ if must_wait_out => Some(Hold { until: owed.forget_at, reason: Wait::OwedReply }),
            Some(Hold { reason: Wait::LateWindow, .. })
                if is_read && (owed.would_answer(next) || owed.has_another_size(next)) =>
            {
                None
            }
            hold => hold,
        };
        self.owed.iter().filter(|owed| owed.reply.overlaps(next)).filter_map(hold).max()
    }

    /// Until when it is worth listening for a late reply.
    pub fn last_hold(&self) -> Option<Instant> {
        self.owed.iter().filter_map(|owed| Some(owed.hold?.until)).max()
    }

    pub fn next_expiry(&self) -> Option<Instant> {
        self.owed.iter().map(|owed| owed.forget_at).min()
    }

    /// Returns whether a reply was given up.
    pub fn expire(&mut self, now: Instant) -> bool {
        self.owed.extract_if(.., |owed| owed.forget_at <= now).count() > 0
    }

    /// The slave may have been written to, so old values are no longer good.
    pub fn outdate(&mut self) {
        self.owed.iter_mut().for_each(|owed| owed.is_fresh = false);
    }

    /// A reload keeps only the debts. They were due under the old `timeout`, so none counts as late.
    pub fn keep_debts(mut self) -> Self {
        self.outdate();
        self.owed.iter_mut().for_each(|owed| owed.timeout = Duration::MAX);
        Self { owed: self.owed, ..Self::default() }
    }

    /// A reply has come that was surely to the request on the line.
    pub fn timed(&mut self, time: Duration) {
        self.times.truncate(RECENT_REPLIES - 1);
        self.times.push_front(time);
        self.misses = 0;
    }

    /// A reply has come that took this `time` or longer. It cannot make the slave look quicker.
    pub fn untimed(&mut self, time: Duration) {
        if let Some(newest) = self.times.front_mut() {
            *newest = time.max(*newest);
        }
        self.misses = 0;
    }

    /// `asked` has had no reply in time.
    pub fn missed(&mut self, asked: &Asked, now: Instant) {
        let Asked { expected, profile, sent, timeout_at, .. } = asked;
        self.misses = self.misses.saturating_add(1);
        let mut owed = Owed::new(asked, Origin::Missed);
        let usual = *sent + self.slowest().unwrap_or_default() * 2;
        let window = now.max(*timeout_at) + profile.late_window();
        let until = window.max(usual.min(owed.forget_at));
        owed = owed.held(until);
        // Answers to other requests do not make this a first miss, or it could renew the window for ever.
        let is_second = |old: &Owed| old.origin == Origin::Missed && old.would_answer(expected);
        if self.may_be_slow(profile, now) || self.owed.iter().any(is_second) {
            let is_repeat =
                |old: &Owed| old.origin == Origin::Doubted && old.would_answer(expected);
            if self.owed.iter().any(is_repeat) {
                owed.wait_out();
            }
            owed.is_fresh = false;
            self.outdate();
        }
        self.owe(owed);
    }

    /// The link was lost under `asked`. Only a converter keeps a reply for the next connection, and
    /// only the last one. So the wait is short, where repeats or transaction ids make up for that.
    pub fn cut_off(&mut self, asked: &Asked, has_ids: bool) {
        let Asked { expected, profile, timeout_at, .. } = asked;
        self.owed.retain(|old| !(old.origin == Origin::CutOff && old.reply.overlaps(expected)));
        let is_guarded = request::is_read(&expected.request) || has_ids && !has_no_proof(expected);
        let until = match self.slowest() {
            _ if profile.retries == 0 || !is_guarded => *timeout_at + profile.late_window(),
            Some(slowest) => *timeout_at - profile.timeout + slowest * 2,
            None => *timeout_at,
        };
        let mut owed = Owed::new(asked, Origin::CutOff).held(until);
        owed.is_fresh = false;
        self.owe(owed);
    }

    /// Replies to `asked` are not wanted, but may come until then.
    pub fn may_stray(&mut self, asked: &Asked, until: Instant) {
        let owed = Owed::new(asked, Origin::Stray).held(until);
        self.owe(Owed { is_fresh: false, forget_at: until, ..owed });
    }

    /// The reply at `index` has come, or is taken to have.
    pub fn pay(&mut self, index: usize) -> Owed {
        self.owed.remove(index)
    }

    /// A reply to `asked` has paid an `older` debt, so its own is owed. It `is_believed` if all that
    /// it could have been would answer `asked`. Returns the time that its values are no older than.
    pub fn owe_instead(
        &mut self,
        asked: &Asked,
        older: &Owed,
        is_believed: bool,
        began: Instant,
        now: Instant,
    ) -> Instant {
        let origin = if is_believed { Origin::Spare } else { Origin::Doubted };
        self.owe(Owed { earlier_delay: older.delay(began), ..Owed::new(asked, origin) });
        // The first repeat after a miss gets no silence. The next read settles what it leaves.
        if is_believed && older.origin != Origin::Missed {
            // A receiver may hand the next reply over only once it is whole.
            let wire_time = now.saturating_duration_since(began);
            self.begin_silence(asked, older.sent, now + wire_time);
        }
        older.began
    }

    /// If the slave is slow, its further replies are as far apart as the repeats were. If it has
    /// never been timed, they stand for its slowest reply.
    fn begin_silence(&mut self, asked: &Asked, first_sent: Instant, now: Instant) {
        let Asked { expected, profile, sent, .. } = asked;
        let (span, slowest) = (*sent - first_sent, self.slowest().unwrap_or(now - first_sent));
        let count = self.owed.iter().filter(|owed| owed.would_answer(expected)).count();
        let least =
            if self.is_prompt(profile, now) { Duration::ZERO } else { span + profile.timeout };
        let until = now + least.max(slowest * 2 * count as u32);
        for owed in self.owed.iter_mut().filter(|owed| owed.would_answer(expected)) {
            owed.forget_at = owed.forget_at.min(until);
            owed.hold = Some(Hold { until: owed.forget_at, reason: Wait::Silence });
        }
    }

    /// Pays a debt with a frame that is not the awaited reply, if it fits one. Returns what was
    /// expected, and if the frame was late, its delay and its timeout. Where it fits several, the
    /// waits follow the longest delay and the report the shortest, since a request may have been lost.
    pub fn pay_with(
        &mut self,
        address: u8,
        pdu: &[u8],
        id: Option<u16>,
        began: Instant,
    ) -> Option<(Expected, Option<(Duration, Duration)>)> {
        let fits = |owed: &Owed| owed.reply.accepts(address, pdu);
        let mut debts = self.owed.iter().filter(|it| fits(it) && id.is_none_or(|id| id == it.id));
        let its = debts.next()?;
        let (reply, delay, timeout) = (its.reply.clone(), its.delay(began), its.timeout);
        let shortest =
            debts.map(|it| it.delay(began)).filter(|it| *it > timeout).fold(delay, Ord::min);
        if its.origin == Origin::Stray {
            return Some((reply, None));
        }
        // A converter may have put a later request's id on it, so it is always the oldest that goes.
        let oldest = self.owed.iter().position(fits)?;
        self.pay(oldest);
        if delay <= timeout {
            return Some((reply, None));
        }
        self.timed(delay);
        self.late_at = Some(began);
        // With an id, each further one will be known for what it is.
        let others =
            self.owed.iter_mut().filter(|owed| id.is_none() && owed.reply.overlaps(&reply));
        others.for_each(Owed::wait_out);
        Some((reply, Some((shortest, timeout))))
    }

    fn owe(&mut self, owed: Owed) {
        if self.owed.len() == MOST_OWED {
            self.owed.remove(0);
        }
        self.owed.push(owed);
    }
}
