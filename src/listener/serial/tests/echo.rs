//! Echoes, and the requests that look like them.

use std::time::Duration;

use super::line::Line;
use super::{READ, WRITE, frame, ms, on_every_receiver};
use crate::exchange::Rejection;
use crate::protocol::{hex, request, rtu};
use crate::sim::line::receiver::Receiver;

#[test]
fn an_echo_never_repeats_a_write() {
    for keys in ["", "echo = true"] {
        on_every_receiver(keys, |mut line| {
            line.echoes = true;
            [WRITE, WRITE, WRITE, READ, WRITE].iter().for_each(|pdu| line.expect(1, &hex(pdu)));
            line.pass(ms(1000));
            assert_eq!((line.asked.len(), line.sent.len()), (5, 5));
        });
    }
}

#[test]
fn a_master_may_repeat_a_write_at_once_when_the_port_is_known_to_have_no_echo() {
    for (keys, first, pause, count) in
        [("echo = false", WRITE, 0, 600), ("", READ, 0, 256), ("", WRITE, 120, 255)]
    {
        on_every_receiver(keys, |mut line| {
            line.expect(1, &hex(first));
            line.pass(ms(pause));
            (0..count).for_each(|_| line.expect(1, &hex(WRITE)));
            assert_eq!(line.dropped, []);
        });
    }
}

#[test]
fn a_repeat_that_could_be_an_echo_is_reported_and_the_next_try_is_served() {
    let mut line = Line::new("", Receiver::PL011);
    line.expect(1, &hex(WRITE));
    line.say(&frame(1, WRITE));
    line.pass(ms(500));
    assert_eq!((line.asked.len(), &line.dropped[..]), (1, &[Rejection::Echo][..]));
    line.expect(1, &hex(WRITE));
}

/// How often one write of the master's is carried out, if its first echoes are so late.
fn writes(line: &mut Line, lateness: &[Duration]) -> usize {
    let before = line.asked.len();
    (line.echoes, line.lateness) = (true, lateness.iter().copied().collect());
    line.say(&frame(1, WRITE));
    line.pass(ms(600_000));
    line.asked.len() - before
}

#[test]
fn once_a_read_has_shown_an_echo_none_is_carried_out_whatever_the_key_says() {
    for (keys, reports) in [("", 0), ("echo = true", 0), ("echo = false", 4)] {
        for late in [0, 100, 500].map(ms) {
            on_every_receiver(keys, |mut line| {
                (line.echoes, line.lateness) = (true, [late].into());
                line.expect(1, &hex(READ));
                line.pass(ms(1000));
                (0..3).for_each(|_| assert_eq!(writes(&mut line, &[late]), 1));
                let labels: Vec<_> = line.dropped.iter().map(|why| why.label()).collect();
                assert_eq!(labels, ["like_echo"].repeat(reports));
            });
        }
    }
}

#[test]
fn neither_lost_echoes_nor_noise_undo_what_a_read_has_shown() {
    on_every_receiver("", |mut line| {
        line.echoes = true;
        line.expect(1, &hex(READ));
        line.echoes = false;
        (0..3).for_each(|_| line.expect(1, &hex(READ)));
        assert_eq!(writes(&mut line, &[]), 1);

        line.echoes = false;
        line.expect(1, &hex(WRITE));
        let asked = line.asked.len();
        line.say(&[0xFF, 0xFF]);
        line.pass(ms(60));
        line.say(&frame(1, WRITE));
        line.pass(ms(500));
        assert_eq!(line.asked.len(), asked);
    });
}

#[test]
fn a_master_that_writes_the_value_that_its_slave_confirmed_shows_no_echo() {
    let mut line = Line::new("echo = false", Receiver::IDEAL);
    line.delay = ms(10);
    line.say(&frame(1, "06 0001 0063"));
    line.responder.answer(line.responder.number, Some(hex(WRITE).into()));
    line.pass(ms(500));
    (0..3).for_each(|_| line.expect(1, &hex(WRITE)));
    assert_eq!(line.dropped, []);
}

#[test]
fn a_master_that_only_ever_repeats_one_write_is_served_behind_an_echo() {
    on_every_receiver("", |mut line| {
        (0..600).for_each(|_| assert_eq!(writes(&mut line, &[ms(80)]), 1));
    });
}

#[test]
fn a_master_that_only_ever_repeats_one_write_is_doubted_ever_more_rarely() {
    let (mut line, mut unanswered) = (Line::new("", Receiver::PL011), Vec::new());
    for count in 0..2000 {
        let before = line.sent.len();
        line.say(&frame(1, WRITE));
        line.pass(ms(500));
        unanswered.extend((line.sent.len() == before).then_some(count));
    }
    // The try after an unanswered one follows no reply, so it is not counted.
    assert_eq!((unanswered, line.dropped), (vec![256, 513, 1026], vec![Rejection::Echo; 3]));
}

#[test]
fn a_master_that_reads_once_and_then_repeats_a_write_quickly_is_doubted_as_rarely() {
    let mut line = Line::new("", Receiver::PL011);
    line.expect(1, &hex(READ));
    for _ in 0..2000 {
        line.say(&frame(1, WRITE));
        line.pass(ms(50));
    }
    assert_eq!((line.sent.len(), line.dropped), (1998, vec![Rejection::Echo; 3]));
}

#[test]
fn one_late_echo_starts_no_endless_loop_and_the_next_write_is_carried_out_once() {
    for baud in [1200, 9600, 115_200] {
        on_every_receiver(&format!("baud = {baud}"), |mut line| {
            assert_eq!(writes(&mut line, &[ms(300)]), 256);
            assert_eq!(line.dropped, [Rejection::Echo]);
            (0..200).for_each(|_| assert_eq!(writes(&mut line, &[]), 1));
            assert_eq!(writes(&mut line, &[ms(300)]), 256);
        });
    }
}

#[test]
fn a_loop_ends_even_if_every_echo_is_late_or_one_was_lost() {
    on_every_receiver("", |mut line| {
        assert_eq!([(); 3].map(|()| writes(&mut line, &[ms(500); 600])), [256, 256, 512]);
    });
    on_every_receiver("", |mut line| {
        line.expect(1, &hex(READ));
        assert_eq!(writes(&mut line, &[]), 256);
        line.expect(1, &hex(READ));
        assert_eq!(writes(&mut line, &[]), 1);
    });
}

#[test]
fn a_master_on_a_pty_may_repeat_a_write_sooner_than_a_wire_allows() {
    for (keys, first, count) in [("echo = false", WRITE, 600), ("", READ, 256)] {
        let mut line = Line::new(keys, Receiver::IDEAL);
        for pdu in [first].into_iter().chain([WRITE].repeat(count)) {
            let before = line.sent.len();
            line.responder.receive(&frame(1, pdu), line.now);
            let limit = line.now + ms(20);
            while line.sent.len() == before && line.now < limit {
                line.pass(ms(1));
            }
        }
        assert_eq!((line.sent.len(), line.dropped), (count + 1, vec![]));
    }
}

#[test]
fn a_glitch_after_each_reply_is_no_echo() {
    for glitch in [&[0x00][..], &[0x01], &[0xFF], &[0xFF, 0xFF]] {
        on_every_receiver("", |mut line| {
            for _ in 0..8 {
                line.expect(1, &hex(WRITE));
                line.say(glitch);
                line.pass(ms(500));
            }
        });
    }
}

/// A write of one register, whose frame begins with the frame that confirms it.
fn write_like_its_reply(low: u8) -> Vec<u8> {
    let mut replies = (0..=u16::MAX).map(|offset| rtu::encode(1, &request::simple(16, offset, 1)));
    [&replies.find(|reply| reply[6] == 2).unwrap()[1..], &[low]].concat()
}

#[test]
fn a_request_that_begins_with_our_last_reply_is_no_echo() {
    let writes = [0, 0, 1, 2].map(write_like_its_reply);
    for (keys, echoes) in [("", false), ("echo = false", false), ("", true), ("echo = true", true)]
    {
        on_every_receiver(keys, |mut line| {
            line.echoes = echoes;
            for pause in [0, 300] {
                for write in &writes {
                    line.expect(1, write);
                    line.pass(ms(pause));
                }
            }
            (0..3).for_each(|_| line.expect(1, &hex(WRITE)));
            line.pass(ms(1000));
            assert_eq!((line.asked.len(), line.dropped), (11, vec![]));
        });
    }
}
