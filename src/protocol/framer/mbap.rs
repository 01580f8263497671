//! Finds the replies in what a Modbus TCP device sends.

use bytes::Bytes;

use super::{Context, Damage, Flow, Found, Owner};
use crate::protocol::expected::Expected;
use crate::protocol::mbap::{Frame, HEADER};
use crate::protocol::{Length, MAX_PDU, exception, reply, word};

/// The counterpart of [`super::next`]. A stream has no marker at which to start again, so noise or a
/// reply that is cut off means that the connection has lost its framing.
pub fn next(bytes: &[u8], flow: Flow, context: &Context<'_>) -> Option<(Found, usize)> {
    let found =
        |pdu: &[u8]| Found::Frame { address: bytes[HEADER - 1], pdu: Bytes::copy_from_slice(pdu) };
    let claimant = match *bytes {
        // Some devices count one byte too many in an exception, and send it or not.
        [_, _, 0, 0, 0, 4, _, function, code, ref after @ ..]
            if function & exception::FLAG != 0 =>
        {
            return Some((found(&[function, code]), HEADER + 2 + usize::from(after.len() == 1)));
        }
        [_, _, 0, 0, _, _, unit, function, ..] => context
            .expected()
            .filter(|(_, expected)| expected.claims(unit, function))
            .min_by_key(|(_, expected)| counted_size(expected, &bytes[HEADER..]).is_none()),
        // Only what follows the header can show that its length is wrong.
        [_, _, 0, 0, ..] if bytes.len() <= HEADER && flow == Flow::Flowing => return None,
        _ => None,
    };
    let Some((owner, expected)) = claimant else {
        return match Frame::decode(bytes) {
            Ok(Some(frame)) => Some((found(frame.pdu), frame.size())),
            Ok(None) if bytes.is_empty() || flow != Flow::Ended => None,
            _ => Some((Found::Noise, bytes.len())),
        };
    };
    let (pdu, stated) = (&bytes[HEADER..], usize::from(word(bytes, 4)?).saturating_sub(1));
    let own_length = reply::length(pdu, Some(&expected.request));
    // A reply that is whole by its own shape, and is followed by nothing, will not grow.
    let is_whole = flow != Flow::Flowing && own_length == Length::Known(pdu.len());
    let size =
        counted_size(expected, pdu).or((is_whole && stated > pdu.len()).then_some(pdu.len()));
    match size.unwrap_or(stated) {
        // A read's byte count must be seen before its length can be believed.
        size if flow != Flow::Ended && (pdu.len() < size || matches!(pdu, [1..=4])) => None,
        size if pdu.len() < size || size > MAX_PDU || is_cut_short(expected, &pdu[..size]) => {
            Some((damaged(Damage::Truncated(0), owner), bytes.len()))
        }
        size => {
            // What the length covers beyond the reply is padding, if it has come.
            let used = HEADER + if pdu.len() == stated { stated.max(size) } else { size };
            let is_odd = size != stated && expected.strict;
            Some((if is_odd { damaged(Damage::Length, owner) } else { found(&pdu[..size]) }, used))
        }
    }
}

fn damaged(damage: Damage, owner: Owner) -> Found {
    Found::Damaged { damage, owner }
}

/// The size of an exception, or of a reply to functions 1-4 whose byte count is the one asked for.
fn counted_size(Expected { request, .. }: &Expected, pdu: &[u8]) -> Option<usize> {
    match *pdu {
        [1..=4, count, ..] if reply::byte_count(request) == Some(count.into()) => {
            Some(2 + usize::from(count))
        }
        [exception::FLAG..=0xFF, ..] => reply::length(pdu, Some(request)).known(),
        _ => None,
    }
}

/// Whether it has less data than its byte count says, and not just what was asked for either.
fn is_cut_short(expected: &Expected, pdu: &[u8]) -> bool {
    match pdu {
        [] | [1..=4 | 23] => true,
        [1..=4 | 23, count, data @ ..] => {
            data.len() < usize::from(*count)
                && reply::byte_count(&expected.request) != Some(data.len())
        }
        _ => false,
    }
}
