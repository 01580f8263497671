//! What goes on the line next: the request whose turn it is, or else a refresh.

use std::time::Instant;

use super::admit::{Fate, failure};
use super::{Action, Engine, Flight, Idle, stand};
use crate::bus::Job;
use crate::bus::ahead::Refresh;
use crate::bus::batch::{Batch, Form};
use crate::bus::line::fault;
use crate::bus::scheduler::Turn;
use crate::bus::slaves::{AT_ONCE, Share};
use crate::bus::span::Span;
use crate::bus::waiter::{Standing, Try, Waiter};
use crate::config::Profile;
use crate::exchange::{BusEvent, Fault, Outcome, Wait};
use crate::protocol::request;

impl<T> Engine<T> {
    /// Nothing is decided until the gap has ended: the best request may arrive during it.
    pub(super) fn choose(&mut self, now: Instant) -> Action {
        while let Some(turn) = self.scheduler.next(now) {
            let decision = match self.decide(turn.client, now) {
                Some(Fate::Queue(ration)) => match self.await_silence(turn, ration, now) {
                    Ok(action) => return action,
                    Err(jammed) => jammed,
                },
                other => other,
            };
            if decision.is_none_or(|decision| self.carry_out(turn.client, decision, now)) {
                self.scheduler.leave(turn.client);
                self.admit(turn.client, now);
            }
        }
        if !matches!(self.waiting, Idle::ForRequests(_)) {
            self.waiting =
                if self.queues.length() == 0 { Idle::ForRequests(now) } else { Idle::No };
        }
        self.refresh(now)
    }

    /// Starts the turn if the line is free. It fails if the line has not fallen silent for a timeout.
    fn await_silence(
        &mut self,
        turn: Turn,
        ration: Option<Share>,
        now: Instant,
    ) -> Result<Action, Option<Fate>> {
        let Job { address, ref profile, ref request, received, .. } =
            self.queues.head(turn.client).ok_or(None)?.job;
        let (since, long_gap) = match self.waiting {
            Idle::ForSilence { since, long_gap } => (since, long_gap),
            Idle::No | Idle::ForRequests(_) => (now, None),
        };
        let free_at = self.line.free_at(profile, &self.slaves);
        if free_at <= now {
            let is_turnaround = since < self.line.turnaround_until();
            let reason =
                is_turnaround.then_some(Wait::Turnaround).or(profile.gap.map(|_| Wait::Gap));
            let time = now.saturating_duration_since(since.max(received));
            self.events.extend(reason.filter(|_| !time.is_zero()).map(|reason| BusEvent::Waited {
                address,
                reason,
                time,
            }));
            let action = self.start(turn, ration, now).ok_or(None)?;
            long_gap.into_iter().for_each(|passed| self.promote(passed, now));
            return Ok(action);
        }
        let long_gap = long_gap.or(profile.gap.map(|_| turn.client));
        self.waiting = Idle::ForSilence { since, long_gap };
        if !self.line.heard_since(
            since.max(received).max(self.line.turnaround_until())
                + profile.timeout
                + self.line.gap(profile),
        ) {
            return Ok(self.wait(Some(free_at), now));
        }
        self.events.push(fault(Some(address), Fault::Jammed));
        Err(Some(Fate::Answer(failure(Outcome::Damaged, request))))
    }

    fn start(&mut self, turn: Turn, ration: Option<Share>, now: Instant) -> Option<Action> {
        if !self.clear_line(now) {
            return Some(self.reopen(now));
        }
        let head @ Waiter { job, .. } = self.queues.head(turn.client)?;
        let address = job.address;
        self.events.extend(head.failure().map(|_| BusEvent::Retry { address }));
        if ration.is_some() && head.again().is_none_or(|again| again.ration.is_none()) {
            self.slaves.take_turn(job, now);
        }
        let may_widen = ration.is_none()
            && matches!(head.next_try, Try::First)
            && !self.config().is_broadcast(address);
        // A wider read is another read, and may be held where this one is not.
        let is_clear = !self.slaves.holds_any(address, now);
        let block = self.ahead.widen(job, &self.slaves, self.line.capabilities().has_wire, now);
        let block = block.filter(|_| may_widen && is_clear);
        let function = request::function(&job.request);
        let barred = self.slaves.habits(address).and_then(|it| it.unmergeable.get(&function));
        let may_merge =
            may_widen && is_clear && block.is_none() && barred.is_none_or(|until| *until <= now);
        if !head.is_read() {
            self.empty_memory(
                Some(address).filter(|&address| !self.config().is_broadcast(address)),
                now,
            );
        }

        self.scheduler.start(turn);
        let mut batch = Batch::take(&mut self.queues, turn.client, may_merge, now)?;
        if let Some(block) = block {
            (batch.request, batch.form) = (block.request(), Form::Block);
        }
        for member in &mut batch.members {
            member.queue_wait.get_or_insert(now.saturating_duration_since(member.job.received));
            stand(member, Standing::Aside, now, &mut self.events);
            self.scheduler.leave(member.job.client);
            self.queues.of(member.job.client).into_iter().for_each(|queue| queue.sending = true);
        }
        self.waiting = Idle::No;
        Some(self.transmit(batch, Some(turn), ration, now))
    }

    fn transmit(
        &mut self,
        batch: Batch<T>,
        turn: Option<Turn>,
        ration: Option<Share>,
        now: Instant,
    ) -> Action {
        let will_retry =
            batch.form != Form::Plain || batch.members.first().is_none_or(Waiter::may_retry);
        let (request, profile) = (batch.request.clone(), batch.profile.clone());
        let frame =
            self.line.begin(batch.address, request, profile, will_retry, &mut self.slaves, now);
        self.flight = Some(Flight { batch, turn, started: now, ration });
        Action::Transmit(frame)
    }

    /// No client's request can go, so the line is free for `read_ahead = "poll"`.
    fn refresh(&mut self, now: Instant) -> Action {
        if self.ahead.look_at.is_none_or(|at| at > now) {
            return self.wait(self.ahead.look_at, now);
        }
        let ready_at = |address, span: Span, profile: &Profile| {
            let hold = self.line.hold(address, &span.request(), profile, &self.slaves, now);
            // A refresh would begin a new `rest` under a client that waits for the end of this one.
            let is_wanted =
                self.queues.length() > 0 && !self.queues.asking_anything(address).is_empty();
            hold.map_or(now, |hold| hold.until).max(self.line.free_at(profile, &self.slaves))
                + AT_ONCE * is_wanted.into()
        };
        let next =
            self.ahead.next_refresh(&self.slaves, self.line.capabilities().has_wire, ready_at, now);
        self.ahead.look_at = next.as_ref().map(|next| next.due);
        let Some(Refresh { address, span, profile, is_block, .. }) =
            next.filter(|next| next.due <= now)
        else {
            return self.wait(self.ahead.look_at, now);
        };
        if !self.clear_line(now) {
            return self.reopen(now);
        }
        let form = if is_block { Form::Block } else { Form::Plain };
        self.transmit(
            Batch { address, profile, request: span.request(), form, members: Vec::new() },
            None,
            None,
            now,
        )
    }

    /// Returns whether the link can still be used.
    fn clear_line(&mut self, now: Instant) -> bool {
        let (line, mut findings) = self.line_and_findings(now);
        line.clear(&mut findings)
    }
}
