//! What happens to the engine between transactions: its link comes and goes, it gets new settings,
//! and it stops.

use std::sync::Arc;
use std::time::{Duration, Instant};

use super::{Action, Engine, LinkState, Phase};
use crate::bus::line::Ending;
use crate::config::{self, Profile};
use crate::exchange::{BusEvent, Wait};

/// A stopping bus keeps its port this long at most, so that whoever opens it next gets no late reply.
const LONGEST_STOP: Duration = Duration::from_secs(1);

/// The settings under which requests can reach `address`.
fn profiles(config: &config::Bus, address: u8) -> impl Iterator<Item = &Arc<Profile>> {
    let own = config.slaves.iter().filter(move |(of, _)| *of == address);
    own.map(|(_, profile)| profile).chain([&config.defaults])
}

impl<T> Engine<T> {
    pub fn reconfigure(&mut self, config: config::Bus, now: Instant) {
        let latest = match &self.phase {
            Phase::Running => self.config(),
            Phase::Changing(next) => next,
            Phase::Stopping | Phase::Closing(_) => return,
        };
        if config.link != latest.link {
            self.link_changed = Some(now);
        }
        self.empty_memory(None, now);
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

    pub(super) fn is_stopping(&self) -> bool {
        matches!(self.phase, Phase::Stopping | Phase::Closing(_))
    }

    pub fn has_stopped(&self, now: Instant) -> bool {
        matches!(self.phase, Phase::Closing(at) if at <= now)
    }

    pub fn link_opened(&mut self, now: Instant) {
        self.line.opened(now);
        let LinkState::Opening { since, cut_off } =
            std::mem::replace(&mut self.link, LinkState::Open)
        else {
            return;
        };
        for head in self.queues.clients().into_iter().filter_map(|client| self.queues.head(client))
        {
            let time = now.saturating_duration_since(since.max(head.job.received));
            let (address, reason) = (head.job.address, Wait::Connecting);
            self.events.push(BusEvent::Waited { address, reason, time });
        }
        if let Some(client) = cut_off {
            // Some requests make a device hang up, and must not get turn after turn for nothing.
            self.scheduler.fine(client, now.saturating_duration_since(since));
            self.admit(client, now);
        }
    }

    /// A connection is being made, perhaps since the last one has just ended.
    pub fn link_opening(&mut self, now: Instant) {
        if !matches!(self.link, LinkState::Opening { .. }) {
            let turn = self.flight.as_ref().and_then(|flight| flight.turn);
            self.link = LinkState::Opening { since: now, cut_off: turn.map(|turn| turn.client) };
        }
        self.abandon(Ending::Disconnected, now);
    }

    /// The link has failed, or could not be opened.
    pub fn link_lost(&mut self, now: Instant) {
        self.link = LinkState::Down;
        self.line.unplugged(&mut self.slaves);
        self.empty_memory(None, now);
        self.abandon(Ending::Down, now);
        self.admit_all(self.queues.clients(), now);
    }

    fn abandon(&mut self, ending: Ending, now: Instant) {
        self.line.lost(&mut self.slaves);
        if let Some(flight) = self.flight.take() {
            self.conclude(flight, ending, now);
        }
    }

    /// Applies new settings, or goes on stopping. No transaction may be on the line.
    pub(super) fn change_phase(&mut self, now: Instant) -> Option<Action> {
        let closes_at = match std::mem::replace(&mut self.phase, Phase::Running) {
            Phase::Running => return None,
            Phase::Changing(config) => return self.apply(*config, now),
            Phase::Stopping => {
                let settled_at =
                    self.line.turnaround_until().max(self.slaves.last_hold().unwrap_or(now));
                settled_at.min(now + LONGEST_STOP)
            }
            Phase::Closing(at) => at,
        };
        self.phase = Phase::Closing(closes_at);
        Some(self.wait(Some(closes_at).filter(|at| *at > now), now))
    }

    fn apply(&mut self, new: config::Bus, now: Instant) -> Option<Action> {
        let old = self.line.config();
        let reopen = new.link != old.link;
        let is_new_line = reopen
            || (new.framing, new.echo, new.transaction_ids, new.byte_timeout)
                != (old.framing, old.echo, old.transaction_ids, old.byte_timeout);
        let changed: [bool; 256] = std::array::from_fn(|address| {
            is_new_line || profiles(&new, address as u8).ne(profiles(old, address as u8))
        });
        self.slaves.clear(|address| changed[usize::from(address)]);
        self.ahead.forget(|address| changed[usize::from(address)]);
        self.empty_memory(None, now);
        self.line.reconfigure(new, &mut self.slaves);
        self.publish(now);
        reopen.then_some(Action::Reopen)
    }

    /// Whether a request with `profile` was routed under the settings that are in force.
    pub(super) fn is_current(&self, address: u8, profile: &Arc<Profile>) -> bool {
        profiles(self.config(), address).any(|current| current == profile)
    }

    /// Nothing of use comes from the link any more.
    pub(super) fn reopen(&mut self, now: Instant) -> Action {
        self.line.reopening(now);
        self.events.push(BusEvent::Reopened);
        Action::Reopen
    }
}
