//! The offsets that a plain read of function 1 to 4 covers.

use bytes::Bytes;

use crate::config::Profile;
use crate::protocol::{request, word};

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Span {
    pub function: u8,
    pub start: u32,
    pub end: u32,
}

impl Span {
    pub const FIRST: Self = Self { function: 0, start: 0, end: 0 };
    pub const LAST: Self = Self { function: u8::MAX, start: 0, end: 0 };

    pub fn of(pdu: &[u8]) -> Option<Self> {
        let (function, start) = (request::function(pdu), u32::from(word(pdu, 1)?));
        let end = start + u32::from(word(pdu, 3)?);
        let plain = matches!(function, 1..=4) && request::is_well_formed(pdu) && end <= 0x10000;
        plain.then_some(Self { function, start, end })
    }

    pub fn request(self) -> Bytes {
        request::simple(self.function, self.start as u16, self.size() as u16).into()
    }

    pub fn size(self) -> u32 {
        self.end - self.start
    }

    /// How many of its items take the room of one register.
    pub fn per_register(self) -> u32 {
        if self.function <= 2 { 16 } else { 1 }
    }

    /// The size of the largest read that may be made of several.
    pub fn most(self, profile: &Profile) -> u32 {
        u32::from(profile.max_block) * self.per_register()
    }

    pub fn covers(self, other: Self) -> bool {
        self.function == other.function && self.start <= other.start && other.end <= self.end
    }

    pub fn overlaps(self, other: Self) -> bool {
        self.function == other.function && self.start < other.end && other.start < self.end
    }

    /// Both as one, if no offset lies between them.
    pub fn join(self, other: Self) -> Option<Self> {
        self.bridge(other, 0)
    }

    /// Both as one, if at most `hole` offsets lie between them.
    pub fn bridge(self, other: Self, hole: u32) -> Option<Self> {
        let is_near = self.start <= other.end + hole && other.start <= self.end + hole;
        (self.function == other.function && is_near).then(|| Self {
            start: self.start.min(other.start),
            end: self.end.max(other.end),
            ..self
        })
    }

    /// All requests that fit into one read with this lie between these two.
    pub fn neighbours(self) -> (Bytes, Bytes) {
        let reach = u32::from(request::max_read(self.function));
        let bound = |offset: u32, count| {
            request::simple(self.function, offset.min(0xFFFF) as u16, count).into()
        };
        (bound(self.end.saturating_sub(reach), 0), bound(self.start + reach, u16::MAX))
    }
}
