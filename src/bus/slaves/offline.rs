//! Offline slaves: which requests are likely to cost a timeout, and so need the [ration](super::ration).
//!
//! 1. After `offline_after` misses in a row, a slave's reads are refused, but for a probe in each
//!    `probe_interval`. Any intact frame from it ends that.
//! 2. Reads that it has answered before are counted and probed apart, so only their own misses stop them.
//! 3. A request is ignored once it has been missed three times, with answers to others between.
//!    Its misses then say nothing about the slave.
//! 4. Also rationed are a silent slave's writes but the first, and the new reads of a connection
//!    whose new reads keep failing.

use std::time::Instant;

use super::turns::Turns;
use crate::bus::ClientId;
use crate::bus::recent::Recent;
use crate::config::Profile;
use crate::exchange::{Ask, PERSISTENT, REMEMBERED};

/// Of each slave. Few clients poll more.
const MOST_REQUESTS: usize = 512;

/// Requests to one slave that take turns with each other.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Group {
    /// Probes with a read that the slave has answered before, and with any other.
    Answered,
    Unanswered,
    /// Those of rules 3 and 4.
    Futile,
}

#[derive(Default)]
struct Probes {
    misses: u32,
    due: Option<Instant>,
}

/// The misses of a request since it was last answered.
struct Strikes {
    count: u32,
    /// How many answers the slave had given at the last one, and when that was.
    answers: u64,
    at: Instant,
    /// Nothing came at all, not even an odd reply.
    is_silent: bool,
}

#[derive(Default)]
pub struct Presence {
    /// Since its last sign of life.
    misses: u32,
    has_missed_a_write: bool,
    is_offline: bool,
    /// By [`Group`].
    probes: [Probes; 2],
    turns: [Turns<Ask>; 3],
    answers: u64,
    answered: Recent<Ask, (), MOST_REQUESTS>,
    missed: Recent<Ask, Strikes, MOST_REQUESTS>,
    /// How many new reads in a row each connection has asked in vain.
    astray: Recent<ClientId, u32, MOST_REQUESTS>,
}

impl Presence {
    pub fn is_offline(&self) -> bool {
        self.is_offline
    }

    pub fn is_mute(&self) -> bool {
        self.is_offline || self.misses >= PERSISTENT
    }

    /// Whether any miss still counts. If none does, no request is in doubt.
    pub fn has_missed(&self) -> bool {
        self.misses > 0 || !self.missed.is_empty() || !self.astray.is_empty()
    }

    pub fn ignores(&self, ask: Ask) -> bool {
        self.missed.get(&ask).is_some_and(|strikes| strikes.count >= PERSISTENT)
    }

    /// The ignored requests that clients still send, in order.
    pub fn ignored(&self, now: Instant) -> Vec<Ask> {
        let is_shown =
            |it: &Strikes| it.count >= PERSISTENT && it.is_silent && now < it.at + REMEMBERED;
        self.missed
            .range(..)
            .filter(|(_, strikes)| is_shown(strikes))
            .map(|(ask, _)| *ask)
            .collect()
    }

    fn group_of_read(&self, ask: Ask) -> Group {
        let is_answered = self.answered.get(&ask).is_some() && !self.ignores(ask);
        if is_answered { Group::Answered } else { Group::Unanswered }
    }

    /// The group in which the request must take turns, if it is likely to be in vain.
    pub fn doubts(&self, ask: Ask, client: ClientId, profile: &Profile) -> Option<Group> {
        let limit = Some(profile.offline_after).filter(|limit| *limit > 0)?;
        if !ask.is_read {
            let is_silent = self.misses >= limit && self.has_missed_a_write;
            return (is_silent || self.ignores(ask)).then_some(Group::Futile);
        }
        let group = self.group_of_read(ask);
        if self.probes[group as usize].misses >= limit {
            return Some(group);
        }
        let is_astray = self.astray.get(&client).is_some_and(|times| *times >= limit);
        (self.ignores(ask) || is_astray && group == Group::Unanswered).then_some(Group::Futile)
    }

    /// Whether `probe_interval` allows a request of this group.
    pub fn is_due(&self, group: Group, now: Instant) -> bool {
        self.probes.get(group as usize).and_then(|probes| probes.due).is_none_or(|due| due <= now)
    }

    pub fn turns(&mut self, group: Group) -> &mut Turns<Ask> {
        &mut self.turns[group as usize]
    }

    pub fn tried(&mut self, group: Group, ask: Ask, profile: &Profile, now: Instant) {
        self.turns(group).taken(ask);
        if let Some(probes) = self.probes.get_mut(group as usize) {
            probes.due = Some(now + profile.probe_interval);
        }
    }

    /// An intact frame has come.
    pub fn alive(&mut self) {
        if std::mem::take(&mut self.is_offline) {
            // Those reads failed through no fault of their connections.
            self.astray = Recent::default();
            self.turns = Default::default();
        }
        (self.misses, self.has_missed_a_write, self.probes) = Default::default();
    }

    pub fn answered(&mut self, ask: Ask, client: ClientId) {
        if self.astray.get(&client).is_some() && self.group_of_read(ask) == Group::Unanswered {
            self.astray.remove(&client);
        }
        self.answers += 1;
        self.answered.touch(ask, || ());
        self.excuse(ask);
    }

    /// The slave does hear this request.
    pub fn excuse(&mut self, ask: Ask) {
        self.missed.remove(&ask);
    }

    /// The request has cost a whole timeout.
    pub fn missed(
        &mut self,
        ask: Ask,
        client: ClientId,
        is_silent: bool,
        profile: &Profile,
        now: Instant,
    ) {
        let (group, answers) = (self.group_of_read(ask), self.answers);
        let strikes = self.missed.touch(ask, || Strikes { count: 1, answers, at: now, is_silent });
        let count = strikes.count.saturating_add(u32::from(strikes.answers != answers));
        *strikes = Strikes { count, answers, at: now, is_silent };
        if ask.is_read && group == Group::Unanswered {
            *self.astray.touch(client, || 0) += 1;
        }
        if self.ignores(ask) {
            return;
        }
        self.misses = self.misses.saturating_add(1);
        self.is_offline |= profile.offline_after > 0 && self.misses >= profile.offline_after;
        self.has_missed_a_write |= !ask.is_read;
        // A missed read counts against all reads that are no likelier to be answered.
        let affected: &[Group] = match group {
            _ if !ask.is_read => &[],
            Group::Answered => &[Group::Answered, Group::Unanswered],
            Group::Unanswered | Group::Futile => &[Group::Unanswered],
        };
        for &group in affected {
            let probes = &mut self.probes[group as usize];
            probes.misses = probes.misses.saturating_add(1);
            if probes.misses == profile.offline_after {
                probes.due = Some(now + profile.probe_interval);
            }
        }
    }
}
