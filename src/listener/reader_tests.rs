//! Streams with pauses, in virtual time.

use std::time::Duration;

use tokio::time::Instant;

use super::codec::Codec;
use super::reader::{Item, Reader};
use super::session::Message;
use crate::exchange::{Departure, Rejection};
use crate::protocol::{hex, rtu};

const READ: &str = "03 0000 0001";
const JUNK: Item = Item::Bad(Rejection::NotModbus);

fn message(pdu: &str) -> Message {
    Message { transaction: 0, unit: 1, pdu: hex(pdu).into() }
}

fn frame(pdu: &str) -> Vec<u8> {
    rtu::encode(1, &hex(pdu))
}

/// Each piece is followed by so many milliseconds of silence. The first follows a pause.
fn feed(codec: Codec, pieces: &[(&[u8], u64)]) -> (Vec<Item>, Reader) {
    let start = Instant::now();
    let (mut reader, mut items) = (Reader::new(codec, start), Vec::new());
    let mut now = start + Duration::from_secs(1);
    for (bytes, silence) in pieces {
        reader.space()[..bytes.len()].copy_from_slice(bytes);
        reader.received(bytes.len(), now);
        now += Duration::from_millis(*silence);
        loop {
            while let Some(item) = reader.take() {
                items.push(item);
                if let Some(Item::Close(_)) = items.last() {
                    return (items, reader);
                }
            }
            let Some(due) = reader.deadline().filter(|due| *due <= now) else { break };
            reader.silent(due);
        }
    }
    (items, reader)
}

#[test]
fn only_a_request_after_a_pause_supersedes() {
    let (one, two) = (frame(READ), frame(READ).repeat(2));
    let (items, _) = feed(Codec::Rtu, &[(&two, 49), (&one, 50), (&one, 0)]);
    let wanted = [Item::Superseding, Item::Request, Item::Request, Item::Superseding];
    assert_eq!(items, wanted.map(|item| item(message(READ))));
}

#[test]
fn a_request_may_be_split_anywhere_and_still_belongs_to_its_pipeline() {
    for pdu in [READ, "10 0000 0002 04 0001 0002", "41 01 02"] {
        let stream = [frame(READ), frame(pdu)].concat();
        for split in 9..stream.len() {
            let (items, _) = feed(Codec::Rtu, &[(&stream[..split], 3000), (&stream[split..], 50)]);
            assert_eq!(items, [Item::Superseding(message(READ)), Item::Request(message(pdu))]);
        }
    }
}

#[test]
fn after_junk_and_any_pause_a_request_is_found_whole_or_split() {
    let longest = format!("10 0000 007B F6 {}", "00".repeat(246));
    for junk in
        ["00", "01 41 00 FF FF", "01 03 00", "01 10 0000 0010 20 00", "01 06 0000 0001 0000"]
    {
        for (pdu, pause) in
            [(READ, 50), (READ, 9990), (READ, 60_000), ("41 01", 50), (&longest, 50)]
        {
            let (junk, frame) = (hex(junk), frame(pdu));
            let wanted = [JUNK, Item::Superseding(message(pdu))];
            let found = |pieces: &[(&[u8], u64)]| -> Vec<Item> {
                let items = feed(Codec::Rtu, pieces).0;
                items.into_iter().filter(|item| *item != Item::GivenUp).collect()
            };
            assert_eq!(found(&[(&junk, pause), (&frame, 50)]), wanted);
            for split in 1..frame.len() {
                let pieces = [(&junk[..], pause), (&frame[..split], 100), (&frame[split..], 50)];
                assert_eq!(found(&pieces), wanted, "{junk:?}, {pdu} at {split}");
            }
        }
    }
}

#[test]
fn a_frame_in_the_data_of_a_damaged_one_is_no_request() {
    let damaged = [hex("01 10 0000 0004 08"), frame("06 0000 0001"), hex("0000")].concat();
    assert_eq!(feed(Codec::Rtu, &[(&damaged, 60_000)]).0, [Item::GivenUp, JUNK]);
}

#[test]
fn a_damaged_request_supersedes_before_any_reply_is_let_go() {
    let intact = frame("03 0014 0001");
    let flipped = (0..64).map(|bit| {
        let mut frame = intact.clone();
        frame[bit / 8] ^= 1 << (bit % 8);
        frame
    });
    let short = (0..8).map(|lost| [&intact[..lost], &intact[lost + 1..]].concat());
    let cut = (2..8).map(|size| intact[..size].to_vec());
    for damaged in flipped.chain(short).chain(cut) {
        for before in [&b""[..], b"\0", b"Q", b"www.usr.cn"] {
            for silence in [0, 49, 50, 499, 500] {
                let first = [&frame(READ), before].concat();
                let (items, reader) = feed(Codec::Rtu, &[(&first, 700), (&damaged, silence)]);
                let holds = silence < 500 && reader.holds_replies();
                assert!(holds || items.contains(&Item::GivenUp), "{before:?}, {damaged:02X?}");
            }
        }
    }
}

#[test]
fn heartbeats_and_the_pieces_of_a_pipelined_request_supersede_nothing() {
    for beat in [&b"Q"[..], b"\0", b"www.usr.cn\r\n", &[b'x'; 40], &hex("D8B0 4C11 2233")] {
        let (items, reader) = feed(Codec::Rtu, &[(&frame(READ), 100), (beat, 600), (beat, 600)]);
        assert!(!items.contains(&Item::GivenUp) && !reader.holds_replies(), "{beat:?}");
    }
    let write = "10 0000 0004 08 0103 0103 0103 0103";
    let stream = [frame(READ), frame(write)].concat();
    let pieces = [(&stream[..15], 600), (&stream[15..23], 600), (&stream[23..], 0)];
    let wanted = [Item::Superseding(message(READ)), Item::Request(message(write))];
    assert_eq!(feed(Codec::Rtu, &pieces).0, wanted);
}

#[test]
fn a_stray_byte_before_or_after_a_request_costs_none() {
    let (first, next) = (|| Item::Superseding(message(READ)), || Item::Request(message(READ)));
    for stray in [0x00, 0x01, 0xFF] {
        let (leads, trails) = ([vec![stray], frame(READ)], [frame(READ), vec![stray]]);
        let (leads, trails) = (&leads.concat()[..], &trails.concat()[..]);
        let items = |pieces: &[(&[u8], u64)]| feed(Codec::Rtu, pieces).0;
        assert_eq!(items(&[(leads, 5), (leads, 50)]), [JUNK, first(), JUNK, next()]);
        assert_eq!(items(&[(trails, 5), (trails, 0)]), [first(), JUNK, next()]);
        assert_eq!(items(&[(b"Q", 600), (leads, 50)]), [JUNK, JUNK, first()]);
    }
}

#[test]
fn a_frame_that_has_begun_holds_replies_back_for_half_a_second() {
    let holds = |silence| feed(Codec::Rtu, &[(&[1, 3], silence)]).1.holds_replies();
    assert_eq!([499, 500].map(holds), [true, false]);
}

#[test]
fn a_length_that_is_too_long_is_reported_once_and_a_split_frame_never() {
    let bytes = hex("0000 0000 0008 01 06 1B59 0000 0001");
    let (items, _) = feed(Codec::Mbap, &[(&bytes[..12], 499), (&bytes[12..], 60_000)]);
    assert_eq!(items, [Item::Request(message("06 1B59 0000 0001"))]);
    let (items, _) = feed(Codec::Mbap, &[(&bytes[..12], 60_000)]);
    assert_eq!(items, [Item::Bad(Rejection::StreamLength), Item::Close(Departure::Stalled)]);
}
