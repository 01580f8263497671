//! A prompt slave that now and then misses a frame: each row of the manual's table, and its edges.

use std::time::Duration;

use super::ms;
use super::script::{Script, healthy};
use super::slaves::{good, read, write};
use super::world::{CONVERTER, TCP};
use crate::exchange::{BusEvent, Outcome, SlaveState, Snapshot, Wait};
use crate::protocol::hex;

/// A slave that takes 20 ms and has answered once. Of the frames from then on, counted from 1, it misses these.
fn misses_on(device: &str, keys: &str, lost: &'static [u32]) -> Script {
    let (keys, mut frames) = (format!("timeout = \"750ms\"\n{keys}"), 0);
    let mut script = Script::on(device, &keys, move |a, pdu| {
        frames += 1;
        Vec::from_iter((!lost.contains(&(frames - 1))).then(|| (20, good(a, pdu))))
    });
    script.lump = 300;
    script.expect(1, &read(0, 1));
    script.pass(ms(100));
    script.asked();
    script.world.engine.events.retain(|event| matches!(event, BusEvent::Record { .. }));
    script
}

fn misses(keys: &str, lost: &'static [u32]) -> Script {
    misses_on("/dev/null", keys, lost)
}

fn waits(script: &Script) -> Vec<(Wait, Duration)> {
    let waits = script.world.engine.events.iter().filter_map(|event| match *event {
        BusEvent::Waited { reason, time, .. } => Some((reason, time)),
        _ => None,
    });
    waits.collect()
}

fn reasons(script: &Script) -> Vec<Wait> {
    waits(script).into_iter().map(|(reason, _)| reason).collect()
}

fn record(script: &Script) -> &Snapshot {
    let mut records = script.world.engine.events.iter().filter_map(|event| match event {
        BusEvent::Record { address: 1, snapshot } => Some(snapshot),
        _ => None,
    });
    records.next_back().unwrap()
}

#[test]
fn the_same_read_goes_at_once_and_the_next_is_repeated_and_followed_by_a_short_silence() {
    for device in ["/dev/null", CONVERTER, TCP] {
        for keys in ["retry_silence = true", ""] {
            let mut script = misses_on(device, keys, &[1]);
            let start = script.world.now;
            if keys.is_empty() {
                script.expect_failure(1, &read(1, 1), Outcome::Timeout, 0x0B);
                assert_eq!(
                    (record(&script).state, record(&script).owed_replies),
                    (SlaveState::Silent, 1)
                );
            }
            (1..=4).for_each(|offset| _ = script.expect(1, &read(offset, 1)));
            assert_eq!(script.asked(), [1, 1, 2, 2, 3, 4].map(|offset| read(offset, 1)));
            assert!(script.world.now - start < ms(1100), "{device}");
            assert_eq!(reasons(&script), [Wait::Repeat, Wait::Silence]);
            // The slave's 20 ms begin after t3.5, and the silence after a reply's time on the wire.
            assert_eq!(waits(&script)[1].1.as_millis(), if device == TCP { 48 } else { 55 });
            let Snapshot { state, is_prompt, owed_replies, .. } = *record(&script);
            assert_eq!((state, is_prompt, owed_replies), (SlaveState::Up, true, 0));
        }
    }
}

#[test]
fn another_read_waits_out_the_window_unless_its_reply_has_another_size() {
    let mut script = misses("", &[1]);
    script.ask(1, &read(1, 1));
    assert!(script.expect(1, &read(2, 2)) < ms(60));
    assert!((ms(750)..ms(850)).contains(&script.expect(1, &read(2, 1))));
    assert_eq!(reasons(&script), [Wait::LateWindow, Wait::Repeat]);
}

#[test]
fn a_write_or_a_broadcast_makes_the_same_read_another() {
    for unit in [0, 1] {
        let mut script = misses("", &[1]);
        script.ask(1, &read(1, 1));
        script.ask(unit, &write(1, 7));
        script.expect(1, &read(1, 1));
        assert!(reasons(&script).ends_with(&[Wait::LateWindow, Wait::Repeat]));
    }
}

#[test]
fn a_lost_repeat_uses_up_no_retry() {
    let mut script = misses("", &[1, 3]);
    script.ask(1, &read(1, 1));
    script.expect(1, &read(2, 1));
    assert_eq!(script.asked(), [1, 2, 2, 2].map(|offset| read(offset, 1)));
}

#[test]
fn a_second_miss_or_no_retries_or_a_long_reply_keeps_the_late_window() {
    let mut twice = misses("", &[1, 2]);
    twice.ask(1, &read(1, 1));
    let mut leisurely = Script::new("", |a, pdu| vec![(400, good(a, pdu))]);
    leisurely.expect(1, &read(0, 1));
    leisurely.slaves = Box::new(|_, _| Vec::new());
    for mut script in [twice, misses("retries = 0", &[1]), leisurely] {
        script.expect_failure(1, &read(1, 1), Outcome::Timeout, 0x0B);
        script.slaves = Box::new(healthy);
        script.expect(1, &read(1, 1));
        assert_eq!(waits(&script)[0], (Wait::LateWindow, ms(750)));
    }
}

#[test]
fn what_cannot_be_repeated_waits_out_the_window_and_is_believed_whatever_it_takes() {
    for request in [write(0, 1), hex("41 01")] {
        let mut script = misses("", &[1]);
        script.expect_failure(1, &request, Outcome::Timeout, 0x0B);
        script.slaves = Box::new(|a, pdu| vec![(300, good(a, pdu))]);
        (0..3).for_each(|_| _ = script.expect(1, &request));
        assert_eq!(waits(&script), [(Wait::LateWindow, ms(750))]);
    }
}

#[test]
fn a_vendor_request_is_not_sent_to_a_slave_that_may_be_slow_and_owes_a_reply() {
    let mut script = misses("", &[1, 2]);
    (0..2).for_each(|_| _ = script.expect_failure(1, &hex("41 01"), Outcome::Timeout, 0x0B));
    let held = script.ask(1, &hex("41 02")).answer;
    assert_eq!((held.outcome, held.held_for), (Outcome::Busy, Some(Wait::OwedReply)));
    script.pass(ms(4500));
    script.expect(1, &hex("41 02"));
    assert_eq!(script.sent.len(), 3);
}

#[test]
fn a_surplus_reply_counts_as_late_and_names_the_real_delay() {
    let mut script = misses("retry_silence = true", &[]);
    let (clock, mut busy_until) = (script.clock.clone(), script.world.now + ms(1000));
    script.slaves = Box::new(move |a, pdu| {
        busy_until = busy_until.max(clock.get()) + ms(45);
        vec![((busy_until - clock.get()).as_millis() as u64, good(a, pdu))]
    });
    (1..=4).for_each(|offset| _ = script.expect(1, &read(offset, 1)));
    assert_eq!((record(&script).state, record(&script).is_prompt), (SlaveState::Slow, false));
    assert!(script.last_delay().unwrap().abs_diff(ms(1045)) < ms(20));
}

#[test]
fn a_lost_block_is_asked_again_as_it_was() {
    let mut script = misses("retry_silence = true\ncache = \"1s\"\nread_ahead = \"blocks\"", &[2]);
    script.expect(1, &read(1, 1));
    for times in [2, 1] {
        script.pass(ms(10_000));
        script.asked();
        script.expect(1, &read(0, 1));
        assert_eq!(script.asked(), vec![read(0, 2); times]);
    }
}

#[test]
fn a_reload_clears_the_record_but_for_the_replies_owed() {
    let mut script = misses("", &[1]);
    script.ask(1, &read(1, 1));
    script.reload("/dev/null", "timeout = \"700ms\"");
    script.pass(ms(1));
    assert_eq!(*record(&script), Snapshot { owed_replies: 1, ..Snapshot::UNKNOWN });
    assert!(script.expect(1, &read(1, 1)) > ms(750));
}

#[test]
fn a_rest_a_gap_and_a_turnaround_are_reported() {
    let mut script = Script::new(
        "[slave.a]\nunit = 1\nrest = \"1s\"\n[slave.b]\nunit = 2\ngap = \"50ms\"",
        healthy,
    );
    for (unit, request) in
        [(1, read(0, 1)), (1, read(0, 1)), (2, read(0, 1)), (0, write(0, 1)), (3, read(0, 1))]
    {
        script.ask(unit, &request);
    }
    assert_eq!(
        waits(&script),
        [(Wait::Rest, ms(1000)), (Wait::Gap, ms(50)), (Wait::Turnaround, ms(100))]
    );
}

#[test]
fn two_reads_in_doubt_do_not_repeat_each_other_for_ever() {
    let mut script = misses("[slave.resting]\nunit = 1\nrest = \"100ms\"", &[1]);
    script.ask(1, &read(0, 20));
    // The older request's connection has had a little more of the line.
    let before = [0, 1].map(|offset| script.submit(1, 2, &read(offset, 1)));
    let older = script.submit(1, 1, &read(1, 20));
    script.wait(before[1]);
    let newer = script.submit(2, 1, &read(2, 20));
    for ticket in [older, newer] {
        assert!(script.wait(ticket).took < ms(2000));
    }
}

#[test]
fn an_ignored_read_between_answered_ones_does_not_renew_the_window_for_ever() {
    let mut script = misses("offline_after = 0", &[]);
    script.slaves = Box::new(|a, pdu| if pdu == read(9, 1) { Vec::new() } else { healthy(a, pdu) });
    let mut turn = 0;
    script.ask(1, &read(9, 1));
    let ticket = script.submit(1, 1, &read(0, 1));
    while !script.done.contains_key(&ticket) {
        turn += 1;
        script.ask(1, &if turn % 2 == 1 { hex("04 0000 0001") } else { read(9, 1) });
        assert!(turn < 8, "it is still held");
    }
}

#[test]
fn three_lost_frames_in_a_row_are_not_three_missed_reads() {
    let mut script = misses("retry_silence = true", &[1, 2, 3]);
    script.expect_failure(1, &read(1, 1), Outcome::Timeout, 0x0B);
    script.expect(1, &read(2, 1));
}
