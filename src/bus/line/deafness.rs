//! When a link that seems to be [stuck](Stall) is opened again.
//!
//! A port is reopened when nothing at all has come for three requests and 2 s, and then at doubling
//! intervals. A connection is replaced when `offline_after` requests in a row got no valid reply.

use std::time::{Duration, Instant};

use super::capabilities::Stall;
use crate::exchange::PERSISTENT;

/// About three default timeouts, so that one dead slave's first misses do not reopen a port.
const FIRST_WAIT: Duration = Duration::from_secs(2);
/// A line whose slaves are all off at night is disturbed no more often.
const LONGEST_WAIT: Duration = Duration::from_secs(60);

#[derive(Default)]
pub enum Deafness {
    #[default]
    Hearing,
    /// So many `requests` have been in vain since the last sign of life or reopening.
    Silent { requests: u32, since: Instant, reopened: u32 },
    /// A `tcp://` stream can no longer be cut into frames.
    FramingLost,
}

impl Deafness {
    /// Something has come that rules a stall out.
    pub fn heard(&mut self) {
        if matches!(self, Self::Silent { .. }) {
            *self = Self::Hearing;
        }
    }

    /// A request that was sent at this time has been in vain.
    pub fn missed(&mut self, sent: Instant) {
        match self {
            Self::Hearing => *self = Self::Silent { requests: 1, since: sent, reopened: 0 },
            Self::Silent { requests, .. } => *requests = requests.saturating_add(1),
            Self::FramingLost => {}
        }
    }

    pub fn reopen_at(&self, stall: Stall, offline_after: u32, now: Instant) -> Option<Instant> {
        match (self, stall) {
            (Self::Hearing, _) => None,
            (Self::FramingLost, _) => Some(now),
            (Self::Silent { requests, .. }, Stall::NoValidReply) => {
                (1..=*requests).contains(&offline_after).then_some(now)
            }
            (&Self::Silent { requests, since, reopened }, Stall::NoByte) => {
                let wait = (FIRST_WAIT * (1 << reopened.min(5))).min(LONGEST_WAIT);
                (requests >= if reopened == 0 { PERSISTENT } else { 1 }).then_some(since + wait)
            }
        }
    }

    pub fn reopened(&mut self, now: Instant) {
        *self = match *self {
            Self::Silent { reopened, .. } => {
                Self::Silent { requests: 0, since: now, reopened: reopened.saturating_add(1) }
            }
            Self::Hearing | Self::FramingLost => Self::Hearing,
        };
    }
}
