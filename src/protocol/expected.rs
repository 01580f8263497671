//! What a request predicts of its reply.

use bytes::Bytes;

use super::rtu::{self, CrcOrder};
use super::{exception, reply, request};

/// A reply that some slave may send.
#[derive(Clone, Debug)]
pub struct Expected {
    /// The address that was asked.
    pub address: u8,
    /// The address that answers, if that is another. After a broadcast it is `None`: any may.
    pub from: Option<u8>,
    pub request: Bytes,
    pub strict: bool,
    pub crc: CrcOrder,
}

impl Expected {
    /// The reply of a slave that keeps to the standard.
    #[cfg(test)]
    pub fn standard(address: u8, request: impl Into<Bytes>) -> Self {
        Self {
            address,
            from: Some(address),
            request: request.into(),
            strict: true,
            crc: CrcOrder::Standard,
        }
    }

    /// Whether a frame with this address and function code can be the reply.
    pub fn claims(&self, address: u8, function: u8) -> bool {
        self.is_from(address) && self.has_function(function)
    }

    pub fn has_function(&self, function: u8) -> bool {
        let asked = request::function(&self.request);
        function == asked || function == asked | exception::FLAG
    }

    pub fn is_from(&self, address: u8) -> bool {
        self.address == address || self.from.is_none_or(|from| from == address)
    }

    /// Whether this intact frame passes for the reply.
    pub fn accepts(&self, address: u8, pdu: &[u8]) -> bool {
        self.claims(address, request::function(pdu))
            && (!self.strict || reply::fits(&self.request, pdu))
    }

    /// Whether one frame could be either reply. An exception has no size or offset to go by.
    pub fn overlaps(&self, other: &Self) -> bool {
        let function = request::function(&other.request) | exception::FLAG;
        self.has_function(function)
            && (self.is_from(other.address) || other.from.is_none_or(|from| self.is_from(from)))
    }

    /// The size of the RTU reply, where the request fixes it.
    pub fn size(&self) -> Option<usize> {
        let (request, function) = (Some(&self.request[..]), request::function(&self.request));
        let length = match self.count_byte() {
            Some(count) => reply::length(&[function, count], request),
            None => reply::length(&[function], request),
        };
        Some(length.known()? + rtu::OVERHEAD)
    }

    /// The byte count that the reply must have, where the request and `strict` fix it.
    pub fn byte_count(&self) -> Option<usize> {
        reply::byte_count(&self.request).filter(|_| self.strict)
    }

    fn count_byte(&self) -> Option<u8> {
        u8::try_from(self.byte_count()?).ok()
    }

    fn header(&self) -> Vec<u8> {
        let mut header = vec![self.from.unwrap_or(self.address), request::function(&self.request)];
        header.extend(self.count_byte());
        header
    }

    /// Whether `bytes`, as far as they go, are what the request predicts of its reply's start.
    pub fn may_begin(&self, bytes: &[u8]) -> bool {
        match *bytes {
            [] => false,
            [address] => self.is_from(address),
            [address, function, count, ..] if function & exception::FLAG == 0 => {
                self.claims(address, function)
                    && self.byte_count().is_none_or(|wanted| wanted == usize::from(count))
            }
            [address, function, ..] => self.claims(address, function),
        }
    }

    /// Whether the damaged `frame` is beyond reasonable doubt this reply, and not noise ahead of
    /// it: at least three bytes are as predicted, or the CRC makes up for one that is not.
    pub fn is_surely(&self, frame: &[u8]) -> bool {
        let Some(from) = self.from else { return false };
        let function = request::function(&self.request);
        let mut header = vec![from, function];
        match function {
            5 | 6 | 15 | 16 | 22 => header.extend(self.request.iter().skip(1).take(2)),
            _ => header.extend(reply::byte_count(&self.request).map(|count| count as u8)),
        }
        let wrong = header.iter().zip(frame).filter(|(wanted, found)| wanted != found).count();
        let nearly = wrong <= 1 || frame.starts_with(&header[1..]);
        let repaired = nearly && self.size_with_broken_header(frame).is_some();
        header.len() >= 3 && (frame.starts_with(&header) || repaired)
    }

    /// The size of the reply at the start of `bytes`, if only its header is damaged or lost:
    /// with the predicted header in its place, the CRC is right.
    pub fn size_with_broken_header(&self, bytes: &[u8]) -> Option<usize> {
        let header = self.header();
        let body = self.size()? - header.len();
        (0..=header.len())
            .find(|&at| bytes.get(at..at + body).is_some_and(|rest| rtu::checks(&header, rest)))
            .map(|at| at + body)
    }
}
