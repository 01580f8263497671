//! When a link from which nothing at all comes is opened again.
//!
//! After a stall, Linux's usb-serial keeps sending and never receives, with no error. Some network
//! devices do the same with a connection.

use std::time::{Duration, Instant};

const REQUESTS: u32 = 3;
const FIRST_WAIT: Duration = Duration::from_secs(2);
const LONGEST_WAIT: Duration = Duration::from_secs(60);

#[derive(Default)]
pub enum Deafness {
    #[default]
    Hearing,
    /// So many `requests` have met utter silence since the last byte or reopening.
    Silent { requests: u32, since: Instant, reopened: u32 },
    /// A `tcp://` stream can no longer be cut into frames.
    FramingLost,
}

impl Deafness {
    /// A request that was sent at this time has ended without a reply.
    pub fn missed(&mut self, sent: Instant) {
        match self {
            Self::Hearing => *self = Self::Silent { requests: 1, since: sent, reopened: 0 },
            Self::Silent { requests, .. } => *requests = requests.saturating_add(1),
            Self::FramingLost => {}
        }
    }

    /// When to reopen. A connection is replaced after `offline_after` requests, given here.
    pub fn reopen_at(&self, connection: Option<u32>, now: Instant) -> Option<Instant> {
        match (self, connection) {
            (Self::Hearing, _) => None,
            (Self::FramingLost, _) => Some(now),
            (Self::Silent { requests, .. }, Some(enough)) => {
                (1..=*requests).contains(&enough).then_some(now)
            }
            (&Self::Silent { requests, since, reopened }, None) => {
                let wait = (FIRST_WAIT * (1 << reopened.min(5))).min(LONGEST_WAIT);
                (requests >= if reopened == 0 { REQUESTS } else { 1 }).then_some(since + wait)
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
