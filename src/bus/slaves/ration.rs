//! The ration: one token bucket for all requests that are likely to cost a timeout.
//!
//! They get a twentieth of the line while other connections use it, and a quarter while any live
//! slave is being polled. A pause in which nobody asks is saved up, so that clients which poll in
//! bursts find tokens for all their probes.

use std::time::{Duration, Instant};

use super::offline::Group;
use super::turns::Turns;
use crate::bus::ClientId;

/// A connection that has had a reply counts as using the line for this long.
const IN_USE: Duration = Duration::from_secs(1);
/// A connection that asks again at once does so within this time. Only such a one holds a write back.
pub const AT_ONCE: Duration = Duration::from_millis(20);
/// Enough for five default timeouts at a twentieth.
const MOST_SAVED: Duration = Duration::from_secs(90);

/// How much of the line such requests may have.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Share {
    All = 0,
    Quarter = 4,
    Twentieth = 20,
}

#[derive(Default)]
pub struct Ration {
    /// The bucket is empty until then.
    empty_until: Option<Instant>,
    saved: Duration,
    /// The last two connections that had a reply, and when.
    users: [Option<(ClientId, Instant)>; 2],
    turns: Turns<(u8, Group)>,
}

impl Ration {
    pub fn answered(&mut self, client: ClientId, now: Instant) {
        if self.users[0].is_some_and(|(last, _)| last != client) {
            self.users[1] = self.users[0];
        }
        self.users[0] = Some((client, now));
    }

    /// Whether a connection other than `client` is about to ask again.
    pub fn is_wanted(&self, client: ClientId, is_read: bool, now: Instant) -> bool {
        let lately = if is_read { IN_USE } else { AT_ONCE };
        self.users.iter().flatten().any(|&(other, at)| other != client && now < at + lately)
    }

    /// Whether this group of this slave may go now. Where tokens are short, the groups take turns.
    pub fn allows(&mut self, group: (u8, Group), patience: Duration, now: Instant) -> bool {
        let has_token = self.empty_until.is_none_or(|until| until <= now);
        // Turns are handed out while savings last too, or the last of each burst would never get one.
        self.turns.ask(group, has_token, patience, now) || !self.saved.is_zero()
    }

    pub fn taken(&mut self, group: (u8, Group)) {
        self.turns.taken(group);
    }

    pub fn forget(&mut self, address: u8) {
        self.turns.forget(|(of, _)| *of == address);
    }

    /// A request has `wasted` so much time from `start` on.
    pub fn charge(&mut self, share: Share, start: Instant, wasted: Duration) {
        let cost = wasted * share as u32;
        let debt = cost.saturating_sub(self.saved);
        self.saved = self.saved.saturating_sub(cost);
        self.empty_until = Some(self.empty_until.map_or(start, |until| until.max(start)) + debt);
    }

    /// Nobody has asked for anything from `since` until `now`.
    pub fn idled(&mut self, since: Instant, now: Instant) {
        let from = self.empty_until.map_or(since, |until| until.max(since));
        let spare = now.saturating_duration_since(from);
        if spare >= IN_USE {
            self.saved = (self.saved + spare).min(MOST_SAVED);
        }
    }
}
