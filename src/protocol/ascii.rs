//! ASCII frames: a colon, hex digits, an LRC and CR LF (the serial guide, section 2.5.2).

use super::framer::{Context, Damage, Flow, Found};

pub const MAX_FRAME: usize = 513;

pub fn encode(address: u8, pdu: &[u8]) -> Vec<u8> {
    const DIGITS: &[u8; 16] = b"0123456789ABCDEF";
    let lrc = sum(pdu).wrapping_add(address).wrapping_neg();
    let mut frame = vec![b':'];
    for byte in [&[address], pdu, &[lrc]].concat() {
        frame.extend([byte >> 4, byte & 0xF].map(|digit| DIGITS[usize::from(digit)]));
    }
    frame.extend(b"\r\n");
    frame
}

/// The address and PDU of `frame`, if it is exactly one frame with a right LRC.
pub fn decode(frame: &[u8]) -> Option<(u8, Vec<u8>)> {
    let digits = frame.strip_prefix(b":")?.strip_suffix(b"\r\n")?;
    let bytes: Vec<u8> = digits.chunks(2).map(byte).collect::<Option<_>>()?;
    match bytes.as_slice() {
        [address, pdu @ .., _] if !pdu.is_empty() && sum(&bytes) == 0 => {
            (frame.len() <= MAX_FRAME).then(|| (*address, pdu.to_vec()))
        }
        _ => None,
    }
}

/// The counterpart of [`super::framer::next`] for an ASCII line.
pub fn next(bytes: &[u8], flow: Flow, context: &Context<'_>) -> Option<(Found, usize)> {
    // Some devices begin a reply with `>`. Whether that is allowed is for the caller to say.
    let is_start = |byte: u8| matches!(byte, b':' | b'>');
    if !is_start(*bytes.first()?) {
        let noise = bytes.iter().take_while(|&&byte| !is_start(byte)).count();
        return Some((Found::Noise, noise));
    }
    // A colon always starts a new frame, so frames never hide inside one another.
    let window = &bytes[..bytes.len().min(MAX_FRAME)];
    let stop = (1..window.len()).find(|&at| is_start(window[at]) || window[at] == b'\n');
    let (size, damage) = match stop {
        Some(at) if window[at] == b'\n' => (at + 1, Damage::Checksum),
        Some(at) => (at, Damage::Truncated(0)),
        None if flow != Flow::Flowing || window.len() == MAX_FRAME => {
            (window.len(), Damage::Truncated(0))
        }
        None => return None,
    };
    let frame = &bytes[..size];
    let found = if context.echo == Some(frame) {
        Found::Echo
    } else if let Some((address, pdu)) = decode(&[b":", &frame[1..]].concat()) {
        let pdu = pdu.into();
        Found::Frame { address, pdu }
    } else {
        match context.owner(&head(frame)) {
            Some(owner) => Found::Damaged { damage, owner },
            None => Found::Noise,
        }
    };
    Some((found, size))
}

/// The first three bytes that a damaged `frame` spells, or as many as can be read.
pub fn head(frame: &[u8]) -> Vec<u8> {
    frame.get(1..).unwrap_or_default().chunks(2).map_while(byte).take(3).collect()
}

fn sum(bytes: &[u8]) -> u8 {
    bytes.iter().fold(0, |sum, byte| sum.wrapping_add(*byte))
}

fn byte(digits: &[u8]) -> Option<u8> {
    let value = |index: usize| char::from(*digits.get(index)?).to_digit(16);
    Some((value(0)? << 4 | value(1)?) as u8)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::protocol::hex;

    #[test]
    fn a_frame_has_the_documented_layout() {
        assert_eq!(encode(0x11, &hex("03 006B 0003")), b":1103006B00037E\r\n");
        let lower_case = decode(b":1103006b00037e\r\n");
        assert_eq!(lower_case, Some((0x11, hex("03 006B 0003"))));
    }

    #[test]
    fn a_wrong_lrc_or_digit_is_no_frame() {
        for frame in [":1103006B00037F\r\n", ":1103006B00037\r\n", ":11EF\r\n"] {
            assert_eq!(decode(frame.as_bytes()), None, "{frame}");
        }
    }
}
