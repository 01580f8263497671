//! Reading ahead.

use std::time::Duration;

use super::ms;
use super::script::{Bursts, Poller, Script, healthy, poller};
use super::sharing::MINUTE;
use super::slaves::{flipped, good, read, write};
use super::world::{TCP, World};
use crate::exchange::{BusEvent, Outcome, Source};
use crate::protocol::{request, rtu, word};

const BLOCKS: &str = "cache = \"1s\"\nread_ahead = \"blocks\"";
const POLL: &str = "cache = \"1s\"\nread_ahead = \"poll\"";

/// Reads pairs of registers, and then waits until they are stale. Returns what reached the line.
fn sweep(script: &mut Script, offsets: impl IntoIterator<Item = u16>) -> Vec<Vec<u8>> {
    offsets.into_iter().for_each(|offset| _ = script.expect(1, &read(offset, 2)));
    script.pass(ms(1100));
    script.asked()
}

fn pairs(count: u16) -> impl Iterator<Item = u16> + Clone {
    (0..count).map(|index| 2 * index)
}

#[test]
fn a_sweep_becomes_blocks_that_end_where_reads_do() {
    for device in ["/dev/null", TCP] {
        let mut script = Script::on(device, &format!("{BLOCKS}\nmax_block = 25"), healthy);
        let offsets = pairs(20).chain([42, 43]);
        assert_eq!(sweep(&mut script, offsets.clone()).len(), 22);
        assert_eq!(sweep(&mut script, offsets), [read(0, 24), read(24, 16), read(42, 3)]);
        // Half of a value is nothing that the slave is known to answer.
        script.expect(1, &read(0, 2));
        assert_eq!(script.ask(1, &read(1, 1)).answer.source, Source::Line);
    }
}

#[test]
fn bits_are_cut_from_a_block_at_any_offset() {
    let mut script = Script::new(BLOCKS, healthy);
    for transactions in [20, 1] {
        (0..20).for_each(|index| _ = script.expect(1, &request::simple(2, 3 + 5 * index, 5)));
        assert_eq!(sweep(&mut script, []).len(), transactions);
    }
}

#[test]
fn a_block_is_never_so_long_that_it_arrives_stale() {
    let mut script = Script::new("cache = \"100ms\"\nread_ahead = \"blocks\"", healthy);
    sweep(&mut script, pairs(60));
    assert_eq!(sweep(&mut script, pairs(60)).len(), 6);
}

#[test]
fn a_slave_that_cannot_do_a_block_gets_smaller_ones_and_larger_ones_later() {
    let refusals: [fn(&[u8]) -> Bursts; 3] = [
        |_| vec![(0, rtu::encode(1, &[0x83, 2]))],
        |_| Vec::new(),
        |pdu| vec![(0, flipped(good(1, pdu), 9))],
    ];
    for (refusal, keys) in
        refusals.into_iter().flat_map(|refusal| [(refusal, BLOCKS), (refusal, POLL)])
    {
        let slaves = move |a, pdu: &[u8]| {
            if word(pdu, 3) > Some(9) { refusal(pdu) } else { healthy(a, pdu) }
        };
        let mut script = Script::new(&format!("{keys}\noffline_after = 1"), slaves).in_lumps();
        let counts = |script: &mut Script| {
            sweep(script, pairs(16)).iter().map(|pdu| word(pdu, 3).unwrap()).max()
        };
        (0..5).for_each(|_| _ = counts(&mut script));
        assert!(matches!(counts(&mut script), Some(4..=8)));
        assert!(!script.world.engine.events.contains(&BusEvent::Slave {
            address: 1,
            up: false,
            state: crate::exchange::SlaveState::Offline
        }));
        script.slaves = Box::new(healthy);
        for _ in 0..7 {
            script.pass(5 * MINUTE);
            counts(&mut script);
        }
        assert_eq!(counts(&mut script), Some(32));
    }
}

#[test]
fn a_night_without_power_does_not_shrink_blocks() {
    let mut script = Script::new(BLOCKS, healthy);
    sweep(&mut script, pairs(8));
    script.slaves = Box::new(|_, _| Vec::new());
    pairs(8)
        .for_each(|offset| assert_ne!(script.ask(1, &read(offset, 2)).answer.outcome, Outcome::Ok));
    script.slaves = Box::new(healthy);
    script.pass(MINUTE);
    sweep(&mut script, pairs(8).skip(3).chain(pairs(3)));
    assert_eq!(sweep(&mut script, pairs(8)), [read(0, 16)]);
}

#[test]
fn polled_blocks_are_always_fresh_and_refreshed_no_more_than_that_needs() {
    let mut script = Script::new(POLL, |a, pdu| vec![(20, good(a, pdu))]);
    (1..=4).for_each(|unit| _ = script.expect(unit, &read(0, 8)));
    script.asked();
    for step in 0..600 {
        script.pass(ms(100));
        assert_eq!(script.expect(1 + (step % 4) as u8, &read(0, 8)), Duration::ZERO);
    }
    let refreshes = script.asked().len();
    assert!((4 * 60..4 * 80).contains(&refreshes), "{refreshes}");
    let background =
        script.world.engine.events.iter().filter(|event| matches!(event, BusEvent::Background(_)));
    assert!(background.count().abs_diff(refreshes) <= 1);
}

#[test]
fn polling_stops_for_a_forgotten_range_a_dead_slave_and_new_settings() {
    type Stop = fn(&mut Script);
    let stops: [(Stop, u32, usize); 3] = [
        (|_| {}, 10, 750),
        (|script| script.slaves = Box::new(|_, _| Vec::new()), 1, 2),
        (|script| script.reload("/dev/null", "cache = \"1s\""), 0, 0),
    ];
    for (stop, minutes, most) in stops {
        let mut script = Script::new(POLL, healthy);
        sweep(&mut script, pairs(4));
        script.pass(ms(100));
        stop(&mut script);
        script.asked();
        script.pass(MINUTE * minutes);
        assert!(script.asked().len() <= most);
        script.pass(MINUTE);
        assert!(script.sent.is_empty());
    }
}

#[test]
fn with_its_recipe_a_plc_that_cannot_wait_waits_only_for_its_first_read() {
    let recipe = include_str!("../../../docs/recipes.md").split("## Serve a PLC that").nth(1);
    let recipe = recipe.unwrap().split("```").nth(1).unwrap().trim_start_matches("toml");
    let config = crate::config::parse_bytes(recipe.as_bytes()).unwrap();
    let reply_within = config.listeners[0].serial.as_ref().unwrap().reply_within;
    let mut script = Script::of(World::with(config), Box::new(|a, pdu| vec![(500, good(a, pdu))]));
    (script.lump, script.world.patience) = (300, Some(reply_within));
    script.pass(ms(1000));
    assert!(script.expect(1, &read(0, 3)) > reply_within);
    // Up to twice as long as `cache`, and so at every point of a refresh.
    for pause in (100..=6000).step_by(100) {
        script.pass(ms(pause));
        assert_eq!(script.expect(1, &read(0, 3)), Duration::ZERO, "after {pause} ms");
    }
}

#[test]
fn a_write_empties_the_memory_and_it_is_filled_again() {
    for unit in [1, 0] {
        let mut script = Script::new(POLL, healthy);
        sweep(&mut script, pairs(4));
        script.ask(unit, &write(50, 1));
        assert_eq!(script.ask(1, &read(2, 2)).answer.source, Source::Line);
        script.ask(unit, &write(50, 1));
        script.pass(ms(200));
        assert_eq!(script.ask(1, &read(2, 2)).answer.source, Source::Cache);
    }
}

#[test]
fn on_a_line_that_cannot_keep_up_a_client_waits_for_one_refresh_and_rests_hold() {
    let keys = format!("{POLL}\n[slave.inverter]\nunit = 1\nrest = \"300ms\"");
    let mut script = Script::new(&keys, healthy).in_lumps();
    (1..=20).for_each(|unit| _ = script.expect(unit, &read(0, 50)));
    let one = ms(130);
    let mut pollers = [Poller { rest: ms(70), ..poller(1, 30, 1, |n| write(0, n as u16)) }];
    script.poll(&mut pollers, MINUTE);
    assert!(pollers[0].longest_wait < one + ms(35), "{:?}", pollers[0].longest_wait);
    (1..=20).for_each(|unit| _ = script.expect(unit, &read(0, 50)));
    let own: Vec<_> = script.sent.iter().filter(|sent| sent.address == 1).collect();
    assert!(own.len() > 10 && own.windows(2).all(|pair| pair[1].at >= pair[0].end + ms(300)));

    script.asked();
    (0..50).for_each(|value| _ = script.expect(30, &write(0, value)));
    assert_eq!(script.asked().len(), 50, "a client that asks on at once has the line to itself");
}

#[test]
fn a_read_is_not_widened_to_another_clients_range_beyond_max_block() {
    let mut script = Script::new(&format!("{BLOCKS}\nmax_block = 10"), healthy);
    script.expect(1, &read(0, 125));
    for _ in 0..3 {
        sweep(&mut script, []);
        assert_eq!(sweep(&mut script, [0]), [read(0, 2)]);
    }
}

#[test]
fn nor_to_one_that_the_slave_has_begun_to_ignore() {
    let mut script = Script::new(BLOCKS, healthy);
    script.expect(1, &read(0, 20));
    sweep(&mut script, [0]);
    script.slaves =
        Box::new(|a, pdu| if word(pdu, 3) > Some(4) { Vec::new() } else { healthy(a, pdu) });
    assert_eq!(sweep(&mut script, [0]), [read(0, 20), read(0, 2)]);
    assert_eq!(sweep(&mut script, [0]), [read(0, 2)]);
}

#[test]
fn no_more_blocks_are_polled_than_the_cache_holds_and_the_latest_are_fresh() {
    let mut script = Script::on(TCP, "cache = \"100s\"\nread_ahead = \"poll\"", healthy);
    (0..1500).for_each(|index| _ = script.expect(1, &read(3 * index, 2)));
    script.asked();
    script.pass(3 * MINUTE);
    assert_eq!(std::collections::BTreeSet::from_iter(script.asked()).len(), 1000);
    for index in 500..1500 {
        assert_eq!(script.ask(1, &read(3 * index, 2)).answer.source, Source::Cache);
    }
}

#[test]
fn a_block_spans_holes_up_to_max_hole_and_sixteen_times_as_many_bits() {
    for keys in [BLOCKS, POLL] {
        let mut script = Script::new(&format!("{keys}\nmax_hole = 4"), healthy);
        sweep(&mut script, [0, 6, 12, 19, 22]);
        let asked = std::collections::BTreeSet::from_iter(sweep(&mut script, [0, 6, 12, 19, 22]));
        assert_eq!(Vec::from_iter(asked), [read(0, 14), read(19, 5)]);
        // What lies in a hole is nothing that a client is known to want.
        assert_eq!(script.ask(1, &read(2, 2)).answer.source, Source::Line);
    }
    for (window, blocks) in [("0-4095", 2), ("0-3, 20-99", 3)] {
        let keys = format!("{BLOCKS}\nmax_hole = 1\nbit_offsets = \"{window}\"");
        let mut script = Script::new(&keys, healthy);
        for transactions in [3, blocks] {
            [0, 20, 41].into_iter().for_each(|at| _ = script.expect(1, &request::simple(1, at, 4)));
            assert_eq!(sweep(&mut script, []).len(), transactions);
        }
    }
}

#[test]
fn a_hole_that_the_slave_refuses_or_ignores_is_found_and_no_read_fails() {
    for is_silent in [false, true] {
        let mut script = Script::new(&format!("{BLOCKS}\nmax_hole = 4"), move |a, pdu| {
            let (first, count) = word(pdu, 1).zip(word(pdu, 3)).unwrap();
            match ((first..first + count).contains(&11), is_silent) {
                (false, _) => healthy(a, pdu),
                (true, false) => vec![(0, rtu::encode(a, &[0x83, 2]))],
                (true, true) => Vec::new(),
            }
        });
        let mut round = |pause| {
            script.pass(pause);
            sweep(&mut script, (0..16).map(|index| 4 * index))
        };
        (0..5).for_each(|_| _ = round(ms(10_000)));
        assert!((0..8).all(|_| round(ms(10_000)).len() <= 5));
        // The holes that were left out in the search are tried again.
        let later = Vec::from_iter((0..120).map(|_| round(ms(30_000))));
        assert!(later[100..].contains(&vec![read(0, 10), read(12, 50)]), "{:?}", &later[100..]);
    }
}
