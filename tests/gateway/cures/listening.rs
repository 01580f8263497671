//! A line that has another master.

use crate::harness::*;
use crate::listening::{LISTENING, await_served, exchange, retap, tap};

#[test]
fn another_master_is_recognised_and_listening_cures_it() {
    let site = Site::new();
    let (mut master, gateway) = tap(&site, "");
    (0..3).for_each(|_| exchange(&mut master, 7, &read(30, 2)));
    let hint = gateway.await_hint("other_master", "`listen_only = true`");
    assert!(hint["finding"].as_str().unwrap().ends_with("7 for function 3 at offsets 30-31"));
    retap(&site, &gateway, LISTENING);
    await_served(&mut master, &gateway, 7, &read(30, 2));
    assert_eq!(gateway.hint("other_master", ""), None);
}

#[test]
fn a_wrong_speed_is_named_and_the_masters_cures_it() {
    let site = Site::new();
    let (mut master, gateway) = tap(&site, LISTENING);
    eventually("the speed is named", || {
        (0..20).for_each(|_| master.say_at(19200, 1, &read(0, 1)));
        gateway.hint("wrong_speed", "`baud`").is_some()
    });
    retap(&site, &gateway, &format!("{LISTENING}\nbaud = 19200"));
    let mut client = gateway.client();
    eventually("the read is served", || {
        master.say_at(19200, 1, &read(0, 1));
        master.say_at(19200, 1, &answer(1, &read(0, 1)));
        client.ask(1, &read(0, 1)) == answer(1, &read(0, 1))
    });
    assert_eq!(gateway.hint("wrong_speed", ""), None);
}

#[test]
fn a_read_that_was_never_overheard_is_told_what_is_and_that_is_served() {
    let site = Site::new();
    let (mut master, gateway) = tap(&site, LISTENING);
    let mut client = gateway.client();
    client.ask(2, &read(0, 2));
    gateway.await_hint("not_overheard", "No value has been overheard yet");
    exchange(&mut master, 1, &read(10, 8));
    gateway.await_hint("not_overheard", "only from address 1.");
    client.ask(1, &read(16, 4));
    gateway.await_hint("not_overheard", "holding 10-17.");
    client.expect(1, &read(10, 8));
    await_served(&mut master, &gateway, 1, &read(16, 4));
    gateway.await_no_hint();
}

#[test]
fn the_cache_that_a_hint_suggests_outlasts_the_masters_period() {
    let site = Site::new();
    let (mut master, gateway) = tap(&site, "listen_only = true\ncache = \"1ms\"");
    for _ in 0..2 {
        exchange(&mut master, 1, &read(0, 2));
        std::thread::sleep(ms(700));
    }
    let mut client = gateway.client();
    assert_eq!(client.ask(1, &read(0, 2)), [0x83, 0x0B]);
    let advice = gateway.await_advice("not_fresh", "`cache = ");
    retap(&site, &gateway, &format!("listen_only = true\n{}", advice.split('`').nth(1).unwrap()));
    await_served(&mut master, &gateway, 1, &read(0, 2));
    std::thread::sleep(ms(700));
    client.expect(1, &read(0, 2));
    gateway.await_no_hint();
}
