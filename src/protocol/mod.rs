//! Modbus as bytes: frames, the shapes of requests and replies, and line timing.
//!
//! Nothing here does I/O or reads a clock. "The protocol" in comments is the Modbus Application
//! Protocol V1.1b3, and "the serial guide" is Modbus over Serial Line V1.02.

pub mod ascii;
pub mod exception;
pub mod expected;
pub mod finder;
pub mod framer;
pub mod mbap;
pub mod reply;
pub mod request;
pub mod rtu;
pub mod timing;

#[cfg(test)]
mod properties;

/// The longest PDU: what fits in an RTU frame of 256 bytes.
pub const MAX_PDU: usize = 253;

/// The line address that every slave hears.
pub const BROADCAST: u8 = 0;

/// How frames are written on a bus.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Framing {
    Rtu,
    Ascii,
    /// Modbus TCP.
    Mbap,
}

impl Framing {
    pub fn encode(self, address: u8, pdu: &[u8]) -> Vec<u8> {
        self.encode_with_id(0, address, pdu)
    }

    /// Only MBAP has a `transaction` id.
    pub fn encode_with_id(self, transaction: u16, address: u8, pdu: &[u8]) -> Vec<u8> {
        match self {
            Self::Rtu => rtu::encode(address, pdu),
            Self::Ascii => ascii::encode(address, pdu),
            Self::Mbap => {
                let mut frame = Vec::with_capacity(mbap::HEADER + pdu.len());
                mbap::Frame { transaction, unit: address, pdu }.encode(&mut frame);
                frame
            }
        }
    }
}

/// How long a PDU or a frame is, as far as its first bytes tell.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Length {
    Known(usize),
    /// More bytes will tell.
    Pending,
    /// The protocol does not say, as for vendor functions.
    Unknown,
}

impl Length {
    pub fn known(self) -> Option<usize> {
        if let Self::Known(length) = self { Some(length) } else { None }
    }

    /// The length of a PDU whose byte at `index` counts the bytes after it.
    fn counted_at(pdu: &[u8], index: usize) -> Self {
        pdu.get(index).map_or(Self::Pending, |&count| Self::Known(index + 1 + usize::from(count)))
    }
}

/// The big-endian word at `index`.
pub fn word(bytes: &[u8], index: usize) -> Option<u16> {
    Some(u16::from_be_bytes([*bytes.get(index)?, *bytes.get(index + 1)?]))
}

/// Packs bits as the protocol does, the lowest offset in the lowest bit.
pub fn pack_bits(bits: impl IntoIterator<Item = bool>) -> Vec<u8> {
    let bits: Vec<bool> = bits.into_iter().collect();
    bits.chunks(8).map(|byte| byte.iter().rfold(0, |sum, &bit| sum << 1 | u8::from(bit))).collect()
}

/// The bits of packed data, the lowest offset first.
pub fn unpack_bits(data: &[u8]) -> impl Iterator<Item = bool> {
    data.iter().flat_map(|byte| (0..8).map(move |bit| byte >> bit & 1 == 1))
}

/// Displays bytes as `01 03 00`.
pub struct Hex<'a>(pub &'a [u8]);

impl std::fmt::Display for Hex<'_> {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        for (index, byte) in self.0.iter().enumerate() {
            write!(f, "{}{byte:02X}", if index == 0 { "" } else { " " })?;
        }
        Ok(())
    }
}

/// The bytes that `text` spells in hex, with any spacing.
#[cfg(test)]
pub fn hex(text: &str) -> Vec<u8> {
    let digits: String = text.split_whitespace().collect();
    (0..digits.len())
        .step_by(2)
        .map(|at| u8::from_str_radix(&digits[at..at + 2], 16).unwrap())
        .collect()
}
