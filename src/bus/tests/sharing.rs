//! Many clients on one line.

use std::time::Duration;

use super::ms;
use super::script::{Poller, Script, healthy, poller};
use super::slaves::{answer, good, read, write};
use crate::config::Priority;
use crate::exchange::{Outcome, Source};
use crate::protocol::{request, rtu};

pub const MINUTE: Duration = ms(60_000);

pub fn reads(number: u32) -> Vec<u8> {
    read((number % 60_000) as u16, 8)
}

pub fn writes(number: u32) -> Vec<u8> {
    write(0, number as u16)
}

/// Each poller's percentage of the line.
pub fn shares<const N: usize>(script: &mut Script, mut pollers: [Poller; N]) -> [u32; N] {
    script.poll(&mut pollers, MINUTE);
    pollers.map(|poller| (100.0 * poller.line_time.div_duration_f64(MINUTE)).round() as u32)
}

/// Submits these while another transaction holds the line, and returns their tickets.
fn queue(script: &mut Script, requests: &[(u64, Vec<u8>)]) -> Vec<u32> {
    script.submit(99, 9, &write(0, 0));
    script.pass(ms(5));
    script.sent.clear();
    requests.iter().map(|(client, request)| script.submit(*client, 1, request)).collect()
}

#[test]
fn connections_get_equal_time_however_slow_their_slave_or_deep_their_pipeline() {
    let mut script = Script::new("", |a, pdu| vec![(if a == 1 { 200 } else { 0 }, good(a, pdu))]);
    let pollers = [
        poller(1, 1, 1, reads),
        poller(2, 2, 16, reads),
        poller(3, 3, 1, reads),
        poller(4, 4, 16, writes),
    ];
    assert!(shares(&mut script, pollers).iter().all(|share| (24..=26).contains(share)));
}

#[test]
fn a_write_passes_a_crowd_of_readers() {
    let mut script = Script::new("", healthy);
    for client in 1..=50 {
        script.submit(client, client as u8, &read(0, 8));
    }
    script.pass(ms(1));
    for _ in 0..3 {
        assert!(script.expect(1, &write(0, 1)) < ms(65));
    }
}

#[test]
fn a_flood_of_writers_delays_a_reader_only_so_long() {
    let mut script = Script::new("baud = 115200\nqueue_timeout = \"1m\"", healthy).in_lumps();
    let mut pollers: Vec<Poller> = (1..=40).map(|client| poller(client, 1, 4, writes)).collect();
    pollers.push(poller(0, 2, 1, reads));
    script.poll(&mut pollers, MINUTE);
    assert!(pollers[40].longest_wait < ms(1000), "{:?}", pollers[40].longest_wait);
}

#[test]
fn an_endless_row_of_new_connections_starves_nobody() {
    let mut script = Script::new("", healthy);
    script.submit(1, 1, &read(0, 100));
    let second = script.submit(1, 1, &read(1, 100));
    for client in 2..200 {
        script.submit(client, 2, &reads(client as u32));
        script.pass(if client < 4 { ms(0) } else { ms(38) });
    }
    assert_eq!(script.wait(second).answer.outcome, Outcome::Ok);
}

#[test]
fn a_debt_is_forgotten_while_the_line_is_idle() {
    let mut script = Script::new("", |a, pdu| if a == 9 { Vec::new() } else { healthy(a, pdu) });
    script.ask(9, &read(0, 1));
    script.pass(MINUTE);
    (0..16).for_each(|n| _ = script.submit(1, 1, &reads(n)));
    assert!(script.expect(2, &read(0, 1)) < ms(70));
}

#[test]
fn high_priority_goes_first_and_leaves_the_others_a_fifth() {
    let mut script = Script::new("", healthy);
    (1..=50).for_each(|client| _ = script.submit(client, 1, &reads(client as u32)));
    script.pass(ms(1));
    for _ in 0..5 {
        let ticket = script.world.submit(0, Priority::High, 2, &read(0, 8));
        assert!(script.wait(ticket).took < ms(80));
    }
    let high = Poller { priority: Priority::High, ..poller(1, 1, 4, reads) };
    assert_eq!(
        shares(
            &mut Script::new("", healthy),
            [high, poller(2, 2, 1, reads), poller(3, 3, 1, reads)]
        ),
        [80, 10, 10]
    );
}

#[test]
fn a_half_closed_connections_reads_go_last_and_a_closed_ones_not_at_all() {
    let mut script = Script::new("", healthy);
    let tickets =
        queue(&mut script, &[(1, reads(1)), (2, write(0, 1)), (3, reads(3)), (3, reads(4))]);
    script.world.engine.half_close(1, script.world.now);
    script.world.engine.close(2, script.world.now);
    script.wait(tickets[0]);
    assert_eq!(script.asked(), [reads(3), reads(4), reads(1)]);
    assert_eq!(script.wait(tickets[1]).answer.outcome, Outcome::Cancelled);
}

#[test]
fn equal_reads_share_a_transaction_but_nobody_joins_one_on_the_wire_or_passes_its_own_write() {
    let mut script = Script::new("", healthy);
    let first = script.submit(1, 1, &reads(0));
    script.pass(ms(1));
    let tickets = [2, 3, 6].map(|client| script.submit(client, 1, &reads(0)));
    assert_eq!(script.wait(first).answer.source, Source::Line);
    assert_eq!(
        tickets.map(|ticket| script.wait(ticket).answer.source),
        [Source::Line, Source::Shared, Source::Shared]
    );

    let tickets =
        queue(&mut script, &[(4, reads(0)), (5, reads(1)), (5, write(0, 1)), (5, reads(0))]);
    script.wait(tickets[3]);
    assert_eq!(script.asked(), [reads(0), reads(1), write(0, 1), reads(0)]);
}

#[test]
fn touching_reads_merge_within_the_protocols_limit_and_each_gets_its_slice() {
    let bits = |offset, count| request::simple(1, offset, count);
    for (requests, wanted) in [
        (
            vec![read(5, 1), read(7, 2), read(3, 1), read(4, 3), read(10, 1)],
            vec![read(3, 6), read(10, 1)],
        ),
        (vec![read(0, 100), read(100, 26), read(100, 25)], vec![read(0, 125), read(100, 26)]),
        (vec![bits(3, 9), bits(12, 1), read(13, 1), bits(0, 5)], vec![bits(0, 13), read(13, 1)]),
    ] {
        let mut script = Script::new("merge_reads = true", healthy);
        let tickets = queue(&mut script, &(1..).zip(requests.clone()).collect::<Vec<_>>());
        for (ticket, request) in tickets.into_iter().zip(requests) {
            assert_eq!(script.wait(ticket).answer.reply.unwrap(), answer(1, &request));
        }
        assert_eq!(script.asked(), wanted);
    }
}

#[test]
fn a_slave_that_refuses_or_ignores_a_merged_read_is_asked_singly_from_then_on() {
    for refusal in [vec![(0, rtu::encode(1, &[0x83, 3]))], Vec::new()] {
        let slaves =
            move |a, pdu: &[u8]| if pdu == read(0, 2) { refusal.clone() } else { healthy(a, pdu) };
        let mut script = Script::new("merge_reads = true", slaves);
        for transactions in [3, 2] {
            for ticket in queue(&mut script, &[(1, read(0, 1)), (2, read(1, 1))]) {
                assert_eq!(script.wait(ticket).answer.outcome, Outcome::Ok);
            }
            assert_eq!(script.sent.len(), transactions);
        }
    }
}

#[test]
fn the_cache_ends_with_age_a_write_or_a_broadcast_and_holds_no_exception() {
    let mut script = Script::new("cache = \"1s\"\n[slave.twin]\nunit = 11\naddress = 1", healthy);
    let is_cached = |script: &mut Script| script.ask(1, &read(0, 1)).answer.source == Source::Cache;
    assert!(!is_cached(&mut script) && is_cached(&mut script));
    for (unit, survives) in [(2, true), (1, false), (11, false), (0, false)] {
        script.ask(unit, &write(5, 1));
        assert_eq!(is_cached(&mut script), survives, "unit {unit}");
    }
    script.pass(ms(1000));
    assert!(!is_cached(&mut script));
    script.ask(1, &[7]);
    assert_eq!(script.ask(1, &[7]).answer.source, Source::Line);
}

#[test]
fn the_cache_is_bounded() {
    let mut script = Script::new("baud = 115200\ncache = \"1h\"", healthy);
    (0..=1024).for_each(|offset| _ = script.expect(1, &read(offset, 1)));
    assert_eq!(
        [1, 0].map(|offset| script.ask(1, &read(offset, 1)).answer.source),
        [Source::Cache, Source::Line]
    );
}

#[test]
fn a_timeout_does_not_lock_its_connection_out_of_a_busy_line() {
    let mut script = Script::new("", |a, pdu| if a == 9 { Vec::new() } else { healthy(a, pdu) });
    let mut pollers: Vec<Poller> = (1..=20).map(|client| poller(client, 1, 1, reads)).collect();
    pollers.push(poller(0, 2, 1, writes));
    script.submit(0, 9, &read(0, 1));
    script.poll(&mut pollers, ms(8000));
    assert!(pollers[20].served >= 3);
}

#[test]
fn a_write_that_its_client_gave_up_on_does_not_land_after_the_new_connections() {
    let mut script = Script::new("", |a, pdu| if a == 8 { Vec::new() } else { healthy(a, pdu) });
    script.submit(1, 8, &read(0, 1));
    script.submit(5, 2, &read(0, 1));
    script.pass(ms(793));
    let old = queue(&mut script, &[(1, write(0, 1))])[0];
    script.world.engine.half_close(1, script.world.now);
    let new = script.submit(2, 1, &write(0, 0xFF));
    script.wait(old);
    script.wait(new);
    assert_eq!(script.asked().pop(), Some(write(0, 0xFF)));
}

#[test]
fn one_connections_equal_or_overlapping_reads_each_reach_the_slave() {
    for keys in ["", "merge_reads = true"] {
        let mut script = Script::new(keys, healthy);
        let requests = [read(0, 2), read(0, 2), read(1, 2), read(1, 2)];
        let tickets = queue(&mut script, &requests.clone().map(|request| (1, request)));
        script.wait(tickets[3]);
        assert_eq!(script.asked(), requests);
    }
}

#[test]
fn max_block_bounds_a_merged_read() {
    let mut script = Script::new("merge_reads = true\nmax_block = 4", healthy);
    let tickets = queue(
        &mut script,
        &[(1, read(0, 2)), (2, read(2, 2)), (3, read(4, 2)), (4, read(9, 8)), (5, read(9, 8))],
    );
    script.wait(tickets[4]);
    assert_eq!(script.asked(), [read(0, 4), read(4, 2), read(9, 8)]);
}
