//! What follows from the end of a transaction: the slave's state, what is remembered, and for each
//! request an answer or another try.

use std::time::{Duration, Instant};

use super::admit::failure;
use super::{Engine, Flight, Phase};
use crate::bus::ahead::Fetch;
use crate::bus::batch::{Batch, Form, share_of};
use crate::bus::line::Ending;
use crate::bus::slaves::AT_ONCE;
use crate::bus::span::Span;
use crate::bus::waiter::{Again, Try, Waiter};
use crate::bus::{Answer, ClientId, Job, single_writes};
use crate::config::{Broadcast, ReadAhead};
use crate::exchange::{BusEvent, Outcome, REMEMBERED, Source, Wait};
use crate::protocol::{exception, reply, request};

impl<T> Engine<T> {
    pub(super) fn conclude(&mut self, flight: Flight<T>, ending: Ending, now: Instant) {
        let Batch { address, ref profile, ref members, .. } = flight.batch;
        let cost =
            (now + self.line.gap(profile)).max(self.line.turnaround_until()) - flight.started;
        let clients: Vec<ClientId> = members.iter().map(|member| member.job.client).collect();
        let number = members.first().and_then(|leader| leader.number);
        let is_blocked =
            !profile.rest.is_zero() || matches!(ending, Ending::Silence { .. } | Ending::Invalid);
        // One lost frame says nothing against a wide read, so that is tried again as it was.
        let is_lost_frame = matches!(ending, Ending::Silence { .. })
            && !self.slaves.may_be_slow(address, profile, now)
            && members.first().is_some_and(|leader| {
                leader.is_in_doubt() || profile.retry_silence && leader.may_retry()
            });
        self.events.push(BusEvent::Occupied(cost));
        if members.first().is_some_and(Waiter::is_in_doubt) {
            self.events.push(BusEvent::Waited { address, reason: Wait::Repeat, time: cost });
        }
        match flight.turn {
            Some(turn) => self.scheduler.charge(turn, &clients, cost),
            None => self.events.push(BusEvent::Background(cost)),
        }
        self.slaves.rest(address, profile, now);
        if !self.config().is_broadcast(address) {
            self.judge_slave(&flight, &ending, now);
            if !is_lost_frame {
                self.remember(&flight.batch, &ending, cost, now);
            }
        }
        // A client that has just been answered may well ask again.
        let pause = if clients.is_empty() { Duration::ZERO } else { AT_ONCE };
        self.ahead.look_at = self.ahead.look_at.map(|_| now + pause);

        self.answer_or_retry(flight, &ending, is_lost_frame, cost, now);
        for &client in &clients {
            self.queues.of(client).into_iter().for_each(|queue| queue.sending = false);
        }
        self.admit_all(clients, now);
        if is_blocked {
            let waiting = self.queues.asking_anything(address);
            let numbers = waiting
                .iter()
                .filter_map(|&client| Some((self.queues.head(client)?.number, client)));
            if let Some((_, passed)) = numbers.min().filter(|(oldest, _)| *oldest < number) {
                self.promote(passed, now);
            }
            self.admit_all(waiting, now);
        }
    }

    fn judge_slave(&mut self, flight: &Flight<T>, ending: &Ending, now: Instant) {
        let Batch { form, ref members, .. } = flight.batch;
        match (ending, members.first()) {
            (Ending::Reply { pdu, .. }, _) if form == Form::Plain || has_values(ending) => {
                let code = exception::code(pdu);
                members.iter().for_each(|member| self.slaves.job_answered(&member.job, code, now));
            }
            // A read that no client has sent says nothing about the slave.
            (Ending::Silence { .. } | Ending::Invalid, Some(leader @ Waiter { job, .. }))
                if form == Form::Plain =>
            {
                // A request is one miss, however often it is tried.
                if leader.retries == 0 {
                    self.slaves.job_missed(job, *ending == Ending::Silence { is_utter: true }, now);
                }
                if let Some(share) = flight.ration {
                    self.slaves.charge(job, share, leader.may_retry(), flight.started, now);
                }
            }
            _ => {}
        }
    }

    fn remember(&mut self, batch: &Batch<T>, ending: &Ending, cost: Duration, now: Instant) {
        let Batch { address, ref request, ref profile, form, ref members } = *batch;
        let fetch = match *ending {
            Ending::Reply { asked, .. } if has_values(ending) => Fetch::Values { asked, cost },
            Ending::Reply { .. } => Fetch::Exception,
            Ending::Garbled | Ending::Disconnected => Fetch::Garbled,
            Ending::Silence { .. } | Ending::Invalid | Ending::Down => Fetch::Missed,
            Ending::Doubtful | Ending::Sent => return,
        };
        if form == Form::Merged && matches!(fetch, Fetch::Exception | Fetch::Missed) {
            // One client's bad range can spoil a merged read, so this is not for good.
            let unmergeable = &mut self.slaves.habits_mut(address).unmergeable;
            unmergeable.insert(request::function(request), now + REMEMBERED);
            self.events.push(BusEvent::MergeRefused { address });
        }
        // What was read under the old settings must not outlive them.
        if profile.cache.is_none()
            || matches!(self.phase, Phase::Changing(_))
            || !self.is_current(address, profile)
        {
            return;
        }
        let reads_ahead = profile.read_ahead != ReadAhead::Off;
        if let (Ending::Reply { pdu, asked, .. }, Fetch::Values { .. }) = (ending, fetch) {
            for Waiter { job, .. } in members.iter().filter(|member| member.is_read()) {
                self.ahead.learn(job, now);
                if let Some(share) =
                    share_of(request, pdu, &job.request).filter(|_| form != Form::Block)
                {
                    self.cache.put(address, &job.request, profile, &share, *asked);
                }
            }
            if reads_ahead && Span::of(request).is_some() {
                self.cache.put(address, request, profile, pdu, *asked);
            }
        }
        if let Some(span) = Span::of(request).filter(|_| reads_ahead) {
            let trouble = &mut self.slaves.habits_mut(address).blocks;
            self.ahead.fetched((address, span), trouble, profile, form != Form::Plain, fetch, now);
        }
    }

    fn answer_or_retry(
        &mut self,
        Flight { batch, ration, .. }: Flight<T>,
        ending: &Ending,
        is_lost_frame: bool,
        cost: Duration,
        now: Instant,
    ) {
        let sources: Vec<Source> =
            (0..batch.members.len()).map(|index| batch.source(index)).collect();
        let (part, mut again) = (cost / sources.len().max(1) as u32, Vec::<Waiter<T>>::new());
        for (mut member, source) in batch.members.into_iter().zip(sources) {
            member.line_time += part;
            let client = member.job.client;
            let answer = Answer { source, ..self.answer_for(&member.job, &batch.request, ending) };
            let is_there = self.queues.of(client).is_some();
            let is_repeat = *ending == Ending::Doubtful || is_lost_frame && member.is_in_doubt();
            // The failure of a wider read says nothing about its parts, so each goes by itself.
            let is_split =
                batch.form != Form::Plain && !has_values(ending) && *ending != Ending::Down;
            // It cannot be answered before an earlier read of its client that goes again.
            let follows = again.iter().any(|earlier| earlier.job.client == client);
            let is_retry = is_lost_frame
                || !is_split
                    && (follows || deserves_retry(&member, ending, &answer, ration.is_some()));
            let (request, form) = (batch.request.clone(), batch.form);
            if is_there && is_repeat {
                member.next_try = Try::Repeat(Again { request, form, failure: answer, ration });
            } else if is_there && is_retry {
                member.retries = member.retries.saturating_add(1);
                member.next_try = Try::Retry(Again { request, form, failure: answer, ration });
            } else if is_there && is_split {
                member.next_try = Try::Single;
            } else {
                let answer =
                    if is_split { Answer::local(Outcome::Cancelled, None) } else { answer };
                self.answer(member, answer, now);
                continue;
            }
            if !follows && (is_repeat || is_lost_frame) {
                self.scheduler.promote(client, member.number);
            }
            member.extend(now + self.config().queue_timeout);
            again.push(member);
        }
        again.into_iter().rev().for_each(|waiter| self.queues.put_back(waiter));
    }

    fn answer_for(
        &self,
        Job { address, request, .. }: &Job<T>,
        asked: &bytes::Bytes,
        ending: &Ending,
    ) -> Answer {
        match ending {
            Ending::Reply { pdu, after, .. } => {
                let outcome = if has_values(ending) { Outcome::Ok } else { Outcome::Exception };
                let own = match request::function(asked) == request::function(request) {
                    true => share_of(asked, pdu, request),
                    false => single_writes::reply(request, pdu),
                };
                let answer = match own {
                    Some(reply) => Answer::local(outcome, Some(reply)),
                    None => failure(Outcome::Damaged, request),
                };
                Answer { response_time: Some(*after), ..answer }
            }
            Ending::Sent => {
                let config = self.config();
                let acknowledged =
                    config.is_broadcast(*address) && config.broadcast == Broadcast::Acknowledge;
                Answer::local(Outcome::Ok, reply::confirmation(request).filter(|_| acknowledged))
            }
            Ending::Garbled | Ending::Invalid | Ending::Doubtful | Ending::Disconnected => {
                failure(Outcome::Damaged, request)
            }
            Ending::Silence { .. } => failure(Outcome::Timeout, request),
            Ending::Down => failure(Outcome::Down, request),
        }
    }
}

fn deserves_retry<T>(
    waiter: &Waiter<T>,
    ending: &Ending,
    answer: &Answer,
    is_rationed: bool,
) -> bool {
    let profile = &waiter.job.profile;
    let code = answer.reply.as_deref().and_then(exception::code);
    waiter.may_retry()
        && match ending {
            Ending::Garbled => true,
            Ending::Disconnected => waiter.is_read(),
            // A slave that answers only rubbish would cost two timeouts for each probe.
            Ending::Invalid => !is_rationed || profile.retry_silence,
            Ending::Silence { .. } => profile.retry_silence,
            Ending::Reply { .. } => {
                answer.outcome == Outcome::Exception
                    && code.is_some_and(|code| profile.retry_exceptions.contains(&code))
            }
            Ending::Doubtful | Ending::Sent | Ending::Down => false,
        }
}

fn has_values(ending: &Ending) -> bool {
    matches!(ending, Ending::Reply { pdu, .. } if exception::code(pdu).is_none())
}
