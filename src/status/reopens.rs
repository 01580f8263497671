//! Whether reopening a link is what made it hear again.
//!
//! It is if a slave that used to answer fell silent just before, and answers its very next request.
//! Another slave's answer proves nothing, and neither does one that comes several tries later.

use crate::exchange::REMEMBERED;
use std::collections::BTreeSet;
use std::time::Duration;

#[derive(Clone, Default)]
pub struct Reopens {
    pub total: u64,
    /// The addresses that answered their last request,
    answering: BTreeSet<u8>,
    /// those that have stopped since the last reply on the bus,
    stopped: BTreeSet<u8>,
    /// and those that had at the last reopening, and were not asked since.
    untried: BTreeSet<u8>,
    last_cure: Option<Duration>,
}

impl Reopens {
    pub fn reopened(&mut self) {
        self.total += 1;
        self.untried = std::mem::take(&mut self.stopped);
    }

    pub fn missed(&mut self, address: u8) {
        self.untried.remove(&address);
        self.stopped.extend(self.answering.take(&address));
    }

    pub fn answered(&mut self, address: u8, now: Duration) {
        if self.untried.remove(&address) {
            self.last_cure = Some(now);
        }
        self.answering.insert(address);
        self.stopped.clear();
    }

    pub fn has_cured(&self, now: Duration) -> bool {
        self.last_cure.is_some_and(|then| then + REMEMBERED > now)
    }
}
