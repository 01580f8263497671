//! Offline handling lets go: whatever clients poll, a slave that would answer is asked.

use std::time::Duration;

use super::ms;
use super::script::{Bursts, Poller, Script, healthy, only_the_first, poller};
use super::sharing::{MINUTE, reads, shares};
use super::slaves::{good, read, write};
use crate::exchange::Outcome;
use crate::protocol::{hex, word};

fn ignores_from_900(address: u8, pdu: &[u8]) -> Bursts {
    if word(pdu, 1) >= Some(900) { Vec::new() } else { healthy(address, pdu) }
}

/// Polls as a hub does. Returns how many were served in each round.
fn rounds(script: &mut Script, offsets: &[u16], count: usize, period: Duration) -> Vec<usize> {
    let round = |_| {
        let next = script.world.now + period;
        let served = offsets
            .iter()
            .filter(|&&offset| script.ask(1, &read(offset, 1)).answer.outcome == Outcome::Ok)
            .count();
        script.pass(next.saturating_duration_since(script.world.now));
        served
    };
    (0..count).map(round).collect()
}

#[test]
fn an_inverter_that_ignores_the_first_read_is_served_in_the_morning() {
    let (offsets, mut script) = ([999, 0, 1, 2, 3], Script::new("", ignores_from_900));
    assert_eq!(rounds(&mut script, &offsets, 2, ms(15_000)), [4, 4]);
    for night in 1..20 {
        script.slaves = Box::new(|_, _| Vec::new());
        rounds(&mut script, &offsets, night, ms(15_000));
        script.slaves = Box::new(ignores_from_900);
        let served = rounds(&mut script, &offsets, 3, ms(15_000));
        assert!(served[0] > 0 && served[1..] == [4, 4], "{served:?} after {night} rounds");
    }
}

#[test]
fn a_long_row_of_ignored_reads_hides_no_good_one() {
    for period in [0, 1, 60].map(Duration::from_secs) {
        let mut script = Script::new("", ignores_from_900);
        let offsets: Vec<u16> = (900..912).chain([0]).chain(912..916).chain([1]).collect();
        while rounds(&mut script, &offsets, 1, period.max(ms(100))) != [2] {
            assert!(script.sent.len() < 300, "never served, at a period of {period:?}");
        }
        assert_eq!(rounds(&mut script, &offsets, 5, period), [2; 5]);
    }
}

#[test]
fn ignored_writes_stop_no_read() {
    let mut script =
        Script::new("", |a, pdu| if pdu[0] == 6 { Vec::new() } else { healthy(a, pdu) });
    (0..5).for_each(|value| _ = script.expect_failure(1, &write(7, value), Outcome::Timeout, 0x0B));
    script.expect(1, &read(0, 1));
}

#[test]
fn a_wrong_register_map_costs_the_others_a_twentieth_of_the_line() {
    let wrong: [fn(u32) -> Vec<u8>; 3] =
        [|_| read(900, 8), |n| read(900 + n as u16 % 5, 8), |n| read(900 + n as u16 % 50_000, 8)];
    for wrong in wrong {
        let mut script = Script::new("", ignores_from_900).in_lumps();
        let pollers = || [poller(1, 1, 1, |n| read(n as u16 % 9, 8)), poller(2, 1, 1, wrong)];
        script.poll(&mut pollers(), MINUTE);
        let [good, _] = shares(&mut script, pollers());
        assert!(good >= 92, "{good}%");
    }
}

#[test]
fn a_seldom_client_gets_its_turn_beside_one_that_hammers_a_wrong_register() {
    let mut script = Script::new("", ignores_from_900);
    let mut pollers = [poller(1, 1, 1, |_| read(900, 1)), poller(2, 1, 1, |_| read(901, 1))];
    script.poll(&mut pollers, MINUTE);
    let [first, second] = pollers;
    let mut pollers = [first, second, Poller { rest: MINUTE, ..poller(3, 1, 1, |_| read(0, 1)) }];
    script.poll(&mut pollers, 5 * MINUTE);
    assert!(pollers[2].served >= 4, "{}", pollers[2].served);
}

#[test]
fn reads_that_failed_while_a_slave_was_off_are_not_held_against_their_client() {
    let mut script = Script::new("", only_the_first).in_lumps();
    let pollers = || [poller(1, 1, 1, reads), poller(2, 2, 1, reads)];
    script.poll(&mut pollers(), MINUTE);
    script.slaves = Box::new(healthy);
    let ticket = script.submit(3, 2, &write(0, 0));
    assert_eq!(script.wait(ticket).answer.outcome, Outcome::Ok);
    let mut pollers = pollers();
    script.poll(&mut pollers, ms(2000));
    assert!(pollers[1].served > 10, "{}", pollers[1].served);
}

#[test]
fn clients_that_poll_at_the_same_moment_on_an_idle_line_get_all_their_probes() {
    let mut script = Script::new("", only_the_first);
    let round = |script: &mut Script| {
        let tickets = [(1, 2), (2, 1), (2, 1), (2, 1), (3, 3), (4, 4)]
            .map(|(client, unit)| script.submit(client, unit, &read(0, 1)));
        let outcomes = tickets.map(|ticket| script.wait(ticket).answer.outcome);
        script.pass(3 * MINUTE);
        outcomes
    };
    (0..4).for_each(|_| _ = round(&mut script));
    for _ in 0..4 {
        assert!(!round(&mut script).contains(&Outcome::Offline));
    }
}

#[test]
fn a_slave_that_answers_only_rubbish_is_rationed() {
    let mut script = Script::new("", |a, pdu| {
        if a == 1 { healthy(a, pdu) } else { vec![(0, hex("F0 3C 9E 66 18 86 E0"))] }
    });
    let pollers = || [poller(1, 1, 1, reads), poller(2, 2, 1, reads)];
    script.poll(&mut pollers(), ms(10_000));
    assert!(shares(&mut script, pollers())[0] >= 94);
}

#[test]
fn a_probe_is_retried_after_silence_if_the_slave_is() {
    let mut script = Script::new("retry_silence = true", |_, _| Vec::new());
    rounds(&mut script, &[0], 5, ms(10_000));
    let mut frames = 0;
    script.slaves = Box::new(move |a, pdu| {
        frames += 1;
        if frames == 1 { Vec::new() } else { healthy(a, pdu) }
    });
    script.expect(1, &read(0, 1));
}

#[test]
fn a_write_to_a_slave_that_is_back_goes_at_once_on_an_idle_line() {
    let mut script = Script::new("", only_the_first).in_lumps();
    script.poll(&mut [poller(1, 1, 1, reads), poller(2, 2, 1, |n| write(0, n as u16))], MINUTE);
    script.world.engine.close(2, script.world.now);
    script.pass(ms(1600));
    script.slaves = Box::new(healthy);
    script.submit(1, 1, &read(0, 1));
    script.pass(ms(100));
    assert!(script.expect(2, &write(0, 0)) < ms(30));
}

#[test]
fn a_reload_clears_the_marks_of_the_slaves_that_it_changes() {
    let mut script = Script::new("timeout = \"50ms\"", |a, pdu| {
        vec![(700, good(a, pdu))].into_iter().filter(|_| a == 1).collect()
    });
    script.world.deaf = true;
    for unit in [1, 2, 1, 2, 1, 2] {
        script.expect_failure(unit, &read(0, 1), Outcome::Timeout, 0x0B);
    }
    (script.world.deaf, script.world.arriving) = Default::default();
    script.reload("/dev/null", "timeout = \"50ms\"\n[slave.slow]\nunit = 1\ntimeout = \"1s\"");
    script.pass(ms(1));
    script.expect_failure(2, &read(0, 1), Outcome::Offline, 0x0B);
    script.expect(1, &read(0, 1));
}

#[test]
fn the_cache_does_not_outlive_a_change_of_device_nor_an_owed_reply_end_with_a_new_name() {
    let mut script = Script::new("cache = \"1m\"", healthy);
    script.expect(1, &read(0, 1));
    let on_the_line = script.submit(1, 1, &read(1, 1));
    script.pass(ms(6));
    script.reload("/dev/zero", "cache = \"1m\"");
    let behind = script.submit(1, 1, &read(1, 1));
    script.slaves =
        Box::new(|a, pdu| vec![(0, crate::protocol::rtu::encode(a, &[pdu[0] | 0x80, 2]))]);
    assert_eq!(
        [on_the_line, behind].map(|ticket| script.wait(ticket).answer.outcome),
        [Outcome::Ok, Outcome::Exception]
    );
    assert_eq!(script.ask(1, &read(0, 1)).answer.outcome, Outcome::Exception);

    script.slaves =
        Box::new(|a, pdu| vec![(if pdu == read(5, 1) { 1000 } else { 400 }, good(a, pdu))]);
    script.expect_failure(1, &read(5, 1), Outcome::Timeout, 0x0B);
    let renamed =
        crate::config::Bus { name: "other".into(), ..script.world.config.buses[0].clone() };
    script.world.engine.reconfigure(renamed, script.world.now);
    script.expect(1, &read(6, 1));
}

#[test]
fn reads_that_nobody_asks_any_more_do_not_stop_the_probes_from_taking_turns() {
    let (offsets, mut script) = ([900, 901, 902, 903, 0], Script::new("", |_, _| Vec::new()));
    rounds(&mut script, &offsets, 60, ms(1000));
    for offset in 1000..1100 {
        let ticket = script.submit(1, 1, &read(offset, 1));
        script.wait(ticket);
    }
    script.slaves = Box::new(ignores_from_900);
    assert_eq!(rounds(&mut script, &offsets, 40, ms(1000)).last(), Some(&1));
}
