//! Cuts a connection's bytes into requests. Pure: time is an argument.
//!
//! RTU has no header, so pauses matter there. A request begins where the last one ended or after a
//! pause, give or take one stray byte, and all else is junk. Whatever follows a pause, but for a
//! converter's heartbeat, shows that the client has given up on its earlier replies.
//!
//! A pause does not end a frame of known length, since TCP splits it anywhere.

use std::time::Duration;

use tokio::time::Instant;

use super::codec::{Codec, Decoded};
use super::session::Message;
use crate::exchange::{Departure, Rejection};
use crate::protocol::{Length, mbap, request, rtu};

/// Longer than this between two bytes, and they were not sent together.
const PAUSE: Duration = Duration::from_millis(50);
/// The rest of a frame that the network has split is expected within this.
const SPLIT_LIMIT: Duration = Duration::from_millis(500);
/// How long a frame may stay half sent.
const FRAME_LIMIT: Duration = Duration::from_secs(10);
/// More than any frame, so that a full buffer always decodes to something.
const BUFFER: usize = 512;
/// Of those that are not text: a MAC address. The usual request is longer, even with a byte lost.
const LONGEST_HEARTBEAT: usize = 6;

#[derive(Debug, PartialEq)]
pub enum Item {
    Request(Message),
    /// An RTU request that follows a pause: its client awaits no earlier reply.
    Superseding(Message),
    /// What follows a pause seems to be an RTU request, but is not intact. It supersedes all the same.
    GivenUp,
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
    /// [`Item::GivenUp`] has been taken since bytes last came.
    given_up: bool,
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
            given_up: false,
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
        self.given_up = false;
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
        let until = (self.began + SPLIT_LIMIT).max(self.heard + PAUSE);
        !self.ended && !self.pauses.is_empty() && self.silent_until < until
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
        let first_pause = self.pauses.iter().copied().find(|at| *at > 0);
        // A request of unknown length ends at its pause, even if more has been read since.
        let decoded = match first_pause.map(|at| self.codec.decode(&stream[..at], true)) {
            Some(request @ Decoded::Request(..)) => request,
            _ => self.codec.decode(stream, paused),
        };
        let junk = match decoded {
            Decoded::Request(request, size) => {
                let supersedes = self.pauses.first() == Some(&0);
                self.consume(size);
                let item = if supersedes { Item::Superseding } else { Item::Request };
                return Some(item(request));
            }
            _ if self.drop_junk_before_request(paused) => {
                return Some(Item::Bad(Rejection::NotModbus));
            }
            Decoded::Incomplete if !overdue && self.holds_replies() => return None,
            _ if !self.given_up && self.has_asked_again() => {
                self.given_up = true;
                return Some(Item::GivenUp);
            }
            Decoded::Incomplete if !overdue => return None,
            Decoded::NotModbus if first_pause.is_none() => {
                return Some(Item::Close(Departure::NotModbus));
            }
            // Only a pause shows where a frame starts: data could hold a false one.
            _ => first_pause.unwrap_or(self.filled),
        };
        self.consume(junk);
        Some(Item::Bad(Rejection::NotModbus))
    }

    /// Says whether a whole request follows a later pause or a stray byte.
    fn drop_junk_before_request(&mut self, paused: bool) -> bool {
        let stream = &self.buffer[..self.filled];
        let begins_request = |at: &usize| {
            *at > 0 && matches!(self.codec.decode(&stream[*at..], paused), Decoded::Request(..))
        };
        let after_pause = self.pauses.iter().copied().find(begins_request);
        match after_pause.or_else(|| self.stray_byte(paused)) {
            None => return false,
            Some(0) => {
                // The pause before the stray byte is the request's.
                self.pauses.iter_mut().take(1).for_each(|at| *at = (*at).max(1));
                self.consume(1);
            }
            Some(at) => self.consume(at),
        }
        true
    }

    /// The offset of a byte that begins the buffer or follows a pause, and precedes a whole request.
    fn stray_byte(&self, paused: bool) -> Option<usize> {
        let stream = &self.buffer[..self.filled];
        let is_short = rtu::request_size(stream).known().map(|size| size > stream.len());
        let precedes_request = |at: &usize| {
            let rest = stream.get(at + 1..).unwrap_or_default();
            let Some(frame) = rtu::request_size(rest).known().and_then(|size| rest.get(..size))
            else {
                return false;
            };
            // While the first frame may still become whole, its data could hold a false one.
            let is_alone = *at == 0 && rest.len() <= frame.len() + 1;
            rtu::decode(frame).is_some() && (is_short != Some(true) || is_alone)
        };
        let starts = [0].into_iter().chain(self.pauses.iter().copied());
        starts.filter(|_| paused || is_short == Some(false)).find(precedes_request)
    }

    /// Whether something that followed a pause was meant as a request.
    fn has_asked_again(&self) -> bool {
        let stream = &self.buffer[..self.filled];
        // The pieces of a request that began within a pipeline are no new one.
        let is_split = self.pauses.first().is_some_and(|at| *at > 1)
            && rtu::request_size(stream).known().is_some_and(|size| size > stream.len());
        let ends = self.pauses.iter().copied().skip(1).chain([self.filled]);
        let mut pieces = self.pauses.iter().zip(ends).map(|(start, end)| &stream[*start..end]);
        !is_split && pieces.any(|piece| !is_heartbeat(piece))
    }

    fn consume(&mut self, size: usize) {
        self.buffer.copy_within(size..self.filled, 0);
        self.pauses.retain(|at| *at >= size);
        self.pauses.iter_mut().for_each(|at| *at -= size);
        (self.filled, self.began, self.reported) = (self.filled - size, self.heard, false);
    }
}

/// A heartbeat is text, or else is short and has no function code in its place.
fn is_heartbeat(junk: &[u8]) -> bool {
    let is_text = junk.iter().all(|byte| matches!(byte, b' '..=b'~' | b'\r' | b'\n'));
    let has_function = junk.len() > 1 && request::length(&junk[1..]) != Length::Unknown;
    is_text || junk.len() <= LONGEST_HEARTBEAT && !has_function
}
