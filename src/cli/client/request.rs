//! The requests that the commands make.

use crate::protocol::pack_bits;
use crate::protocol::request::simple;

/// The four tables of the protocol's data model. The value is the function that reads it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, clap::ValueEnum, serde::Serialize)]
#[serde(rename_all = "lowercase")]
pub enum Table {
    /// Output bits (function 1)
    #[value(alias = "coils")]
    Coil = 1,
    /// Input bits (function 2)
    Discrete = 2,
    /// Input registers (function 4)
    Input = 4,
    /// Holding registers (function 3)
    Holding = 3,
}

impl Table {
    pub fn has_bits(self) -> bool {
        matches!(self, Self::Coil | Self::Discrete)
    }
}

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
        let multiple = |function, offset, count: usize, data: Vec<u8>| {
            [simple(function, offset, count as u16), vec![data.len() as u8], data].concat()
        };
        match *self {
            Self::Read(offset, count, table) => simple(table as u8, offset, count),
            Self::WriteCoil(offset, on) => simple(5, offset, coil(on)),
            Self::WriteRegister(offset, value) => simple(6, offset, value),
            Self::WriteCoils(offset, ref bits) => {
                multiple(15, offset, bits.len(), pack_bits(bits.iter().copied()))
            }
            Self::WriteRegisters(offset, ref words) => {
                multiple(16, offset, words.len(), bytes(words))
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
