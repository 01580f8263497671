//! Adapters that stop receiving, and masters that are only quiet.

use std::time::Duration;

use super::line::Line;
use super::{READ, WRITE, frame, ms, on_every_receiver};
use crate::protocol::hex;
use crate::sim::line::receiver::Receiver;

const fn seconds(count: u64) -> Duration {
    Duration::from_secs(count)
}

#[test]
fn an_adapter_that_has_gone_deaf_hears_again_after_37_seconds_each_time() {
    on_every_receiver("", |mut line| {
        for round in 1..=3 {
            line.expect(1, &hex(READ));
            line.is_deaf = true;
            for _ in 0..36 {
                line.say(&frame(1, READ));
                line.pass(seconds(1));
            }
            assert_eq!((line.sent.len(), line.reopened.len()), (round, round - 1));
            line.pass(seconds(1));
        }
        line.expect(1, &hex(READ));
    });
}

#[test]
fn a_line_that_stays_silent_is_reopened_every_37_seconds_with_no_warning() {
    let mut line = Line::new("", Receiver::CH340);
    let start = line.now;
    line.pass(seconds(120));
    assert_eq!(line.reopened, [37, 74, 111].map(|after| start + seconds(after)));
    assert_eq!(line.dropped, []);
}

#[test]
fn a_master_that_polls_at_a_usual_period_loses_no_request() {
    for period in [1, 5, 10, 30, 60, 120, 300, 600, 900, 3600].map(seconds) {
        on_every_receiver("", |mut line| {
            for _ in 0..5 {
                let next = line.now + period;
                line.expect(1, &hex(READ));
                line.pass(next - line.now);
            }
            assert_eq!(line.reopened.is_empty(), period < seconds(37));
        });
    }
}

#[test]
fn traffic_for_other_slaves_shows_that_the_adapter_hears() {
    let mut line = Line::new("", Receiver::CH340);
    for _ in 0..10 {
        line.say(&frame(7, READ));
        line.pass(seconds(30));
    }
    assert!(line.reopened.is_empty());
}

#[test]
fn the_port_stays_open_while_a_frame_is_arriving_or_a_reply_is_owed() {
    let mut line = Line::new("byte_timeout = \"2m\"\nreply_within = \"2m\"", Receiver::IDEAL);
    let request = frame(1, READ);
    line.delay = seconds(100);
    line.pass(seconds(37) - ms(2));
    line.say(&request[..4]);
    line.pass(seconds(100));
    line.say(&request[4..]);
    line.pass(seconds(130));
    assert_eq!((line.sent.len(), line.reopened.len()), (1, 0));
}

#[test]
fn an_echo_is_still_known_after_reopening() {
    let mut line = Line::new("echo = false", Receiver::CH340);
    line.echoes = true;
    line.expect(1, &hex(READ));
    line.pass(seconds(60));
    line.expect(1, &hex(WRITE));
    line.pass(seconds(1));
    assert_eq!((line.reopened.len(), line.asked.len()), (1, 2));
}
