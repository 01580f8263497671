//! What is known of a slave that another master asks: the replies that it owes, and its state.

use std::time::Instant;

use bytes::Bytes;

use crate::exchange::{BusEvent, PERSISTENT, SlaveState, Snapshot};
use crate::protocol::{reply, request};

/// The oldest of more is forgotten. No slave keeps so many requests.
const MOST_OWED: usize = 8;

#[derive(Default)]
pub struct OverheardSlave {
    /// The reads that got no reply at all since its last one, and until when each may yet get it.
    owed: Vec<(Bytes, Instant)>,
    /// In a row.
    misses: u32,
    shown: Snapshot,
    shown_up: Option<bool>,
}

impl OverheardSlave {
    /// Only the replies to reads of function 1 to 4 give values, or can pass for one that does.
    pub fn owes(&mut self, read: &Bytes, until: Instant) {
        self.owed.retain(|(owed, _)| owed != read);
        if self.owed.len() == MOST_OWED {
            self.owed.remove(0);
        }
        self.owed.push((read.clone(), until));
    }

    #[cfg(test)]
    pub fn owed_reads(&self) -> usize {
        self.owed.len()
    }

    /// Whether `reply`, which follows `request`, may be to another read.
    pub fn is_doubted(&self, request: &[u8], reply: &[u8], now: Instant) -> bool {
        self.owed.iter().any(|(owed, until)| now < *until && owed != request && fits(owed, reply))
    }

    /// Takes a reply that follows no request of its own, and says whether it was owed.
    pub fn pays(&mut self, reply: &[u8]) -> bool {
        let paid = self.owed.iter().position(|(owed, _)| fits(owed, reply));
        paid.map(|at| self.owed.drain(..=at)).is_some()
    }

    /// A slave answers in order, so no older reply is to come after this one.
    pub fn owes_nothing(&mut self) {
        self.owed.clear();
    }

    pub fn answered(&mut self, address: u8, events: &mut Vec<BusEvent>) {
        self.misses = 0;
        self.show(address, SlaveState::Up, Some(true), events);
    }

    pub fn missed(
        &mut self,
        address: u8,
        is_damaged: bool,
        offline_after: u32,
        events: &mut Vec<BusEvent>,
    ) {
        self.misses = self.misses.saturating_add(1);
        let is_offline = offline_after > 0 && self.misses >= offline_after;
        let state = match (is_damaged, is_offline) {
            (true, false) if self.misses < PERSISTENT => self.shown.state,
            (true, _) => SlaveState::Damaged,
            (false, true) => SlaveState::Offline,
            (false, false) => SlaveState::Silent,
        };
        self.show(address, state, is_offline.then_some(false), events);
    }

    /// Reports what has changed.
    fn show(
        &mut self,
        address: u8,
        state: SlaveState,
        up: Option<bool>,
        events: &mut Vec<BusEvent>,
    ) {
        let is_mute = self.misses >= PERSISTENT && state != SlaveState::Damaged;
        let snapshot =
            Snapshot { state, is_mute, is_offline: up == Some(false), ..Snapshot::UNKNOWN };
        if snapshot != self.shown {
            events.push(BusEvent::Record { address, snapshot: snapshot.clone() });
            self.shown = snapshot;
        }
        if let Some(up) = up.filter(|up| self.shown_up.replace(*up) != Some(*up)) {
            events.push(BusEvent::Slave { address, up, state });
        }
    }

    /// The link has gone, so what it does now is not known.
    pub fn lost(&mut self, address: u8, events: &mut Vec<BusEvent>) {
        self.misses = 0;
        self.show(address, SlaveState::Unknown, None, events);
    }
}

fn fits(read: &[u8], reply: &[u8]) -> bool {
    request::function(read) == request::function(reply) && reply::fits(read, reply)
}
