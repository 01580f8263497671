use std::time::{Duration, Instant};

use super::line::receiver::Receiver;

/// A bit takes 100 µs, and a character 1 ms.
const BAUD: u32 = 10_000;

/// The size and time of each lump, for bytes that end at `ends`. Times are in µs.
fn lumps(receiver: Receiver, baud: u32, ends: impl IntoIterator<Item = u64>) -> Vec<(usize, u128)> {
    let epoch = Instant::now();
    let mut ends = Vec::from_iter(ends.into_iter().map(|end| epoch + Duration::from_micros(end)));
    let next = || {
        let (count, due) = receiver.next_lump(ends.iter().copied(), baud, epoch)?;
        assert!(ends.drain(..count).all(|end| end <= due), "a byte came before it had ended");
        Some((count, (due - epoch).as_micros()))
    };
    std::iter::from_fn(next).collect()
}

fn every(micros: u64, count: u64) -> impl Iterator<Item = u64> {
    (1..=count).map(move |index| index * micros)
}

#[test]
fn a_fifo_hands_over_at_its_level_and_the_rest_after_its_idle_time() {
    let frame = |receiver| lumps(receiver, BAUD, every(1000, 21));
    assert_eq!(frame(Receiver::PL011), [(16, 16_000), (5, 24_200)]);
    assert_eq!(frame(Receiver::PL011_8), [(8, 8000), (8, 16_000), (5, 24_200)]);
    assert_eq!(frame(Receiver::SC16IS752), [(8, 8000), (8, 16_000), (5, 25_000)]);
    assert_eq!(frame(Receiver::CH340), [(21, 23_000)]);
    assert_eq!(lumps(Receiver::CH340, BAUD, every(1000, 64)), [(32, 32_000), (32, 64_000)]);
}

#[test]
fn a_byte_joins_a_lump_if_it_begins_within_the_idle_time() {
    assert_eq!(lumps(Receiver::CH340, BAUD, [1000, 4000]), [(2, 6000)]);
    assert_eq!(lumps(Receiver::CH340, BAUD, [1000, 4001]), [(1, 3000), (1, 6001)]);
}

#[test]
fn bytes_spaced_by_one_and_a_half_characters_still_fill_a_fifo() {
    assert_eq!(lumps(Receiver::CH340, BAUD, every(2500, 33)), [(32, 80_000), (1, 84_500)]);
}

#[test]
fn a_timer_hands_over_at_its_ticks_and_a_full_packet_at_once() {
    assert_eq!(lumps(Receiver::FTDI, BAUD, every(1000, 21)), [(16, 16_000), (5, 32_000)]);
    assert_eq!(lumps(Receiver::FTDI, 100_000, every(100, 70)), [(62, 6200), (8, 16_000)]);
    assert_eq!(lumps(Receiver::FTDI_LOW_LATENCY, BAUD, [500, 1500]), [(1, 1000), (1, 2000)]);
}

#[test]
fn the_ideal_receiver_hands_over_each_byte_as_it_ends() {
    assert_eq!(lumps(Receiver::IDEAL, BAUD, every(1000, 2)), [(1, 1000), (1, 2000)]);
}

#[test]
fn every_receiver_hands_over_every_byte_in_order() {
    for (name, receiver) in Receiver::REAL {
        for count in 0..=256 {
            let lumps = lumps(receiver, BAUD, every(1000, count));
            assert_eq!(lumps.iter().map(|lump| lump.0 as u64).sum::<u64>(), count, "{name}");
            assert!(lumps.is_sorted_by_key(|lump| lump.1), "{name}");
        }
    }
}
