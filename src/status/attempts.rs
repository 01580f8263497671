//! Follows the requests on one line: what each asked, and what came before it.

use std::fmt;
use std::time::Duration;

use crate::protocol::timing::Speed;
use crate::protocol::{Framing, ascii, mbap, request, rtu};

/// What a request asks for, without its data.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Ask {
    function: u8,
    /// The first offset and the count.
    range: Option<(u16, u16)>,
    pub is_read: bool,
}

impl Ask {
    pub fn of(pdu: &[u8]) -> Self {
        let range = request::spans(pdu).next().map(|span| (span.first, span.count));
        Self { function: request::function(pdu), range, is_read: request::is_read(pdu) }
    }
}

impl fmt::Display for Ask {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "function {}", self.function)?;
        match self.range {
            None => Ok(()),
            Some((first, ..=1)) => write!(f, " at offset {first}"),
            Some((first, count)) => {
                write!(f, " at offsets {first}-{}", u32::from(first) + u32::from(count) - 1)
            }
        }
    }
}

/// What was last on the line before a request.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Before {
    /// The same slave's transaction, or nothing.
    Own,
    Other,
    /// A request that another slave did not answer.
    DeadNeighbour,
}

#[derive(Clone, Copy, Debug)]
pub struct Attempt {
    /// Unknown if the request was not seen.
    pub ask: Option<Ask>,
    pub sent: Duration,
    /// The silence on the line before it.
    pub quiet: Duration,
    pub before: Before,
}

#[derive(Default)]
pub struct Attempts {
    /// The last request's address, and whether it is known to have met silence.
    last: Option<(u8, Attempt, bool)>,
    last_byte: Option<Duration>,
}

impl Attempts {
    pub fn sent(&mut self, frame: &[u8], framing: Framing, speed: Speed, now: Duration) {
        let asked = match framing {
            Framing::Rtu => rtu::decode(frame).map(|(address, pdu)| (address, Ask::of(pdu))),
            Framing::Ascii => ascii::decode(frame).map(|(address, pdu)| (address, Ask::of(&pdu))),
            Framing::Mbap => {
                mbap::Frame::decode(frame).ok().flatten().map(|it| (it.unit, Ask::of(it.pdu)))
            }
        };
        let quiet = self.last_byte.map_or(Duration::MAX, |then| now.saturating_sub(then));
        self.last = asked.map(|(address, ask)| {
            let before = match self.last {
                Some((other, _, true)) if other != address => Before::DeadNeighbour,
                Some((other, _, false)) if other != address => Before::Other,
                _ => Before::Own,
            };
            (address, Attempt { ask: Some(ask), sent: now, quiet, before }, false)
        });
        let characters = if framing == Framing::Mbap { 0 } else { frame.len() };
        self.last_byte = Some(now + speed.wire_time(characters));
    }

    pub fn received(&mut self, now: Duration) {
        self.last_byte = Some(now);
    }

    /// The request to `address` that has just ended, with a reply or in `silence`.
    pub fn ended(&mut self, address: u8, silence: bool, now: Duration) -> Attempt {
        match &mut self.last {
            Some((asked, attempt, met_silence)) if *asked == address => {
                *met_silence = silence;
                *attempt
            }
            _ => Attempt { ask: None, sent: now, quiet: Duration::MAX, before: Before::Own },
        }
    }
}
