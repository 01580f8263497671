//! Shares out turns among requests that cannot queue for one, since they are refused at once.
//!
//! A turn goes to the refused one that has gone longest without, and is its own until it comes.
//! If it does not come soon, another may go meanwhile.

use std::time::{Duration, Instant};

use crate::bus::recent::Recent;

/// Three groups of each address fit.
const MOST_CONTENDERS: usize = 1024;

#[derive(Clone, Copy, Default, PartialEq)]
enum Entitlement {
    #[default]
    Content,
    /// Since the last turn was taken.
    Refused,
    HasTurn,
}

#[derive(Default)]
struct Contender {
    /// The last turn that it took. They count from 1.
    last_turn: u64,
    claim: Entitlement,
}

pub struct Turns<K> {
    contenders: Recent<K, Contender, MOST_CONTENDERS>,
    taken: u64,
    /// A turn has been given, and nobody else gets one until it is taken or this time has come.
    kept_until: Option<Instant>,
}

impl<K> Default for Turns<K> {
    fn default() -> Self {
        Self { contenders: Recent::default(), taken: 0, kept_until: None }
    }
}

impl<K: Ord + Copy> Turns<K> {
    /// Whether `key` may go now, where a turn `is_due` and is kept for `patience`.
    pub fn ask(&mut self, key: K, is_due: bool, patience: Duration, now: Instant) -> bool {
        let contender = self.contenders.touch(key, Contender::default);
        if contender.claim == Entitlement::HasTurn {
            return true;
        }
        contender.claim = Entitlement::Refused;
        let own_last_turn = contender.last_turn;
        if !is_due || self.kept_until.is_some_and(|until| now < until) {
            return false;
        }
        // If the last turn was kept in vain, this one is not kept again: it goes to who is here.
        let was_kept = self.kept_until.replace(now + patience).is_some();
        let earlier = self.contenders.range(..).filter(|(_, contender)| {
            !was_kept
                && contender.claim == Entitlement::Refused
                && contender.last_turn < own_last_turn
        });
        let winner =
            earlier.min_by_key(|(_, contender)| contender.last_turn).map_or(key, |(key, _)| *key);
        self.contenders.touch(winner, Contender::default).claim = Entitlement::HasTurn;
        winner == key
    }

    /// `key` goes. If it needed no turn, the others stand as they were.
    pub fn taken(&mut self, key: K) {
        let contender = self.contenders.touch(key, Contender::default);
        if std::mem::take(&mut contender.claim) != Entitlement::HasTurn {
            return;
        }
        (self.taken, self.kept_until) = (self.taken + 1, None);
        contender.last_turn = self.taken;
        for (_, contender) in self.contenders.range_mut(..) {
            if contender.claim == Entitlement::Refused {
                contender.claim = Entitlement::Content;
            }
        }
    }

    /// Those for which `is_gone` holds need no turn any more.
    pub fn forget(&mut self, is_gone: impl Fn(&K) -> bool) {
        self.contenders.retain(|key| !is_gone(key));
        self.kept_until = None;
    }
}
