//! All that a bus has learnt about one address, and the state that it amounts to.

use std::sync::Arc;
use std::time::Instant;

use super::habits::Habits;
use super::offline::Presence;
use super::pattern::Misses;
use super::slow::Lateness;
use crate::config::Profile;
use crate::exchange::{BusEvent, PERSISTENT, SlaveState, Snapshot};

/// What last came of asking it.
#[derive(Clone, Copy, Default, PartialEq)]
pub enum Last {
    #[default]
    Nothing,
    Reply,
    LateReply,
    Silence,
    /// So many damaged or odd replies in a row.
    Damage(u32),
}

#[derive(Default)]
pub struct SlaveRecord {
    pub lateness: Lateness,
    pub presence: Presence,
    pub habits: Habits,
    pub misses: Misses,
    pub last: Last,
    pub answered_at: Option<Instant>,
    /// The bus's count of connection checks at its first odd reply since the last good one.
    pub odd_since: Option<u64>,
    /// When it has had its `rest`.
    pub rested_at: Option<Instant>,
    /// Of its last request.
    pub profile: Option<Arc<Profile>>,
    /// An intact frame has come from it.
    pub is_there: bool,
    /// What the last events said of it.
    shown: Snapshot,
    shown_up: Option<bool>,
}

impl SlaveRecord {
    pub fn damaged(&mut self) {
        let before = if let Last::Damage(count) = self.last { count } else { 0 };
        self.last = Last::Damage(before.saturating_add(1));
    }

    /// It has new settings, so what it did under the old ones proves nothing.
    pub fn clear(&mut self) {
        let old = std::mem::take(self);
        self.lateness = old.lateness.keep_debts();
        (self.rested_at, self.shown) = (old.rested_at, old.shown);
    }

    fn state(&self, profile: &Profile, now: Instant) -> SlaveState {
        match self.last {
            Last::Damage(_) if self.presence.is_offline() => SlaveState::Damaged,
            _ if self.presence.is_offline() => SlaveState::Offline,
            Last::LateReply => SlaveState::Slow,
            _ if self.lateness.was_late(profile, now) => SlaveState::Slow,
            Last::Silence => SlaveState::Silent,
            Last::Damage(PERSISTENT..) => SlaveState::Damaged,
            _ if self.answered_at.is_some() => SlaveState::Up,
            _ => SlaveState::Unknown,
        }
    }

    fn snapshot(&self, now: Instant) -> Snapshot {
        let owed_replies = self.lateness.owed().len();
        let Some(profile) = &self.profile else {
            return Snapshot { owed_replies, ..Snapshot::UNKNOWN };
        };
        Snapshot {
            state: self.state(profile, now),
            is_prompt: self.lateness.is_prompt(profile, now),
            owed_replies,
            is_mute: self.presence.is_mute() && !matches!(self.last, Last::Damage(_)),
            is_offline: self.presence.is_offline(),
            refused_form: self.habits.refused_form(now),
            is_crowded: self.misses.is_crowded(),
            quirks: self.habits.quirks.list(now),
            diagnosis: self.misses.diagnosis(&self.presence, profile, now),
        }
    }

    /// Reports what has changed since the last call.
    pub fn publish(&mut self, address: u8, now: Instant, events: &mut Vec<BusEvent>) {
        let snapshot = self.snapshot(now);
        if snapshot != self.shown {
            events.push(BusEvent::Record { address, snapshot: snapshot.clone() });
            self.shown = snapshot;
        }
        let up = !self.presence.is_offline();
        if (self.is_there || !up) && self.shown_up.replace(up) != Some(up) {
            events.push(BusEvent::Slave { address, up, state: self.shown.state });
        }
    }
}
