//! Bad lines and bad slaves.

use super::ms;
use super::script::{Bursts, Script, healthy, only_the_first};
use super::slaves::{answer, flipped, good, read, write};
use crate::exchange::{BusEvent, Outcome};
use crate::protocol::{hex, rtu};

type Slaves = fn(u8, &[u8]) -> Bursts;

/// Answers as `first` does once, and then properly.
fn once(first: impl Fn(u8, &[u8]) -> Bursts) -> impl FnMut(u8, &[u8]) -> Bursts {
    let mut used = false;
    move |address, pdu| {
        if std::mem::replace(&mut used, true) { healthy(address, pdu) } else { first(address, pdu) }
    }
}

#[test]
fn the_reply_is_found_amid_whatever_else_arrives_however_it_is_lumped() {
    let cases: [(Slaves, &[&str]); 7] = [
        (|a, pdu| vec![(0, [hex("00 FF"), good(a, pdu)].concat())], &["noise"]),
        (|a, pdu| vec![(0, [hex("01 03 5A"), good(a, pdu)].concat())], &["noise"]),
        (|a, pdu| vec![(0, hex("01")), (50, good(a, pdu))], &["noise"]),
        (|a, pdu| vec![(0, [good(a, pdu), vec![0; 3]].concat())], &["noise"]),
        (|a, pdu| vec![(0, good(a + 1, pdu)), (5, good(a, pdu))], &["mismatch"]),
        (|a, pdu| vec![(0, rtu::encode(a, &hex("20 01 02"))), (60, good(a, pdu))], &["mismatch"]),
        (|a, pdu| vec![(0, good(a, &read(0, 2))), (5, good(a, pdu))], &["mismatch"]),
    ];
    for (index, (slaves, faults)) in cases.into_iter().enumerate() {
        for (lump, request) in
            [(1, read(0, 30)), (15, read(0, 30)), (4, write(1, 2)), (1, hex("07"))]
        {
            let mut script = Script::new("retries = 0", slaves);
            script.lump = lump;
            script.expect(1, &request);
            script.pass(ms(100));
            assert_eq!(script.faults(), faults, "case {index}, {request:?} in lumps of {lump}");
        }
    }
}

#[test]
fn noise_that_looks_like_the_start_of_a_reply_does_not_end_the_wait() {
    let cases: [Slaves; 2] = [
        |a, pdu| vec![(0, vec![a, pdu[0]]), (500, good(a, pdu))],
        |a, pdu| vec![(0, good(a, pdu)[..4].to_vec()), (100, good(a, pdu))],
    ];
    for slaves in cases {
        let mut script = Script::new("retries = 0", slaves);
        script.expect(1, &read(0, 1));
        script.expect(1, &write(0, 1));
    }
}

#[test]
fn a_frame_inside_a_replys_data_is_data() {
    let reply = [hex("03 06"), rtu::encode(1, &hex("83 02")), vec![0]].concat();
    let frame = rtu::encode(1, &reply);
    let mut script = Script::new("", move |_, _| vec![(0, frame.clone())]);
    assert_eq!(script.ask(1, &read(0, 3)).answer.reply.unwrap(), reply);
    for index in [0, 1, 2, 8, 10] {
        let damaged = flipped(rtu::encode(1, &reply), index);
        script.slaves = Box::new(move |_, _| vec![(0, damaged.clone())]);
        script.expect_failure(1, &read(0, 3), Outcome::Damaged, 0x0B);
    }
}

#[test]
fn a_crc_that_ends_in_zero_is_read_to_its_end() {
    let pdus = (0..=u16::MAX).map(|n| [&[0x41][..], &n.to_be_bytes()].concat());
    let reply = pdus.into_iter().find(|pdu| rtu::encode(1, pdu).ends_with(&[0])).unwrap();
    let frame = rtu::encode(1, &reply);
    let mut script = Script::new("", move |_, _| vec![(0, frame[..5].to_vec()), (16, vec![0])]);
    assert_eq!(script.ask(1, &hex("41")).answer.reply.unwrap(), reply);
}

#[test]
fn a_late_reply_is_not_the_next_answer_and_holds_up_only_what_it_could_answer() {
    let keys = "timeout = \"200ms\"\n[slave.twin]\nunit = 11\naddress = 1";
    let mut script = Script::new(keys, once(|a, pdu| vec![(350, good(a, pdu))]));
    script.expect_failure(1, &read(100, 1), Outcome::Timeout, 0x0B);
    let twin = script.submit(1, 11, &read(200, 1));
    assert!(script.expect(2, &read(0, 1)) < ms(30));
    assert!(script.expect(1, &write(0, 1)) < ms(30));
    let done = script.wait(twin);
    assert_eq!(done.answer.reply.unwrap(), answer(1, &read(200, 1)));
    assert!(done.took > ms(150), "it waited for the late reply");
    let late = script.world.engine.events.iter().find_map(|event| match event {
        BusEvent::Late { address: 1, by, .. } => Some(by.as_millis()),
        _ => None,
    });
    assert_eq!(late, Some(154));
}

#[test]
fn a_retry_after_silence_waits_out_the_late_reply() {
    let mut script = Script::new("timeout = \"200ms\"\nretry_silence = true", |a, pdu| {
        vec![(if pdu == read(100, 1) { 300 } else { 150 }, good(a, pdu))]
    });
    script.expect_failure(1, &read(100, 1), Outcome::Timeout, 0x0B);
    script.expect(1, &read(200, 1));
    assert_eq!(script.faults(), ["timeout", "late", "timeout", "late"]);
}

#[test]
fn a_read_is_retried_without_a_timeout_wherever_its_reply_is_damaged() {
    let frame = good(1, &read(0, 4));
    let flips = (0..frame.len()).map(|index| (flipped(frame.clone(), index), "crc"));
    let cuts = (3..frame.len()).map(|size| (frame[..size].to_vec(), "truncated"));
    for (damaged, kind) in flips.chain(cuts).chain([(frame[1..].to_vec(), "crc")]) {
        let mut script = Script::new("", once(move |_, _| vec![(0, damaged.clone())]));
        assert!(script.expect(1, &read(0, 4)) < ms(if kind == "crc" { 100 } else { 220 }));
        assert_eq!((script.sent.len(), script.faults()), (2, vec![kind]));
    }
}

#[test]
fn only_what_the_settings_allow_is_sent_again() {
    let damaged: Slaves = |a, pdu| vec![(0, flipped(good(a, pdu), 5))];
    let silent: Slaves = |_, _| Vec::new();
    let failing: Slaves = |a, pdu| vec![(0, rtu::encode(a, &[pdu[0] | 0x80, 4]))];
    let all = "retry_silence = true\nretry_exceptions = [4]";
    for (keys, slaves, request, times, outcome) in [
        ("", damaged, read(0, 1), 3, Outcome::Damaged),
        ("", silent, read(0, 1), 1, Outcome::Timeout),
        ("", failing, read(0, 1), 1, Outcome::Exception),
        (all, silent, read(0, 1), 3, Outcome::Timeout),
        (all, failing, read(0, 1), 3, Outcome::Exception),
        (all, damaged, write(0, 1), 1, Outcome::Damaged),
        (all, silent, write(0, 1), 1, Outcome::Timeout),
        (all, failing, write(0, 1), 1, Outcome::Exception),
        (all, damaged, hex("41 00"), 1, Outcome::Damaged),
        ("retry_writes = true", damaged, write(0, 1), 3, Outcome::Damaged),
        // Past its deadline a write is not sent again, and is not called busy: it was sent.
        (
            "retry_writes = true\nqueue_timeout = \"10ms\"",
            damaged,
            write(0, 1),
            1,
            Outcome::Damaged,
        ),
    ] {
        let mut script = Script::new(&format!("retries = 2\n{keys}"), slaves);
        let found = script.ask(1, &request).answer.outcome;
        assert_eq!((script.sent.len(), found), (times, outcome), "{keys}: {request:?}");
    }
}

#[test]
fn a_wrong_size_or_offset_passes_only_without_strict() {
    for (request, other) in [(read(0, 2), read(0, 4)), (write(8, 1), write(9, 1))] {
        let frame = good(1, &other);
        let slaves = move |_, _: &[u8]| vec![(0, frame.clone())];
        Script::new("", slaves.clone()).expect_failure(1, &request, Outcome::Damaged, 0x0B);
        assert_eq!(
            Script::new("strict = false", slaves).ask(1, &request).answer.reply.unwrap(),
            answer(1, &other)
        );
    }
}

#[test]
fn an_echo_is_never_a_confirmation() {
    for lump in [1, 3, 15] {
        let mut script = Script::new("echo = true", only_the_first);
        (script.echo, script.lump) = (<[u8]>::to_vec, lump);
        script.expect_failure(2, &write(1, 2), Outcome::Timeout, 0x0B);
        script.expect(1, &write(1, 2));
        script.expect(1, &hex("41 00"));
        script.expect(1, &read(0, 3));
        assert_eq!(script.faults(), ["timeout"]);
    }
}

#[test]
fn after_a_wrong_echo_no_reply_is_believed() {
    let mut script = Script::new("echo = true\nretries = 0", healthy);
    script.echo = |frame| flipped(frame.to_vec(), 4);
    script.expect_failure(1, &read(0, 1), Outcome::Damaged, 0x0B);
    assert!(script.faults().contains(&"echo"));
    script.expect_failure(1, &write(0, 1), Outcome::Damaged, 0x0B);
}

#[test]
fn an_echo_that_is_not_configured_is_reported_and_then_expected() {
    for first in [read(0, 1), write(0, 1)] {
        let mut script = Script::new("", only_the_first);
        script.echo = <[u8]>::to_vec;
        script.expect(1, &first);
        script.pass(ms(100));
        assert!(script.world.engine.events.contains(&BusEvent::Echo));
        script.expect_failure(2, &write(1, 2), Outcome::Timeout, 0x0B);
    }
}

#[test]
fn a_line_that_never_falls_silent_is_not_talked_over_and_fails_everyone_within_a_timeout() {
    let mut script = Script::new("timeout = \"200ms\"", healthy);
    script.world.emit(script.world.now, &[0x55; 2000], 8);
    script.pass(ms(10));
    let tickets = [1, 2, 3].map(|client| script.submit(client, 1, &write(0, 1)));
    for done in tickets.map(|ticket| script.wait(ticket)) {
        assert_eq!(done.answer.outcome, Outcome::Damaged);
        assert!((ms(200)..ms(210)).contains(&done.took), "{done:?}");
    }
    assert!(script.sent.is_empty() && script.faults().contains(&"jammed"));
    script.pass(ms(2000));
    script.expect(1, &read(0, 1));
}

#[test]
fn a_pause_between_lumps_of_a_stray_frame_is_not_silence() {
    for stray in [good(9, &read(0, 50)), vec![0; 400], vec![0xFF; 400]] {
        let mut script = Script::new("", healthy);
        let end = script.world.emit(script.world.now, &stray, 15);
        script.pass(ms(20));
        script.expect(1, &read(0, 1));
        assert!(script.sent[0].at > end);
    }
}

#[test]
fn padding_after_a_vendor_reply_is_told_from_a_crc_that_ends_in_zero_by_the_slaves_habit() {
    let requests = (0..=u16::MAX).map(|n| [&[0x41][..], &n.to_be_bytes()].concat());
    let ending = |end: &[u8]| requests.clone().find(|pdu| good(1, pdu).ends_with(end)).unwrap();
    for zeros in 0..=4 {
        let mut script =
            Script::new("", move |a, pdu| vec![(0, [good(a, pdu), vec![0; zeros]].concat())]);
        // A single zero is taken for padding only once a reply of known length has had one.
        script.expect(1, &if zeros == 1 { read(0, 1) } else { ending(&[1]) });
        script.expect(1, &ending(&[1]));
        script.expect(1, &ending(&[1, 0]));
        if zeros == 0 {
            script.expect(1, &ending(&[0, 0]));
        }
    }
}

#[test]
fn padding_that_came_once_does_not_cost_a_later_vendor_reply_its_last_byte() {
    let mut requests = (0..=u16::MAX).map(|n| [&[0x41][..], &n.to_be_bytes()].concat());
    let request = requests.find(|pdu| good(1, pdu).ends_with(&[1, 0])).unwrap();
    for zeros in 2..=4 {
        let padded = move |a, pdu: &[u8]| vec![(0, [good(a, pdu), vec![0; zeros]].concat())];
        let mut script = Script::new("", once(padded));
        script.expect(1, &read(0, 1));
        script.expect(1, &request);
    }
}

#[test]
fn a_reply_that_begins_with_its_request_is_no_echo() {
    let request = read(0x0400, 2);
    let frame = [rtu::encode(1, &request), vec![0]].concat();
    let reply = frame[1..7].to_vec();
    let mut script = Script::new("", move |_, _| vec![(0, frame.clone())]);
    assert_eq!(script.ask(1, &request).answer.reply.unwrap(), reply);
}

#[test]
fn scattered_noise_does_not_hide_that_a_slave_is_silent() {
    let mut script = Script::new("", |_, _| vec![(100, vec![0xFF]); 6]);
    script.expect_failure(1, &read(0, 1), Outcome::Timeout, 0x0B);
}
