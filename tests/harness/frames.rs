//! Frames and slaves, written apart from the gateway's own codecs.

use std::time::Duration;

use super::Burst;

pub fn hex(text: &str) -> Vec<u8> {
    let digits: Vec<u8> = text.chars().filter_map(|c| Some(c.to_digit(16)? as u8)).collect();
    digits.chunks(2).map(|pair| pair[0] << 4 | pair[1]).collect()
}

pub fn rtu(address: u8, pdu: &[u8]) -> Vec<u8> {
    let body = [&[address], pdu].concat();
    let shift = |crc: u16, _| if crc & 1 == 1 { crc >> 1 ^ 0xA001 } else { crc >> 1 };
    let crc = body.iter().fold(0xFFFF, |crc, &byte| (0..8).fold(crc ^ u16::from(byte), shift));
    [&body[..], &crc.to_le_bytes()].concat()
}

pub fn mbap(transaction: u16, unit: u8, pdu: &[u8]) -> Vec<u8> {
    [&transaction.to_be_bytes()[..], &[0, 0, 0, pdu.len() as u8 + 1, unit], pdu].concat()
}

/// A read of holding registers.
pub fn read(offset: u16, count: u16) -> Vec<u8> {
    [&[3][..], &offset.to_be_bytes(), &count.to_be_bytes()].concat()
}

/// A write of one register.
pub fn write(offset: u16, value: u16) -> Vec<u8> {
    [&[6][..], &read(offset, value)[1..]].concat()
}

pub fn exception(request: &[u8], code: u8) -> Vec<u8> {
    vec![request[0] | 0x80, code]
}

/// A healthy slave's reply. Each register's value depends on the address and the offset.
pub fn answer(address: u8, pdu: &[u8]) -> Vec<u8> {
    let word = |at: usize| u16::from_be_bytes([pdu[at], pdu[at + 1]]);
    match pdu[0] {
        3 | 4 => {
            let value =
                |n| word(1).wrapping_add(n).wrapping_add(u16::from(address) << 8).to_be_bytes();
            [pdu[0], 2 * word(3) as u8].into_iter().chain((0..word(3)).flat_map(value)).collect()
        }
        5 | 6 | 15 | 16 => pdu[..5].to_vec(),
        _ => exception(pdu, 1),
    }
}

pub fn after(silence: Duration, bytes: Vec<u8>) -> Vec<Burst> {
    vec![Burst { silence, bytes }]
}

pub fn at_once(bytes: Vec<u8>) -> Vec<Burst> {
    after(Duration::ZERO, bytes)
}

/// The frame with a healthy slave's reply.
pub fn good(address: u8, pdu: &[u8]) -> Vec<u8> {
    rtu(address, &answer(address, pdu))
}

/// Every address but 0 answers at once.
pub fn healthy(address: u8, pdu: &[u8]) -> Vec<Burst> {
    if address == 0 { Vec::new() } else { at_once(good(address, pdu)) }
}
