use proptest::prelude::*;

use super::*;
use crate::protocol::{hex, unpack_bits};

/// Frames as the makers' manuals give them.
#[track_caller]
fn exchange(device: &mut impl DemoDevice, request: &str, reply: &str) {
    assert_eq!(device.hear(&hex(request)), Some(hex(reply)));
}

/// The address and PDU of the reply at `seconds` after the start.
fn ask(devices: &mut DemoDevices, seconds: u64, address: u8, pdu: &str) -> Option<(u8, Vec<u8>)> {
    let reply = devices.answer(&rtu::encode(address, &hex(pdu)), Duration::from_secs(seconds))?;
    let (address, pdu) = rtu::decode(&reply).unwrap();
    Some((address, pdu.to_vec()))
}

#[test]
fn an_amb_answers_as_its_manual_says() {
    let mut device = Relays::new(1, 12, 4);
    device.inputs = unpack_bits(&[0x5A, 0x09]).take(12).collect();
    exchange(&mut device, "01 02 00 00 00 0C 78 0F", "01 02 02 5A 09 43 1E");
    exchange(&mut device, "01 05 00 03 FF 00 7C 3A", "01 05 00 03 FF 00 7C 3A");
    assert_eq!(device.coils, [false, false, false, true]);
    exchange(&mut device, "01 0F 00 00 00 04 01 0A BE 91", "01 0F 00 00 00 04 54 08");
    exchange(&mut device, "01 01 00 00 00 04 3D C9", "01 01 01 0A D1 8F");
}

#[test]
fn the_io_image_answers_as_the_amio_manual_says() {
    let mut device = Relays::new(1, 4096, 4096);
    device.inputs[0] = true;
    exchange(&mut device, "01 02 00 00 00 0A F8 0D", "01 02 02 01 00 B8 28");
    exchange(&mut device, "01 05 00 02 FF 00 2D FA", "01 05 00 02 FF 00 2D FA");
    exchange(&mut device, "01 01 00 00 00 0A BC 0D", "01 01 02 04 00 BB 3C");
    exchange(&mut device, "01 0F 00 00 00 14 03 FF FF 00 21 B5", "01 0F 00 00 00 14 55 C4");
    assert_eq!(device.coils.iter().position(|&on| !on), Some(16));
}

#[test]
fn an_emb_answers_as_its_manual_says() {
    let mut device = Emb::new(1);
    device.states[..2].copy_from_slice(&[0x8001, 0x0001]);
    device.changes = 2;
    exchange(&mut device, "01 03 00 01 00 01 D5 CA", "01 03 02 80 01 18 44");
    exchange(
        &mut device,
        "01 03 00 01 00 11 D4 06",
        "01 03 22 80 01 00 01 00 00 00 00 00 00 00 00 00 00 00 00 00 00 00 00 00 00 00 \
         00 00 00 00 00 00 00 00 00 00 02 FD 42",
    );
    exchange(&mut device, "01 03 00 01 00 02 95 CB", "01 83 03 01 31");
}

#[test]
fn an_ai8_answers_as_its_manual_says() {
    let mut device = Ai8::new(1);
    exchange(
        &mut device,
        "01 04 00 00 00 08 F1 CC",
        "01 04 10 00 00 00 00 00 00 00 00 00 00 00 00 00 00 00 00 55 2C",
    );
    device.signals[2..5].copy_from_slice(&[0.2, 0.6, 1.0]);
    exchange(&mut device, "01 04 00 02 00 03 11 CB", "01 04 06 0F A0 2E E0 4E 20 DC D3");
    exchange(
        &mut device,
        "01 03 10 00 00 08 40 CC",
        "01 03 10 00 02 00 02 00 02 00 02 00 02 00 02 00 02 00 02 09 C3",
    );
    exchange(&mut device, "01 06 10 00 00 03 CD 0B", "01 06 10 00 00 03 CD 0B");
    exchange(
        &mut device,
        "01 10 10 00 00 08 10 00 03 00 03 00 03 00 03 00 03 00 03 00 03 00 03 91 2B",
        "01 10 10 00 00 08 C5 0F",
    );
    exchange(
        &mut device,
        "01 10 10 02 00 03 06 00 01 00 01 00 01 BE 4A",
        "01 10 10 02 00 03 25 08",
    );
    exchange(&mut device, "01 03 80 00 00 01 AD CA", "01 03 02 00 64 B9 AF");
    exchange(&mut device, "01 05 00 00 12 34 C0 BD", "01 85 03 02 91");
    assert_eq!(
        device.hear(&rtu::encode(1, &hex("04 0000 0003"))),
        Some(rtu::encode(1, &registers(4, &[4000, 4000, 1800])))
    );
}

#[test]
fn an_ai8_answers_address_0_as_its_manual_says() {
    let mut device = Ai8::new(2);
    exchange(&mut device, "00 03 40 00 00 01 90 1B", "02 03 02 00 02 7D 85");
    exchange(&mut device, "00 06 20 00 00 05 43 D8", "00 06 20 00 00 05 43 D8");
    exchange(&mut device, "00 06 40 00 00 01 5C 1B", "00 06 40 00 00 01 5C 1B");
    exchange(&mut device, "00 03 80 00 00 01 AC 1B", "01 03 02 00 64 B9 AF");
}

#[test]
fn only_the_emb_answers_a_bad_crc() {
    let mut devices = DemoDevices::default();
    for address in 0..=5 {
        let mut frame = rtu::encode(address, &hex("03 0001 0001"));
        frame[7] ^= 1;
        let expected = (address == 3).then(|| rtu::encode(3, &hex("83 04")));
        assert_eq!(devices.answer(&frame, Duration::ZERO), expected);
    }
}

#[test]
fn what_a_device_lacks_gets_its_exception() {
    let mut devices = DemoDevices::default();
    for (address, request, reply) in [
        (1, "03 0000 0001", "83 01"),
        (1, "02 0000 0005", "82 02"),
        (1, "05 0000 5500", "85 03"),
        (2, "0F 0003 0002 01 03", "8F 02"),
        (3, "04 0001 0001", "84 01"),
        (3, "03 0000 0001", "83 03"),
        (4, "01 0000 0001", "81 01"),
        (4, "03 0000 0001", "83 02"),
        (4, "04 0007 0002", "84 02"),
        (4, "06 1000 0005", "86 03"),
        (4, "06 2000 0008", "86 03"),
        (4, "06 4000 0000", "86 03"),
        (4, "06 8000 0001", "86 02"),
        (5, "01 0FFF 0002", "81 02"),
    ] {
        assert_eq!(
            ask(&mut devices, 0, address, request),
            Some((address, hex(reply))),
            "{request}"
        );
    }
    assert_eq!(ask(&mut devices, 0, 6, "01 0000 0001"), None);
}

#[test]
fn a_broadcast_switches_every_relay_module_unanswered() {
    let mut devices = DemoDevices::default();
    assert_eq!(ask(&mut devices, 0, 0, "05 0001 FF00"), None);
    for address in [1, 2, 5] {
        assert_eq!(ask(&mut devices, 0, address, "01 0000 0004"), Some((address, hex("01 01 02"))));
    }
}

#[test]
fn inputs_change_with_time_and_the_emb_remembers_them() {
    let mut devices = DemoDevices::default();
    for (address, pdu) in
        [(1, "02 0000 0004"), (2, "02 0000 000C"), (4, "04 0000 0008"), (5, "02 0F00 0100")]
    {
        assert_ne!(ask(&mut devices, 0, address, pdu), ask(&mut devices, 4, address, pdu));
    }
    let history = [&[7, 3, 1][..], &[0; 13], &[3]].concat();
    assert_eq!(ask(&mut devices, 7, 3, "03 0001 0011"), Some((3, registers(3, &history))));
}

#[test]
fn an_ai8_moved_to_a_taken_address_garbles_its_replies() {
    let mut devices = DemoDevices::default();
    assert_eq!(ask(&mut devices, 0, 4, "06 4000 0001"), Some((4, hex("06 4000 0001"))));
    assert_eq!(ask(&mut devices, 0, 4, "04 0000 0001"), None);
    let both = devices.answer(&rtu::encode(1, &hex("01 0000 0004")), Duration::ZERO).unwrap();
    assert_eq!(rtu::decode(&both), None);
}

proptest! {
    #![proptest_config(crate::testing::seeded(2000))]

    #[test]
    fn any_request_gets_a_reply_for_its_function(
        address in 1..=5_u8,
        function in prop::sample::select(&[1, 2, 3, 4, 5, 6, 15, 16, 65][..]),
        rest in prop::collection::vec(prop::sample::select(&[0, 0, 0, 1, 2, 0x10, 0xFF][..]), 0..9),
    ) {
        let frame = rtu::encode(address, &[&[function], &rest[..]].concat());
        let reply = DemoDevices::default().answer(&frame, Duration::ZERO).unwrap();
        let (from, pdu) = rtu::decode(&reply).unwrap();
        prop_assert_eq!((from, pdu[0] & !exception::FLAG), (address, function));
    }
}
