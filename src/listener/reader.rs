//! Cuts a connection's bytes into requests. Pure: time is an argument.
//!
//! RTU has no header, so pauses matter there. A frame may continue after one, since TCP splits it
//! anywhere. But a whole frame after one is a request, and what came before it was junk.

use std::time::Duration;

use tokio::time::Instant;

use super::codec::{Codec, Decoded};
use super::session::Message;
use crate::exchange::{Departure, Rejection};
use crate::protocol::mbap;

/// Longer than this between two bytes, and they were not sent together.
const PAUSE: Duration = Duration::from_millis(50);
/// The rest of a frame that the network has split is expected within this.
const SPLIT_LIMIT: Duration = Duration::from_millis(500);
/// How long a frame may stay half sent.
const FRAME_LIMIT: Duration = Duration::from_secs(10);
/// More than any frame, so that a full buffer always decodes to something.
const BUFFER: usize = 512;

#[derive(Debug, PartialEq)]
pub enum Item {
    Request(Message),
    /// An RTU request that follows a pause: its client awaits no earlier reply.
    Superseding(Message),
    /// Its MBAP length cut it short, or ran into the next request.
    WrongLength(Message),
    Bad(Rejection),
    Close(Departure),
}

pub struct Reader {
    codec: Codec,
    buffer: [u8; BUFFER],
    filled: usize,
    /// The offsets of the RTU bytes that followed a pause, rising.
    pauses: Vec<usize>,
    /// When the first frame in the buffer began to be awaited, and when bytes last came.
    began: Instant,
    heard: Instant,
    /// Up to when the socket is known to have had no more bytes.
    silent_until: Instant,
    ended: bool,
    /// The first frame's wrong length has been reported.
    reported: bool,
}

impl Reader {
    pub fn new(codec: Codec, now: Instant) -> Self {
        Self {
            codec,
            buffer: [0; BUFFER],
            filled: 0,
            pauses: Vec::new(),
            began: now,
            heard: now,
            silent_until: now,
            ended: false,
            reported: false,
        }
    }

    /// Where to read to.
    pub fn space(&mut self) -> &mut [u8] {
        &mut self.buffer[self.filled..]
    }

    /// `count` bytes were read into [`Self::space`]. None means that no more will come.
    pub fn received(&mut self, count: usize, now: Instant) {
        if self.codec == Codec::Rtu && count > 0 && now >= self.heard + PAUSE {
            self.pauses.push(self.filled);
        }
        if self.filled == 0 {
            self.began = now;
        }
        (self.filled, self.heard, self.ended) = (self.filled + count, now, count == 0);
    }

    pub fn has_ended(&self) -> bool {
        self.ended
    }

    /// Reading goes on after we held it up. That time is neither the client's delay nor its pause.
    pub fn resume(&mut self, now: Instant) {
        (self.began, self.heard) = (now, now);
    }

    /// When to call [`Self::silent`], if no bytes come first.
    pub fn deadline(&self) -> Option<Instant> {
        [self.heard + self.pause(), self.began + SPLIT_LIMIT, self.began + FRAME_LIMIT]
            .into_iter()
            .filter(|at| self.filled > 0 && *at > self.silent_until)
            .min()
    }

    pub fn silent(&mut self, now: Instant) {
        self.silent_until = now;
    }

    /// Whether a superseding request may be on its way, so that replies had better wait.
    pub fn holds_replies(&self) -> bool {
        !self.ended && !self.pauses.is_empty() && self.silent_until < self.began + SPLIT_LIMIT
    }

    pub fn take(&mut self) -> Option<Item> {
        if self.filled == 0 {
            return None;
        }
        let paused = self.ended || self.silent_until >= self.heard + self.pause();
        let overdue = self.silent_until >= self.began + FRAME_LIMIT;
        match self.codec {
            Codec::Mbap => self.take_mbap(paused, overdue),
            Codec::Rtu => self.take_rtu(paused, overdue),
        }
    }

    fn pause(&self) -> Duration {
        if self.codec == Codec::Rtu { PAUSE } else { SPLIT_LIMIT }
    }

    fn take_mbap(&mut self, paused: bool, overdue: bool) -> Option<Item> {
        let stream = &self.buffer[..self.filled];
        let wrong_length = mbap::has_wrong_length(stream);
        match self.codec.decode(stream, paused) {
            Decoded::Request(request, size) => {
                self.consume(size);
                Some(if wrong_length { Item::WrongLength(request) } else { Item::Request(request) })
            }
            Decoded::Incomplete if !paused && !overdue => None,
            _ if wrong_length && !self.reported => {
                self.reported = true;
                Some(Item::Bad(Rejection::StreamLength))
            }
            Decoded::Incomplete => overdue.then_some(Item::Close(Departure::Stalled)),
            Decoded::Damaged | Decoded::NotModbus => Some(Item::Close(Departure::NotModbus)),
        }
    }

    fn take_rtu(&mut self, paused: bool, overdue: bool) -> Option<Item> {
        let stream = &self.buffer[..self.filled];
        let mut later = self.pauses.iter().copied().filter(|at| *at > 0);
        let first_pause = later.clone().next();
        // A request of unknown length ends at its pause, even if more has been read since.
        let decoded = match first_pause.map(|at| self.codec.decode(&stream[..at], true)) {
            Some(request @ Decoded::Request(..)) => request,
            _ => self.codec.decode(stream, paused),
        };
        let begins_request =
            |at: &usize| matches!(self.codec.decode(&stream[*at..], paused), Decoded::Request(..));
        let junk = match (decoded, later.find(begins_request)) {
            (Decoded::Request(request, size), _) => {
                let supersedes = self.pauses.first() == Some(&0);
                self.consume(size);
                return Some(if supersedes {
                    Item::Superseding(request)
                } else {
                    Item::Request(request)
                });
            }
            (_, Some(at)) => at,
            (Decoded::Incomplete, None) if !overdue => return None,
            (Decoded::NotModbus, None) if first_pause.is_none() => {
                return Some(Item::Close(Departure::NotModbus));
            }
            // Only a pause shows where a frame starts: data could hold a false one.
            _ => first_pause.unwrap_or(self.filled),
        };
        self.consume(junk);
        Some(Item::Bad(Rejection::NotModbus))
    }

    fn consume(&mut self, size: usize) {
        self.buffer.copy_within(size..self.filled, 0);
        self.pauses.retain(|at| *at >= size);
        self.pauses.iter_mut().for_each(|at| *at -= size);
        (self.filled, self.began, self.reported) = (self.filled - size, self.heard, false);
    }
}
