//! What follows from the end of a transaction: answers, retries, and the slave's state.

use std::time::{Duration, Instant};

use super::admit::failure;
use super::{Engine, Flight};
use crate::bus::batch::{Batch, share_of};
use crate::bus::line::Ending;
use crate::bus::queues::Entry;
use crate::bus::{Answer, ClientId, Job};
use crate::config::Broadcast;
use crate::exchange::{BusEvent, Outcome, Source};
use crate::protocol::{exception, reply, request};

/// One client's bad range can spoil a merged read, so a refusal is not remembered for good.
const MERGE_PAUSE: Duration = Duration::from_secs(600);

impl<T> Engine<T> {
    pub(super) fn conclude(&mut self, flight: Flight<T>, ending: Ending, now: Instant) {
        let Flight { batch, turn, started } = flight;
        let Entry { ref job, is_read, .. } = batch.members[0];
        let Job { address, ref profile, .. } = *job;
        let cost = (now + self.line.gap(profile)).max(self.line.turnaround_until()) - started;
        let clients: Vec<ClientId> = batch.members.iter().map(|member| member.job.client).collect();
        self.scheduler.charge(turn, &clients, cost);
        self.events.push(BusEvent::Occupied(cost));

        self.line.alive.clear();
        let changed = match ending {
            _ if self.config().is_broadcast(address) => false,
            Ending::Reply { .. } | Ending::Garbled => self.health.answered(job, now),
            Ending::Silence => self.health.timed_out(job, now),
            _ => false,
        };
        let up = !self.health.is_offline(address);
        self.events.extend(changed.then_some(BusEvent::Slave { address, up }));
        if matches!(ending, Ending::Reply { .. }) {
            self.last_served = Some((turn.client, now));
        } else if !up && !changed && !is_read && self.is_contended(turn.client, now) {
            self.health.charge_write(address, cost, now);
        }

        match &ending {
            ending if batch.is_merged() && !is_normal_reply(ending) && *ending != Ending::Down => {
                self.split(batch, ending, now)
            }
            _ => self.answer_or_retry(batch, &ending, started, cost, now),
        }
        for &client in &clients {
            self.queues.of(client).into_iter().for_each(|queue| queue.sending = false);
        }
        self.admit_all(clients, now);
        if changed {
            self.admit_all(self.queues.asking_anything(address), now);
        }
    }

    /// The failure of a merged read says nothing about its parts, so each goes by itself.
    fn split(&mut self, Batch { request, members, .. }: Batch<T>, ending: &Ending, now: Instant) {
        let address = members[0].job.address;
        if *ending != Ending::Garbled {
            self.unmergeable.insert((address, request::function(&request)), now + MERGE_PAUSE);
            self.events.push(BusEvent::MergeRefused { address });
        }
        let (stay, gone) =
            members.into_iter().partition(|member| self.queues.of(member.job.client).is_some());
        for member in gone {
            self.answer(member, Answer::local(Outcome::Cancelled, None));
        }
        self.requeue(stay, true, now);
    }

    fn answer_or_retry(
        &mut self,
        batch: Batch<T>,
        ending: &Ending,
        started: Instant,
        cost: Duration,
        now: Instant,
    ) {
        let sources: Vec<Source> =
            (0..batch.members.len()).map(|index| batch.source(index)).collect();
        let (part, mut again) = (cost / sources.len() as u32, Vec::<Entry<T>>::new());
        for (mut member, source) in batch.members.into_iter().zip(sources) {
            member.line_time += part;
            let answer = Answer { source, ..self.answer_for(&member.job, &batch.request, ending) };
            if let (Outcome::Ok, Some(reply), true) =
                (answer.outcome, &answer.reply, member.is_read)
            {
                self.cache.put(&member.job, reply, started);
            }
            // It cannot be answered before an earlier read of its client that goes again.
            let follows = again.last().is_some_and(|last| last.job.client == member.job.client);
            let wanted = match ending {
                Ending::Doubtful => self.queues.of(member.job.client).is_some(),
                Ending::Disconnected if !member.is_read => false,
                _ => self.deserves_retry(&member, &answer),
            };
            if follows || wanted {
                member.retries = member.retries.saturating_add(1);
                member.failure = Some(answer);
                again.push(member);
            } else {
                self.answer(member, answer);
            }
        }
        self.requeue(again, false, now);
    }

    fn answer_for(
        &self,
        Job { address, request, .. }: &Job<T>,
        asked: &bytes::Bytes,
        ending: &Ending,
    ) -> Answer {
        match ending {
            Ending::Reply { pdu, after, .. } => {
                let outcome =
                    if exception::code(pdu).is_some() { Outcome::Exception } else { Outcome::Ok };
                let answer = match share_of(asked, pdu, request) {
                    Some(reply) => Answer::local(outcome, Some(reply)),
                    None => failure(Outcome::Damaged, request),
                };
                Answer { response_time: Some(*after), ..answer }
            }
            Ending::Sent => {
                let acknowledged = self.config().is_broadcast(*address)
                    && self.config().broadcast == Broadcast::Acknowledge;
                Answer::local(Outcome::Ok, reply::confirmation(request).filter(|_| acknowledged))
            }
            Ending::Garbled | Ending::Invalid | Ending::Doubtful | Ending::Disconnected => {
                failure(Outcome::Damaged, request)
            }
            Ending::Silence => failure(Outcome::Timeout, request),
            Ending::Down => failure(Outcome::Down, request),
        }
    }

    pub(super) fn may_retry(&self, Entry { job, is_read, retries, .. }: &Entry<T>) -> bool {
        (*is_read || job.profile.retry_writes) && *retries < job.profile.retries
    }

    fn deserves_retry(&mut self, entry @ Entry { job, .. }: &Entry<T>, answer: &Answer) -> bool {
        let profile = &job.profile;
        let code = answer.reply.as_deref().and_then(exception::code);
        let worth_it = match answer.outcome {
            Outcome::Damaged => true,
            Outcome::Timeout => profile.retry_silence,
            Outcome::Exception => code.is_some_and(|code| profile.retry_exceptions.contains(&code)),
            _ => false,
        };
        worth_it
            && self.may_retry(entry)
            && !self.health.is_offline(job.address)
            && self.queues.of(job.client).is_some()
    }

    /// Puts `entries` back at the heads of their queues, in their old order.
    fn requeue(&mut self, entries: Vec<Entry<T>>, alone: bool, now: Instant) {
        for mut entry in entries.into_iter().rev() {
            entry.alone |= alone;
            // A write keeps its deadline. A read did start in time, and may wait out a late reply.
            if entry.is_read {
                let wait = entry.job.profile.late_window() + self.config().queue_timeout;
                entry.deadline = entry.deadline.max(now + wait);
            }
            self.queues.put_back(entry);
        }
    }
}

fn is_normal_reply(ending: &Ending) -> bool {
    matches!(ending, Ending::Reply { pdu, .. } if exception::code(pdu).is_none())
}
