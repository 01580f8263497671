//! Tells frames from noise in the bytes that an RTU line delivers.
//!
//! UARTs and USB adapters hide the short silences that delimit frames, so frames are found by
//! length and CRC, from left to right. A byte is skipped as noise only once no frame can start at
//! it, which is why a frame inside another's data is never taken for a reply.

use bytes::Bytes;

use super::{BROADCAST, Length, exception, reply, request, rtu};

/// A reply that some slave may send.
#[derive(Clone, Debug)]
pub struct Expected {
    /// [`BROADCAST`] stands for any address.
    pub address: u8,
    pub request: Bytes,
    pub strict: bool,
}

impl Expected {
    /// Whether a frame with this address and function code can be the reply.
    pub fn claims(&self, address: u8, function: u8) -> bool {
        let asked = request::function(&self.request);
        self.is_from(address) && (function == asked || function == asked | exception::FLAG)
    }

    pub fn is_from(&self, address: u8) -> bool {
        self.address == address || self.address == BROADCAST
    }

    fn byte_count(&self) -> Option<usize> {
        reply::byte_count(&self.request).filter(|_| self.strict)
    }

    /// Whether `bytes` begin with everything that the request predicts of its reply's start.
    fn begins(&self, bytes: &[u8]) -> bool {
        let [address, function, rest @ ..] = bytes else {
            return false;
        };
        let counted = match (self.byte_count(), rest.first()) {
            (Some(count), Some(&found)) if function & exception::FLAG == 0 => {
                count == usize::from(found)
            }
            _ => true,
        };
        self.claims(*address, *function) && counted
    }

    /// Whether the damaged `frame` is beyond reasonable doubt this reply, and not noise ahead of
    /// it: at least three bytes are as predicted, or the CRC makes up for one that is not.
    pub fn is_surely(&self, frame: &[u8]) -> bool {
        let function = request::function(&self.request);
        let mut header = vec![self.address, function];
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
    fn size_with_broken_header(&self, bytes: &[u8]) -> Option<usize> {
        let mut header = vec![self.address, request::function(&self.request)];
        header.extend(self.byte_count().and_then(|count| u8::try_from(count).ok()));
        let Length::Known(length) = reply::length(&header[1..], Some(&self.request)) else {
            return None;
        };
        let body = length + rtu::OVERHEAD - header.len();
        (0..=header.len())
            .find(|&at| bytes.get(at..at + body).is_some_and(|rest| rtu::checks(&header, rest)))
            .map(|at| at + body)
    }
}

/// What the master knows about the traffic that may come.
#[derive(Clone, Copy, Debug, Default)]
pub struct Context<'a> {
    /// The reply to the request on the line.
    pub awaited: Option<&'a Expected>,
    /// Replies that missed their timeout and may still come.
    pub overdue: &'a [Expected],
    /// The frame just sent, while its echo may come.
    pub echo: Option<&'a [u8]>,
    /// How many zeros the awaited slave sends after a reply, if that has been seen.
    pub padding: Option<usize>,
}

impl Context<'_> {
    fn expected(&self) -> impl Iterator<Item = (Owner, &Expected)> {
        let overdue = self.overdue.iter().map(|e| (Owner::Overdue(e.address), e));
        overdue.chain(self.awaited.map(|e| (Owner::Awaited, e)))
    }

    /// Whose reply begins like `bytes`.
    pub fn owner(&self, bytes: &[u8]) -> Option<Owner> {
        let (owner, _) = self.expected().find(|(_, e)| e.begins(bytes))?;
        Some(owner)
    }

    fn claimant(&self, bytes: &[u8]) -> Option<&Expected> {
        let (&address, &function) = (bytes.first()?, bytes.get(1)?);
        self.expected().map(|(_, e)| e).find(|e| e.claims(address, function))
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Owner {
    Awaited,
    Overdue(u8),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Damage {
    Checksum,
    Truncated,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Found {
    /// A frame with a right checksum, from anyone.
    Frame {
        address: u8,
        pdu: Bytes,
    },
    /// Exactly the frame that was sent.
    Echo,
    /// An expected reply that did not arrive intact.
    Damaged {
        damage: Damage,
        owner: Owner,
    },
    Noise,
}

/// What stands at the start of `bytes`, and its size; `None` until that can be told.
/// `ended` says that the line has fallen silent after them.
pub fn next(bytes: &[u8], ended: bool, context: &Context<'_>) -> Option<(Found, usize)> {
    let &first = bytes.first()?;
    if let Some(echo) = context.echo {
        if bytes.starts_with(echo) {
            return Some((Found::Echo, echo.len()));
        }
        if echo.starts_with(bytes) && !ended {
            return None;
        }
    }
    if is_phantom(first) && !context.expected().any(|(_, e)| e.is_from(first)) {
        return Some((Found::Noise, 1));
    }
    let size = stated_size(bytes, context);
    if let Some(frame) = size.and_then(|size| frame(bytes, size)) {
        return Some(frame);
    }
    // With two frames' worth at hand, later bytes cannot change what starts here.
    if !ended && bytes.len() < 2 * rtu::MAX_FRAME {
        return None;
    }
    let found = frame_ended_by_silence(bytes, size, context)
        .or_else(|| damaged(bytes, size, context))
        .unwrap_or((Found::Noise, 1));
    Some(found)
}

/// An unbiased line turns a glitch into all zeros or nearly all ones, which are no slave's address.
fn is_phantom(byte: u8) -> bool {
    byte == 0 || byte >= 248
}

/// The size of the frame at the start of `bytes`, where its own first bytes state it.
fn stated_size(bytes: &[u8], context: &Context<'_>) -> Option<usize> {
    let request = context.claimant(bytes).map(|e| &e.request[..]);
    match reply::length(bytes.get(1..)?, request) {
        Length::Known(length) => Some(length + rtu::OVERHEAD),
        Length::Pending | Length::Unknown => None,
    }
}

fn frame(bytes: &[u8], size: usize) -> Option<(Found, usize)> {
    let (address, pdu) = rtu::decode(bytes.get(..size)?)?;
    let pdu = Bytes::copy_from_slice(pdu);
    Some((Found::Frame { address, pdu }, size))
}

fn frame_ended_by_silence(
    bytes: &[u8],
    stated: Option<usize>,
    context: &Context<'_>,
) -> Option<(Found, usize)> {
    let size = rtu::longest_frame(bytes)?;
    if context.claimant(bytes).is_some() {
        // A CRC can match by chance in the middle of a damaged reply, or before the last bytes
        // of a cut-off one if those are 00.
        let after = &bytes[size..];
        let midway = after.len() > 2 && !after.iter().all(|&byte| is_phantom(byte));
        let cut_off = stated.is_some_and(|stated| (size + 1..=size + 2).contains(&stated));
        if midway || cut_off {
            return None;
        }
    }
    // The frame checks with any number of these zeros. One CRC in 256 ends in one of them, and
    // one in 65,536 in two.
    let zeros = bytes[rtu::MIN_FRAME..size].iter().rev().take_while(|&&byte| byte == 0).count();
    // With fewer than the slave's usual padding, it has sent none this time.
    let unpadded = zeros.checked_sub(context.padding.unwrap_or(0)).unwrap_or(zeros);
    let of_crc = match (unpadded, context.padding) {
        (1, _) => 1,
        (2, Some(0)) => 2,
        _ => 0,
    };
    frame(bytes, size - zeros + of_crc)
}

fn damaged(bytes: &[u8], stated: Option<usize>, context: &Context<'_>) -> Option<(Found, usize)> {
    let mut damage = Damage::Checksum;
    let repaired =
        context.expected().find_map(|(owner, e)| Some((owner, e.size_with_broken_header(bytes)?)));
    if let Some((owner, size)) = repaired {
        return Some((Found::Damaged { damage, owner }, size));
    }
    let owner = context.owner(bytes)?;
    let size = stated.unwrap_or(usize::MAX).min(bytes.len()).min(rtu::MAX_FRAME);
    if stated.is_some_and(|stated| stated > size) || size < rtu::MIN_FRAME {
        damage = Damage::Truncated;
    }
    // Noise can imitate a header. The real frame then reaches beyond the imitation's end,
    // which a frame that is only data never does.
    let real = (1..size).find(|&at| {
        let rest = &bytes[at..];
        stated_size(rest, context).is_some_and(|n| at + n > size && frame(rest, n).is_some())
    });
    Some(match real {
        Some(at) => (Found::Noise, at),
        None => (Found::Damaged { damage, owner }, size),
    })
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::protocol::hex;

    /// All that is found in `bytes` while address 1 is asked `request`, noise aside.
    fn scan(request: &str, bytes: &[u8], ended: bool) -> Vec<Found> {
        let awaited = Expected { address: 1, request: hex(request).into(), strict: true };
        let context = Context { awaited: Some(&awaited), ..Context::default() };
        let (mut rest, mut all) = (bytes, Vec::new());
        while let Some((found, size)) = next(rest, ended, &context) {
            all.extend((found != Found::Noise).then_some(found));
            rest = &rest[size..];
        }
        all
    }

    fn from(address: u8, pdu: &[u8]) -> Found {
        Found::Frame { address, pdu: pdu.to_vec().into() }
    }

    fn broken(damage: Damage) -> [Found; 1] {
        [Found::Damaged { damage, owner: Owner::Awaited }]
    }

    /// The reply to a read of 4 registers whose data spells an exception frame.
    fn nested() -> Vec<u8> {
        [hex("03 08 00"), rtu::encode(1, &hex("83 02")), hex("12 34")].concat()
    }

    #[test]
    fn phantom_bytes_cost_no_wait() {
        let bytes = [hex("00 FF FE"), rtu::encode(1, &hex("83 02"))].concat();
        assert_eq!(scan("03 0000 0004", &bytes, false), [from(1, &hex("83 02"))]);
    }

    #[test]
    fn noise_that_imitates_the_header_is_skipped() {
        let bytes = [hex("01"), rtu::encode(1, &hex("01 01 0A"))].concat();
        assert_eq!(scan("01 0000 0004", &bytes, true), [from(1, &hex("01 01 0A"))]);
    }

    #[test]
    fn a_frame_inside_anyones_data_is_data() {
        for address in [1, 2] {
            let bytes = rtu::encode(address, &nested());
            assert_eq!(scan("03 0000 0004", &bytes[..bytes.len() - 1], false), []);
            assert_eq!(scan("03 0000 0004", &bytes, false), [from(address, &nested())]);
        }
    }

    #[test]
    fn a_frame_inside_a_damaged_reply_is_still_data() {
        let whole = rtu::encode(1, &nested());
        for at in [0, 1, 2, 3, 10, 12] {
            let mut bytes = whole.clone();
            bytes[at] ^= 0x21;
            assert_eq!(scan("03 0000 0004", &bytes, true), broken(Damage::Checksum), "{at}");
        }
        assert_eq!(scan("03 0000 0004", &whole[1..], true), broken(Damage::Checksum));
        assert_eq!(scan("03 0000 0004", &whole[..9], true), broken(Damage::Truncated));
    }

    #[test]
    fn a_vendor_reply_ends_at_silence_and_not_at_the_first_crc_match() {
        let pdu = [&rtu::encode(1, &hex("41 07"))[1..], &hex("01 02 03")].concat();
        let mut bytes = rtu::encode(1, &pdu);
        assert_eq!(scan("41", &bytes, false), []);
        assert_eq!(scan("41", &bytes, true), [from(1, &pdu)]);
        bytes[6] ^= 1;
        assert_eq!(scan("41", &bytes, true), broken(Damage::Checksum));
    }

    #[test]
    fn a_reply_that_lost_a_final_zero_is_cut_off() {
        let bytes = (0..=u16::MAX)
            .map(|value| rtu::encode(1, &[&[3, 2][..], &value.to_be_bytes()].concat()))
            .find(|frame| frame[6] == 0)
            .unwrap();
        assert_eq!(scan("03 0000 0001", &bytes[..6], true), broken(Damage::Truncated));
    }
}
