//! Slaves that have stopped answering.

use super::ms;
use super::script::{Poller, Script, healthy, only_the_first, poller};
use super::sharing::{MINUTE, reads, shares, writes};
use super::slaves::{read, write};
use crate::exchange::Outcome;

#[test]
fn an_offline_slave_is_read_once_in_a_while_and_always_written() {
    let mut script = Script::new("timeout = \"100ms\"", only_the_first);
    (0..3).for_each(|_| _ = script.expect_failure(2, &read(0, 1), Outcome::Timeout, 0x0B));
    assert_eq!(script.expect_failure(2, &read(0, 1), Outcome::Offline, 0x0B), ms(0));
    script.expect_failure(2, &write(0, 1), Outcome::Timeout, 0x0B);
    script.pass(ms(5000));
    script.expect_failure(2, &read(0, 1), Outcome::Timeout, 0x0B);
    script.expect_failure(2, &read(0, 1), Outcome::Offline, 0x0B);
    script.slaves = Box::new(healthy);
    script.expect(2, &write(0, 1));
    script.expect(2, &read(0, 1));
}

#[test]
fn offline_slaves_get_a_twentieth_of_a_busy_line_and_each_is_probed() {
    for request in [reads, writes] {
        let mut script =
            Script::new("timeout = \"100ms\"\nprobe_interval = \"200ms\"", only_the_first)
                .in_lumps();
        let pollers = || {
            [
                poller(1, 1, 1, reads),
                poller(2, 2, 1, request),
                poller(3, 3, 1, reads),
                poller(4, 4, 4, reads),
            ]
        };
        script.poll(&mut pollers(), ms(5000));
        script.sent.clear();
        let [live, ..] = shares(&mut script, pollers());
        assert!((94..=96).contains(&live), "{live}%");
        assert!((2..=4).all(|address| script.sent.iter().any(|sent| sent.frame[0] == address)));
    }
}

#[test]
fn when_power_returns_all_slaves_are_back_within_a_probe_interval() {
    let mut script = Script::new("baud = 115200\ntimeout = \"100ms\"", |_, _| Vec::new());
    let pollers = || (1..=20).map(|unit| poller(unit.into(), unit, 1, reads)).collect::<Vec<_>>();
    script.poll(&mut pollers(), ms(20_000));
    script.slaves = Box::new(healthy);
    let mut pollers = pollers();
    script.poll(&mut pollers, ms(8000));
    assert!(pollers.iter().all(|poller| poller.served > 0));
}

fn take_offline(script: &mut Script, units: impl IntoIterator<Item = u8>) {
    for unit in units {
        (0..3).for_each(|_| _ = script.expect_failure(unit, &read(0, 1), Outcome::Timeout, 0x0B));
    }
}

#[test]
fn a_poller_that_rests_between_reads_is_spared_the_dead_slaves_too() {
    let served = |dead: u8| {
        let mut script = Script::new("", only_the_first).in_lumps();
        take_offline(&mut script, 2..2 + dead);
        let mut pollers = vec![Poller { rest: ms(100), ..poller(1, 1, 1, reads) }];
        pollers.extend((2..2 + dead).map(|unit| poller(unit.into(), unit, 1, reads)));
        script.poll(&mut pollers, ms(10_000));
        pollers[0].served = 0;
        script.poll(&mut pollers, 10 * MINUTE);
        pollers[0].served
    };
    assert!(served(10) * 100 >= served(0) * 94);
}

#[test]
fn one_connection_that_polls_all_in_turn_has_a_probe_interval_between_rounds_of_probes() {
    let mut script = Script::new("", only_the_first).in_lumps();
    take_offline(&mut script, 2..=9);
    let (end, mut live) = (script.world.now + 10 * MINUTE, ms(0));
    while script.world.now < end {
        live += script.expect(1, &read(0, 8));
        (2..=9).for_each(|unit| _ = script.ask(unit, &read(0, 8)));
    }
    // A round of eight probes takes 6.5 s. A plain forwarder would leave the live slave 4 s in all.
    assert!(live > 3 * MINUTE, "{live:?}");
}

#[test]
fn a_request_that_a_slave_ignores_does_not_keep_it_from_other_clients() {
    let mut script =
        Script::new("", |a, pdu| if pdu == read(666, 1) { Vec::new() } else { healthy(a, pdu) });
    let mut pollers = [
        poller(1, 1, 1, |_| read(666, 1)),
        Poller { rest: ms(5000), ..poller(2, 1, 1, |_| read(0, 1)) },
    ];
    script.poll(&mut pollers, 10 * MINUTE);
    assert!(pollers[1].served >= 90, "{}", pollers[1].served);
}

#[test]
fn a_slave_comes_back_despite_forgotten_addresses_and_a_stubborn_writer() {
    let mut script = Script::new("", only_the_first).in_lumps();
    take_offline(&mut script, 2..=22);
    script.slaves = Box::new(|a, pdu| if a <= 2 { healthy(a, pdu) } else { Vec::new() });
    let mut others = [poller(1, 1, 1, reads), poller(3, 3, 1, writes), poller(4, 4, 1, reads)];
    script.poll(&mut others, MINUTE);
    let [live, writer, reader] = others;
    let mut pollers = [live, writer, reader, Poller { rest: ms(5000), ..poller(2, 2, 1, reads) }];
    script.poll(&mut pollers, MINUTE);
    assert!(pollers[3].served > 0);
}

#[test]
fn one_dead_slaves_writes_do_not_hold_back_anothers() {
    let mut script = Script::new("", only_the_first);
    take_offline(&mut script, [2, 3]);
    script.slaves = Box::new(|a, pdu| if a <= 2 { healthy(a, pdu) } else { Vec::new() });
    script.poll(&mut [poller(1, 1, 1, reads), poller(3, 3, 1, writes)], ms(2500));
    assert!(script.expect(2, &write(0, 1)) < ms(100));
}
