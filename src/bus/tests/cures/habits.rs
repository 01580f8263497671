//! Slaves with odd replies, and slaves that miss requests.

use super::super::slaves::write;
use super::*;

/// A coin that is the same on every run, and falls true once in `times`.
fn one_in(times: u32, mut seed: u32) -> impl FnMut() -> bool {
    move || {
        seed = seed.wrapping_mul(1_664_525).wrapping_add(1_013_904_223);
        (seed >> 16).is_multiple_of(times)
    }
}

#[test]
fn an_odd_reply_gets_its_key_and_the_cable_is_not_blamed() {
    type Odd = fn(&Heard) -> Vec<u8>;
    let swapped: Odd = |it| {
        let mut frame = good(1, &it.pdu);
        let end = frame.len();
        frame.swap(end - 2, end - 1);
        frame
    };
    let cases: [(Odd, &str, &str, &str); 3] = [
        (|it| rtu::encode(0x51, &answer(1, &it.pdu)), "reply_address", "81", "mismatch"),
        (swapped, "reply_crc", "\"swapped\"", "crc"),
        (
            |it| {
                if it.pdu[0] == 6 {
                    rtu::encode(1, &[6, it.pdu[3], it.pdu[4]])
                } else {
                    good(1, &it.pdu)
                }
            },
            "strict",
            "false",
            "mismatch",
        ),
    ];
    for (odd, key, value, label) in cases {
        let alone = vec![(1, read(0, 1)), (1, write(4, 7))];
        for list in [alone.clone(), [alone, reads(&[(2, 0), (3, 0)])].concat()] {
            let slaves =
                move |it: &Heard| if it.address == 1 { vec![(5, odd(it))] } else { reply(it) };
            let mut site = Site::new(&[], slaves);
            site.poll(&list, 1000, 40);
            let words = site.expect(&[key]);
            let faults =
                serde_json::to_value(site.report().buses[0].slaves[0].total.faults).unwrap();
            assert_eq!(faults.as_object().unwrap().keys().collect::<Vec<_>>(), [label]);
            site.cure(&words, &[&format!("{key} = {value}")], &list, 1000);
            site.expect_no_fault();
        }
    }
}

#[test]
fn a_whole_request_as_confirmation_and_an_ascii_reply_with_an_angle_get_strict() {
    let several = vec![0x10, 0, 2, 0, 1, 2, 0x12, 0x34];
    let repeats = |it: &Heard| match it.pdu[0] {
        0x10 => vec![(5, rtu::encode(1, &it.pdu))],
        _ => reply(it),
    };
    let angle =
        |it: &Heard| vec![(5, [b">", &ascii::encode(1, &answer(1, &it.pdu))[1..]].concat())];
    for (mut site, list) in [
        (Site::new(&[], repeats), vec![(1, read(0, 1)), (1, several)]),
        (Site::new(&["framing = \"ascii\""], angle), reads(&[(1, 0)])),
    ] {
        site.poll(&list, 2000, 40);
        site.cure(&site.expect(&["strict"]), &["strict = false"], &list, 2000);
        site.expect_no_fault();
    }
}

#[test]
fn a_slave_that_needs_silence_after_others_gets_a_gap() {
    let setting = "gap = \"100ms\"";
    for needs in [30, 100] {
        let mut site =
            Site::new(&[], move |it| reply_if(it.address != 1 || it.gap >= ms(needs), it));
        // Half of the time, the same request has the line to itself.
        let list = reads(&[(2, 0), (1, 0)]);
        for _ in 0..5 {
            site.poll(&list, 3000, 1);
            site.poll(&reads(&[(1, 0)]), 3000, 1);
        }
        let words = site.expect(&["slave_misses"]);
        assert!(site.logged.iter().any(|hint| hint.advice.contains(setting)));
        site.cure(&words, &[setting], &list, 3000);
        site.expect_no_fault();
    }
}

#[test]
fn a_gap_that_is_set_and_too_short_is_not_advised_again() {
    let mut site = Site::new(&[], |it| reply_if(it.address != 1 || it.gap >= ms(150), it));
    site.set(&["gap = \"100ms\""]);
    let list = reads(&[(2, 0), (1, 0)]);
    for _ in 0..5 {
        site.poll(&list, 3000, 1);
        site.poll(&reads(&[(1, 0)]), 3000, 1);
    }
    site.cure(&site.expect(&["slave_misses"]), &["gap = \"200ms\""], &list, 3000);
    site.expect_no_fault();
}

#[test]
fn a_slave_that_never_gets_its_pause_or_its_wake_up_looks_dead_and_the_key_is_named() {
    let mut site = Site::new(&[], |it| reply_if(it.address != 1 || it.gap >= ms(100), it));
    let list = reads(&[(2, 0), (1, 0)]);
    site.poll(&list, 3000, 30);
    site.cure(&site.expect(&["slave_offline"]), &["gap = \"100ms\""], &list, 3000);
    site.expect_no_fault();

    let (mut site, list) = (Site::new(&[], sleepy()), reads(&[(1, 0)]));
    site.poll(&list, 15_000, 60);
    site.cure(&site.expect(&["bus_silent"]), &["retry_silence = true"], &list, 15_000);
    site.expect(&[]);
}

/// Needs a second after each of its replies.
fn hurried() -> impl FnMut(&Heard) -> Bursts {
    let mut ready = Duration::ZERO;
    move |it| {
        let hears = it.address != 1 || it.at >= ready;
        if hears && it.address == 1 {
            ready = it.at + ms(1000);
        }
        reply_if(hears, it)
    }
}

#[test]
fn a_slave_that_needs_time_after_its_own_reply_gets_a_rest() {
    // In a fixed list, it is always the same request that comes too soon.
    for (list, period, kind) in [
        (reads(&[(1, 0)]), 0, "slave_misses"),
        (reads(&[(1, 0), (1, 1), (2, 0)]), 10_000, "request_ignored"),
    ] {
        let mut site = Site::new(&[], hurried());
        site.poll(&list, period, 60);
        let words = site.expect(&[kind]);
        assert!(site.logged.last().unwrap().advice.contains("`rest"));
        site.cure(&words, &["rest = \"1s\""], &list, period);
        site.expect_no_fault();
    }
}

#[test]
fn where_a_gap_and_a_rest_both_fit_the_hint_names_both_and_then_the_one_that_is_left() {
    for (count, period) in [(2, 500), (5, 500), (2, 15_000), (5, 15_000), (12, 60_000)] {
        let list: List = (0..count).flat_map(|at| reads(&[(1, at * 10), (2, at * 10)])).collect();
        let (mut site, seconds) = (Site::new(&[], hurried()), (period / 100).max(60));
        site.poll(&list, period, seconds);
        let (gap, rest) = ("gap = \"100ms\"", "rest = \"1s\"");
        let words = site.advice();
        assert!(words.contains(gap) && words.contains(rest), "{count}, {period}: {words}");
        site.set(&[gap]);
        site.poll(&list, period, seconds);
        let words = site.advice();
        assert!(!words.contains("`gap"), "{count}, {period}: {words}");
        site.cure(&words, &[rest], &list, period);
        site.expect_no_fault();
    }
}

/// Sleeps after 3 s, and the first frame only wakes it.
fn sleepy() -> impl FnMut(&Heard) -> Bursts {
    let mut awake_until = Duration::ZERO;
    move |it| reply_if(std::mem::replace(&mut awake_until, it.at + ms(3000)) > it.at, it)
}

#[test]
fn a_slave_that_must_be_woken_gets_retry_silence() {
    for (list, kind) in
        [(reads(&[(1, 0), (1, 0)]), "slave_misses"), (reads(&[(1, 0), (1, 1)]), "request_ignored")]
    {
        let mut site = Site::new(&[], sleepy());
        site.poll(&list, 30_000, 150);
        let words = site.expect(&[kind]);
        assert!(words.contains("wake"), "{words}");
        site.cure(&words, &["retry_silence = true"], &list, 30_000);
        site.expect(&[]);
    }
}

#[test]
fn random_misses_get_retry_silence_and_no_pause_whatever_the_order_of_polls() {
    let list = reads(&[(1, 0), (1, 1), (2, 0), (1, 2)]);
    for seed in 0..20 {
        // One retry cures a miss only if the slave answers that, and the repeat which proves that
        // the answer was no late reply.
        let (mut coin, mut answers) = (one_in(8, seed), 0);
        let mut site = Site::new(&[], move |it| {
            let misses = it.address == 1 && answers >= 2 && coin();
            answers = if misses { 0 } else { answers + u32::from(it.address == 1) };
            reply_if(!misses, it)
        })
        .in_lumps();
        site.poll(&list, 2000, 120);
        let words = site.expect(&["slave_misses"]);
        assert!(words.contains("no pattern"), "seed {seed}: {words}");
        site.cure(&words, &["retry_silence = true"], &list, 2000);
        site.expect(&[]);
    }
}

#[test]
fn misses_that_outlast_the_repeats_get_more_retries() {
    // Three in a row, and then at least one answer.
    let (mut coin, mut left) = (one_in(6, 1), 0_u32);
    let keys = ["retry_silence = true", "retries = 1", "offline_after = 0"];
    let mut site = Site::new(&keys, move |it| {
        left = if left == 0 && coin() { 4 } else { left.saturating_sub(1) };
        reply_if(left <= 1, it)
    });
    let list = reads(&[(1, 0)]);
    site.poll(&list, 10_000, 900);
    site.cure(&site.expect(&["slave_misses"]), &["retries = 3"], &list, 10_000);
}

#[test]
fn a_slave_that_misses_the_frame_after_a_dead_neighbours_is_cured() {
    // It waits for the neighbour's reply: for 500 ms, or for good.
    for (timeout, patience, setting) in [
        ("timeout = \"200ms\"", 500, "gap = \"600ms\""),
        ("timeout = \"750ms\"", 60_000, "retry_silence = true"),
    ] {
        let mut deaf_until = Duration::ZERO;
        let mut site = Site::new(&[timeout, "offline_after = 0"], move |it| {
            let next = if it.address == 9 { it.at + ms(patience) } else { Duration::ZERO };
            reply_if(std::mem::replace(&mut deaf_until, next) <= it.at && it.address != 9, it)
        });
        let list = reads(&[(1, 0), (9, 0), (1, 0)]);
        site.poll(&list, 5000, 40);
        site.expect(&["slave_offline", "slave_misses"]);
        site.cure(&site.report().hints[1].advice, &[setting], &list, 5000);
        site.expect(&["slave_offline"]);
    }
}

#[test]
fn a_request_that_is_always_ignored_is_named_without_its_data_until_the_client_drops_it() {
    let mut site = Site::new(&[], |it| reply_if(it.pdu[0] == 3 && it.pdu[1] == 0, it));
    let mut list = reads(&[(1, 0), (1, 1), (1, 2)]);
    list.splice(2..2, [(1, read(999, 2)), (1, write(40, 31_337))]);
    site.poll(&list, 15_000, 120);
    let words = site.expect(&["request_ignored"]);
    assert!(words.contains("function 3 at offsets 999-1000, function 6 at offset 40."), "{words}");
    assert!(!words.contains("31337") && !words.contains("retry_silence"), "{words}");
    assert_eq!(site.logged.last().unwrap().kind, "request_ignored");
    site.poll(&reads(&[(1, 0), (1, 1), (1, 2)]), 15_000, 620);
    site.expect_no_fault();
}

#[test]
fn a_slave_that_is_off_every_night_has_no_habit() {
    let mut site =
        Site::new(&[], |it| reply_if(it.address != 1 || it.at.as_secs() % 600 < 300, it));
    site.poll(&reads(&[(1, 0), (1, 1), (2, 0), (1, 2)]), 15_000, 600 * 12 + 100);
    site.expect(&[]);
    assert!(site.logged.is_empty(), "{:#?}", site.logged);
}

#[test]
fn a_slave_that_lacks_one_form_of_a_write_gets_single_writes() {
    let several = |function, data: &[u8]| crate::protocol::request::multiple(function, 4, 1, data);
    for (request, code, kind, value) in [
        (write(4, 7), Some(1), "single_writes", "as-multiple"),
        (vec![5, 0, 4, 0xFF, 0], Some(1), "single_writes", "as-multiple"),
        (several(16, &[0, 7]), Some(3), "single_writes", "as-single"),
        (several(15, &[1]), Some(1), "single_writes", "as-single"),
        (write(4, 7), None, "request_ignored", "as-multiple"),
    ] {
        let lacks = request[0];
        let mut site = Site::new(&[], move |it| match it.pdu[0] == lacks {
            true => Vec::from_iter(code.map(|code| (5, rtu::encode(1, &[lacks | 0x80, code])))),
            false => reply(it),
        });
        let list = vec![(1, read(0, 1)), (1, request)];
        site.poll(&list, 5000, 30);
        assert_eq!(site.logged.last().unwrap().kind, kind);
        site.cure(&site.expect(&[kind]), &[&format!("single_writes = \"{value}\"")], &list, 5000);
        site.expect_no_fault();
    }
}
