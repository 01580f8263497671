//! Tells frames from noise in the bytes that an RTU line delivers.
//!
//! UARTs and USB adapters hide the short silences that delimit frames, so frames are found by
//! length and CRC, from left to right. A byte is skipped as noise only once no frame can start at
//! it, which is why a frame inside another's data is never taken for a reply.

pub mod mbap;
#[cfg(test)]
mod tests;

use bytes::Bytes;

use super::expected::Expected;
use super::rtu::{self, CrcOrder};
use super::{Length, reply};

/// Fewer bytes than this can be no reply, and can hide none.
pub const SHORTEST_REPLY: usize = 5;

/// Whether more bytes may follow those at hand.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Flow {
    /// The next lump may be on its way.
    Flowing,
    /// The line has fallen silent. Only the awaited reply or the echo may still go on.
    Paused,
    /// That has been given up too.
    Ended,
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
    /// The start of a reply that was given up, and how many bytes it lacks.
    pub cut_off: Option<(&'a [u8], usize)>,
    /// For each byte at hand, whether the line seemed silent before it.
    pub after_silence: &'a [bool],
}

impl Context<'_> {
    fn expected(&self) -> impl Iterator<Item = (Owner, &Expected)> {
        let overdue = self.overdue.iter().map(|e| (Owner::Overdue(e.address), e));
        self.awaited.map(|e| (Owner::Awaited, e)).into_iter().chain(overdue)
    }

    /// Whose reply begins like `bytes`. One byte is too little to say.
    pub fn owner(&self, bytes: &[u8]) -> Option<Owner> {
        let (owner, _) = self.expected().find(|(_, e)| bytes.len() > 1 && e.may_begin(bytes))?;
        Some(owner)
    }

    fn claimant(&self, bytes: &[u8]) -> Option<&Expected> {
        let (&address, &function) = (bytes.first()?, bytes.get(1)?);
        self.expected().map(|(_, e)| e).find(|e| e.claims(address, function))
    }

    fn is_after_silence(&self, index: usize) -> bool {
        self.after_silence.get(index) == Some(&true)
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
    /// It lacks so many bytes, or 0 if that is not known.
    Truncated(usize),
    /// It is whole, but its MBAP length says otherwise.
    Length,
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
    /// The end of the reply that was cut off.
    Rest,
    Noise,
}

/// What stands at the start of `bytes`, and its size; `None` until that can be told.
pub fn next(bytes: &[u8], flow: Flow, context: &Context<'_>) -> Option<(Found, usize)> {
    let &first = bytes.first()?;
    if let Some(echo) = context.echo.filter(|echo| bytes.starts_with(echo)) {
        return Some((Found::Echo, echo.len()));
    }
    let begins_echo = context.echo.is_some_and(|echo| echo.starts_with(bytes));
    let rest = context.cut_off.map(|(start, lacks)| (start, bytes.get(..lacks)));
    match rest {
        Some((start, Some(rest))) if rtu::checks(start, rest) => {
            return Some((Found::Rest, rest.len()));
        }
        _ if flow == Flow::Flowing && (begins_echo || matches!(rest, Some((_, None)))) => {
            return None;
        }
        _ => {}
    }
    if is_phantom(first) && !begins_echo && !context.expected().any(|(_, e)| e.is_from(first)) {
        return Some((Found::Noise, 1));
    }
    let size = stated_size(bytes, context);
    if let Some(frame) = size.and_then(|size| frame(bytes, size, context)) {
        return Some(frame);
    }
    // With two frames' worth at hand, later bytes cannot change what starts here.
    if flow == Flow::Flowing && bytes.len() < 2 * rtu::MAX_FRAME {
        return None;
    }
    if let Some(frame) = frame_ended_by_silence(bytes, size, flow, context) {
        return Some(frame);
    }
    let is_short = bytes.len() < size.unwrap_or(usize::MAX).min(rtu::MAX_FRAME);
    // While a reply of known length can go on, what looks like a new start may be its data.
    if (size.is_none() || is_short && flow == Flow::Ended)
        && context.awaited.is_some_and(|awaited| awaited.may_begin(bytes))
        && let Some(at) = new_start(bytes, context)
    {
        return Some((Found::Noise, at));
    }
    let begins_reply = is_short && context.awaited.is_some_and(|e| e.may_begin(bytes));
    if flow == Flow::Paused && (begins_reply || begins_echo) {
        return None;
    }
    damaged(bytes, size, context).or(Some((Found::Noise, 1)))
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

/// Whether `frame` would be intact with the two bytes of its CRC the other way round.
pub fn has_swapped_crc(frame: &[u8]) -> bool {
    let sized = (rtu::MIN_FRAME..=rtu::MAX_FRAME).contains(&frame.len());
    matches!(frame, [body @ .., high, low] if sized && rtu::checks(body, &[*low, *high]))
}

fn may_swap_crc(bytes: &[u8], context: &Context<'_>) -> bool {
    context.claimant(bytes).is_some_and(|e| e.crc == CrcOrder::Swapped)
}

fn frame(bytes: &[u8], size: usize, context: &Context<'_>) -> Option<(Found, usize)> {
    let frame = bytes.get(..size)?;
    let intact =
        rtu::decode(frame).is_some() || may_swap_crc(bytes, context) && has_swapped_crc(frame);
    let found =
        || Found::Frame { address: frame[0], pdu: Bytes::copy_from_slice(&frame[1..size - 2]) };
    intact.then(|| (found(), size))
}

fn frame_ended_by_silence(
    bytes: &[u8],
    stated: Option<usize>,
    flow: Flow,
    context: &Context<'_>,
) -> Option<(Found, usize)> {
    let swapped = may_swap_crc(bytes, context)
        .then(|| (0..=bytes.len()).rfind(|&size| has_swapped_crc(&bytes[..size])))
        .flatten();
    let size = rtu::longest_frame(bytes).max(swapped)?;
    if let Some(claimant) = context.claimant(bytes) {
        // A CRC can match by chance in the middle of a damaged reply, or before the last bytes
        // of a cut-off one if those are 00.
        let after = &bytes[size..];
        let midway = after.len() > 2
            && !after.iter().all(|&byte| is_phantom(byte))
            && !context.is_after_silence(size);
        let cut_off = match stated.and_then(|stated| stated.checked_sub(size)) {
            Some(1) => claimant.strict || flow != Flow::Ended,
            Some(2..) => {
                claimant.strict
                    && flow != Flow::Ended
                    && after.is_empty()
                    && claimant.may_begin(bytes)
            }
            _ => false,
        };
        if midway || cut_off {
            return None;
        }
    }
    if swapped == Some(size) {
        return frame(bytes, size, context);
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
    frame(bytes, size - zeros + of_crc, context)
}

/// Where, after a silence, a frame begins that is all that follows. What is before it was a false start.
fn new_start(bytes: &[u8], context: &Context<'_>) -> Option<usize> {
    (1..bytes.len()).filter(|&at| context.is_after_silence(at)).find(|&at| {
        let rest = &bytes[at..];
        let size = stated_size(rest, context).or_else(|| rtu::longest_frame(rest));
        size.and_then(|size| frame(rest, size, context)).is_some_and(|(_, size)| {
            context.is_after_silence(at + size) || rest[size..].iter().all(|&byte| is_phantom(byte))
        })
    })
}

fn damaged(bytes: &[u8], stated: Option<usize>, context: &Context<'_>) -> Option<(Found, usize)> {
    let repaired =
        context.expected().find_map(|(owner, e)| Some((owner, e.size_with_broken_header(bytes)?)));
    if let Some((owner, size)) = repaired {
        return Some((Found::Damaged { damage: Damage::Checksum, owner }, size));
    }
    let owner = context.owner(bytes)?;
    let size = stated.unwrap_or(usize::MAX).min(bytes.len()).min(rtu::MAX_FRAME);
    let damage = match stated.map_or(0, |stated| stated - size) {
        0 if size >= rtu::MIN_FRAME => Damage::Checksum,
        lacks => Damage::Truncated(lacks),
    };
    // Noise can imitate a header. The real frame then reaches beyond the imitation's end,
    // which a frame that is only data never does.
    let real = (1..size).find(|&at| {
        let rest = &bytes[at..];
        stated_size(rest, context)
            .is_some_and(|n| at + n > size && frame(rest, n, context).is_some())
    });
    Some(match real {
        Some(at) => (Found::Noise, at),
        None => (Found::Damaged { damage, owner }, size),
    })
}
