//! Feeds the line from the queues. It is told what happens, and asked what to do.

mod admit;
mod conclude;

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use bytes::Bytes;

use super::batch::Batch;
use super::cache::Cache;
use super::health::Health;
use super::line::{Ending, Line, fault};
use super::queues::{Entry, Queues};
use super::scheduler::{Scheduler, Turn};
use super::{Answer, ClientId, Job};
use crate::config;
use crate::exchange::{BusEvent, Fault, Outcome};
use crate::protocol::timing::Speed;
use crate::protocol::{BROADCAST, request};

/// A stopping bus keeps its port this long at most, so that whoever opens it next gets no late reply.
const LONGEST_STOP: Duration = Duration::from_secs(1);

#[derive(Debug, PartialEq)]
pub enum Action {
    /// Send this frame now, at this speed. [`Engine::sent_until`] or [`Engine::not_sent`] follows.
    Transmit(Bytes, Speed),
    /// Close the link, and open it as [`Engine::config`] now says.
    Reopen,
    /// Nothing to do until then, or until something happens.
    Wait(Option<Instant>),
}

#[derive(Clone, Copy, PartialEq)]
enum Link {
    /// Requests wait for it.
    Opening,
    Open,
    /// Requests get exception 0A.
    Down,
}

enum Phase {
    Running,
    /// These settings take effect when the transaction on the line has ended.
    Changing(Box<config::Bus>),
    /// The transaction on the line is the last.
    Stopping,
    /// The link is kept until then, for late replies.
    Closing(Instant),
}

/// The transaction on the line.
struct Flight<T> {
    batch: Batch<T>,
    turn: Turn,
    started: Instant,
}

pub struct Engine<T> {
    line: Line,
    queues: Queues<T>,
    scheduler: Scheduler,
    health: Health,
    cache: Cache,
    flight: Option<Flight<T>>,
    link: Link,
    /// Requests from before then were meant for a link with other settings.
    link_changed: Option<Instant>,
    phase: Phase,
    /// Since when a request has been ready and the line not silent.
    held_up_since: Option<Instant>,
    /// Who got the last reply, and when.
    last_served: Option<(ClientId, Instant)>,
    idle_since: Option<Instant>,
    /// Until when each address and function is not merged.
    unmergeable: BTreeMap<(u8, u8), Instant>,
    /// The results, for the caller to take.
    pub answers: Vec<(Job<T>, Answer)>,
    pub events: Vec<BusEvent>,
}

impl<T> Engine<T> {
    /// Requests wait until the link has been opened or lost.
    pub fn new(config: config::Bus, now: Instant) -> Self {
        Self {
            line: Line::new(config, now),
            queues: Queues::new(),
            scheduler: Scheduler::default(),
            health: Health::new(now),
            cache: Cache::default(),
            flight: None,
            link: Link::Opening,
            link_changed: None,
            phase: Phase::Running,
            held_up_since: None,
            last_served: None,
            idle_since: None,
            unmergeable: BTreeMap::new(),
            answers: Vec::new(),
            events: Vec::new(),
        }
    }

    pub fn config(&self) -> &config::Bus {
        self.line.config()
    }

    pub fn waiting(&self) -> usize {
        self.queues.length()
    }

    pub fn submit(&mut self, job: Job<T>, now: Instant) {
        if let Some(since) = self.idle_since.take() {
            self.scheduler.idled(now.saturating_duration_since(since));
        }
        let client = job.client;
        if self.queues.push(Entry::new(job, self.config().queue_timeout)) {
            self.admit(client, now);
        }
    }

    /// The client will send no more, but may still read.
    pub fn half_close(&mut self, client: ClientId, now: Instant) {
        if let Some(queue) = self.queues.of(client) {
            queue.half_closed = true;
            // If it has given up and connects again, its old write must not land after its new one.
            self.scheduler.forget(client);
            self.admit(client, now);
        }
    }

    /// The client has gone. What it has on the line runs to its end.
    pub fn close(&mut self, client: ClientId) {
        self.scheduler.forget(client);
        for mut entry in self.queues.remove(client) {
            let answer = entry.failure.take().unwrap_or(Answer::local(Outcome::Cancelled, None));
            self.answer(entry, answer);
        }
    }

    pub fn reconfigure(&mut self, config: config::Bus, now: Instant) {
        let latest = match &self.phase {
            Phase::Running => self.config(),
            Phase::Changing(next) => next,
            Phase::Stopping | Phase::Closing(_) => return,
        };
        if config.link != latest.link {
            self.link_changed = Some(now);
        }
        self.cache.empty(BROADCAST);
        self.line.rename(&config.name);
        self.phase = Phase::Changing(config.into());
    }

    /// Lets the transaction on the line finish, and answers all else with exception 06.
    pub fn stop(&mut self, now: Instant) {
        if !self.is_stopping() {
            self.phase = Phase::Stopping;
        }
        self.admit_all(self.queues.clients(), now);
    }

    fn is_stopping(&self) -> bool {
        matches!(self.phase, Phase::Stopping | Phase::Closing(_))
    }

    pub fn has_stopped(&self, now: Instant) -> bool {
        matches!(self.phase, Phase::Closing(at) if at <= now)
    }

    #[cfg(any(test, fuzzing))]
    pub fn port_opened(&mut self, now: Instant) {
        self.link_opened(now);
    }

    pub fn link_opened(&mut self, now: Instant) {
        self.link = Link::Open;
        self.line.opened(now);
    }

    /// A connection is being made, perhaps since the last one has just ended.
    pub fn link_opening(&mut self, now: Instant) {
        self.link = Link::Opening;
        self.abandon(Ending::Disconnected, now);
    }

    /// The link has failed, or could not be opened.
    pub fn link_lost(&mut self, now: Instant) {
        self.link = Link::Down;
        self.line.unplugged();
        self.cache.empty(BROADCAST);
        self.abandon(Ending::Down, now);
        self.admit_all(self.queues.clients(), now);
    }

    fn abandon(&mut self, ending: Ending, now: Instant) {
        self.line.lost();
        if let Some(flight) = self.flight.take() {
            self.conclude(flight, ending, now);
        }
    }

    /// The link has taken the frame, which is on the wire until `end`.
    pub fn sent_until(&mut self, end: Instant) {
        self.events.extend(self.line.sent_until(end).map(BusEvent::Sent));
    }

    /// The link works, but cannot send at this slave's speed.
    pub fn not_sent(&mut self, now: Instant) {
        self.line.not_sent();
        if let Some(flight) = self.flight.take() {
            self.conclude(flight, Ending::Down, now);
        }
    }

    pub fn receive(&mut self, bytes: &[u8], now: Instant) {
        self.events.push(BusEvent::Received(Bytes::copy_from_slice(bytes)));
        self.line.receive(bytes, now);
    }

    /// Ends the transaction on the line if it is over, and begins no other. [`Self::poll`] does this too.
    pub fn settle(&mut self, now: Instant) {
        if let Some(ending) = self.line.poll(now, &mut self.events)
            && let Some(flight) = self.flight.take()
        {
            self.conclude(flight, ending, now);
        }
        self.line.alive.clear();
    }

    /// To be called after everything that happens, and again after each action, until it says wait.
    pub fn poll(&mut self, now: Instant) -> Action {
        self.settle(now);
        while let Some((_, client)) = self.first_timer().filter(|(due, _)| *due <= now) {
            self.admit(client, now);
        }
        if self.flight.is_some() {
            return self.wait(None);
        }
        match std::mem::replace(&mut self.phase, Phase::Running) {
            Phase::Running => {}
            Phase::Changing(config) => {
                let reopen = config.link != self.config().link;
                self.line.reconfigure(*config);
                self.cache.empty(BROADCAST);
                self.unmergeable.clear();
                if reopen {
                    return Action::Reopen;
                }
            }
            Phase::Stopping => {
                return self.close_at(self.line.unsettled_until().min(now + LONGEST_STOP), now);
            }
            Phase::Closing(at) => return self.close_at(at, now),
        }
        if self.link != Link::Open {
            return self.wait(None);
        }
        let reopen_at = self.line.reopen_at(now);
        if reopen_at.is_some_and(|at| at <= now) {
            self.line.reopening(now);
            self.events.push(BusEvent::Reopened);
            return Action::Reopen;
        }
        match self.choose(now) {
            Action::Wait(until) => Action::Wait(until.into_iter().chain(reopen_at).min()),
            action => action,
        }
    }

    fn close_at(&mut self, at: Instant, now: Instant) -> Action {
        self.phase = Phase::Closing(at);
        self.wait(Some(at).filter(|at| *at > now))
    }

    fn first_timer(&self) -> Option<(Instant, ClientId)> {
        self.queues.first_deadline().into_iter().chain(self.scheduler.first_parked()).min()
    }

    fn wait(&self, until: Option<Instant>) -> Action {
        let timers = [until, self.line.deadline(), self.first_timer().map(|(due, _)| due)];
        Action::Wait(timers.into_iter().flatten().min())
    }

    /// Nothing is decided until the gap has ended: the best request may arrive during it.
    fn choose(&mut self, now: Instant) -> Action {
        while let Some(turn) = self.scheduler.next(now) {
            let client = turn.client;
            let Some(head) = self.queues.head(client) else {
                self.scheduler.leave(client);
                continue;
            };
            if self.local_answer(head, now).is_some() {
                self.admit(client, now);
                continue;
            }
            if let Some(until) = self.must_wait_until(head, now) {
                self.scheduler.park(client, until);
                continue;
            }
            let Job { address, ref profile, received, .. } = head.job;
            let free_at = self.line.free_at(profile);
            if free_at > now {
                let since = *self.held_up_since.get_or_insert(now);
                let since = since.max(received).max(self.line.turnaround_until());
                if !self.line.heard_since(since + profile.timeout) {
                    return self.wait(Some(free_at));
                }
                self.events.push(fault(Some(address), Fault::Jammed));
                self.fail_head(client, Outcome::Damaged, now);
            } else if let Some(action) = self.start(turn, now) {
                return action;
            }
        }
        self.held_up_since = None;
        if self.queues.length() == 0 {
            self.idle_since.get_or_insert(now);
        }
        self.wait(None)
    }

    fn start(&mut self, turn: Turn, now: Instant) -> Option<Action> {
        self.line.clear(&mut self.events);
        if self.line.reopen_at(now).is_some_and(|at| at <= now) {
            return Some(self.poll(now));
        }
        let Entry { job: Job { address, request, profile, .. }, is_read, failure, .. } =
            self.queues.head(turn.client)?;
        let (address, profile, is_read) = (*address, profile.clone(), *is_read);
        self.events.extend(failure.as_ref().map(|_| BusEvent::Retry { address }));
        let barred = self.unmergeable.get(&(address, request::function(request)));
        let may_merge =
            barred.is_none_or(|until| *until <= now) && !self.health.is_offline(address);
        self.scheduler.start(turn);
        let mut batch = Batch::take(&mut self.queues, turn.client, may_merge, now)?;
        for Entry { job, queue_wait, .. } in &mut batch.members {
            queue_wait.get_or_insert(now.saturating_duration_since(job.received));
            self.scheduler.leave(job.client);
            self.queues.of(job.client).into_iter().for_each(|queue| queue.sending = true);
        }
        if !is_read {
            self.cache.empty(address);
        }
        let (speed, will_retry) = (profile.speed, self.may_retry(&batch.members[0]));
        let frame = self.line.begin(address, batch.request.clone(), profile, will_retry, now);
        self.held_up_since = None;
        self.flight = Some(Flight { batch, turn, started: now });
        Some(Action::Transmit(frame, speed))
    }

    fn answer(&mut self, entry: Entry<T>, answer: Answer) {
        let Entry { job, queue_wait, line_time, .. } = entry;
        self.answers.push((job, Answer { queue_wait, line_time, ..answer }));
    }
}
