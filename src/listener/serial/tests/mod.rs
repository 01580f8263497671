//! A master's line in virtual time, behind each model of a receiver.

mod deaf;
mod echo;
mod line;
mod seeded;

use std::time::Duration;

use crate::exchange::Rejection;
use crate::protocol::{hex, rtu};
use crate::sim::line::receiver::Receiver;
use line::{Line, answer};

const fn ms(milliseconds: u64) -> Duration {
    Duration::from_millis(milliseconds)
}

fn frame(address: u8, pdu: &str) -> Vec<u8> {
    rtu::encode(address, &hex(pdu))
}

const READ: &str = "03 0000 0002";
const WRITE: &str = "06 0001 0007";

fn on_every_receiver(keys: &str, test: impl Fn(Line)) {
    for (name, receiver) in Receiver::REAL.into_iter().chain([("ideal", Receiver::IDEAL)]) {
        eprintln!("behind {name}");
        test(Line::new(keys, receiver));
    }
}

#[test]
fn a_reply_waits_for_exactly_three_and_a_half_characters() {
    let mut line = Line::new("", Receiver::IDEAL);
    line.say(&frame(1, READ));
    let ended = line.now;
    line.pass(ms(100));
    assert_eq!(line.sent, [(ended + line.speed.t35(), rtu::encode(1, &answer(&hex(READ))))]);
}

#[test]
fn requests_of_every_size_and_of_unknown_length_are_answered_at_every_speed() {
    for baud in [1200, 9600, 115_200] {
        on_every_receiver(&format!("baud = {baud}"), |mut line| {
            for half_characters in [0, 3] {
                line.spacing = line.speed.wire_time(half_characters) / 2;
                for size in 1..=123 {
                    let data = "5A".repeat(2 * size);
                    line.expect(1, &hex(&format!("10 0000 {size:04X} {:02X} {data}", 2 * size)));
                    line.expect(2, &hex(&format!("41 {}", &data[..2 * size])));
                }
                line.expect(1, &hex("06 0001 0000 0007"));
            }
            assert_eq!(line.dropped, []);
        });
    }
}

#[test]
fn a_reply_is_dropped_and_its_request_withdrawn_once_another_frame_begins() {
    for next in [frame(7, READ), frame(7, READ)[..2].to_vec(), frame(0, WRITE)] {
        on_every_receiver("", |mut line| {
            line.delay = ms(300);
            line.say(&frame(1, WRITE));
            line.pass(ms(200));
            line.say(&next);
            line.pass(ms(500));
            assert_eq!((line.sent.len(), line.withdrawals), (0, 1));
            assert_eq!(line.dropped[0], Rejection::Superseded);
            line.expect(1, &hex(READ));
        });
    }
}

#[test]
fn an_old_answer_is_never_the_reply_to_a_new_request() {
    on_every_receiver("", |mut line| {
        line.delay = ms(300);
        line.say(&frame(1, "03 0005 0002"));
        line.pass(ms(200));
        line.expect(1, &hex(READ));
    });
}

#[test]
fn a_request_with_another_frame_in_its_lump_is_not_started() {
    let mut line = Line::new("", Receiver::CH340);
    line.say(&[frame(1, WRITE), frame(7, READ)].concat());
    line.pass(ms(500));
    assert_eq!((line.asked.len(), line.sent.len()), (0, 0));
}

#[test]
fn a_reply_later_than_reply_within_is_dropped() {
    on_every_receiver("reply_within = \"200ms\"", |mut line| {
        line.delay = ms(201);
        line.say(&frame(1, READ));
        line.pass(ms(500));
        assert_eq!((line.sent.len(), line.withdrawals), (0, 1));
        assert_eq!(line.dropped, [Rejection::Late]);
        line.delay = ms(199);
        line.expect(1, &hex(READ));
    });
}

#[test]
fn a_stray_byte_costs_no_request_and_no_reply() {
    on_every_receiver("", |mut line| {
        let request = frame(1, READ);
        for stray in [0x00, 0x01, 0x07, 0xFF] {
            line.expect_after(&[&[stray], &request[..]].concat(), 1, &hex(READ));
            line.strays = 1;
            line.expect_after(&[&request[..], &[stray]].concat(), 1, &hex(READ));
            line.strays = 0;
            line.delay = ms(200);
            line.say(&request);
            line.pass(ms(100));
            line.expect_after(&[stray], 1, &hex(READ));
            line.delay = ms(0);
        }
        line.expect_after(&[&[0xFF], &frame(1, "41 01")[..]].concat(), 1, &hex("41 01"));
        assert_eq!(line.dropped, []);
    });
}

#[test]
fn a_request_that_the_machine_delays_in_the_middle_is_still_heard() {
    let (mut line, request) = (Line::new("", Receiver::IDEAL), frame(1, "10 0000 0001 02 0007"));
    for at in 1..request.len() {
        line.say(&request[..at]);
        line.pass(ms(300));
        line.expect_after(&request[at..], 1, &request[1..9]);
        line.say(&request[..at]);
        line.pass(ms(300));
        line.expect(1, &hex(READ));
    }
}

#[test]
fn a_reply_from_a_slave_with_our_address_and_a_broadcast_read_get_silence() {
    on_every_receiver("", |mut line| {
        for heard in [frame(1, "03 02 0001"), frame(1, "83 02"), frame(0, READ)] {
            line.say(&heard);
            line.pass(ms(300));
        }
        assert_eq!((line.asked.len(), line.sent.len()), (0, 0));
    });
}

#[test]
fn a_request_of_unknown_length_is_heard_right_after_another_slaves() {
    on_every_receiver("", |mut line| {
        line.say(&frame(7, "41 0102"));
        line.gap();
        line.say(&frame(7, "41 03 04 05"));
        line.gap();
        line.expect(1, &hex("41 06"));
    });
}

#[test]
fn a_stop_finishes_the_turn_and_takes_no_other() {
    let mut line = Line::new("", Receiver::IDEAL);
    line.delay = ms(100);
    line.say(&frame(1, READ));
    line.responder.stop(line.now);
    line.pass(ms(101));
    assert!(line.sent.len() == 1 && !line.responder.has_stopped(line.now));
    line.pass(ms(20));
    line.say(&frame(1, READ));
    assert!(line.asked.len() == 1 && line.responder.has_stopped(line.now));
}
