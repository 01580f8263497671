//! Modbus TCP frames: an MBAP header and a PDU.

use super::{Length, MAX_PDU, request, rtu, word};

pub const HEADER: usize = 7;

/// The longest frame.
pub const MAX_FRAME: usize = HEADER + MAX_PDU;

/// One frame. Its PDU is never empty.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Frame<'a> {
    pub transaction: u16,
    pub unit: u8,
    pub pdu: &'a [u8],
}

/// The stream cannot be Modbus TCP, and has no marker at which to start again.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum NotMbap {
    #[error("its protocol id is {0:#06x}, not 0")]
    Protocol(u16),
    #[error("its length field is {0}, outside 2-254")]
    Length(u16),
}

impl<'a> Frame<'a> {
    /// Reads the frame at the start of `stream`, if all of it has arrived.
    pub fn decode(stream: &'a [u8]) -> Result<Option<Self>, NotMbap> {
        if let Some(protocol @ 1..) = word(stream, 2) {
            return Err(NotMbap::Protocol(protocol));
        }
        let (Some(transaction), Some(length)) = (word(stream, 0), word(stream, 4)) else {
            return Ok(None);
        };
        if !(2..=MAX_PDU + 1).contains(&usize::from(length)) {
            return Err(NotMbap::Length(length));
        }
        let pdu = stream.get(HEADER..HEADER - 1 + usize::from(length));
        Ok(pdu.map(|pdu| Self { transaction, unit: stream[HEADER - 1], pdu }))
    }

    /// Its size in the stream.
    pub fn size(&self) -> usize {
        HEADER + self.pdu.len()
    }

    pub fn encode(&self, out: &mut Vec<u8>) {
        out.extend(self.transaction.to_be_bytes());
        out.extend([0, 0]);
        out.extend((self.pdu.len() as u16 + 1).to_be_bytes());
        out.push(self.unit);
        out.extend(self.pdu);
    }
}

/// Whether `stream` begins with a whole standard request whose length field says otherwise.
///
/// The request's real end shows in that nothing follows it, or another request does.
pub fn has_wrong_length(stream: &[u8]) -> bool {
    let body = stream.get(HEADER..).unwrap_or_default();
    let Length::Known(size) = request::length(body) else { return false };
    let Some((pdu, rest)) = body.split_at_checked(size) else { return false };
    let another_follows =
        rest.get(HEADER).is_some_and(|&f| request::is_standard(f)) && Frame::decode(rest).is_ok();
    word(stream, 2) == Some(0)
        && word(stream, 4).map(usize::from) != Some(size + 1)
        && request::is_well_formed(pdu)
        && (rest.is_empty() || another_follows)
        // A client with the wrong `protocol` needs other advice.
        && rtu::decode(stream).is_none()
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::protocol::hex;

    #[test]
    fn other_protocols_are_rejected_as_soon_as_they_show() {
        assert_eq!(Frame::decode(b"GET "), Err(NotMbap::Protocol(0x5420)));
        for length in [0, 1, 255, 0xFFFF] {
            let header = hex(&format!("0001 0000 {length:04X}"));
            assert_eq!(Frame::decode(&header), Err(NotMbap::Length(length)));
        }
    }

    #[test]
    fn a_length_is_wrong_only_where_the_request_is_seen_to_end_elsewhere() {
        let next = "0000 0000 0006 01 03 0000 0001";
        for (stream, wrong) in [
            ("0001 0000 0005 01 03 0000 0001", true),
            ("0001 0000 0008 01 06 0000 0001", true),
            ("0001 0000 0006 01 03 0000 0001", false),
            ("0001 0000 0008 01 06 1B59 0000 0001", false),
            ("0001 0000 0009 01 41 00", false),
        ] {
            assert_eq!(has_wrong_length(&hex(stream)), wrong, "{stream}");
            assert_eq!(has_wrong_length(&hex(&format!("{stream} {next}"))), wrong, "{stream}");
        }
    }

    #[test]
    fn a_frame_has_the_documented_layout() {
        let bytes = hex("1234 0000 0006 FF 03 0001 0002");
        let frame = Frame::decode(&bytes).unwrap().unwrap();
        assert_eq!((frame.transaction, frame.unit), (0x1234, 255));
        assert_eq!(frame.pdu, hex("03 0001 0002"));
    }
}
