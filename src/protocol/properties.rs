//! Seeded property tests of the codecs, with every stream split at every byte.

use proptest::collection::vec;
use proptest::prelude::*;

use super::expected::Expected;
use super::framer::{self, Context, Flow, Found};
use super::{MAX_PDU, ascii, mbap, reply, request, rtu};
use crate::testing::seeded;

fn any_pdu() -> impl Strategy<Value = Vec<u8>> {
    vec(any::<u8>(), 1..=MAX_PDU)
}

type FrameFinder = fn(&[u8], Flow, &Context<'_>) -> Option<(Found, usize)>;

/// What a master finds, noise aside, when `stream` arrives in two pieces and silence follows.
fn received(framer: FrameFinder, awaited: &Expected, stream: &[u8], split: usize) -> Vec<Found> {
    let context = Context { awaited: Some(awaited), ..Context::default() };
    let (mut used, mut all) = (0, Vec::new());
    for (arrived, flow) in
        [(split, Flow::Flowing), (stream.len(), Flow::Flowing), (stream.len(), Flow::Ended)]
    {
        while let Some((found, size)) = framer(&stream[used..arrived], flow, &context) {
            all.extend((found != Found::Noise).then_some(found));
            used += size;
        }
    }
    assert_eq!(used, stream.len());
    all
}

proptest! {
    #![proptest_config(seeded(64))]

    #[test]
    fn mbap_frames_survive_any_split(sent in vec((any::<u16>(), any::<u8>(), any_pdu()), 1..4)) {
        let frames: Vec<_> = sent
            .iter()
            .map(|(transaction, unit, pdu)| mbap::Frame { transaction: *transaction, unit: *unit, pdu })
            .collect();
        let mut stream = Vec::new();
        frames.iter().for_each(|frame| frame.encode(&mut stream));
        for split in 0..=stream.len() {
            let (mut used, mut found) = (0, Vec::new());
            for arrived in [split, stream.len()] {
                while let Some(frame) = mbap::Frame::decode(&stream[used..arrived]).unwrap() {
                    used += frame.size();
                    found.push(frame);
                }
            }
            prop_assert_eq!(&found, &frames);
        }
    }

    #[test]
    fn a_reply_amid_phantoms_survives_any_split(
        address in 1..=255u8,
        registers in vec(any::<[u8; 2]>(), 1..=125),
        before in vec(prop_oneof![Just(0u8), Just(0xFF)], 0..3),
        after in 0..3usize,
    ) {
        let pdu = [&[3, 2 * registers.len() as u8], registers.as_flattened()].concat();
        let awaited = Expected::standard(address, request::simple(3, 0, registers.len() as u16));
        let wanted = [Found::Frame { address, pdu: pdu.clone().into() }];
        for (framer, frame) in [
            (framer::next as FrameFinder, rtu::encode(address, &pdu)),
            (ascii::next, ascii::encode(address, &pdu)),
        ] {
            let stream = [&before[..], &frame, &vec![0; after]].concat();
            for split in 0..=stream.len() {
                prop_assert_eq!(&received(framer, &awaited, &stream, split), &wanted);
            }
        }
    }

    #[test]
    fn a_vendor_reply_survives_any_split(data in vec(any::<u8>(), 0..MAX_PDU)) {
        let pdu = [&[0x41], &data[..]].concat();
        let awaited = Expected::standard(9, vec![0x41]);
        let stream = rtu::encode(9, &pdu);
        let wanted = [Found::Frame { address: 9, pdu: pdu.into() }];
        for split in 0..=stream.len() {
            prop_assert_eq!(&received(framer::next, &awaited, &stream, split), &wanted);
        }
    }

    #[test]
    fn an_rtu_request_is_whole_only_at_its_last_byte(data in vec(any::<[u8; 2]>(), 1..=123)) {
        let head = request::simple(16, 7, data.len() as u16);
        let pdu = &[&head[..], &[2 * data.len() as u8], data.as_flattened()].concat();
        let stream = rtu::encode(3, pdu);
        for split in 0..stream.len() {
            prop_assert_eq!(rtu::next_request(&stream[..split], true), rtu::Request::Incomplete);
        }
        prop_assert_eq!(rtu::next_request(&stream, false), rtu::Request::Whole { address: 3, pdu });
    }

    #[test]
    fn one_wrong_bit_breaks_a_frame(pdu in any_pdu(), at: prop::sample::Index, bit in 0..8) {
        let mut frame = rtu::encode(1, &pdu);
        prop_assert_eq!(rtu::decode(&frame), Some((1, &pdu[..])));
        *at.get_mut(&mut frame) ^= 1u8 << bit;
        prop_assert_eq!(rtu::decode(&frame), None);
    }

    #[test]
    fn a_made_up_confirmation_fits_its_write(function in 0..44u8, data in vec(0..3u8, 0..12)) {
        let pdu: bytes::Bytes = [&[function], &data[..]].concat().into();
        if let (true, Some(made_up)) = (request::is_well_formed(&pdu), reply::confirmation(&pdu)) {
            prop_assert!(reply::fits(&pdu, &made_up));
        }
    }
}
