//! A healthy line: gaps, timeouts, broadcasts, deadlines, and the port coming and going.

use super::ms;
use super::script::{Script, healthy};
use super::slaves::{answer, good, read, write};
use crate::bus::Engine;
use crate::exchange::Outcome;
use crate::protocol::{ascii, hex};

#[test]
fn the_gap_is_exactly_three_and_a_half_characters() {
    for (keys, nanoseconds) in [
        ("baud = 2400", 16_041_667),
        ("baud = 9600", 4_010_417),
        ("baud = 9600\nmode = \"8E2\"", 4_375_000),
        ("baud = 19200", 2_005_208),
        ("baud = 28800", 1_750_000),
        ("baud = 256000", 1_750_000),
        ("gap = \"1ms\"", 4_010_417),
        ("gap = \"40ms\"", 40_000_000),
    ] {
        let mut script = Script::new(keys, healthy);
        script.expect(1, &read(0, 8));
        script.expect(2, &read(0, 8));
        assert!(
            script.sent[1].gap.as_nanos().abs_diff(nanoseconds) <= 1,
            "{keys}: {:?}",
            script.sent[1].gap
        );
    }
}

#[test]
fn a_reply_of_known_length_ends_at_its_last_byte_and_a_vendors_after_a_silence() {
    let mut script = Script::new("", healthy);
    let speed = script.world.config.buses[0].defaults.speed;
    let mut beyond_the_wire = |request: &[u8]| {
        script.pass(ms(100));
        let wire = speed.wire_time(request.len() + 3)
            + speed.t35()
            + speed.wire_time(good(1, request).len());
        script.expect(1, request) - wire
    };
    assert_eq!(beyond_the_wire(&read(0, 125)), ms(0));
    assert_eq!(beyond_the_wire(&hex("42 00")), ms(0), "an exception");
    assert_eq!(beyond_the_wire(&hex("41 00")), ms(30));
}

#[test]
fn the_timeout_leaves_out_the_wire_time_of_both_frames() {
    let mut script =
        Script::new("baud = 2400\ntimeout = \"100ms\"", |a, pdu| vec![(80, good(a, pdu))]);
    assert!(script.expect(1, &read(0, 125)) > ms(1000));
    assert!(script.expect(1, &[hex("10 0000 007B F6"), vec![7; 246]].concat()) > ms(1000));
}

#[test]
fn each_slave_has_its_own_timeout() {
    let keys = "timeout = \"100ms\"\n[slave.slow]\nunit = 2\ntimeout = \"400ms\"";
    let mut script = Script::new(keys, |a, pdu| vec![(300, good(a, pdu))]);
    script.expect(2, &read(0, 1));
    let took = script.expect_failure(1, &read(0, 1), Outcome::Timeout, 0x0B);
    // The request, the timeout, and the time for which a receiver may hold a reply of 7 bytes back.
    assert!((ms(130)..ms(137)).contains(&took), "{took:?}");
}

#[test]
fn a_change_of_speed_keeps_the_slower_gap_both_ways() {
    let mut script =
        Script::new("baud = 115200\n[slave.old]\nunit = 2\nbaud = 2400\nmode = \"8E1\"", healthy);
    for unit in [1, 2, 1, 1] {
        script.expect(unit, &read(0, 1));
    }
    let seen = script.sent[1..].iter().map(|sent| (sent.speed.to_string(), sent.gap.as_millis()));
    let wanted = [("2400 8E1", 16), ("115200 8N1", 16), ("115200 8N1", 1)]
        .map(|(speed, gap)| (speed.to_owned(), gap));
    assert_eq!(seen.collect::<Vec<_>>(), wanted);
}

#[test]
fn a_speed_that_the_port_cannot_do_fails_only_its_slave() {
    let mut script = Script::new("[slave.odd]\nunit = 2\nbaud = 250000", healthy);
    script.world.host.0.borrow_mut().impossible_baud = 250_000;
    script.expect_failure(2, &read(0, 1), Outcome::Down, 0x0A);
    script.expect(1, &read(0, 1));
    assert_eq!(script.sent.len(), 1);
}

#[test]
fn a_broadcast_is_followed_by_the_turnaround_in_which_replies_are_discarded() {
    for (mode, reply) in [("silent", None), ("acknowledge", Some(write(1, 2)))] {
        let mut script =
            Script::new(&format!("broadcast = \"{mode}\""), |a, pdu| vec![(20, good(a, pdu))]);
        assert_eq!(script.ask(0, &write(1, 2)).answer.reply.map(Vec::from), reply);
        script.expect(1, &write(1, 3));
        assert_eq!(script.sent[1].at - script.sent[0].end, ms(100));
        assert_eq!(script.faults(), [""; 0]);
    }
}

#[test]
fn a_second_answer_to_an_awaited_broadcast_is_nobodys_reply() {
    let mut script = Script::new("broadcast = \"await-reply\"", |address, pdu| match address {
        0 => vec![(0, good(7, pdu)), (200, good(1, pdu))],
        _ => vec![(300, good(address, pdu))],
    });
    assert_eq!(script.ask(0, &read(5, 1)).answer.reply.unwrap(), answer(7, &read(5, 1)));
    script.expect(1, &read(6, 1));
}

#[test]
fn forcing_listen_only_mode_waits_for_no_reply() {
    let mut script = Script::new("", |_, _| Vec::new());
    let done = script.ask(1, &hex("08 0004 0000"));
    assert_eq!(
        (done.answer.outcome, done.answer.reply, done.took.as_millis()),
        (Outcome::Ok, None, 8)
    );
}

#[test]
fn a_request_that_cannot_start_in_time_is_answered_then_and_never_sent() {
    let mut script = Script::new("queue_timeout = \"200ms\"", |a, pdu| vec![(600, good(a, pdu))]);
    script.submit(1, 1, &read(0, 1));
    script.pass(ms(10));
    assert_eq!(script.expect_failure(2, &write(0, 1), Outcome::Busy, 6), ms(200));
    script.pass(ms(2000));
    assert_eq!(script.sent.len(), 1);
}

#[test]
fn a_request_from_before_its_bus_had_started_is_served() {
    let mut script = Script::new("", healthy);
    let started = script.world.now + ms(1);
    script.world.engine = Engine::new(script.world.config.buses[0].clone(), started);
    script.world.engine.link_opened(started);
    script.expect(1, &read(0, 1));
}

#[test]
fn a_lost_port_fails_all_at_once_and_its_late_reply_stays_owed() {
    let mut script = Script::new("", |a, pdu| vec![(300, good(a, pdu))]);
    let tickets = [script.submit(1, 1, &read(0, 1)), script.submit(1, 2, &write(0, 1))];
    script.pass(ms(50));
    script.world.plug(false);
    assert_eq!(tickets.map(|ticket| script.wait(ticket).answer.outcome), [Outcome::Down; 2]);
    script.world.plug(true);
    script.pass(ms(1));
    script.expect(1, &read(9, 1));
    assert_eq!(script.sent.len(), 2);
}

#[test]
fn stopping_finishes_the_transaction_and_answers_the_rest_as_busy() {
    let mut script = Script::new("", healthy);
    let tickets = [1, 1, 2].map(|client| script.submit(client, 1, &write(0, 1)));
    script.pass(ms(1));
    script.world.engine.stop(script.world.now);
    assert!(!script.world.engine.has_stopped(script.world.now));
    assert_eq!(
        tickets.map(|ticket| script.wait(ticket).answer.outcome),
        [Outcome::Ok, Outcome::Busy, Outcome::Busy]
    );
    assert!(script.world.engine.has_stopped(script.world.now));
}

#[test]
fn a_stopping_bus_keeps_its_port_while_a_late_reply_may_come() {
    let mut script = Script::new("", |_, _| Vec::new());
    script.ask(1, &read(0, 1));
    script.world.engine.stop(script.world.now);
    for (time, stopped) in [(749, false), (1, true)] {
        script.pass(ms(time));
        assert_eq!(script.world.engine.has_stopped(script.world.now), stopped);
    }
}

#[test]
fn new_settings_wait_for_the_transaction_and_reopen_the_port_only_if_they_concern_it() {
    let mut script = Script::new("", healthy);
    for (keys, reopened, queued) in
        [("turnaround = \"5ms\"", 0, Outcome::Ok), ("baud = 19200", 1, Outcome::Busy)]
    {
        let [ticket, second] = [1, 1].map(|client| script.submit(client, 1, &write(0, 1)));
        script.pass(ms(5));
        script
            .world
            .engine
            .reconfigure(crate::testing::config(keys).buses.remove(0), script.world.now);
        script.pass(ms(1));
        assert_eq!(script.world.reopened(), 0);
        assert_eq!(script.wait(ticket).answer.outcome, Outcome::Ok);
        assert_eq!(
            (script.wait(second).answer.outcome, script.world.reopened()),
            (queued, reopened)
        );
    }
}

#[test]
fn an_ascii_reply_may_pause_and_a_damaged_one_is_retried() {
    let mut tries = 0;
    let mut script = Script::new("framing = \"ascii\"\nmode = \"7E1\"", move |address, pdu| {
        let mut frame = ascii::encode(address, &answer(address.into(), pdu));
        tries += 1;
        frame[8] = if tries == 1 { b'X' } else { frame[8] };
        vec![(0, frame[..9].to_vec()), (400, frame[9..].to_vec())]
    });
    script.expect(1, &read(0, 2));
    assert_eq!(script.sent[0].frame, &b":010300000002FA\r\n"[..]);
    assert_eq!((script.sent.len(), script.faults()), (2, vec!["crc"]));
}
