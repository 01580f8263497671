//! A client that polls a fixed list in turn, round after round.

use std::time::Duration;

use crate::bus::tests::ms;

pub const LATELY: Duration = ms(20_000);

#[derive(Clone, Debug)]
pub struct Poll {
    pub unit: u8,
    pub request: Vec<u8>,
    /// When it ended in each round, and whether with the right reply.
    pub results: Vec<(Duration, bool)>,
}

impl std::fmt::Display for Poll {
    fn fmt(&self, out: &mut std::fmt::Formatter) -> std::fmt::Result {
        write!(out, "{:02X?} to {}", self.request, self.unit)
    }
}

impl Poll {
    /// How long after `time` it was first served.
    pub fn served_after(&self, time: Duration) -> Option<Duration> {
        self.results.iter().find(|(at, served)| *served && *at > time).map(|(at, _)| *at - time)
    }

    /// The share of its last five rounds in which it was served, or of all in [`LATELY`] if that is more.
    pub fn lately(&self) -> f64 {
        let end = self.results.last().map_or(ms(0), |(at, _)| *at);
        let last = self.results.iter().rev().enumerate();
        let last: Vec<_> =
            last.take_while(|(age, (at, _))| *age < 5 || *at + LATELY > end).collect();
        last.iter().filter(|(_, (_, served))| *served).count() as f64 / last.len().max(1) as f64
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
