//! How requests and replies are framed on a socket.

use bytes::Bytes;

use super::session::Message;
use crate::protocol::{mbap, rtu};

#[derive(Clone, Copy, PartialEq)]
pub enum Codec {
    Mbap,
    Rtu,
}

pub enum Decoded {
    /// A request, and its size in the stream.
    Request(Message, usize),
    /// As on a serial line, a frame with a wrong CRC gets no reply.
    Damaged,
    Incomplete,
    NotModbus,
}

impl Codec {
    /// An RTU request of unknown length is whole once its sender has `paused`.
    pub fn decode(self, stream: &[u8], paused: bool) -> Decoded {
        let request = |transaction, unit, pdu, size| {
            Decoded::Request(Message { transaction, unit, pdu: Bytes::copy_from_slice(pdu) }, size)
        };
        match self {
            Self::Mbap => match mbap::Frame::decode(stream) {
                Ok(Some(frame)) => request(frame.transaction, frame.unit, frame.pdu, frame.size()),
                Ok(None) => Decoded::Incomplete,
                Err(_) => Decoded::NotModbus,
            },
            Self::Rtu => match rtu::next_request(stream, paused) {
                rtu::Request::Whole { address, pdu } => {
                    request(0, address, pdu, pdu.len() + rtu::OVERHEAD)
                }
                rtu::Request::Damaged(_) if paused => Decoded::Damaged,
                rtu::Request::Incomplete => Decoded::Incomplete,
                rtu::Request::Damaged(_) | rtu::Request::NotRtu => Decoded::NotModbus,
            },
        }
    }

    pub fn encode(self, Message { transaction, unit, pdu }: &Message, out: &mut Vec<u8>) {
        match self {
            Self::Mbap => mbap::Frame { transaction: *transaction, unit: *unit, pdu }.encode(out),
            Self::Rtu => out.extend(rtu::encode(*unit, pdu)),
        }
    }
}
