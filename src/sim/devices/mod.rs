//! The demo's five devices on one line. Nothing here does I/O or reads a clock.

mod ai8;
mod emb;
mod relays;

#[cfg(test)]
mod tests;

use std::ops::Range;
use std::time::Duration;

pub use ai8::Ai8;
use emb::Emb;
use relays::Relays;

use crate::protocol::{BROADCAST, exception, request, rtu, word};

/// A reply PDU, or an exception code.
type PduOrCode = Result<Vec<u8>, u8>;

pub trait DemoDevice: Send {
    fn address(&self) -> u8;

    /// Sets the inputs to what they are at `now`, the time since the start.
    fn sense(&mut self, now: Duration);

    /// The frame that the device sends after `frame`, which is for its address or for all.
    fn hear(&mut self, frame: &[u8]) -> Option<Vec<u8>>;

    fn answer(&mut self, frame: &[u8], now: Duration) -> Option<Vec<u8>> {
        frame.first().filter(|&&address| address == self.address() || address == BROADCAST)?;
        self.sense(now);
        self.hear(frame)
    }
}

pub struct DemoDevices(Vec<Box<dyn DemoDevice>>);

impl Default for DemoDevices {
    fn default() -> Self {
        Self(vec![
            Box::new(Relays::new(1, 4, 4)),
            Box::new(Relays::new(2, 12, 4)),
            Box::new(Emb::new(3)),
            Box::new(Ai8::new(4)),
            Box::new(Relays::new(5, 4096, 4096)),
        ])
    }
}

impl DemoDevices {
    /// What comes back on the line after `frame`.
    pub fn answer(&mut self, frame: &[u8], now: Duration) -> Option<Vec<u8>> {
        let replies = self.0.iter_mut().filter_map(|device| device.answer(frame, now));
        replies.reduce(collide)
    }
}

/// Two devices with one address both answer, and garble each other.
fn collide(mut line: Vec<u8>, other: Vec<u8>) -> Vec<u8> {
    line.resize(line.len().max(other.len()), 0xFF);
    line.iter_mut().zip(other).for_each(|(byte, other)| *byte &= other);
    line
}

fn reply_frame(address: u8, request: &[u8], served: PduOrCode) -> Vec<u8> {
    rtu::encode(address, &served.unwrap_or_else(|code| exception::reply(request, code).into()))
}

/// The two words after the function code of a well-formed request.
fn fields(pdu: &[u8]) -> Result<(u16, u16), u8> {
    let fields = word(pdu, 1).zip(word(pdu, 3));
    fields.filter(|_| request::is_well_formed(pdu)).ok_or(exception::ILLEGAL_VALUE)
}

/// The `count` indexes from `first`, if a table of `size` has them all.
fn within(first: u16, count: u16, size: usize) -> Result<Range<usize>, u8> {
    let range = usize::from(first)..usize::from(first) + usize::from(count);
    if range.end <= size { Ok(range) } else { Err(exception::ILLEGAL_ADDRESS) }
}

fn counted(function: u8, data: impl IntoIterator<Item = u8>) -> Vec<u8> {
    let data: Vec<u8> = data.into_iter().collect();
    [&[function, data.len() as u8], &data[..]].concat()
}

fn registers(function: u8, values: &[u16]) -> Vec<u8> {
    counted(function, values.iter().flat_map(|value| value.to_be_bytes()))
}

/// A slow swing between 0 and 1, with another period for each `index`. It is no sine, since that
/// would load the C maths library into every gateway.
fn wave(index: usize, now: Duration) -> f64 {
    let period = 7.0 + 2.0 * (index % 13) as f64;
    let phase = (now.as_secs_f64() / period + index as f64 / 6.0).fract();
    (2.0 * phase - 1.0).abs()
}
