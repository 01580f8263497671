//! Devices that break the standard: each names its key, the key serves it, and no other slave suffers.

use super::ms;
use super::script::{Bursts, Script, healthy, only_the_first};
use super::slaves::{answer, good, read, write};
use crate::exchange::{BusEvent, Outcome, Quirk};
use crate::protocol::{ascii, hex, rtu};
use crate::sim::line::receiver::Receiver;

fn swapped(pdu: &[u8]) -> Vec<u8> {
    let mut frame = good(1, pdu);
    let end = frame.len();
    frame.swap(end - 2, end - 1);
    frame
}

#[test]
fn each_odd_device_names_the_key_that_serves_it() {
    type Reply = fn(&[u8]) -> Vec<u8>;
    let several = hex("10 0002 0001 02 1234");
    let cases: [(Reply, Vec<u8>, Quirk, &str); 8] = [
        (
            |pdu| rtu::encode(0x51, &answer(1, pdu)),
            read(0, 16),
            Quirk::ReplyAddress(0x51),
            "reply_address = 0x51",
        ),
        (|pdu| rtu::encode(9, pdu), write(0x4000, 9), Quirk::ReplyAddress(9), "reply_address = 9"),
        (swapped, read(0, 2), Quirk::ReplyCrc, "reply_crc = \"swapped\""),
        (swapped, hex("41 07"), Quirk::ReplyCrc, "reply_crc = \"swapped\""),
        (|pdu| rtu::encode(1, pdu), several, Quirk::Strict, "strict = false"),
        (|_| rtu::encode(1, &hex("06 0007")), write(5, 7), Quirk::Strict, "strict = false"),
        (|_| rtu::encode(1, &hex("06 0005 07")), write(5, 7), Quirk::Strict, "strict = false"),
        (|_| rtu::encode(1, &hex("03 01 1111 2222")), read(0, 2), Quirk::Strict, "strict = false"),
    ];
    for (reply, request, quirk, key) in cases {
        for (_, receiver) in Receiver::REAL {
            let slaves =
                move |a, pdu: &[u8]| if a == 1 { vec![(0, reply(pdu))] } else { healthy(a, pdu) };
            let mut script = Script::new("", slaves);
            script.world.receiver = receiver;
            assert_eq!(
                script.ask(1, &request).answer.reply.unwrap(),
                vec![request[0] | 0x80, 0x0B]
            );
            assert_eq!(
                (script.quirks().first(), script.faults()),
                (Some(&quirk), vec![]),
                "{request:02X?}"
            );
            script.expect(2, &write(0, 1));

            script.reload("/dev/null", &format!("[slave.odd]\nunit = 1\n{key}"));
            script.pass(ms(10_000));
            script.world.engine.events.clear();
            let frame = reply(&request);
            assert_eq!(script.ask(1, &request).answer.reply.unwrap(), frame[1..frame.len() - 2]);
            script.expect(2, &write(0, 1));
            assert_eq!((script.quirks(), script.faults()), (vec![], vec![]));
        }
    }
}

#[test]
fn an_ascii_reply_may_begin_with_an_angle_only_without_strict() {
    let slaves =
        |a, pdu: &[u8]| vec![(0, [b">", &ascii::encode(a, &answer(a.into(), pdu))[1..]].concat())];
    let mut script = Script::new("framing = \"ascii\"", slaves);
    script.expect_failure(1, &read(0, 1), Outcome::Damaged, 0x0B);
    assert_eq!(script.quirks()[0], Quirk::Strict);
    Script::new("framing = \"ascii\"\nstrict = false", slaves).expect(1, &read(0, 1));
}

#[test]
fn two_slaves_that_answer_as_one_address_wait_out_each_others_late_replies() {
    let slaves = |a, pdu: &[u8]| {
        vec![(if a == 1 { 1000 } else { 400 }, rtu::encode(0x51, &answer(u32::from(a), pdu)))]
    };
    let mut script = Script::new("reply_address = 0x51", slaves);
    script.expect_failure(1, &read(0, 1), Outcome::Timeout, 0x0B);
    script.expect(2, &read(0, 1));
}

#[test]
fn one_slaves_spare_copy_binds_only_that_slave_and_only_while_it_sends_one() {
    let twice: fn(u8, &[u8]) -> Bursts = |a, pdu| vec![(0, good(a, pdu)), (20, good(a, pdu))];
    let repeater = |a: u8, pdu: &[u8]| vec![(0, rtu::encode(a, pdu)), (5, good(a, pdu))];
    for (odd, request) in [(twice, write(0, 1)), (repeater, read(0, 1))] {
        let mut script =
            Script::new("", move |a, pdu| if a == 1 { odd(a, pdu) } else { healthy(a, pdu) });
        for _ in 0..3 {
            script.expect(1, &request);
            script.pass(ms(100));
            script.expect(2, &write(0, 1));
        }
        script.slaves = Box::new(healthy);
        script.ask(1, &request);
        script.expect(1, &write(0, 2));
    }
}

#[test]
fn an_echo_is_learnt_behind_every_receiver_and_unlearnt_when_it_stops() {
    for (_, receiver) in Receiver::REAL {
        let mut script =
            Script::new("", |a, pdu| if a == 3 { Vec::new() } else { healthy(a, pdu) });
        (script.echo, script.world.receiver) = (<[u8]>::to_vec, receiver);
        (1..=2).for_each(|unit| _ = script.expect(unit, &read(0, 1)));
        assert!(script.world.engine.events.contains(&BusEvent::Echo));
        script.expect_failure(3, &write(0, 1), Outcome::Timeout, 0x0B);
        script.echo = |_| Vec::new();
        script.slaves = Box::new(only_the_first);
        script.expect(1, &read(0, 1));
        script.expect(1, &write(0, 1));
    }
}

#[test]
fn single_writes_change_form_on_the_line_and_the_client_sees_only_its_own() {
    for (setting, asked, sent) in [
        ("as-multiple", "06 0003 1234", "10 0003 0001 02 1234"),
        ("as-multiple", "05 0009 FF00", "0F 0009 0001 01 01"),
        ("as-multiple", "05 0009 0000", "0F 0009 0001 01 00"),
        ("as-multiple", "05 0009 5500", "05 0009 5500"),
        ("as-multiple", "10 0003 0001 02 1234", "10 0003 0001 02 1234"),
        ("as-single", "10 0003 0001 02 1234", "06 0003 1234"),
        ("as-single", "0F 0009 0001 01 01", "05 0009 FF00"),
        ("as-single", "0F 0009 0001 01 FE", "05 0009 0000"),
        ("as-single", "10 0003 0002 04 1234 5678", "10 0003 0002 04 1234 5678"),
        ("as-single", "06 0003 1234", "06 0003 1234"),
    ] {
        let keys = format!("single_writes = \"{setting}\"\nbroadcast = \"acknowledge\"");
        let mut script = Script::new(&keys, |a, pdu| match a {
            2 => vec![(0, rtu::encode(a, &[pdu[0] | 0x80, 2]))],
            _ => only_the_first(a, pdu),
        });
        (0..=1).for_each(|unit| _ = script.expect(unit, &hex(asked)));
        script.expect_failure(2, &hex(asked), Outcome::Exception, 2);
        script.expect_failure(3, &hex(asked), Outcome::Timeout, 0x0B);
        assert_eq!(script.asked(), vec![hex(sent); 4]);
    }
}
