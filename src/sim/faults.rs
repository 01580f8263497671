//! What `demo --faults` adds to the line: a dead slave, a slow one, and noise.

use std::time::Duration;

use super::devices::{Ai8, DemoDevice};
use super::line::Burst;
use crate::protocol::exception;

/// Configured and polled, but nothing on the line has this address.
pub const DEAD: u8 = 6;
pub const SLOW: u8 = 7;
pub const SLOW_TIMEOUT: Duration = Duration::from_millis(200);
/// How far the slow slave overruns its timeout: enough to show on the status page.
const LATENESS: Duration = Duration::from_millis(120);
/// Any number does. It is fixed so that each demo has the same noise.
const SEED: u64 = 502;

pub struct DemoFaults {
    random: fastrand::Rng,
    slow: Ai8,
    slow_replies: u8,
    /// For each address, the clean replies left before a damaged one. Chance alone could spare a
    /// slave for a long time, or damage a retry too.
    clean: [u8; 256],
}

impl Default for DemoFaults {
    fn default() -> Self {
        let mut random = fastrand::Rng::with_seed(SEED);
        let clean = std::array::from_fn(|_| random.u8(1..=3));
        Self { random, slow: Ai8::new(SLOW), slow_replies: 0, clean }
    }
}

impl DemoFaults {
    /// What comes back after `frame`, to which the sound devices sent `reply`.
    pub fn spoil(&mut self, frame: &[u8], reply: Option<Burst>, now: Duration) -> Option<Burst> {
        let mut burst = reply.or_else(|| self.slow_reply(frame, now))?;
        // A damaged exception is too short to tell from noise, so it would cost a whole timeout.
        if burst.bytes[1] & exception::FLAG != 0 {
            return Some(burst);
        }
        let clean = &mut self.clean[usize::from(*frame.first()?)];
        if *clean == 0 {
            *clean = self.random.u8(3..=6);
            // A bit in the header would look like another fault than a CRC error.
            let index = self.random.usize(3..burst.bytes.len());
            burst.bytes[index] ^= 1 << self.random.u8(..8);
            return Some(burst);
        }
        *clean -= 1;
        // An unbiased line floats while a driver switches, and the UART sees a byte.
        match self.random.u8(..8) {
            0 => burst.bytes.insert(0, 0x00),
            1 => burst.bytes.push(0xFF),
            _ => {}
        }
        Some(burst)
    }

    /// Three replies in four miss the timeout.
    fn slow_reply(&mut self, frame: &[u8], now: Duration) -> Option<Burst> {
        frame.first().filter(|&&address| address == SLOW)?;
        let bytes = self.slow.answer(frame, now)?;
        self.slow_replies = (self.slow_replies + 1) % 4;
        let delay = if self.slow_replies == 0 { SLOW_TIMEOUT / 2 } else { SLOW_TIMEOUT + LATENESS };
        // The line adds t3.5 and the first byte's own time, about 5 ms.
        Some(Burst { silence: delay - Duration::from_millis(self.random.u64(..=10)), bytes })
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::protocol::{hex, rtu};

    #[test]
    fn the_dead_slave_never_answers_and_the_slow_one_mostly_late() {
        let mut faults = DemoFaults::default();
        let mut ask = |address| {
            faults.spoil(&rtu::encode(address, &hex("04 0000 0001")), None, Duration::ZERO)
        };
        assert_eq!((ask(DEAD), ask(0)), (None, None));
        let late: Vec<_> =
            (0..40).filter_map(|_| ask(SLOW).unwrap().silence.checked_sub(SLOW_TIMEOUT)).collect();
        assert_eq!(late.len(), 30);
        assert!(late.iter().all(|by| (110..=120).contains(&by.as_millis())), "{late:?}");
    }

    #[test]
    fn noise_soon_damages_every_slave_but_never_a_retry() {
        let mut faults = DemoFaults::default();
        for address in 1..=5 {
            let sound = rtu::encode(address, &hex("01 01 0A"));
            let reply = Burst { silence: Duration::ZERO, bytes: sound.clone() };
            let heard: Vec<Vec<u8>> = (0..50)
                .map(|_| faults.spoil(&[address], Some(reply.clone()), Duration::ZERO))
                .map(|burst| burst.unwrap().bytes)
                .collect();
            let damaged = |bytes: &Vec<u8>| !bytes.windows(sound.len()).any(|part| part == sound);
            assert!(heard[..4].iter().any(damaged));
            assert!(!heard.windows(2).any(|pair| pair.iter().all(damaged)));
            assert!(heard.iter().any(|bytes| bytes.len() > sound.len()));
        }
    }
}
