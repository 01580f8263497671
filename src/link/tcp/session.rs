//! The life of one connection that has been made.

use std::time::{Duration, Instant};

use super::connection::Connection;
use super::pace::Ending;

/// With two handshakes' time, a hang-up within this is not for being idle.
const AT_ONCE: Duration = Duration::from_millis(10);
/// And one within this may or may not be.
const BRIEF: Duration = Duration::from_millis(100);
/// More bytes than this in a second, with no request between, are no replies and no heartbeats.
const FLOOD: usize = 64 * 1024;

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Progress {
    Unasked,
    Asked,
    Answered,
}

pub struct Session {
    pub connection: Connection,
    pub progress: Progress,
    pub made: Instant,
    /// A hang-up before then is [`Ending::Rejected`], if nothing was asked.
    pub accepted_at: Instant,
    /// And one before then is [`Ending::Brief`].
    pub lasts_at: Instant,
    /// By when the peer must have acknowledged the last request.
    pub deliver_by: Option<Instant>,
    /// Since when bytes are being counted against [`FLOOD`], and how many.
    received: (Instant, usize),
}

impl Session {
    pub fn new(connection: Connection, now: Instant) -> Self {
        let handshakes = 2 * now.saturating_duration_since(connection.started);
        Self {
            connection,
            progress: Progress::Unasked,
            made: now,
            accepted_at: now + AT_ONCE + handshakes,
            lasts_at: now + BRIEF + handshakes,
            deliver_by: None,
            received: (now, 0),
        }
    }

    /// How many bytes have arrived. The error says that the connection is over, and who ends it.
    pub fn receive(&mut self, buffer: &mut [u8], now: Instant) -> Result<usize, EndedBy> {
        if self.deliver_by.take_if(|due| *due <= now).is_some() && !self.connection.has_delivered()
        {
            return Err(EndedBy::Us);
        }
        let count = self.connection.receive(buffer).ok_or(EndedBy::Device)?;
        if self.received.0 + Duration::from_secs(1) < now {
            self.received = (now, 0);
        }
        self.received.1 += count;
        if self.received.1 > FLOOD { Err(EndedBy::Us) } else { Ok(count) }
    }

    /// Whether the kernel took `frame`, which the peer then has `patience` to acknowledge.
    pub fn send(&mut self, frame: &[u8], patience: Duration, now: Instant) -> bool {
        self.progress = self.progress.max(Progress::Asked);
        (self.deliver_by, self.received) = (Some(now + patience), (now, 0));
        self.connection.send(frame)
    }

    pub fn answered(&mut self) {
        (self.progress, self.deliver_by) = (Progress::Answered, None);
    }

    /// Closes the connection.
    pub fn end(self, by: EndedBy, now: Instant) -> Ending {
        if by == EndedBy::Device {
            self.connection.part_gently();
        }
        match (self.progress, by) {
            (Progress::Answered, _) => Ending::Served,
            (Progress::Unasked, EndedBy::Device) if self.lasts_at <= now => Ending::Idle,
            (Progress::Unasked, EndedBy::Device) if self.accepted_at <= now => Ending::Brief,
            (Progress::Unasked, EndedBy::Device) => Ending::Rejected,
            (Progress::Asked, EndedBy::Device) => Ending::HungUp,
            (_, EndedBy::Us) => Ending::GivenUp,
        }
    }
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum EndedBy {
    Device,
    Us,
}
