//! RTU frames: an address, a PDU and a CRC.

use crc::{CRC_16_MODBUS, Crc};

use super::{Length, reply, request};

static CRC: Crc<u16> = Crc::<u16>::new(&CRC_16_MODBUS);

/// The bytes around a PDU.
pub const OVERHEAD: usize = 3;
pub const MIN_FRAME: usize = OVERHEAD + 1;
pub const MAX_FRAME: usize = OVERHEAD + super::MAX_PDU;

/// The order of a CRC's two bytes on the wire.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum CrcOrder {
    Standard,
    /// The high byte first.
    Swapped,
}

pub fn encode(address: u8, pdu: &[u8]) -> Vec<u8> {
    let mut frame = Vec::with_capacity(pdu.len() + OVERHEAD);
    frame.push(address);
    frame.extend(pdu);
    frame.extend(CRC.checksum(&frame).to_le_bytes());
    frame
}

/// The address and PDU of `frame`, if it is exactly one frame with a right CRC.
pub fn decode(frame: &[u8]) -> Option<(u8, &[u8])> {
    let sized = (MIN_FRAME..=MAX_FRAME).contains(&frame.len());
    (sized && checks(frame, &[])).then(|| (frame[0], &frame[1..frame.len() - 2]))
}

/// Whether `head` followed by `tail` ends in its own CRC.
pub fn checks(head: &[u8], tail: &[u8]) -> bool {
    let mut digest = CRC.digest();
    digest.update(head);
    digest.update(tail);
    // The CRC of a message followed by its CRC is zero.
    digest.finalize() == 0
}

/// The size of the longest frame with a right CRC at the start of `bytes`.
///
/// The shortest will not do: a frame whose CRC ends in 00 also checks without its last byte.
pub fn longest_frame(bytes: &[u8]) -> Option<usize> {
    let mut digest = CRC.digest();
    let mut longest = None;
    for (size, byte) in (1..=MAX_FRAME).zip(bytes) {
        digest.update(&[*byte]);
        if size >= MIN_FRAME && digest.clone().finalize() == 0 {
            longest = Some(size);
        }
    }
    longest
}

/// The size of the frame that begins with `bytes`, if that is a request.
pub fn request_size(bytes: &[u8]) -> Length {
    framed(request::length(bytes.get(1..).unwrap_or_default()))
}

/// The same, if it is a reply.
pub fn reply_size(bytes: &[u8]) -> Length {
    framed(reply::length(bytes.get(1..).unwrap_or_default(), None))
}

fn framed(pdu: Length) -> Length {
    pdu.known().map_or(pdu, |length| Length::Known(length + OVERHEAD))
}

/// What stands at the start of a stream of RTU requests.
#[derive(Debug, PartialEq, Eq)]
pub enum Request<'a> {
    Whole {
        address: u8,
        pdu: &'a [u8],
    },
    /// This many bytes make a standard request with a wrong CRC.
    Damaged(usize),
    Incomplete,
    /// A frame's worth of bytes holds no frame.
    NotRtu,
}

/// Finds the first request in `stream`. One of unknown length ends when the sender has `paused`.
pub fn next_request(stream: &[u8], paused: bool) -> Request<'_> {
    let first = |size| {
        let (address, pdu) = decode(stream.get(..size)?)?;
        Some(Request::Whole { address, pdu })
    };
    let size = request_size(stream).known();
    if let Some(whole) = size.and_then(first) {
        return whole;
    }
    let overlong = stream.len() > MAX_FRAME;
    if !paused && !overlong {
        return Request::Incomplete;
    }
    // A standard request that is still short of its length may check by chance.
    if size.is_some_and(|size| size > stream.len()) && !overlong {
        return Request::Incomplete;
    }
    // The address of a broadcast after it could pass for the end of this frame's CRC.
    let steals =
        |size: usize| stream[size - 1] == 0 && longest_frame(&stream[size - 1..]).is_some();
    let longest = longest_frame(stream).map(|size| size - usize::from(steals(size)));
    match (longest.and_then(first), size) {
        (Some(whole), _) => whole,
        (None, Some(size)) if size <= MAX_FRAME => Request::Damaged(size),
        (None, _) if overlong => Request::NotRtu,
        (None, _) => Request::Incomplete,
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::protocol::hex;

    #[test]
    fn the_crc_is_the_one_in_the_device_manuals() {
        let frame = hex("01 04 00 00 00 08 F1 CC");
        assert_eq!(encode(1, &hex("04 0000 0008")), frame);
        assert_eq!(decode(&frame), Some((1, &frame[1..6])));
        assert_eq!(decode(&hex("01 02 02 5A 09 3F D3")), None);
    }

    #[test]
    fn a_vendor_request_ends_at_a_pause() {
        let frame = encode(7, &hex("41 01 02"));
        assert_eq!(next_request(&frame, false), Request::Incomplete);
        let pdu = &hex("41 01 02");
        assert_eq!(next_request(&frame, true), Request::Whole { address: 7, pdu });
    }

    #[test]
    fn a_damaged_request_is_skipped_and_endless_junk_is_not_rtu() {
        let damaged = hex("01 06 0000 0001 FFFF");
        assert_eq!(next_request(&damaged, true), Request::Damaged(8));
        assert_eq!(next_request(&[0x55; 300], false), Request::NotRtu);
    }

    #[test]
    fn a_vendor_request_does_not_take_the_address_of_a_broadcast_after_it() {
        let stream = [encode(1, &[0x41, 1]), encode(0, &[6, 0, 0, 0, 1])].concat();
        assert_eq!(next_request(&stream, true), Request::Whole { address: 1, pdu: &[0x41, 1] });
    }
}
