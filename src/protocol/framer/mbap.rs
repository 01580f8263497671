//! Finds the replies in what a Modbus TCP device sends.

use bytes::Bytes;

use super::{Context, Flow, Found};
use crate::protocol::exception;
use crate::protocol::mbap::Frame;

/// The counterpart of [`super::next`]. A stream has no marker at which to start again, so noise
/// means that the connection has lost its framing.
pub fn next(bytes: &[u8], flow: Flow, _: &Context<'_>) -> Option<(Found, usize)> {
    let found = |address, pdu: &[u8]| Found::Frame { address, pdu: Bytes::copy_from_slice(pdu) };
    match (bytes, Frame::decode(bytes)) {
        // Some devices count one byte too many in an exception, and send it or not.
        ([_, _, 0, 0, 0, 4, unit, function, code, after @ ..], _)
            if function & exception::FLAG != 0 =>
        {
            Some((found(*unit, &[*function, *code]), 9 + usize::from(after.len() == 1)))
        }
        (_, Ok(Some(frame))) => Some((found(frame.unit, frame.pdu), frame.size())),
        (_, Ok(None)) if bytes.is_empty() || flow != Flow::Ended => None,
        _ => Some((Found::Noise, bytes.len())),
    }
}
