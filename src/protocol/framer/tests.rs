use super::*;
use crate::protocol::hex;

/// All that is found in `bytes` while address 1 is asked `request`, noise aside.
fn found(request: &str, bytes: &[u8], ended: bool) -> Vec<Found> {
    let awaited = Expected::standard(1, hex(request));
    let context = Context { awaited: Some(&awaited), ..Context::default() };
    let flow = if ended { Flow::Ended } else { Flow::Flowing };
    let (mut rest, mut all) = (bytes, Vec::new());
    while let Some((found, size)) = next(rest, flow, &context) {
        all.extend((found != Found::Noise).then_some(found));
        rest = &rest[size..];
    }
    all
}

fn from(address: u8, pdu: &[u8]) -> Found {
    Found::Frame { address, pdu: pdu.to_vec().into() }
}

fn broken(damage: Damage) -> [Found; 1] {
    [Found::Damaged { damage, owner: Owner::Awaited }]
}

/// The reply to a read of 4 registers whose data spells an exception frame.
fn nested() -> Vec<u8> {
    [hex("03 08 00"), rtu::encode(1, &hex("83 02")), hex("12 34")].concat()
}

#[test]
fn phantom_bytes_cost_no_wait() {
    let bytes = [hex("00 FF FE"), rtu::encode(1, &hex("83 02"))].concat();
    assert_eq!(found("03 0000 0004", &bytes, false), [from(1, &hex("83 02"))]);
}

#[test]
fn noise_that_imitates_the_header_is_skipped() {
    let bytes = [hex("01"), rtu::encode(1, &hex("01 01 0A"))].concat();
    assert_eq!(found("01 0000 0004", &bytes, true), [from(1, &hex("01 01 0A"))]);
}

#[test]
fn a_frame_inside_anyones_data_is_data() {
    for address in [1, 2] {
        let bytes = rtu::encode(address, &nested());
        assert_eq!(found("03 0000 0004", &bytes[..bytes.len() - 1], false), []);
        assert_eq!(found("03 0000 0004", &bytes, false), [from(address, &nested())]);
    }
}

#[test]
fn a_frame_inside_a_damaged_reply_is_still_data() {
    let whole = rtu::encode(1, &nested());
    for at in [0, 1, 2, 3, 10, 12] {
        let mut bytes = whole.clone();
        bytes[at] ^= 0x21;
        assert_eq!(found("03 0000 0004", &bytes, true), broken(Damage::Checksum), "{at}");
    }
    assert_eq!(found("03 0000 0004", &whole[1..], true), broken(Damage::Checksum));
    assert_eq!(found("03 0000 0004", &whole[..9], true), broken(Damage::Truncated(4)));
}

#[test]
fn a_vendor_reply_ends_at_silence_and_not_at_the_first_crc_match() {
    let pdu = [&rtu::encode(1, &hex("41 07"))[1..], &hex("01 02 03")].concat();
    let mut bytes = rtu::encode(1, &pdu);
    assert_eq!(found("41", &bytes, false), []);
    assert_eq!(found("41", &bytes, true), [from(1, &pdu)]);
    bytes[6] ^= 1;
    assert_eq!(found("41", &bytes, true), broken(Damage::Checksum));
}

#[test]
fn a_reply_that_lost_a_final_zero_is_cut_off() {
    let bytes = (0..=u16::MAX)
        .map(|value| rtu::encode(1, &[&[3, 2][..], &value.to_be_bytes()].concat()))
        .find(|frame| frame[6] == 0)
        .unwrap();
    assert_eq!(found("03 0000 0001", &bytes[..6], true), broken(Damage::Truncated(1)));
}
