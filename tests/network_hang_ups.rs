//! Devices on the network that hang up early, and answer all the same.

mod remote;
mod support;

use std::sync::atomic::Ordering::Relaxed;
use std::thread::sleep;
use std::time::Instant;

use remote::Step::{HangUp, Pause, Send};
use remote::*;
use support::*;

const UP: &str = "rtugate_bus_up";

#[test]
fn a_device_that_hangs_up_a_moment_after_each_reply_gets_its_writes_and_each_once() {
    for moment in [20, 150] {
        let remote = Remote::tcp(move |asked| vec![Send(asked.reply()), Pause(ms(moment)), HangUp]);
        let (_site, gateway) = remote.gateway("");
        let mut client = gateway.client();
        let is_confirmed = |offset: &u16| {
            client.ask(1, &read(0, 1));
            client.ask(1, &write(*offset, 1)) == write(*offset, 1)
        };
        let confirmed = (0..12).filter(is_confirmed).count();
        assert!(confirmed >= 8, "{confirmed}");
        assert_eq!(remote.asked().iter().filter(|asked| asked.pdu[0] == 6).count(), confirmed);
        gateway.await_log("hangs up after each reply");
    }
}

#[test]
fn a_device_that_hangs_up_after_a_very_short_idle_time_is_served() {
    let habits = Habits { idle_timeout: Some(ms(70)), ..Habits::of("tcp") };
    let remote = Remote::new(habits, prompt).plug();
    let (_site, gateway) = remote.gateway("");
    eventually("it has hung up unasked", || remote.connections() >= 3);
    let mut client = gateway.client();
    let is_confirmed = |offset: &u16| {
        sleep(ms(330));
        client.ask(1, &write(*offset, 1)) == write(*offset, 1)
    };
    let confirmed = (0..8).filter(is_confirmed).count();
    assert!(confirmed >= 6, "{confirmed}");
    assert_eq!(remote.asked().len(), confirmed);
    gateway.await_metric(UP, &[], 1.0);
}

#[test]
fn a_busy_device_that_takes_a_moment_to_hang_up_is_not_hammered_either() {
    let (remote, busy) = Remote::taken(vec![Pause(ms(40)), HangUp]);
    let (began, (_site, gateway)) = (Instant::now(), remote.gateway(""));
    gateway.await_log("Another client may have its only connection");
    let mut client = gateway.client();
    while began.elapsed() < ms(4000) {
        assert!(matches!(client.ask(1, &read(0, 1))[..], [0x83, 0x0A | 0x0B]));
    }
    assert!(remote.connections() as u64 <= 6 + began.elapsed().as_secs());
    assert_eq!(gateway.metric(UP, &[]), 0.0);
    busy.store(false, Relaxed);
    eventually("it is served", || client.ask(1, &read(0, 1))[0] == 3);
}

#[test]
fn a_device_that_hangs_up_on_some_requests_is_soon_connected_again_and_stays_up() {
    let remote = Remote::tcp(|asked| if asked.pdu[0] == 6 { vec![HangUp] } else { prompt(asked) });
    let (_site, gateway) = remote.gateway("offline_after = 0");
    let (mut bad, mut good) = (gateway.client(), gateway.client());
    good.expect(1, &read(0, 1));
    let began = Instant::now();
    (0..10).for_each(|offset| assert_eq!(bad.ask(1, &write(offset, 1)), [0x86, 0x0B]));
    good.expect(1, &read(0, 1));
    assert!((ms(800)..ms(8000)).contains(&began.elapsed()), "{:?}", began.elapsed());
    gateway.await_log("hangs up on some requests");
    assert!(!gateway.log().contains("connect_delay"));
    assert_eq!(gateway.metric("rtugate_bus_losses_total", &[]), 0.0);
}

#[test]
fn a_device_that_hangs_up_after_each_reply_is_served_again_after_missed_reads() {
    let remote = Remote::tcp(|asked| match asked.pdu == read(9, 1) {
        true => Vec::new(),
        false => vec![Send(asked.reply()), Pause(ms(20)), HangUp],
    });
    let (_site, gateway) = remote.gateway("timeout = \"1s\"\nlate_window = \"0s\"");
    let mut client = gateway.client();
    (0..2).for_each(|_| assert_eq!(client.ask(1, &read(9, 1)), [0x83, 0x0B]));
    let served = (0..8).filter(|&offset| client.ask(1, &read(offset, 1))[0] == 3).count();
    assert!(served >= 6, "{served}");
}
