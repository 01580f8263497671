//! Bytes as real UARTs and USB adapters hand them over: in lumps, late, or not at all.

use std::time::Duration;

use super::ms;
use super::script::{Script, healthy, only_the_first};
use super::slaves::{good, read, write};
use crate::exchange::Outcome;
use crate::protocol::{hex, rtu};
use crate::sim::line::receiver::Receiver;

/// Runs `case` behind every receiver, at a slow, the default and a fast rate, and with slaves that
/// leave no idle or the most that is allowed.
fn everywhere(keys: &str, mut case: impl FnMut(Script)) {
    for (name, receiver) in Receiver::REAL {
        for (baud, spacing) in [1200, 9600, 115_200].into_iter().flat_map(|b| [(b, 0.0), (b, 1.5)])
        {
            println!("{name} at {baud} baud, with {spacing} characters between bytes");
            let mut script = Script::new(&format!("baud = {baud}\n{keys}"), healthy);
            (script.world.receiver, script.world.spacing) = (receiver, spacing);
            case(script);
        }
    }
}

/// A reply whose data holds an exception frame from byte 5 on.
fn nesting() -> (Vec<u8>, Vec<u8>) {
    let pdu = [hex("03 0A 0000"), rtu::encode(1, &hex("83 02")), hex("00 1234")].concat();
    (rtu::encode(1, &pdu), pdu)
}

#[test]
fn replies_of_every_size_arrive_at_the_first_try() {
    for echo in [false, true] {
        everywhere(&format!("echo = {echo}"), |mut script| {
            if echo {
                script.echo = <[u8]>::to_vec;
            }
            (1..=125).for_each(|count| _ = script.expect(1, &read(count, count)));
            for size in (0..249).step_by(3).chain([24, 25, 56, 57]) {
                script.expect(1, &[vec![0x41], vec![size; size.into()]].concat());
            }
            script.ask(0, &[hex("10 0000 0014 28"), vec![7; 40]].concat());
            script.expect(1, &write(1, 2));
            assert_eq!(script.faults(), [""; 0]);
        });
    }
}

#[test]
fn a_reply_that_begins_just_within_its_timeout_is_served() {
    everywhere("timeout = \"100ms\"", |mut script| {
        let think = (ms(99) - script.world.config.buses[0].defaults.speed.t35()).as_millis() as u64;
        script.slaves = Box::new(move |a, pdu| vec![(think, good(a, pdu))]);
        for request in [read(0, 1), read(0, 13), read(0, 125), write(1, 2), vec![0x41; 40]] {
            script.expect(1, &request);
        }
    });
}

#[test]
fn a_slaves_delay_leaves_out_the_lump() {
    for (_, receiver) in Receiver::REAL.into_iter().filter(|(name, _)| *name != "ftdi") {
        let mut script = Script::new("", healthy);
        script.world.receiver = receiver;
        let delay = script.ask(1, &read(0, 40)).answer.response_time.unwrap();
        assert!((ms(4)..ms(6)).contains(&delay), "{delay:?} behind {receiver:?}");
    }
}

#[test]
fn a_reply_survives_a_pause_at_any_byte_and_its_rest_is_never_a_reply() {
    let (frame, pdu) = nesting();
    for (at, pause) in (1..frame.len()).flat_map(|at| [(at, 60), (at, 140), (at, 600)]) {
        let bursts = vec![(0, frame[..at].to_vec()), (pause, frame[at..].to_vec())];
        for retries in [0, 1] {
            let (bursts, mut asked) = (bursts.clone(), 0);
            let mut script = Script::new(&format!("retries = {retries}"), move |_, _| {
                asked += 1;
                if asked == 1 { bursts.clone() } else { Vec::new() }
            });
            let answer = script.ask(1, &read(0, 5)).answer;
            if script.sent.len() == 1 {
                assert_eq!(answer.reply.unwrap(), pdu, "{pause} ms after byte {at}");
            } else {
                assert_eq!((pause, retries), (600, 1), "only a long pause is given up, to retry");
                assert_eq!(answer.reply.unwrap(), hex("83 0B"), "after byte {at}");
            }
        }
    }
}

#[test]
fn a_vendor_reply_survives_a_pause() {
    for at in 1..10 {
        let slaves = move |a, pdu: &[u8]| {
            let frame = good(a, pdu);
            vec![(0, frame[..at].to_vec()), (200, frame[at..].to_vec())]
        };
        Script::new("", slaves).expect(1, &hex("41 01 02"));
    }
}

#[test]
fn a_reply_that_follows_a_false_start_is_found_even_if_it_is_shorter() {
    for reply in [good(1, &read(0, 9)), rtu::encode(1, &hex("83 02"))] {
        for silence in [10, 60] {
            let bursts = vec![(0, hex("01 03 12 00")), (silence, reply.clone())];
            let mut script = Script::new("", move |_, _| bursts.clone());
            assert_eq!(script.ask(1, &read(0, 9)).answer.reply.unwrap(), reply[1..reply.len() - 2]);
            assert_eq!(script.sent.len(), 1);
        }
    }
}

#[test]
fn hum_stops_nothing_and_hides_no_silence() {
    let receivers = [Receiver::IDEAL, Receiver::PL011, Receiver::CH340, Receiver::FTDI_LOW_LATENCY];
    for (glitch, receiver) in
        ["FF", "7F", "01", "7F 3C"].iter().flat_map(|g| receivers.map(|r| (g, r)))
    {
        let hum = move || vec![(20, hex(glitch)); 100];
        let keys = "baud = 115200\ntimeout = \"200ms\"\n[slave.fussy]\nunit = 3\ngap = \"50ms\"";
        let mut script = Script::new(keys, healthy);
        script.world.receiver = receiver;
        script.slaves = Box::new(move |a, pdu| match a {
            2 => hum(),
            _ => [vec![(20, hex(glitch)); 2], vec![(5, good(a, pdu))], hum()].concat(),
        });
        for (unit, request) in
            [(1, read(0, 1)), (1, hex("41 00")), (3, write(0, 1)), (1, read(0, 60))]
        {
            assert!(script.expect(unit, &request) < ms(160), "{glitch} behind {receiver:?}");
            script.pass(ms(201));
            // Nothing hums while a driver holds the line.
            script.world.arriving.retain(|(at, _), _| {
                *at < script.world.now + ms(50) && unit == 1 && request[0] == 0x41
            });
        }
        assert!(script.expect_failure(2, &read(0, 1), Outcome::Timeout, 0x0B) < ms(260));
    }
}

#[test]
fn a_lone_byte_holds_a_request_back_for_one_gap() {
    for byte in [0x00, 0x01, 0x7F, 0xFF] {
        let mut script = Script::new("", healthy);
        for _ in 0..10 {
            script.world.emit(script.world.now + ms(19), &[byte], 1);
            script.pass(ms(21));
        }
        script.expect(1, &read(0, 1));
        assert_eq!(script.sent[0].gap.as_micros(), 4010);
    }
}

#[test]
fn a_deaf_receiver_is_reopened() {
    let mut script = Script::new("", healthy);
    script.expect(1, &read(0, 1));
    script.world.deaf = true;
    (0..3).for_each(|_| _ = script.expect_failure(1, &read(0, 1), Outcome::Timeout, 0x0B));
    script.expect(2, &read(0, 1));
    assert_eq!(script.world.reopened(), 1);
    script.expect_failure(1, &read(0, 1), Outcome::Offline, 0x0B);
}

#[test]
fn a_silent_line_is_reopened_ever_more_seldom_and_only_while_it_is_asked() {
    let mut script = Script::new("timeout = \"50ms\"\noffline_after = 0", only_the_first);
    let (start, mut times) = (script.world.now, Vec::new());
    while script.world.now < start + Duration::from_secs(200) {
        script.ask(2, &read(0, 1));
        times.resize(script.world.reopened() as usize, (script.world.now - start).as_secs());
    }
    assert_eq!(times, [2, 6, 14, 30, 62, 122, 182]);
    script.expect(1, &read(0, 1));
    (0..2).for_each(|_| _ = script.ask(2, &read(0, 1)));
    script.pass(Duration::from_secs(600));
    for _ in 0..50 {
        script.expect(1, &read(0, 1));
        script.ask(2, &read(0, 1));
    }
    assert_eq!(script.world.reopened(), 7);
}

#[test]
fn an_owed_reply_outlives_a_reopening() {
    let mut script = Script::new("", |_, _| Vec::new());
    (2..4).for_each(|unit| _ = script.ask(unit, &read(0, 1)));
    script.slaves =
        Box::new(|a, pdu| vec![(if pdu == read(0, 1) { 1000 } else { 400 }, good(a, pdu))]);
    script.expect_failure(1, &read(0, 1), Outcome::Timeout, 0x0B);
    script.expect(1, &read(1, 1));
    assert_eq!(script.world.reopened(), 1);
}
