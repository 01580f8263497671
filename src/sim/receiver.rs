//! How UARTs and USB adapters hand received bytes over: in lumps, and late.
//!
//! The line on a pty and the seeded simulation both use this. It needs nothing else of the crate.

#![allow(dead_code, reason = "the demo, the tests and the benchmark each use a part")]

use std::time::{Duration, Instant};

/// The data bytes in one full-speed USB packet of an FTDI chip.
const FTDI_PACKET: usize = 62;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Receiver {
    /// Hands over `level` bytes at once, or fewer once the line has been idle for `idle_bits`.
    Fifo { level: usize, idle_bits: u32 },
    /// Hands over what has come at each tick of its latency timer, or a full packet at once.
    Timer(Duration),
}

impl Receiver {
    /// Hands over each byte as it ends, which no real receiver does.
    pub const IDEAL: Self = Self::Fifo { level: 1, idle_bits: 0 };
    pub const PL011_8: Self = Self::Fifo { level: 8, idle_bits: 32 };
    pub const PL011: Self = Self::Fifo { level: 16, idle_bits: 32 };
    pub const SC16IS752: Self = Self::Fifo { level: 8, idle_bits: 40 };
    pub const CH340: Self = Self::Fifo { level: 32, idle_bits: 20 };
    pub const FTDI: Self = Self::Timer(Duration::from_millis(16));
    pub const FTDI_LOW_LATENCY: Self = Self::Timer(Duration::from_millis(1));

    pub const REAL: [(&str, Self); 6] = [
        ("pl011-8", Self::PL011_8),
        ("pl011", Self::PL011),
        ("sc16is752", Self::SC16IS752),
        ("ch340", Self::CH340),
        ("ftdi", Self::FTDI),
        ("ftdi-low-latency", Self::FTDI_LOW_LATENCY),
    ];

    /// How many bytes are handed over next, and when. `ends` has, in order, the time at which each
    /// byte that is still to be handed over ends on the wire. A timer has run since `epoch`.
    pub fn next_lump(
        self,
        ends: impl IntoIterator<Item = Instant>,
        baud: u32,
        epoch: Instant,
    ) -> Option<(usize, Instant)> {
        let mut ends = ends.into_iter();
        let (mut count, mut last) = (1, ends.next()?);
        let bits = |bits: u32| Duration::from_secs(bits.into()) / baud.max(1);
        let (most, tick) = match self {
            Self::Fifo { level, .. } => (level, last),
            Self::Timer(period) => {
                let ticks = last.saturating_duration_since(epoch).div_duration_f64(period).ceil();
                (FTDI_PACKET, last.max(epoch + period.mul_f64(ticks)))
            }
        };
        while count < most {
            // A start bit holds a FIFO's idle timer, so a byte joins if it has begun in time.
            let (due, joins_until) = match self {
                Self::Fifo { idle_bits, .. } => {
                    (last + bits(idle_bits), last + bits(idle_bits + 10))
                }
                Self::Timer(_) => (tick, tick),
            };
            match ends.next().filter(|end| *end <= joins_until) {
                Some(end) => (count, last) = (count + 1, end),
                None => return Some((count, due)),
            }
        }
        Some((count, last))
    }
}
