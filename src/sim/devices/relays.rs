//! Discrete inputs and coils: the AMB modules, and with 4096 of each, the AMIO's I/O image.

use std::time::Duration;

use super::{DemoDevice, PduOrCode, counted, fields, reply_frame, wave, within};
use crate::protocol::exception::{ILLEGAL_FUNCTION, ILLEGAL_VALUE};
use crate::protocol::{BROADCAST, pack_bits, request, rtu, unpack_bits};

pub struct Relays {
    address: u8,
    pub(super) inputs: Vec<bool>,
    pub(super) coils: Vec<bool>,
}

impl Relays {
    pub fn new(address: u8, inputs: usize, coils: usize) -> Self {
        Self { address, inputs: vec![false; inputs], coils: vec![false; coils] }
    }

    fn serve(&mut self, pdu: &[u8]) -> PduOrCode {
        match request::function(pdu) {
            function @ (1 | 2) => {
                let (first, count) = fields(pdu)?;
                let bits = if function == 1 { &self.coils } else { &self.inputs };
                let bits = &bits[within(first, count, bits.len())?];
                Ok(counted(function, pack_bits(bits.iter().copied())))
            }
            5 => match fields(pdu)? {
                (offset, 0x0000) => self.write(pdu, offset, 1, &[0]),
                (offset, 0xFF00) => self.write(pdu, offset, 1, &[1]),
                _ => Err(ILLEGAL_VALUE),
            },
            15 => {
                let (first, count) = fields(pdu)?;
                self.write(pdu, first, count, &pdu[6..])
            }
            _ => Err(ILLEGAL_FUNCTION),
        }
    }

    fn write(&mut self, pdu: &[u8], first: u16, count: u16, data: &[u8]) -> PduOrCode {
        for (index, bit) in within(first, count, self.coils.len())?.zip(unpack_bits(data)) {
            self.coils[index] = bit;
        }
        Ok(pdu[..5].to_vec())
    }
}

impl DemoDevice for Relays {
    fn address(&self) -> u8 {
        self.address
    }

    fn sense(&mut self, now: Duration) {
        for (index, input) in self.inputs.iter_mut().enumerate() {
            *input = wave(index, now) > 0.5;
        }
    }

    fn hear(&mut self, frame: &[u8]) -> Option<Vec<u8>> {
        let (address, pdu) = rtu::decode(frame)?;
        let served = self.serve(pdu);
        (address != BROADCAST).then(|| reply_frame(address, pdu, served))
    }
}
