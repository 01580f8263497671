//! What becomes of a request at the head of its queue: an answer at once, or a wait for the line.
//!
//! Every exception that a bus gives without asking the slave is decided in [`Engine::decide`], but
//! for that of a line that never falls silent.

use std::time::Instant;

use super::{Engine, LinkState, stand};
use crate::bus::scheduler::{Bid, Class};
use crate::bus::slaves::{AT_ONCE, Admission, Hold, Share};
use crate::bus::waiter::{Standing, Waiter};
use crate::bus::{Answer, ClientId};
use crate::config::Priority;
use crate::exchange::{BusEvent, Outcome, Source, Wait};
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

pub enum Fate {
    Answer(Answer),
    /// It may not be sent yet, and holds nobody up meanwhile.
    Hold(Hold),
    /// It waits for its turn, perhaps out of this share of the line.
    Queue(Option<Share>),
}

impl<T> Engine<T> {
    /// What is to become of the head of `client`'s queue now.
    pub(super) fn decide(&mut self, client: ClientId, now: Instant) -> Option<Fate> {
        let head @ Waiter { job, .. } = self.queues.head(client)?;
        // "Busy" would tell the client of a write that has been tried that it was never sent.
        let fail = |outcome| {
            let answer = head.failure().cloned().unwrap_or_else(|| failure(outcome, &job.request));
            Some(Fate::Answer(answer))
        };
        if self.link == LinkState::Down {
            return fail(Outcome::Down);
        }
        if self.is_stopping() || head.has_expired(now) || Some(job.received) < self.link_changed {
            return fail(Outcome::Busy);
        }
        let admission = match head.again().and_then(|again| again.ration) {
            Some(share) => Admission::Rationed { share, is_probe: false },
            None => {
                let is_in_use = self
                    .flight
                    .as_ref()
                    .is_some_and(|flight| flight.ration.is_none() && flight.turn.is_some());
                self.slaves.admit(job, is_in_use || self.queues.others_wait(client), now)
            }
        };
        let (ration, is_probe) = match admission {
            Admission::Free => (None, false),
            Admission::Rationed { share, is_probe } => (Some(share), is_probe),
            Admission::Denied if head.is_read() => return fail(Outcome::Offline),
            Admission::Denied => {
                return Some(Fate::Hold(Hold { until: now + AT_ONCE, reason: Wait::Ration }));
            }
        };
        if !is_probe {
            let known = self.ahead.asked(job, now);
            let reply =
                if known { self.cache.get_part(job, now) } else { self.cache.get(job, now) };
            if reply.is_some() {
                let answer = Answer { source: Source::Cache, ..Answer::local(Outcome::Ok, reply) };
                return Some(Fate::Answer(answer));
            }
        }
        let hold = self.line.hold(job.address, &head.request(), &job.profile, &self.slaves, now);
        Some(hold.map_or(Fate::Queue(ration), Fate::Hold))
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
    pub(super) fn carry_out(&mut self, client: ClientId, decision: Fate, now: Instant) -> bool {
        let (standing, hold) = match decision {
            Fate::Answer(answer) => {
                let Some(mut head) = self.queues.pop(client) else { return false };
                if head.has_expired(now) {
                    head.queue_wait.get_or_insert(now.saturating_duration_since(head.job.received));
                }
                self.answer(head, answer, now);
                return true;
            }
            Fate::Hold(hold) => (Standing::Held { reason: hold.reason, since: now }, Some(hold)),
            Fate::Queue(None) => (Standing::Ready, None),
            Fate::Queue(Some(_)) => (Standing::Rationed, None),
        };
        let half_closed = self.queues.of(client).is_some_and(|queue| queue.half_closed);
        let patience = self.config().queue_timeout;
        let Some(head) = self.queues.head_mut(client, now) else { return false };
        let goes_on = matches!(
            (head.standing, hold),
            (Standing::Held { reason, .. }, Some(hold)) if reason == hold.reason
        );
        if !goes_on {
            stand(head, standing, now, &mut self.events);
        }
        if let Some(Hold { until, reason }) = hold {
            self.events.push(BusEvent::Waiting {
                address: head.job.address,
                reason,
                most: until - now,
            });
        }
        let class = match head.job.priority {
            _ if half_closed && head.is_read() => Class::Last,
            Priority::High => Class::High,
            Priority::Normal => Class::Normal,
        };
        let urgent_at = head.deadline().and_then(|deadline| deadline.checked_sub(patience / 2));
        let (writes, number) = (!head.is_read(), head.number.unwrap_or_default());
        self.scheduler
            .enter(client, Bid { class, writes, urgent_at: urgent_at.unwrap_or(now), number });
        self.queues.list(client);
        hold.into_iter().for_each(|hold| self.scheduler.park(client, hold.until));
        false
    }

    /// The head of `client`'s queue is not to be passed again.
    pub(super) fn promote(&mut self, client: ClientId, now: Instant) {
        if self.queues.of(client).is_some_and(|queue| !queue.sending) {
            self.scheduler.promote(client, self.queues.head(client).and_then(|head| head.number));
            self.admit(client, now);
        }
    }
}
