//! The Waveshare Modbus RTU Analog Input 8CH, which answers address 0.

use std::time::Duration;

use super::{DemoDevice, PduOrCode, fields, registers, reply_frame, wave, within};
use crate::protocol::exception::{ILLEGAL_ADDRESS, ILLEGAL_FUNCTION, ILLEGAL_VALUE};
use crate::protocol::{BROADCAST, request, rtu, word};

const CHANNELS: usize = 8;
const FIRST_RANGE: u16 = 0x1000;
const UART: u16 = 0x2000;
const ADDRESS: u16 = 0x4000;
const VERSION: u16 = 0x8000;

/// The lowest and highest reading of each range: two in mV, two in µA, and the raw code.
const SPANS: [(f64, f64); 5] =
    [(0.0, 5000.0), (1000.0, 5000.0), (0.0, 20000.0), (4000.0, 20000.0), (0.0, 4095.0)];

pub struct Ai8 {
    address: u8,
    /// Where each signal stands in its range, from 0 to 1.
    pub(super) signals: [f64; CHANNELS],
    ranges: [u16; CHANNELS],
    /// Only stored: the simulated device follows the line's speed.
    uart: u16,
}

impl Ai8 {
    pub fn new(address: u8) -> Self {
        Self { address, signals: [0.0; CHANNELS], ranges: [2; CHANNELS], uart: 0x0001 }
    }

    fn serve(&mut self, pdu: &[u8]) -> PduOrCode {
        match request::function(pdu) {
            3 => match fields(pdu)? {
                (UART, 1) => Ok(registers(3, &[self.uart])),
                (ADDRESS, 1) => Ok(registers(3, &[self.address.into()])),
                (VERSION, 1) => Ok(registers(3, &[100])),
                (first, count) => {
                    let channels = within(first.wrapping_sub(FIRST_RANGE), count, CHANNELS)?;
                    Ok(registers(3, &self.ranges[channels]))
                }
            },
            4 => {
                let (first, count) = fields(pdu)?;
                let readings = within(first, count, CHANNELS)?.map(|channel| self.reading(channel));
                Ok(registers(4, &readings.collect::<Vec<_>>()))
            }
            6 => {
                let (offset, value) = fields(pdu)?;
                match (offset, value.to_be_bytes()) {
                    (UART, [0..=2, 0..=7]) => self.uart = value,
                    (ADDRESS, [0, address @ 1..=255]) => self.address = address,
                    (UART | ADDRESS, _) => return Err(ILLEGAL_VALUE),
                    _ => self.set_ranges(offset, &[value])?,
                }
                Ok(pdu.to_vec())
            }
            16 => {
                let (first, _) = fields(pdu)?;
                let values: Vec<u16> = pdu[6..].chunks(2).filter_map(|two| word(two, 0)).collect();
                self.set_ranges(first, &values)?;
                Ok(pdu[..5].to_vec())
            }
            // It has no coils, yet its manual's example of an exception is this one.
            5 if !matches!(word(pdu, 3), Some(0x0000 | 0xFF00)) => Err(ILLEGAL_VALUE),
            _ => Err(ILLEGAL_FUNCTION),
        }
    }

    fn reading(&self, channel: usize) -> u16 {
        let (low, high) = SPANS[usize::from(self.ranges[channel])];
        (low + self.signals[channel] * (high - low)).round() as u16
    }

    fn set_ranges(&mut self, first: u16, values: &[u16]) -> Result<(), u8> {
        let first = first.checked_sub(FIRST_RANGE).ok_or(ILLEGAL_ADDRESS)?;
        let channels = within(first, values.len() as u16, CHANNELS)?;
        if values.iter().any(|&range| usize::from(range) >= SPANS.len()) {
            return Err(ILLEGAL_VALUE);
        }
        self.ranges[channels].copy_from_slice(values);
        Ok(())
    }
}

impl DemoDevice for Ai8 {
    fn address(&self) -> u8 {
        self.address
    }

    fn sense(&mut self, now: Duration) {
        self.signals = std::array::from_fn(|channel| 0.2 + 0.7 * wave(channel, now));
    }

    fn hear(&mut self, frame: &[u8]) -> Option<Vec<u8>> {
        let (address, pdu) = rtu::decode(frame)?;
        let served = self.serve(pdu);
        // A broadcast that it cannot serve was meant for the others.
        if address == BROADCAST && served.is_err() {
            return None;
        }
        let from = if request::is_read(pdu) { self.address } else { address };
        Some(reply_frame(from, pdu, served))
    }
}
