//! The real TCP link in virtual time: devices that refuse, hang up, lose count or miscount.

use std::time::Duration;

use super::ms;
use super::script::{Script, healthy};
use super::slaves::{answer, good, read, write};
use super::world::{CONVERTER, TCP};
use crate::exchange::{BusEvent, Outage, Outcome, Quirk};
use crate::protocol::{Framing, hex, word};

fn device(keys: &str) -> Script {
    let mut script = Script::on(TCP, keys, |a, pdu| vec![(1, good(a, pdu))]);
    script.lump = 300;
    script
}

/// Each report of the link: `None` for up.
fn reports(script: &Script) -> Vec<Option<Outage>> {
    let reports = script.world.engine.events.iter().filter_map(|event| match event {
        BusEvent::Up => Some(None),
        BusEvent::Down(_, outage) => Some(Some(*outage)),
        _ => None,
    });
    reports.collect()
}

fn is_served(script: &mut Script, request: &[u8]) -> bool {
    script.ask(1, request).answer.reply.is_some_and(|reply| reply == answer(1, request))
}

#[test]
fn a_device_that_hangs_up_after_each_reply_loses_no_write_but_one_if_it_lingers() {
    for (linger, lost) in [(0, 0), (20, 0), (150, 1), (900, 1)] {
        let mut script = device("");
        script.world.linger = Some(ms(linger));
        let confirmed = (0..24).filter(|&offset| is_served(&mut script, &write(offset, 1))).count();
        assert_eq!((confirmed, script.sent.len()), (24 - lost, 24 - lost), "{linger} ms");
        (0..24).for_each(|offset| _ = script.expect(1, &read(offset, 1)));
        assert_eq!(reports(&script), [None]);
    }
}

#[test]
fn such_a_device_is_served_again_after_missed_reads() {
    let mut script = device("timeout = \"1s\"\nlate_window = \"0s\"");
    script.world.linger = Some(ms(20));
    script.slaves = Box::new(|a, pdu| if pdu == read(9, 1) { Vec::new() } else { healthy(a, pdu) });
    (0..2).for_each(|_| _ = script.expect_failure(1, &read(9, 1), Outcome::Timeout, 0x0B));
    (0..8).for_each(|offset| _ = script.expect(1, &read(offset, 1)));
}

#[test]
fn a_device_that_keeps_its_connection_is_waited_for_only_once() {
    let mut script = device("");
    let times = [0; 3].map(|_| script.expect(1, &read(0, 1)).as_millis());
    script.world.hang_up();
    script.expect(1, &read(0, 1));
    assert_eq!((times, script.expect(1, &read(0, 1)).as_millis()), ([5, 55, 5], 5));
}

#[test]
fn a_device_that_hangs_up_when_idle_serves_every_write_at_once() {
    for idle in [70, 400, 120_000] {
        let mut script = device("");
        script.world.idle_timeout = Some(ms(idle));
        for offset in 0..8 {
            script.pass(ms(idle * 5));
            assert!(script.expect(1, &write(offset, 1)) < ms(30));
        }
        assert_eq!((script.sent.len(), reports(&script)), (8, vec![None]));
    }
}

#[test]
fn tries_in_vain_get_doubling_pauses_and_only_the_first_refusal_is_forgiven() {
    let mut script = device("");
    script.expect(1, &read(0, 1));
    script.world.plug(false);
    assert_eq!(script.expect_failure(1, &read(0, 1), Outcome::Down, 0x0A), ms(120));
    assert_eq!(script.expect_failure(1, &read(0, 1), Outcome::Down, 0x0A), Duration::ZERO);
    script.world.plug(true);
    script.world.idle_timeout = Some(Duration::ZERO);
    let (start, before, mut tries) = (script.world.now, script.world.opens(), Vec::new());
    for _ in 0..400 {
        script.pass(ms(10));
        let elapsed = (script.world.now - start).as_millis();
        tries.resize((script.world.opens() - before) as usize, elapsed);
    }
    assert_eq!(tries, [200, 600, 1400, 2400, 3400]);
    assert_eq!(reports(&script), [None, Some(Outage::Refused), Some(Outage::HangsUp)]);
}

#[test]
fn a_busy_device_is_down_and_not_hammered_and_is_served_when_it_is_free() {
    for (moment, code) in [(0, 0x0A), (80, 0x0B)] {
        let mut script = Script::on(TCP, "", |_, _| Vec::new());
        script.world.idle_timeout = Some(ms(moment));
        script.pass(ms(3000));
        let (start, before) = (script.world.now, script.world.opens());
        while script.world.now < start + ms(30_000) {
            assert_eq!(script.ask(1, &read(0, 1)).answer.reply.unwrap(), vec![0x83, code]);
            script.pass(ms(10));
        }
        assert!(script.world.opens() - before <= 40, "{}", script.world.opens() - before);
        assert_eq!(reports(&script).last(), Some(&Some(Outage::HangsUp)));
        (script.world.idle_timeout, script.slaves) = (None, Box::new(healthy));
        script.pass(ms(1100));
        script.expect(1, &read(0, 1));
        assert_eq!(reports(&script).last(), Some(&None));
    }
}

#[test]
fn a_short_connect_timeout_is_no_deadline_for_a_request() {
    for (acknowledged_after, outcome) in [(500, Outcome::Ok), (4000, Outcome::Damaged)] {
        let mut script = device("connect_timeout = \"50ms\"");
        script.slaves = Box::new(move |a, pdu| vec![(acknowledged_after, good(a, pdu))]);
        script.world.host.0.borrow_mut().is_clogged = true;
        assert_eq!(script.ask(1, &write(0, 1)).answer.outcome, outcome);
        assert_eq!(script.world.reopened(), u32::from(outcome != Outcome::Ok));
    }
}

#[test]
fn ids_that_stick_are_cured_by_a_new_connection_or_else_name_their_key() {
    for (stuck_for, quirks) in [(1, 0), (u32::MAX, 3)] {
        let mut script = device("timeout = \"150ms\"");
        (0..3).for_each(|offset| _ = script.expect(1, &read(offset, 1)));
        let host = script.world.host.clone();
        script.slaves = Box::new(move |a, pdu| match host.0.borrow().opens <= stuck_for {
            true => vec![(1, Framing::Mbap.encode_with_id(1, a, &answer(a.into(), pdu)))],
            false => healthy(a, pdu),
        });
        let served = [0, 1, 2, 3, 4, 5].map(|offset| is_served(&mut script, &read(offset, 1)));
        assert_eq!(served, [false, false, false, quirks == 0, quirks == 0, quirks == 0]);
        assert_eq!(script.quirks(), vec![Quirk::TransactionIds; quirks]);
        assert!(!script.faults().contains(&"timeout"), "replies were coming");
    }
}

#[test]
fn a_connection_that_brings_only_heartbeats_is_replaced() {
    let mut script = Script::on(CONVERTER, "", |_, _| vec![(10, b"still here".to_vec())]);
    (0..3).for_each(|_| _ = script.ask(1, &read(0, 1)));
    assert_eq!(script.world.reopened(), 1);
}

/// Its replies have the MBAP length of the request, and come `lump` bytes at a time.
fn thermostat(keys: &str, lump: usize) -> Script {
    let (mut script, mut id) = (device(keys), 0);
    script.lump = lump;
    script.slaves = Box::new(move |a, pdu| {
        id += 1;
        let mut frame = Framing::Mbap.encode_with_id(id, a, &answer(a.into(), pdu));
        frame[5] = pdu.len() as u8 + 1;
        let cut = if word(pdu, 1) == Some(9) { frame.len() - 1 } else { frame.len() };
        frame[..cut].chunks(lump).map(|packet| (1, packet.to_vec())).collect()
    });
    script
}

#[test]
fn a_wrong_mbap_length_fails_quickly_and_names_the_key_that_serves_it() {
    let requests = [read(0, 1), read(0, 3), read(0, 125), hex("10 0000 0001 02 0007"), hex("07")];
    for lump in [1, 8, 300] {
        let mut script = thermostat("", lump);
        for request in &requests {
            assert!(script.expect_failure(1, request, Outcome::Damaged, 0x0B) < ms(1600));
        }
        assert!(script.quirks().iter().all(|quirk| *quirk == Quirk::Strict));
        assert!(!script.quirks().is_empty() && !script.faults().contains(&"timeout"));

        let mut script = thermostat("strict = false", lump);
        requests[..4].iter().for_each(|request| _ = script.expect(1, request));
        assert_eq!((script.world.opens(), script.faults()), (1, vec![]));
    }
}

#[test]
fn a_reply_that_stays_incomplete_is_not_filled_up_by_the_next() {
    let mut script = thermostat("strict = false\nretries = 0", 300);
    script.expect_failure(1, &read(9, 3), Outcome::Damaged, 0x0B);
    script.expect(1, &read(0, 3));
    assert_eq!((script.world.opens(), script.faults()), (2, vec!["truncated"]));
}

#[test]
fn without_strict_padding_is_dropped_and_a_reply_shorter_than_its_count_is_not_passed_on() {
    for (pdu, wanted) in [("03 02 1234 0000", "03 02 1234"), ("03 04 1234 56", "83 0B")] {
        let mut script = device("strict = false\nretries = 0");
        script.slaves =
            Box::new(move |a, _| vec![(0, Framing::Mbap.encode_with_id(1, a, &hex(pdu)))]);
        assert_eq!(script.ask(1, &read(0, 1)).answer.reply.unwrap(), hex(wanted));
    }
}

#[test]
fn a_device_whose_hang_up_comes_sooner_or_later_loses_no_write() {
    let mut script = device("");
    for linger in [30, 70, 45, 120] {
        script.world.linger = Some(ms(linger));
        (0..2).for_each(|offset| _ = script.expect(1, &write(offset, 1)));
    }
}

#[test]
fn a_dongle_that_stays_one_reply_behind_is_replaced() {
    let (mut script, mut held, mut id) = (device("timeout = \"150ms\""), Vec::new(), 0);
    let host = script.world.host.clone();
    script.slaves = Box::new(move |a, pdu| {
        id += 1;
        let reply = Framing::Mbap.encode_with_id(id, a, &answer(a.into(), pdu));
        let is_stuck = host.0.borrow().opens == 1;
        vec![(1, if is_stuck { std::mem::replace(&mut held, reply) } else { reply })]
    });
    (1..=3).for_each(|unit| assert_ne!(script.ask(unit, &read(0, 1)).answer.outcome, Outcome::Ok));
    (1..=3).for_each(|unit| _ = script.expect(unit, &read(0, 1)));
}

#[test]
fn a_converter_may_acknowledge_a_request_only_with_its_long_reply() {
    let mut script = Script::on(CONVERTER, "timeout = \"150ms\"", healthy);
    (script.lump, script.world.host.0.borrow_mut().is_clogged) = (300, true);
    script.expect(1, &read(0, 100));
    assert_eq!(script.world.reopened(), 0);
}
