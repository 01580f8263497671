//! Finds RTU frames by shape and checksum, on a line that another master drives.
//!
//! Silences cannot be seen through a receiver that hands bytes over in lumps. A serial listener and
//! a listen-only bus both follow their line with this. They differ in what they do after damage.

use std::time::Duration;

use super::timing::Speed;
use super::{Length, rtu};

/// The deepest FIFO that hands over only when it is full, which is a CH340's.
const DEEPEST_FIFO: usize = 32;
/// An FTDI chip's timer of 16 ms, and time for USB and the kernel.
const LATENCY: Duration = Duration::from_millis(25);

/// The size of the frame at the start of `bytes`: the first of `sizes` at which the CRC is right.
/// It is pending while a likelier size is still to be reached, and unknown if none fits.
pub fn first_frame(bytes: &[u8], sizes: impl IntoIterator<Item = Length>) -> Length {
    let verdict = |size| match intact(bytes, size) {
        Some(size) => Some(Length::Known(size)),
        None => is_short(bytes, size).then_some(Length::Pending),
    };
    sizes.into_iter().find_map(verdict).unwrap_or(Length::Unknown)
}

pub fn is_short(bytes: &[u8], size: Length) -> bool {
    match size {
        Length::Known(size) => bytes.len() < size,
        Length::Pending => true,
        Length::Unknown => false,
    }
}

/// The size, if `bytes` begin with a frame of that size with a right CRC.
pub fn intact(bytes: &[u8], size: Length) -> Option<usize> {
    let Length::Known(size) = size else { return None };
    rtu::decode(bytes.get(..size)?).map(|_| size)
}

/// The silence after which no more of a frame can be on its way, through a receiver that hands over
/// `lump` bytes at once. A sender may leave 1.5 characters between bytes.
pub fn pause(speed: Speed, lump: usize) -> Duration {
    speed.wire_time(lump.min(DEEPEST_FIFO) * 5 / 2 + 5) + LATENCY
}
