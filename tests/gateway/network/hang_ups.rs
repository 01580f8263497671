//! Devices on the network that hang up early, and answer all the same.

use std::sync::atomic::Ordering::Relaxed;
use std::time::Instant;

use crate::harness::Step::{HangUp, Pause, Send};
use crate::harness::*;

#[test]
fn a_device_that_hangs_up_after_each_reply_is_named_and_gets_no_write_twice() {
    let remote = Remote::tcp(|asked| vec![Send(asked.reply()), HangUp]);
    let (_site, gateway) = remote.gateway("");
    let (mut client, mut confirmed) = (gateway.client(), 0);
    eventually("the log names the habit", || {
        confirmed += usize::from(client.ask(1, &write(0, 1)) == write(0, 1));
        gateway.log().contains("hangs up after each reply")
    });
    assert_eq!(remote.asked().len(), confirmed);
}

#[test]
fn a_busy_device_that_takes_a_moment_to_hang_up_is_not_hammered_either() {
    let (remote, busy) = Remote::taken(vec![Pause(ms(40)), HangUp]);
    let (began, (_site, gateway)) = (Instant::now(), remote.gateway("timeout = \"300ms\""));
    let mut client = gateway.client();
    eventually("the log names the cause", || {
        assert!(matches!(client.ask(1, &read(0, 1))[..], [0x83, 0x0A | 0x0B]));
        gateway.log().contains("its only connection")
    });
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
    assert!((ms(800)..ms(30_000)).contains(&began.elapsed()), "{:?}", began.elapsed());
    gateway.await_log("hangs up on some requests");
    assert!(!gateway.log().contains("connect_delay"));
    assert_eq!(gateway.metric(LOSSES, &[]), 0.0);
}
