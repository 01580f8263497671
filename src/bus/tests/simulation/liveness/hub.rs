//! A client that polls a fixed list in turn, round after round.

use std::time::Duration;

use crate::bus::tests::ms;

#[derive(Clone, Debug)]
pub struct Poll {
    pub unit: u8,
    pub request: Vec<u8>,
    /// When it ended in each round, and whether with the right reply.
    pub results: Vec<(Duration, bool)>,
}

impl Poll {
    /// In how many of the last five rounds it was served.
    pub fn lately(&self) -> usize {
        self.results.iter().rev().take(5).filter(|(_, served)| *served).count()
    }
}

#[derive(Clone, Debug)]
pub struct Hub {
    pub polls: Vec<Poll>,
    pub period: Duration,
    /// The poll that is out, or else due at `asks_at`.
    pub next: usize,
    pub asks_at: Option<Duration>,
    pub round_began: Duration,
    pub longest_round: Duration,
}

impl Hub {
    pub fn poll(&self) -> &Poll {
        &self.polls[self.next]
    }

    pub fn done(&mut self, served: bool, now: Duration) {
        // A second confirmation of a write would collide with any gateway's next request.
        let mut at = now + ms(if self.poll().request[0] > 4 { 100 } else { 1 });
        self.polls[self.next].results.push((now, served));
        self.next = (self.next + 1) % self.polls.len();
        if self.next == 0 {
            at = (at + ms(20)).max(self.round_began + self.period);
            self.longest_round =
                self.longest_round.max(at - std::mem::replace(&mut self.round_began, at));
        }
        self.asks_at = Some(at);
    }
}
