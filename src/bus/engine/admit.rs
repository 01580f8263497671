//! What becomes of a request at the head of its queue: an answer at once, or a wait for the line.

use std::time::{Duration, Instant};

use super::{Engine, Link};
use crate::bus::queues::Entry;
use crate::bus::scheduler::Class;
use crate::bus::{Answer, ClientId};
use crate::config::Priority;
use crate::exchange::{Outcome, Source};
use crate::protocol::exception;

/// A client that has just been served will soon ask again, and counts as waiting for this long.
const LINGER: Duration = Duration::from_secs(1);

/// The gateway's own exception for `outcome`.
pub fn failure(outcome: Outcome, request: &[u8]) -> Answer {
    let code = match outcome {
        Outcome::Busy => exception::BUSY,
        Outcome::Down => exception::PATH_UNAVAILABLE,
        _ => exception::TARGET_FAILED,
    };
    Answer::local(outcome, Some(exception::reply(request, code)))
}

impl<T> Engine<T> {
    /// Answers `client`'s requests until one needs the line, and hands that to the scheduler.
    pub(super) fn admit(&mut self, client: ClientId, now: Instant) {
        let Some(queue) = self.queues.of(client).filter(|queue| !queue.sending) else { return };
        let half_closed = queue.half_closed;
        self.scheduler.leave(client);
        while let Some(mut entry) = self.queues.pop(client) {
            if self.wants_probe(&entry) && self.local_failure(&entry, now).is_none() {
                let contended = self.is_contended(client, now);
                entry.probe = self.health.take_probe(&entry.job, contended, now);
            }
            if let Some(answer) = self.local_answer(&entry, now) {
                if entry.deadline <= now {
                    entry
                        .queue_wait
                        .get_or_insert(now.saturating_duration_since(entry.job.received));
                }
                self.answer(entry, answer);
                continue;
            }
            let class = match entry.job.priority {
                _ if half_closed && entry.is_read => Class::Last,
                Priority::High => Class::High,
                Priority::Normal => Class::Normal,
            };
            let online = !self.health.is_offline(entry.job.address);
            let urgent_at =
                entry.deadline.checked_sub(self.config().queue_timeout / 2).unwrap_or(now);
            self.scheduler.enter(client, class, !entry.is_read, urgent_at);
            self.queues.put_back(entry);
            self.queues.list(client, online);
            return;
        }
    }

    pub(super) fn admit_all(&mut self, clients: Vec<ClientId>, now: Instant) {
        clients.into_iter().for_each(|client| self.admit(client, now));
    }

    pub(super) fn fail_head(&mut self, client: ClientId, outcome: Outcome, now: Instant) {
        if let Some(entry) = self.queues.pop(client) {
            let answer = failure(outcome, &entry.job.request);
            self.answer(entry, answer);
        }
        self.admit(client, now);
    }

    pub(super) fn local_answer(&self, entry: &Entry<T>, now: Instant) -> Option<Answer> {
        let offline = self.wants_probe(entry).then_some(Outcome::Offline);
        if let Some(outcome) = self.local_failure(entry, now).or(offline) {
            // "Busy" would tell the client of a write that has been tried that it was never sent.
            return entry.failure.clone().or_else(|| Some(failure(outcome, &entry.job.request)));
        }
        let reply = self.cache.get(&entry.job, now)?;
        Some(Answer { source: Source::Cache, ..Answer::local(Outcome::Ok, Some(reply)) })
    }

    fn local_failure(&self, entry: &Entry<T>, now: Instant) -> Option<Outcome> {
        if self.link == Link::Down {
            Some(Outcome::Down)
        } else {
            let stale = entry.deadline <= now || Some(entry.job.received) < self.link_changed;
            (self.is_stopping() || stale).then_some(Outcome::Busy)
        }
    }

    fn wants_probe(&self, Entry { job, is_read, probe, .. }: &Entry<T>) -> bool {
        *is_read && !probe && job.profile.offline_after > 0 && self.health.is_offline(job.address)
    }

    /// If `entry` may not be sent yet although it is its turn, when to look again.
    pub(super) fn must_wait_until(&self, entry: &Entry<T>, now: Instant) -> Option<Instant> {
        let job = &entry.job;
        let rationed = !entry.is_read && self.is_contended(job.client, now);
        let ration =
            self.health.writes_at(job.address).filter(|_| rationed).map(|at| at.min(now + LINGER));
        self.line
            .blocked_until(job.address, &job.request, &job.profile)
            .max(ration)
            .filter(|until| *until > now)
    }

    /// Whether others than `client` want the line for slaves that are online.
    pub(super) fn is_contended(&self, client: ClientId, now: Instant) -> bool {
        let flying = self.flight.as_ref().map(|flight| &flight.batch.members[0].job);
        self.queues.any_waits_for_online_slave()
            || flying.is_some_and(|job| !self.health.is_offline(job.address))
            || self.last_served.is_some_and(|(last, at)| last != client && now < at + LINGER)
    }
}
