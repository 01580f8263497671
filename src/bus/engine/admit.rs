//! What becomes of a request at the head of its queue: an answer at once, or a wait for the line.
//!
//! Every exception that a bus gives without asking the slave is decided in [`Engine::decide`], but
//! for that of a line that never falls silent.

use std::time::Instant;

use super::{Engine, LinkState};
use crate::bus::health::{AT_ONCE, Admission};
use crate::bus::queues::Entry;
use crate::bus::scheduler::{Bid, Class};
use crate::bus::{Answer, ClientId};
use crate::config::Priority;
use crate::exchange::{Outcome, Source};
use crate::protocol::exception;

/// The gateway's own exception for `outcome`.
pub fn failure(outcome: Outcome, request: &[u8]) -> Answer {
    let code = match outcome {
        Outcome::Busy => exception::BUSY,
        Outcome::Down => exception::PATH_UNAVAILABLE,
        _ => exception::TARGET_FAILED,
    };
    Answer::local(outcome, Some(exception::reply(request, code)))
}

pub enum Decision {
    Answer(Answer),
    /// It may not be sent before then, and holds nobody up meanwhile.
    Park {
        until: Instant,
        is_free: bool,
    },
    /// It waits for its turn. It `is_free` if it needs no ration.
    Queue {
        is_free: bool,
    },
}

impl<T> Engine<T> {
    /// What is to become of the head of `client`'s queue now.
    pub(super) fn decide(&mut self, client: ClientId, now: Instant) -> Option<Decision> {
        let entry @ Entry { job, .. } = self.queues.head(client)?;
        // "Busy" would tell the client of a write that has been tried that it was never sent.
        let fail = |outcome| {
            Some(Decision::Answer(
                entry.failure.clone().unwrap_or_else(|| failure(outcome, &job.request)),
            ))
        };
        if self.link == LinkState::Down {
            return fail(Outcome::Down);
        }
        if self.is_stopping() || entry.deadline <= now || Some(job.received) < self.link_changed {
            return fail(Outcome::Busy);
        }
        let admission = if entry.is_rationed {
            Admission::Rationed { probe: false }
        } else {
            let flying = self
                .flight
                .as_ref()
                .is_some_and(|flight| !flight.is_rationed && flight.turn.is_some());
            self.health.admit(job, flying || self.queues.others_wait(client), now)
        };
        match admission {
            Admission::Denied if entry.is_read => return fail(Outcome::Offline),
            Admission::Denied => {
                return Some(Decision::Park { until: now + AT_ONCE, is_free: false });
            }
            Admission::Rationed { probe: true } => {}
            Admission::Rationed { probe: false } | Admission::Free => {
                let known = self.ahead.asked(job, now);
                let reply =
                    if known { self.cache.get_part(job, now) } else { self.cache.get(job, now) };
                if reply.is_some() {
                    return Some(Decision::Answer(Answer {
                        source: Source::Cache,
                        ..Answer::local(Outcome::Ok, reply)
                    }));
                }
            }
        }
        let is_free = admission == Admission::Free;
        Some(match self.line.blocked_until(job.address, &job.request, &job.profile) {
            Some(until) if until > now => Decision::Park { until, is_free },
            _ => Decision::Queue { is_free },
        })
    }

    /// Answers `client`'s requests until one needs the line, and hands that to the scheduler.
    pub(super) fn admit(&mut self, client: ClientId, now: Instant) {
        if self.queues.of(client).is_some_and(|queue| !queue.sending) {
            self.scheduler.leave(client);
            let deadline = now + self.config().queue_timeout;
            while self.queues.head_mut(client, deadline).is_some()
                && let Some(decision) = self.decide(client, now)
                && self.carry_out(client, decision, now)
            {}
        }
    }

    pub(super) fn admit_all(&mut self, clients: Vec<ClientId>, now: Instant) {
        clients.into_iter().for_each(|client| self.admit(client, now));
    }

    /// Returns whether the head has been answered.
    pub(super) fn carry_out(&mut self, client: ClientId, decision: Decision, now: Instant) -> bool {
        let (parked, is_free) = match decision {
            Decision::Answer(answer) => {
                let Some(mut entry) = self.queues.pop(client) else { return false };
                if entry.deadline <= now {
                    entry
                        .queue_wait
                        .get_or_insert(now.saturating_duration_since(entry.job.received));
                }
                self.answer(entry, answer);
                return true;
            }
            Decision::Park { until, is_free } => (Some(until), is_free),
            Decision::Queue { is_free } => (None, is_free),
        };
        let half_closed = self.queues.of(client).is_some_and(|queue| queue.half_closed);
        let patience = self.config().queue_timeout;
        let Some(entry) = self.queues.head_mut(client, now) else { return false };
        parked.into_iter().for_each(|until| entry.pause(now, until));
        let class = match entry.job.priority {
            _ if half_closed && entry.is_read => Class::Last,
            Priority::High => Class::High,
            Priority::Normal => Class::Normal,
        };
        let bid = Bid {
            class,
            writes: !entry.is_read,
            urgent_at: entry.deadline.checked_sub(patience / 2).unwrap_or(now),
            number: entry.number.unwrap_or_default(),
            goes_first: entry.goes_first,
        };
        let address = entry.job.address;
        self.scheduler.enter(client, bid);
        self.queues.list(client, is_free && parked.is_none());
        match (parked, &mut self.flight) {
            (Some(until), _) => {
                self.scheduler.park(client, until);
                if is_free {
                    self.health.held_up(client, address, now);
                }
            }
            (None, Some(flight)) if is_free => _ = flight.others_wait_since.get_or_insert(now),
            (None, _) => {}
        }
        false
    }

    /// The head of `client`'s queue is not to be passed again.
    pub(super) fn promote(&mut self, client: ClientId, now: Instant) {
        if self.queues.of(client).is_some_and(|queue| !queue.sending) {
            let deadline = now + self.config().queue_timeout;
            self.queues
                .head_mut(client, deadline)
                .into_iter()
                .for_each(|head| head.goes_first = true);
            self.admit(client, now);
        }
    }
}
