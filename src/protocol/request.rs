//! What a request PDU is, as far as the protocol says (section 6). Values are never judged.

use std::ops::RangeInclusive;

use super::{Length, word};

const FORCE_LISTEN_ONLY: u16 = 4;
pub(super) const DEVICE_IDENTIFICATION: u8 = 0x0E;

pub fn function(pdu: &[u8]) -> u8 {
    pdu.first().copied().unwrap_or_default()
}

/// Whether the protocol defines `function`.
pub fn is_standard(function: u8) -> bool {
    matches!(function, 1..=8 | 11 | 12 | 15..=17 | 20..=24 | 43)
}

/// The length of the request that begins with `pdu`.
pub fn length(pdu: &[u8]) -> Length {
    match *pdu {
        [] | [43] => Length::Pending,
        [1..=6, ..] => Length::Known(5),
        [7 | 11 | 12 | 17, ..] => Length::Known(1),
        [8, ..] => match word(pdu, 1) {
            None => Length::Pending,
            Some(1..=4 | 10..=18 | 20) => Length::Known(5),
            Some(_) => Length::Unknown,
        },
        [15 | 16, ..] => Length::counted_at(pdu, 5),
        [20 | 21, ..] => Length::counted_at(pdu, 1),
        [22, ..] => Length::Known(7),
        [23, ..] => Length::counted_at(pdu, 9),
        [24, ..] => Length::Known(3),
        [43, DEVICE_IDENTIFICATION, ..] => Length::Known(4),
        _ => Length::Unknown,
    }
}

/// The most items that one read with `function` (1 to 4) may ask for.
pub fn max_read(function: u8) -> u16 {
    if function <= 2 { 2000 } else { 125 }
}

/// The data bytes in the reply to a read of `count` items.
pub fn data_size(function: u8, count: u16) -> usize {
    match function {
        1 | 2 | 15 => usize::from(count).div_ceil(8),
        _ => usize::from(count) * 2,
    }
}

/// Whether a standard request has the length, byte count and quantities that its function allows.
pub fn is_well_formed(pdu: &[u8]) -> bool {
    match length(pdu) {
        Length::Known(length) if length == pdu.len() => {}
        Length::Known(_) | Length::Pending => return false,
        Length::Unknown => return true,
    }
    let function = function(pdu);
    let count = |index, max| word(pdu, index).filter(|count| (1..=max).contains(count));
    let carries = |index, max| {
        count(index, max).is_some_and(|n| data_size(function, n) == usize::from(pdu[index + 2]))
    };
    match function {
        1..=4 => count(3, max_read(function)).is_some(),
        15 => carries(3, 1968),
        16 => carries(3, 123),
        20 => (7..=0xF5).contains(&pdu[1]) && pdu[1].is_multiple_of(7),
        21 => pdu[1] >= 9 && file_records_add_up(&pdu[2..]),
        23 => count(3, 125).is_some() && carries(7, 121),
        _ => true,
    }
}

/// Whether a write has less data than its own byte count says. A slave that frames by length would
/// write the checksum, or the start of the next frame, in its place.
pub fn lacks_data(pdu: &[u8]) -> bool {
    matches!(function(pdu), 15 | 16 | 23)
        && !matches!(length(pdu), Length::Known(length) if length <= pdu.len())
}

/// Whether a request's size is wrong in a way that points at its framing, not at an odd device.
///
/// Function 6 is longer where registers have 32 bits, and vendors reuse the rarer functions.
pub fn is_misframed(pdu: &[u8]) -> bool {
    match (function(pdu), length(pdu)) {
        (6, _) => pdu.len() < 5,
        (1..=5 | 15 | 16 | 23, length) => length != Length::Known(pdu.len()),
        _ => false,
    }
}

fn file_records_add_up(mut records: &[u8]) -> bool {
    while let Some(count) = word(records, 5) {
        match records.get(7 + 2 * usize::from(count)..) {
            Some(rest) => records = rest,
            None => return false,
        }
    }
    records.is_empty()
}

/// Whether the request is known to change nothing.
///
/// It must have exactly its standard length: a slave that frames by length would take extra bytes
/// for a second request, which could be a write.
pub fn is_read(pdu: &[u8]) -> bool {
    match function(pdu) {
        1..=4 | 7 | 11 | 12 | 17 | 24 | 43 => length(pdu) == Length::Known(pdu.len()),
        // The loopback test, the diagnostic register and the counters.
        8 => pdu.len() == 5 && matches!(word(pdu, 1), Some(0 | 2 | 11..=18)),
        20 => is_well_formed(pdu),
        _ => false,
    }
}

/// Whether the protocol says that the slave does not answer (section 6.8.1).
pub fn is_unanswered(pdu: &[u8]) -> bool {
    function(pdu) == 8 && word(pdu, 1) == Some(FORCE_LISTEN_ONLY)
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Items {
    Bits,
    Registers,
}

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

    pub fn is_writable(self) -> bool {
        matches!(self, Self::Coil | Self::Holding)
    }
}

/// Consecutive offsets that a request touches.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Extent {
    pub items: Items,
    pub writes: bool,
    pub first: u16,
    pub count: u16,
}

impl Extent {
    /// The offsets, which can run past 65535. A count of 0 is taken as 1.
    pub fn offsets(self) -> RangeInclusive<u32> {
        let first = u32::from(self.first);
        first..=first + u32::from(self.count.max(1)) - 1
    }
}

/// The bits and registers that a request names: one span, or two for function 23.
pub fn spans(pdu: &[u8]) -> impl Iterator<Item = Extent> {
    use Items::{Bits, Registers};
    let span = |items, writes, index, count: Option<u16>| {
        Some(Extent { items, writes, first: word(pdu, index)?, count: count? })
    };
    let function = function(pdu);
    let first = match function {
        1 | 2 => span(Bits, false, 1, word(pdu, 3)),
        3 | 4 | 23 => span(Registers, false, 1, word(pdu, 3)),
        5 => span(Bits, true, 1, Some(1)),
        6 | 22 => span(Registers, true, 1, Some(1)),
        15 => span(Bits, true, 1, word(pdu, 3)),
        16 => span(Registers, true, 1, word(pdu, 3)),
        // A FIFO is its count and up to 31 registers after it.
        24 => span(Registers, false, 1, Some(32)),
        _ => None,
    };
    let second = span(Registers, true, 5, word(pdu, 7)).filter(|_| function == 23);
    first.into_iter().chain(second)
}

/// A request of two words, as functions 1 to 6 have.
pub fn simple(function: u8, offset: u16, count_or_value: u16) -> Vec<u8> {
    [&[function][..], &offset.to_be_bytes(), &count_or_value.to_be_bytes()].concat()
}

/// A write of several items, as functions 15 and 16 are.
pub fn multiple(function: u8, offset: u16, count: u16, data: &[u8]) -> Vec<u8> {
    [&simple(function, offset, count)[..], &[data.len() as u8], data].concat()
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::protocol::hex;

    #[test]
    fn requests_at_the_limits_are_well_formed() {
        let longest_write = format!("10 0000 007B F6 {}", "00".repeat(246));
        for pdu in [
            "01 0000 07D0",
            "03 FFFF 007D",
            "05 0000 5500",
            "08 0000 1122 3344",
            "0F 0000 0009 02 FF 01",
            "14 07 06 0004 0001 0002",
            "15 09 06 0004 0007 0001 06AF",
            "17 0003 007D 000E 0001 02 00FF",
            "2B 0D 01",
            "41",
            &longest_write,
        ] {
            assert!(is_well_formed(&hex(pdu)), "{pdu}");
        }
    }

    #[test]
    fn wrong_lengths_counts_and_quantities_are_malformed() {
        for pdu in [
            "01 0000 07D1",
            "03 00",
            "03 0000 0000",
            "03 0000 007E",
            "06 0000 0001 00",
            "07 00",
            "08 00",
            "0F 0000 0010 01 FF",
            "10 0000 0002 04 0001",
            "14 06 06 0004 0001 00",
            "15 09 06 0004 0007 0002 06AF",
            "17 0003 0001 000E 0002 02 00FF",
            "2B",
            "2B 0E 01",
        ] {
            assert!(!is_well_formed(&hex(pdu)), "{pdu}");
        }
    }

    #[test]
    fn only_what_is_known_to_change_nothing_is_a_read() {
        for pdu in ["01 0000 0001", "08 000B 0000", "11", "18 0000", "2B 0E 01 00"] {
            assert!(is_read(&hex(pdu)), "{pdu}");
        }
        for pdu in [
            "03 0000 0001 840A 01 06 0000 0001",
            "08 0001 0000",
            "08 000A 0000",
            "17 0000 0001 0000 0001 02 0001",
            "2B 0D 00 00",
            "41",
        ] {
            assert!(!is_read(&hex(pdu)), "{pdu}");
        }
    }

    #[test]
    fn function_23_reads_one_span_and_writes_another() {
        let pdu = hex("17 0003 0002 FFFF 0002 04 0000 0000");
        let found: Vec<_> = spans(&pdu).map(|s| (s.writes, s.offsets())).collect();
        assert_eq!(found, [(false, 3..=4), (true, 65535..=65536)]);
    }
}
