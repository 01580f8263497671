//! What the master of a listen-only bus polls, and what clients ask for in vain.

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use serde::Serialize;

use super::report::{Millis, Seconds};
use crate::exchange::{Exchange, MINUTE, Outcome, OverheardPoll};
use crate::protocol::request::Table;

#[derive(Clone, Default)]
pub struct Overheard {
    pub polls: Arc<[OverheardPoll]>,
    /// The last read that found no value, unless it has found one since: its address, itself and when.
    in_vain: Option<(u8, Bytes, Duration)>,
}

#[derive(Debug, Serialize)]
pub struct PollReport {
    pub address: u8,
    pub table: Table,
    pub offset: u16,
    pub count: u16,
    pub period_seconds: Option<Seconds>,
    pub response_ms: Option<Millis>,
    pub requests: u64,
    pub replies: u64,
    pub exceptions: u64,
    pub doubted: u64,
    pub misses: u64,
}

impl Overheard {
    pub fn answered(&mut self, address: u8, exchange: &Exchange, now: Duration) {
        if exchange.answer.outcome == Outcome::Unheard {
            self.in_vain = Some((address, exchange.request.clone(), now));
        } else {
            self.in_vain.take_if(|(to, read, _)| *to == address && *read == exchange.request);
        }
    }

    pub fn asked_in_vain(&self, now: Duration) -> Option<(u8, Bytes)> {
        let (address, read, at) = self.in_vain.clone()?;
        (now < at + MINUTE).then_some((address, read))
    }

    pub fn report(&self) -> Vec<PollReport> {
        let report = |poll: &OverheardPoll| PollReport {
            address: poll.address,
            table: poll.table,
            offset: poll.offset,
            count: poll.count,
            period_seconds: poll.period.map(Seconds),
            response_ms: poll.response_time.map(Millis),
            requests: poll.requests,
            replies: poll.replies,
            exceptions: poll.exceptions,
            doubted: poll.doubted,
            misses: poll.misses,
        };
        self.polls.iter().map(report).collect()
    }
}
