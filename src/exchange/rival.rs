//! Recognises another master's reads among the bytes that a bus receives.

use std::collections::VecDeque;
use std::time::Duration;

use bytes::Bytes;

use super::{Ask, MINUTE, PERSISTENT};
use crate::protocol::{Framing, ascii, request, rtu};

/// An echo comes before so many more requests have been sent.
const MOST_SENT: usize = 4;

#[derive(Clone, Default)]
pub struct Rival {
    /// The last bytes, which are fewer than a read has.
    tail: Vec<u8>,
    sent: VecDeque<Bytes>,
    /// The last few of its reads, with their addresses and times.
    reads: VecDeque<(u8, Ask, Duration)>,
}

impl Rival {
    pub fn sent(&mut self, frame: &Bytes) {
        self.sent.truncate(MOST_SENT - 1);
        self.sent.push_front(frame.clone());
    }

    pub fn received(&mut self, bytes: &[u8], framing: Framing, now: Duration) {
        let size = match framing {
            Framing::Rtu => 8,
            Framing::Ascii => 17,
            Framing::Mbap => return,
        };
        self.tail.extend(bytes);
        for frame in self.tail.windows(size) {
            let Some((address, pdu)) = read_in(frame, framing) else { continue };
            // A reply of up to four bytes can look like a read, some only with a stray zero.
            let head = if framing == Framing::Rtu { 2 } else { 5 };
            let may_be_reply =
                |own: &Bytes| (1..=4).contains(&pdu[1]) && own.starts_with(&frame[..head]);
            if !self.sent.iter().any(|own| own == frame || may_be_reply(own)) {
                self.reads.truncate(PERSISTENT as usize - 1);
                self.reads.push_front((address, Ask::of(&pdu), now));
            }
        }
        self.tail.drain(..self.tail.len().saturating_sub(size - 1));
    }

    pub fn was_heard(&self) -> bool {
        !self.reads.is_empty()
    }

    /// Its last read, if there were several in the last minute.
    pub fn report(&self, now: Duration) -> Option<(u8, Ask)> {
        let (.., oldest) = self.reads.get(PERSISTENT as usize - 1)?;
        self.reads
            .front()
            .filter(|_| now < *oldest + MINUTE)
            .map(|&(address, ask, _)| (address, ask))
    }
}

fn read_in(frame: &[u8], framing: Framing) -> Option<(u8, Vec<u8>)> {
    let is_read = |pdu: &[u8]| matches!(pdu, [1..=4, ..]) && request::is_well_formed(pdu);
    match framing {
        Framing::Ascii => ascii::decode(frame).filter(|(_, pdu)| is_read(pdu)),
        // The shape comes first, since it costs less than the CRC.
        _ if is_read(&frame[1..6]) => {
            rtu::decode(frame).map(|(address, pdu)| (address, pdu.into()))
        }
        _ => None,
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::protocol::hex;

    fn is_recognised(framing: Framing, sent: &str, heard: &str) -> bool {
        let mut rival = Rival::default();
        rival.sent(&framing.encode(1, &hex(sent)).into());
        for byte in framing.encode(1, &hex(heard)).repeat(3) {
            rival.received(&[byte], framing, Duration::ZERO);
        }
        assert_eq!(rival.report(MINUTE), None);
        rival.report(Duration::ZERO).is_some()
    }

    #[test]
    fn another_masters_read_is_told_from_an_echo_and_from_three_bytes_of_bits() {
        for framing in [Framing::Rtu, Framing::Ascii] {
            assert!(is_recognised(framing, "03 0000 0001", "03 0010 0002"));
            assert!(!is_recognised(framing, "03 0010 0002", "03 0010 0002"));
            assert!(!is_recognised(framing, "01 0000 0018", "01 03 00 00 08"));
        }
    }
}
