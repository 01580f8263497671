//! The EMB-16iMB1: 16 inputs as one word, with their history and a count of changes.

use std::time::Duration;

use super::{DemoDevice, PduOrCode, fields, registers, reply_frame};
use crate::protocol::exception::{DEVICE_FAILURE, ILLEGAL_FUNCTION, ILLEGAL_VALUE};
use crate::protocol::{BROADCAST, request, rtu};

const STATES: usize = 16;
const SECONDS_PER_CHANGE: u64 = 2;

pub struct Emb {
    address: u8,
    /// The present state and those before it, newest first.
    pub(super) states: [u16; STATES],
    pub(super) changes: u16,
}

impl Emb {
    pub fn new(address: u8) -> Self {
        Self { address, states: [0; STATES], changes: 0 }
    }

    fn serve(&self, pdu: &[u8]) -> PduOrCode {
        if request::function(pdu) != 3 {
            return Err(ILLEGAL_FUNCTION);
        }
        match fields(pdu)? {
            (1, 1) => Ok(registers(3, &self.states[..1])),
            (1, 17) => Ok(registers(3, &[&self.states[..], &[self.changes]].concat())),
            // It has no exception 2.
            _ => Err(ILLEGAL_VALUE),
        }
    }
}

impl DemoDevice for Emb {
    fn address(&self) -> u8 {
        self.address
    }

    /// The inputs come on one after another, and then go off in the same order.
    fn sense(&mut self, now: Duration) {
        let changes = now.as_secs() / SECONDS_PER_CHANGE;
        let after = |change: u64| (0xFFFF_0000_u32.rotate_left(change as u32 % 32)) as u16;
        self.states = std::array::from_fn(|age| after(changes.saturating_sub(age as u64)));
        self.changes = changes as u16;
    }

    fn hear(&mut self, frame: &[u8]) -> Option<Vec<u8>> {
        let (&address, rest) = frame.split_first()?;
        if address == BROADCAST || frame.len() < rtu::MIN_FRAME {
            return None;
        }
        // Other devices ignore a bad CRC.
        let served = rtu::decode(frame).map_or(Err(DEVICE_FAILURE), |(_, pdu)| self.serve(pdu));
        Some(reply_frame(address, rest, served))
    }
}
