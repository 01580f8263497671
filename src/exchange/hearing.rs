//! What a listen-only bus has learnt of its line's master. It holds no values.

use std::time::Duration;

use crate::protocol::request::Table;

#[derive(Clone, Debug, Default, PartialEq)]
pub struct Hearing {
    pub counts: LineCounts,
    /// By address, function and offset.
    pub polls: Vec<OverheardPoll>,
}

#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct LineCounts {
    /// Intact ones. Now and then, noise passes for one.
    pub frames: u64,
    /// Replies that followed their request.
    pub exchanges: u64,
    pub frame_bytes: u64,
    /// Bytes that were in no intact frame.
    pub noise_bytes: u64,
}

/// One read that the master sends.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct OverheardPoll {
    pub address: u8,
    pub table: Table,
    pub offset: u16,
    pub count: u16,
    /// A running mean of the time between its requests, once there were two.
    pub period: Option<Duration>,
    /// A running mean, which is no finer than the adapter's lumps.
    pub response_time: Option<Duration>,
    pub requests: u64,
    /// Replies whose values were taken.
    pub replies: u64,
    pub exceptions: u64,
    /// Replies that were not taken, since they may have been to an earlier request.
    pub doubted: u64,
    /// Requests that no intact reply followed.
    pub misses: u64,
}

impl OverheardPoll {
    pub fn last_offset(&self) -> u16 {
        self.offset + (self.count - 1)
    }
}
