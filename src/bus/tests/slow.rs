//! Slaves that take longer than `timeout` and `late_window` together.

use std::ops::Range;

use fastrand::Rng;

use super::ms;
use super::script::{Script, healthy};
use super::slaves::{answer, good, read, write};
use super::world::{CONVERTER, TCP};
use crate::exchange::{BusEvent, Outcome};
use crate::protocol::hex;

/// A slave that takes so long, and either queues requests or misses them while it is busy.
fn slow(keys: &str, delay: u64, queues: bool) -> Script {
    let mut script = Script::new(keys, healthy);
    let (clock, mut busy_until) = (script.clock.clone(), script.world.now);
    script.slaves = Box::new(move |a, pdu| {
        if clock.get() < busy_until && !queues {
            return Vec::new();
        }
        busy_until = clock.get() + ms(delay);
        vec![(delay, good(a, pdu))]
    });
    script
}

#[test]
fn up_to_ten_timeouts_no_request_gets_anothers_data_and_the_delay_is_named() {
    let keys =
        ["", "offline_after = 0", "offline_after = 0\nrest = \"1s\"", "retry_silence = true"];
    for (delay, keys) in (867..=7500).step_by(67).flat_map(|delay| keys.map(|keys| (delay, keys))) {
        for (queues, pause, function) in
            [(true, 0, 3), (false, 0, 3), (true, 300, 3), (false, 1000, 3), (true, 0, 0x41)]
        {
            let mut script = slow(keys, delay, queues);
            let case = format!(
                "{delay} ms, {keys:?}, queues: {queues}, pause {pause}, function {function}"
            );
            for offset in 0..24 {
                let request = [&[function][..], &read(offset, 1)[1..]].concat();
                let done = script.ask(1, &request).answer;
                assert!(
                    done.outcome != Outcome::Ok || done.reply.unwrap() == answer(1, &request),
                    "{case}"
                );
                script.pass(ms(if done.outcome == Outcome::Offline { 1500 } else { pause }));
            }
            let named = script.last_delay().unwrap_or_default();
            assert!(named.abs_diff(ms(delay)) < ms(20), "{named:?} for {case}");
        }
    }
}

#[test]
fn a_frame_that_is_lost_or_damaged_does_not_make_a_slow_slave_look_slower() {
    for (delay, every) in [800, 1200, 2000].into_iter().flat_map(|it| [(it, 3), (it, 7)]) {
        for (keys, is_lost) in
            ["", "retry_silence = true"].into_iter().flat_map(|it| [(it, true), (it, false)])
        {
            let (mut script, mut asked) = (slow(keys, delay, true), 0);
            let mut slave = std::mem::replace(&mut script.slaves, Box::new(healthy));
            script.slaves = Box::new(move |a, pdu| {
                let mut bursts = slave(a, pdu);
                asked += 1;
                match asked % every {
                    0 if is_lost => bursts.clear(),
                    0 => bursts[0].1[4] ^= 1,
                    _ => {}
                }
                bursts
            });
            for offset in 0..60 {
                script.ask(1, &read(offset % 4, 1));
                script.pass(ms(100));
            }
            let delays = script.world.engine.events.iter().filter_map(|event| match *event {
                BusEvent::Late { by, timeout, .. } => Some(by + timeout),
                _ => None,
            });
            let named = delays.max().unwrap();
            let case = format!("{delay} ms, every {every}, {keys:?}, lost: {is_lost}");
            assert!(named.abs_diff(ms(delay)) < ms(20), "{named:?} for {case}");
        }
    }
}

#[test]
fn an_old_reply_that_always_falls_at_the_same_moment_is_not_taken_for_a_prompt_one() {
    for function in [3, 0x41] {
        let mut script = slow("offline_after = 0", 1700, true);
        let (ignored, mut slave) =
            ([function, 0, 9, 0, 1], std::mem::replace(&mut script.slaves, Box::new(healthy)));
        script.slaves =
            Box::new(move |a, pdu| if pdu == ignored { Vec::new() } else { slave(a, pdu) });
        for _ in 0..4 {
            script.ask(1, &[function, 0, 0, 0, 1]);
            assert_ne!(script.ask(1, &ignored).answer.outcome, Outcome::Ok);
            script.pass(ms(20_000));
        }
    }
}

#[test]
fn an_old_confirmation_does_not_confirm_another_value() {
    let mut script = slow("", 1700, true);
    (0..10)
        .for_each(|value| assert_ne!(script.ask(1, &write(0, value)).answer.outcome, Outcome::Ok));
}

#[test]
fn after_a_missed_read_one_is_repeated_once_unless_retries_is_zero() {
    for (keys, times) in [("", 2), ("retries = 0", 1)] {
        let mut script =
            Script::new(
                keys,
                |a, pdu| if pdu == read(9, 1) { Vec::new() } else { healthy(a, pdu) },
            );
        script.ask(1, &read(9, 1));
        script.asked();
        script.expect(1, &read(0, 2));
        (0..2).for_each(|offset| _ = script.expect(1, &read(offset, 1)));
        assert_eq!(
            script.asked(),
            [vec![read(0, 2)], vec![read(0, 1); times], vec![read(1, 1)]].concat()
        );
    }
}

#[test]
fn a_slave_that_is_quick_again_is_not_held_to_its_old_delay() {
    let mut script = slow("offline_after = 0", 5000, true);
    (0..8).for_each(|offset| _ = script.ask(1, &read(offset, 1)));
    script.slaves = Box::new(|a, pdu| if pdu == read(9, 1) { Vec::new() } else { healthy(a, pdu) });
    (0..9).for_each(|_| _ = script.expect(1, &read(0, 1)));
    for _ in 0..3 {
        script.ask(1, &read(9, 1));
        assert!(script.expect(1, &read(0, 1)) < ms(900));
    }
}

#[test]
fn an_ignored_vendor_request_does_not_lock_out_the_next() {
    for pause in [0, 15_000] {
        let mut script =
            Script::new(
                "",
                |a, pdu| if pdu == hex("41 09") { Vec::new() } else { healthy(a, pdu) },
            );
        for _ in 0..8 {
            script.expect(1, &hex("41 01"));
            script.pass(ms(pause));
            script.ask(1, &hex("41 09"));
        }
    }
}

/// Asks a slave whose every delay is drawn from `delays`. Returns how many answers were wrong.
fn wrong_answers(device: &str, seed: u64, delays: Range<u64>, queues: bool, function: u8) -> usize {
    let mut script = Script::on(device, "timeout = \"750ms\"", healthy);
    let (clock, mut busy_until) = (script.clock.clone(), script.world.now);
    let mut rng = Rng::with_seed(seed);
    let pause = [0, 20, 300, 1000][rng.usize(..4)];
    script.lump = 300;
    script.world.puts_last_id = true;
    script.slaves = Box::new(move |a, pdu| {
        let now = clock.get();
        if now < busy_until && !queues {
            return Vec::new();
        }
        busy_until = (now + ms(rng.u64(delays.clone()))).max(busy_until + ms(20));
        vec![((busy_until - now).as_millis() as u64, good(a, pdu))]
    });
    let is_wrong = |offset: &u16| {
        let request = [&[function][..], &read(*offset, 1)[1..]].concat();
        let done = script.ask(1, &request).answer;
        script.pass(ms(if done.outcome == Outcome::Offline { 1500 } else { pause }));
        done.outcome == Outcome::Ok && done.reply.unwrap() != answer(1, &request)
    };
    (0..30).filter(is_wrong).count()
}

#[test]
fn a_slave_whose_delay_varies_gives_no_other_requests_data() {
    let mut failed = Vec::new();
    for device in ["/dev/null", CONVERTER, TCP] {
        for (queues, function) in [(true, 3), (false, 3), (true, 0x41), (false, 0x41)] {
            for delays in [1100..2200, 1650..3750, 1100..7400] {
                let fails =
                    |seed: &u64| wrong_answers(device, *seed, delays.clone(), queues, function) > 0;
                let sites = (0..10).filter(fails).count();
                failed.extend(
                    (sites > 0)
                        .then(|| format!("{sites} on {device} {delays:?} {queues} {function}")),
                );
            }
        }
    }
    assert!(failed.is_empty(), "{failed:#?}");
}

#[test]
fn one_lost_frame_costs_no_vendor_request_whose_time_is_known() {
    let mut frames = 0;
    let mut script = Script::new("", move |a, pdu| {
        frames += 1;
        Vec::from_iter((frames != 4).then(|| (if pdu[1] == 0 { 20 } else { 100 }, good(a, pdu))))
    });
    let failed = [0, 1, 0, 1, 1, 0, 1, 0, 1]
        .map(|kind| script.ask(1, &[0x41, kind]).answer.outcome != Outcome::Ok);
    assert_eq!(failed.iter().filter(|&&failed| failed).count(), 1);
}

#[test]
fn a_slave_that_takes_most_of_its_timeout_is_not_kept_waiting_after_a_miss() {
    for device in ["/dev/null", TCP] {
        let mut rng = Rng::with_seed(1);
        let mut script = Script::on(device, "timeout = \"750ms\"", move |a, pdu| {
            Vec::from_iter((pdu != read(9, 1)).then(|| (rng.u64(450..550), good(a, pdu))))
        });
        for _ in 0..10 {
            (0..3).for_each(|offset| assert!(script.expect(1, &read(offset, 1)) < ms(2000)));
            script.ask(1, &read(9, 1));
        }
    }
}
