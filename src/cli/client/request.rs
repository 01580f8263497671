//! The requests that the commands make.

use crate::protocol::pack_bits;
pub use crate::protocol::request::Table;
use crate::protocol::request::{multiple, simple};

/// Each begins with an offset.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Request {
    Read(u16, u16, Table),
    WriteCoil(u16, bool),
    WriteRegister(u16, u16),
    WriteCoils(u16, Vec<bool>),
    WriteRegisters(u16, Vec<u16>),
}

impl Request {
    pub fn pdu(&self) -> Vec<u8> {
        match *self {
            Self::Read(offset, count, table) => simple(table as u8, offset, count),
            Self::WriteCoil(offset, on) => simple(5, offset, coil(on)),
            Self::WriteRegister(offset, value) => simple(6, offset, value),
            Self::WriteCoils(offset, ref bits) => {
                multiple(15, offset, bits.len() as u16, &pack_bits(bits.iter().copied()))
            }
            Self::WriteRegisters(offset, ref words) => {
                multiple(16, offset, words.len() as u16, &bytes(words))
            }
        }
    }

    pub fn is_write(&self) -> bool {
        !matches!(self, Self::Read(..))
    }
}

pub fn coil(on: bool) -> u16 {
    if on { 0xFF00 } else { 0 }
}

pub fn bytes(registers: &[u16]) -> Vec<u8> {
    registers.iter().flat_map(|register| register.to_be_bytes()).collect()
}
