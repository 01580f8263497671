//! Feeds the line from the queues. It is told what happens, and asked what to do.
//!
//! A request is [admitted](admit), [chosen](choose) and [concluded](conclude).

mod admit;
mod choose;
mod conclude;
mod lifecycle;

use std::collections::BTreeMap;
use std::time::Instant;

use bytes::Bytes;

use super::ahead::Ahead;
use super::batch::Batch;
use super::cache::Cache;
use super::health::Health;
use super::line::{Ending, Line};
use super::queues::{Entry, Queues};
use super::scheduler::{Scheduler, Turn};
use super::{Answer, ClientId, Job};
use crate::config;
use crate::exchange::{BusEvent, Outcome};
use crate::protocol::timing::Speed;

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
enum LinkState {
    /// Requests wait for it. If a connection ended under a client's request: whose, and when.
    Opening(Option<(ClientId, Instant)>),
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
    /// A refresh in the background is nobody's turn.
    turn: Option<Turn>,
    started: Instant,
    is_rationed: bool,
    /// Since when another connection has been ready.
    others_wait_since: Option<Instant>,
}

/// Why nothing is on the line.
#[derive(Clone, Copy)]
enum Waiting {
    No,
    ForRequests(Instant),
    /// A request is ready. `long_gap` is the first connection that has waited for its slave's `gap`.
    ForSilence {
        since: Instant,
        long_gap: Option<ClientId>,
    },
}

pub struct Engine<T> {
    line: Line,
    queues: Queues<T>,
    scheduler: Scheduler,
    health: Health,
    cache: Cache,
    ahead: Ahead,
    flight: Option<Flight<T>>,
    link: LinkState,
    /// Requests from before then were meant for a link with other settings.
    link_changed: Option<Instant>,
    phase: Phase,
    waiting: Waiting,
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
            health: Health::default(),
            cache: Cache::default(),
            ahead: Ahead::default(),
            flight: None,
            link: LinkState::Opening(None),
            link_changed: None,
            phase: Phase::Running,
            waiting: Waiting::No,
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
        if let Waiting::ForRequests(since) = self.waiting {
            self.waiting = Waiting::No;
            self.scheduler.idled(now.saturating_duration_since(since));
            self.health.idled(since, now);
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
        let ending = self.line.poll(now, &mut self.events);
        for address in self.line.alive.drain(..) {
            self.events.extend(
                self.health.alive(address).then_some(BusEvent::Slave { address, up: true }),
            );
        }
        if let Some(address) = self.line.unblocked.take() {
            self.admit_all(self.queues.asking_anything(address), now);
        }
        if let Some(ending) = ending
            && let Some(flight) = self.flight.take()
        {
            self.conclude(flight, ending, now);
        }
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
        if let Some(action) = self.change_phase(now) {
            return action;
        }
        if self.link != LinkState::Open {
            return self.wait(None);
        }
        let reopen_at = self.line.reopen_at(now);
        if reopen_at.is_some_and(|at| at <= now) {
            return self.reopen(now);
        }
        match self.choose(now) {
            Action::Wait(until) => Action::Wait(until.into_iter().chain(reopen_at).min()),
            action => action,
        }
    }

    fn first_timer(&self) -> Option<(Instant, ClientId)> {
        self.queues.first_deadline().into_iter().chain(self.scheduler.first_parked()).min()
    }

    fn wait(&self, until: Option<Instant>) -> Action {
        let timers = [until, self.line.deadline(), self.first_timer().map(|(due, _)| due)];
        Action::Wait(timers.into_iter().flatten().min())
    }

    /// Forgets the values of one address, or of all.
    fn empty_memory(&mut self, address: Option<u8>, now: Instant) {
        self.cache.empty(address);
        self.ahead.emptied(address, now);
    }

    fn answer(&mut self, entry: Entry<T>, answer: Answer) {
        let Entry { job, queue_wait, line_time, .. } = entry;
        self.answers.push((job, Answer { queue_wait, line_time, ..answer }));
    }
}
