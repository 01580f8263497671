//! The received bytes of which it cannot be told yet what they are, and the silences among them.
//!
//! Bytes come in lumps, and late. So a time of arrival is only an upper bound on a time on the
//! wire, and a pause between two lumps need not be a silence.

use std::time::Instant;

use super::pace::Pace;
use crate::protocol::Framing;
use crate::protocol::framer::{Flow, SHORTEST_REPLY};

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Arrival {
    Empty,
    /// The next lump may come until then.
    Flowing(Instant),
    /// The line has been silent since then, and the bytes are kept since they begin a reply.
    Held(Instant),
}

pub struct Inbox {
    pub state: Arrival,
    pub bytes: Vec<u8>,
    /// For each byte, the latest time at which it can have begun on the wire.
    pub began: Vec<Instant>,
    pub after_silence: Vec<bool>,
    pub last_lump: Option<Instant>,
    /// The bytes since the last silence or frame. Fewer than a reply has are a glitch.
    run: usize,
    /// Until then, more than a glitch may be going on.
    pub busy_until: Option<Instant>,
    /// When more than a glitch last came.
    pub last_traffic: Option<Instant>,
}

impl Inbox {
    pub fn new() -> Self {
        Self {
            state: Arrival::Empty,
            bytes: Vec::new(),
            began: Vec::new(),
            after_silence: Vec::new(),
            last_lump: None,
            run: 0,
            busy_until: None,
            last_traffic: None,
        }
    }

    pub fn push(&mut self, lump: &[u8], pace: Pace, now: Instant) {
        let size = lump.len();
        // The lump's own bytes may have been 2.5 characters apart.
        let explained = pace.wire_time(size.saturating_sub(1)) * 5 / 2 + pace.t35();
        let silence = self.last_lump.is_none_or(|last| now > last + explained);
        self.run = size.saturating_add(if silence { 0 } else { self.run });
        self.last_lump = Some(now);
        self.bytes.extend(lump);
        self.began
            .extend((0..size).map(|at| now.checked_sub(pace.wire_time(size - at)).unwrap_or(now)));
        self.after_silence.extend((0..size).map(|at| silence && at == 0));

        let until = now + pace.byte_timeout(size);
        let is_glitch = self.run < SHORTEST_REPLY && pace.framing == Framing::Rtu;
        if !is_glitch {
            self.busy_until = self.busy_until.max(Some(until));
            self.last_traffic = Some(now);
        }
        self.state = Arrival::Flowing(match self.state {
            // Mains hum gives a glitch in each cycle, which must not put off the verdict for ever.
            Arrival::Flowing(earlier) if is_glitch => earlier,
            Arrival::Flowing(earlier) => earlier.max(until),
            Arrival::Empty | Arrival::Held(_) => until,
        });
    }

    pub fn flow(&self, now: Instant) -> Flow {
        match self.state {
            Arrival::Flowing(until) if now < until => Flow::Flowing,
            _ => Flow::Paused,
        }
    }

    /// The first `size` bytes are dealt with. The last frame among them, if any, ended at `framed`.
    pub fn consume(&mut self, size: usize, framed: Option<usize>, flow: Flow) {
        if let Some(framed) = framed {
            self.run = self.run.min(self.bytes.len() - framed);
            self.busy_until = self.busy_until.filter(|_| self.run >= SHORTEST_REPLY);
            self.last_traffic = self.last_lump;
        }
        self.bytes.drain(..size);
        self.began.drain(..size);
        self.after_silence.drain(..size);
        self.state = match self.state {
            _ if self.bytes.is_empty() => Arrival::Empty,
            Arrival::Flowing(until) if flow != Flow::Flowing => Arrival::Held(until),
            state => state,
        };
    }
}
