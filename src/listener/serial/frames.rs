//! Finds the frames on a line that a master shares with us and with other slaves. Pure.
//!
//! Silences cannot be seen through a receiver that hands bytes over in lumps. So frames are followed
//! by length and CRC, each from the end of the one before. Where that fails, nothing is believed
//! until the line pauses, and then only the last frame: a master that has asked us is waiting.
//! So a frame that lies within another's data is never taken for a request.

use std::time::Duration;

use bytes::Bytes;

use crate::config::Ranges;
use crate::protocol::finder::{self, first_frame, intact, is_short};
use crate::protocol::rtu::{self, MAX_FRAME, reply_size, request_size};
use crate::protocol::timing::Speed;
use crate::protocol::{Length, request};

#[derive(Debug, PartialEq)]
pub enum FoundFrame {
    /// To one of our addresses.
    Request {
        address: u8,
        pdu: Bytes,
    },
    /// The same bytes as our own last reply.
    OwnEcho,
    /// A request to another slave, or a reply from one.
    Foreign,
    Damaged,
}

pub struct Framer {
    units: Ranges,
    /// What has come since the last frame or pause.
    bytes: Vec<u8>,
    largest_lump: usize,
    /// The start of a request that a pause has cut. A busy machine can pause anywhere.
    cut: Vec<u8>,
    /// The other slave whose reply should come next.
    asked: Option<u8>,
}

impl Framer {
    pub fn new(units: Ranges) -> Self {
        Self { units, bytes: Vec::new(), largest_lump: 0, cut: Vec::new(), asked: None }
    }

    /// How many bytes belong to no frame yet.
    pub fn unframed(&self) -> usize {
        self.bytes.len()
    }

    /// Whether a frame may have begun. A lone byte before a pause is taken for noise.
    pub fn is_within_frame(&self) -> bool {
        !self.bytes.is_empty() || self.cut.len() > 1
    }

    /// The silence after which no more of this frame can be on its way. A FIFO that holds more has
    /// already shown its depth.
    pub fn pause(&self, speed: Speed) -> Duration {
        finder::pause(speed, self.largest_lump)
    }

    pub fn push(&mut self, lump: &[u8]) {
        let so_far = if self.bytes.is_empty() { 0 } else { self.largest_lump };
        self.largest_lump = so_far.max(lump.len());
        // Enough for the last frame, and the one before it.
        self.bytes.drain(..self.bytes.len().saturating_sub(2 * MAX_FRAME));
        self.bytes.extend(lump);
        if !self.cut.is_empty() {
            let joined = [&self.cut[..], &self.bytes].concat();
            if intact(&joined, request_size(&joined)).is_some() {
                self.bytes = joined;
            }
        }
    }

    /// The next frame that is surely whole. `echo` is our last reply, if that may come back.
    pub fn next(&mut self, echo: Option<&[u8]>) -> Option<FoundFrame> {
        let (bytes, &address) = (&self.bytes, self.bytes.first()?);
        let size = match echo {
            Some(echo) if bytes.starts_with(echo) => echo_or_write(bytes, echo.len())?,
            Some(echo) if echo.starts_with(bytes) => return None,
            _ if self.is_ours(address) => intact(bytes, request_size(bytes))?,
            _ => {
                let (request, reply) = (request_size(bytes), reply_size(bytes));
                let (likely, other) =
                    if self.asked == Some(address) { (reply, request) } else { (request, reply) };
                let size = first_frame(bytes, [likely, other]).known()?;
                let is_reply = self.asked == Some(address) && reply == Length::Known(size);
                self.asked = (!is_reply).then_some(address);
                size
            }
        };
        let frame = self.classify(&self.bytes[..size], echo);
        self.bytes.drain(..size);
        self.cut.clear();
        Some(frame)
    }

    /// The line has been silent for [`Self::pause`]. A lone stray byte is no frame.
    pub fn end(&mut self, echo: Option<&[u8]>) -> Option<FoundFrame> {
        let (bytes, cut) = (std::mem::take(&mut self.bytes), std::mem::take(&mut self.cut));
        if let Some(frame) = (0..bytes.len()).find_map(|start| last_frame(&bytes, start)) {
            self.asked = None;
            return Some(self.classify(frame, echo));
        }
        let is_stray = bytes.len() < 2;
        let begins_request = |bytes: &Vec<u8>| {
            let size = request_size(bytes);
            let fits = !matches!(size, Length::Known(size) if size > MAX_FRAME);
            bytes.first().is_some_and(|&to| self.is_ours(to)) && is_short(bytes, size) && fits
        };
        let joined = [&cut[..], &bytes].concat();
        self.cut = [joined, bytes].into_iter().find(begins_request).unwrap_or_default();
        (!is_stray && self.cut.is_empty()).then_some(FoundFrame::Damaged)
    }

    fn is_ours(&self, address: u8) -> bool {
        self.units.contains(address.into())
    }

    fn classify(&self, frame: &[u8], echo: Option<&[u8]>) -> FoundFrame {
        let size = Length::Known(frame.len());
        // From a slave that has one of our addresses too, or our own after a long delay.
        let is_reply = reply_size(frame) == size && request_size(frame) != size;
        match rtu::decode(frame) {
            _ if echo == Some(frame) => FoundFrame::OwnEcho,
            Some((address, pdu)) if self.is_ours(address) && !is_reply => {
                FoundFrame::Request { address, pdu: Bytes::copy_from_slice(pdu) }
            }
            _ => FoundFrame::Foreign,
        }
    }
}

/// The size of the first frame in `bytes`, which begin with `echo` bytes like our last reply.
/// A write of several items can begin with its own confirmation. `None` until that is ruled out.
fn echo_or_write(bytes: &[u8], echo: usize) -> Option<usize> {
    let size = match request_size(bytes) {
        Length::Known(size) if matches!(bytes.get(1), Some(15 | 16)) && size > echo => size,
        _ => return Some(echo),
    };
    let mut padded = bytes.to_vec();
    padded.resize(size, 0);
    if bytes.len() < size && request::is_well_formed(&padded[1..size - 2]) {
        return None;
    }
    // Any frame with one more zero has a right CRC, and a line driver can add that.
    Some(intact(bytes, Length::Known(size)).filter(|size| *size > echo + 1).unwrap_or(echo))
}

/// The frame from `start` to the end of `bytes`, or to a stray byte at their end.
fn last_frame(bytes: &[u8], start: usize) -> Option<&[u8]> {
    let (before, rest) = bytes.split_at(start);
    let sizes = [request_size(rest), reply_size(rest)].map(|size| intact(rest, size));
    if sizes.iter().any(Option::is_some) {
        // If more follows, these are several frames, even if the last CRC happens to fit them all.
        return sizes.into_iter().flatten().find(|size| size + 1 >= rest.len()).map(|n| &rest[..n]);
    }
    // Without a length to confirm it, a CRC alone would match too often within a damaged frame.
    // A line driver that switches on or off makes a byte whose bits are nearly all alike.
    let after_noise = || start <= 2 && before.iter().all(|byte| matches!(byte, 0 | 0xF8..));
    let after_frame = || (0..start).any(|from| rtu::decode(&before[from..]).is_some());
    (rtu::decode(rest).is_some() && (after_noise() || after_frame())).then_some(rest)
}
