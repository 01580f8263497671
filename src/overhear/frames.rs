//! Cuts what is overheard into intact frames and noise.
//!
//! A frame of a standard shape is looked for at each byte in turn. What lies before it is a vendor's
//! frames if their CRCs say so, or else noise. A pause ends no frame: it only stops the wait for a
//! long frame that damage has promised, if an intact one stands behind that.

use std::time::Instant;

use bytes::Bytes;

use crate::protocol::finder::{first_frame, intact};
use crate::protocol::rtu::{self, MAX_FRAME, reply_size, request_size};
use crate::protocol::{Framing, Length, ascii, exception};

/// A vendor's longest request and reply.
const MOST_LOOSE: usize = 2 * MAX_FRAME;

pub struct Piece {
    pub content: Content,
    /// On the wire.
    pub size: usize,
    /// When its last byte was handed over.
    pub at: Instant,
}

pub enum Content {
    Intact {
        address: u8,
        pdu: Bytes,
    },
    /// The bytes from its start on, which may show whose frame it was.
    Noise(Vec<u8>),
}

pub struct Cutter {
    framing: Framing,
    bytes: Vec<u8>,
    /// Of each byte.
    arrivals: Vec<Instant>,
    /// No frame of a standard shape begins in so many of the first bytes.
    loose: usize,
    /// The last byte that was taken.
    last: Option<u8>,
}

impl Cutter {
    pub fn new(framing: Framing) -> Self {
        Self { framing, bytes: Vec::new(), arrivals: Vec::new(), loose: 0, last: None }
    }

    /// How many bytes are in no piece yet.
    pub fn uncut(&self) -> usize {
        self.bytes.len()
    }

    pub fn push(&mut self, lump: &[u8], now: Instant) {
        self.bytes.extend(lump);
        self.arrivals.resize(self.bytes.len(), now);
    }

    /// `awaited` gives the size of the awaited reply, if the bytes may begin with that.
    pub fn next(&mut self, paused: bool, awaited: impl Fn(&[u8]) -> Length) -> Option<Piece> {
        match self.framing {
            Framing::Ascii => self.next_ascii(),
            Framing::Rtu | Framing::Mbap => self.next_rtu(paused, awaited),
        }
    }

    fn next_rtu(&mut self, paused: bool, awaited: impl Fn(&[u8]) -> Length) -> Option<Piece> {
        for start in self.loose..self.bytes.len() {
            let rest = &self.bytes[start..];
            let first = if start == 0 { awaited(rest) } else { Length::Unknown };
            let sizes = [first, request_size(rest), stray_size(rest)].map(possible);
            let found = match first_frame(rest, sizes) {
                Length::Pending if !paused => return None,
                Length::Pending => sizes.into_iter().find_map(|size| intact(rest, size)),
                Length::Known(size) => Some(size),
                Length::Unknown => {
                    self.loose += usize::from(self.loose == start);
                    None
                }
            };
            match found {
                Some(size) if start == 0 => return Some(self.take_rtu(size)),
                Some(_) => {
                    self.loose = start;
                    return Some(self.take_loose(start));
                }
                None if self.loose >= MOST_LOOSE => return Some(self.take_loose(self.loose)),
                None => {}
            }
        }
        (paused && self.loose > 0).then(|| self.take_loose(self.bytes.len()))
    }

    /// A frame that only its CRC shows, and that ends by `end`. Or else all loose bytes as noise.
    fn take_loose(&mut self, end: usize) -> Piece {
        if let Some(size) = vendor_size(&self.bytes[..end]) {
            return self.take_rtu(size);
        }
        // The frame before may have taken this one's address, as any can take a broadcast's zero.
        let whole = [self.last.as_slice(), &self.bytes[..end]].concat();
        if let Some(size) = intact(&whole, request_size(&whole)) {
            let pdu = Bytes::copy_from_slice(&whole[1..size - 2]);
            return self.take(size - 1, Content::Intact { address: whole[0], pdu });
        }
        let start = self.bytes[..self.bytes.len().min(MAX_FRAME)].to_vec();
        self.take(self.loose, Content::Noise(start))
    }

    fn take_rtu(&mut self, size: usize) -> Piece {
        let pdu = Bytes::copy_from_slice(&self.bytes[1..size - 2]);
        self.take(size, Content::Intact { address: self.bytes[0], pdu })
    }

    /// A colon always starts a frame, and a line feed ends it.
    fn next_ascii(&mut self) -> Option<Piece> {
        let window = &self.bytes[..self.bytes.len().min(ascii::MAX_FRAME)];
        let ends_before = |at: &usize| window[at - 1] == b'\n' || window.get(*at) == Some(&b':');
        let overlong = (window.len() == ascii::MAX_FRAME).then_some(window.len());
        let size = (1..=window.len()).find(ends_before).or(overlong)?;
        let content = match ascii::decode(&window[..size]) {
            Some((address, pdu)) => Content::Intact { address, pdu: pdu.into() },
            None => Content::Noise(ascii::head(&window[..size])),
        };
        Some(self.take(size, content))
    }

    fn take(&mut self, size: usize, content: Content) -> Piece {
        let at = self.arrivals[size - 1];
        self.last = Some(self.bytes[size - 1]);
        self.bytes.drain(..size);
        self.arrivals.drain(..size);
        self.loose = self.loose.saturating_sub(size);
        Piece { content, size, at }
    }
}

/// The size of a frame of unknown shape at the start of `bytes`. A CRC can be right by chance both
/// before and after its end, so the first size that another frame follows is the best.
fn vendor_size(bytes: &[u8]) -> Option<usize> {
    let longest = rtu::longest_frame(bytes)?;
    let parts = |size: &usize| {
        rtu::decode(&bytes[..*size]).is_some() && rtu::longest_frame(&bytes[*size..]).is_some()
    };
    Some((rtu::MIN_FRAME..longest).find(parts).unwrap_or(longest))
}

/// The size of a reply that nobody awaits. Half of all noise would begin like an exception.
fn stray_size(bytes: &[u8]) -> Length {
    match *bytes {
        [_, exception::FLAG..=0xFF, code, ..] if !exception::is_standard(code) => Length::Unknown,
        _ => reply_size(bytes),
    }
}

fn possible(size: Length) -> Length {
    if size.known().is_some_and(|size| size > MAX_FRAME) { Length::Unknown } else { size }
}
