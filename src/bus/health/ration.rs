//! Requests that are likely to cost a timeout get 5% of the line while others wait.
//!
//! Each moment for which one of them keeps another connection waiting in vain, it owes twenty. Until
//! that has passed, the next may go only if no other connection is using the line. A line that stands
//! idle saves up for later, or clients that all poll at the same moment would never find a turn.

use std::time::{Duration, Instant};

use super::rotation::Rotation;
use super::{Kind, Shape};
use crate::bus::ClientId;

const PARTS: u32 = 20;
/// Requests that go while nobody waits, and then keep someone waiting, must not pile up debt for ever.
const MOST_DEBT: Duration = Duration::from_secs(90);
/// Shorter idle times are the pauses of a client at work, and save nothing.
const LONG_IDLE: Duration = Duration::from_secs(5);
/// A connection that has had a reply counts as using the line for this long.
const IN_USE: Duration = Duration::from_secs(1);
/// A connection that asks again at once does so within this time. Only such a one holds a write back.
pub const AT_ONCE: Duration = Duration::from_millis(20);

/// Who takes turns, on one slave.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Claim {
    Probes(Kind),
    Writes,
    Request(Shape),
    /// A connection that asks for ever new things in vain.
    Connection(ClientId),
}

#[derive(Default)]
pub struct Ration {
    /// When the debt is paid.
    even_at: Option<Instant>,
    /// Idle time with no debt, which pays for the next.
    saved: Duration,
    /// The last two connections that had a reply or waited for a late window, and until when.
    users: [Option<(ClientId, Instant)>; 2],
    turns: Rotation<(), (u8, Claim)>,
}

impl Ration {
    pub fn in_use(&mut self, client: ClientId, now: Instant) {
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

    pub fn may_go(&mut self, address: u8, claim: Claim, contended: bool, now: Instant) -> bool {
        // Even where nobody need stand back, the turn is offered to one who is always refused.
        let due = !contended || self.even_at.is_none_or(|at| at <= now);
        self.turns.may_go((), (address, claim), due) || !contended || due && !self.saved.is_zero()
    }

    pub fn went(&mut self, address: u8, claim: Claim) {
        self.turns.went((), (address, claim));
    }

    /// Nobody has asked for anything from `since` until `now`.
    pub fn idled(&mut self, since: Instant, now: Instant) {
        let spare = now.saturating_duration_since(self.even_at.map_or(since, |at| at.max(since)));
        if spare >= LONG_IDLE {
            self.saved = (self.saved + spare).min(MOST_DEBT);
        }
    }

    pub fn kept_waiting(&mut self, from: Instant, to: Instant) {
        let cost = to.saturating_duration_since(from) * PARTS;
        let debt = cost.saturating_sub(self.saved);
        self.saved = self.saved.saturating_sub(cost);
        let start = self.even_at.map_or(from, |at| at.max(from));
        self.even_at = Some((start + debt).min(to + (debt * 2).max(MOST_DEBT)).max(start));
    }
}
