//! A busy line with other slaves, damage and noise, drawn from a seed.

use fastrand::Rng;

use super::line::{Line, answer};
use super::ms;
use crate::protocol::{request, rtu};
use crate::sim::line::receiver::Receiver;

/// Register values, which now and then hold a whole write to us.
fn values(random: &mut Rng, count: u8) -> Vec<u8> {
    let mut data: Vec<u8> = (0..2 * count)
        .map(|_| if random.bool() { random.u8(..7) } else { random.u8(..) })
        .collect();
    if count >= 4 && random.bool() {
        let at = random.usize(..=data.len() - 8);
        data[at..at + 8].copy_from_slice(&rtu::encode(1, &request::simple(6, 666, 666)));
    }
    data
}

fn any_request(random: &mut Rng) -> Vec<u8> {
    let count = if random.bool() { random.u8(1..=4) } else { random.u8(1..=123) };
    let head = |function, random: &mut Rng| request::simple(function, random.u16(..), count.into());
    match random.u8(..3) {
        0 => head(3, random),
        1 => head(6, random),
        _ => [head(16, random), vec![2 * count], values(random, count)].concat(),
    }
}

fn damaged(mut frame: Vec<u8>, random: &mut Rng) -> Vec<u8> {
    let at = random.usize(..frame.len());
    frame[at] ^= 1 << random.u8(..8);
    frame
}

/// The master asks another slave, which answers well, badly or not at all.
fn foreign_transaction(line: &mut Line, random: &mut Rng) {
    let (address, request) = (random.u8(4..=6), any_request(random));
    line.say(&rtu::encode(address, &request));
    line.gap();
    let reply = match (request[0], random.u8(..8)) {
        (_, 0) => return line.pass(ms(random.u64(..100))),
        (function, 1) => vec![function | 0x80, 2],
        (3, _) => [vec![3, 2 * request[4]], values(random, request[4])].concat(),
        _ => answer(&request),
    };
    let reply = rtu::encode(address, &reply);
    line.say(&if random.u8(..8) == 0 { damaged(reply, random) } else { reply });
    line.gap();
}

#[test]
fn on_a_busy_line_each_request_to_us_is_answered_once_and_nothing_else_is() {
    let mut answered = 0;
    // In the last, one CRC happens to fit a run of several frames.
    for seed in (0..300).chain([2216]) {
        let random = &mut Rng::with_seed(seed);
        let (name, receiver) = random.choice(Receiver::REAL).unwrap();
        let baud = random.choice([1200, 9600, 19_200, 115_200]).unwrap();
        let mut line = Line::new(&format!("baud = {baud}"), receiver);
        line.spacing = line.speed.wire_time(random.usize(..=3)) / 2;
        line.echoes = random.bool();
        eprintln!("seed {seed}: {name} at {baud}");
        let mut wanted = Vec::new();
        for _ in 0..60 {
            match random.u8(..10) {
                0 => line.say(&[random.u8(..)]),
                1 => {
                    line.say(&damaged(rtu::encode(1, &any_request(random)), random));
                    line.gap();
                }
                2 => {
                    let pdu = request::simple(6, random.u16(..), 1);
                    line.say(&rtu::encode(0, &pdu));
                    line.pass(ms(100).max(line.speed.wire_time(90) + ms(50)));
                    wanted.push((0, pdu));
                }
                3..=6 => foreign_transaction(&mut line, random),
                _ => {
                    let (address, pdu) = (random.u8(1..=3), any_request(random));
                    line.delay = ms(random.u64(..100));
                    line.expect(address, &pdu);
                    wanted.push((address, pdu));
                }
            }
        }
        line.pass(ms(2000));
        assert_eq!(line.asked, wanted);
        assert_eq!(line.sent.len(), wanted.iter().filter(|(address, _)| *address != 0).count());
        answered += line.sent.len();
    }
    assert!(answered > 4000, "{answered}");
}
