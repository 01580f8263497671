//! Feeds the line from the queues. It is told what happens, and asked what to do.
//!
//! A request is [admitted](admit), [chosen](choose) and [concluded](conclude).

mod admit;
mod choose;
mod conclude;
mod lifecycle;

use std::time::Instant;

use bytes::Bytes;

use super::ahead::Ahead;
use super::batch::Batch;
use super::cache::Cache;
use super::line::{Ending, Findings, Line};
use super::queues::Queues;
use super::scheduler::{Scheduler, Turn};
use super::slaves::{Share, Slaves};
use super::waiter::{Standing, Waiter};
use super::{Answer, ClientId, Job};
use crate::config;
use crate::exchange::{BusEvent, Outcome, Wait};
use crate::link::{Feedback, Outgoing};

#[derive(Debug, PartialEq)]
pub enum Action {
    /// Send this frame now. [`Engine::sent_until`] or [`Engine::not_sent`] follows.
    Transmit(Outgoing),
    /// Close the link, and open it as [`Engine::config`] now says.
    Reopen,
    /// Nothing to do until then, or until something happens.
    Wait(Option<Instant>),
}

#[derive(Clone, Copy, PartialEq)]
enum LinkState {
    /// Requests wait for it. A connection may have ended under a client's request.
    Opening {
        since: Instant,
        cut_off: Option<ClientId>,
    },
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
    /// It is likely to be in vain, and goes out of this share of the line.
    ration: Option<Share>,
}

/// Why nothing is on the line.
#[derive(Clone, Copy)]
enum Idle {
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
    slaves: Slaves,
    cache: Cache,
    ahead: Ahead,
    flight: Option<Flight<T>>,
    link: LinkState,
    /// Requests from before then were meant for a link with other settings.
    link_changed: Option<Instant>,
    phase: Phase,
    waiting: Idle,
    /// The results, for the caller to take.
    pub answers: Vec<(Job<T>, Answer)>,
    pub events: Vec<BusEvent>,
    pub feedback: Vec<Feedback>,
}

impl<T> Engine<T> {
    /// Requests wait until the link has been opened or lost.
    pub fn new(config: config::Bus, now: Instant) -> Self {
        Self {
            line: Line::new(config, now),
            queues: Queues::new(),
            scheduler: Scheduler::default(),
            slaves: Slaves::default(),
            cache: Cache::default(),
            ahead: Ahead::default(),
            flight: None,
            link: LinkState::Opening { since: now, cut_off: None },
            link_changed: None,
            phase: Phase::Running,
            waiting: Idle::No,
            answers: Vec::new(),
            events: Vec::new(),
            feedback: Vec::new(),
        }
    }

    pub fn config(&self) -> &config::Bus {
        self.line.config()
    }

    pub fn waiting(&self) -> usize {
        self.queues.length()
    }

    pub fn submit(&mut self, job: Job<T>, now: Instant) {
        if let Idle::ForRequests(since) = self.waiting {
            self.waiting = Idle::No;
            self.scheduler.idled(now.saturating_duration_since(since));
            self.slaves.idled(since, now);
        }
        let client = job.client;
        if self.queues.push(Waiter::new(job, self.config().queue_timeout)) {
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
    pub fn close(&mut self, client: ClientId, now: Instant) {
        self.scheduler.forget(client);
        for waiter in self.queues.remove(client) {
            let answer = waiter.failure().cloned();
            self.answer(waiter, answer.unwrap_or(Answer::local(Outcome::Cancelled, None)), now);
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
        self.line.receive(bytes, &mut self.slaves, now);
    }

    /// Ends the transaction on the line if it is over, and begins no other. [`Self::poll`] does this too.
    pub fn settle(&mut self, now: Instant) {
        let (line, mut findings) = self.line_and_findings(now);
        if let Some(ending) = line.poll(&mut findings)
            && let Some(flight) = self.flight.take()
        {
            self.conclude(flight, ending, now);
        }
        self.publish(now);
    }

    fn line_and_findings(&mut self, now: Instant) -> (&mut Line, Findings<'_>) {
        let Self { line, slaves, events, feedback, .. } = self;
        (line, Findings { slaves, events, feedback, now })
    }

    /// Reports the records that have changed, and looks again at the requests that they hold back.
    fn publish(&mut self, now: Instant) {
        for address in self.slaves.publish(now, &mut self.events) {
            self.admit_all(self.queues.asking_anything(address), now);
        }
    }

    /// To be called after everything that happens, and again after each action, until it says wait.
    pub fn poll(&mut self, now: Instant) -> Action {
        self.settle(now);
        while let Some((_, client)) = self.first_timer().filter(|(due, _)| *due <= now) {
            self.admit(client, now);
        }
        if self.flight.is_some() {
            return self.wait(None, now);
        }
        if let Some(action) = self.change_phase(now) {
            return action;
        }
        if self.link != LinkState::Open {
            return self.wait(None, now);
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

    fn wait(&self, until: Option<Instant>, now: Instant) -> Action {
        let expiry = self.slaves.next_expiry().filter(|at| now < *at);
        let timers = [until, expiry, self.line.deadline(), self.first_timer().map(|(due, _)| due)];
        Action::Wait(timers.into_iter().flatten().min())
    }

    /// Forgets the values of one address, or of all.
    fn empty_memory(&mut self, address: Option<u8>, now: Instant) {
        self.cache.empty(address);
        self.ahead.emptied(address, now);
    }

    fn answer(&mut self, mut waiter: Waiter<T>, answer: Answer, now: Instant) {
        let held_for = stand(&mut waiter, Standing::Aside, now, &mut self.events);
        let Waiter { job, queue_wait, line_time, .. } = waiter;
        self.answers.push((job, Answer { queue_wait, held_for, line_time, ..answer }));
    }
}

/// Gives `waiter` a new standing. Reports the wait that this ends, and returns its reason.
fn stand<T>(
    waiter: &mut Waiter<T>,
    standing: Standing,
    now: Instant,
    events: &mut Vec<BusEvent>,
) -> Option<Wait> {
    let (reason, time) = waiter.stand(standing, now)?;
    events.push(BusEvent::Waited { address: waiter.job.address, reason, time });
    Some(reason)
}
