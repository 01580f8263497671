//! Slow slaves, the port's settings, and a line with too much to do.

use super::super::slaves::write;
use super::*;

pub fn suggested_timeout(words: &str) -> String {
    let (_, rest) = words.split_once("Raise `timeout` to ").unwrap();
    format!("timeout = \"{}\"", rest.split(' ').next().unwrap())
}

#[test]
fn a_slave_of_up_to_ten_timeouts_is_named_with_its_real_delay() {
    for (delay, told) in [(900, "900 ms"), (1700, "1.7 s"), (4000, "4 s"), (7400, "7.4 s")] {
        for period in [0, 15_000] {
            let mut site = Site::new(&[], move |it| vec![(delay, good(1, &it.pdu))]);
            let list = reads(&[(1, 0), (1, 1)]);
            site.poll(&list, period, 120);
            let words = site.expect(&["slave_slow"]);
            assert!(words.contains(&format!("about {told} to")), "{delay}, {period}: {words}");
            site.set(&[&suggested_timeout(&words)]);
            site.expect_service(&list, period);
            assert_eq!(site.faults, 0);
            // Such a slave fills the line, which is another matter.
            assert!(
                site.report().hints.iter().all(|hint| hint.kind == "line_nearly_full"),
                "{:#?}",
                site.report().hints
            );
        }
    }
}

#[test]
fn a_slave_that_is_not_prompt_and_loses_a_vendor_request_is_cured_by_a_longer_timeout() {
    let mut frames = 0;
    let mut site = Site::new(&[], move |it| {
        frames += 1;
        Vec::from_iter((frames % 30 != 0).then(|| (500, good(1, &it.pdu))))
    });
    let list = vec![(1, vec![0x41, 1])];
    site.poll(&list, 2000, 80);
    assert!(site.expect(&["slave_held"]).contains("`timeout`") && site.failures > 1);
    site.set(&["timeout = \"1200ms\""]);
    site.poll(&list, 2000, 70);
    site.expect(&[]);
    assert_eq!(site.failures, 1, "only the lost request fails");
}

#[test]
fn a_slow_slave_among_quick_ones_is_the_only_one_that_is_blamed() {
    for (delay, told) in [(1700, "1.7 s"), (4000, "4 s")] {
        let slaves = move |it: &Heard| match it.address {
            1 => vec![(delay, good(1, &it.pdu))],
            _ => reply(it),
        };
        let (mut site, list) = (Site::new(&[], slaves), reads(&[(1, 0), (2, 0), (1, 1), (3, 0)]));
        site.poll(&list, 15_000, 120);
        let words = site.expect(&["slave_slow"]);
        assert!(words.contains(&format!("(address 1) is slow: it takes about {told}")), "{words}");
        site.set(&[&suggested_timeout(&words)]);
        site.expect_service(&list, 15_000);
        site.expect_no_fault();
    }
}

#[test]
fn a_late_reply_that_is_damaged_does_not_add_a_round_to_the_next_ones_delay() {
    let mut count = 0;
    let mut site = Site::new(&["timeout = \"200ms\"", "offline_after = 0"], move |it| {
        let mut frame = good(1, &it.pdu);
        count += 1;
        frame[3] ^= u8::from(count % 4 == 0);
        vec![(320, frame)]
    });
    site.poll(&reads(&[(1, 0)]), 2000, 120);
    let hints = site.report().hints;
    let hint = hints.iter().find(|hint| hint.kind == "slave_slow").unwrap();
    assert!(hint.finding.contains("about 320 ms") && hint.advice.contains("to 400ms"), "{hint:?}");
}

#[test]
fn a_slave_close_to_its_timeout_gets_room() {
    let (mut site, list) = (Site::new(&[], |it| vec![(720, good(1, &it.pdu))]), reads(&[(1, 0)]));
    site.poll(&list, 5000, 20);
    site.set(&[&suggested_timeout(&site.expect(&["slave_nearly_late"]))]);
    site.expect_service(&list, 5000);
    site.expect_no_fault();
}

#[test]
fn echo_is_turned_on_where_the_port_hears_itself_and_off_where_it_does_not() {
    let (mut site, list) = (Site::new(&[], reply), vec![(1, read(0, 1)), (1, write(0, 1))]);
    site.script.echo = <[u8]>::to_vec;
    site.poll(&list, 1000, 10);
    site.cure(&site.expect(&["echo"]), &["echo = true"], &list, 1000);
    site.expect_no_fault();
    site.script.echo = |_| Vec::new();
    site.poll(&list, 1000, 10);
    site.cure(&site.expect(&["echo_missing"]), &["echo = false"], &list, 1000);
    site.expect_no_fault();
}

#[test]
fn replies_that_pause_are_cured_by_byte_timeout() {
    let mut coin = [false, true].into_iter().cycle();
    let mut site = Site::new(&[], move |it| {
        let frame = good(1, &it.pdu);
        let pause = if coin.next() == Some(true) { 300 } else { 0 };
        vec![(5, frame[..12].to_vec()), (pause, frame[12..].to_vec())]
    });
    let list = vec![(1, read(0, 10))];
    site.poll(&list, 2000, 30);
    let hints = site.report().hints;
    assert!(
        hints[0].kind == "truncated" && hints[0].advice.contains("raise `byte_timeout`"),
        "{hints:#?}"
    );
    site.set(&["byte_timeout = \"400ms\""]);
    site.expect_service(&list, 2000);
    site.expect_no_fault();
}

#[test]
fn a_wrong_speed_is_cured_by_baud() {
    let slaves = |it: &Heard| if it.baud == 19_200 { reply(it) } else { vec![(5, vec![0xF8; 9])] };
    let (mut site, list) = (Site::new(&[], slaves), reads(&[(1, 0)]));
    site.poll(&list, 1000, 20);
    assert!(site.expect(&["bus_garbled"]).contains("`baud`"));
    site.set(&["baud = 19200"]);
    site.expect_service(&list, 1000);
    site.expect_no_fault();
}

#[test]
fn an_adapter_that_went_deaf_is_named_and_a_slave_that_was_away_is_not_taken_for_one() {
    let (mut site, list) = (Site::new(&[], reply), reads(&[(1, 0)]));
    site.poll(&list, 1000, 5);
    site.script.world.deaf = true;
    site.poll(&list, 1000, 20);
    assert!(site.expect(&["reopened"]).contains("adapter"));
    let report = site.report();
    assert!(report.buses[0].reopens == 1 && report.faults.iter().any(|it| it.kind == "reopened"));
    site.poll(&list, 1000, 600);
    site.expect_no_fault();

    // The first slave that answers afterwards need not be one that fell silent.
    let (mut site, many) =
        (Site::new(&[], reply), (1..=8).map(|unit| (unit, read(0, 1))).collect());
    site.poll(&many, 5000, 10);
    site.script.world.deaf = true;
    site.poll(&many, 5000, 20);
    site.expect(&["reopened"]);

    let mut site = Site::new(&[], |it| reply_if(!(10..200).contains(&it.at.as_secs()), it));
    site.poll(&list, 1000, 230);
    assert!(site.report().buses[0].reopens > 1);
    site.expect(&[]);
}

#[test]
fn a_line_that_is_nearly_full_is_cured_by_baud_or_by_cache() {
    for setting in ["baud = 38400", "cache = \"1s\""] {
        let (mut site, list) = (Site::new(&[], reply).in_lumps(), vec![(1, read(0, 100))]);
        site.poll(&list, 250, 20);
        let key = setting.split(' ').next().unwrap();
        assert!(site.expect(&["line_nearly_full"]).contains(&format!("`{key}`")));
        site.set(&[setting]);
        site.expect_service(&list, 250);
        site.expect_no_fault();
        let share = site.report().buses[0].load.memory_share.unwrap().0;
        assert!(
            if key == "cache" { (0.7..0.85).contains(&share) } else { share == 0.0 },
            "{share}"
        );
    }
}

#[test]
fn requests_that_find_no_room_are_cured_by_baud() {
    let mut site = Site::new(&["queue_timeout = \"1s\""], reply);
    let rush = |site: &mut Site| {
        site.failures = 0;
        for client in 0..10_u16 {
            site.script.world.submit(client.into(), Priority::Normal, 1, &read(client * 200, 100));
        }
        site.pass_until(site.script.world.now + ms(40_000));
        site.failures
    };
    assert!(rush(&mut site) > 0);
    assert!(site.expect(&["line_full"]).contains("raise `baud`"));
    site.set(&["baud = 38400"]);
    assert_eq!(rush(&mut site), 0);
    site.expect_no_fault();
}

#[test]
fn reads_that_do_not_touch_or_come_only_once_are_no_sweep() {
    let mut site = Site::new(&[], reply);
    site.poll(&(0..40).map(|offset| (1, read(offset, 1))).collect(), 5000, 1);
    site.poll(&(0..40).map(|offset| (1, read(offset * 2, 1))).collect(), 5000, 1);
    site.expect(&[]);
    site.poll(&(0..40).map(|offset| (1, read(offset * 2, 1))).collect(), 5000, 30);
    site.expect(&[]);
}

#[test]
fn a_sweep_in_any_order_gets_read_ahead_which_saves_what_the_hint_says() {
    let mut site = Site::new(&[], |it| vec![(20, good(1, &it.pdu))]);
    let list: List = (0..40).map(|index| (1, read(index * 7 % 40 * 2, 2))).collect();
    site.poll(&list, 10_000, 70);
    let (words, before) = (site.expect(&["read_ahead"]), site.line_time / 7);
    assert!(
        words.contains("1 request in place of 40") && words.contains("about 1.6 s of the 1.8 s"),
        "{words}"
    );
    site.cure(&words, &["read_ahead = \"blocks\"", "cache = \"1s\""], &list, 10_000);
    site.expect_no_fault();
    let saved = before - site.line_time / 7;
    assert!(saved.abs_diff(ms(1600)) < ms(100), "{saved:?} of {before:?}");
    assert!(site.report().buses[0].load.memory_share.unwrap().0 > 0.95);
}

#[test]
fn a_line_that_reading_ahead_keeps_busy_is_not_full() {
    let mut site = Site::new(&["read_ahead = \"poll\"", "cache = \"1s\""], reply).in_lumps();
    site.poll(&(0..4).map(|block| (1, read(block * 200, 100))).collect(), 30_000, 90);
    let load = &site.report().buses[0].load;
    assert!(load.load.0 > 0.85 && load.load.0 - load.background_load.0 < 0.1, "{load:?}");
    site.expect(&[]);
}
